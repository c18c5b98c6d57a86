"""Loads that may wait, against hand-worked cases."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.microgrids import add_flexible, site
from tests.support.nets import At, assert_sound, controlled, drive, events, run, setting

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
FALLING = bess.EnergyCost(pd.Series([600.0, 500, 400, 300, 200, 100]))


def served(net, dispatch, objective=FALLING, horizon=6, steps=6, **options):
    result = controlled(net, range(steps), horizon=horizon, objective=objective, dispatch=dispatch, **options)
    assert result.summary["fallback_steps"] == 0
    assert_sound(result)
    return result


@pytest.mark.parametrize("horizon", [6, 3, [1, 5], [1, 2, 3]])
@pytest.mark.parametrize(
    ("hours", "most", "expected"),
    [(0, 1, [3, 0, 0, 0]), (2, 1, [0, 0, 3, 0]), (2.9, 1, [0, 0, 3, 0]), (3, 0.02, [0, 0, 1, 2])],
)
def test_it_waits_as_long_as_its_delay_and_its_power_allow(horizon, hours, most, expected):
    net = site([0.01] * 6)
    result = served(net, add_flexible(net, [0.03, 0, 0, 0, 0, 0], hours, most), horizon=horizon)
    assert (100 * result.flexible_load_mw[1]).tolist() == pytest.approx([*expected, 0, 0], abs=1e-3)
    assert (100 * result.backlog_mwh[1][:4]).tolist() == pytest.approx(3 - np.cumsum(expected), abs=1e-3)
    assert (result.steps.load_mw - 0.01).tolist() == pytest.approx(result.flexible_load_mw[1].tolist())
    assert result.events.empty


def test_it_is_never_served_early_and_nothing_is_left_where_the_data_end():
    net = site([0.01] * 6)
    prices = bess.EnergyCost(pd.Series([-50.0, 0, 400, 300, 500, 600]))
    result = served(net, add_flexible(net, [0, 0, 0.01, 0, 0.02, 0.01], 24), prices)
    assert result.flexible_load_mw[1].tolist() == pytest.approx([0, 0, 0, 0.01, 0.02, 0.01], abs=1e-6)
    assert result.backlog_mwh[1].iloc[-1] == 0


def test_its_reactive_power_moves_with_it():
    net, asked = site([0.0] * 6), np.array([0.03, 0, 0, 0, 0, 0])
    bess.MPCController(net, 60, 6, objective=FALLING, dispatch=add_flexible(net, asked, 2))
    drive(net, "load", "q_mvar", 1, asked / 3)
    logged = run(net, range(6), log=[("res_load", "q_mvar")])["res_load.q_mvar"][1]
    assert logged.tolist() == pytest.approx([0, 0, 0.01, 0, 0, 0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("keeps_controller", [True, False])
def test_the_backlog_and_its_deadlines_are_saved_with_the_net(keeps_controller):
    net = site([0.01] * 6)
    options = {"objective": FALLING, "dispatch": add_flexible(net, [0.03, 0.01, 0, 0, 0, 0], 3)}
    bess.MPCController(net, 60, 6, **options)
    run(net, range(2))
    assert net.load.backlog_mwh[1] == pytest.approx(0.04, abs=1e-6)
    net = pp.from_json_string(pp.to_json(net))
    if not keeps_controller:
        net.controller = net.controller.iloc[:-1]
        bess.MPCController(net, 60, 6, **options)
    run(net, range(2, 6))
    later = net.controller.object.iloc[-1].result.flexible_load_mw[1].loc[2:]
    assert later.tolist() == pytest.approx([0, 0.03, 0.01, 0], abs=1e-6)


@pytest.mark.parametrize(("written", "expected"), [(0.01, [0, 0, 0.01, 0]), (0.05, [0, 0, 0.03, 0.02])])
def test_a_backlog_that_the_user_writes_is_taken(written, expected):
    net = site([0.01] * 6)
    At(net, {2: setting("load", "backlog_mwh", 1, written)})
    result = served(net, add_flexible(net, [0.03, 0, 0, 0, 0, 0], 2))
    assert result.flexible_load_mw[1][:4].tolist() == pytest.approx(expected, abs=1e-6)


def test_a_step_that_is_decided_twice_moves_the_backlog_once():
    net = site([0.01] * 6)
    mpc = bess.MPCController(net, 60, 6, objective=FALLING, dispatch=add_flexible(net, [0.03, 0, 0, 0, 0, 0], 2))
    for step in range(3):
        for controller in net.controller.object:
            controller.time_step(net, step)
        for _ in range(2):
            pp.runpp(net, run_control=True)
        mpc.finalize_step(net, step)
    assert mpc.result.backlog_mwh[1].tolist() == pytest.approx([0.03, 0.03, 0], abs=1e-6)


@pytest.mark.parametrize(("priority", "shed", "late_steps"), [(0, 0, [1, 2]), (1, 0.02, [])])
def test_in_a_shortage_it_is_served_late_and_reported_unless_it_matters_more(priority, shed, late_steps):
    net = site([0.06, 0.06, 0.06, 0.02], held_by="gen")
    dispatch = add_flexible(net, [0.02, 0, 0, 0], 1)
    net.load["shed_priority"] = [0, priority]
    result = served(net, dispatch, bess.GenerationCost(), steps=4)
    assert result.summary["shed_mwh"] == pytest.approx(shed, abs=1e-4)
    assert result.flexible_load_mw[1].sum() == pytest.approx(0.02, abs=1e-9)
    late = events(result, "overdue")
    assert late.step.tolist() == late_steps and late["size"].tolist() == pytest.approx([0.02] * len(late), abs=1e-4)


def test_the_backlog_outlasts_an_outage():
    net = site([0.01] * 6)
    At(net, {1: setting("line", "in_service", 0, False), 4: setting("line", "in_service", 0, True)})
    result = served(net, add_flexible(net, [0.03, 0, 0, 0, 0, 0], 2))
    assert result.flexible_load_mw[1].tolist() == pytest.approx([0, 0, 0, 0, 0.03, 0], abs=1e-6)
    assert events(result, "overdue").step.tolist() == [2, 3]


def test_a_delay_that_the_power_cannot_serve_is_refused_before_the_first_step():
    net = site([0.01] * 6)
    mpc = bess.MPCController(net, 60, 6, dispatch=add_flexible(net, [0, 0.03, 0.02, 0, 0, 0], 3, 0.01))
    mpc.check(net, range(6))
    net.load.loc[1, "max_delay_hours"] = 2
    with pytest.raises(bess.InputError, match=r"load 1, max_delay_hours.*time step 4, and by up to 0.01 MWh"):
        run(net, range(6))
