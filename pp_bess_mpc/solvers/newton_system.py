"""The linear system of a primal-dual Newton step, factorised by qdldl."""

import numpy as np
import qdldl
import scipy.sparse as sp

from pp_bess_mpc._arrays import Floats, Indices

_PRIMAL_SHIFT, _DUAL_SHIFT = 1e-7, 1e-8
"""On the diagonal, since qdldl does not pivot. With a smaller product, rounding can turn a pivot's sign.

They change the steps a little, but not the point to which the steps lead.
"""


def by_column(values: Floats, rows: Indices, columns: Indices, shape: tuple[int, int]) -> sp.csc_array:
    """A matrix from entries that are sorted by column, then by row."""
    return sp.csc_array((values, rows, np.searchsorted(columns, np.arange(shape[1] + 1))), shape=shape)


class NewtonSystem:
    """For one pattern of `min x P x / 2 + q x` with `A x + b` zero, then non-negative, then in circles (t, d, q).

    The upper triangle of P must hold the whole diagonal.

    A circle enters the system as three rows: its room, which must not be negative, and its curvature along d and q.
    Outside the circle the room is `t - |(d, q)|`. Inside it is `(t - |(d, q)|^2 / t) / 2`, which has no kink at the
    centre for the steps to swing around.
    """

    def __init__(
        self, hessian: tuple[Indices, Indices], matrix: tuple[Indices, Indices], size: int, counts: tuple[int, int, int]
    ) -> None:
        self.size, (self.equalities, linear, self.circles) = size, counts
        self.flat = flat = self.equalities + linear
        rows, columns = matrix
        self._matrix = by_column(np.zeros(len(rows)), rows, columns, (flat + 3 * self.circles, size))
        self._transposed = self._matrix.T
        self._on_diagonal, above = (np.flatnonzero(test(*hessian)) for test in (np.equal, np.less))
        source = np.concatenate([np.arange(len(hessian[0])), above])
        both = np.concatenate([hessian[0], hessian[1][above]]), np.concatenate([hessian[1], hessian[0][above]])
        self._hessian = sp.csr_array((source + 1.0, both), shape=(size, size))
        self._mirror = self._hessian.data.astype(int) - 1
        self._round = np.flatnonzero(rows >= flat)
        self._straight = np.flatnonzero(rows < flat)
        self._part = rows[self._round] - flat
        total, weights = size + flat + 3 * self.circles, np.arange(size, size + flat + 3 * self.circles)
        # A circle's room has all its entries. Its curvature along d has those of d and of t, and likewise for q.
        circle, part = np.divmod(self._part, 3)
        of_t, of_d_or_q = np.flatnonzero(part == 0), np.flatnonzero(part > 0)
        of_circles = np.r_[np.arange(len(part)), of_t, of_t, of_d_or_q]
        into = np.r_[0 * part, 1 + 0 * of_t, 2 + 0 * of_t, part[of_d_or_q]]
        self._turned = self._round[of_circles]
        self._turned_by = np.r_[self._part, 3 * circle[of_t] + 1, 3 * circle[of_t] + 2]
        """The part of the normals by which each of those entries is multiplied. Those that come after are not."""
        at_row = np.concatenate([hessian[0], columns[self._straight], weights, columns[self._turned]])
        circle_rows = size + flat + circle[of_circles] + self.circles * into
        at_column = np.concatenate([hessian[1], size + rows[self._straight], weights, circle_rows])
        places, place = np.unique(at_column * total + at_row, return_inverse=True)
        self._system = by_column(np.zeros(len(places)), places % total, places // total, (total, total))
        ends = np.cumsum([len(hessian[0]), len(self._straight), len(weights)])
        self._hessian_at, self._straight_at, self._weights_at, turning_at = np.split(place, ends)
        self._turning_at, self._turning = np.unique(turning_at, return_inverse=True)
        self._factors: qdldl.Solver | None = None

    def load(self, hessian: Floats, entries: Floats) -> None:
        """Take the entries of P and A."""
        self._matrix.data[:] = self._transposed.data[:] = entries
        self._hessian.data[:] = hessian[self._mirror]
        self._system.data[self._hessian_at], self._system.data[self._straight_at] = hessian, entries[self._straight]
        self._system.data[self._hessian_at[self._on_diagonal]] += _PRIMAL_SHIFT

    def rows(self, x: Floats, offset: Floats) -> tuple[Floats, Floats, Floats]:
        """The rows' values with each circle as one row, and the circles' normals and radii."""
        values = self._matrix @ x + offset
        if not self.circles:
            return values, values[:0], values[:0]
        t, d, q = values[self.flat :].reshape(-1, 3).T
        square = d * d + q * q
        radius = np.maximum(np.sqrt(square), t) + 1e-100
        share = square / (radius * radius)
        normal = np.column_stack([(1 + share) / 2, -d / radius, -q / radius])
        return np.concatenate([values[: self.flat], t - radius * normal[:, 0]]), normal, radius

    def one_for_each_circle(self, duals: Floats) -> Floats:
        return np.concatenate([duals[: self.flat], duals[self.flat :: 3]])

    def three_for_each_circle(self, z: Floats, normal: Floats) -> Floats:
        return np.concatenate([z[: self.flat], (z[self.flat :, None] * normal).ravel()]) if self.circles else z

    def gradients(self, x: Floats, cost: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """That of the cost, and what the multipliers leave of it."""
        gradient = self._hessian @ x + cost
        return gradient, gradient - self._transposed @ duals

    def shares(self, residual: Floats) -> Floats:
        """For each linear inequality, the change of its multiplier alone that would remove most of the residual."""
        matrix, linear = self._matrix, slice(self.equalities, self.flat)
        squares = np.bincount(matrix.indices, matrix.data**2, matrix.shape[0])
        return (matrix @ residual)[linear] / (squares[linear] + 1e-12)

    def factorise(self, weights: Floats, normal: Floats) -> qdldl.Solver:
        """`weights` has an entry for each row, then for the circles' curvatures. A zero pivot raises an error."""
        system = self._system
        system.data[self._weights_at] = -weights - _DUAL_SHIFT
        if self.circles:
            entries = self._matrix.data[self._turned]
            entries[: len(self._turned_by)] *= normal.ravel()[self._turned_by]
            system.data[self._turning_at] = np.bincount(self._turning, entries)
        factors, self._factors = self._factors, None
        if factors is None:
            factors = qdldl.Solver(system, upper=True)
        else:
            factors.update(system, upper=True)
        self._factors = factors
        return factors
