"""A day with a diesel set that can stop, PV, a battery and a flexible load, against a MILP on a copper plate."""

import cvxpy as cp
import numpy as np
import pytest

import pp_bess_mpc as bess
from tests.support.microgrids import add_flexible, add_unit, site
from tests.support.nets import HOURS, LOAD, PRICE, PV, assert_sound, controlled, drive

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
ASKED = 0.012 * ((HOURS >= 5) & (HOURS < 8) | (HOURS >= 17) & (HOURS < 20))
SUN, BUY = 0.55 * PV, 2.2 * PRICE


def least_cost(has_grid):
    """In kW and hours."""
    diesel, charge, discharge, pv, served, bought = (cp.Variable(24, nonneg=True) for _ in range(6))
    on = cp.Variable(24, boolean=True)
    energy, asked = 50 + cp.cumsum(0.95 * charge - discharge / 0.95), 1e3 * np.cumsum(ASKED)
    rules = [
        diesel + discharge + pv + bought == 1e3 * LOAD + charge + served,
        *(diesel >= 20 * on, diesel <= 70 * on, pv <= 1e3 * SUN, bought <= 1e3 * has_grid),
        *(charge <= 100, discharge <= 100, energy >= 0, energy <= 100),
        *(served <= 20, cp.cumsum(served) <= asked, cp.cumsum(served)[4:] >= asked[:-4], cp.sum(served) == asked[-1]),
    ]
    starts = on[0] + cp.sum(cp.pos(cp.diff(on)))
    cost = 0.25 * cp.sum(diesel) + 3 * cp.sum(on) + 2 * starts + BUY.to_numpy() / 1e3 @ bought
    return cp.Problem(cp.Minimize(cost), rules).solve(cp.HIGHS, mip_rel_gap=1e-7)


def microgrid(held_by, table="gen", ohm=1e-5):
    net = site(LOAD, SUN, held_by, ohm)
    if held_by == "grid":
        bess.create_battery(net, 0, 0.1, 0.1, 50, 0.95)
    dispatch = add_unit(net, table, price=250, fixed=3, can_stop=True, start_cost=2) | add_flexible(net, ASKED, 4, 0.02)
    objective = bess.GenerationCost() + bess.EnergyCost(BUY, 0) if held_by == "grid" else bess.GenerationCost()
    return net, {"dispatch": dispatch, "objective": objective}


@pytest.mark.slow
@pytest.mark.parametrize(("held_by", "table"), [("grid", "sgen"), ("battery", "gen")])
def test_it_costs_what_the_milp_finds(held_by, table):
    net, options = microgrid(held_by, table)
    result = controlled(net, range(24), **options)
    assert_sound(result)
    assert result.summary["cost"] == pytest.approx(least_cost(held_by == "grid"), rel=5e-3)
    assert result.summary["shed_mwh"] == result.summary["violation_steps"] == result.summary["fallback_steps"] == 0
    assert 0 < (result.unit_p_mw.iloc[:, 0] > 0).sum() < 24


@pytest.mark.slow
@pytest.mark.parametrize("held_by", ["grid", "battery"])
def test_with_losses_it_costs_what_the_exact_problem_does_for_the_same_starts(held_by):
    results = []
    for formulation in ("convex", "nonconvex"):
        net, options = microgrid(held_by, ohm=0.04)
        net.gen["can_stop"] = False
        drive(net, "gen", "scaling", 0, np.isin(HOURS, [1, 2, 18, 19, 20, 21]).astype(float))
        results.append(controlled(net, range(24), formulation=formulation, **options).summary)
    convex, exact = results
    assert convex["shed_mwh"] == convex["fallback_steps"] == exact["fallback_steps"] == 0
    assert convex["cost"] == pytest.approx(exact["cost"], rel=1e-3)
