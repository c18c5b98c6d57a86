"""A term's own cvxpy parameters keep their values, and its variables their attributes."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import pp_bess_mpc as bess
from tests.support.nets import controlled, plate, run

FULL, DIAGONAL = np.array([[1.0, 0.3], [0.3, 0.9]]), np.diag([1.0, 0.8])
UPPER, HERMITIAN = np.triu(FULL), FULL + np.array([[0, 0.4j], [-0.4j, 0]])


def two_batteries():
    net = plate([0, 0], soc_percent=50, max_e_mwh=10)
    bess.create_battery(net, 1, 10, 1, 50)
    return net


def term(cost):
    """It pays 1 for each MW that the batteries take, and `cost` of their two powers in each step."""

    class Mine(bess.Term):
        def cost(self, plan):
            return sum(cost(plan.p_mw[block]) - cp.sum(plan.p_mw[block]) for block in range(len(plan.hours)))

    return Mine()


def squares(weights, p):
    return cp.sum_squares(cp.abs(weights @ p))


KINDS = {
    "symmetric": ({"symmetric": True}, FULL, squares, lambda w: w.T @ w),
    "diagonal": ({"diag": True}, DIAGONAL, squares, lambda w: w.T @ w),
    "sparse": ({"sparsity": np.nonzero(UPPER)}, UPPER, squares, lambda w: w.T @ w),
    "bounded": ({"bounds": [0, 9]}, UPPER, squares, lambda w: w.T @ w),
    "integer": ({"integer": True}, np.ceil(UPPER), squares, lambda w: w.T @ w),
    "complex": ({"complex": True}, UPPER + 1j * FULL, squares, lambda w: (w.conj().T @ w).real),
    "imaginary": ({"imag": True}, 1j * UPPER, squares, lambda w: (w.conj().T @ w).real),
    "PSD": ({"PSD": True}, FULL, lambda w, p: cp.quad_form(p, w), lambda w: w),
    "NSD": ({"NSD": True}, -FULL, lambda w, p: -cp.quad_form(p, w), lambda w: -w),
    "hermitian": ({"hermitian": True}, HERMITIAN, squares, lambda w: (w.conj().T @ w).real),
    "product": ({}, UPPER, lambda w, p: cp.sum_squares((w @ w) @ p), lambda w: (w @ w).T @ w @ w),
}
"""A parameter's attributes and value, a cost, and the matrix A with which that cost is p A p."""


@pytest.mark.parametrize("kind", KINDS)
def test_a_parameter_keeps_its_value_as_that_changes(kind):
    attributes, value, cost, matrix = KINDS[kind]
    weights, factors = cp.Parameter((2, 2), **attributes), iter([1, 1, 2])

    def set_next(*_, **__):
        if "sparsity" in attributes:
            weights.value_sparse = sp.coo_array(next(factors) * value)
        else:
            weights.value = next(factors) * value

    set_next()
    net = two_batteries()
    mpc = bess.MPCController(net, 60, 1, objective=term(lambda p: cost(weights, p)))
    run(net, range(2), progress_function=set_next)
    best = np.array([np.linalg.solve(matrix(factor * value), [0.5, 0.5]) for factor in (1, 2)])
    np.testing.assert_allclose(mpc.result.p_mw, best, atol=2e-3)


def bounded_by_a_parameter(p):
    extra = cp.Variable(2, bounds=[cp.Parameter(2, value=np.array([0.1, 0.3])), None])
    return cp.sum_squares(p + extra)


VARIABLES = {
    "nonneg": (lambda p: cp.sum_squares(p + cp.Variable(2, nonneg=True)), [0.5, 0.5]),
    "bounds": (lambda p: cp.sum_squares(p - cp.Variable(2, bounds=[-1, 0.2])), [0.7, 0.7]),
    "a parameter as bound": (bounded_by_a_parameter, [0.4, 0.2]),
    "diag": (lambda p: cp.sum_squares(cp.vstack([p, 2 * p]) - cp.Variable((2, 2), diag=True)), [0.125, 0.5]),
    "symmetric": (
        lambda p: cp.sum_squares(cp.vstack([p, 0 * p]) - cp.Variable((2, 2), symmetric=True)) + cp.sum_squares(p),
        [0.5, 1 / 3],
    ),
    "sparsity": (lambda p: cp.sum_squares(p - cp.Variable(2, sparsity=([0],))) + cp.sum_squares(p), [0.5, 0.25]),
    "complex": (lambda p: cp.sum_squares(cp.abs(p + 2j - cp.Variable(2, imag=True))), [0.5, 0.5]),
}


@pytest.mark.parametrize("kind", VARIABLES)
def test_a_variable_keeps_its_attributes(kind):
    cost, best = VARIABLES[kind]
    result = controlled(two_batteries(), [0], horizon=1, objective=term(cost))
    np.testing.assert_allclose(result.p_mw.loc[0], best, atol=2e-3)
    least = cp.Problem(cp.Minimize(cost(cp.Constant(best)))).solve(cp.CLARABEL) - sum(best)
    assert result.summary["cost"] == pytest.approx(least, abs=1e-4)
