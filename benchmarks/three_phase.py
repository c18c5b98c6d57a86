"""A day on the IEEE European LV feeder, in three phases. Usage: python benchmarks/three_phase.py"""

import statistics
from copy import deepcopy
from pathlib import Path
from time import perf_counter
from typing import Any

from common import data_folder, print_table, run

import pandapower as pp
from european_feeder import european_feeder

import pp_bess_mpc as bess

STEPS, MOST_LOAD_FLOWS, TIMED_EVERY = range(96), 3, 4
FIGURES = ("max_vm_pu", "max_unbalance_percent", "violation_steps", "fallback_steps", "curtailed_mwh")
HEADER = ("PV a home, kW", "unbalance limit", "controller", *FIGURES, "planning / runpp_3ph, ms", "ratio", "target")


def day(data: Path, pv_kw: float, unbalance_percent: float | None, planned: bool) -> list[Any]:
    """Plain load flows of a second net are timed between the steps, so that both meet the same machine."""
    net = european_feeder(data, pv_kw)
    if unbalance_percent:
        net.bus["max_unbalance_percent"] = unbalance_percent
    plain, load_flows_ms = deepcopy(net), []
    pp.runpp_3ph(plain)

    def between(number: int, *_: Any, **__: Any) -> None:
        if number % TIMED_EVERY == 0:
            for table in ("asymmetric_load", "asymmetric_sgen"):
                plain[table] = net[table].copy()
            start = perf_counter()
            pp.runpp_3ph(plain)
            load_flows_ms.append(1e3 * (perf_counter() - start))

    if planned:
        controller = bess.MPCController(net, 15, 96, curtail=True, three_phase=True)
    else:
        controller = bess.IdleController(net, 15, three_phase=True)
    run(net, STEPS, run=pp.runpp_3ph, progress_function=between)
    result = controller.result
    row = [pv_kw, unbalance_percent, "MPC" if planned else "idle", *(result.summary[figure] for figure in FIGURES)]
    if not planned:
        return [*row, "", "", ""]
    ours, theirs = result.steps.controller_ms.mean(), statistics.mean(load_flows_ms)
    verdict = "met" if ours / theirs <= MOST_LOAD_FLOWS else "NOT met"
    return [*row, f"{ours:.3g} / {theirs:.3g}", f"{ours / theirs:.3g}", f"{MOST_LOAD_FLOWS}: {verdict}"]


if __name__ == "__main__":
    if folder := data_folder():
        print_table(HEADER, (day(folder, *case, planned) for case in ((3, None), (4, 2)) for planned in (False, True)))
