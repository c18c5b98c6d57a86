"""Taps, hosting capacity and riding through. Usage: python benchmarks/grids.py [part ...]"""

import copy
import warnings
from collections.abc import Iterator
from time import perf_counter
from typing import Any

from common import LV_RURAL, SUMMER

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from site_year import LOAD, PV
from timing import Row, print_parts, ratio

import pp_bess_mpc as bess

YEAR, SAMPLED_STEPS = 35_136, 2_000
"""The plain time series is timed on so many steps, and scaled. It takes the same time in each."""
HOURS = np.arange(24)


def plain_seconds(net: Any, steps: Any, first: int = 0) -> float:
    """It logs only the voltages, with which pandapower recycles its matrices and writes no result tables."""
    for count in (3, SAMPLED_STEPS):  # numba compiles in the first run.
        net_copy = copy.deepcopy(net)
        OutputWriter(net_copy, output_path=None, log_variables=[("res_bus", "vm_pu")])
        start = perf_counter()
        run_timeseries(net_copy, steps[first : first + count], verbose=False)
    return (perf_counter() - start) / SAMPLED_STEPS * len(steps)


def small_feeder(tap_cost: float) -> Any:
    """Its end needs the tap down at noon, and its load needs it up in the evening."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4], min_vm_pu=0.96, max_vm_pu=1.04)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV", tap_changer_type="Ratio", tap_cost=tap_cost)
    for bus in (1, 2):
        pp.create_line(net, bus, bus + 1, 0.2, "NAYY 4x150 SE")
    profiles = {
        "load": 0.02 + 0.11 * np.exp(-(((HOURS - 19) / 2.5) ** 2)),
        "sgen": 0.15 * np.maximum(np.sin((HOURS - 6) / 12 * np.pi), 0),
    }
    ConstControl(net, "load", "p_mw", pp.create_load(net, 2, 0), "load", DFData(pd.DataFrame(profiles)))
    ConstControl(net, "sgen", "p_mw", pp.create_sgen(net, 3, 0), "sgen", DFData(pd.DataFrame(profiles)))
    return net


def taps() -> Iterator[Row]:
    """Each position is scheduled for the whole day. The cheapest way through those is then scheduled too."""
    price = pd.Series(100 + 150 * np.exp(-(((HOURS - 19) / 2) ** 2)))
    options = {"objective": bess.EnergyCost(price, 20), "curtail": True, "curtail_price": 0, "verbose": False}
    for tap_cost, has_battery in ((0.0, False), (0.3, False), (0.0, True), (0.3, True)):
        net = small_feeder(tap_cost)
        if has_battery:
            bess.create_battery(net, 3, 0.06, 0.02)
        ours = bess.schedule(net, HOURS, 60, dispatch={"trafo": [0]}, **options).summary
        net.trafo["tap_cost"] = 0.0
        positions, by_step = np.arange(-2.0, 3.0), []

        def scheduled(course: Any, net: Any = net) -> bess.Result:
            given = copy.deepcopy(net)
            given.trafo["tap_pos"] = course[0]
            ConstControl(given, "trafo", "tap_pos", 0, "tap", DFData(pd.DataFrame({"tap": course})))
            if given.storage.empty:  # A schedule needs a battery.
                bess.create_battery(given, 3, 1e-6, 1e-6)
            return bess.schedule(given, HOURS, 60, **options)

        for position in positions:
            result = scheduled(np.full(24, position))
            grid_mw, stored = result.steps.grid_mw, result.stored_energy_value.iloc[:, 0] * result.steps.stored_mw
            cost = price * grid_mw.clip(lower=0) + 20 * grid_mw.clip(upper=0)
            by_step.append(cost - stored.where(~result.last_resort_price.any(axis=1), 0) + 1e3 * result.steps.violation)
        course = cheapest_way(np.transpose(by_step), positions, tap_cost)
        best = scheduled(course).summary
        if ours["violation_steps"] or best["violation_steps"]:
            raise SystemExit("A schedule passes a limit.")
        what = f"a day's cost / the best by trying; {tap_cost:g} a move, {'a' if has_battery else 'no'} battery"
        yield ratio(what, ours["cost"], best["cost"] + tap_cost * np.abs(np.diff(course, prepend=0)).sum(), 1.005, "")


def cheapest_way(costs: Any, positions: Any, tap_cost: float) -> Any:
    """From position 0, through costs by [step, position]."""
    so_far, ways = tap_cost * np.abs(positions), [[] for _ in positions]
    for row in costs:
        by_origin = so_far + tap_cost * np.abs(positions[:, None] - positions)
        ways = [[*ways[origin], position] for origin, position in zip(by_origin.argmin(axis=1), positions, strict=True)]
        so_far = by_origin.min(axis=1) + row
    return np.array(ways[so_far.argmin()])


def hosting() -> Iterator[Row]:
    net = bess.cases.simbench_grid(LV_RURAL)
    plain, start = plain_seconds(net, range(YEAR), SUMMER), perf_counter()
    found = bess.hosting_capacity(net, range(YEAR), 15, {"sgen": net.sgen.index}, verbose=False)
    yield ratio("hosting capacity of a year / its plain time series", perf_counter() - start, plain, 1, "s")
    yield "the same: factor, and with idle batteries", f"{found.factor:.4f}, {found.idle_factor:.4f}", "", ""
    yield "the same: steps with a violation", str(found.result.summary["violation_steps"]), "", ""


def outages() -> Iterator[Row]:
    """With a set, most outages last the whole 72 hours, and so take longest to follow."""
    load, pv = (profile.resample("h").mean() for profile in (LOAD, PV))
    for has_a_set in (False, True):
        net, dispatch = bess.cases.site(load, pv), None
        bess.create_converter(net, "storage", bess.create_battery(net, 0, 1.5, 0.5), efficiency=0.98)
        plain = plain_seconds(net, load.index)
        if has_a_set:
            dispatch = {"sgen": [pp.create_sgen(net, 0, 0, min_p_mw=0.08, max_p_mw=0.25, can_stop=True)]}
        result = bess.IdleController(net, 60, dispatch=dispatch).run(net, load.index, verbose=False)
        start = perf_counter()
        hours = bess.ride_through(net, result)
        what = f"all starts of a site's year{', with a set' * has_a_set} / its plain time series"
        yield ratio(what, perf_counter() - start, plain, 0.2, "s")
        yield "the same: mean hours served", f"{hours.mean():.1f}", "", ""


if __name__ == "__main__":
    warnings.simplefilter("ignore", bess.BessWarning)
    print_parts(taps, hosting, outages)
