"""The net in one switching state: the problem that it poses, and the way to carry out an answer."""

from dataclasses import replace
from hashlib import sha1

import numpy as np

from pp_bess_mpc.devices.reserve_offers import offer_links
from pp_bess_mpc.grid.adapters import ADAPTERS
from pp_bess_mpc.grid.adapters.adapter import Figures, Order, Present
from pp_bess_mpc.grid.checking.faults import misreported_loads
from pp_bess_mpc.grid.model.demand import DemandReader
from pp_bess_mpc.grid.model.limits import NetLimits
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.readings import LoadFlows, ResultReader, watched_powers
from pp_bess_mpc.grid.tables import Net, Overrides
from pp_bess_mpc.mpc.problem import Horizon, Problem
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.physics.network import Controls
from pp_bess_mpc.physics.phases import spread
from pp_bess_mpc.results.events import StepEvent


class SwitchingState:
    def __init__(self, net: Net, topology: Topology, profiled: set[str]) -> None:
        """`profiled` are the tables that profiles write to."""
        self.topology, network = topology, topology.network
        self.adapters = [kind(net, topology) for kind in ADAPTERS if kind.is_needed(topology.roles)]
        links = {name: one for adapter in self.adapters for name, one in adapter.links.items()}
        links |= offer_links(topology.roles.paid_reserves)
        self._spread = {name: spread(one) for name, one in links.items() if topology.phases > 1}
        self.flow = LoadFlow(network, Controls(links | {name: one for name, (one, _, _) in self._spread.items()}))
        self.limits = NetLimits(net, topology)
        self.demand = DemandReader(net, topology, profiled)
        self.misreported: list[int] = misreported_loads(net, topology.options).tolist()
        """The ZIP loads for which pandapower's result tables are wrong."""
        self.results = ResultReader(net, topology, bool(self.misreported))
        parts = topology.bus_port, network.area, network.slack, self.flow.controls.port, [network.size]
        layout = b"".join(np.asarray(part, np.int64).tobytes() for part in parts)
        self._layout = sha1(layout, usedforsecurity=False).hexdigest()

    def problem(self, net: Net, horizon: Horizon, present: Present) -> Problem:
        devices, controls = [adapter.read(net, present) for adapter in self.adapters], self.flow.controls
        gain = np.empty((len(horizon), len(controls.port)), complex)
        for device in devices:
            for name, values in device.gains().items():
                if name in self._spread:
                    _, old, share = self._spread[name]
                    values = share * (values[..., old] if isinstance(values, np.ndarray) else values)
                gain[:, controls.links_at[name]] = values
        injections = replace(present.demand.injections, gain=gain)
        limits = self.limits.for_plan(present.demand.columns, self.flow, injections)
        limits += [limit for adapter in self.adapters for limit in adapter.limits(present, self.flow, injections)]
        topology, watched = self.topology, watched_powers(self.topology, present.demand)
        return Problem(
            horizon, self.flow, injections, devices, limits, topology.grid, self._layout, topology.meters, watched
        )

    def apply(self, net: Net, present: Present, setpoints: Setpoints, overrides: Overrides) -> tuple[Order, Figures]:
        """`setpoints` are by step."""
        columns = present.demand.columns.first(len(setpoints.u))
        order = Order(present, self.flow.controls.split(setpoints.u), setpoints.v, overrides, columns)
        return order, {name: values for adapter in self.adapters for name, values in adapter.write(net, order).items()}

    def measure(self, flows: LoadFlows) -> Figures:
        return {name: values for adapter in self.adapters for name, values in adapter.measure(flows).items()}

    def advance(self, flows: LoadFlows, undo: Overrides) -> list[StepEvent]:
        return [event for adapter in self.adapters for event in adapter.advance(flows, undo)]
