"""Costs that draw a plan towards given values. They steer it, and are never reported."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.devices.battery import ENERGY, P
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Formulation, Priority, Values
from pp_bess_mpc.devices.hosting import GROWTH

_OFF_SCHEDULE, _BATTERY_OFF_SCHEDULE = 0.3, 0.5
"""In multiples of `penalty`: more than any term can gain by it, and less than a last resort."""
_OFF_THE_END, _OFF_THE_END_WHEN_HOSTING = 1.5, 25.0
"""The second is above the price of shedding, since a hosted load may be shed so that the batteries end full."""


def _pay_for_distance(
    formulation: Formulation, name: str, target: Floats, price: Floats | float, where: Mask, priority: Priority
) -> None:
    planned, program = formulation.planned[name], formulation.program
    distance = program.variables(("distance", name), planned.height)
    program.hold_at_zero(distance, ~where)
    program.require(("above the target", name), distance >= planned - target, where)
    program.require(("below the target", name), distance >= -planned + target, where)
    formulation.penalise(distance, price * formulation.prices.penalty, priority)


@dataclass(eq=False)
class NearSchedule(Device):
    """Keeps the controls of a one-step plan at those of a schedule, as far as the limits allow."""

    controls: Values
    name = "near the schedule"

    def formulate(self, formulation: Formulation) -> None:
        for name, target in self.controls.items():
            price = _BATTERY_OFF_SCHEDULE if name == P else _OFF_SCHEDULE
            _pay_for_distance(formulation, name, target, price, np.ones(target.shape, bool), Priority.SCHEDULE)


@dataclass(eq=False)
class EndEnergy(Device):
    energy: Floats
    """What each battery should hold at the horizon's end, or NaN."""
    name = "energy at the end"
    is_priced = True

    def formulate(self, formulation: Formulation) -> None:
        where = formulation.is_last & ~np.isnan(self.energy)
        price = (_OFF_THE_END_WHEN_HOSTING if GROWTH in formulation.planned else _OFF_THE_END) / formulation.hours
        _pay_for_distance(formulation, ENERGY, np.nan_to_num(self.energy), price, where, Priority.STORED_ENERGY)
