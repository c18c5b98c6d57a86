"""Importing or exporting, in the blocks in which selling pays more than buying costs. There the bill is not convex."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Formulation
from pp_bess_mpc.physics.meter import Meter


@dataclass(eq=False)
class ExportPremium(Device):
    """The term prices all power at the buying price, and this adds what export earns on top. Arrays are [block, 1]."""

    name: str
    meter: Meter
    premium: Floats
    """Per MWh; 0 where the bill is convex."""
    most_import: Floats
    most_export: Floats
    """About the most that can pass the meter. A plan that goes beyond them only overstates its bill."""

    def formulate(self, formulation: Formulation) -> None:
        program, power = formulation.program, formulation.meter(self.meter)
        is_open = (self.premium > 0) & (self.most_import > 0) & (self.most_export > 0)
        exporting = formulation.plan_variables(self.name, 1)
        program.hold_at_zero(exporting, ~is_open)
        formulation.pay(power, self.premium * (self.most_import <= 0))
        decided = formulation.choose(self.name, exporting, is_open, self.most_export, self.premium)
        if decided is not None:
            formulation.pay(power, self.premium * (np.nan_to_num(decided) == 1))
            return
        exported = program.variables((self.name, "exported"), 1)
        program.hold_at_zero(exported, ~is_open)
        program.require((self.name, "only when exporting"), exported <= self.most_export * exporting, is_open)
        program.require((self.name, "as metered"), exported <= self.most_import * (1 - exporting) - power, is_open)
        formulation.pay(exported, -self.premium)
