"""A demand charge by billing period and meter interval: what the run has reached, and the plan's part of the bill.

The charge for a period is its highest *level*: the mean, over one of the meter's intervals, of price times import.
"""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Formulation
from pp_bess_mpc.mpc.clock import starts
from pp_bess_mpc.physics.meter import Meter


@dataclass(eq=False)
class Reached:
    """What the steps already run have done to the latest period."""

    period: int | None = None
    level: float = 0.0
    """The highest level of the intervals that have ended, or what is billed anyway if that is more."""
    interval: int | None = None
    total: float = 0.0
    """Price times import, summed over the `steps` of the interval that is still open."""
    steps: int = 0

    def move_to(self, period: int, interval: int) -> None:
        if period != self.period:
            self.level, self.total, self.steps = 0.0, 0.0, 0
        elif interval != self.interval and self.steps:
            self.level, self.total, self.steps = max(self.level, self.total / self.steps), 0.0, 0
        self.period, self.interval = period, interval

    def add(self, priced_import: float, billed_anyway: float) -> None:
        self.level, self.total, self.steps = max(self.level, billed_anyway), self.total + priced_import, self.steps + 1


@dataclass(eq=False)
class DemandCharge(Device):
    """The arrays have an entry for each time step of the horizon. No block may reach into two periods."""

    name: str
    meter: Meter
    base_mva: float
    blocks: tuple[int, ...]
    price: Floats
    """Per MW."""
    anyway_mw: Floats
    period: Indices
    interval: Indices
    reached: Reached
    """Its period and interval are those of the present step."""
    share: Floats
    """How much of its period's charge the plan bears."""

    def billed_so_far(self) -> Floats:
        """In each time step: the level that is billed already, and so is free to reach again."""
        return np.maximum(self.reached.level * (self.period == self.period[0]), self.price * self.anyway_mw)

    def formulate(self, formulation: Formulation) -> None:
        """Levels count in per unit of power at the dearest price. An interval that the horizon cuts off ends there."""
        program, name, power = formulation.program, self.name, formulation.meter(self.meter)
        dearest = float(self.price.max()) or 1.0
        first_step = np.cumsum(self.blocks) - self.blocks
        opens_period = starts(self.period[first_step])[:, None]

        level, floor = program.variables((name, "level"), 1), np.zeros((len(self.blocks), 1))
        floor[opens_period] = np.maximum.reduceat(self.price * self.anyway_mw, np.flatnonzero(starts(self.period)))
        floor[0] = max(floor[0, 0], self.reached.level)
        program.require((name, "one level in a period"), level == level.before(), ~opens_period)
        program.require((name, "level reached"), level >= floor / (dearest * self.base_mva), opens_period)
        borne = opens_period * self.share[first_step, None]
        program.add_cost(level, borne * dearest * formulation.prices.weight / formulation.hours)

        # A meter's interval that lies within one block bounds the level directly. One that runs over several blocks has
        # its mean gathered from each to the next.
        interval = starts(self.period, self.interval).cumsum() - 1
        steps = np.bincount(interval)
        steps[0] += self.reached.steps
        share = self.price / dearest / steps[interval]
        block = np.repeat(np.arange(len(self.blocks)), self.blocks)
        first, last = interval[first_step], interval[first_step + self.blocks - 1]
        runs_in = np.r_[self.reached.steps > 0, first[1:] == last[:-1]]
        runs_on = np.r_[runs_in[1:], False]
        in_first, in_last = (interval == first[block]) & runs_in[block], (interval == last[block]) & runs_on[block]
        within = np.maximum.reduceat(np.bincount(interval, share)[interval] * ~(in_first | in_last), first_step)
        program.require((name, "within a block"), level >= within[:, None] * power, within[:, None] > 0)
        if not runs_in.any():
            return
        passes_through = (runs_in & runs_on & (first == last))[:, None]
        head, tail = (np.add.reduceat(share * part, first_step)[:, None] for part in (in_first, in_last))
        gathered, already = program.variables((name, "gathered"), 1), np.zeros_like(floor)
        already[0] = self.reached.total / (dearest * self.base_mva * steps[0])
        so_far = gathered.before() + already
        program.require((name, "gathering"), gathered == 1.0 * passes_through * so_far + tail * power)
        program.require((name, "over blocks"), level >= so_far + head * power, runs_in[:, None] & ~passes_through)
