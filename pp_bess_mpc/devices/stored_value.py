"""What energy in the batteries is worth to a plan, beyond what the horizon shows. It is never a reported cost."""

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
    stake: float = 0.0
    name = "stored value"

    def __post_init__(self) -> None:
        self.is_priced = bool(self.held.any() or self.at_end.any())

    def formulate(self, formulation: Formulation) -> None:
        if formulation.as_printed:
            return
        value = np.zeros((formulation.program.steps, len(self.at_end))) + self.held
        value[-1] += self.at_end / formulation.hours[-1]
        formulation.pay(formulation.planned[ENERGY], -value)
