"""Whole periods: time against a plain time series. Usage: python benchmarks/planning.py"""

import warnings
from collections.abc import Iterator
from typing import Any

from common import LV_RURAL, SPRING, run

from tariff import CASES, DAY
from timing import Row, plain_step_ms, print_parts, ratio

import pp_bess_mpc as bess

OPTIONS: dict[str, Any] = CASES["prices and wear"] | {"curtail": True}


def planning_seconds(days: int) -> float:
    """The time of the steps in which a plan is made, reading the net and explaining included. Replaying is not."""
    steps = range(SPRING, SPRING + days * DAY)
    result = bess.schedule(bess.cases.simbench_grid(LV_RURAL), steps, 15, verbose=False, **OPTIONS)
    if result.summary["violation_steps"]:
        raise SystemExit("The schedule passes a limit.")
    return result.steps.controller_ms[result.steps.solves > 0].sum() / 1e3


def month() -> Iterator[Row]:
    net = bess.cases.simbench_grid(LV_RURAL)
    plain_step_ms(net, range(3), ())  # numba compiles here.
    plain = run(net, range(SPRING, SPRING + 30 * DAY))
    short, long = planning_seconds(3), planning_seconds(30)
    yield ratio("planning a month / its plain time series", long, plain, 1, "s")
    yield ratio("planning 30 days / 3 days", long, short, 15, "s")


if __name__ == "__main__":
    warnings.simplefilter("default", bess.BessWarning)
    print_parts(month)
