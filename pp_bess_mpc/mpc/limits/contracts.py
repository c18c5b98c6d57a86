"""The limits of `GridLimit`, a `Reserve` of energy, `Cycles` and `Ramp`, with one horizon's numbers, in per unit.

They are not written in cvxpy, since their rows change with the calendar and cvxpy would have to compile them anew.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.battery import DISCHARGE, ENERGY, Batteries, P
from pp_bess_mpc.devices.device import LimitName
from pp_bess_mpc.devices.formulation import LEAST_RANGE, Formulation, Priority, Values
from pp_bess_mpc.devices.sizes import CAPACITY
from pp_bess_mpc.mpc.limits.network_limits import Limit, PowerLimit
from pp_bess_mpc.mpc.penalties import contract_cost
from pp_bess_mpc.solvers.linear import Variables

_YIELDED_NOW, _YIELDED_LATER = 1.0, 0.4
"""In multiples of `penalty`: the price of a MWh that is missing from a reserve which has given way to load.

The first is for the present step, and the second for all later ones together. Their sum is below the price of shedding.
"""


@dataclass(frozen=True, eq=False)
class MeterLimit(PowerLimit):
    """Unlike the limits in the net's tables, one that the objective names holds in the paper's problem too."""

    @property
    def as_printed(self) -> list[Limit]:
        return [self]


@dataclass(frozen=True, eq=False)
class BatteryContract(Limit):
    """Its rows are few and mostly bind, so all are stated, whatever screening says."""

    batteries: Batteries

    def passed_by(self, p: Floats, energy: Floats) -> Floats:
        """How far these powers and energies, indexed [block, battery], pass each row in the first blocks."""
        raise NotImplementedError

    def excess(self, values: Values, v: Complexes) -> Floats:
        return self.passed_by(*self._course(values, len(v)))

    def _course(self, values: Values, blocks: int) -> tuple[Floats, Floats]:
        """The powers and the energies in the first blocks. Setpoints come without their energy."""
        p = values[P][:blocks]
        return p, values[ENERGY][:blocks] if ENERGY in values else self.batteries.stored.course(p)

    @property
    def as_printed(self) -> list[Limit]:
        return [self]

    def _excess(self, formulation: Formulation, applies: Mask, hours: float = 1.0) -> Variables:
        """By how much the rows are passed. Making up for a unit of it would take shedding for so many `hours`."""
        excess = formulation.excess(self.name, self.rank, applies.shape[1])
        formulation.program.hold_at_zero(excess, ~applies)
        if self.has_yielded and not formulation.prices.contracts_lifted:
            price = formulation.now_and_later(_YIELDED_NOW, _YIELDED_LATER / max(len(applies) - 1, 1))
            formulation.penalise(excess, price * hours / formulation.hours, Priority.STORED_ENERGY)
        else:
            formulation.program.add_cost(excess, contract_cost(formulation))
        return excess


@dataclass(frozen=True, eq=False)
class EnergyReserve(BatteryContract):
    least: Floats
    """The energy at each block's end, indexed [block, battery]; minus infinity where it is released."""

    def passed_by(self, p: Floats, energy: Floats) -> Floats:
        return self.least[: len(p)] - energy

    def formulate(self, formulation: Formulation, rows: Indices, v: Complexes) -> None:
        applies = np.isfinite(self.least)
        energy = formulation.planned[ENERGY] + self._excess(formulation, applies)
        least = self.batteries.in_proportion(formulation, CAPACITY, np.where(applies, self.least, 0.0))
        formulation.program.require(self.name, energy >= least, applies)

    def named_excesses(self, rows: Indices) -> dict[Hashable, Sequence[LimitName]]:
        return {self.name: self.batteries.names("Reserve", "MWh", self.batteries.fleet.capacity)}


@dataclass(frozen=True, eq=False)
class DailyDischarge(BatteryContract):
    """No block may reach into two days."""

    hours: Floats
    """Indexed [block, 1]."""
    opens_day: Mask
    """True in the first block, and in each block that begins a day."""
    left: Floats
    """What may be discharged from the day's opening block to each block's end, indexed [block, battery].

    It is negative if the day's limit has been passed already.
    """

    def discharged(self, p: Floats) -> Floats:
        """The energy discharged from the day's opening block to each block's end, at these powers."""
        blocks = np.arange(len(p))
        in_block = np.maximum(-p, 0) * self.hours[blocks]
        total, opening = in_block.cumsum(axis=0), np.maximum.accumulate(blocks * self.opens_day[blocks])
        return total - (total - in_block)[opening]

    def passed_by(self, p: Floats, energy: Floats) -> Floats:
        return self.discharged(p) - np.maximum(self.left[: len(p)], 0)

    def formulate(self, formulation: Formulation, rows: Indices, v: Complexes) -> None:
        program, same_day = formulation.program, 1.0 * ~self.opens_day[:, None]
        total = program.variables((self.name, "discharged"), self.left.shape[1])
        added = self.hours * formulation.planned[DISCHARGE]
        program.require((self.name, "adding up"), total == same_day * total.before() + added)
        # The total only grows, so it needs a bound only where the day ends or the limit changes.
        applies = np.isfinite(self.left)
        applies[:-1] &= self.opens_day[1:, None] | (self.left[1:] != self.left[:-1])
        most = np.where(applies, np.maximum(self.left, LEAST_RANGE), 0.0)
        allowed = self._excess(formulation, applies) + self.batteries.in_proportion(formulation, CAPACITY, most)
        program.require(self.name, total <= allowed, applies)

    def named_excesses(self, rows: Indices) -> dict[Hashable, Sequence[LimitName]]:
        return {self.name: self.batteries.names("Cycles", "MWh", self.batteries.fleet.capacity)}


@dataclass(frozen=True, eq=False)
class RampLimit(BatteryContract):
    last_p: Floats
    most: Floats
    """The change from the block before, indexed [block, battery]; infinite where there is no limit."""

    def passed_by(self, p: Floats, energy: Floats) -> Floats:
        return np.abs(np.diff(p, axis=0, prepend=self.last_p[None])) - self.most[: len(p)]

    def formulate(self, formulation: Formulation, rows: Indices, v: Complexes) -> None:
        p, applies = formulation.planned[P], np.isfinite(self.most)
        change = p - formulation.before(p, self.last_p)
        most = self._excess(formulation, applies) + np.where(applies, np.maximum(self.most, LEAST_RANGE), 0.0)
        formulation.program.require((self.name, "up"), change <= most, applies)
        formulation.program.require((self.name, "down"), -change <= most, applies)

    def named_excesses(self, rows: Indices) -> dict[Hashable, Sequence[LimitName]]:
        """In MW from one block to the next."""
        most = np.where(np.isfinite(self.most[0]), self.most[0], np.nan)
        return {self.name: self.batteries.names("Ramp", "MW", most)}
