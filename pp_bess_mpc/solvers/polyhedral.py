"""A linear program that never overstates the cost of a convex one, and is made more exact wherever it is asked to.

This is outer approximation (Duran and Grossmann): each cone and each square is replaced by some of its tangents.
"""

from dataclasses import dataclass

import numpy as np
import qdldl
import scipy.sparse as sp

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.solvers.linear import Cone
from pp_bess_mpc.solvers.stacking import Stacking, StandardForm

_DIAGONALS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / np.sqrt(2)
_EXPONENTS = np.linspace(-6, 6, 13)
_TANGENTS = 12
"""The most that a square has at first, on each side."""
_NEAR = 1e-3
"""A point within this share of a cone's boundary gets a tangent."""
_FAR = 100.0
"""No variable moves by more than so many times the program's largest number. Rounding could make it unbounded."""


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimise `constant + cost @ x` with `row_lower <= matrix @ x <= row_upper`.

    The convex program's own variables come first.
    """

    constant: float
    cost: Floats
    lower: Floats
    upper: Floats
    matrix: sp.csc_array
    row_lower: Floats
    row_upper: Floats


class Matrices:
    """A standard form's numbers as sparse matrices, with zeros for all that is switched off."""

    def __init__(self, stacking: Stacking, form: StandardForm) -> None:
        self.stacking, self.form = stacking, form
        size, on, matrix, hessian = stacking.size, form.column_on, stacking.matrix, stacking.hessian
        self.offset = np.where(form.row_on, form.offset, 0.0)
        entries = form.entries * on[matrix.columns] * form.row_on[matrix.rows]
        self.matrix = sp.csr_array((entries, (matrix.rows, matrix.columns)), shape=(len(self.offset), size))
        curvatures = form.hessian * on[hessian.rows] * on[hessian.columns]
        self.upper = sp.csc_array((curvatures, (hessian.rows, hessian.columns)), shape=(size, size))
        """The Hessian's upper triangle."""

    def slope(self, x: Floats) -> Floats:
        return np.asarray(self.form.cost + self.upper @ x + x @ self.upper - self.upper.diagonal() * x)

    def cost(self, x: Floats) -> float:
        return float((self.form.cost + self.slope(x)) @ x / 2)


def _combinations(rows: Indices, weights: Floats, height: int) -> sp.csr_array:
    """A matrix whose row i adds up the rows `rows[i]` of another, times `weights[i]`."""
    rows, weights = (part.reshape(-1, part.shape[-1]) for part in np.broadcast_arrays(rows, weights))
    new_rows = np.arange(len(rows)).repeat(rows.shape[1])
    return sp.csr_array((weights.ravel(), (new_rows, rows.ravel())), shape=(len(rows), height))


def _along(directions: Floats) -> Floats:
    """The weights that keep (t, z) under the tangents of |z| <= t in these directions, which have the length 1."""
    return np.column_stack([np.ones(len(directions)), -directions])


def _below_exp(exponents: Floats) -> Floats:
    """The weights that keep (x, y, z) under the tangents of y exp(x / y) <= z at these values of x / y."""
    slopes = np.exp(exponents)
    return np.column_stack([-slopes, slopes * (exponents - 1), np.ones_like(slopes)]) / (1 + slopes[:, None])


def _root(upper: sp.csc_array) -> sp.csr_array:
    """R with x' H x = |R x|^2."""
    identity = sp.eye_array(upper.shape[0], format="csr")
    definite = sp.csc_array(upper + sp.diags_array(1e-9 * upper.diagonal() + 1e-30))
    below, pivots, order = qdldl.Solver(definite, upper=True).factors()
    return sp.csr_array(sp.diags_array(np.sqrt(np.maximum(pivots, 0))) @ (below + identity).T @ identity[order])


class OuterApproximation:
    """The cost is its value and slope at `centre`, plus y^2 / 2 for each *direction* y = R (x - centre).

    A direction with no tangent is left out, which only lowers the cost.
    """

    def __init__(self, matrices: Matrices, centre: Floats, reach: float, tolerance: float) -> None:
        """`reach` is about the furthest that a variable may move, and `tolerance` a cost that no longer matters."""
        self._matrices, self._centre, self._tolerance = matrices, centre, tolerance
        self._far = _FAR * max(reach, np.abs(centre).max(), np.abs(matrices.offset).max(initial=1.0))
        self._root = _root(matrices.upper)
        self._first_tangents(reach * abs(self._root).max(axis=1).toarray().ravel())
        self._first_planes()
        self.refine(centre)

    def _first_tangents(self, furthest: Floats) -> None:
        """Midway between tangents h apart, y^2 / 2 is understated by h^2 / 8. They lie closer near the centre."""
        counts = np.minimum(furthest / np.sqrt(self._tolerance), _TANGENTS).astype(int)
        direction, number = np.nonzero(np.arange(_TANGENTS) < counts[:, None])
        at = furthest[direction] * ((number + 1) / counts[direction]) ** 1.5
        self._direction, self._at = np.r_[direction, direction], np.r_[at, -at]

    def _first_planes(self) -> None:
        """`_planes` are the combinations of the form's rows that must be non-negative. A circle is an octagon."""
        stacking, height = self._matrices.stacking, len(self._matrices.offset)
        is_head = (stacking.head == np.arange(height)) & self._matrices.form.row_on
        heads, sizes = np.flatnonzero(is_head & (stacking.cone == Cone.SECOND_ORDER)), np.bincount(stacking.head)
        self._cones = [heads[sizes[heads] == size, None] + np.arange(size) for size in np.unique(sizes[heads])]
        self._exponential = np.flatnonzero(is_head & (stacking.cone == Cone.EXPONENTIAL))[:, None] + np.arange(3)
        self._planes = [
            _combinations(np.flatnonzero(is_head & (stacking.cone == Cone.NONNEGATIVE))[:, None], np.ones(1), height),
            _combinations(self._exponential[:, None], _below_exp(_EXPONENTS), height),
        ]
        for rows in self._cones:
            axes = np.eye(rows.shape[1] - 1)
            directions = np.vstack([axes, -axes, *[_DIAGONALS] * (len(axes) == 2)])
            self._planes.append(_combinations(rows[:, None], _along(directions), height))

    def refine(self, x: Floats) -> None:
        """Make it exact at this point, in value and in slope."""
        y = self._root @ (x - self._centre)
        to_nearest = np.abs(y)
        np.minimum.at(to_nearest, self._direction, np.abs(y[self._direction] - self._at))
        understated = to_nearest**2 / 2
        smallest_first = np.argsort(understated)
        new = smallest_first[understated[smallest_first].cumsum() > self._tolerance / 100]
        self._direction, self._at = np.r_[self._direction, new], np.r_[self._at, y[new]]

        values = self._matrices.matrix @ x + self._matrices.offset
        for rows in self._cones:
            length = np.linalg.norm(values[rows[:, 1:]], axis=1)
            near = length > np.maximum((1 - _NEAR) * values[rows[:, 0]], 0)
            directions = values[rows[near, 1:]] / length[near, None]
            self._planes.append(_combinations(rows[near], _along(directions), len(values)))
        if len(self._exponential):
            above, below, _ = values[self._exponential].T
            exponents = np.clip(above / np.maximum(below, 1e-9), -15, 15)
            self._planes.append(_combinations(self._exponential, _below_exp(exponents), len(values)))

    def _pieces(self) -> tuple[Indices, Floats, Floats, Floats]:
        """Each y is a sum of pieces, one for each tangent. Returns each piece's direction, slope and two bounds."""
        curved = np.unique(self._direction)
        direction, at = np.r_[self._direction, curved], np.r_[self._at, np.zeros(len(curved))]
        order = np.lexsort((at, direction))
        direction, at = direction[order], at[order]
        ends = np.where(direction == np.r_[direction[1:], -1], (at + np.roll(at, -1)) / 2, np.inf)
        begins = np.where(np.isinf(np.roll(ends, 1)), -np.inf, np.roll(ends, 1))
        nearest_zero = np.clip(0.0, begins, ends)
        return direction, at, begins - nearest_zero, ends - nearest_zero

    def linear_program(self, slope: Floats | None = None, curved: bool = True) -> LinearProgram:
        """With a `slope`, that replaces the cost's own. Unless it is `curved`, the squares are left out."""
        matrices, centre, form = self._matrices, self._centre, self._matrices.form
        constant = 0.0
        if slope is None:
            slope = matrices.slope(centre)
            constant = matrices.cost(centre) - float(slope @ centre)
        direction, piece_cost, piece_lower, piece_upper = (part[: None if curved else 0] for part in self._pieces())
        directions, row = np.unique(direction, return_inverse=True)
        root = self._root[directions]
        pieces = sp.csr_array((np.ones(len(row)), (row, np.arange(len(row)))), shape=(len(directions), len(row)))

        equations = np.flatnonzero(form.row_on & (matrices.stacking.cone == Cone.ZERO))
        planes = sp.vstack(self._planes, format="csr")
        fixed_rows, free = np.r_[-matrices.offset[equations], root @ centre], self._far * form.column_on
        blocks = [[matrices.matrix[equations], None], [root, -pieces], [planes @ matrices.matrix, None]]
        return LinearProgram(
            constant=constant,
            cost=np.r_[slope, piece_cost],
            lower=np.r_[centre - free, piece_lower],
            upper=np.r_[centre + free, piece_upper],
            matrix=sp.block_array(blocks, format="csc"),
            row_lower=np.r_[fixed_rows, -(planes @ matrices.offset)],
            row_upper=np.r_[fixed_rows, np.full(planes.shape[0], np.inf)],
        )
