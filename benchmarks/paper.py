"""The paper's experiments, and the microgrid on harder days. Usage: python benchmarks/paper.py [part ...]"""

import subprocess
import sys
import tempfile
import warnings
from time import perf_counter
from typing import Any

from common import data_folder, print_table, run, runpp_ms, worst_imbalance_mw

import psutil

import pp_bess_mpc as bess

STEPS = range(600)
MEASURED = "golden_bms_2012-05-17.csv"
HEADER = (
    "run", "mean loss kW", "against the first %", "violations", "fallbacks", "SoC %", "max A", "min pu",
    "curtailed kWh", "shed kWh", "imbalance MW", "controller ms",
)  # fmt: skip


def day(case: dict[str, Any], load_factor: float = 1.0, **options: Any) -> bess.Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bess.BessWarning)
        net = bess.cases.ieee13_microgrid(**case)
    net.load.scaling = load_factor
    mpc = bess.MPCController(net, 1, 30, **{"forecast": "moving_average", **options})
    run(net, STEPS)
    return mpc.result


def show(title: str, runs: dict[str, tuple[dict[str, Any], dict[str, Any]]]) -> None:
    first: list[float] = []

    def row(name: str, result: bess.Result) -> list[Any]:
        figures = result.summary
        first.append(figures["mean_loss_kw"])
        return [
            name,
            figures["mean_loss_kw"],
            f"{100 * (figures['mean_loss_kw'] / first[0] - 1):+.3f}",
            figures["violation_steps"],
            figures["fallback_steps"],
            f"{figures['min_soc_percent']:.2f} to {figures['max_soc_percent']:.2f}",
            f"{1e3 * figures['max_converter_i_ka']:.1f}",
            f"{figures['min_vm_pu']:.4f}",
            f"{1e3 * figures['curtailed_mwh']:.1f}",
            f"{1e3 * figures['shed_mwh']:.1f}",
            f"{worst_imbalance_mw(result):.0e}",
            f"{figures['controller_ms_median']:.1f}",
        ]

    print(title, end="\n\n")
    print_table(HEADER, (row(name, day(case, **options)) for name, (case, options) in runs.items()))


def experiments() -> None:
    printed = {"formulation": "paper"}
    runs = {
        "convex": ({}, {}),
        "nonconvex": ({}, {"formulation": "nonconvex"}),
        "nonconvex, perfect forecast": ({}, {"formulation": "nonconvex", "forecast": "perfect"}),
        "convex, constant efficiency": ({}, {"constant_efficiency": True}),
        **{f"convex, PV at {bus}": ({"pv_bus": bus}, {}) for bus in (611, 652, 645)},
        "paper": ({}, printed),
        "paper, constant efficiency": ({}, {**printed, "constant_efficiency": True}),
        **{f"paper, PV at {bus}": ({"pv_bus": bus}, printed) for bus in (611, 652, 645)},
    }
    show("The modelled day", runs)


def other_days() -> None:
    runs = {"double load": ({}, {"load_factor": 2.0}), "zero load": ({"load_kw": 0}, {})}
    if folder := data_folder():
        case = {"weather": folder / "weather" / MEASURED}
        show(MEASURED, {"convex": (case, {}), "nonconvex": (case, {"formulation": "nonconvex"})})
        others = sorted(path for path in (folder / "weather").glob("*.csv") if path.name != MEASURED)
        runs |= {path.name: ({"weather": path}, {}) for path in others}
    show("Other days", runs)


def demo() -> None:
    """The command itself, with its start-up, its plots and its report."""
    net = bess.cases.ieee13_microgrid()
    before, peak = runpp_ms(net), 0
    with tempfile.TemporaryDirectory() as folder:
        start, quiet = perf_counter(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = psutil.Popen([sys.executable, "-m", "pp_bess_mpc", "demo", "--out", folder], **quiet)
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            psutil.wait_procs([process], timeout=0.05)
        seconds = perf_counter() - start
        steps = bess.Result.load(folder).summary["steps"]
    per_step = 1e3 * seconds / steps / ((before + runpp_ms(net)) / 2)
    print_table(["demo: seconds", "plain runpp calls a step", "peak MB"], [[seconds, per_step, peak / 1e6]])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (experiments, other_days, demo)}
    for name in sys.argv[1:] or parts:
        parts[name]()
