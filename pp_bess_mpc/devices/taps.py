"""Tap changers whose position the plan chooses. A plan first takes them as stepless, and then rounds them."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Mask
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Formulation, Values
from pp_bess_mpc.solvers.linear import Variables

MOVE, LEVEL = "tap move", "tap level"
"""A level is a tap's ratio, counted in its mean steps. The control is the change from the level that the net has."""
ROUNDED, OTHER_SIDE = "rounded tap level", "tap level on the other side"
"""Among a formulation's decisions: the two whole levels between which the search chooses. They may be the same."""
_WHOLE = 2e-3
_LEAST_COST = 1e-4
"""A move costs at least this share of a unit of power for one step, so that a free tap moves only for a gain."""
_DEAREST_WHEN_SOFT = 0.2
"""The most that a move costs once last resorts are allowed, in multiples of `penalty`. So a move comes before them."""
_WORTH = 0.02
"""In per unit, at the price `penalty`: what the search takes a block's choice to be worth."""


@dataclass(eq=False)
class Taps(Device):
    """Arrays are indexed [tap], or [block, tap]."""

    levels: list[Floats]
    """For each tap, the levels of its whole positions, rising. One that is cut off has only its present one."""
    present: Floats
    at_start: Floats
    """The level with which the present step began. Moves count from there."""
    cost: Floats
    """The cost of one position moved, divided by the base power."""
    gain: Complexes
    name = "taps"

    def gains(self) -> dict[str, Complexes | complex]:
        return {MOVE: self.gain}

    def formulate(self, formulation: Formulation) -> None:
        if not self.levels:
            return
        level = formulation.plan_variables(LEVEL, len(self.levels))
        formulation.program.require(LEVEL, level == formulation.planned[MOVE] + self.present)
        if ROUNDED in formulation.decisions:
            self.whole_levels(formulation, level, formulation.decisions[ROUNDED], formulation.decisions[OTHER_SIDE])
        elif self.name in formulation.decisions:  # The search has decided, at an earlier operating point.
            decided = self.nearest(formulation.guess[LEVEL])
            formulation.program.require("whole tap level", level == decided)
        else:
            self.tap_range(formulation, level)
        self.pay_for_moves(formulation, level)

    def tap_range(self, formulation: Formulation, level: Variables) -> None:
        lowest, highest = (np.array([levels[end] for levels in self.levels]) for end in (0, -1))
        formulation.program.require("lowest tap", level >= lowest, lowest < highest)
        formulation.program.require("highest tap", level <= highest, lowest < highest)
        formulation.program.require("idle tap", level == lowest, lowest == highest)

    def whole_levels(self, formulation: Formulation, level: Variables, rounded: Floats, other: Floats) -> None:
        program, is_open = formulation.program, rounded != other
        takes_other = program.variables(self.name, len(self.levels), start=0.0)
        program.hold_at_zero(takes_other, ~is_open)
        formulation.choose(self.name, takes_other, is_open, _WORTH, formulation.prices.penalty)
        program.require("whole tap level", level == takes_other * (other - rounded) + rounded)

    def pay_for_moves(self, formulation: Formulation, level: Variables) -> None:
        program, change = formulation.program, level - formulation.before(level, self.at_start)
        moved = program.variables("positions moved", len(self.levels))
        program.require("tap raised", moved >= change)
        program.require("tap lowered", moved >= -change)
        formulation.pay(moved, self.price_of_a_move(formulation) / formulation.hours)

    def price_of_a_move(self, formulation: Formulation) -> Floats:
        prices, step_hours = formulation.prices, formulation.hours[0, 0]
        dearest = _DEAREST_WHEN_SOFT * prices.penalty * step_hours if formulation.soft_rank else np.inf
        return np.clip(self.cost, _LEAST_COST * prices.ordinary * step_hours, dearest)

    def either_side(self, level: Floats) -> tuple[Floats, Floats]:
        """The whole levels just below and just above. They are the same where it is whole."""
        below, above = np.empty(level.shape), np.empty(level.shape)
        for tap, levels in enumerate(self.levels):
            below[:, tap] = levels[np.maximum(np.searchsorted(levels, level[:, tap] + _WHOLE) - 1, 0)]
            above[:, tap] = levels[np.minimum(np.searchsorted(levels, level[:, tap] - _WHOLE), len(levels) - 1)]
        return below, above

    def are_fractional(self, level: Floats) -> Mask:
        return np.not_equal(*self.either_side(level))

    def nearest(self, level: Floats) -> Floats:
        below, above = self.either_side(level)
        return np.where(level - below <= above - level, below, above)

    def at_rest(self, controls: Values) -> Values:
        return {LEVEL: controls[MOVE] + self.present}

    def operable(self, values: Values) -> Values:
        """The tap may have moved since that plan was made."""
        return {MOVE: values[LEVEL] - self.present} if LEVEL in values else {}

    def setpoints(self, first: Values) -> Values:
        return {MOVE: self.nearest(first[LEVEL]) - self.present} if LEVEL in first else {}
