"""What the benchmarks share. Import this first: it keeps numpy to one thread."""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"

import logging
import statistics
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import pandapower as pp
import psutil
from pandapower.timeseries import OutputWriter, run_timeseries

import pp_bess_mpc as bess

logging.getLogger("pandapower").setLevel(logging.ERROR)

LV_RURAL, MV_RURAL = "1-LV-rural1--2-sw", "1-MV-rural--2-sw"
SPRING, SUMMER = 13152, 19776
"""Steps of SimBench's year: the starts of 17 May and 25 July."""
DAY_IN_BLOCKS = [1] * 8 + [2] * 8 + [6] * 12


def run(net: Any, steps: Iterable[int], log: Iterable[tuple[str, str]] = (), **arguments: Any) -> float:
    """Run the time series with pandapower's default log and the columns in `log`, and return its seconds."""
    writer = OutputWriter(net, output_path=None)
    for table, name in log:
        writer.log_variable(table, name)
    start = perf_counter()
    run_timeseries(net, steps, verbose=False, **arguments)
    return perf_counter() - start


def runpp_ms(net: Any, calls: int = 40) -> float:
    """The median time of a plain `runpp`."""
    times = []
    for _ in range(calls):
        start = perf_counter()
        pp.runpp(net)
        times.append(1e3 * (perf_counter() - start))
    return statistics.median(times)


def resident_mb() -> float:
    return psutil.Process().memory_info().rss / 1e6


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that no case inherits memory, in use or freed, from another or from loading its net."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def worst_imbalance_mw(result: bess.Result) -> float:
    steps = result.steps
    return (steps.generation_mw + steps.grid_mw - steps.load_mw - steps.loss_mw - steps.stored_mw).abs().max()


def data_folder() -> Path | None:
    """The public data, if PP_BESS_MPC_DATA names their folder."""
    folder = os.environ.get("PP_BESS_MPC_DATA")
    if not folder:
        print("PP_BESS_MPC_DATA is not set, so the cases that need public files are left out.\n")
    return Path(folder) if folder else None


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, each row as soon as it is known."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(f'{cell:.5g}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)
    print()
