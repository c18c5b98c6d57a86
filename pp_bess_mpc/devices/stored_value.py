"""What energy in the batteries is worth to a plan, beyond what the horizon shows. It is never a reported cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.devices.battery import ENERGY
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Formulation


@dataclass(eq=False)
class StoredValue(Device):
    at_end: Floats
    """Per MWh that each battery holds at the horizon's end."""
    held: Floats
    """Per MWh and hour, indexed [block, battery]: above 0 to be ready for a deficit, and below 0 for a surplus."""
    highest_price: float = 0.0
    falls: Sequence[tuple[Floats, Floats]] = ()
    """Pairs of arrays by battery: an energy in per unit, and the fall in `at_end` for each MWh above that energy."""
    name = "stored value"

    def __post_init__(self) -> None:
        self.is_priced = bool(self.held.any() or self.at_end.any() or self.falls)

    def formulate(self, formulation: Formulation) -> None:
        if formulation.as_printed:
            return
        value = np.zeros((formulation.program.steps, len(self.at_end))) + self.held
        value[-1] += self.at_end / formulation.hours[-1]
        energy, program = formulation.planned[ENERGY], formulation.program
        formulation.pay(energy, -value)
        for number, (level, fall) in enumerate(self.falls):
            above, counts = program.variables((self.name, number), energy.height), formulation.is_last & (fall > 0)
            program.hold_at_zero(above, ~counts)
            program.require((self.name, number, "least"), above >= 0, counts)
            program.require((self.name, number), above >= energy - np.where(fall > 0, level, 0.0), counts)
            formulation.pay(above, fall / formulation.hours)
