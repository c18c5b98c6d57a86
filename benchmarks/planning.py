"""Whole periods: time against a plain time series, and memory. Usage: python benchmarks/planning.py [part ...]"""

import warnings
from collections.abc import Iterator
from time import perf_counter
from typing import Any

from common import LV_RURAL, SPRING, run

from tariff import CASES, DAY, YEAR
from timing import Row, peak_mb, plain_step_ms, print_parts, ratio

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


def year() -> Iterator[Row]:
    """Sizing ends with a schedule of the whole year, so its peak covers both."""
    net, start = bess.cases.simbench_grid(LV_RURAL), perf_counter()
    prices = {"annual_price_per_mwh": 3e4, "annual_price_per_mva": 1e4, "curtail_price": 0}
    sized = bess.size_batteries(net, range(YEAR), 15, net.load.bus.unique()[:5], **prices, **OPTIONS)
    peak_gb = peak_mb() / 1e3
    yield (
        "a year sized at five buses: peak memory",
        f"{peak_gb:.2f} GB",
        "",
        f"4: {'met' if peak_gb < 4 else 'NOT met'}",
    )
    yield "the same: time", f"{(perf_counter() - start) / 60:.0f} min", "", ""
    yield "the same: built", f"{sized.batteries.max_e_mwh.sum():.3f} MWh at {len(sized.batteries)} sites", "", ""
    yield "the same: steps with a violation", str(sized.result.summary["violation_steps"]), "", ""


if __name__ == "__main__":
    warnings.simplefilter("default", bess.BessWarning)
    print_parts(month, year)
