"""Limits, availability and switching that a profile drives are foreseen."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.nets import assert_sound, controlled, drive, events, feeder, plate, run

DEAR_THEN_CHEAP = bess.EnergyCost(pd.Series([300.0] * 6 + [100.0] * 6), 0)
LATE = np.isin(np.arange(12), (6, 7))


def steady(load_mw=0.03, **battery):
    battery = {"bus": 2, "soc_percent": 70, "min_q_mvar": 0, "max_q_mvar": 0, **battery}
    return feeder(np.full(12, load_mw), None, **battery)


def with_converter(**battery):
    net = steady(0.02, min_q_mvar=None, max_q_mvar=None, **battery)
    bess.create_converter(net, "storage", 0, r_f_ohm=0.01, r_c_ohm=0.01)
    return net


def second_cable(net):
    net.line["max_i_ka"] = 0.03
    return pp.create_line_from_parameters(net, 1, 2, 0.2, 0.2, 0.08, 250, 0.03)


SCHEDULES = {
    "voltage": lambda net: drive(net, "bus", "min_vm_pu", 2, np.where(LATE, 0.993, 0.9)),
    "line loading": lambda net: drive(net, "line", "max_loading_percent", 0, np.where(LATE, 10.0, 100)),
    "line rating": lambda net: drive(net, "line", "max_i_ka", 0, np.where(LATE, 0.03, 0.27)),
    "trafo loading": lambda net: drive(net, "trafo", "max_loading_percent", 0, np.where(LATE, 7.0, 100)),
    "import": lambda net: drive(net, "ext_grid", "max_p_mw", 0, np.where(LATE, 0.01, np.nan)),
    "lowest SoC": lambda net: drive(net, "storage", "min_e_mwh", 0, np.where(LATE, 0.08, 0.0)),
    "line outage": lambda net: drive(net, "line", "in_service", second_cable(net), ~LATE),
    "open switch": lambda net: drive(net, "switch", "closed", pp.create_switch(net, 2, second_cable(net), "l"), ~LATE),
    "tap": lambda net: (drive(net, "trafo", "tap_pos", 0, 1.0 * LATE), net.bus.insert(1, "min_vm_pu", 0.978)),
}


@pytest.mark.slow
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_battery_is_ready_for_it(schedule):
    def outcome(**options):
        net = steady()
        SCHEDULES[schedule](net)
        return controlled(net, range(9), horizon=[1, 1, 10], objective=DEAR_THEN_CHEAP, **options)

    ready = outcome(forecast="persistence")
    assert ready.summary["violation_steps"] == ready.summary["fallback_steps"] == 0 and not ready.notes
    with pytest.warns(bess.BessWarning, match="not foreseen"):
        surprised = outcome(foresee_schedules=False)
    assert surprised.steps.violation[6]


@pytest.mark.parametrize(("table", "formulation"), [("ext_grid", "convex"), ("trafo", "convex"), ("line", "nonconvex")])
def test_a_planned_outage_is_met_with_just_enough_energy(table, formulation):
    net = with_converter()
    drive(net, table, "in_service", 0, ~LATE)
    result = controlled(net, range(9), horizon=12, objective=DEAR_THEN_CHEAP, formulation=formulation)
    assert result.events.empty and not result.notes
    assert 42 < result.soc_percent[0][5] < 46 and result.soc_percent[0][7] < 0.1
    assert_sound(result)


def test_in_an_outage_its_end_is_foreseen():
    """A plan that saw no end to it would run empty, and so would plan to shed."""
    net = with_converter(soc_percent=100)
    drive(net, "ext_grid", "in_service", 0, np.arange(12) >= 2)
    mpc = bess.MPCController(net, 60, 12, objective=DEAR_THEN_CHEAP)
    run(net, [0])
    assert mpc.result.events.empty and len(mpc._plans) == 2
    assert all(plan.soft_rank == 0 for _, plan in mpc._plans.values())


def test_a_reserve_is_known_to_be_released_in_a_planned_outage():
    net = with_converter(sn_mva=0.06)
    drive(net, "ext_grid", "in_service", 0, ~LATE)
    result = controlled(net, range(8), horizon=8, objective=DEAR_THEN_CHEAP + bess.Reserve(50))
    assert result.events.empty and result.soc_percent[0][5] == pytest.approx(50, abs=0.1)


def test_a_battery_that_will_be_cut_off_delivers_before():
    net = steady(bus=3)
    drive(net, "line", "in_service", 1, np.arange(12) < 2)
    result = controlled(net, range(3), horizon=12, objective=bess.EnergyCost(pd.Series([100.0] * 6 + [300.0] * 6), 0))
    np.testing.assert_allclose(result.p_mw[0], [-0.03, -0.03, 0], atol=1e-3)


@pytest.mark.slow
def test_too_many_switching_states_are_named():
    net = steady()
    drive(net, "trafo", "tap_pos", 0, np.arange(12) % 8 - 4.0)
    with pytest.warns(bess.BessWarning, match="more switching states"):
        assert controlled(net, [0], horizon=12).summary["fallback_steps"] == 0


def test_a_schedule_that_the_net_does_not_follow_is_not_trusted():
    net = steady()
    controller = drive(net, "line", "max_i_ka", 0, np.where(LATE, 30.0, 270.0))
    write = controller.time_step
    controller.time_step = lambda net, step: (write(net, step), net.line.update(net.line.max_i_ka[:1] / 1e3))
    with pytest.warns(bess.BessWarning, match="line.max_i_ka: the net does not hold"):
        controlled(net, [0], horizon=12)


def car(soc_profile, away_by="in_service"):
    """It cannot discharge. It is away in steps 3 and 4, and must leave 80 % full after step 2 and after step 7."""
    net = plate([0] * 9, soc_percent=20, efficiency=1.0, min_p_mw=0, max_p_mw=0.4)
    home = ~np.isin(np.arange(9), (3, 4, 8))
    drive(net, "storage", away_by, 0, home if away_by == "in_service" else 0.4 * home)
    drive(net, "storage", "min_e_mwh", 0, 0.8 * np.isin(np.arange(9), (2, 7)))
    drive(net, "storage", "soc_percent", 0, soc_profile)
    return net


CAR_PRICES = bess.EnergyCost(pd.Series([30.0, 90, 20, 1, 1, 40, 80, 50, 1]))
ON_RETURN = np.r_[20, [np.nan] * 4, 30, [np.nan] * 3]


@pytest.mark.parametrize(
    ("profile", "away_by"),
    [
        (ON_RETURN, "in_service"),
        (np.r_[20, [30] * 8], "in_service"),
        (np.r_[[np.nan] * 4, 30, [np.nan] * 4], "max_p_mw"),
    ],
)
def test_a_car_charges_in_the_cheapest_hours_before_it_leaves(profile, away_by):
    result = controlled(car(profile, away_by), range(9), horizon=[1, 8], objective=CAR_PRICES, stored_value=0)
    np.testing.assert_allclose(result.p_mw[0], [0.2, 0, 0.4, 0, 0, 0.4, 0, 0.1, 0], atol=1e-4)
    assert events(result, "soc_written")["size"].iloc[0] == pytest.approx(-50, abs=0.01)
    assert result.summary["violation_steps"] == result.summary["fallback_steps"] == 0
    assert ["starts at 20 %" in note for note in result.notes] == [True] * np.isnan(profile[0]).sum()


@pytest.mark.slow
def test_a_car_survives_saving_and_runs_with_the_baselines():
    net = car(ON_RETURN)
    assert bess.compare(net, range(9), 60, 9, objective=CAR_PRICES).table.violation_steps.to_dict() == {
        "idle": 2,
        "self_consumption": 2,
        "mpc": 0,
    }
    bess.MPCController(net, 60, 9, objective=CAR_PRICES)
    run(net, range(2))
    net = pp.from_json_string(pp.to_json(net))
    run(net, range(2, 9))
    assert net.controller.object.iloc[-1].result.summary["cost"] == pytest.approx(6 + 8 + 16 + 5, abs=0.01)


def test_a_floor_out_of_reach_is_approached_and_reported():
    net = plate([0] * 3, max_p_mw=0.2, efficiency=1.0)
    drive(net, "storage", "min_e_mwh", 0, [0, 0, 0.9])
    result = controlled(net, range(3), objective=bess.EnergyCost(500))
    assert events(result, "soc")[["step", "size"]].to_numpy().tolist() == [[2, pytest.approx(30, abs=0.01)]]
    assert result.summary["fallback_steps"] == 0


def test_self_discharge_while_charging_is_barred_is_no_fallback():
    net = plate([0] * 3, soc_percent=50, min_e_mwh=0.5, self_discharge_percent_per_day=5)
    drive(net, "storage", "max_p_mw", 0, np.zeros(3))
    assert controlled(net, range(3)).summary["fallback_steps"] == 0
