"""Sizing on a whole year: its cost, time and memory. Usage: python benchmarks/sizing.py [site] [feeder]

Times are those of the processor, on one thread.
"""

from collections.abc import Iterator
from time import process_time

from common import LV_RURAL, SPRING, run

from site_year import BUY, LOAD, PEAK, PV, PV_MW, SELL, STEPS
from sizing_lp import best_sizes
from tariff import CASES, YEAR
from timing import Row, peak_mb, plain_step_ms, print_parts, ratio

import pp_bess_mpc as bess

PER_MWH, PER_MVA, PER_MW_OF_PV, MOST_PV = 3e4, 1e4, 9e4, 2.0
PRICES = {"annual_price_per_mwh": PER_MWH, "annual_price_per_mva": PER_MVA}


def site() -> Iterator[Row]:
    """Ours also schedules the year, explains it, and runs it through the load flow."""
    prices, start = (PER_MWH, PER_MVA, PER_MW_OF_PV, MOST_PV), process_time()
    least, *sizes = best_sizes(LOAD, PV / PV_MW, BUY, SELL, 0.25, prices, peak=(PEAK, STEPS.month), solver="CLARABEL")
    of_the_lp = process_time() - start

    net = bess.cases.site(LOAD, PV)
    net.sgen["sn_mva"] = PV_MW
    bill = bess.EnergyCost(BUY, SELL) + bess.Peak(PEAK, period="month")
    pv, start = {0: {"annual_price_per_mw": PER_MW_OF_PV, "max_mw": MOST_PV}}, process_time()
    sized = bess.size_batteries(net, STEPS, 15, [0], pv=pv, objective=bill, verbose=False, **PRICES)
    yield ratio("a site's year sized / its LP in cvxpy and Clarabel", process_time() - start, of_the_lp, 2, "s")

    result = sized.result
    cost = result.summary["cost"] + result.sizing.annual_price.sum() + result.sized_pv.annual_price.sum()
    verdict = "met" if abs(cost / least - 1) <= 1e-3 else "NOT met"
    yield "its cost / the LP's", f"{cost:.0f} / {least:.0f}", f"{cost / least:.6f}", f"within 0.1 %: {verdict}"
    ours = (*sized.batteries.iloc[0, 1:], sized.pv[0])
    yield "its MWh, MVA and MW of PV / the LP's", ", ".join(map("{:.3f} / {:.3f}".format, ours, sizes)), "", ""


def feeder() -> Iterator[Row]:
    net = bess.cases.simbench_grid(LV_RURAL)
    plain_step_ms(net, range(3), ())  # numba compiles here.
    options = CASES["prices and wear"] | PRICES | {"curtail": True, "curtail_price": 0, "verbose": False}
    start = process_time()
    sized = bess.size_batteries(net, range(YEAR), 15, net.load.bus.unique()[:5], **options)
    seconds, peak_gb = process_time() - start, peak_mb() / 1e3

    start, month = process_time(), range(SPRING, SPRING + YEAR // 12)
    run(net, month)
    plain = 12 * (process_time() - start)
    yield ratio("LV-rural1's year sized at five buses / 12 plain months", seconds, plain, 1, "s")
    yield "its peak memory", f"{peak_gb:.2f} GB", "", f"4: {'met' if peak_gb < 4 else 'NOT met'}"
    yield "its gap", f"{sized.result.settings['gap_percent']:.2g} %", "", ""
    yield "built", f"{sized.batteries.max_e_mwh.sum():.3f} MWh at {len(sized.batteries)} sites", "", ""
    yield "steps with a violation", str(sized.result.summary["violation_steps"]), "", ""


if __name__ == "__main__":
    print_parts(site, feeder)
