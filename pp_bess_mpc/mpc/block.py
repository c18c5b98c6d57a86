"""A parametrised cvxpy problem, compiled once into plain sparse matrices that map parameters to solver data.

cvxpy's own time and memory for compiling grow with the square of a parameter's size. So one step is compiled, not
the horizon, and `program` repeats it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import BessError

ZERO, NONNEGATIVE, SECOND_ORDER, EXPONENTIAL = range(4)


@dataclass(frozen=True, eq=False)
class Block:
    """Minimise `cost @ x` with `matrix @ x + offset` in a product of cones.

    `tensor @ theta` is the matrix's entries, the offset and the cost, stacked. `theta` holds the parameters at
    `slots`, and ends with a 1. `x` holds the variables that were named, then any that cvxpy added.
    """

    width: int
    rows: Array
    columns: Array
    cone: Array
    """Each row's kind of cone."""
    head: Array
    """For each row, the first row of its cone."""
    tensor: sp.csr_array
    slots: dict[int, slice]

    @property
    def height(self) -> int:
        return len(self.cone)

    def split(self, stacked: Array | sp.csr_array) -> tuple[Array, Array, Array]:
        entries = len(self.rows)
        return stacked[:entries], stacked[entries : entries + self.height], stacked[entries + self.height :]

    def new_theta(self, repeats: int) -> Array:
        theta = np.zeros((self.tensor.shape[1], repeats))
        theta[-1] = 1
        return theta


def _cones(dims: object) -> tuple[Array, Array]:
    zero, nonneg, soc, exp = (getattr(dims, name) for name in ("zero", "nonneg", "soc", "exp"))
    if any(getattr(dims, name) for name in ("psd", "p3d", "pnd")):
        raise BessError("An objective term needs a semidefinite or power cone. Write it with norms, squares or logs.")
    sizes = np.array([1] * (zero + nonneg) + list(soc) + [3] * exp, int)
    kinds = np.repeat([ZERO, NONNEGATIVE, SECOND_ORDER, EXPONENTIAL], [zero, nonneg, len(soc), exp])
    return kinds.repeat(sizes), (sizes.cumsum() - sizes).repeat(sizes)


def compile_block(
    cost: cp.Expression, groups: Sequence[Sequence[cp.Constraint]], variables: Sequence[cp.Variable]
) -> Block:
    """Compile the cost with the first group of constraints, and each further group on its own to save memory."""
    problems = [cp.Problem(cp.Minimize(0 if number else cost), list(group)) for number, group in enumerate(groups)]
    problems = [problem for problem in problems if problem.variables()]
    parameters = {parameter.id: parameter for problem in problems for parameter in problem.parameters()}
    slots, length = {}, 0
    for parameter in parameters.values():
        if parameter.value is None:
            parameter.value = np.zeros(parameter.shape)
        slots[parameter.id] = slice(length, length + parameter.size)
        length += parameter.size
    starts = dict(zip((v.id for v in variables), np.cumsum([0] + [v.size for v in variables]), strict=False))
    width, height = sum(variable.size for variable in variables), 0
    none = np.zeros(0, int)
    found, costs = [(none, none, none, np.zeros(0))], [(none, none, np.zeros(0))]
    cones, heads = [none], [none]
    for problem in problems:
        data = problem.get_problem_data(
            cp.CLARABEL, enforce_dpp=True, canon_backend=cp.COO_CANON_BACKEND, solver_opts={"use_quad_obj": False}
        )
        compiled = data[0][cp.settings.PARAM_PROB]
        column = np.full(compiled.x.size + 1, -1)
        for variable in compiled.variables:
            if variable.id not in starts:
                starts[variable.id], width = width, width + variable.size
            column[compiled.var_id_to_col[variable.id] + np.arange(variable.size)] = starts[variable.id] + np.arange(
                variable.size
            )
        slot = np.full(compiled.total_param_size + 1, length)
        for parameter in compiled.parameters:
            place = slots[parameter.id]
            slot[compiled.param_id_to_col[parameter.id] + np.arange(parameter.size)] = np.arange(
                place.start, place.stop
            )
        cone, head = _cones(compiled.cone_dims)
        if len(cone):
            tensor = sp.coo_array(compiled.A)
            at_column, at_row = np.divmod(tensor.row.astype(np.int64), len(cone))
            found.append((at_row + height, column[at_column], slot[tensor.col], tensor.data))
        tensor = sp.coo_array(compiled.q)
        varies = column[tensor.row] >= 0
        costs.append((column[tensor.row[varies]], slot[tensor.col[varies]], tensor.data[varies]))
        cones.append(cone)
        heads.append(head + height)
        height += len(cone)

    rows, columns, thetas, values = map(np.concatenate, zip(*found, strict=True))
    rows, columns, thetas, values = (part[values != 0] for part in (rows, columns, thetas, values))
    in_matrix = columns >= 0
    places, entry = np.unique(rows[in_matrix] * max(width, 1) + columns[in_matrix], return_inverse=True)
    target = len(places) + rows
    target[in_matrix] = entry
    cost_columns, cost_thetas, cost_values = map(np.concatenate, zip(*costs, strict=True))
    tensor = sp.csr_array(
        (np.r_[values, cost_values], (np.r_[target, len(places) + height + cost_columns], np.r_[thetas, cost_thetas])),
        shape=(len(places) + height + width, length + 1),
    )
    tensor.eliminate_zeros()
    entry_rows, entry_columns = np.divmod(places, max(width, 1))
    return Block(width, entry_rows, entry_columns, np.concatenate(cones), np.concatenate(heads), tensor, slots)
