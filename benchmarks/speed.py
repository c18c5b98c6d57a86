"""Time and memory against the targets, as ratios measured in one run. Usage: python benchmarks/speed.py [part ...]"""

import resource
import statistics
import sys
from collections.abc import Iterator
from contextlib import suppress
from time import perf_counter
from typing import Any

from common import DAY_IN_BLOCKS, LV_RURAL, LV_START, in_new_process, print_table, resident_mb, run, runpp_ms

import numpy as np
import pandapower as pp
from plain_model import paper_problem
from stock_nets import equip

import pp_bess_mpc as bess

Row = tuple[str, str, str, str]
_RUNPP_EVERY = 10


def measured(net: Any, steps: range, minutes: int, horizon: Any, options: dict) -> dict:
    """One run. Plain load flows are timed between its steps, so that both meet the same net and the same machine."""
    runpp_ms(net, 3)
    mpc, load_flows = bess.MPCController(net, minutes, horizon, **options), []

    def between(number: int, *_: Any, **__: Any) -> None:
        if number % _RUNPP_EVERY == 0:
            load_flows.append(runpp_ms(net, 1))

    before = _reset_peak()
    seconds = run(net, steps, progress_function=between) - sum(load_flows) / 1e3
    summary = mpc.result.summary
    return summary | {
        "added_mb": _peak_mb() - before,
        "controller_ms_mean": mpc.result.steps.controller_ms[1:].mean(),
        "step_ms": 1e3 * seconds / len(steps),
        "runpp_ms": statistics.mean(load_flows),
    }


def _reset_peak() -> float:
    """Where the system cannot reset the peak, the memory figures are upper bounds."""
    with suppress(OSError), open("/proc/self/clear_refs", "w") as counters:
        counters.write("5")
    return resident_mb()


def _peak_mb() -> float:
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def ratio(what: str, ours: float, theirs: float, target: float | None, unit: str = "ms") -> Row:
    verdict = "" if target is None else f"{target:g}: {'met' if ours / theirs <= target else 'NOT met'}"
    return what, f"{ours:.3g} / {theirs:.3g} {unit}", f"{ours / theirs:.3g}", verdict


def memory(case: str, figures: dict) -> Row:
    added = figures["added_mb"]
    return f"{case}: memory added", f"{added:.0f} MB", "", f"500 MB: {'met' if added <= 500 else 'NOT met'}"


def against_peers(case: str, arguments: tuple, options: dict, of_ipopt: float, of_runpp: float) -> Iterator[Row]:
    ours, clarabel, ipopt = (
        in_new_process(measured, *arguments, options | more)
        for more in ({}, {"warm_start": False}, {"formulation": "nonconvex"})
    )
    median, mean = "controller_ms_median", "controller_ms_mean"
    yield ratio(f"{case}: controller / warm IPOPT, median", ours[median], ipopt[median], of_ipopt)
    yield ratio(f"{case}: the same, mean", ours[mean], ipopt[mean], None)
    yield ratio(f"{case}: controller with Clarabel alone / warm IPOPT, median", clarabel[median], ipopt[median], None)
    yield ratio(f"{case}: whole step / runpp", ours["step_ms"], ours["runpp_ms"], of_runpp)
    yield memory(case, ours)
    if case == "island":
        yield ratio("island: controller / plain cvxpy rebuilt each step", ours[median], plain_cvxpy_ms(), 0.05)


def plain_cvxpy_ms() -> float:
    """Building and solving only: the gain matrices are given to it for nothing."""
    net, times = bess.cases.ieee13_microgrid(), []
    gains, ohms = [bess.gain_matrices(net)] * 30, (net.line.r_ohm_per_km * net.line.length_km).to_numpy()
    for pv_watts in np.linspace(1e4, 8e4, 7):
        start = perf_counter()
        problem, _ = paper_problem(gains, ohms, np.full(30, pv_watts), np.full(4, 0.5), [np.full(4, 0.998)] * 2)
        problem.solve(solver="CLARABEL")
        times.append(1e3 * (perf_counter() - start))
    return statistics.median(times)


def island() -> Iterator[Row]:
    return against_peers(
        "island", (bess.cases.ieee13_microgrid(), range(600), 1, 30), {"forecast": "moving_average"}, 0.25, 1
    )


def lv() -> Iterator[Row]:
    arguments = bess.cases.simbench_grid(LV_RURAL), range(LV_START, LV_START + 672), 15, 96
    return against_peers("LV-rural1", arguments, {"curtail": True}, 0.2, 2)


def mv() -> Iterator[Row]:
    arguments = bess.cases.simbench_grid("1-MV-rural--2-sw"), range(19776, 19776 + 96), 15
    blocks, steps = (in_new_process(measured, *arguments, horizon, {}) for horizon in (DAY_IN_BLOCKS, 96))
    yield ratio("MV-rural, 28 blocks: whole step / runpp", blocks["step_ms"], blocks["runpp_ms"], 12)
    yield ratio("MV-rural, 96 steps: whole step / runpp", steps["step_ms"], steps["runpp_ms"], None)
    lost = [1e3 * figures["loss_mwh"] for figures in (blocks, steps)]
    yield (
        "MV-rural: losses with blocks / with steps",
        "{:.1f} / {:.1f} kWh".format(*lost),
        f"{lost[0] / lost[1]:.5f}",
        "",
    )
    yield memory("MV-rural, 28 blocks", blocks)
    yield memory("MV-rural, 96 steps", steps)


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
    def size(buses: int, batteries: int, horizon: int) -> dict:
        return in_new_process(measured, feeder(buses, batteries), range(40, 88), 15, horizon, {})

    base = size(120, 10, 48)
    yield memory("120 buses, 10 batteries, 48 steps", base)
    for case, larger in (
        ("1200 buses", (1200, 10, 48)),
        ("100 batteries", (120, 100, 48)),
        ("480 steps", (120, 10, 480)),
    ):
        figures = size(*larger)
        yield ratio(f"{case} / base: controller", figures["controller_ms_median"], base["controller_ms_median"], 15)
        yield ratio(f"{case} / base: whole step", figures["step_ms"], base["step_ms"], 15)
        yield ratio(f"{case} / base: memory added", figures["added_mb"], base["added_mb"], 10, "MB")
        yield memory(case, figures)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (island, lv, mv, scaling)}
    rows = (row for name in sys.argv[1:] or parts for row in parts[name]())
    print_table(["what", "measured", "ratio", "target"], rows)
