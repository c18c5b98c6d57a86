"""Flexible loads that are off or above a least power, against cases worked by hand."""

import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.microgrids import add_flexible, add_unit, site
from tests.support.nets import drive, events

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")


def charger(asked_kw, least_kw, most_kw=11, hours=3, load=None, **more):
    net = site(load or [0] * len(asked_kw), **more)
    dispatch = add_flexible(net, [kw / 1000 for kw in asked_kw], hours, most_kw / 1000)
    net.load.loc[1, "min_p_mw"] = least_kw / 1000
    return net, dispatch


def served_kw(result):
    return (1000 * result.flexible_load_mw[1]).round(3).tolist()


def planned(net, dispatch, objective, horizon=4):
    return bess.MPCController(net, 60, horizon, objective=objective, dispatch=dispatch).run(
        net, range(4), verbose=False
    )


@pytest.mark.parametrize(("least_kw", "served", "cost"), [(0, [1, 2.5, 1.5, 1], 0), (4.2, [0, 6, 0, 0], 0.875)])
def test_it_cannot_follow_a_small_surplus(least_kw, served, cost):
    net, dispatch = charger([6, 0, 0, 0], least_kw, pv=[0.001, 0.0025, 0.0015, 0.001])
    objective = bess.EnergyCost(300, 50)
    best = bess.schedule(net, range(4), 60, objective=objective, dispatch=dispatch, verbose=False)
    for result in (best, planned(net, dispatch, objective)):
        assert served_kw(result) == served and result.summary["cost"] == pytest.approx(cost, abs=1e-3)


@pytest.mark.parametrize("horizon", [4, [1, 3]])
def test_a_cheap_hour_leaves_a_rest_that_whole_steps_can_serve(horizon):
    """13 kWh takes three steps of 4.2 to 5 kW. The first cannot give 5, since no two steps serve 8."""
    result = planned(*charger([13, 0, 0, 0], 4.2, 5), bess.EnergyCost(pd.Series([50.0, 200, 210, 300])), horizon)
    assert served_kw(result)[0] == 4.6 and sorted(served_kw(result)[1:]) == [0, 4.2, 4.2]
    assert result.events.empty and result.summary["backlog_mwh"] == 0


def test_a_load_of_one_power_runs_in_the_cheapest_steps():
    result = planned(*charger([10, 0, 0, 0], 5, 5), bess.EnergyCost(pd.Series([200.0, 50, 300, 100])))
    assert served_kw(result) == [0, 5, 0, 5]


def test_it_waits_while_it_is_derated_below_its_least_power():
    net, dispatch = charger([6, 0, 0, 0], 4.2)
    drive(net, "load", "max_p_mw", 1, [0.011, 0.003, 0.011, 0.011])
    assert served_kw(planned(net, dispatch, bess.EnergyCost(pd.Series([200.0, 50, 100, 300])))) == [0, 0, 6, 0]


def test_too_little_for_one_step_is_overdue_until_more_is_asked_for():
    result = planned(*charger([2, 0, 3, 0], 4.2, hours=1), bess.EnergyCost(pd.Series([100.0, 100, 100, 200])), 2)
    assert served_kw(result) == [0, 0, 5, 0] and result.summary["fallback_steps"] == 0
    assert events(result, "overdue").step.tolist() == [1] and "min_p_mw" in events(result, "overdue").note.iloc[0]


def test_the_baseline_leaves_no_rest_that_it_could_not_serve():
    net, dispatch = charger([12, 0, 0], 4.2)
    assert served_kw(bess.IdleController(net, 60, dispatch=dispatch).run(net, range(3), verbose=False)) == [7.8, 4.2, 0]


def test_the_baseline_of_a_short_island_switches_it_off_rather_than_down():
    """The slack gen gives up to 60 kW, and the other set 2."""
    net, dispatch = charger([6, 0], 4.2, load=[0.059, 0.03], held_by="gen")
    dispatch |= add_unit(net, "sgen", min_p_mw=0, max_p_mw=0.002)
    result = bess.IdleController(net, 60, dispatch=dispatch).run(net, range(2), verbose=False)
    assert served_kw(result) == [0, 6] and result.summary["shed_mwh"] == 0
