"""Reserves of power: behind a grid connection, spinning in an island, and sold. Against cases worked by hand."""

import copy
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.microgrids import add_unit, site
from tests.support.nets import drive, events, feeder, plate
from tests.support.unbalanced_nets import bare_street

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
FUEL = bess.GenerationCost()


def planned(net, objective, steps=4, horizon=4, **options):
    steps = range(steps) if isinstance(steps, int) else steps
    mpc = bess.MPCController(net, 60, horizon, objective=objective, stored_value=0, **options)
    return mpc.run(net, steps, verbose=False)


def large(steps=4, load=0.0, soc_percent=50, **more):
    """1 MW with no losses, and more energy than it can use."""
    return plate([load] * steps, soc_percent=soc_percent, efficiency=1, **{"max_e_mwh": 20} | more)


@pytest.mark.parametrize(("direction", "mw"), [("both", [0.2, -0.2]), ("up", [0.6, -0.2]), ("down", [0.2, -0.6])])
@pytest.mark.parametrize("limited_by", ["term", "net"])
def test_it_leaves_room_at_the_connection(direction, mw, limited_by):
    net, objective = large(2), bess.EnergyCost(pd.Series([-10.0, 200])) + bess.Reserve(mw=0.4, direction=direction)
    if limited_by == "net":
        net.ext_grid[["min_p_mw", "max_p_mw"]] = -0.6, 0.6
    else:
        objective += bess.GridLimit(0.6, 0.6, at=("line", 0))
    result = planned(net, objective, 2)
    assert result.steps.grid_mw.tolist() == pytest.approx(mw, abs=2e-3) and result.events.empty


def test_calling_it_just_fills_the_transformer():
    net = feeder([0.02] * 2, None, km=0.01, trafo_mva=0.1, max_e_mwh=2, sn_mva=0.15)
    result = planned(net, bess.EnergyCost(pd.Series([-10.0, 200])) + bess.Reserve(mw=0.04), 2)
    for step, called_mw in enumerate((0.04, -0.04)):
        net.storage[["p_mw", "q_mvar"]] = result.p_mw[0][step] + called_mw, result.q_mvar[0][step]
        pp.runpp(net, numba=False)
        assert net.res_trafo.loading_percent[0] == pytest.approx(100, abs=1)
    assert result.events.empty


def test_what_the_connection_cannot_deliver_is_reported_in_a_baseline_too():
    net = large(load=0.5)
    idle = bess.IdleController(net, 60, objective=bess.GridLimit(0.6) + bess.Reserve(mw=0.4))
    assert events(idle.run(net, range(4), verbose=False), "power_reserve")["size"].tolist() == pytest.approx([0.3] * 4)


def test_a_battery_outside_the_meter_makes_up_for_one_behind_it():
    net = large(1)
    bess.create_battery(net, 0, 20, 0.25, 50, 1)
    limit = bess.GridLimit(0.3, 0.3, at=("line", 0))
    result = planned(net, limit + bess.Reserve(mw=5, price=10), 1)
    assert result.reserve_mw["both"][0] == pytest.approx(0.55, abs=2e-3) and result.events.empty


def diesel_island(load, held_by="battery", **columns):
    """The battery has 50 of its 100 kWh. The set gives 20 to 70 kW, and a slack gen 10 to 60 kW."""
    net = site(load, held_by=held_by)
    return net, add_unit(net, fixed=5, can_stop=True, **columns)


@pytest.mark.parametrize(("mw", "runs"), [(0.03, False), (0.04, True)])
def test_in_an_island_a_set_is_started_for_its_headroom(mw, runs):
    """After an hour of 10 kW, the battery could give 37.5 kW for another."""
    net, dispatch = diesel_island([0.01])
    result = planned(net, FUEL + bess.Reserve(mw=mw, direction="up"), 1, dispatch=dispatch)
    assert (result.unit_p_mw["gen 0"][0] > 0) == runs and result.events.empty


@pytest.mark.parametrize(("mw", "runs"), [(0.019, False), (0.021, True)])
def test_sets_with_no_battery_hold_it_alone(mw, runs):
    net, dispatch = diesel_island([0.04], held_by="gen")
    result = planned(net, FUEL + bess.Reserve(mw=mw, direction="up"), 1, dispatch=dispatch)
    assert (result.unit_p_mw["gen 1"][0] > 0) == runs and result.events.empty


def test_an_island_keeps_its_reserve_of_energy_by_burning_fuel():
    net, dispatch = diesel_island([0.02] * 2)
    assert planned(net, FUEL + bess.Reserve(45), 2, dispatch=dispatch).summary["min_soc_percent"] > 44.99


@pytest.mark.parametrize("reserve", [bess.Reserve(45), bess.Reserve(mw=0.03, direction="up")], ids=repr)
def test_an_island_uses_its_reserve_before_it_sheds_and_then_restores_it(reserve):
    net, dispatch = diesel_island([0.1, 0.02, 0.02])
    result = planned(net, FUEL + reserve, 3, dispatch=dispatch)
    assert result.summary["shed_mwh"] == 0 and result.events.step.tolist() == [0]


def test_it_is_released_while_a_grid_is_lost_whoever_switches_it():
    net = site([0.02] * 2, held_by="battery")
    grid = pp.create_ext_grid(net, 1)
    mpc = bess.MPCController(net, 60, 1, objective=bess.Reserve(50))
    mpc.step(net, 0)
    net.ext_grid.loc[grid, "in_service"] = False
    net = copy.deepcopy(net)
    mpc = net.controller.object.iloc[-1]
    assert mpc.step(net, 1).soc_percent[0] < 30 and mpc.result.events.empty


@pytest.mark.parametrize(("block_hours", "offered"), [(None, [0.8, 0, 0.8, 0.8]), (2, [0, 0, 0.8, 0.8])])
def test_a_paid_reserve_is_stacked_with_trading(block_hours, offered):
    """Each MW is either offered at 50, 10, 50 and 50 an hour, or sold at 20, 200, 20 and 20."""
    energy, price = pd.Series([20.0, 200, 20, 20]), pd.Series([50.0, 10, 50, 50])
    objective = bess.EnergyCost(energy) + bess.Reserve(mw=0.8, price=price, block_hours=block_hours)
    for result in (
        bess.schedule(large(), range(4), 60, objective=objective, verbose=False),
        planned(large(), objective),
    ):
        assert result.reserve_mw["both"].tolist() == pytest.approx(offered, abs=1e-3)
        income, sold = price @ offered, energy @ (1 - np.array(offered))
        assert result.summary["cost_reserve"] == pytest.approx(-income, abs=0.1)
        assert result.summary["cost"] == pytest.approx(-income - sold, abs=0.1)


def test_products_do_not_sell_the_same_power_twice():
    up = [bess.Reserve(mw=mw, price=price, direction="up") for mw, price in ((0.5, 90), (0.5, 60), (0.2, None))]
    result = planned(large(1), bess.EnergyCost(0) + bess.GridLimit(0) + sum(up), 1)
    assert result.reserve_mw.loc[0].to_dict() == pytest.approx({"up": 0.5, "up 2": 0.3}, abs=1e-3)


def test_an_offer_binds_to_its_blocks_end_over_saving_and_new_prices():
    times = pd.date_range("2025-06-02 02:00", periods=3, freq="h", tz="Europe/Berlin")
    net, reserve = large(), bess.Reserve(mw=0.8, price=50, block_hours=4)
    net.controller = net.controller.iloc[:0]
    bess.MPCController(net, 60, 5, objective=bess.EnergyCost(20) + reserve, stored_value=0).step(net, times[0])
    net = pp.from_json_string(pp.to_json(net))
    mpc = net.controller.object.iloc[-1]
    mpc.objective = bess.EnergyCost(900) + reserve
    assert [mpc.step(net, time).p_mw[0] for time in times[1:]] == pytest.approx([-0.2, -1], abs=1e-3)


def test_only_what_was_held_is_paid():
    """The battery is derated without warning, in the middle of a block."""
    net = large(2)
    drive(net, "storage", "sn_mva", 0, [1, 0.5])
    result = planned(net, bess.Reserve(mw=0.8, price=50, block_hours=2), 2, foresee_schedules=False)
    assert result.reserve_offered_mw["both"].tolist() == pytest.approx([0.8, 0.8], abs=1e-4)
    assert events(result, "power_reserve").step.tolist() == [1] and result.reserve_mw["both"][1] <= 0.5 + 1e-3
    assert result.summary["cost"] == pytest.approx(-50 * result.reserve_mw["both"].sum())


@pytest.mark.slow
def test_it_is_a_line_of_the_bill_and_a_saving_in_the_report(tmp_path):
    result = planned(large(), bess.Reserve(mw=0.8, price=50))
    assert result.bill[["term", "item", "unit"]].to_numpy().tolist() == [["reserve", "both", "MW h"]]
    page = (result.save(tmp_path) / "report.html").read_text()
    assert "Reserve held, both ways" in page and re.search(r"Money saved\W+160\.00", str(result))
    assert bess.Result.load(tmp_path).reserve_mw.equals(result.reserve_mw)


def test_sizing_buys_the_power_that_a_reserve_pays_for():
    net, objective = plate([0.0] * 24), bess.EnergyCost(100) + bess.Reserve(mw=0.8, hours=0.5, price=20)
    net.storage = net.storage.iloc[:0]
    prices = {"annual_price_per_mwh": 2e4, "annual_price_per_mva": 1e4}
    sized = bess.size_batteries(net, range(24), 60, [1], objective=objective, verbose=False, **prices)
    assert sized.result.summary["cost_reserve"] == pytest.approx(-0.8 * 20 * 24, rel=5e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mw": 1, "direction": "sideways"}, '"up", "down" or "both"'),
        ({"mw": 1, "price": -1}, "price is negative"),
        ({"mw": 1, "block_hours": 4}, "Give a price"),
        ({"mw": 1, "price": 1, "block_hours": 0}, "above 0"),
        ({"soc_percent": 50, "price": 1}, "price belongs to mw"),
        ({"mw": 1, "price": 1, "block_hours": 1.5}, "no whole number of 60-minute steps"),
        ({"mw": 1, "price": pd.Series([1, np.nan, 1, 1])}, "Reserve.*NaN at time step 1"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(bess.BessError, match=message):
        planned(large(), bess.Reserve(**arguments))


def test_a_horizon_shorter_than_a_block_gets_a_note():
    mpc = bess.MPCController(net := large(), 60, 2, objective=bess.Reserve(mw=1, price=1, block_hours=4))
    assert any("longer than the horizon" in note for note in mpc.check(net))


@pytest.mark.parametrize(
    "options",
    [{"replan_steps": 3}, {"formulation": "nonconvex"}, {"horizon": [1, 3]}, {"explain": True}],
    ids=lambda options: next(iter(options)),
)
def test_every_way_of_planning_gives_the_same_offers(options):
    reserve = bess.Reserve(mw=0.8, price=pd.Series([50.0, 10, 50, 50]), block_hours=2)
    result = planned(large(), bess.EnergyCost(pd.Series([20.0, 200, 20, 20])) + reserve, **options)
    assert result.reserve_mw["both"].tolist() == pytest.approx([0, 0, 0.8, 0.8], abs=1e-3) and result.events.empty


def test_a_battery_on_one_phase_offers_what_that_phase_can_carry():
    net = bare_street()
    net.line["max_i_ka"] = 0.04
    bess.create_battery(net, 4, max_e_mwh=1, sn_mva=0.03, phase="b")
    result = planned(net, bess.Reserve(mw=1, price=10) + bess.Wear(100), 1, 1, three_phase=True)
    assert result.reserve_mw["both"][0] == pytest.approx(0.04 * 1.05 * 0.4 / np.sqrt(3), rel=0.01)
