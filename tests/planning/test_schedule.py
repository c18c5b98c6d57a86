"""A whole period planned at once, against a separate LP, IPOPT and pandapower."""

import copy

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import pp_bess_mpc as bess
from pp_bess_mpc.planning import problem_size
from tests.support.microgrids import add_flexible, add_unit, site
from tests.support.nets import PRICE, At, assert_sound, controlled, drive, events, feeder, plate, run, setting

RANDOM = np.random.default_rng(13)
DEMAND, BUY = RANDOM.uniform(-0.6, 1, 72), pd.Series(RANDOM.uniform(60, 300, 72))
BILL = bess.EnergyCost(BUY, 50) + bess.Peak(400, period=24) + bess.Wear(8)


def schedule(net, steps, minutes=60, **options):
    return bess.schedule(net, steps, minutes, verbose=False, **options)


def bill_of(grid, throughput):
    peaks = sum(cp.max(cp.pos(grid[day : day + 24])) for day in range(0, 72, 24))
    return 50 * cp.sum(grid) + (BUY.to_numpy() - 50) @ cp.pos(grid) + 400 * peaks + 8 * throughput


def least_bill():
    charge, discharge = cp.Variable(72, nonneg=True), cp.Variable(72, nonneg=True)
    energy = 0.3 + cp.cumsum(0.9 * charge - discharge / 0.9)
    limits = [charge <= 1, discharge <= 1, energy >= 0, energy <= 1]
    return cp.Problem(cp.Minimize(bill_of(DEMAND + charge - discharge, cp.sum(charge + discharge))), limits).solve(
        "HIGHS"
    )


def test_it_reaches_the_optimum_of_a_separate_lp_and_leaves_the_net_alone():
    net = plate(DEMAND, soc_percent=30)
    bess.IdleController(net, 60)
    before = copy.deepcopy(net)
    result, idle = schedule(net, range(72), objective=BILL), bill_of(DEMAND, 0).value
    assert idle - result.summary["cost"] == pytest.approx(idle - least_bill(), rel=1e-3)
    assert_sound(result)
    assert pp.toolbox.nets_equal(net, before) and not result.notes


def test_a_long_period_is_planned_in_pieces_and_says_so(monkeypatch):
    monkeypatch.setattr(problem_size, "_LARGEST_PROBLEM", 3 * 48)
    with pytest.warns(bess.BessWarning, match="pieces of 24 steps"):
        result = schedule(plate(DEMAND, soc_percent=30), range(72), objective=BILL)
    idle = bill_of(DEMAND, 0).value
    assert idle - result.summary["cost"] == pytest.approx(idle - least_bill(), rel=1e-3)
    assert np.flatnonzero(result.steps.solves)[:2].tolist() == [0, 24]


@pytest.mark.slow
def test_with_a_binding_voltage_limit_it_agrees_with_ipopt():
    net = feeder(km=0.6, max_e_mwh=0.3, sn_mva=0.05, soc_percent=10)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.035
    objective = bess.EnergyCost(PRICE, 60)
    convex, exact = (schedule(net, range(24), objective=objective, formulation=one) for one in ("convex", "nonconvex"))
    bess.IdleController(net, 60, objective=objective)
    run(net, range(24))
    idle = net.controller.object.iloc[-1].result.summary
    assert idle["violation_steps"] > 0 == convex.summary["violation_steps"]
    assert convex.summary["max_vm_pu"] == pytest.approx(1.035, abs=2e-4)
    assert idle["cost"] - convex.summary["cost"] == pytest.approx(idle["cost"] - exact.summary["cost"], rel=1e-3)
    assert "max_vm_pu" in set(convex.binding_limits.limit) and not convex.notes


@pytest.mark.slow
def test_it_looks_at_nothing_beyond_its_period_and_knows_every_price():
    prices = pd.Series([10.0] * 25 + [500, np.nan])
    objective = bess.EnergyCost(prices, published="23:00")
    assert schedule(plate([0] * 27), range(26), objective=objective).p_mw[0][25] == pytest.approx(-0.9, abs=1e-4)
    only_cheap = schedule(plate([0] * 27), range(25), objective=objective)
    assert only_cheap.summary["throughput_mwh"] < 1e-4
    assert schedule(plate([0] * 27), range(25), objective=objective, stored_value=50).soc_percent[0][24] > 99.9


def test_no_later_step_burns_a_surplus_in_the_battery():
    net = plate([0] * 6, [0, 1.5, 1.5, 1.5, 0, 0])
    result = schedule(net, range(6), objective=bess.EnergyCost(100) + bess.GridLimit(export_mw=1), curtail=True)
    assert result.summary["curtailed_mwh"] == pytest.approx(1.5 - 1 / 0.9, abs=1e-3)
    assert result.summary["violation_steps"] == 0
    assert result.last_resort_price[1].tolist()[1:4] == [True] * 3 and not result.last_resort_price[1][5]


def test_an_outage_a_diesel_set_and_a_flexible_load():
    net = site([0.04] * 8, held_by="grid")
    bess.create_converter(net, "storage", bess.create_battery(net, 0, 0.06, 0.1, 0, 0.95))
    drive(net, "ext_grid", "in_service", 0, ~np.isin(np.arange(8), (3, 4, 5)))
    dispatch = add_unit(net, can_stop=True, start_cost=3, fixed=2) | add_flexible(
        net, [0, 0, 0, 0.02, 0, 0, 0, 0], 3, 0.05
    )
    result = schedule(net, range(8), objective=bess.EnergyCost(100) + bess.GenerationCost(), dispatch=dispatch)
    assert result.summary["shed_mwh"] == result.summary["violation_steps"] == 0 and not result.notes
    assert result.soc_percent[0][2] > 99 and result.flexible_load_mw.iloc[6, 0] == pytest.approx(0.02, abs=1e-5)
    assert (result.unit_p_mw["gen 0"] > 0).sum() in (1, 2)
    assert_sound(result)


@pytest.mark.slow
def test_where_a_tap_controller_changes_the_net_the_limits_still_hold():
    net = feeder(km=0.6, max_e_mwh=0.3, sn_mva=0.05, soc_percent=10)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.06
    DiscreteTapControl(net, 0, 1.01, 1.04)
    result = schedule(net, range(10, 14), objective=bess.EnergyCost(PRICE, 60), curtail=True)
    assert result.summary["violation_steps"] == 0 and events(result, "mismatch").empty


def test_where_a_script_changes_the_net_the_limits_still_hold_and_a_note_says_so():
    net = feeder(trafo_mva=0.05)
    At(net, {12: setting("sgen", "scaling", 0, 1.5)})
    with pytest.warns(bess.BessWarning, match="was not as planned"):
        result = schedule(net, range(10, 14), objective=bess.EnergyCost(PRICE, 60), curtail=True)
    assert result.summary["violation_steps"] == 0 and events(result, "mismatch").empty


def test_closed_loop_options_are_noted_and_progress_is_shown(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with pytest.warns(bess.BessWarning, match="forecast has no effect"):
        bess.schedule(feeder(), range(3), 60, forecast="persistence")
    assert "3/3" in capsys.readouterr().err
    net = feeder()
    net.storage["in_service"] = False
    with pytest.raises(bess.BessError, match="no battery to schedule"):
        schedule(net, range(3))


@pytest.mark.slow
def test_the_report_shows_the_saving_that_was_within_reach(tmp_path):
    net, objective = plate([0, 0, 0, 0.81]), bess.EnergyCost(pd.Series([100.0, 150, 150, 300]), 0)
    both = bess.compare(net, range(4), 60, 2, objective=objective, stored_value=0, schedule=True)
    assert both.table.cost[["idle", "mpc", "schedule"]].tolist() == pytest.approx([243, 150, 100], abs=0.05)
    page = (both.results["mpc"].save(tmp_path / "a") / "report.html").read_text(encoding="utf-8")
    assert "Saving within reach" in page and "143.00" in page
    loaded = bess.Result.load(tmp_path / "a")
    assert loaded.other_runs.cost["schedule"] == pytest.approx(100, abs=0.05)
    with pytest.raises(bess.BessError, match="another objective"):
        controlled(plate([0, 0, 0, 0.81]), range(4)).save(tmp_path / "b", schedule=both.results["schedule"])
