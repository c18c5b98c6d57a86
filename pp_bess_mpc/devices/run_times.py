"""The least times for which a unit runs once it has started, and rests once it has stopped."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats, Mask, Numbers
from pp_bess_mpc.devices.formulation import Formulation
from pp_bess_mpc.solvers.linear import Linear, Variables

_ROUNDING_HOURS = 1e-7


@dataclass(frozen=True, eq=False)
class RunTimes:
    """In hours, indexed [unit]. A unit switches only where a block begins."""

    least_up: Floats
    least_down: Floats
    was_running: Mask
    """In the step before."""
    since_switch: Floats
    """From its last start or stop until now. Infinite if that is not known."""

    def must_run(self, in_hours: Numbers = 0.0) -> Mask:
        """Whether a run that began before now still goes on in a block that begins so much later."""
        return self.was_running & (self.since_switch + in_hours < self.least_up - _ROUNDING_HOURS)

    def must_rest(self, in_hours: Numbers = 0.0) -> Mask:
        """The same for a rest."""
        return ~self.was_running & (self.since_switch + in_hours < self.least_down - _ROUNDING_HOURS)

    def formulate(
        self, formulation: Formulation, name: str, running: Variables, starts: Variables, available: Mask
    ) -> None:
        """A unit runs if it has lately started, unless an outage has come since. It rests if it has lately stopped."""
        program, begins = formulation.program, formulation.hours.cumsum(axis=0) - formulation.hours
        if self.least_up.any():
            started = _lately(starts, begins, self.least_up, available)
            started += 1.0 * (self.must_run(begins) & np.logical_and.accumulate(available))
            program.require((name, "least run"), started <= running, available & (self.least_up > 0))
        if self.least_down.any():
            stops = program.variables((name, "stops"), running.height)
            program.require((name, "least stops"), stops >= 0)
            program.require((name, "most stops"), stops <= 1)
            program.require((name, "stops"), stops >= formulation.before(running, 1.0 * self.was_running) - running)
            stopped = _lately(stops, begins, self.least_down, np.ones_like(available)) + 1.0 * self.must_rest(begins)
            program.require((name, "least rest"), stopped <= 1 - running, available & (self.least_down > 0))


def _lately(switches: Variables, begins: Floats, hours: Floats, unbroken: Mask) -> Linear:
    """In each block, the sum of the switches less than `hours` ago, as far back as the blocks are `unbroken`."""
    total: Linear = switches
    counts = unbroken.copy()
    for lag in range(1, len(begins)):
        counts[:lag] = False
        counts[lag:] &= unbroken[:-lag] & (begins[lag:] - begins[:-lag] < hours - _ROUNDING_HOURS)
        if not counts.any():
            break
        total = total + switches.before(lag) * counts.astype(float)
    return total
