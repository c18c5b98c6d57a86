"""External grids, slack gens and undispatched gens. They supply whatever holds their node's voltage."""

from dataclasses import dataclass, field

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Formulation
from pp_bess_mpc.devices.supply import Supply
from pp_bess_mpc.devices.unit_costs import CostCurves
from pp_bess_mpc.physics.meter import Meter
from pp_bess_mpc.solvers.linear import Linear


@dataclass(eq=False)
class VoltageHolders(Device):
    """They have no controls, only costs. Each array has an entry for each holder."""

    meters: list[Meter | None]
    """For a slack, that of its node. Any other holder's P is given."""
    nodes: Indices
    is_grid: Mask
    least: Floats
    most: Floats
    """Its P limits in the present step."""
    size: float
    """About the most that one of them may have to supply."""
    costs: tuple[CostCurves, CostCurves] | None
    """Of P and of Q."""
    supply: Supply = field(init=False)
    """Set by `share`, once all devices' gains are known. Its first holders are these."""
    name = "voltage holders"

    def __post_init__(self) -> None:
        self.is_slack = np.array([meter is not None for meter in self.meters], bool)
        self._size = np.minimum(np.maximum(np.abs(self.least), np.abs(self.most)), self.size)
        if self.costs is not None:
            self.highest_price = sum(curves.highest_price(self._size) for curves in self.costs)

    def share(self, supply: Supply) -> None:
        """Slacks at one node move together, so the first to reach a P limit ends the range of all."""
        self.supply = supply
        slacks = supply.holders.at_node(supply.holders.is_slack)[: len(self.nodes)]
        if (is_shared := self.is_slack & (slacks > 1)).any():
            for sign, limit in ((1.0, self.most), (-1.0, self.least)):
                limit[is_shared] = sign * supply.most_at_node(sign * limit, sign)[is_shared] / slacks[is_shared]

    def formulate(self, formulation: Formulation) -> None:
        if self.costs is None:
            return
        (p_cost, q_cost), count = self.costs, len(self.nodes)
        if not p_cost.are_flat:
            supplied = Linear(count)
            for holder, meter in enumerate(self.meters):
                if meter is not None:
                    supplied += formulation.meter(meter).gathered(np.array([holder]), count)
            offset, slope = (part[..., :count].real for part in self.supply.lines(formulation))
            p_cost.formulate(formulation, "slack P", supplied * slope + offset)
        if not q_cost.are_flat:
            reactive = self.supply.planned_q(formulation)
            if reactive.height > count:
                holders = np.arange(reactive.height)
                reactive = (reactive * (holders < count).astype(float)).gathered(holders % count, count)
            q_cost.formulate(formulation, "holders' Q", reactive)
