"""The search for either-or decisions: its bound, its gap, and the order of priority, against cases worked by hand."""

import numpy as np
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.errors import SolverFailure
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.solvers import search
from tests.support import site_milp as milp
from tests.support.microgrids import add_unit, site
from tests.support.nets import At, controlled, drive, plate

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
FUEL = bess.GenerationCost()
LOAD = np.array([240.0, 90, 180])
SETS = [milp.Unit(10, 280, *costs, can_stop=True) for costs in ((5, 150, 0.11), (1.2, 600, 0.085), (1, 330, 0.12))]


def with_sets(net, sets):
    for one in sets:
        columns = {"min_p_mw": one.least, "max_p_mw": one.most, "can_stop": True, "start_cost": one.start_cost}
        add_unit(net, "sgen", 1, one.price, one.no_load, one.square, **columns)
    return {"sgen": net.sgen.index.tolist()}


def power_station(*terms, actions=()):
    """Three sets of 280 MW beside a battery of 1 kW."""
    net = plate(LOAD, kv=110, sn_mva=1e-3, max_e_mwh=1e-3)
    At(net, actions)
    objective = sum(terms, FUEL + bess.EnergyCost(500, 0))
    return controlled(net, range(3), objective=objective, dispatch=with_sets(net, SETS))


@pytest.mark.slow
@pytest.mark.parametrize("terms", [(), (bess.Peak(1e5, reached_mw=300),)], ids=["alone", "with a sunk peak"])
def test_large_sets_with_square_costs_are_chosen_at_their_best(terms):
    result, least = power_station(*terms), milp.best(3, 1, [milp.Load(LOAD), *SETS, milp.EnergyCost(500, 0)]).cost
    assert result.summary["cost_generation_cost"] == pytest.approx(least, rel=2e-4)
    assert not result.notes and result.summary["search_gap_percent"] < 0.05


def test_a_search_that_runs_out_of_effort_keeps_the_last_plans_choice_and_says_so(monkeypatch):
    def stop_all_sets(linear, *_, **__):
        return search.Proposal(0 * linear.cost, -np.inf, 10**6)

    best = power_station().summary["cost"]
    result = power_station(actions={1: lambda _: monkeypatch.setattr(search, "propose", stop_all_sets)})
    assert result.summary["cost"] == pytest.approx(best, rel=1e-5)
    assert any("may cost more than the best" in note for note in result.notes)
    assert result.steps.search_gap_percent[0] < 0.05 < 0.2 < result.summary["search_gap_percent"]


def test_a_set_that_could_not_pay_even_in_part_needs_no_proposal(monkeypatch):
    monkeypatch.setattr(search, "propose", None)
    net = site([0.05] * 3)
    dispatch = add_unit(net, fixed=2, can_stop=True, start_cost=1)
    result = controlled(net, range(3), objective=FUEL + bess.EnergyCost(pd.Series([90.0, 250, 120])), dispatch=dispatch)
    assert result.summary["cost"] == pytest.approx(23, abs=1e-3)


@pytest.mark.parametrize("dear", [{"start_cost": 1e6}, {"fixed": 1e6}, {"square": 1e8}])
@pytest.mark.parametrize("floor", ["car", "final_soc_percent"])
def test_no_cost_of_a_set_outweighs_a_floor(dear, floor):
    """The grid can give all but 0.1 kWh of it."""
    net = site([0.02] * 3)
    battery, options = bess.create_battery(net, 1, 0.06, 0.011, 50, 1, min_p_mw=0), {"final_soc_percent": 60}
    if floor == "car":
        drive(net, "storage", "min_e_mwh", battery, [0, 0, 0.036])
        options = {}
    objective = FUEL + bess.EnergyCost(200, 0) + bess.GridLimit(0.02 + 0.0059 / 3)
    result = controlled(net, range(3), objective=objective, dispatch=add_unit(net, can_stop=True, **dear), **options)
    assert result.soc_percent[battery].iloc[-1] > 59.99 and (result.unit_p_mw["gen 0"] > 0).sum() == 1


def test_an_island_sheds_much_rather_than_go_dark_by_a_little():
    """The battery lacks room for 0.1 kWh of the set's surplus. Once it has given its 5.1 kWh, it has the room."""
    net = site([0.01] * 2, held_by="battery")
    net.storage[["max_e_mwh", "soc_percent", "eta_charge", "eta_discharge"]] = 0.03, 17.0, 1.0, 1.0
    dispatch = add_unit(net, min_p_mw=0.035, can_stop=True)
    summary = controlled(net, range(2), objective=FUEL, dispatch=dispatch).summary
    assert summary["blackout_steps"] == summary["fallback_steps"] == 0
    assert summary["shed_mwh"] == pytest.approx(0.0049, abs=5e-5)


def test_a_lossless_battery_that_holds_an_island_can_be_filled():
    net = site([0.01, 0.1], held_by="battery")
    net.storage[["max_e_mwh", "soc_percent", "eta_charge", "eta_discharge"]] = 0.02, 0.0, 1.0, 1.0
    result = controlled(net, range(2), objective=FUEL, dispatch=add_unit(net))
    assert result.summary["fallback_steps"] == 0 and result.soc_percent[0][0] > 99.99


def test_the_fallback_lets_a_battery_take_a_sets_minimum_load_before_it_sheds(monkeypatch):
    """The slack gen gives 10 to 60 kW, and the load is 65."""

    def fail(*_):
        raise SolverFailure("no solver")

    monkeypatch.setattr(Planner, "plan", fail)
    net = site([0.065], held_by="gen")
    bess.create_battery(net, 1, 0.1, 0.02, 0)
    result = controlled(net, [0], objective=FUEL, dispatch=add_unit(net, min_p_mw=0.06, can_stop=True))
    assert result.summary["fallback_steps"] == 1 and result.summary["shed_mwh"] == 0
    assert result.p_mw[0][0] == pytest.approx(0.005, abs=1e-4)


def test_a_run_with_no_choice_has_no_gap_and_a_schedule_has_its_own():
    assert controlled(plate([0.1]), [0]).summary["search_gap_percent"] is None
    net = plate(LOAD, kv=110)
    options = {"objective": FUEL + bess.EnergyCost(500, 0), "dispatch": with_sets(net, SETS)}
    assert 0 <= bess.schedule(net, range(3), 60, verbose=False, **options).summary["search_gap_percent"] < 0.05
