"""Costs, capacities and rows that change in a run, worked by hand."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.nets import At, controlled, drive, events, feeder, plate, run, setting

FUEL = {"objective": bess.GenerationCost()}
SET = FUEL | {"dispatch": {"sgen": [0]}}


def priced_grid(prices, piecewise=False):
    """A load of 1 MW, and an empty battery that holds an hour of it."""
    net = plate([1] * len(prices), efficiency=1)
    if piecewise:
        curves = [[[-9, 2.5, price], [2.5, 9, 999]][: 1 + step % 2] for step, price in enumerate(prices)]
        drive(net, "pwl_cost", "points", pp.create_pwl_cost(net, 0, "ext_grid", curves[0]), pd.Series(curves))
    else:
        drive(net, "poly_cost", "cp1_eur_per_mw", pp.create_poly_cost(net, 0, "ext_grid", 1), prices)
    return net


def with_a_set(steps, **columns):
    """The grid's 1 MW at 200 could come from an sgen."""
    net = plate([1] * steps, in_service=False)
    pp.create_poly_cost(net, 0, "ext_grid", 200)
    pp.create_sgen(net, 1, 0, **{"min_p_mw": 0, "max_p_mw": 1} | columns)
    return net


@pytest.mark.parametrize("piecewise", [False, True])
def test_a_cost_profile_is_foreseen_and_each_step_billed_at_its_own(piecewise):
    prices = [60.0, 50, 300, 200]
    best = bess.schedule(priced_grid(prices, piecewise), range(4), 60, verbose=False, **FUEL)
    for result in (best, controlled(priced_grid(prices, piecewise), range(4), forecast="persistence", **FUEL)):
        assert result.unit_cost.sum(axis=1).tolist() == pytest.approx([60, 100, 0, 200], abs=0.1)
    net = priced_grid(prices, piecewise)
    idle = bess.IdleController(net, 60, **FUEL)
    run(net, range(4))
    assert idle.result.unit_cost.sum(axis=1).tolist() == pytest.approx(prices, abs=0.1)


def test_a_block_has_the_mean_of_a_cost():
    for later, charges in (([50, 170], 1), ([170, 10], 0)):
        net = priced_grid([100.0, *later])
        mpc = bess.MPCController(net, 60, [1, 2], **FUEL)
        assert mpc.step(net, 0).p_mw[0] == pytest.approx(charges, abs=1e-3)
        assert mpc.plan.steps.hours.tolist() == [1, 2]


def test_a_set_starts_early_while_that_is_cheap():
    net = with_a_set(3, min_p_mw=1, can_stop=True, start_cost=0.0)
    drive(net, "poly_cost", "cp1_eur_per_mw", pp.create_poly_cost(net, 0, "sgen", 1), [210.0, 100, 100])
    drive(net, "sgen", "start_cost", 0, [5.0, 500, 500])
    assert controlled(net, range(3), **SET).unit_cost["sgen 0"].tolist() == pytest.approx([215, 100, 100], abs=0.1)


@pytest.mark.parametrize(
    ("table", "name", "values", "problem"),
    [
        ("poly_cost", "cp1_eur_per_mw", [1, np.nan], "NaN or text for it at time step 1"),
        ("poly_cost", "cp2_eur_per_mw2", [0, -1], "time step 1, it is negative"),
        ("sgen", "start_cost", [0, -1], "time step 1, it is negative"),
        ("pwl_cost", "points", [[[0, 1, 5]], [[0, 1, 5], [1, 2, 4]]], "time step 1, a slope falls"),
    ],
)
def test_a_cost_that_becomes_unusable_is_refused(table, name, values, problem):
    net = with_a_set(2, can_stop=True, start_cost=0.0)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 5]])
    mpc = bess.MPCController(net, 60, 2, **SET)
    ahead = copy.deepcopy(net)
    drive(ahead, table, name, 0, pd.Series(values))
    with pytest.raises(bess.InputError, match=problem):
        mpc.check(ahead, range(2))
    mpc.step(net, 0)
    net[table].at[0, name] = values[1]
    with pytest.raises(bess.InputError, match=name):
        mpc.step(net, 1)
    assert len(mpc.result.steps) == 1


def test_cost_rows_may_come_change_in_place_and_go():
    net = with_a_set(4)
    mpc = bess.MPCController(net, 60, 1, **SET)
    mpc.step(net, 0)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 900]])
    mpc.step(net, 1)
    net.pwl_cost.points[0][0][2] = 150
    mpc.step(net, 2)
    net.poly_cost = net.poly_cost.iloc[:0]
    mpc.step(net, 3)
    assert mpc.result.unit_cost.sum(axis=1).tolist() == pytest.approx([0, 200, 150, 0], abs=0.1)
    assert mpc.result.unit_p_mw["sgen 0"].tolist()[1:] == pytest.approx([0, 1, 0], abs=1e-3)


def test_a_battery_that_comes_into_service_is_controlled():
    net = plate([2, 2], soc_percent=0)
    bess.create_battery(net, 1, 1, 1, soc_percent=100, efficiency=1, in_service=False)
    mpc = bess.MPCController(net, 60, 1, objective=bess.EnergyCost(100), stored_value=0)
    mpc.step(net, 0)
    net.storage.loc[1, "in_service"] = True
    assert mpc.step(net, 1).p_mw.to_dict() == pytest.approx({0: 0, 1: -1}, abs=1e-3)


def test_a_battery_may_be_barred_between_steps_that_also_bring_new_prices():
    net = plate([1, 1])
    mpc = bess.MPCController(net, 60, 1, objective=bess.EnergyCost(100), stored_value=0)
    mpc.step(net, 0)
    net.storage["max_p_mw"], mpc.objective = 0.0, bess.EnergyCost(-100)
    assert mpc.step(net, 1).p_mw[0] == pytest.approx(0, abs=1e-4)


def test_a_changed_profile_controller_is_forecast_anew():
    net = plate([1, 1, 1])
    mpc = bess.MPCController(net, 60, 2)
    mpc.step(net, 0)
    net.controller["object"][0].scale_factor = 0.5
    mpc.step(net, 1)
    assert mpc.plan.steps.demand_mw.tolist() == [0.5, 0.5] and not mpc.result.notes


@pytest.mark.filterwarnings("ignore:.*not foreseen")
@pytest.mark.parametrize("how", ["profile", "stepped", "copied"])
def test_a_changed_capacity_keeps_what_fits(how):
    net, capacities = plate([0] * 5, soc_percent=80, min_p_mw=0), [1.0, 2.0, 2.0, 0.5, 1.0]
    mpc = bess.MPCController(net, 60, 1, objective=bess.Wear(1000))
    if how == "profile":
        drive(net, "storage", "max_e_mwh", 0, capacities)
        run(net, range(5), run_control=True)
    for step, mwh in enumerate(capacities if how != "profile" else []):
        net = copy.deepcopy(net) if how == "copied" else net
        net.storage["max_e_mwh"], mpc = mwh, net.controller["object"].iloc[-1]
        mpc.step(net, step)
    assert mpc.result.soc_percent[0].tolist() == pytest.approx([80, 40, 40, 100, 50], abs=0.01)
    assert mpc.result.events[["step", "kind"]].to_numpy().tolist() == [
        [1, "capacity"], [3, "capacity"], [3, "energy_lost"], [4, "capacity"]
    ]  # fmt: skip
    assert mpc.result.events["size"].tolist() == pytest.approx([1, -1.5, 0.3, 0.5], abs=1e-4)


def test_an_soc_given_with_a_capacity_is_a_share_of_it():
    net = plate([0, 0], soc_percent=80)
    mpc = bess.MPCController(net, 60, 1, objective=bess.Wear(1000))
    mpc.step(net, 0)
    net.storage["max_e_mwh"] = 2.0
    assert mpc.step(net, 1, soc_percent=50).soc_percent[0] == pytest.approx(50, abs=0.01)
    assert events(mpc.result, "soc_written")["size"].tolist() == pytest.approx([10], abs=0.01)


@pytest.mark.filterwarnings("ignore")
def test_a_capacity_that_changes_in_a_diverged_step_is_remembered():
    net = feeder([0.01, 50, 0.01], None)
    At(net, {1: setting("storage", "max_e_mwh", 0, 0.2)})
    mpc = bess.MPCController(net, 60, 1, objective=bess.Wear(1e4))
    run(net, range(2), continue_on_divergence=True)
    run(net, [2])
    assert mpc.result.steps.converged.tolist() == [True, False, True]
    assert mpc.result.soc_percent[0].tolist() == pytest.approx([50, 25, 25], abs=0.01)
    assert events(mpc.result, "soc_written").empty


def test_a_departure_floor_leaves_the_cycles_as_they_are():
    net = plate([1] * 3, soc_percent=100, efficiency=1)
    drive(net, "storage", "min_e_mwh", 0, [0.9, 0, 0])
    options = {"objective": bess.EnergyCost(pd.Series([100.0, 100, 400])) + bess.Cycles(0.5)}
    for result in (bess.schedule(net, range(3), 60, verbose=False, **options), controlled(net, range(3), **options)):
        assert result.p_mw[0].tolist() == pytest.approx([0, 0, -0.5], abs=1e-3) and result.events.empty


def test_a_shunts_table_is_foreseen():
    net = plate([1, 1], efficiency=1)
    net.ext_grid["max_p_mw"] = 1.5
    pp.create_shunt(net, 1, 0, max_step=3, step_dependency_table=True, id_characteristic_table=4)
    rows = {"id_characteristic": [4, 4, 5], "step": [3, 1, 3], "q_mvar": 0.0, "p_mw": [0.7, 0.1, 9]}
    net["shunt_characteristic_table"] = pd.DataFrame(rows)
    drive(net, "shunt", "step", 0, [1, 3])
    assert controlled(net, range(2), objective=bess.Wear(100)).steps.grid_mw.tolist() == pytest.approx([1.3, 1.5], 2e-3)


def test_a_derated_line_is_foreseen():
    net = plate([1, 1], efficiency=1)
    net.line["max_i_ka"] = 2 / 20 / np.sqrt(3)
    drive(net, "line", "df", 0, [1, 0.4])
    assert controlled(net, range(2), objective=bess.Wear(100)).p_mw[0].tolist() == pytest.approx([0.2, -0.2], abs=2e-3)
