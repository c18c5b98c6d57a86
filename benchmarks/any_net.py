"""A day on each stock net, and the SimBench week. Usage: python benchmarks/any_net.py [part ...]"""

import sys
from collections.abc import Iterator
from typing import Any

from common import DAY_IN_BLOCKS, LV_RURAL, SPRING, SUMMER, data_folder, print_table, run, worst_imbalance_mw

import pandapower as pp
import pandapower.networks as pn
from stock_nets import equip

import pp_bess_mpc as bess

SIMBENCH = ("LV-rural1", "LV-rural2", "LV-rural3", "LV-semiurb4", "LV-semiurb5", "LV-urban6")
SIMBENCH += ("MV-rural", "MV-semiurb", "MV-urban", "MV-comm")
FIGURES = ("fallback_steps", "diverged_steps", "violation_steps", "max_loading_percent", "curtailed_mwh")
HEADER = ("net", "buses", "batteries", *FIGURES, "imbalance MW", "controller ms")


def row(name: str, net: Any, steps: range, horizon: Any = DAY_IN_BLOCKS, curtail: bool = True) -> list[Any]:
    mpc = bess.MPCController(net, 15, horizon, curtail=curtail)
    run(net, steps, continue_on_divergence=True)
    result = mpc.result
    checks = f"{worst_imbalance_mw(result):.0e}", f"{result.summary['controller_ms_median']:.0f}"
    return [name, len(net.bus), len(net.storage), *(result.summary[figure] for figure in FIGURES), *checks]


def simbench() -> Iterator[list[Any]]:
    for name in SIMBENCH:
        yield row(name, bess.cases.simbench_grid(f"1-{name}--2-sw"), range(SUMMER, SUMMER + 96))


def stock() -> Iterator[list[Any]]:
    makers = (
        pn.create_cigre_network_lv,
        pn.create_cigre_network_mv,
        pn.mv_oberrhein,
        pn.example_multivoltage,
        pn.case33bw,
    )
    nets = {make.__name__: make() for make in makers}
    if folder := data_folder():
        nets |= {path.name: pp.from_json(path) for path in sorted((folder / "user-files").glob("*.json"))}
    for name, net in nets.items():
        yield row(name, equip(net), range(96))


def week() -> Iterator[list[Any]]:
    for profile in ("pv", "drop"):
        net = bess.cases.simbench_grid(LV_RURAL, storage_profile=profile)
        yield row(f"LV-rural1 week, {profile}", net, range(SPRING, SPRING + 672), 96, curtail=profile == "pv")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simbench, stock, week)}
    print_table(HEADER, (line for name in sys.argv[1:] or parts for line in parts[name]()))
