"""`replan_steps`: following a plan, and what calls for a new one sooner. Also blocks that end on the clock."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.simulation.test_plants import on_both_plants
from tests.support.microgrids import add_flexible, add_unit, site
from tests.support.nets import (
    LOAD,
    PRICE,
    PV,
    At,
    assert_sound,
    controlled,
    drive,
    events,
    feeder,
    island,
    plate,
    run,
    setting,
)
from tests.support.studies import run as run_study
from tests.support.studies import write_study

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
SWINGING = pd.Series(np.tile([100.0, 110, 120, 300, 310, 320], 4))


def planned_in(result):
    return result.steps.index[result.steps.solves > 0].tolist()


def trading(net, steps=8, objective=None, **options):
    objective = objective or bess.EnergyCost(SWINGING)
    return controlled(net, range(steps), horizon=12, objective=objective, replan_steps=4, **options)


@pytest.mark.slow
def test_with_a_perfect_forecast_it_plans_a_quarter_as_often_and_loses_next_to_nothing():
    def outcome(controller, **options):
        net = feeder(np.tile(LOAD, 2), np.tile(PV, 2), trafo_mva=0.06)
        objective = bess.EnergyCost(pd.concat([PRICE] * 2, ignore_index=True), 40) + bess.Peak(300)
        return controller(net, 60, objective=objective, **options).run(net, range(48))

    each, fourth = (outcome(bess.MPCController, horizon_steps=24, curtail=True, replan_steps=k) for k in (1, 4))
    saving = outcome(bess.IdleController).summary["cost"] - each.summary["cost"]
    assert abs(fourth.summary["cost"] - each.summary["cost"]) < 0.005 * saving
    assert len(planned_in(fourth)) <= 16 and fourth.summary["violation_steps"] == 0
    assert_sound(fourth)


def test_with_no_news_it_plans_every_fourth_step_and_keeps_the_last_plan():
    mpc = bess.MPCController(net := plate([1] * 24), 60, 12, objective=bess.EnergyCost(SWINGING), replan_steps=4)
    assert planned_in(mpc.run(net, range(7))) == [0, 4]
    assert mpc.plan.p_mw.index[0] == 4
    assert mpc.plan.p_mw[0][:3].tolist() == pytest.approx(mpc.result.p_mw[0][4:].tolist(), abs=1e-6)


@pytest.mark.parametrize(
    "news",
    [
        setting("storage", "soc_percent", 0, 30),
        setting("storage", "max_e_mwh", 0, 2),
        setting("line", "max_loading_percent", 0, 90),
        setting("poly_cost", "cp1_eur_per_mw", 0, 5),
    ],
)
def test_news_calls_for_a_new_plan(news):
    pp.create_poly_cost(net := plate([1] * 24), 0, "ext_grid", 1)
    At(net, {2: news})
    assert planned_in(trading(net, objective=bess.EnergyCost(SWINGING) + bess.GenerationCost())) == [0, 2, 6]


@pytest.mark.parametrize(("foreseen", "expected"), [(True, [0, 4]), (False, [0, 2, 6])])
def test_a_costs_profile_is_news_only_if_it_is_not_foreseen(foreseen, expected):
    net = plate([1] * 24)
    drive(net, "poly_cost", "cp1_eur_per_mw", pp.create_poly_cost(net, 0, "ext_grid", 1), 1.0 + (np.arange(24) > 1))
    options = {"objective": bess.EnergyCost(SWINGING) + bess.GenerationCost(), "foresee_schedules": foreseen}
    result = on_both_plants(net, lambda net: bess.MPCController(net, 60, 12, replan_steps=4, **options), range(8))
    assert planned_in(result) == expected


def test_so_do_prices_that_come_out():
    assert planned_in(trading(plate([1] * 24), objective=bess.EnergyCost(SWINGING, published="02:00"))) == [0, 2, 6]


def test_so_does_a_step_that_diverged():
    net = feeder(np.where(np.arange(24) == 1, 9, LOAD))
    forecast = {"load.p_mw": pd.DataFrame({0: LOAD})}
    result = bess.MPCController(net, 60, 6, forecast=forecast, replan_steps=4).run(net, range(4))
    assert events(result, "divergence").step.tolist() == [1] and 2 in planned_in(result)


def test_so_does_a_gap_in_a_loop_of_ones_own():
    mpc = bess.MPCController(net := plate([1] * 24), 60, 12, objective=bess.EnergyCost(SWINGING), replan_steps=4)
    for step in (0, 1, 3, 4):
        mpc.step(net, step)
    assert planned_in(mpc.result) == [0, 3]


class ImportCap(bess.Term):
    def cost(self, plan):
        return 0

    def constraints(self, plan):
        return [cp.max(plan.grid_mw) <= 1.5]


@pytest.mark.parametrize(
    "guard", [bess.GridLimit(1.5), ImportCap(), bess.Peak(1e4, period=24, reached_mw=1.5), bess.Peak(1e4)]
)
def test_a_load_that_was_not_forecast_passes_no_limit_and_sets_no_peak(guard):
    net = plate([2.5, 1, 2] + [1] * 21, soc_percent=100, max_e_mwh=10)
    forecast = {"load.p_mw": pd.DataFrame({0: [2.5] + [1.0] * 23})}
    result = trading(net, 4, bess.EnergyCost(100) + bess.Wear(50) + guard, forecast=forecast, stored_value=100)
    assert result.steps.grid_mw.max() <= 1.501 and result.summary["violation_steps"] == 0
    assert planned_in(result) == [0, 2]


def test_a_flexible_load_that_was_not_forecast_keeps_its_deadline():
    net = site([0.01] * 12)
    dispatch, forecast = add_flexible(net, [0, 0.03] + [0] * 10, 1, 1), {"load.p_mw": pd.DataFrame({1: [0.0] * 12})}
    result = trading(
        net, 4, bess.EnergyCost(pd.Series(np.linspace(900, 100, 12))), dispatch=dispatch, forecast=forecast
    )
    assert result.flexible_load_mw.iloc[:, 0].tolist() == pytest.approx([0, 0, 0.03, 0], abs=1e-6)


@pytest.mark.slow
def test_an_island_follows_its_plan_through_the_forecasts_error():
    def outcome(replan_steps):
        net = island(60, 45 + 8 * np.sin(np.arange(30) / 3), 30)
        return bess.MPCController(net, 1, 10, forecast="moving_average", replan_steps=replan_steps).run(net, range(12))

    each, fourth = outcome(1), outcome(4)
    assert len(planned_in(fourth)) <= 4 and fourth.events.empty
    assert fourth.summary["loss_mwh"] == pytest.approx(each.summary["loss_mwh"], rel=0.01)
    assert_sound(fourth)


def test_an_island_starts_its_large_set_when_the_small_one_falls_short_by_the_losses():
    net = site([0.049, 0.053, 0.049, 0.039], held_by="battery", ohm=0.03)
    net.storage["soc_percent"] = 35.3  # With the small set, it is enough only by the first estimate of the losses.
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    add_unit(net, bus=0, can_stop=True, min_p_mw=0.012, max_p_mw=0.04, fixed=3)
    add_unit(net, bus=0, can_stop=True, start_cost=5, fixed=6)
    options = {"objective": bess.GenerationCost(), "dispatch": {"gen": [0, 1]}, "replan_steps": 3}
    mpc = bess.MPCController(net, 60, 3, **options)
    result = mpc.run(net, range(3))
    assert planned_in(result) == [0]  # The plan itself must be right, since its first step could be the one that sheds.
    assert mpc.plan.steps.shed_mw.tolist() == pytest.approx([0, 0, 0], abs=1e-7)
    assert result.summary["shed_mwh"] == 0 and result.unit_p_mw["gen 1"].max() >= 0.02


@pytest.mark.parametrize("shed_price", [None, 5000])
def test_no_load_is_shed_for_a_shortage_that_was_forecast_and_did_not_come(shed_price):
    net = site([0.04, 0.055, 0.04], held_by="gen")  # The set gives up to 60 kW.
    bess.create_battery(net, 0, 0.001, 0.001, 0)
    forecast = {"load.p_mw": pd.DataFrame({0: [0.04, 0.08, 0.04]})}
    options = {"objective": bess.GenerationCost(), "forecast": forecast, "shed_price": shed_price}
    result = bess.MPCController(net, 60, 3, replan_steps=3, **options).run(net, range(2))
    assert result.steps.shed_mw.tolist() == [0, 0]


def test_a_step_that_passes_a_limit_has_a_plan_of_its_own():
    net = site([0.01, 0.01, 0.1, 0.1, 0.01, 0.01])
    net.line["max_i_ka"] = 0.1  # 69 kVA
    bess.create_battery(net, 1, 0.01, 0.01, 50)
    result = bess.MPCController(net, 60, 4, replan_steps=4).run(net, range(5))
    assert events(result, "overload").step.tolist() == [2, 3] and planned_in(result) == [0, 2, 3]


def test_followed_steps_are_explained_by_their_plan():
    result = trading(plate([1] * 24), explain=True)
    assert result.bus_price[1].tolist() == pytest.approx(SWINGING[:8].tolist(), rel=1e-3)


@pytest.mark.slow
def test_it_survives_saving_and_works_from_a_study(tmp_path):
    trading(net := plate([1] * 24), 2)
    net = pp.from_json_string(pp.to_json(net))
    run(net, range(2, 8))
    result = net.controller.object.iloc[-1].result
    assert planned_in(result) == [0, 2, 6] and result.settings["replan_steps"] == 4
    assert run_study(write_study(tmp_path, {"controller.replan_steps": 2}), 4).steps.solves.gt(0).sum() == 2


@pytest.mark.parametrize("steps", [0, 1.5, True, None])
def test_a_bad_number_is_named(steps):
    with pytest.raises(bess.BessError, match="replan_steps is"):
        bess.MPCController(plate([1]), 60, 2, replan_steps=steps)


@pytest.mark.parametrize(("minute", "ends"), [(0, [1, 3, 4, 8, 15]), (15, [1, 3, 7, 11, 15]), (30, [1, 3, 6, 10, 15])])
def test_blocks_end_on_multiples_of_their_length(minute, ends):
    times = pd.date_range("2025-06-02", periods=24, freq="15min")
    net = plate([1] * 24, labels=times)
    mpc = bess.MPCController(net, 15, [1, 2, 4, 4, 4])
    mpc.step(net, times[minute // 15])
    assert (4 * mpc.plan.steps.hours.cumsum()).tolist() == ends
