"""The loop of `controller.run`: policy, plant, accounts and record, for one span of steps after another.

In pandapower's `run_timeseries`, control/hooks.py takes the same four turns.
"""

from collections.abc import Callable
from time import perf_counter

from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.simulation.plants.built_in import BuiltInPlant
from pp_bess_mpc.simulation.plants.checks import Checks
from pp_bess_mpc.simulation.plants.mismatch import Mismatch
from pp_bess_mpc.simulation.simulation import Simulation
from pp_bess_mpc.simulation.spans import Spans

Progress = Callable[[int], None]
"""Is told how many steps are done. It may raise, to stop the run between two steps."""

_DECIDED_AT_FIRST = 32
"""A span's length depends on how many steps the policy decided of the span before. For the first, this stands in."""


def run_steps(
    net: Net,
    simulation: Simulation,
    spans: Spans,
    plant: BuiltInPlant,
    checks: Checks,
    numbers: range,
    progress: Progress,
) -> int:
    """Run the steps with these numbers, until the plant fails. Returns the number of the first that was not run."""
    number, decided = numbers.start, _DECIDED_AT_FIRST
    while number < numbers.stop:
        progress(number)
        start = perf_counter()
        spans.write_profiles(net, number)
        span = spans.starting_at(number, numbers.stop - number, decided)
        try:
            simulation.begin_step(net, span)
            applied = simulation.decide_and_apply(net, span)
            milliseconds = 1e3 * (perf_counter() - start)

            outcome = plant.solve(net, applied)
            if outcome is None or Mismatch.of(applied, outcome).size > 1:
                break

            entry = simulation.accounts.enter(applied, outcome)
            checks.watch(applied, outcome, entry.totals)

            simulation.record(net, applied, entry, milliseconds)
        finally:
            simulation.states.overrides.give_back(net)
        decided = len(outcome)
        number += decided
    return number
