"""Sizing with PV, purchase prices, converters and periods too large for one problem."""

import re
import weakref

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from sizing_lp import best_sizes

import pp_bess_mpc as bess
from pp_bess_mpc.planning.sizes import search
from pp_bess_mpc.planning.sizes.posing import pose
from pp_bess_mpc.results.other_runs import make_pending
from tests.planning.test_sizing import bare, bottleneck, size
from tests.support.nets import LOAD, PRICE, PV, assert_sound, drive, empty_net, feeder, plate
from tests.support.unbalanced_nets import SUN, street

FINANCE = bess.Finance(6, 20, upkeep_percent=1, escalation_percent=2)


def random_site(seed, days):
    random, steps = np.random.default_rng(seed), 24 * days
    load = 20 * np.tile(LOAD, days) * random.lognormal(0, 0.15, steps)
    sun = np.tile(PV / PV.max(), days) * random.uniform(0.3, 1, days).repeat(24)
    buy = pd.Series(np.tile(PRICE, days) + random.normal(0, 8, steps) + 900 * (random.random(steps) < 0.01))
    net = bare(plate(load, 0.5 * sun))
    net.sgen["sn_mva"] = 0.5
    return net, load, sun, buy


def total_cost(sized):
    result = sized.result
    annual = result.sizing.annual_price.sum() + result.sized_pv.annual_price.sum()
    return result.summary["cost"] + len(result.steps) / 8760 * annual


@pytest.mark.parametrize(
    ("seed", "hours", "export_mw", "most_pv"), [(0, None, None, 9), (1, (1, 2), 0.2, 9), (2, (9, 9), 0, 0.3)]
)
def test_battery_and_pv_are_those_of_a_separate_lp(seed, hours, export_mw, most_pv):
    net, load, sun, buy = random_site(seed, 3)
    objective, options = bess.EnergyCost(buy, 20) + bess.Peak(40, period=24), {}
    if export_mw is not None:
        objective, options = objective + bess.GridLimit(export_mw=export_mw), {"curtail": True, "curtail_price": 0}
    pv = {0: {"annual_price_per_mw": 9e4, "max_mw": most_pv}}
    sized = size(net, range(72), [1], objective=objective, hours=hours, pv=pv, **options)
    limits = {"peak": (40, np.arange(72) // 24), "hours_of_storage": hours, "export_mw": export_mw}
    cost, *sizes = best_sizes(load, sun, buy, 20, 1, (2e4, 1.2e4, 9e4, most_pv), **limits)
    assert total_cost(sized) == pytest.approx(cost, rel=1e-3)
    assert [*sized.batteries.iloc[0, 1:], sized.pv[0]] == pytest.approx(sizes, rel=0.02)
    assert sized.result.steps.available_mw.to_numpy() == pytest.approx(sized.pv[0] * sun)
    assert sized.net.sgen.sn_mva[0] == sized.pv[0] and net.sgen.sn_mva[0] == 0.5
    assert ["stops at max_mw" in note for note in sized.result.notes] == [True] * bool(sizes[2] > 0.999 * most_pv)
    assert_sound(sized.result)


def test_pv_grows_until_the_voltage_stops_it():
    net = bottleneck(exporting=True)
    net.line["max_i_ka"], net.bus["max_vm_pu"] = 1, 1.04
    pv = {0: {"annual_price_per_mw": 1e4, "max_mw": 1}}
    prices = {"annual_price_per_mwh": 1e7, "annual_price_per_mva": 1e7}
    sized = size(net, range(8, 16), [3], objective=bess.EnergyCost(100), pv=pv, **prices)
    assert sized.batteries.empty and sized.result.summary["max_vm_pu"] == pytest.approx(1.04, abs=3e-4)


def test_pv_with_no_size_is_named():
    with pytest.raises(bess.BessError, match="sgen 0: It has no sn_mva"):
        size(plate([1], [1]), [0], [1], pv={0: {"annual_price_per_mw": 1, "max_mw": 1}})


def bought(days=2, **options):
    net, _, _, buy = random_site(3, days)
    prices = {"price_per_mwh": 3e5, "price_per_mva": 1e5, "finance": FINANCE, "life_years": 12}
    objective = bess.EnergyCost(buy, 20)
    return bess.size_batteries(net, buy.index, 60, [1], objective=objective, verbose=False, **prices | options)


@pytest.mark.slow
def test_purchase_prices_give_the_best_npv(tmp_path):
    sized = bought()
    new, case = sized.batteries.iloc[0], sized.appraisal
    investment = 3e5 * new.max_e_mwh + 1e5 * new.sn_mva
    against_idle = sized.result.appraise(investment, FINANCE, life_years=12)
    assert case.cash_flow.tolist() == pytest.approx(against_idle.cash_flow.tolist(), rel=1e-4) and case.npv > 0
    assert "scaled up to a year from 2 days" in repr(case) and "perfect foresight" in repr(case)
    curve = bess.Result.load(sized.result.save(tmp_path)).npv_by_size
    assert curve.npv.idxmax() == 1 and curve.npv[[0, 1]].tolist() == pytest.approx([0, case.npv], abs=1)
    assert curve.max_e_mwh[0.5] == pytest.approx(new.max_e_mwh / 2)


@pytest.mark.slow
def test_ageing_fades_the_batteries_saving_and_not_the_pvs_and_leaves_the_sizes():
    pv = {0: {"price_per_mw": 9e5, "max_mw": 2}}
    new, worn = bought(pv=pv), bought(pv=pv, ageing=bess.Ageing(np.inf, 10, end_percent=60))
    pd.testing.assert_frame_equal(new.batteries, worn.batteries)
    _, load, sun, buy = random_site(3, 2)
    bills = [365 / 2 * np.where(mw > 0, buy, 20) @ mw for mw in (load, load - new.pv[0] * sun)]
    saving = bills[0] - 365 / 2 * new.result.summary["cost"]
    of_batteries = saving - (bills[0] - bills[1])
    assert new.appraisal.table.saving[1] == pytest.approx(saving, rel=1e-4)
    assert worn.appraisal.table.saving[1] == pytest.approx(saving - 0.02 * of_batteries, rel=1e-4)
    assert worn.appraisal.table.replacement[10] == pytest.approx(-worn.result.sizing.investment.sum())
    assert worn.appraisal.table.residual[20] == pytest.approx(9e5 * new.pv[0] / 5)


def test_what_does_not_pay_has_an_npv_of_nothing():
    sized = bought(days=1, price_per_mwh=1e8)
    assert sized.batteries.empty and sized.appraisal.npv == 0 and "none pays" in repr(sized)


def with_outage():
    net = bare(plate([0.02] * 8, kv=0.4))
    drive(net, "line", "in_service", 0, [True] * 4 + [False] * 2 + [True] * 2)
    return net, {"objective": bess.EnergyCost(200, sell=0), "shed_price": 1e4, "finance": bess.Finance(0, 1)}


@pytest.mark.slow
@pytest.mark.parametrize(("converter", "efficiency"), [(True, 0.98), ({"efficiency": 0.9}, 0.9)])
def test_a_battery_behind_a_converter_is_sized_for_an_outage(converter, efficiency):
    net, options = with_outage()
    sized = size(net, range(8), [1], converter=converter, **options)
    assert sized.result.summary["shed_mwh"] + sized.result.summary["unsupplied_mwh"] < 1e-6
    dc_mw = 0.02 / efficiency
    assert sized.batteries.iloc[0, 1:].tolist() == pytest.approx([2 * dc_mw / 0.95, dc_mw], rel=0.025)
    # 40 kWh are no longer lost, and are bought instead, with what the battery and the converter lose.
    assert sized.appraisal.yearly_saving == pytest.approx(1095 * 0.04 * (1e4 - 240), rel=0.005)


@pytest.mark.parametrize(
    ("changed", "remedy"), [({}, "converter=True"), ({"converter": True, "shed_price": 201}, "Raise")]
)
def test_load_left_unsupplied_is_never_no_battery_needed(changed, remedy):
    net, options = with_outage()
    with pytest.warns(bess.BessWarning, match=f"0.04 MWh of load is unsupplied.*{remedy}"):
        sized = size(net, range(8), [1], **options | changed)
    assert "No battery is needed" not in repr(sized) and "0.04 MWh of load is not supplied" in repr(sized)


def off_grid():
    net = empty_net()
    bus = pp.create_bus(net, 0.4)
    drive(net, "load", "p_mw", pp.create_load(net, bus, 0), [0.01] * 4)
    drive(net, "sgen", "p_mw", pp.create_sgen(net, bus, 0, sn_mva=0.01), [0, 0.01, 0.01, 0])
    return net


def test_an_island_with_no_battery_yet_gets_one_and_its_pv():
    options = {"pv": {0: {"annual_price_per_mw": 6e4, "max_mw": 1}}, "efficiency": 1.0, "shed_price": 2e3}
    sized = size(off_grid(), range(4), [0], converter={"efficiency": 1}, finance=bess.Finance(0, 1), **options)
    assert [*sized.batteries.iloc[0, 1:], sized.pv[0]] == pytest.approx([0.02, 0.01, 0.02], rel=0.01)
    assert sized.result.summary["shed_mwh"] < 1e-6 and sized.appraisal.yearly_saving == pytest.approx(
        87.6 * 2e3, rel=1e-3
    )
    with pytest.raises(bess.BessError, match="Give converter=True"):
        size(off_grid(), range(4), [0])


def test_a_diesel_island_is_set_against_the_set_alone():
    net = off_grid()
    net.sgen["scaling"] = 2.0
    pp.create_gen(net, 0, 0, min_p_mw=0, max_p_mw=0.02, min_q_mvar=-0.02, max_q_mvar=0.02)
    pp.create_poly_cost(net, 0, "gen", 400)
    options = {"objective": bess.GenerationCost(), "dispatch": {"gen": [0]}, "finance": bess.Finance(0, 1)}
    sized = size(net, range(4), [0], converter=True, efficiency=1.0, **options)
    # The 20 kWh of sunshine that were curtailed now pass the converter twice.
    assert (
        sized.appraisal.yearly_saving == pytest.approx(2190 * 0.02 * 0.98**2 * 400, rel=0.01) and not sized.result.notes
    )


def in_blocks(monkeypatch, net, steps, buses, blocks, **options):
    """Returns the sizing, and the yearly gap that its note gives."""
    monkeypatch.setattr(search, "entries_per_block", lambda *_: search._PROBLEM_IN_BLOCKS / blocks)
    monkeypatch.setattr(search, "_LARGEST_PROBLEM", search._PROBLEM_IN_BLOCKS)
    with pytest.warns(bess.BessWarning):
        sized = size(net, range(steps), buses, **options)
    notes = " ".join(sized.result.notes)
    assert "were merged into" in notes
    return sized, float(re.search(r"at most ([\d,]+) a year", notes)[1].replace(",", ""))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "price_hours", "period"), [(4, 1, 96), (5, 1, None), (6, 4, 96)])
def test_in_blocks_the_gap_is_true_and_small(monkeypatch, seed, price_hours, period):
    net, load, sun, buy = random_site(seed, 8)
    buy = buy.groupby(buy.index // price_hours).transform("mean")
    options = {"objective": bess.EnergyCost(buy, 20) + bess.Peak(300, period=period)}
    sized, gap = in_blocks(monkeypatch, net, 192, [1], 90, pv={0: {"annual_price_per_mw": 9e4, "max_mw": 9}}, **options)
    peak = 300, np.arange(192) // (period or 192)
    least = best_sizes(load, sun, buy, 20, 1, (2e4, 1.2e4, 9e4, 9), peak=peak)[0]
    assert 0 < 365 / 8 * (total_cost(sized) - least) <= gap + 1 and sized.result.settings["gap_percent"] < 2


def test_in_blocks_a_lone_spike_is_not_missed(monkeypatch):
    buy = pd.Series(100.0, range(480))
    buy[[114, 115, 330, 331]] = 4000
    sized, _ = in_blocks(monkeypatch, bare(plate([0.05] * 480)), 480, [1], 80, objective=bess.EnergyCost(buy, 0))
    assert sized.batteries.iloc[0, 1:].tolist() == pytest.approx([0.1 / 0.95, 0.05], rel=0.01)


@pytest.mark.slow
def test_in_blocks_the_hardest_day_still_holds_its_limit(monkeypatch):
    whole = size(bottleneck(False, 2), range(48), [3], objective=bess.Losses(100))
    sized, _ = in_blocks(monkeypatch, bottleneck(False, 6), 144, [3], 30, objective=bess.Losses(100))
    pd.testing.assert_frame_equal(sized.batteries, whole.batteries, rtol=0.02)
    assert sized.result.summary["violation_steps"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_on_a_feeder_no_sizing_of_single_steps_beats_the_bound(monkeypatch, seed):
    """Losses, limits, a battery that is there already, PV and contracts all meet here."""
    random, (_, load, sun, buy) = np.random.default_rng(seed), random_site(seed, 3)
    net = feeder(load / 20, 0.1 * sun, max_e_mwh=0.03, sn_mva=0.01, soc_percent=60)
    contract = [bess.Reserve(15), bess.Cycles(0.8), bess.Wear(12) + bess.Losses(30)][seed]
    options = {
        "objective": bess.EnergyCost(buy, 20) + bess.Peak(random.uniform(20, 200), period=36) + contract,
        "pv": {0: {"annual_price_per_mw": random.uniform(4e4, 9e4), "max_mw": 0.3}},
        "hours": (0, random.uniform(2, 8)),
        "curtail": True,
        "curtail_price": random.uniform(0, 20),
    }
    whole = size(net, range(72), [1, 3], **options)
    sized, gap = in_blocks(monkeypatch, net, 72, [1, 3], 44, **options)
    loss = total_cost(sized) - total_cost(whole)
    assert -2 < 365 / 3 * loss <= gap + 2 and loss < 2e-3 * total_cost(whole)
    assert whole.result.summary["violation_steps"] == sized.result.summary["violation_steps"] == 0
    assert_sound(sized.result)


@pytest.mark.slow
def test_with_three_phases_pv_grows_until_the_worst_phase_stops_it():
    net = bare(street(max_vm_pu=1.1))
    net.asymmetric_sgen["scaling"] = 0.3
    drive(net, "sgen", "p_mw", pp.create_sgen(net, 5, 0, sn_mva=0.01, type="wye"), 0.01 * SUN)
    options = {"annual_price_per_mwh": 1e7, "annual_price_per_mva": 1e7, "three_phase": True}
    pv = {0: {"annual_price_per_mw": 1e4, "max_mw": 1}}
    sized = size(net, range(11, 14), [5], objective=bess.EnergyCost(100), pv=pv, **options)
    assert 0 < sized.pv[0] < 1 and sized.result.summary["max_vm_pu"] == pytest.approx(1.1, abs=1e-3)


def test_the_reports_closed_loop_gets_its_own_arguments():
    sized = size(
        bare(plate([0, 1])), range(2), [1], objective=bess.GridLimit(0.6), replan_steps=2, foresee_schedules=False
    )
    settings = sized.result._pending_runs["closed_loop"]().settings
    assert (settings["replan_steps"], settings["foresee_schedules"], settings["forecast"]) == (2, False, "persistence")


@pytest.mark.slow
def test_the_npv_of_a_smaller_battery_comes_with_the_load_that_it_loses():
    net, options = with_outage()
    sized = size(net, range(8), [1], converter=True, **options | {"shed_price": None})
    make_pending(sized.result, "npv_by_size")
    assert sized.result.npv_by_size.lost_load_mwh[[0, 0.5, 1]].tolist() == pytest.approx([0.04, 0.02, 0], abs=1e-3)
    assert "no value on the load that would be lost" in repr(sized.appraisal)


def test_a_posed_problems_planner_is_freed_with_it():
    planner = weakref.ref(pose(feeder(), [0, 1], 60, {}, pd.Index([], dtype=int)).planner)
    assert planner() is None
