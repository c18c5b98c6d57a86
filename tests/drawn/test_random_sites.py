"""Random mixes of every term and device: the closed loop and `schedule` against a mixed-integer program.

Run as a script, it draws as many as you ask for: python -m tests.drawn.test_random_sites COUNT [FIRST_SEED]
"""

import sys
import warnings

import numpy as np
import pytest

import pp_bess_mpc as bess
from tests.support import site_milp as milp
from tests.support.nets import controlled
from tests.support.random_sites import STEPS, Site
from tests.support.seeds import seeds

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
PRICE = 300
"""About what a MWh is worth at these sites."""


def feasible_site(seed):
    random = np.random.default_rng(seed)
    while True:
        site = Site(random)
        if np.isfinite((cautious := site.best(with_margins=True)).cost):
            return site, cautious if site.held_by == "grid" else site.best(), cautious


def last_resorts(site, result):
    """In MWh."""
    amounts = {"unserved": result.summary["shed_mwh"], "curtailed": result.summary["curtailed_mwh"]}
    for index, battery in enumerate(part for part in site.parts if isinstance(part, milp.Battery)):
        if battery.leaves:
            step, floor = battery.leaves
            amounts["short of a floor"] = max(floor - result.soc_percent[index][step] / 100 * battery.mwh, 0)
    return amounts


def faults(site, result, best, cautious):
    """The smallest element must be run right to 0.3 %, as far as a hundred-thousandth of the whole site shows it."""
    summary, amounts = result.summary, last_resorts(site, result)
    mwh = (3e-3 * min(site.sizes, default=site.mw) + 1e-5 * site.mw) * site.hours * STEPS
    found = [f"{summary[key]} {key}" for key in ("fallback_steps", "blackout_steps", "diverged_steps") if summary[key]]
    allowed = {"soc_written", "curtailment", "shedding", "soc_recovery", "soc"}  # Their amounts are judged below.
    if cautious.last_resorts.get("unserved", 0) > 1e-7:
        allowed.add("overdue")  # A load that can wait gives way before one is shed.
    found += [f"events {kinds}" for kinds in [set(result.events.kind) - allowed] if kinds]
    for name, least in cautious.last_resorts.items():
        if amounts[name] > least + mwh:
            return [*found, f"{amounts[name]:.6g} MWh {name}, where {least:.6g} would do"]
        if least > 1e-7:
            return found  # The plan then pays for every loss too, and no longer for the objective alone.
    cost = summary["cost"] + site.loss_price * summary["loss_mwh"]
    margin = PRICE * mwh + 1e-6 * abs(best.cost)
    if not best.cost - margin <= cost <= cautious.cost + margin:
        found.append(f"it costs {cost:.8g}, the best {best.cost:.8g}, with a margin of {margin:.2g}")
    return found


def judged(seed):
    site, *references = feasible_site(seed)
    options = site.options | {"dispatch": site.options["dispatch"] or None}
    results = {
        "schedule": bess.schedule(site.net, range(STEPS), site.minutes, verbose=False, **options),
        "closed loop": controlled(site.net, range(STEPS), site.minutes, STEPS, **options),
    }
    return [f"{name}: {fault}" for name, result in results.items() for fault in faults(site, result, *references)]


@pytest.mark.parametrize("seed", [*seeds(6), 291, 305])
def test_a_random_site_is_run_at_its_best(seed):
    assert not judged(seed)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, first = (*map(int, sys.argv[1:]), 0)[:2]
    failed = 0
    for seed in range(first, first + count):
        try:
            found = judged(seed)
        except bess.BessError as error:
            found = [str(error)]
        failed += bool(found)
        for fault in found:
            print(f"seed {seed}, {fault}", flush=True)
        if (done := seed - first + 1) % 20 == 0 or done == count:
            print(f"{done - failed} of {done} draws agree", flush=True)
    sys.exit(failed > 0)
