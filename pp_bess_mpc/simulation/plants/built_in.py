"""The built-in plant: the full AC equations on pandapower's own matrices, solved for many steps at once.

It reads the net's tables with the setpoints in them, as `runpp` would. From the plan it takes only start voltages.
"""

from dataclasses import replace
from hashlib import sha1
from weakref import WeakKeyDictionary

import numpy as np

from pp_bess_mpc._arrays import Complexes, leading
from pp_bess_mpc._recent import recall
from pp_bess_mpc.grid.changes.switching_state import SwitchingState
from pp_bess_mpc.grid.model.demand import DemandReader
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.readings import LoadFlows
from pp_bess_mpc.grid.tables import Net, floats
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.many_load_flows import many_load_flows
from pp_bess_mpc.physics.network import Controls
from pp_bess_mpc.simulation.plants.flows import Flows
from pp_bess_mpc.simulation.steps import Applied, Outcome

_KEPT = 16
"""The equations differ with which gens run. Each switching state keeps so many sets of them."""


class BuiltInPlant:
    def __init__(self, driven: set[tuple[str, str]]) -> None:
        """`driven` are the tables and columns that profiles write."""
        self._profiled = {table for table, _ in driven}
        self._known: WeakKeyDictionary[SwitchingState, dict[bytes, _Equations]] = WeakKeyDictionary()

    def solve(self, net: Net, applied: Applied) -> Outcome | None:
        """Solve the steps that come before the first with no solution. None if the very first has none."""
        known, running = self._known.setdefault(applied.state, {}), floats(net["gen"], "in_service").tobytes()
        equations = recall(known, running, lambda: _Equations(net, applied.state.topology, self._profiled), _KEPT)
        return equations.solve(applied)


class _Equations:
    """Of one switching state, as pandapower sees it: a converter's bridge is a slack, and a gen holds a voltage."""

    def __init__(self, net: Net, planned: Topology, profiled: set[str]) -> None:
        roles, topology = planned.roles, planned
        if roles.converters or "gen" in roles.dispatched:
            plain = replace(roles, converters=[], dispatched={}, meters=[])
            topology = Topology(net, plain, planned.fleet, planned.options, np.full(len(net["gen"]), np.nan))
        self._topology, self._is_as_planned, network = topology, topology is planned, topology.network
        self._flow = LoadFlow(network, Controls({}))
        self._load_flows, self._demand = many_load_flows(self._flow), DemandReader(net, topology, profiled)
        self._flows = Flows(net, topology, self._flow)
        ports = topology.phase_ports("storage")[roles.batteries, : topology.phases].ravel()
        self._battery_to_nodes = (ports[:, None] == np.arange(network.size)) / roles.base_mva
        parts = network.y.data, network.y.indices, network.slack, network.gens, network.zip_shares, topology.bus_port
        self._network = sha1(b"".join(part.tobytes() for part in parts), usedforsecurity=False).digest()

    def solve(self, applied: Applied) -> Outcome | None:
        columns, battery_mva = applied.columns, applied.battery_mva
        given = self._demand.read(columns).injections
        demand = given.demand + battery_mva.reshape(len(given), -1) @ self._battery_to_nodes
        injections = replace(given, demand=demand)
        v, solved = self._load_flows.solve(self._start(applied), injections, demand)
        if not (steps := leading(solved)):
            return None
        columns, v, injections = columns.first(steps), v[:steps], injections[:steps]
        voltages = np.where(self._topology.bus_port[:, None] >= 0, self._topology.bus_voltages(v), np.nan)
        results, by_phase = self._flows.results(columns, injections, v, voltages, applied.state.limits.band)
        return Outcome(applied.state, LoadFlows(columns, results), by_phase, voltages, network=self._network)

    def _start(self, applied: Applied) -> Complexes:
        """The voltages that the policy expects, if it has worked any out. Indexed [step, node]."""
        expected, planned, node = applied.setpoints, applied.state.topology, self._topology.bus_port
        if expected.solved and self._is_as_planned:
            return expected.v
        start = np.tile(self._topology.network.flat, (applied.columns.blocks, 1))
        if expected.solved:
            known = (node >= 0) & (planned.bus_port >= 0)
            start[:, node[known]] = planned.bus_voltages(expected.v)[:, known, 0]
        return start
