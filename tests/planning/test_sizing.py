"""Sizing and siting, against a separate LP and a feeder with a bottleneck."""

import pickle

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.nets import HOURS, LOAD, PRICE, PV, assert_sound, drive, events, feeder, plate

PRICES = {"annual_price_per_mwh": 2e4, "annual_price_per_mva": 1.2e4}
DEMAND = 20 * np.tile(LOAD - PV, 2) * np.repeat([1, 0.7], 24)
BUY = pd.Series(np.tile(PRICE, 2))


def bare(net):
    net.storage = net.storage.iloc[:0]
    return net


def size(net, steps, buses, **options):
    return bess.size_batteries(net, steps, 60, buses, verbose=False, **PRICES | options)


def best_size(reserve=0.0, cycles=100.0):
    charge, discharge = cp.Variable(48, nonneg=True), cp.Variable(48, nonneg=True)
    capacity, rating, opening = cp.Variable(3)
    energy, grid = opening + cp.cumsum(0.9 * charge - discharge / 0.9), DEMAND + charge - discharge
    limits = [charge <= rating, discharge <= rating, energy >= reserve * capacity, energy <= capacity]
    limits += [energy[-1] == opening, *(cp.sum(discharge[day : day + 24]) <= cycles * capacity for day in (0, 24))]
    bill = 30 * cp.sum(grid) + (BUY.to_numpy() - 30) @ cp.pos(grid) + 60 * cp.max(grid)
    total = cp.Problem(cp.Minimize(bill + 48 / 8760 * (2e4 * capacity + 1.2e4 * rating)), limits).solve("HIGHS")
    return capacity.value, rating.value, total


@pytest.mark.parametrize(
    ("term", "limits"), [(bess.Wear(0), {}), (bess.Reserve(20), {"reserve": 0.2}), (bess.Cycles(0.7), {"cycles": 0.7})]
)
def test_the_size_is_that_of_a_separate_lp(term, limits):
    objective = bess.EnergyCost(BUY, 30) + bess.Peak(60) + term
    sized = size(bare(plate(DEMAND)), range(48), [1], objective=objective, efficiency=0.9)
    capacity, rating, total = best_size(**limits)
    assert sized.batteries.to_numpy().tolist() == [pytest.approx([1, capacity, rating], rel=0.01)]
    assert sized.result.summary["cost"] + 48 / 8760 * sized.result.sizing.annual_price.sum() == pytest.approx(
        total, rel=1e-3
    )
    assert sized.result.soc_percent.iloc[-1, 0] == pytest.approx(sized.net.storage.soc_percent[0], abs=0.05)
    assert sized.result.summary["violation_steps"] == 0 and not sized.result.notes
    assert_sound(sized.result)


def bottleneck(exporting, days=1):
    """The second line carries too much: PV at noon, or load in the evening."""
    strength = np.repeat(np.where(np.arange(days) == days - 2, 1, 0.9) if days > 1 else 1, 24)
    net = bare(feeder(np.tile(LOAD, days) * strength, np.tile(PV, days) * strength * exporting))
    net.load["bus"], net.line["max_i_ka"] = 3, [1, 0.075 if exporting else 0.055]
    return net


@pytest.mark.parametrize("exporting", [False, True])
def test_it_clears_a_bottleneck_from_beyond_it_with_nothing_to_spare(exporting):
    net = bottleneck(exporting)
    sized = size(net, HOURS, [1, 2, 3], objective=bess.Losses(100))
    assert sized.batteries.bus.tolist() == [3] and sized.result.summary["violation_steps"] == 0 and net.storage.empty
    sized.net.storage["max_e_mwh"] *= 0.95
    sized.net.storage["soc_percent"] = 0 if exporting else 100
    assert len(events(bess.schedule(sized.net, HOURS, 60, verbose=False), "overload")) > 0


def test_a_limit_that_no_size_holds_is_named_with_its_excess():
    with pytest.warns(bess.BessWarning, match=r"max_loading_percent of line 1: at best it is passed by \d\d"):
        sized = size(bottleneck(False), HOURS, [1, 2], objective=bess.Losses(100))
    assert sized.batteries.empty and sized.result.summary["violation_steps"] > 0
    assert "A limit is still passed" in repr(sized) and "No battery is needed" not in repr(sized)


@pytest.mark.parametrize("free", PRICES)
def test_what_is_free_is_bought_only_as_far_as_it_helps(free):
    sized = size(bare(plate([0, 1])), range(2), [1], objective=bess.GridLimit(0.5), efficiency=1.0, **{free: 0})
    assert sized.batteries.loc[0].tolist() == pytest.approx([1, 0.5, 0.5], rel=0.01)


def test_a_battery_that_a_schedule_brings_into_service_counts_too():
    net = plate([0, 1], max_e_mwh=0.2, efficiency=1.0, in_service=False)
    drive(net, "storage", "in_service", 0, [True, True])
    sized = size(net, range(2), [1], objective=bess.GridLimit(0.6), efficiency=1.0)
    assert sized.batteries.loc[1].tolist() == pytest.approx([1, 0.2, 0.2], rel=0.01)


def test_priced_curtailment_is_weighed_against_a_battery():
    cheap, dear = (size(bottleneck(True), HOURS, [3], curtail=True, curtail_price=price) for price in (10, 1e4))
    assert cheap.batteries.empty and cheap.result.summary["curtailed_mwh"] > 0.01
    assert len(dear.batteries) == 1 and dear.result.summary["curtailed_mwh"] < 1e-4


@pytest.mark.slow
def test_the_report_gives_the_payback_and_the_closed_loop(tmp_path):
    net = plate([0, 1] * 2, max_e_mwh=0.25, efficiency=1.0)
    objective = bess.EnergyCost(pd.Series([100.0, 300] * 2), 0)
    sized = size(net, range(4), [1], objective=objective, efficiency=1.0, life_years=10)
    assert sized.batteries.loc[1].tolist() == pytest.approx([1, 0.75, 0.75], rel=0.01)
    page = (sized.result.save(tmp_path) / "report.html").read_text(encoding="utf-8")
    # The new battery saves 2 x 0.75 x 200 in four hours, which is 657,000 a year, and costs 24,000 a year.
    assert "657," in page and "24,0" in page and "0.4 years" in page and "Persistence" in page
    assert bess.Result.load(tmp_path).other_runs.cost["without_new_batteries"] == pytest.approx(500, abs=0.1)


@pytest.mark.parametrize(
    ("buses", "options", "message"),
    [
        ([], {}, "one or more buses"),
        ([9], {}, "does not have in service"),
        ([1], dict.fromkeys(PRICES, 0), "a price above 0"),
        ([1], {"price_per_mwh": 3e5}, "Both purchase prices and annual prices"),
        ([1], {"annual_price_per_mva": None}, "annual_price_per_mva is missing"),
        ([1], dict.fromkeys(PRICES) | {"price_per_mwh": 3e5, "price_per_mva": 1e5}, "needs finance"),
        ([1], {"ageing": bess.Ageing()}, "needs finance"),
        ([1], {"finance": 6}, "Give a Finance"),
        ([1], {"hours": (4, 2)}, "least is above its most"),
        ([1], {"hours": 2}, "the least and the most"),
        ([1], {"converter": {"eta": 0.9}}, "any of sn_mva, efficiency"),
        ([1], {"converter": {"efficiency": 98}}, "efficiency is 98"),
        ([1], {"pv": {5: {}}}, "no such sgen"),
        ([1], {"pv": {0: {"annual_price_per_mw": 1}}}, "max_mw is None"),
        ([1], {"pv": {0: {"price_per_mw": 1, "max_mw": 1}}}, "sgen 0: A purchase price needs finance"),
        ([1], {"pv": {0: {"price": 1}}}, "'price' is not known"),
        ([1], {"pv": {0: {"annual_price_per_mw": 1, "max_mw": 1}}, "dispatch": {"sgen": [0]}}, "dispatched too"),
        ([1], {"efficiency": 95}, "up to 1"),
        ([1], {"final_soc_percent": 50}, "Leave it out"),
        (
            [0],
            {"annual_price_per_mwh": 1, "annual_price_per_mva": 1, "objective": bess.EnergyCost(PRICE)},
            "always pays",
        ),
    ],
)
def test_bad_input_is_named(buses, options, message):
    with pytest.raises(bess.BessError, match=message):
        size(bare(feeder()), range(16, 20), buses, **options)


@pytest.mark.slow
def test_the_sized_net_can_be_stored_and_run():
    sized = size(bottleneck(False), range(14, 24), [3])
    net = pp.from_json_string(pp.to_json(sized.net))
    assert bess.compare(net, range(14, 24), 60, 10).table.violation_steps.mpc == 0


def test_a_pickle_from_before_pv_could_be_sized_opens_whole():
    sizing = size(bess.cases.site(pd.Series(LOAD)), HOURS, [0], objective=bess.EnergyCost(PRICE, sell=0))
    printed = repr(sizing)
    del vars(sizing)["pv"]
    opened = pickle.loads(pickle.dumps(sizing))
    assert repr(opened) == printed and opened.pv.empty and opened.appraisal is None
