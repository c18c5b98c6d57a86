"""A year of SimBench: its time, and what each controller achieves. Usage: python benchmarks/year.py [part ...]"""

import sys
import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from time import perf_counter
from typing import Any

from common import LV_RURAL, MV_RURAL, SPRING, in_new_process, print_table, worst_imbalance_mw

from tariff import CASES, YEAR
from timing import FLOWS, HEADER, Row, peak_mb, plain_step_ms, ratio, require_numba

import pp_bess_mpc as bess

PLAIN_STEPS, MOST_GB = range(SPRING, SPRING + 200), 3


def _running(kind: Any, *arguments: Any, **options: Any) -> Callable[[Any, range], bess.Result]:
    return lambda net, steps: kind(net, 15, *arguments, **options).run(net, steps, verbose=False)


RUNS = {
    "idle": _running(bess.IdleController),
    "rule": _running(bess.SelfConsumptionController),
    "schedule": lambda net, steps: bess.schedule(net, steps, 15, curtail=True, **CASES["prices and wear"]),
    "perfect": _running(bess.MPCController, 96, curtail=True),
    "persistence": _running(bess.MPCController, 96, curtail=True, forecast="persistence"),
    "unvalued": _running(bess.MPCController, 96, curtail=True, forecast="persistence", stored_value=0),
}
FIGURES = ("violation_steps", "fallback_steps", "max_loading_percent", "curtailed_mwh", "loss_mwh", "checked_steps")


def timed(name: str, net: Any) -> tuple[float, float, float, float]:
    """The seconds of the plain year, of ours and of a tenth of ours; and the process's peak in GB.

    The plain time series takes the same time for each step. So some steps, before and after, stand for its year.
    """
    warnings.simplefilter("ignore", bess.BessWarning)
    plain_step_ms(net, range(3), FLOWS)  # numba compiles here.
    RUNS[name](deepcopy(net), range(8))
    plain_ms, seconds = plain_step_ms(net, PLAIN_STEPS, FLOWS), []
    for steps in (range(YEAR), range(SPRING, SPRING + YEAR // 10)):
        copy, start = deepcopy(net), perf_counter()
        result = RUNS[name](copy, steps)
        seconds.append(perf_counter() - start)
        if result.settings["plant"] != "built-in" or (name == "schedule" and result.summary["violation_steps"]):
            raise SystemExit(f"{name}: pandapower took over, or the schedule passes a limit.")
    plain_ms = (plain_ms + plain_step_ms(net, PLAIN_STEPS, FLOWS)) / 2
    return plain_ms * YEAR / 1e3, seconds[0], seconds[1], peak_mb() / 1e3


def speed() -> Iterator[Row]:
    require_numba()
    targets = {LV_RURAL: {"idle": 0.02, "rule": 0.1, "schedule": 0.5}, MV_RURAL: {"idle": 0.02}}
    for code, by_run in targets.items():
        net = bess.cases.simbench_grid(code)
        for name, target in by_run.items():
            plain, year, tenth, peak_gb = in_new_process(timed, name, net)
            yield ratio(f"{code}, {name}: a year / the plain time series", year, plain, target, "s")
            yield ratio("the same: a year / a tenth of it", year, tenth, 12, "s")
            yield ratio("the same: peak memory", peak_gb, MOST_GB, 1, "GB")


def outcome(name: str, net: Any) -> list[Any]:
    start = perf_counter()
    result = RUNS[name](net, range(YEAR))
    minutes, vm_pu = (perf_counter() - start) / 60, result.vm_pu
    # By the net's own limits, and not the controller's view of them.
    passed = ((vm_pu < net.bus.min_vm_pu - 1e-3) | (vm_pu > net.bus.max_vm_pu + 1e-3)).any(axis=1)
    passed |= (result.line_loading_percent > 100.5).any(axis=1) | (result.trafo_loading_percent > 100.5).any(axis=1)
    passed |= (result.soc_percent - 50).abs().max(axis=1) > 50.01
    unreported = int((passed & ~result.steps.violation).sum())
    return [name, *(result.summary[figure] for figure in FIGURES), unreported, worst_imbalance_mw(result), minutes]


if __name__ == "__main__":
    parts = sys.argv[1:] or ["speed", *RUNS]
    if unknown := set(parts) - {"speed", *RUNS}:
        raise SystemExit(f"There is no part {', '.join(unknown)}. Choose from speed, {', '.join(RUNS)}.")
    if "speed" in parts:
        print_table(HEADER, speed())
    if names := [name for name in parts if name in RUNS]:
        grid = bess.cases.simbench_grid(LV_RURAL)
        header = ["controller", *FIGURES, "unreported", "imbalance MW", "minutes"]
        print_table(header, (outcome(name, deepcopy(grid)) for name in names))
