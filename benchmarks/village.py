"""The island village: a step against `runpp`, and the fuel saved. Usage: python benchmarks/village.py [STEPS]"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import print_table, run

import pandapower as pp
from timing import measured

import pp_bess_mpc as bess
from pp_bess_mpc.study.running import open_study

VILLAGE = Path(__file__).parents[1] / "networks" / "island-village"
HEADER = ("diesel set", "step / runpp, ms", "ratio", "target", "cost", "by load following", "shed MWh", "fallbacks")
MOST_RUNPP = 5


def village(steps: int | None, can_stop: bool) -> tuple[Any, list[Any], Any]:
    """The study's net without its controller, its time steps, and that controller."""
    study = open_study(VILLAGE, None, steps)
    study.net.controller = study.net.controller.drop(study.controller.index)
    study.net.gen[["can_stop", "start_cost"]] *= can_stop
    pp.set_user_pf_options(study.net, init_vm_pu=1.0)  # A plain runpp needs it with converters.
    return study.net, list(study.steps), study.controller


def rows(steps: int | None) -> Iterator[list[Any]]:
    for can_stop in (True, False):
        net, time_steps, mpc = village(steps, can_stop)
        shared = {"objective": mpc.objective, "dispatch": mpc.dispatch}
        ours = measured(net, time_steps, mpc.step_minutes, mpc.horizon_steps, shared | {"curtail_price": 0})
        net = village(steps, can_stop)[0]
        rule = bess.SelfConsumptionController(net, mpc.step_minutes, **shared)
        run(net, time_steps)
        ratio = ours["step_ms"] / ours["runpp_ms"]
        yield [
            "can stop" if can_stop else "always runs",
            f"{ours['step_ms']:.3g} / {ours['runpp_ms']:.3g}",
            f"{ratio:.3g}",
            f"{MOST_RUNPP}: {'met' if ratio <= MOST_RUNPP else 'NOT met'}",
            ours["cost"],
            rule.result.summary["cost"],
            ours["shed_mwh"],
            ours["fallback_steps"],
        ]


if __name__ == "__main__":
    print_table(HEADER, rows(int(sys.argv[1]) if sys.argv[1:] else None))
