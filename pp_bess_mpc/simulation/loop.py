"""The loop of the runs that we own. In pandapower's own time series, control/hooks.py takes the same four turns."""

from collections.abc import Callable
from time import perf_counter

from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.simulation.plants.built_in import BuiltInPlant
from pp_bess_mpc.simulation.plants.checks import Checks
from pp_bess_mpc.simulation.plants.mismatch import Mismatch
from pp_bess_mpc.simulation.simulation import Simulation
from pp_bess_mpc.simulation.spans import Spans

_FIRST_SPAN = 32
"""Stands for the steps decided before the first span, whose length depends on that."""


def run_steps(
    net: Net,
    simulation: Simulation,
    spans: Spans,
    plant: BuiltInPlant,
    checks: Checks,
    numbers: range,
    progress: Callable[[int], None],
) -> int:
    """Run the steps with these numbers, until the plant fails. Returns the number of the first that was not run."""
    number, decided = numbers.start, _FIRST_SPAN
    while number < numbers.stop:
        progress(number)
        start = perf_counter()
        spans.write_profiles(net, number)
        span = spans.starting_at(number, numbers.stop - number, decided)
        try:
            simulation.begin_step(net, span)
            applied = simulation.decide(net, span)
            milliseconds = 1e3 * (perf_counter() - start)

            outcome = plant.solve(net, applied)
            if outcome is None or Mismatch.of(applied, outcome).size > 1:
                break

            entry = simulation.accounts.settle(applied, outcome)
            checks.watch(applied, outcome, entry.totals)

            simulation.record(net, applied, entry, milliseconds)
        finally:
            simulation.states.overrides.give_back(net)
        decided = len(outcome)
        number += decided
    return number
