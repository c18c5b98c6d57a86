"""Time and memory against the targets, as ratios measured in one run. Usage: python benchmarks/speed.py [part ...]"""

import statistics
from collections.abc import Iterator
from copy import deepcopy
from time import perf_counter
from typing import Any

from common import DAY_IN_BLOCKS, LV_RURAL, MV_RURAL, SPRING, SUMMER, in_new_process

import numpy as np
import pandapower as pp
from ipopt_peer import closed_loop
from plain_model import paper_problem
from stock_nets import equip
from tariff import BUY, CASES, DAY
from timing import FLOWS, Row, measured, plain_step_ms, print_parts, ratio, require_numba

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


def running(name: str, code: str, days: int, horizon: Any, targets: dict[int, float]) -> Iterator[Row]:
    """`run` with prices and a peak, for each `replan_steps`. The plain time series runs before and after each."""
    net, options = bess.cases.simbench_grid(code), CASES["prices and a peak"] | {"curtail": True}
    plain_step_ms(net, range(3), FLOWS)
    for season, first in SEASONS.items():
        steps = range(first, first + days * DAY)
        before = plain_step_ms(net, steps[:DAY], FLOWS)
        for replan_steps, target in targets.items():
            copy, start = deepcopy(net), perf_counter()
            bess.MPCController(copy, 15, horizon, replan_steps=replan_steps, **options).run(copy, steps)
            ours, after = 1e3 * (perf_counter() - start) / len(steps), plain_step_ms(net, steps[:DAY], FLOWS)
            yield ratio(f"{name}, {season}, plan every {replan_steps}: run / plain", ours, (before + after) / 2, target)
            before = after


def lv_run() -> Iterator[Row]:
    return running("LV-rural1", LV_RURAL, 7, DAY, {1: 1.2, 4: 0.5})


def mv_run() -> Iterator[Row]:
    return running("MV-rural", MV_RURAL, 3, DAY_IN_BLOCKS, {4: 2})


def following() -> Iterator[Row]:
    """The saving against idle batteries that `replan_steps=4` keeps. Stored energy counts at the mean price."""
    net, steps = bess.cases.simbench_grid(LV_RURAL), range(SPRING, SPRING + 7 * DAY)

    def cost(kind: Any, *arguments: Any, **options: Any) -> tuple[float, bess.Result]:
        result = kind(copy := deepcopy(net), 15, *arguments, **options).run(copy, steps)
        return result.summary["cost"] - BUY.mean() * result.summary["stored_change_mwh"], result

    for case in ("prices and wear", "prices and a peak"):
        idle, _ = cost(bess.IdleController, **CASES[case])
        for forecast in ("perfect", "persistence"):
            options = CASES[case] | {"curtail": True, "forecast": forecast}
            (each, one), (fourth, other) = (cost(bess.MPCController, DAY, replan_steps=k, **options) for k in (1, 4))
            target = 0.005 if forecast == "perfect" else None
            yield ratio(f"{case}, {forecast}: saving lost / saving", fourth - each, idle - each, target, "EUR")
            passed = f"{other.summary['violation_steps']} against {one.summary['violation_steps']}"
            yield "the same: steps with a violation", passed, "", ""
            yield ratio("the same: plans / steps", (other.steps.solves > 0).sum(), len(steps), None, "")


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
    """Five hours at a steady load, with a perfect forecast of a PV that swings slowly and flickers."""
    minutes, horizon, efficiency = np.arange(330), 30, 0.998
    pv_kw, steps = 45 + 25 * np.sin(minutes / 50) + 8 * np.sin(minutes / 3.1), range(len(minutes) - horizon)
    net = bess.cases.ieee13_microgrid(load_kw=60, pv_kw=pv_kw, soc_percent=[25, 50, 75, 99], efficiency=efficiency)
    peer_kw, before = closed_loop(net, pv_kw, horizon, efficiency)
    ours = measured(deepcopy(net), steps, 1, horizon, {})
    peer_ms = (before + closed_loop(net, pv_kw, horizon, efficiency)[1]) / 2
    yield ratio("island: controller / hand-written warm IPOPT", ours[MEAN], peer_ms, 0.25)
    yield "the same: mean loss", f"{ours['mean_loss_kw']:.5f} / {peer_kw:.5f} kW", "", ""
    cold = measured(deepcopy(net), steps[:100], 1, horizon, {"warm_start": False})
    yield ratio("island: controller / the same with Clarabel alone", ours[MEAN], cold[MEAN], None)
    yield ratio("island: controller / plain cvxpy rebuilt each step", ours[MEAN], plain_cvxpy_ms(), None)
    yield ratio("island: whole step / runpp", ours["step_ms"], ours["runpp_ms"], None)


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
    require_numba()
    print_parts(lv, mv, lv_run, mv_run, following, island, scaling, blocks)
