"""Correcting the last step's solution into this step's, by a few primal-dual Newton steps.

Clarabel starts each solve from scratch, and so takes 10 to 20 iterations however little has changed. No packaged
solver both starts warm and takes cones to this accuracy. The answer from here is used only if it meets the optimality
conditions; in every other case, infeasibility included, Clarabel decides.
"""

from time import perf_counter

import numpy as np
import qdldl
import scipy.sparse as sp

from pp_bess_mpc._arrays import Floats, Indices, Numbers

_FEASIBLE, _OPTIMAL = 1e-7, 1e-6
_REGULARISATION = 1e-8
_WARM_GAP, _COOL_GAP = 1e-8, 1e-4
"""The least product of an inequality's slack and multiplier at the start, and again if the first steps are stuck."""
_PATIENCE, _ITERATIONS = 4, 30
_TO_BOUNDARY = 0.9995


def by_column(values: Floats, rows: Indices, columns: Indices, shape: tuple[int, int]) -> sp.csc_array:
    """A matrix from entries that are sorted by column, then by row."""
    return sp.csc_array((values, rows, np.searchsorted(columns, np.arange(shape[1] + 1))), shape=shape)


class Newton:
    """For one pattern of `min x P x / 2 + q x` with `A x + b` zero, then non-negative, then in circles (t, d, q).

    A circle enters the Newton system as two rows: the inequality `t - |(d, q)| >= 0` along its normal, and the
    circle's curvature along its tangent. The upper triangle of P must hold the whole diagonal.
    """

    def __init__(
        self, hessian: tuple[Indices, Indices], matrix: tuple[Indices, Indices], size: int, counts: tuple[int, int, int]
    ) -> None:
        self._size, (self._equalities, linear, self._circles) = size, counts
        self._flat = flat = self._equalities + linear
        rows, columns = matrix
        self._matrix = by_column(np.zeros(len(rows)), rows, columns, (flat + 3 * self._circles, size))
        self._transposed = self._matrix.T
        self._on_diagonal, above = (np.flatnonzero(test(*hessian)) for test in (np.equal, np.less))
        source = np.concatenate([np.arange(len(hessian[0])), above])
        both = np.concatenate([hessian[0], hessian[1][above]]), np.concatenate([hessian[1], hessian[0][above]])
        self._hessian = sp.csr_array((source + 1.0, both), shape=(size, size))
        self._mirror = self._hessian.data.astype(int) - 1
        self._round = np.flatnonzero(rows >= flat)
        self._straight = np.flatnonzero(rows < flat)
        self._part = rows[self._round] - flat
        total, normal = size + flat + 2 * self._circles, size + flat + self._part // 3
        weights = np.arange(size, total)
        at_row = np.concatenate(
            [hessian[0], columns[self._straight], weights, columns[self._round], columns[self._round]]
        )
        at_column = np.concatenate([hessian[1], size + rows[self._straight], weights, normal, normal + self._circles])
        places, place = np.unique(at_column * total + at_row, return_inverse=True)
        self._system = by_column(np.zeros(len(places)), places % total, places // total, (total, total))
        ends = np.cumsum([len(hessian[0]), len(self._straight), len(weights)])
        self._hessian_at, self._straight_at, self._weights_at, turning_at = np.split(place, ends)
        self._turning_at, self._turning = np.unique(turning_at, return_inverse=True)
        self._factors: qdldl.Solver | None = None

    def _inequalities(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The rows' values with each circle as one row, and the circles' normals and radii."""
        if not self._circles:
            return values, values[:0], values[:0]
        t, d, q = values[self._flat :].reshape(-1, 3).T
        length = np.hypot(d, q) + 1e-300
        normal = np.column_stack([np.ones_like(t), -d / length, -q / length])
        return np.concatenate([values[: self._flat], t - length]), normal, np.maximum(length, t)

    def _factorise(self, weights: Floats, normal: Floats) -> qdldl.Solver:
        system = self._system
        system.data[self._weights_at] = -weights - _REGULARISATION
        if self._circles:
            tangent, entries = normal[:, [0, 2, 1]] * (0, -1, 1), self._matrix.data[self._round]
            turned = np.concatenate([entries * normal.ravel()[self._part], entries * tangent.ravel()[self._part]])
            system.data[self._turning_at] = np.bincount(self._turning, turned)
        if self._factors is None:
            self._factors = qdldl.Solver(system, upper=True)
        else:
            self._factors.update(system, upper=True)
        return self._factors

    def correct(
        self,
        hessian: Floats,
        cost: Floats,
        entries: Floats,
        offset: Floats,
        start: tuple[Floats, Floats],
        seconds: float,
    ) -> tuple[Floats, Floats] | None:
        """The optimal variables and multipliers, from a start for both, or None."""
        self._matrix.data[:] = self._transposed.data[:] = entries
        self._hessian.data[:] = hessian[self._mirror]
        self._system.data[self._hessian_at], self._system.data[self._straight_at] = hessian, entries[self._straight]
        self._system.data[self._hessian_at[self._on_diagonal]] += _REGULARISATION
        try:
            with np.errstate(all="ignore"):
                return self._iterate(cost, offset, *start, perf_counter() + seconds)
        except (RuntimeError, ValueError):  # qdldl met a zero pivot
            self._factors = None
            return None

    def _iterate(
        self, cost: Floats, offset: Floats, x: Floats, duals: Floats, deadline: float
    ) -> tuple[Floats, Floats] | None:
        size, equalities, flat = self._size, self._equalities, self._flat
        z = np.concatenate([duals[:flat], duals[flat::3]])
        rows, scale, left = len(z), max(1.0, np.abs(cost).max()), 1.0
        weights, right = np.zeros(rows + self._circles), np.zeros(size + rows + self._circles)
        slack: Floats = np.zeros(0)
        price = z[equalities:]
        for iteration in range(_ITERATIONS + 1):
            values, normal, radius = self._inequalities(self._matrix @ x + offset)
            room = values[equalities:]
            if not iteration:
                slack = _move_inside(room, price, _WARM_GAP)
            elif iteration == _PATIENCE and left > 0.5:
                slack = _move_inside(slack, price, _COOL_GAP)
            duals = np.concatenate([z[:flat], (z[flat:, None] * normal).ravel()]) if self._circles else z
            gradient = self._hessian @ x + cost
            residual = gradient - self._transposed @ duals
            if (
                iteration
                and price @ np.abs(room) <= _OPTIMAL * max(1.0, abs(x @ (gradient + cost)) / 2)
                and max(np.abs(values[:equalities]).max(initial=0.0), -room.min(initial=0.0)) <= _FEASIBLE
                and np.abs(residual).max() <= _OPTIMAL * scale
            ):
                return x, duals
            if iteration == _ITERATIONS or (iteration >= 3 * _PATIENCE and left > 0.5) or perf_counter() > deadline:
                break

            weights[equalities:rows], weights[rows:] = slack / price, radius / z[flat:]
            factors = self._factorise(weights, normal)
            right[:size], right[size : size + rows] = -residual, -values
            # Mehrotra's predictor aims at no gap at all, and the corrector at one that has proved to be in reach.
            aim: Numbers = 0.0
            for corrected in (False, True):
                solved = factors.solve(right)
                d_z = -solved[size : size + rows]
                d_price = d_z[equalities:]
                d_slack = aim - slack - weights[equalities:rows] * d_price
                primal, dual = _step(slack, d_slack), _step(price, d_price)
                if corrected or min(primal, dual) > 0.99:
                    break
                gap, reached = slack @ price, (slack + primal * d_slack) @ (price + dual * d_price)
                aim = (min(reached / gap, 1.0) ** 3 * gap / len(slack) - min(primal, dual) * d_slack * d_price) / price
                right[size + equalities : size + rows] += aim
            x, slack, left = x + primal * solved[:size], slack + primal * d_slack, left * (1 - primal)
            z += dual * d_z
        return None


def _move_inside(room: Floats, price: Floats, gap: float) -> Floats:
    """Positive slacks; `price` is made positive in place. Of each pair the smaller is raised, to a product of `gap`."""
    least = np.sqrt(gap)
    slack = np.maximum(room, np.where(price > room, gap / np.maximum(price, least), least))
    np.maximum(price, gap / slack, out=price)
    return slack


def _step(values: Floats, change: Floats) -> float:
    """The longest share of the change that keeps the values positive."""
    return min(1.0, _TO_BOUNDARY / -(change / values).min(initial=-1e-9))
