"""A convex program in standard form as a linear one that is close to it around a given point."""

from dataclasses import dataclass

import numpy as np
import qdldl
import scipy.sparse as sp

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.solvers.linear import Cone
from pp_bess_mpc.solvers.stacking import Stacking, StandardForm

_CORNERS = 12
_BREAKS = np.array([0.02, 0.12, 0.4, 1.2])
"""y^2 / 2 is taken as zero up to the first, and follows its chords from there on. Costs are near 1."""
_FLAT = 1e-2
"""A direction in which one unit of x gives less y than this counts as not curved."""
_EXPONENTS = np.linspace(-6, 6, 13)


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimise `cost @ x` with `row_lower <= matrix @ x <= row_upper`. The program's own variables come first."""

    cost: Floats
    lower: Floats
    upper: Floats
    matrix: sp.csc_array
    row_lower: Floats
    row_upper: Floats


def _combinations(rows: Indices, weights: Floats, height: int) -> sp.csr_array:
    """A matrix whose row i adds up the rows `rows[i]` of another, times `weights[i]`."""
    rows, weights = (part.reshape(-1, part.shape[-1]) for part in np.broadcast_arrays(rows, weights))
    new_rows = np.arange(len(rows)).repeat(rows.shape[1])
    return sp.csr_array((weights.ravel(), (new_rows, rows.ravel())), shape=(len(rows), height))


def _polygons(heads: Indices, values: Floats) -> sp.csr_array:
    """Inside each circle (t, d, q), a polygon with corners on both axes and in the point's own direction."""
    own = np.arctan2(values[heads + 2], values[heads + 1]) % (2 * np.pi)
    fixed = np.broadcast_to(np.linspace(0, 2 * np.pi, _CORNERS + 1), (len(heads), _CORNERS + 1))
    corners = np.sort(np.column_stack([fixed, own]), axis=1)
    normal, half_width = (corners[:, 1:] + corners[:, :-1]) / 2, np.diff(corners) / 2
    weights = np.stack([np.cos(half_width), -np.cos(normal), -np.sin(normal)], axis=-1)
    rows = np.broadcast_to(heads[:, None, None] + np.arange(3), weights.shape)
    is_edge = half_width > 1e-3
    return _combinations(rows[is_edge], weights[is_edge], len(values))


def _tangent_planes(rows: Indices, values: Floats) -> sp.csr_array:
    """Around one cone (t, z) of any size: its tangent planes along each axis and in the point's own direction."""
    z, axes = values[rows[1:]], np.eye(len(rows) - 1)
    directions = np.vstack([axes, -axes, z / (np.linalg.norm(z) or 1.0)])
    return _combinations(rows, np.column_stack([np.ones(len(directions)), -directions]), len(values))


def _as_inequalities(stacking: Stacking, form: StandardForm, values: Floats) -> sp.csr_array:
    """The combinations of the form's rows that stand for its cones, each of which must be non-negative."""
    height, is_head = len(values), (stacking.head == np.arange(len(values))) & form.row_on
    heads, sizes = np.flatnonzero(is_head & (stacking.cone == Cone.SECOND_ORDER)), np.bincount(stacking.head)
    exponential = np.flatnonzero(is_head & (stacking.cone == Cone.EXPONENTIAL))
    slopes = np.exp(_EXPONENTS)
    below_exp = np.column_stack([-slopes, slopes * (_EXPONENTS - 1), np.ones_like(slopes)]) / (1 + slopes[:, None])
    parts = [
        sp.eye_array(height, format="csr")[np.flatnonzero(is_head & (stacking.cone == Cone.NONNEGATIVE))],
        _polygons(heads[sizes[heads] == 3], values),
        *(_tangent_planes(head + np.arange(sizes[head]), values) for head in heads[sizes[heads] != 3]),
        _combinations(exponential[:, None, None] + np.arange(3), below_exp, height),
    ]
    return sp.vstack(parts, format="csr")


def _curved_directions(upper: sp.csc_array) -> sp.csr_array:
    """R with x' H x = |R x|^2, less its rows that hardly count."""
    size = upper.shape[0]
    below, pivots, order = qdldl.Solver(sp.csc_array(upper + 1e-9 * sp.eye_array(size)), upper=True).factors()
    root = sp.diags_array(np.sqrt(np.maximum(pivots, 0))) @ sp.csr_array(below + sp.eye_array(size)).T
    root = sp.csr_array(root @ sp.eye_array(size, format="csr")[order])
    return root[np.flatnonzero(abs(root).max(axis=1).toarray().ravel() > _FLAT)]


def linear_program(stacking: Stacking, form: StandardForm, point: Floats) -> LinearProgram:
    """Cones become polyhedra. The cost keeps its slope at the point, and its curvature becomes piecewise linear."""
    size, on = stacking.size, sp.diags_array(form.column_on.astype(float))
    point, offset = point * form.column_on, np.where(form.row_on, form.offset, 0.0)
    place = stacking.matrix.rows, stacking.matrix.columns
    matrix = sp.csr_array((form.entries, place), shape=(len(offset), size)) @ on
    upper = sp.csc_array(on @ sp.csc_array((form.hessian, (stacking.hessian.rows, stacking.hessian.columns))) @ on)
    slope = form.cost + upper @ point + upper.T @ point - upper.diagonal() * point
    equations = np.flatnonzero(form.row_on & (stacking.cone == Cone.ZERO))
    combined = _as_inequalities(stacking, form, matrix @ point + offset)

    # Each curved direction y = R (x - point) is a sum of pieces, whose slopes grow away from zero.
    root = _curved_directions(upper)
    lengths = np.r_[np.diff(_BREAKS[:-1]), np.inf]
    chords = (_BREAKS[:-1] + _BREAKS[1:]) / 2
    piece_lower, piece_upper = np.r_[-_BREAKS[0], -lengths, 0 * chords], np.r_[_BREAKS[0], 0 * chords, lengths]
    piece_cost, directions = np.r_[0.0, -chords, chords], root.shape[0]
    pieces = sp.kron(sp.eye_array(directions), np.ones((1, len(piece_cost))))

    free = np.where(form.column_on, np.inf, 0.0)
    fixed_rows = np.r_[-offset[equations], root @ point]
    return LinearProgram(
        cost=np.r_[slope, np.tile(piece_cost, directions)],
        lower=np.r_[-free, np.tile(piece_lower, directions)],
        upper=np.r_[free, np.tile(piece_upper, directions)],
        matrix=sp.block_array([[matrix[equations], None], [root, -pieces], [combined @ matrix, None]], format="csc"),
        row_lower=np.r_[fixed_rows, -(combined @ offset)],
        row_upper=np.r_[fixed_rows, np.full(combined.shape[0], np.inf)],
    )
