"""Timing one run, and stating a ratio against its target."""

import resource
import statistics
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from importlib.util import find_spec
from typing import Any

from common import print_table, resident_mb, run, runpp_ms

import pp_bess_mpc as bess

Row = tuple[str, str, str, str]
HEADER = "what", "measured", "ratio", "target"
_RUNPP_EVERY = 10
FLOWS = [("res_line", "pl_mw"), ("res_trafo", "pl_mw"), ("res_ext_grid", "p_mw")]
"""What a study of losses or a bill logs, beside pandapower's default of voltages and loadings."""


def measured(net: Any, steps: Sequence[Any], minutes: float, horizon: Any, options: dict) -> dict:
    """One run. Plain load flows are timed between its steps, so that both meet the same net and the same machine."""
    runpp_ms(net, 3)
    mpc, load_flows = bess.MPCController(net, minutes, horizon, **options), []

    def between(number: int, *_: Any, **__: Any) -> None:
        if number % _RUNPP_EVERY == 0:
            load_flows.append(runpp_ms(net, 1))

    before = _reset_peak()
    seconds = run(net, steps, FLOWS, progress_function=between) - sum(load_flows) / 1e3
    return mpc.result.summary | {
        "added_mb": peak_mb() - before,
        "controller_ms_mean": mpc.result.steps.controller_ms[1:].mean(),
        "solves": mpc.result.steps.solves.mean(),
        "step_ms": 1e3 * seconds / len(steps),
        "runpp_ms": statistics.mean(load_flows),
    }


def plain_step_ms(net: Any, steps: Sequence[Any], log: Sequence[tuple[str, str]]) -> float:
    """A step of the time series with no controller of ours, in which pandapower recycles its matrices.

    With only its default log, pandapower also leaves the result tables unwritten.
    """
    return 1e3 * run(deepcopy(net), steps, log) / len(steps)


def require_numba() -> None:
    if not find_spec("numba"):
        raise SystemExit('The plain time series is a fair peer only with numba. Run pip install ".[benchmarks]".')


def _reset_peak() -> float:
    """Where the system cannot reset the peak, the memory figures are upper bounds."""
    with suppress(OSError), open("/proc/self/clear_refs", "w") as counters:
        counters.write("5")
    return resident_mb()


def peak_mb() -> float:
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def print_parts(*parts: Callable[[], Iterable[Row]]) -> None:
    """The rows of the parts that the command line names, or of all."""
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(by_name):
        raise SystemExit(f"There is no part {', '.join(unknown)}. Choose from {', '.join(by_name)}.")
    print_table(HEADER, (row for name in sys.argv[1:] or by_name for row in by_name[name]()))


def ratio(what: str, ours: float, theirs: float, target: float | None, unit: str = "ms") -> Row:
    verdict = "" if target is None else f"{target:g}: {'met' if ours / theirs <= target else 'NOT met'}"
    return what, f"{ours:.4g} / {theirs:.4g} {unit}", f"{ours / theirs:.3g}", verdict
