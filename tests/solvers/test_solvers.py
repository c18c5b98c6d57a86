"""The compiled problem against cvxpy's own answer, and the warm correction against Clarabel."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
import scipy.sparse as sp

import pp_bess_mpc as bess
from pp_bess_mpc.mpc import planner
from pp_bess_mpc.solvers.centring import Centring
from pp_bess_mpc.solvers.compiling import compile_problem
from pp_bess_mpc.solvers.linear import Cone
from pp_bess_mpc.solvers.newton import Newton
from tests.support.nets import PRICE, controlled, drive, empty_net, feeder, island

CASES = {
    "island": lambda: (island(60, 45 + 45 * np.sin(np.arange(40) / 3), 40, soc_percent=(20.5, 50, 75, 100)), 1, {}),
    "curtailing": lambda: (feeder(trafo_mva=0.04), 60, {"curtail": True}),
    "prices": lambda: (feeder(), 60, {"objective": bess.EnergyCost(PRICE + PRICE.index, 50) + bess.Peak(300)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_starting_warm_saves_clarabel_calls_and_changes_nothing_else(case, solver_calls):
    outcomes = []
    for warm_start in (False, True):
        (net, minutes, options), solver_calls.count = CASES[case](), 0
        outcomes.append((controlled(net, range(16), minutes, 8, warm_start=warm_start, **options), solver_calls.count))
    (cold, cold_calls), (warm, warm_calls) = outcomes
    assert warm_calls < 0.6 * cold_calls
    assert warm.summary["cost"] == pytest.approx(cold.summary["cost"], rel=1e-4)
    np.testing.assert_allclose(warm.p_mw, cold.p_mw, atol=1e-4)


def test_the_compiled_problem_reproduces_its_constraints():
    x, gain, bound = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    constraints = [cp.sum(x) == bound, cp.multiply(gain, x) <= 4, cp.SOC(bound + 5, x[:2])]
    compiled = compile_problem(gain @ x, constraints, [x])
    theta = compiled.new_parameters()
    theta[compiled.slots[gain.id]], theta[compiled.slots[bound.id]] = (1, 2, 3), 2
    entries, offset, cost = compiled.numbers(theta)
    rows = sp.coo_array((entries, (compiled.rows, compiled.columns))) @ np.array([1.0, 10, 100]) + offset
    np.testing.assert_allclose([abs(rows[0]), *rows[1:]], [109, 3, -16, -296, 7, 1, 10])
    assert cost.tolist() == [1, 2, 3]
    assert compiled.cone.tolist() == [Cone.ZERO] + [Cone.NONNEGATIVE] * 3 + [Cone.SECOND_ORDER] * 3


def corrected(hessian, cost, matrix, offset, counts, start):
    hessian, matrix = (sp.coo_array(sp.csc_array(dense)) for dense in (np.triu(hessian), matrix))
    newton = Newton((hessian.row, hessian.col), (matrix.row, matrix.col), len(cost), counts)
    return newton.correct(hessian.data, cost, matrix.data, offset, (start, np.zeros(len(offset))), np.inf)


def test_the_correction_is_optimal_or_declines():
    answered = 0
    for seed in range(25):
        random = np.random.default_rng(seed)
        root, matrix, cost = random.normal(size=(6, 6)), random.normal(size=(13, 6)), 3 * random.normal(size=6)
        offset = np.r_[random.normal(size=2), random.uniform(-0.5, 2, 5), 2, 0, 0, 1.5, 0.3, 0]
        matrix[10] = 0
        x = cp.Variable(6)
        rows = matrix @ x + offset
        rules = [rows[:2] == 0, rows[2:7] >= 0, cp.SOC(rows[7], rows[8:10]), cp.SOC(rows[10], rows[11:])]
        problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + cost @ x), rules)
        problem.solve(solver="CLARABEL")
        found = corrected(root.T @ root, cost, matrix, offset, (2, 5, 2), random.normal(size=6))
        if found is not None:
            assert problem.status == "optimal"
            np.testing.assert_allclose(found[0], x.value, atol=1e-3)
            answered += 1
    assert 10 <= answered < 25


def test_a_correction_gets_through_where_every_bound_changes():
    """A linear cost that turns round sends each variable from one end of its range to the other."""
    size, box = 30, np.vstack([np.eye(30), -np.eye(30)])
    hessian, matrix = sp.coo_array(sp.eye_array(size)), sp.coo_array(sp.csc_array(box))
    newton = Newton((hessian.row, hessian.col), (matrix.row, matrix.col), size, (0, 2 * size, 0))
    cost, found, centring = np.linspace(-3, 3, size), (np.zeros(size), np.zeros(2 * size)), Centring()
    gaps = []
    for sign in (1, -1, -1):
        found = newton.correct(np.zeros(size), sign * cost, matrix.data, np.ones(2 * size), found, np.inf, centring)
        np.testing.assert_allclose(found[0], -np.sign(sign * cost), atol=1e-3)
        gaps.append(centring.gap)
    assert gaps[1] > 1e3 * gaps[2]


def test_batteries_that_take_over_from_each_other_do_not_cost_a_solve_each():
    """All are small, and each stands further from the load than the one before."""
    net = empty_net()
    pp.create_buses(net, 13, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, range(12), range(1, 13), 1.0, 0.3, 0.1, 0, 1.0)
    drive(net, "load", "q_mvar", pp.create_load(net, 12, 0), np.full(4, 2.0))
    for bus in range(1, 13):
        bess.create_battery(net, bus, max_e_mwh=0.2, sn_mva=0.1)
    result = controlled(net, range(1), 60, 2)
    np.testing.assert_allclose(np.hypot(result.p_mw, result.q_mvar), 0.1, rtol=1e-3)
    assert result.steps.solves.iloc[0] <= 4


@pytest.mark.slow
def test_a_whole_plan_that_does_not_settle_says_so(monkeypatch):
    def notes():
        scheduled = bess.schedule(feeder(), range(6), 60, verbose=False)
        prices = {"annual_price_per_mwh": 10, "annual_price_per_mva": 10, "objective": bess.EnergyCost(PRICE, 0)}
        sized = bess.size_batteries(feeder(), range(24), 60, [2], verbose=False, **prices)
        return [any("had not settled" in note for note in one) for one in (scheduled.notes, sized.result.notes)]

    assert notes() == [False, False]
    monkeypatch.setattr(planner, "_SETTLED_PU", -1.0)
    assert notes() == [True, True]
