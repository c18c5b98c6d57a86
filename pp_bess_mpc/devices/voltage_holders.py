"""External grids, slack gens and undispatched gens. They supply whatever holds their node's voltage."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask, Pattern
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Formulation, Values
from pp_bess_mpc.devices.unit_costs import CostCurves
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.meter import Meter
from pp_bess_mpc.physics.network import Injections, Probe
from pp_bess_mpc.solvers.linear import Linear


@dataclass(frozen=True, eq=False)
class ReactiveSupply:
    """The Q that each holder gives, in per unit: its `share` of what its node needs."""

    nodes: Indices
    share: Floats
    voltage: Probe
    turned_current: Probe
    """j times the current that each node sends out, so that the active power with it is the reactive power."""
    flow: LoadFlow
    injections: Injections

    def exact(self, values: Values, v: Complexes) -> Floats:
        """In the first `len(v)` blocks, indexed [block, holder]."""
        injections = self.injections[: len(v)]
        drawn = self.flow.drawn(v, injections, self.flow.demand(injections, self.flow.controls.stack(values)))
        return self.share * ((self.voltage(v) * self.turned_current(v).conj()).real + drawn[:, self.nodes].imag)

    def planned(self, formulation: Formulation) -> Linear:
        flow, injections, network = self.flow, self.injections, self.flow.network
        held = np.ones((len(injections), network.size), complex)
        held[:, network.slack], held[:, network.gens] = injections.slack_v, injections.gen_vm
        by_voltage = flow.voltage_factors(np.abs(held))[0][:, self.nodes].imag
        needed = formulation.network.power(self.voltage, self.turned_current)
        needed += flow.drawn(held, injections, injections.demand)[:, self.nodes].imag
        for name, links in flow.controls.links.items():
            holder, link = np.nonzero(self.nodes[:, None] == links.port)
            if len(link):
                gain = injections.gain[:, flow.controls.links_at[name]][:, link].imag * by_voltage[:, holder]
                needed += formulation.planned[name].times(Pattern(len(self.nodes), holder, links.control[link]), gain)
        return needed * self.share


@dataclass(eq=False)
class VoltageHolders(Device):
    """They have no controls, only costs. Each array has an entry for each holder."""

    meters: list[Meter | None]
    """For a slack, that of its node. Any other holder's P is given."""
    nodes: Indices
    share: Floats
    """Of its node's supply. pandapower splits that equally."""
    is_grid: Mask
    least: Floats
    most: Floats
    """Its P limits in the present step."""
    size: float
    """About the most that one of them may have to supply."""
    costs: tuple[CostCurves, CostCurves] | None
    """Of P and of Q."""
    reactive: ReactiveSupply | None = None
    """Set once all devices' gains are known."""
    name = "voltage holders"

    def __post_init__(self) -> None:
        self.is_slack = np.array([meter is not None for meter in self.meters], bool)
        self._size = np.minimum(np.maximum(np.abs(self.least), np.abs(self.most)), self.size)
        if self.costs is not None:
            self.stake = sum(curves.stake(self._size) for curves in self.costs)

    def formulate(self, formulation: Formulation) -> None:
        if self.costs is None:
            return
        p_cost, q_cost = self.costs
        if not p_cost.are_flat:
            supplied = Linear(len(self.meters))
            for holder, meter in enumerate(self.meters):
                if meter is not None:
                    supplied += formulation.meter(meter).gathered(np.array([holder]), len(self.meters))
            p_cost.formulate(formulation, "slack P", supplied * self.share)
        if not q_cost.are_flat and self.reactive is not None:
            q_cost.formulate(formulation, "holders' Q", self.reactive.planned(formulation))
