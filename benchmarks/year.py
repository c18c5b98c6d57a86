"""A year of 1-LV-rural1--2-sw under each controller. Usage: python benchmarks/year.py [name ...]"""

import sys
from typing import Any

from common import LV_RURAL, in_new_process, print_table, resident_mb, run, worst_imbalance_mw

import pp_bess_mpc as bess

STEPS = 35_136
CONTROLLERS = {
    "idle": lambda net: bess.IdleController(net, 15),
    "rule": lambda net: bess.SelfConsumptionController(net, 15),
    "perfect": lambda net: bess.MPCController(net, 15, 96, curtail=True),
    "persistence": lambda net: bess.MPCController(net, 15, 96, curtail=True, forecast="persistence"),
    "unvalued": lambda net: bess.MPCController(net, 15, 96, curtail=True, forecast="persistence", stored_value=0),
}
FIGURES = ("violation_steps", "fallback_steps", "max_loading_percent", "max_vm_pu", "curtailed_mwh", "loss_mwh")
CHECKS = ("unreported", "imbalance MW", "MB grown", "MB of results", "minutes")


def year(name: str, net: Any) -> list[Any]:
    controller, memory = CONTROLLERS[name](net), {}

    def sample(number: int, *_: Any, **__: Any) -> None:
        if number in (STEPS // 4, STEPS - 1):
            memory[number] = resident_mb()

    seconds = run(net, range(STEPS), progress_function=sample)
    result, log = controller.result, net.output_writer.object.iat[0].output
    # pandapower's own log and the net's own limits, not the controller's view of them
    vm, lines = log["res_bus.vm_pu"], log["res_line.loading_percent"]
    passed = ((vm < net.bus.min_vm_pu - 1e-3) | (vm > net.bus.max_vm_pu + 1e-3)).any(axis=1)
    passed |= (lines > 100.5).any(axis=1) | (result.trafo_loading_percent > 100.5).any(axis=1)
    passed |= (result.soc_percent - 50).abs().max(axis=1) > 50.01
    by_step = [table for table in vars(result).values() if getattr(table, "shape", (0,))[0] == STEPS]
    recorded = sum(8 * table.size for table in [*by_step, vm, lines]) * 0.75 / 1e6
    grown = memory[STEPS - 1] - memory[STEPS // 4]
    checks = [int((passed & ~result.steps.violation).sum()), worst_imbalance_mw(result), grown, recorded, seconds / 60]
    return [name, *(result.summary[figure] for figure in FIGURES), *checks]


if __name__ == "__main__":
    grid = bess.cases.simbench_grid(LV_RURAL)
    print("Memory is for the last three quarters of the year.\n")
    print_table(
        ["controller", *FIGURES, *CHECKS], (in_new_process(year, name, grid) for name in sys.argv[1:] or CONTROLLERS)
    )
