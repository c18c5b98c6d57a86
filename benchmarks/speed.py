"""Time and memory against the targets, as ratios measured in one run. Usage: python benchmarks/speed.py [part ...]"""

import statistics
from collections.abc import Iterator
from copy import deepcopy
from importlib.util import find_spec
from time import perf_counter
from typing import Any

from common import DAY_IN_BLOCKS, LV_RURAL, MV_RURAL, SPRING, SUMMER, in_new_process

import numpy as np
import pandapower as pp
from plain_model import paper_problem
from stock_nets import equip
from tariff import CASES, DAY
from timing import FLOWS, Row, measured, plain_step_ms, print_parts, ratio

import pp_bess_mpc as bess

MEAN = "controller_ms_mean"
SEASONS = {"spring": SPRING, "summer": SUMMER}


def against_plain(name: str, code: str, days: int, horizon: Any, target: float) -> Iterator[Row]:
    """A whole step in each season and case. The plain time series runs before and after each."""
    net = bess.cases.simbench_grid(code)
    for log in (FLOWS, ()):
        plain_step_ms(net, range(3), log)  # numba compiles here.
    for season, first in SEASONS.items():
        steps = range(first, first + days * DAY)
        before = plain_step_ms(net, steps, FLOWS)
        for case, options in CASES.items():
            ours = measured(deepcopy(net), steps, 15, horizon, options | {"curtail": True})
            after = plain_step_ms(net, steps, FLOWS)
            if ours["fallback_steps"] or ours["violation_steps"]:
                raise SystemExit(f"{name}, {season}, {case}: a step fell back or passed a limit.")
            yield ratio(f"{name}, {season}, {case}: whole step / plain", ours["step_ms"], (before + after) / 2, target)
            yield ratio("the same: controller / whole step", ours[MEAN], ours["step_ms"], None)
            before = after
        yield ratio(f"{name}, {season}: plain with the default log / plain", plain_step_ms(net, steps, ()), after, None)


def lv() -> Iterator[Row]:
    return against_plain("LV-rural1", LV_RURAL, 3, DAY, 2)


def mv() -> Iterator[Row]:
    return against_plain("MV-rural", MV_RURAL, 1, DAY_IN_BLOCKS, 6)


def against_ipopt(case: str, arguments: tuple, options: dict, target: float | None) -> tuple[dict, list[Row]]:
    ours, ipopt, clarabel = (
        in_new_process(measured, *arguments, options | more)
        for more in ({}, {"formulation": "nonconvex"}, {"warm_start": False})
    )
    return ours, [
        ratio(f"{case}: controller / warm IPOPT", ours[MEAN], ipopt[MEAN], target),
        ratio(f"{case}: controller / the same with Clarabel alone", ours[MEAN], clarabel[MEAN], None),
        ratio(f"{case}: whole step / runpp", ours["step_ms"], ours["runpp_ms"], None),
        memory(case, ours),
    ]


def memory(case: str, figures: dict) -> Row:
    added = figures["added_mb"]
    return f"{case}: memory added", f"{added:.0f} MB", "", f"500 MB: {'met' if added <= 500 else 'NOT met'}"


def plain_cvxpy_ms() -> float:
    """Building and solving only: the gain matrices are given to it for nothing."""
    net, times = bess.cases.ieee13_microgrid(), []
    gains, ohms = [bess.gain_matrices(net)] * 30, (net.line.r_ohm_per_km * net.line.length_km).to_numpy()
    for pv_watts in np.linspace(1e4, 8e4, 7):
        start = perf_counter()
        problem, _ = paper_problem(gains, ohms, np.full(30, pv_watts), np.full(4, 0.5), [np.full(4, 0.998)] * 2)
        problem.solve(solver="CLARABEL")
        times.append(1e3 * (perf_counter() - start))
    return statistics.mean(times[1:])


def island() -> Iterator[Row]:
    arguments = bess.cases.ieee13_microgrid(), range(600), 1, 30
    ours, rows = against_ipopt("island", arguments, {"forecast": "moving_average"}, 0.2)
    yield from rows
    yield ratio("island: controller / plain cvxpy rebuilt each step", ours[MEAN], plain_cvxpy_ms(), None)


def lv_ipopt() -> Iterator[Row]:
    arguments = bess.cases.simbench_grid(LV_RURAL), range(SPRING, SPRING + 3 * DAY), 15, DAY
    yield from against_ipopt("LV-rural1", arguments, {"curtail": True}, None)[1]


def blocks() -> Iterator[Row]:
    arguments = bess.cases.simbench_grid(MV_RURAL), range(SUMMER, SUMMER + DAY), 15
    coarse, fine = (in_new_process(measured, *arguments, horizon, {}) for horizon in (DAY_IN_BLOCKS, DAY))
    yield ratio("MV-rural, 28 blocks / 96 steps: controller", coarse[MEAN], fine[MEAN], None)
    yield "the same: losses", f"{1e3 * coarse['loss_mwh']:.1f} / {1e3 * fine['loss_mwh']:.1f} kWh", "", ""
    yield memory("MV-rural, 28 blocks", coarse)
    yield memory("MV-rural, 96 steps", fine)


def feeder(buses: int, batteries: int) -> Any:
    """A 20 kV binary tree whose total load, generation and storage are the same at every size."""
    net = pp.create_empty_network()
    pp.create_buses(net, buses, 20)
    pp.create_ext_grid(net, 0)
    ends = np.arange(1, buses)
    pp.create_lines_from_parameters(net, ends // 2, ends, 3.0, 0.3, 0.12, 0, 0.4)
    pp.create_loads(net, ends, 8 / len(ends), 2 / len(ends))
    pp.create_sgens(net, ends, 10 / len(ends))
    equip(net, batteries, days=12)
    net.storage[["sn_mva", "max_e_mwh"]] = 2 / batteries, 4 / batteries
    return net


def scaling() -> Iterator[Row]:
    sizes = {"1200 buses": (1200, 10, 48), "100 batteries": (120, 100, 48), "480 steps": (120, 10, 480)}
    for case in ("prices and wear", "prices and a peak"):
        base, *larger = (
            in_new_process(measured, feeder(buses, batteries), range(40, 88), 15, horizon, CASES[case])
            for buses, batteries, horizon in ((120, 10, 48), *sizes.values())
        )
        for size, figures in zip(sizes, larger, strict=True):
            yield ratio(f"{case}, {size} / base: controller", figures[MEAN], base[MEAN], 15)
            yield ratio("the same: whole step", figures["step_ms"], base["step_ms"], 15)
            yield ratio("the same: memory added", figures["added_mb"], base["added_mb"], 10, "MB")


if __name__ == "__main__":
    if not find_spec("numba"):
        raise SystemExit('The plain time series is a fair peer only with numba. Run pip install ".[benchmarks]".')
    print_parts(lv, mv, island, scaling, lv_ipopt, blocks)
