"""The baseline's choice of sets, against trying every combination."""

import itertools

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import minimize

import pp_bess_mpc as bess
from tests.support.microgrids import add_unit, site
from tests.support.nets import run_quietly


def followed(load, sets):
    """Each set is its size, and its cost at no load, per MWh and per MW squared. It runs from 30 % of its size."""
    net = site(load, held_by="battery")
    for size, fixed, price, square, *start in sets:
        limits = {"min_p_mw": 0.3 * size, "max_p_mw": size, "start_cost": sum(start)}
        add_unit(net, price=price, fixed=fixed, square=square, can_stop=True, **limits)
    net.storage["max_e_mwh"] = 1e-5
    idle = bess.IdleController(net, 60, objective=bess.GenerationCost(), dispatch={"gen": net.gen.index.tolist()})
    run_quietly(net, range(len(load)))
    return idle.result


def least_cost(load, sets):
    costs = []
    for runs in itertools.product((False, True), repeat=len(sets)):
        size, fixed, price, square = np.array(sets)[list(runs)].T
        if 0.3 * size.sum() <= load <= size.sum():
            best = minimize(
                lambda p, price=price, square=square: price @ p + square @ p**2,
                size * load / size.sum(),
                bounds=np.c_[0.3 * size, size],
                constraints={"type": "eq", "fun": lambda p: p.sum() - load},
            )
            costs.append(best.fun + fixed.sum())
    return min(costs)


@pytest.mark.parametrize("seed", range(2))
def test_the_cheapest_sets_cover_the_load(seed):
    rng = np.random.default_rng(seed)
    sets = [(size, *rng.uniform([1, 220, 0], [8, 300, 900 * seed])) for size in (0.04, 0.07, 0.1, 0.2)]
    load = rng.uniform(0.02, 0.38, 6)
    result = followed(load, sets)
    assert result.unit_cost.sum(axis=1).tolist() == pytest.approx([least_cost(mw, sets) for mw in load], rel=2e-3)
    assert result.summary["shed_mwh"] == 0


def test_of_many_sets_no_more_run_than_the_load_needs():
    result = followed([0.015, 0.1199], [(0.02, 1, 260, 0)] + [(0.05, 3, 200 + one, 0) for one in range(11)])
    assert result.unit_p_mw.loc[0, "gen 0"] == pytest.approx(0.015, abs=2e-4)
    assert result.unit_p_mw.loc[1].tolist() == pytest.approx([0.02, 0.05, 0.05] + [0] * 9, abs=2e-4)


@pytest.mark.parametrize(("start_cost", "starts"), [(1, 1), (100, 0)])
def test_a_set_is_swapped_only_if_that_repays_its_start(start_cost, starts):
    result = followed([0.15, 0.08], [(0.1, 4, 260, 0, start_cost), (0.25, 10, 250, 0, start_cost)])
    assert result.units.starts["gen 0"] == starts


def test_a_piecewise_cost_is_followed_from_knee_to_knee():
    net = site([0.07], held_by="gen")
    dispatch = add_unit(net, price=None)
    pp.create_pwl_cost(net, 1, "gen", [[0, 0.03, 100], [0.03, 0.07, 400]])
    idle = bess.IdleController(net, 60, objective=bess.GenerationCost(), dispatch=dispatch)
    run_quietly(net, [0])
    assert idle.result.unit_p_mw.loc[0].tolist() == pytest.approx([0.04, 0.03], abs=1e-5)
