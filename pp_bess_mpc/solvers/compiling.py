"""A parametrised cvxpy problem, compiled once into plain sparse matrices that map its parameters to solver data."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.solvers.linear import Cone


@dataclass(frozen=True, eq=False)
class Compiled:
    """Minimise `cost @ x + constant` with `matrix @ x + offset` in a product of cones.

    `x` holds the variables that were named, then the problem's own. `tensor @ parameters` is the matrix's entries,
    the offset and the cost, stacked. `parameters` holds each cvxpy parameter at its slot, and ends with a 1.
    """

    width: int
    rows: Indices
    columns: Indices
    cone: Indices
    """Each row's kind of cone."""
    head: Indices
    """For each row, the first row of its cone."""
    tensor: sp.csr_array
    constant: Floats
    """Times `parameters`, the part of the cost that no variable changes."""
    slots: dict[int, slice]
    own_variables: list[int]
    """The size of each variable that was not named."""
    constraints: list[int]
    """The number of rows in each constraint."""

    @property
    def height(self) -> int:
        return len(self.cone)

    def new_parameters(self) -> Floats:
        return np.r_[np.zeros(self.tensor.shape[1] - 1), 1.0]

    def numbers(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """The matrix's entries, the offset and the cost."""
        stacked, entries = self.tensor @ parameters, len(self.rows)
        return stacked[:entries], stacked[entries : entries + self.height], stacked[entries + self.height :]


def _cones(dimensions: Any) -> tuple[Indices, Indices]:
    if dimensions.psd or dimensions.p3d or dimensions.pnd:
        raise BessError("An objective term needs a semidefinite or power cone. Write it with norms, squares or logs.")
    single_rows = dimensions.zero + dimensions.nonneg
    sizes = np.array([1] * single_rows + list(dimensions.soc) + [3] * dimensions.exp, int)
    kinds = np.repeat(list(Cone), [dimensions.zero, dimensions.nonneg, len(dimensions.soc), dimensions.exp])
    return kinds.repeat(sizes), (sizes.cumsum() - sizes).repeat(sizes)


def _renumbered(leaves: Sequence[Any], cvxpy_starts: dict[int, int], size: int) -> tuple[Indices, dict[int, slice]]:
    """For each of cvxpy's `size` places, ours when the leaves stand in this order; and each leaf's slice."""
    place, slices, start = np.full(size + 1, -1), {}, 0
    for leaf in leaves:
        slices[leaf.id] = slice(start, start + leaf.size)
        if leaf.id in cvxpy_starts:
            place[cvxpy_starts[leaf.id] + np.arange(leaf.size)] = start + np.arange(leaf.size)
        start += leaf.size
    return place, slices


def compile_problem(
    cost: cp.Expression, constraints: Sequence[cp.Constraint], named: Sequence[cp.Variable]
) -> Compiled:
    """The problem must have a variable. cvxpy's time and memory for this grow with the square of a parameter's size."""
    with warnings.catch_warnings():
        # cvxpy warns of the way in which it reads a sparse variable itself.
        warnings.filterwarnings("ignore", "Reading from a sparse CVXPY expression")
        data = cp.Problem(cp.Minimize(cost), list(constraints)).get_problem_data(
            cp.CLARABEL, enforce_dpp=True, canon_backend=cp.COO_CANON_BACKEND, solver_opts={"use_quad_obj": False}
        )
    conic = data[0][cp.settings.PARAM_PROB]
    named_ids = {variable.id for variable in named}
    own = [variable for variable in conic.variables if variable.id not in named_ids]
    width = sum(variable.size for variable in (*named, *own))
    column_of, _ = _renumbered([*named, *own], conic.var_id_to_col, conic.x.size)
    slot_of, slots = _renumbered(conic.parameters, conic.param_id_to_col, conic.total_param_size)
    slot_of[-1] = conic.total_param_size
    cone, head = _cones(conic.cone_dims)
    height = len(cone)

    # cvxpy's tensor has a row for each place of [matrix, offset], column by column, and a column for each parameter.
    in_rows = sp.coo_array(conic.A) if height else sp.coo_array((1, 1))
    in_rows.eliminate_zeros()
    cvxpy_columns, rows = np.divmod(in_rows.row.astype(np.int64), max(height, 1))
    columns = column_of[cvxpy_columns]
    in_matrix = columns >= 0
    places, entry = np.unique(rows[in_matrix] * width + columns[in_matrix], return_inverse=True)
    target = len(places) + rows
    target[in_matrix] = entry
    in_cost = sp.coo_array(conic.q)
    varies = column_of[in_cost.row] >= 0
    targets = np.r_[target, len(places) + height + column_of[in_cost.row[varies]]]
    tensor = sp.csr_array(
        (np.r_[in_rows.data, in_cost.data[varies]], (targets, slot_of[np.r_[in_rows.col, in_cost.col[varies]]])),
        shape=(len(places) + height + width, len(slot_of)),
    )
    tensor.eliminate_zeros()
    constant = np.bincount(slot_of[in_cost.col[~varies]], in_cost.data[~varies], len(slot_of)).astype(float)
    entry_rows, entry_columns = np.divmod(places, width)
    sizes = [variable.size for variable in own], [constraint.size for constraint in conic.constraints]
    return Compiled(width, entry_rows, entry_columns, cone, head, tensor, constant, slots, *sizes)
