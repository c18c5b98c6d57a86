"""Loads that may be served late, up to a deadline, but never early. Each is either off or within a range of power."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask, Numbers
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import USED, Formulation, Priority, Rank, Values
from pp_bess_mpc.solvers.linear import Linear

SHIFT, BACKLOG, MISSED = "load shift", "backlog", "missed"
"""The power served beyond what is asked; the energy owed at a block's end; and the power that misses its deadline."""
_MISSED_NOW, _MISSED_LATER = 0.9, 0.75
"""As shares of the price of shedding: among equals, a load that can wait gives way first."""
_ROOM = 1e-7


def steps_within(hours: Floats | float, step_hours: float) -> Indices:
    """How many whole time steps fit."""
    return np.floor(np.asarray(hours) / step_hours + 1e-9).astype(int)


def least_backlog(owed: Floats, asked: Floats, most: Floats) -> Floats:
    """The backlog after each step if all is served as early as can be. All are energies, indexed [step, load]."""
    unserved = np.cumsum(asked - most, axis=0)
    return unserved - np.minimum(np.minimum.accumulate(unserved, axis=0), -owed)


def not_yet_due(asked: Floats, delay_steps: Indices) -> Floats:
    """After each step, the part of the energy asked for so far that may still wait. Indexed [step, load]."""
    so_far = np.vstack([np.zeros(asked.shape[1]), np.cumsum(asked, axis=0)])
    due = np.maximum(np.arange(1, len(so_far))[:, None] - delay_steps, 0)
    return so_far[1:] - np.take_along_axis(so_far, due, axis=0)


@dataclass(frozen=True, eq=False)
class Backlog:
    """What one load is still owed, by the time step that asked for it, the oldest first."""

    waited: Floats
    """The hours from the start of that step to the start of the present one."""
    energy: Floats
    reactive: Floats
    """The reactive energy that goes with it."""

    def newest(self, total: float) -> "Backlog":
        """What is left when the oldest are served until `total` remains."""
        newer = self.energy[::-1].cumsum()[::-1] - self.energy
        left = np.clip(total - newer, 0, self.energy)
        kept = left > 0
        return Backlog(self.waited[kept], left[kept], self.reactive[kept] * left[kept] / self.energy[kept])

    def with_newest(self, waited: float, energy: float, reactive: float) -> "Backlog":
        parts = (self.waited, waited), (self.energy, energy), (self.reactive, reactive)
        return Backlog(*(np.append(old, new) for old, new in parts))

    def steps_left(self, delay_hours: float, step_hours: float) -> Indices:
        """For each part, by how many steps after the present one it must be served."""
        return steps_within(delay_hours - self.waited, step_hours)


@dataclass(eq=False)
class FlexibleLoads(Device):
    """The control is the change from what is asked for. Arrays are indexed [block, load], or [load]."""

    asked: Floats
    least: Floats
    """While the load is on. It is not above `most`."""
    most: Floats
    """Zero for a load that is cut off, and infinite for one with no limit."""
    delay_hours: Floats
    backlogs: list[Backlog]
    step_hours: float
    gain: Complexes
    """For each link. It keeps the load's power factor."""
    shedding_price: Floats
    """In multiples of `penalty`, for a firm load of the same priority in a later step."""
    port: Indices
    name = "flexible loads"

    def __post_init__(self) -> None:
        self.has_last_resort = len(self.backlogs) > 0
        self.owed = np.array([backlog.energy.sum() for backlog in self.backlogs])

    def gains(self) -> dict[str, Complexes | complex]:
        return {SHIFT: self.gain}

    def formulate(self, formulation: Formulation) -> None:
        if not self.backlogs:
            return
        program, shift, hours = formulation.program, formulation.planned[SHIFT], formulation.hours
        backlog, missed = (formulation.plan_variables(name, len(self.backlogs)) for name in (BACKLOG, MISSED))
        program.require("backlog", backlog == formulation.before(backlog, self.owed) - hours * shift - hours * missed)
        served, is_supplied = shift + self.asked, self.most > 0
        is_switched = is_supplied & (self.least > 0)
        program.require("least served", served >= 0, is_supplied & ~is_switched)
        program.require("most served", served <= self.most, is_supplied)
        program.require("none served", served == 0, ~is_supplied)
        if is_switched.any():
            self.off_or_in_range(formulation, served, is_switched)
        program.require("never early", backlog >= -_ROOM)
        program.require("never late", backlog <= self.most_backlog(hours[:, 0]) + _ROOM)
        # Energy that misses its deadline leaves this plan, but stays owed, so that each later plan tries again.
        program.require("least missed", missed >= 0)
        if formulation.soft_rank < Rank.LAST_RESORTS:
            program.hold_at_zero(missed)
        price = formulation.now_and_later(_MISSED_NOW * self.shedding_price, _MISSED_LATER * self.shedding_price)
        formulation.penalise(missed, price, Priority.LOADS)

    def off_or_in_range(self, formulation: Formulation, served: Linear, is_switched: Mask) -> None:
        """A load is on for a whole number of a block's steps. That number's binary digits are either-or choices."""
        program, (blocks, loads) = formulation.program, self.asked.shape
        lengths = np.rint(formulation.hours / self.step_hours).astype(int)
        all_there_is = (self.owed + (formulation.hours * self.asked).sum(axis=0)) / self.step_hours
        most = np.clip(all_there_is, self.least, self.most)

        digits = int(lengths.max()).bit_length()
        load, value = np.tile(np.arange(loads), digits), 2 ** np.arange(digits).repeat(loads)
        is_open, share_of_block = is_switched[:, load] & (value <= lengths), value / lengths
        guessed = lengths * (formulation.guess[SHIFT] + self.asked) / np.maximum(most, _ROOM)
        guessed_steps = np.clip(np.ceil(guessed - 1e-3), 0, lengths).astype(int)
        on = program.variables((self.name, "on"), len(load), start=1.0 * (guessed_steps[:, load] & value > 0))
        program.hold_at_zero(on, ~is_open)
        decided = formulation.choose(self.name, on, is_open, most[:, load] * share_of_block, 0.0)

        share_on: Linear | Floats = (on * share_of_block).gathered(load, loads)
        has_room = is_switched
        if decided is not None:
            share_on = (np.nan_to_num(decided) * share_of_block).reshape(blocks, digits, loads).sum(axis=1)
            # A range of no width is an equation, since it would leave an interior-point solver no room.
            has_room = is_switched & (share_on * (most - self.least) > 0)
            program.require("served when on", served == share_on * self.least, is_switched & ~has_room)
        program.require("least served when on", served >= share_on * self.least, has_room)
        program.require("most served when on", served <= share_on * most, has_room)

    def most_backlog(self, hours: Floats) -> Floats:
        """The most backlog at each block's end with which every deadline is met, and none is left after the horizon.

        Where the load's power is too small for that, it is the least backlog that the load can reach.
        """
        lengths = np.rint(hours / self.step_hours).astype(int)
        asked = self.step_hours * np.repeat(self.asked, lengths, axis=0)
        all_there_is = self.owed + asked.sum(axis=0)
        most = np.minimum(self.step_hours * np.repeat(self.most, lengths, axis=0), all_there_is)
        may_wait = not_yet_due(asked, steps_within(self.delay_hours, self.step_hours))
        for load, backlog in enumerate(self.backlogs):
            steps_left = backlog.steps_left(self.delay_hours[load], self.step_hours)
            may_wait[:, load] += (np.arange(len(asked))[:, None] < steps_left) @ backlog.energy
        may_wait[-1] = 0
        # A later deadline can call for an earlier start, since the load's power is limited.
        spare = np.cumsum(most - asked, axis=0)
        in_time = np.minimum.accumulate((may_wait + spare)[::-1], axis=0)[::-1] - spare
        return np.maximum(in_time, least_backlog(self.owed, asked, most))[lengths.cumsum() - 1]

    def swing(self) -> tuple[Numbers, Numbers]:
        all_there_is = self.owed / self.step_hours + self.asked.max(axis=0) * (1 + self.delay_hours / self.step_hours)
        return self.asked.sum(axis=1), np.maximum(np.minimum(self.most, all_there_is) - self.asked, 0).sum(axis=1)

    @cached_property
    def _waiting(self) -> Floats:
        """The power that would serve all that is owed and asked for within the present step."""
        return self.asked[0] + self.owed / self.step_hours

    def at_once(self, at_most: Numbers = np.inf) -> Floats:
        """The most that each can be served in the present step, and still leave a rest that whole steps can serve."""
        least, most = self.least[0] - _ROOM, self.most[0]
        served = np.minimum(np.minimum(most, at_most), self._waiting)
        if not self.least[0].any():
            return served
        steps_for_rest = np.ceil((self._waiting - served) / np.clip(most, _ROOM, 1 / _ROOM) - 1e-9)
        leaving_enough = np.minimum(served, self._waiting - steps_for_rest * self.least[0])
        return np.where(leaving_enough >= least, leaving_enough, served * (served >= least))

    def operable(self, values: Values) -> Values:
        blocks = slice(len(values[SHIFT]))
        served = np.clip(values[SHIFT] + self.asked[blocks], 0, self.most[blocks])
        # In the present step a load is off, or within its range. Next to the top of that, it is at the top.
        least, most = self.least[0], np.minimum(self.most[0], self._waiting)
        is_on = (served[0] >= least / 2) & (most >= least - USED)
        served[0] = is_on * np.where(served[0] > most - USED / 10, most, np.minimum(np.maximum(served[0], least), most))
        return {SHIFT: served - self.asked[blocks]}

    def last_resort_used(self, values: Values) -> Mask | bool:
        return MISSED in values and np.asarray(values[MISSED].max(axis=1) > USED)
