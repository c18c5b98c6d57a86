"""Programs stated with our own linear expressions, against the same programs in cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

from pp_bess_mpc._arrays import Pattern
from pp_bess_mpc.errors import Infeasible
from pp_bess_mpc.solvers.compiling import compile_problem
from pp_bess_mpc.solvers.conic import ConicSolver
from pp_bess_mpc.solvers.program import Program

STEPS = 5


@pytest.mark.parametrize("seed", range(4))
def test_each_kind_of_expression_means_what_it_does_in_cvxpy(seed):
    random = np.random.default_rng(seed)
    gain, slope, entries = random.uniform(0.5, 1, (STEPS, 2)), random.normal(size=(STEPS, 2)), random.normal(size=3)
    included, pattern = random.random((STEPS, 2)) < 0.6, Pattern(2, np.array([0, 0, 1]), np.array([0, 1, 1]))

    program = Program(STEPS)
    flow, level, top = (
        program.variables("flow", 2),
        program.variables("level", 2),
        program.variables("top", 2, once=True),
    )
    program.hold_at_zero(flow, np.arange(STEPS)[:, None] == 2)
    program.require("balance", level == gain * level.before() - flow + 0.1)
    program.require("top", level <= top)
    program.require("mixed", 2 * flow.times(pattern, entries) >= -0.5, included)
    program.require("total", (flow + 0.1).total() <= 0.9)
    program.require_circle("circle", flow, level, 1.0)
    program.add_cost(flow, slope)
    program.add_cost(top, 0.3)
    program.add_curvature(level, np.array([1.0, 0.2, 2.0]), pattern)
    own = cp.Variable((STEPS, 2))
    program.attach("swing", compile_problem(cp.norm1(cp.diff(own[:, 1])), [], [own]), [flow], np.ones(1), 0.2)
    ours = ConicSolver(warm_start=True).solve(program)

    f, e, t = cp.Variable((STEPS, 2)), cp.Variable((STEPS, 2)), cp.Variable((1, 2))
    matrix = np.array([entries[:2], [0, entries[2]]])
    balance = e == cp.multiply(gain, cp.vstack([np.zeros((1, 2)), e[:-1]])) - f + 0.1
    rules = [f[2] == 0, balance, e <= np.ones((STEPS, 1)) @ t, (2 * f @ matrix.T)[included] >= -0.5]
    rules += [cp.sum(f, axis=1) <= 0.7, cp.square(f) + cp.square(e) <= 1]
    curved = sum(cp.quad_form(row, np.array([[1.0, 0.2], [0.2, 2.0]])) for row in e) / 2
    cost = cp.sum(cp.multiply(slope, f)) + 0.3 * cp.sum(t) + curved + 0.2 * cp.norm1(cp.diff(f[:, 1]))
    cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL")
    for variables, truth in ((flow, f), (level, e), (top, t)):
        np.testing.assert_allclose(ours[variables], truth.value, atol=2e-3)
    np.testing.assert_allclose(np.abs(ours.multipliers("balance")), np.abs(balance.dual_value), atol=5e-3)


def test_a_row_whose_variables_are_all_held_still_counts():
    program = Program(2)
    held, free = program.variables("held", 1), program.variables("free", 1)
    program.hold_at_zero(held)
    program.add_curvature(free, 1.0)
    program.require("impossible", held >= 1)
    with pytest.raises(Infeasible):
        ConicSolver(warm_start=True).solve(program)
