"""Curtailing generation and shedding load. Each is a last resort, unless the user has given it a price."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask, Numbers
from pp_bess_mpc.devices.converter import MISSING
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import LEAST_RANGE, USED, Formulation, Priority, Values

CURTAILED, SHED = "curtailed", "shed"
_SHED_LATER = 2.0
"""In multiples of `penalty`: a MWh of the lowest priority, shed in a later step."""
_WIDEST_LEVEL, _ALL_LEVELS = 4.0, 8.0
"""The highest ratio of two prices of shedding: between neighbouring levels of priority, and across all levels."""
_PRICED_LEVEL = 1.25
"""The ratio between neighbouring levels if the user has priced shedding."""


def _level_ratio(levels: int) -> float:
    return float(min(_WIDEST_LEVEL, _ALL_LEVELS ** (1 / max(levels - 1, 1))))


def later_shedding_price(level: Indices, levels: int) -> Floats:
    """In multiples of `penalty`, for loads at these places in the order of shedding."""
    return _SHED_LATER * _level_ratio(levels) ** level


@dataclass(eq=False)
class Cuts(Device):
    """Power that is cut, from 0 to `most`.

    As a last resort it is dearer now than later. So nothing is cut that a better forecast could still save.
    """

    most: Floats
    """Indexed [block, control]."""
    gain: Complexes | complex
    area: Indices
    """The connected area of each control."""
    price: float | None
    """The user's, per MWh."""
    priority: ClassVar[Priority]

    def __post_init__(self) -> None:
        self.is_only_last_resort = self.price is None
        self.has_last_resort = self.is_only_last_resort and bool(self.most.any())

    def last_resort_prices(self) -> tuple[Numbers, Numbers]:
        """In multiples of `penalty`, for this step and for later ones."""
        raise NotImplementedError

    def order(self) -> Indices:
        """Each control's place in the order of cutting. Those with the same place are cut pro rata."""
        return np.zeros(len(self.area), int)

    def gains(self) -> dict[str, Complexes | complex]:
        return {self.name: self.gain}

    def formulate(self, formulation: Formulation) -> None:
        cut, program = formulation.planned[self.name], formulation.program
        if not cut.height or (self.price is None and not formulation.may_cut.any()):
            program.hold_at_zero(cut)
            return
        program.hold_at_zero(cut, self.most.max(axis=0) <= 1e-9)
        program.require(f"least {self.name}", cut >= 0)
        program.require(f"most {self.name}", cut <= np.maximum(self.most, LEAST_RANGE))
        if self.price is None:
            program.hold_at_zero(cut, ~formulation.may_cut[:, None])
            formulation.penalise(cut, formulation.now_and_later(*self.last_resort_prices()), self.priority)
        else:
            turn = self.order()
            formulation.pay(cut, self.price * _PRICED_LEVEL**turn + formulation.prices.loss * turn)

    def _priced_most(self) -> Numbers:
        return 0.0 if self.price is None else self.most.sum(axis=1)

    def operable(self, values: Values) -> Values:
        cut = values[self.name]
        return {self.name: np.minimum(cut, self.most[: len(cut)])} if cut.size else {}

    def setpoints(self, first: Values) -> Values:
        return {name: cut * (cut > USED) for name, cut in self.operable(first).items()}

    def last_resort_used(self, values: Values) -> Mask | bool:
        return self.has_last_resort and values[self.name].max(axis=1) > USED


@dataclass(eq=False)
class Curtailment(Cuts):
    """A control for each generator that may be curtailed."""

    round_trip: float
    """The efficiency of the worst battery."""
    name = CURTAILED
    priority = Priority.GENERATION

    def swing(self) -> tuple[Numbers, Numbers]:
        return 0.0, self._priced_most()

    def last_resort_prices(self) -> tuple[float, float]:
        """A curtailed MWh costs a little less than a lost one, or the plan would burn a surplus in the network.

        It costs more than what storing and carrying a MWh loses, or the plan would curtail to save losses.
        """
        return 1 - 0.03 * self.round_trip, 1 - 0.4 * self.round_trip


@dataclass(eq=False)
class Shedding(Cuts):
    """A control for each area and level of priority, which takes the same share of all its loads."""

    level: Indices
    """Of each control, from 0. Higher is shed later."""
    levels: int
    name = SHED
    priority = Priority.LOADS

    def swing(self) -> tuple[Numbers, Numbers]:
        return self._priced_most(), 0.0

    def order(self) -> Indices:
        return self.level

    def last_resort_prices(self) -> tuple[Numbers, Numbers]:
        """A level is cheaper now than the next is later, so a battery is saved for the loads that matter more."""
        later = later_shedding_price(self.level, self.levels)
        return later * (2.0 if self.levels == 1 else _level_ratio(self.levels) ** 0.25), later

    def formulate(self, formulation: Formulation) -> None:
        super().formulate(formulation)
        if self.levels > 1 and MISSING in formulation.planned:
            # A blackout stays dearer than shedding the highest level.
            highest = float(later_shedding_price(np.array(self.levels - 1), self.levels))
            price = formulation.now_and_later(2 * highest, 1.2 * highest)
            formulation.penalise(formulation.planned[MISSING], price, Priority.ISLANDS)
