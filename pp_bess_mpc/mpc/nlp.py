"""A program as a non-linear program in casadi, with the exact network equations in place of their linearisations.

All else is the compiled cvxpy problem, so the two formulations cannot drift apart. Derivatives are taken for one step
and mapped over the horizon, which makes building quick whatever the horizon's length.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.mpc.block import SECOND_ORDER
from pp_bess_mpc.mpc.exact import Exact, constant, pick
from pp_bess_mpc.mpc.outputs import Outputs
from pp_bess_mpc.mpc.program import Piece, Program


@dataclass(frozen=True, eq=False)
class Part:
    """One piece's share of the NLP. `rows` are the block's rows that became constraints, a cone counting once."""

    rows: Array
    theta_rows: Array
    functions: dict[str, ca.Function]


def differentiate(piece: Piece, rows: Array, live: Array, exact: tuple[Program, Outputs] | None) -> Part:
    block = piece.block
    variables, symbols = ca.SX.sym("x", block.width), ca.SX.sym("theta", block.tensor.shape[1] - 1)
    x, theta = variables * live.astype(float), ca.vertcat(symbols, 1)
    cost, data = ca.SX(0), ca.SX(0, 1)
    if exact is not None:
        program, outputs = exact
        step = program.step
        network = Exact(outputs, x[step.at["x"]])
        for name, values in (("outputs", network.outputs), ("equations", network.equations)):
            for slot, value in ((step.slots.get(name), values), (step.slots.get(f"{name}_entries"), 0)):
                if slot is not None:
                    theta[np.arange(theta.shape[0])[slot].tolist()] = value
        price, diagonal = ca.SX.sym("price"), ca.SX.sym("diagonal", len(program.squared))
        cost = price * network.loss + ca.dot(diagonal, pick(x, program.squared) ** 2) / 2
        data = ca.vertcat(network.data, price, diagonal)
    entries, offset, _ = (constant(part) @ theta for part in block.split(block.tensor))
    add_up = sp.eye_array(block.height, format="csc")[:, block.rows]
    slack = ca.densify(constant(add_up) @ (entries * pick(x, block.columns)) + offset)
    # A second-order cone (t, z) becomes t^2 - z'z >= 0 in the step, where t is positive, and t - |z| >= 0 in a term.
    sign = np.where(block.head == np.arange(block.height), 1.0, -1.0)
    squares = constant(sp.coo_array((sign, (block.head, np.arange(block.height))), (block.height,) * 2)) @ slack**2
    if exact is None:
        lengths = ca.sqrt(slack**2 - squares + 1e-12)
        squares = slack - lengths
    g = ca.vertcat(
        ca.SX(0, 1), *((squares if block.cone[row] == SECOND_ORDER else slack)[row] for row in rows.tolist())
    )
    theta_rows = np.flatnonzero(ca.which_depends(g, symbols, 1, False))
    p = ca.vertcat(ca.SX(0, 1), *(symbols[row] for row in theta_rows.tolist()), data)
    weight, duals = ca.SX.sym("weight"), ca.SX.sym("duals", len(rows))
    hessian = ca.triu(ca.hessian(weight * cost + ca.dot(duals, g), variables)[0])
    outputs_of = {
        "f": cost,
        "grad_f": ca.densify(ca.gradient(cost, variables)),
        "g": g,
        "jac_g": ca.jacobian(g, variables),
    }
    functions = {name: ca.Function(name, [variables, p], [value], {"cse": True}) for name, value in outputs_of.items()}
    functions["hess_lag"] = ca.Function("hess_lag", [variables, p, weight, duals], [hessian], {"cse": True})
    return Part(rows, theta_rows, functions)


def _placed(values: ca.MX, rows: Array, columns: Array, shape: tuple[int, int]) -> ca.MX:
    """A matrix with the entries of `values` at the given places, less those with a place of -1."""
    kept = np.flatnonzero((rows >= 0) & (columns >= 0))
    kept = kept[np.lexsort((rows[kept], columns[kept]))]
    if not len(kept):
        return ca.MX(*shape)
    starts = np.searchsorted(columns[kept], np.arange(shape[1] + 1))
    return ca.sparsity_cast(values.nz[kept.tolist()], ca.Sparsity(*shape, starts.tolist(), rows[kept].tolist()))


def assemble(program: Program, parts: list[Part]) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
    """The NLP and its derivatives. Its parameters are the linear cost, then each part's, copy by copy."""
    size = program.size
    x, linear, weight = ca.MX.sym("x", size), ca.MX.sym("cost", size), ca.MX.sym("weight")
    f, gradient, hessian = ca.dot(linear, x), linear, ca.MX(size, size)
    p, duals, g, jacobian = [linear], [], [], []
    for piece, part in zip(program.pieces, parts, strict=True):
        place, copies, height = piece.place.T, piece.place.shape[1], len(part.rows)
        own = ca.reshape(ca.vertcat(x, 0)[place.ravel().tolist()], -1, copies)
        length = part.functions["f"].size1_in(1)
        p.append(ca.MX.sym("p", length * copies))
        duals.append(ca.MX.sym("duals", height * copies))
        data, multipliers = ca.reshape(p[-1], length, copies), ca.reshape(duals[-1], height, copies)
        mapped = {
            name: function.map(copies)(own, data, *((weight, multipliers) if name == "hess_lag" else ()))
            for name, function in part.functions.items()
        }
        g.append(ca.vec(mapped["g"]))
        rows, columns = (np.array(index, int) for index in part.functions["jac_g"].sparsity_out(0).get_triplet())
        rows = (rows + height * np.arange(copies)[:, None]).ravel()
        jacobian.append(_placed(mapped["jac_g"], rows, place[:, columns].ravel(), (height * copies, size)))
        ends = [place[:, index].ravel() for index in part.functions["hess_lag"].sparsity_out(0).get_triplet()]
        hessian += _placed(mapped["hess_lag"], np.minimum(*ends), np.maximum(*ends), (size, size))
        if piece is program.pieces[0]:
            f += ca.sum2(mapped["f"])
            slopes = ca.vec(mapped["grad_f"][: program.step.width, :])
            gradient += ca.vertcat(slopes, ca.DM.zeros(size - slopes.shape[0]))
    inputs, constraints = [x, ca.vertcat(*p)], ca.densify(ca.vertcat(*g))
    return {"x": x, "p": inputs[1], "f": f, "g": constraints}, {
        "grad_f": ca.Function("grad_f", inputs, [f, gradient]),
        "jac_g": ca.Function("jac_g", inputs, [constraints, ca.vertcat(*jacobian)]),
        "hess_lag": ca.Function("hess_lag", [*inputs, weight, ca.vertcat(*duals)], [hessian]),
    }
