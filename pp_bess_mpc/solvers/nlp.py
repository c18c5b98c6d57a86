"""A stacked program with `Functions` as a non-linear program in casadi.

Its rows are linear in `x` and in the functions' outputs `y(x)`. The functions are differentiated for one step and
mapped over the horizon, and the chain rule is written out, which makes building quick whatever the horizon's length.
"""

from collections.abc import Iterator

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.solvers.linear import Cone
from pp_bess_mpc.solvers.program import Functions
from pp_bess_mpc.solvers.stacking import Stacking, StandardForm


def constant(matrix: sp.sparray) -> ca.DM:
    compressed = sp.csc_matrix(matrix, dtype=float)
    compressed.sum_duplicates()
    compressed.eliminate_zeros()
    return ca.DM(compressed)


def _numbered(chosen: Indices, size: int) -> Indices:
    """For each of `size` places its number among the chosen, or -1."""
    number = np.full(size, -1)
    number[chosen] = np.arange(len(chosen))
    return number


def _placed(values: ca.MX, rows: Indices, columns: Indices, shape: tuple[int, int]) -> ca.MX:
    """A matrix with the entries of `values` at the given places, less those with a place of -1."""
    kept = np.flatnonzero((rows >= 0) & (columns >= 0))
    kept = kept[np.lexsort((rows[kept], columns[kept]))]
    if not len(kept):
        return ca.MX(*shape)
    starts = np.searchsorted(columns[kept], np.arange(shape[1] + 1))
    return ca.sparsity_cast(values.nz[kept.tolist()], ca.Sparsity(*shape, starts.tolist(), rows[kept].tolist()))


def _triplet(function: ca.Function) -> Iterator[Indices]:
    return (np.array(index, int) for index in function.sparsity_out(0).get_triplet())


class _Outputs:
    """`y`, its Jacobian and its weighted Hessian over the whole horizon. `inputs` is [step, input], -1 for a zero."""

    def __init__(self, function: ca.Function, inputs: Indices, x: ca.MX, data: ca.MX) -> None:
        self._inputs, self._size = inputs, x.shape[0]
        steps, height = len(inputs), function.size1_out(0)
        own, own_data = ca.SX.sym("x", inputs.shape[1]), ca.SX.sym("data", function.size1_in(1))
        weights = ca.SX.sym("weights", height)
        y = function(own * (inputs >= 0).any(axis=0).astype(float), own_data)
        values = ca.Function("y", [own, own_data], [ca.densify(y)], {"cse": True})
        slopes = ca.Function("slopes", [own, own_data], [ca.jacobian(y, own)], {"cse": True})
        hessian = ca.triu(ca.hessian(ca.dot(weights, y), own)[0])
        self._curvature = ca.Function("curvature", [own, own_data, weights], [hessian], {"cse": True})

        self._arguments = ca.reshape(ca.vertcat(x, 0)[inputs.ravel().tolist()], -1, steps), ca.reshape(data, -1, steps)
        self.values = ca.vec(values.map(steps)(*self._arguments))
        rows, columns = _triplet(slopes)
        rows = (rows + height * np.arange(steps)[:, None]).ravel()
        shape = height * steps, self._size
        self.jacobian = _placed(slopes.map(steps)(*self._arguments), rows, inputs[:, columns].ravel(), shape)

    def hessian(self, weights: ca.MX) -> ca.MX:
        steps = len(self._inputs)
        entries = self._curvature.map(steps)(*self._arguments, ca.reshape(weights, -1, steps))
        ends = [self._inputs[:, index].ravel() for index in _triplet(self._curvature)]
        return _placed(entries, np.minimum(*ends), np.maximum(*ends), (self._size, self._size))


def _cone_functions(head: Indices, smooth: Mask) -> tuple[ca.Function, ca.Function]:
    """Each cone (t, z) as one inequality: t^2 - z'z where t is surely positive, and otherwise t - |z|.

    Returns the inequalities with their Jacobian, and their weighted Hessian, as functions of the cones' rows.
    """
    heads, cone = np.unique(head, return_inverse=True)
    is_head = np.isin(np.arange(len(head)), np.searchsorted(head, heads))
    rows, weights = ca.SX.sym("rows", len(head)), ca.SX.sym("weights", len(heads))
    add_up = sp.coo_array((1.0 * ~is_head, (cone, np.arange(len(head)))), shape=(len(heads), len(head)))
    t = constant(sp.eye_array(len(head), format="csr")[is_head]) @ rows
    squared, by_squares = constant(add_up) @ rows**2, smooth[is_head].astype(float)
    g = ca.densify(by_squares * (t**2 - squared) + (1 - by_squares) * (t - ca.sqrt(squared + 1e-12)))
    return (
        ca.Function("cones", [rows], [g, ca.jacobian(g, rows)]),
        ca.Function("cone_curvature", [rows, weights], [ca.hessian(ca.dot(weights, g), rows)[0]]),
    )


class NonlinearProgram:
    """`columns` are the variables that IPOPT sees, and `rows` its constraints, a cone being its first row."""

    def __init__(self, stacking: Stacking, functions: Functions, columns: Indices, rows: Indices) -> None:
        self.columns, self._stacking = columns, stacking
        self._outputs = stacking.places(functions.outputs.columns).ravel()
        in_cones = stacking.cone[rows] == Cone.SECOND_ORDER
        plain, conic = rows[~in_cones], rows[in_cones]
        self.rows = np.r_[plain, conic[stacking.head[conic] == conic]]
        self._height = len(stacking.cone)
        self._offsets = np.r_[plain, conic]
        x_number, y_number = _numbered(columns, stacking.size), _numbered(self._outputs, stacking.size)
        matrix, curved, size = stacking.matrix, stacking.hessian, len(columns)
        self._entries = np.flatnonzero(
            np.isin(matrix.rows, rows) & (np.maximum(x_number, y_number)[matrix.columns] >= 0)
        )

        x, weight = ca.MX.sym("x", size), ca.MX.sym("weight")
        lengths = len(self._entries), len(plain), len(conic), size, len(self._outputs), len(curved.rows)
        parameters = ca.MX.sym("parameters", sum(lengths) + functions.data.size)
        parts = ca.vertsplit(parameters, np.cumsum([0, *lengths, functions.data.size]).tolist())
        entries, plain_offset, conic_offset, x_cost, y_cost, curvatures, data = parts
        y = _Outputs(functions.function, x_number[stacking.places(functions.inputs.columns)], x, data)

        def linear(chosen: Indices, offset: ca.MX) -> tuple[ca.MX, ca.MX, ca.MX]:
            """These rows' values, their Jacobian, and their matrix over `y`."""
            at_row = _numbered(chosen, self._height)[matrix.rows[self._entries]]
            at_column = matrix.columns[self._entries]
            on_x = _placed(entries, at_row, x_number[at_column], (len(chosen), size))
            on_y = _placed(entries, at_row, y_number[at_column], (len(chosen), len(self._outputs)))
            return on_x @ x + on_y @ y.values + offset, on_x + on_y @ y.jacobian, on_y

        upper = _placed(curvatures, x_number[curved.rows], x_number[curved.columns], (size, size))
        pull = ca.triu2symm(upper) @ x
        f = ca.dot(x_cost + pull / 2, x) + ca.dot(y_cost, y.values)
        gradient = ca.densify(x_cost + pull + y.jacobian.T @ y_cost)

        duals = ca.MX.sym("duals", len(self.rows))
        plain_duals, conic_duals = ca.vertsplit(duals, [0, len(plain), len(self.rows)])
        g, jacobian, plain_on_y = linear(plain, plain_offset)
        hessian, y_weights = weight * upper, weight * y_cost + plain_on_y.T @ plain_duals
        if len(conic):
            values, slopes, conic_on_y = linear(conic, conic_offset)
            cones, cone_curvature = _cone_functions(stacking.head[conic], ~stacking.attached[conic])
            room, room_slopes = cones(values)
            g, jacobian = ca.vertcat(g, room), ca.vertcat(jacobian, room_slopes @ slopes)
            hessian += ca.triu(slopes.T @ (cone_curvature(values, conic_duals) @ slopes))
            y_weights += conic_on_y.T @ (room_slopes.T @ conic_duals)
        hessian += y.hessian(ca.densify(y_weights))

        g, inputs = ca.densify(g), [x, parameters]
        self.problem = {"x": x, "p": parameters, "f": f, "g": g}
        self.derivatives = {
            "grad_f": ca.Function("grad_f", inputs, [f, gradient]),
            "jac_g": ca.Function("jac_g", inputs, [g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [*inputs, weight, duals], [hessian]),
        }

    def parameters(self, form: StandardForm, functions: Functions) -> Floats:
        """The offset of a row that is switched off is infinite. It has no bounds, so any number will do."""
        offset = np.where(form.row_on, form.offset, 1.0)[self._offsets]
        costs = form.cost[self.columns], form.cost[self._outputs], form.hessian
        return np.concatenate([form.entries[self._entries], offset, *costs, functions.data.ravel()])
