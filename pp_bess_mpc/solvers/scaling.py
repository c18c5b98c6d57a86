"""Scaling a compiled problem so that its rows and its own variables are near 1, whatever units it was written in.

This is geometric scaling (Curtis and Reid): the logarithms of the variables' and the rows' sizes are fitted by least
squares. A square needs more. cvxpy writes x^2 <= t as the rotated cone x^2 <= t * 1, which a solver cannot resolve
if x is far from 1. So the two factors of a rotated cone get a size each, and its other rows their geometric mean.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.solvers.compiling import Compiled
from pp_bess_mpc.solvers.linear import Cone

_RIDGE = 1e-9


def _sides(compiled: Compiled, rows: Indices, columns: Indices, values: Floats) -> Floats:
    """For each entry: +1 in a rotated cone's first factor, -1 in its second, and 0 anywhere else.

    The first two rows of such a cone are the factors' sum and their difference.
    """
    head, shape = compiled.head[rows], (compiled.height, compiled.width + 1)
    leading = (compiled.cone[rows] == Cone.SECOND_ORDER) & (rows - head < 2)
    if not leading.any():
        return np.zeros(len(rows))
    first, second = (
        sp.csr_array((values[here], (head[here], columns[here])), shape=shape)
        for here in (leading & (rows == head), leading & (rows > head))
    )
    sign = first.multiply(second).sign()
    alike = abs(abs(first) - abs(second)).sum(axis=1) <= 1e-12 * abs(first).sum(axis=1)
    rotated = alike & ((sign > 0).sum(axis=1) > 0) & ((sign < 0).sum(axis=1) > 0)
    sides = np.zeros(len(rows))
    sides[leading] = sign[head[leading], columns[leading]] * rotated[head[leading]]
    return sides


class Scaling:
    """The sizes of all variables and rows, as functions of the sizes of the first `known` variables."""

    def __init__(self, compiled: Compiled, typical_parameters: Floats, known: int) -> None:
        self._compiled, self._known = compiled, known
        height, width = compiled.height, compiled.width
        entries, offset, _ = compiled.numbers(typical_parameters)
        # The offset is treated as one more column, whose size is 1.
        rows, columns = np.r_[compiled.rows, np.arange(height)], np.r_[compiled.columns, np.full(height, width)]
        values, head = np.r_[entries, offset], compiled.head[rows]
        sides = _sides(compiled, rows, columns, values)

        # A cone has one size, stored at its head. A rotated one has a second, in the next row.
        rotated = np.isin(head, head[sides != 0])
        share_of_second = np.where(rotated, (1 - sides) / 2, 0.0)
        entry = np.arange(len(rows))
        self._row_sizes = sp.csr_array(
            (np.r_[1 - share_of_second, share_of_second], (np.r_[entry, entry], np.r_[head, head + rotated])),
            shape=(len(rows), height),
        )
        self._columns = columns

        # A bound says nothing about a size, but a factor that is a constant does.
        factor = head + (sides < 0)
        constant_factor = (sides != 0) & ~np.isin(factor, factor[(sides != 0) & (columns < width)])
        fitted = np.flatnonzero((values != 0) & ((columns < width) | constant_factor))
        column_sizes = sp.eye_array(width + 1, format="csr")[columns[fitted]]
        self._given, self._logarithms = column_sizes[:, :known], np.log(np.abs(values[fitted]))
        self._unknown = sp.hstack([column_sizes[:, known:width], -self._row_sizes[fitted]], format="csr")
        ridge = _RIDGE * sp.eye_array(self._unknown.shape[1])
        self._normal_equations = splu(sp.csc_array(self._unknown.T @ self._unknown + ridge)) if height else None

    def _fit(self, known_sizes: Floats) -> tuple[Floats, Floats]:
        """The size of each variable, and the logarithm of each row's."""
        own = self._compiled.width - self._known
        solved = np.zeros(own + self._compiled.height)
        if self._normal_equations is not None:
            residual = self._logarithms + self._given @ np.log(known_sizes)
            solved = self._normal_equations.solve(-self._unknown.T @ residual)
        return np.r_[known_sizes, np.exp(solved[:own])], solved[own:]

    def sizes(self, known_sizes: Floats) -> Floats:
        return self._fit(known_sizes)[0]

    def scaled(self, known_sizes: Floats, units: Floats) -> Compiled:
        """The problem with its rows near 1, in which a 1 of each variable stands for `units` of the original."""
        row_factors = np.exp(-self._row_sizes @ self._fit(known_sizes)[1])
        factors = np.r_[row_factors * np.r_[units, 1.0][self._columns], units]
        return replace(self._compiled, tensor=sp.csr_array(sp.diags_array(factors) @ self._compiled.tensor))
