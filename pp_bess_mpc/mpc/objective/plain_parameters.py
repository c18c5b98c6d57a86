"""Rewriting a term so that cvxpy can compile it once, and its parameters can then be filled with plain numbers.

cvxpy replaces a symmetric, diagonal, sparse or complex parameter with others of its own, and cannot compile a function
of a parameter. So each of these becomes a dense real parameter, whose value follows the user's.
"""

from collections.abc import Callable, Container
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.utilities.scopes import dpp_scope

from pp_bess_mpc._arrays import Array

_STRUCTURES = ("symmetric", "diag", "PSD", "NSD", "sparsity", "hermitian", "complex", "imag")


def value_of(expression: cp.Expression) -> Array | None:
    """As a dense array."""
    if isinstance(expression, cp.Parameter) and expression.sparse_idx is not None:
        value = expression.value_sparse
    else:
        value = expression.value
    return None if value is None else value.toarray() if sp.issparse(value) else np.asarray(value)


def with_plain_parameters(node: Any, inputs: Container[int]) -> Any:
    """An expression or a constraint, rewritten. `inputs` are the ids of the parameters that the plan itself fills."""
    if not node.parameters() and cp.QuadForm not in node.atoms():
        return node
    if not node.args:
        is_structured = isinstance(node, cp.Parameter) and any(node.attributes[name] for name in _STRUCTURES)
        return _following(node) if is_structured else node
    arguments = [with_plain_parameters(argument, inputs) for argument in node.args]
    if isinstance(node, cp.QuadForm) and _is_the_users(node.args[1], inputs):
        rewritten = _as_squares(*arguments) if node.is_atom_convex() else -_as_squares(*arguments)
    else:
        rewritten = node.copy(arguments)
    with dpp_scope():
        is_function = _is_the_users(rewritten, inputs) and not rewritten.is_affine()
    return _following(rewritten) if is_function else rewritten


def _is_the_users(node: Any, inputs: Container[int]) -> bool:
    """Whether it is made of constants and the user's own parameters alone."""
    is_given = isinstance(node, cp.Expression) and not node.variables()
    return is_given and not any(parameter.id in inputs for parameter in node.parameters())


def _following(expression: cp.Expression) -> cp.Expression:
    def part(take: Callable[[Any], Array], **sign: bool) -> cp.Parameter:
        return cp.CallbackParam(lambda: take(value_of(expression)), expression.shape, **sign)

    if expression.is_complex():
        return part(np.real) + 1j * part(np.imag)
    return part(np.real, nonneg=expression.is_nonneg(), nonpos=expression.is_nonpos() and not expression.is_nonneg())


def _as_squares(vector: cp.Expression, matrix: cp.Expression) -> cp.Expression:
    """The size of a definite `quad_form` as a sum of squares, which cvxpy compiles with parameters."""

    def root() -> Array:
        weights, axes = np.linalg.eigh(np.asarray(value_of(matrix)))
        return (axes * np.sqrt(np.abs(weights))).conj().T

    factor = cp.Constant(root())
    if matrix.parameters():
        factor = cp.CallbackParam(lambda: root().real, matrix.shape)
        if matrix.is_complex():
            factor = factor + 1j * cp.CallbackParam(lambda: root().imag, matrix.shape)
    rotated = factor @ vector
    if rotated.is_complex():
        rotated = cp.hstack([cp.real(rotated), cp.imag(rotated)])
    return cp.sum_squares(rotated)
