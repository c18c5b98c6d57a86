"""Solving a program with IPOPT, with the exact network equations in place of their linearisations.

All else is the compiled cvxpy problem, so the two formulations cannot drift apart. Derivatives are taken for one
step and mapped over the horizon, which makes building quick and evaluating as fast as casadi allows without a compiler.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import BessError, Infeasible, SolverFailure
from pp_bess_mpc.mpc.block import EXPONENTIAL, NONNEGATIVE, SECOND_ORDER, ZERO
from pp_bess_mpc.mpc.exact import Exact, constant, exact_data, pick
from pp_bess_mpc.mpc.outputs import Outputs
from pp_bess_mpc.mpc.posing import Posing
from pp_bess_mpc.mpc.program import Piece, Program, Solution

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-6,
    "constr_viol_tol": 1e-7,
    "max_iter": 300,
    "nlp_scaling_method": "none",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 100,
    "fast_step_computation": "yes",
    "min_refinement_steps": 0,
}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "max_iter": 100,
    **dict.fromkeys(("warm_start_bound_push", "warm_start_slack_bound_push", "warm_start_mult_bound_push"), 1e-6),
}


@dataclass(frozen=True, eq=False)
class _Part:
    """One piece's share of the NLP. `rows` are the block's rows that became constraints, a cone counting once."""

    rows: Array
    theta_rows: Array
    values: ca.Function
    slopes: ca.Function
    curvature: ca.Function


def _part(piece: Piece, rows: Array, live: Array, exact: "tuple[Program, Outputs] | None") -> _Part:
    block = piece.block
    variables, symbols = ca.SX.sym("x", block.width), ca.SX.sym("theta", block.tensor.shape[1] - 1)
    x, theta = variables * live.astype(float), ca.vertcat(symbols, 1)
    cost, data = ca.SX(0), ca.SX(0, 1)
    if exact is not None:
        program, outputs = exact
        step, controls = program.step, outputs.space.controls
        network = Exact(outputs, x[step.at["x"]])
        for name, values in (("outputs", network.outputs), ("equations", network.equations)):
            for slot, value in ((step.slots.get(name), values), (step.slots.get(f"{name}_entries"), 0)):
                if slot is not None:
                    theta[np.arange(theta.shape[0])[slot].tolist()] = value
        price, diagonal = ca.SX.sym("price"), ca.SX.sym("diagonal", controls.stop - controls.start)
        cost = price * network.loss + ca.dot(diagonal, x[controls] ** 2) / 2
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
    options = {"cse": True}
    return _Part(
        rows,
        theta_rows,
        ca.Function("values", [variables, p], [cost, g], options),
        ca.Function(
            "slopes", [variables, p], [cost, ca.gradient(cost, variables), g, ca.jacobian(g, variables)], options
        ),
        ca.Function("curvature", [variables, p, weight, duals], [hessian], options),
    )


def _nlp(program: Program, parts: list[_Part]) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
    x, linear, weight = ca.MX.sym("x", program.size), ca.MX.sym("cost", program.size), ca.MX.sym("weight")
    f, gradient, hessian = ca.dot(linear, x), linear, ca.MX(program.size, program.size)
    p, duals, g, g_again, jacobian = [linear], [], [], [], []
    for piece, part in zip(program.pieces, parts, strict=True):
        (width, copies), place = piece.place.shape, piece.place.T.ravel()
        known = np.flatnonzero(place >= 0)
        gather = constant(sp.coo_array((np.ones(len(known)), (known, place[known])), (len(place), program.size)))
        own = ca.reshape(gather @ x, width, copies)
        p.append(ca.MX.sym("p", part.values.size1_in(1) * copies))
        duals.append(ca.MX.sym("duals", len(part.rows) * copies))
        data = ca.reshape(p[-1], part.values.size1_in(1), copies)
        costs, values = part.values.map(copies)(own, data)
        _, slopes, values_again, jacobians = part.slopes.map(copies)(own, data)
        blocks = part.curvature.map(copies)(own, data, weight, ca.reshape(duals[-1], len(part.rows), copies))
        f, gradient = f + ca.sum2(costs), gradient + gather.T @ ca.vec(slopes)
        g.append(ca.vec(values))
        g_again.append(ca.vec(values_again))
        jacobian.append(ca.diagcat(*ca.horzsplit_n(jacobians, copies)) @ gather)
        upper = ca.diagcat(*ca.horzsplit_n(blocks, copies))
        if piece is not program.pieces[0]:
            upper = ca.triu2symm(upper)
        hessian += ca.triu(gather.T @ upper @ gather)
    inputs = [x, ca.vertcat(*p)]
    return {"x": x, "p": inputs[1], "f": f, "g": ca.densify(ca.vertcat(*g))}, {
        "grad_f": ca.Function("grad_f", inputs, [f, ca.densify(gradient)]),
        "jac_g": ca.Function("jac_g", inputs, [ca.densify(ca.vertcat(*g_again)), ca.vertcat(*jacobian)]),
        "hess_lag": ca.Function("hess_lag", [*inputs, weight, ca.vertcat(*duals)], [hessian]),
    }


class ExactSolver:
    """Built once for the rows and variables that any step uses, and started from the last solution and its duals."""

    def __init__(self, program: Program, outputs: Outputs) -> None:
        if (program.cone == EXPONENTIAL).any():
            raise BessError('An objective term uses exp or log, which formulation="nonconvex" lacks. Use "convex".')
        self.program, self.outputs = program, outputs
        self._row_used = [np.zeros(piece.block.height, bool) for piece in program.pieces]
        self._live = np.zeros(program.step.width, bool)
        self._solvers: dict[bool, ca.Function] = {}
        self._last: tuple[Array, Array, Array] | None = None

    def _build(self) -> None:
        """A row with a single variable becomes a bound on it, which IPOPT handles for next to nothing."""
        program, step = self.program, self.program.step
        self._parts, rows, bound_entries, height, count = [], [], [], 0, 0
        for piece, used in zip(program.pieces, self._row_used, strict=True):
            block, copies, first = piece.block, piece.place.shape[1], piece is program.pieces[0]
            live = np.r_[self._live, self._live[step.at["energy"]]] if first else np.ones(block.width, bool)
            entries = np.bincount(block.rows[live[block.columns]], minlength=block.height)
            simple = used & (block.cone == NONNEGATIVE) & (entries <= 1)
            general = np.flatnonzero(used & ~simple & (block.head == np.arange(block.height)))
            self._parts.append(_part(piece, general, live, (program, self.outputs) if first else None))
            rows.append((height + general * copies + np.arange(copies)[:, None]).ravel())
            single = np.flatnonzero(simple[block.rows] & live[block.columns])
            bound_entries.append((count + single[:, None] * copies + np.arange(copies)).ravel())
            height, count = height + block.height * copies, count + len(block.rows) * copies
        self._rows, self._bound_entries = np.concatenate(rows), np.concatenate(bound_entries)
        self._problem, self._derivatives = _nlp(program, self._parts)
        self._solvers = {}

    def _solver(self, warm: bool, seconds: float) -> ca.Function:
        if warm not in self._solvers:
            options = {**_OPTIONS, **(_WARM if warm else {}), "max_wall_time": min(seconds, 1e20)}
            quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
            self._solvers[warm] = ca.nlpsol(
                "exact", "ipopt", self._problem, {"ipopt": options, **quiet, **self._derivatives}
            )
        return self._solvers[warm]

    def _arguments(self, posing: Posing) -> dict[str, Array]:
        program, step = self.program, self.program.step
        entries, offset, cost = program.data()
        row_on, column_on = offset[program.head] != np.inf, cost != np.inf
        ends = np.cumsum([piece.block.height * piece.place.shape[1] for piece in program.pieces])
        used = [
            part.reshape(-1, piece.place.shape[1]).any(axis=1)
            for part, piece in zip(np.split(row_on, ends[:-1]), program.pieces, strict=True)
        ]
        live = column_on[: program.steps * step.width].reshape(program.steps, -1).any(axis=0)
        if (live > self._live).any() or any((new > old).any() for new, old in zip(used, self._row_used, strict=True)):
            self._live |= live
            self._row_used = [new | old for new, old in zip(used, self._row_used, strict=True)]
            self._build()

        lower, upper = np.full(program.size, -np.inf), np.full(program.size, np.inf)
        factor, columns = entries[self._bound_entries], program.columns[self._bound_entries]
        with np.errstate(divide="ignore", invalid="ignore"):
            bound = -offset[program.rows[self._bound_entries]] / factor
        np.maximum.at(lower, columns[factor > 0], bound[factor > 0])
        np.minimum.at(upper, columns[factor < 0], bound[factor < 0])
        lower[~column_on] = upper[~column_on] = 0.0
        data = [piece.theta[part.theta_rows] for piece, part in zip(program.pieces, self._parts, strict=True)]
        diagonal = program.hessian[:, -posing.now.system.controls.size :].T
        data[0] = np.vstack([data[0], exact_data(self.outputs, posing.point), posing.loss_price, diagonal])
        p = np.concatenate([cost, *(part.T.ravel() for part in data)])
        return {
            "p": np.where(np.isinf(p), 1.0, p),
            "lbx": lower,
            "ubx": upper,
            "lbg": np.where(row_on[self._rows], 0.0, -np.inf),
            "ubg": np.where(program.cone[self._rows] == ZERO, 0.0, np.inf),
        }

    def _start(self, posing: Posing, shift: Array | None) -> tuple[Array, Array, Array]:
        """The variables, their multipliers and those of all the program's rows, moved on with the horizon."""
        program, step = self.program, self.program.step
        start = self._last or (np.zeros(program.size), np.zeros(program.size), np.zeros(len(program.cone)))
        x, on_x, on_rows = (values.copy() for values in start)
        own, height = program.steps * step.width, program.steps * step.block.height
        if shift is not None and self._last is not None:
            for values in (x, on_x):
                values[:own], values[own:] = (
                    values[:own].reshape(program.steps, -1)[shift].ravel(),
                    np.roll(values[own:], -1),
                )
            on_rows[:height] = on_rows[:height].reshape(-1, program.steps)[:, shift].ravel()
            on_rows[height:] = np.roll(on_rows[height:], -1)
        z = x[:own].reshape(program.steps, -1)
        z[:, step.at["x"]] = posing.point.x
        z[:, step.at["discharge"]], z[:, step.at["energy"]] = posing.guess.discharge, posing.guess.energy
        return x, on_x, on_rows

    def solve(self, posing: Posing, shift: Array | None, seconds: float) -> Solution:
        arguments = self._arguments(posing)
        if (arguments["lbx"] > arguments["ubx"]).any():
            raise Infeasible("two bounds on one variable contradict each other")
        x, on_x, on_rows = self._start(posing, shift)
        for warm in (True, False) if self._last is not None else (False,):
            solver = self._solver(warm, seconds)
            try:
                result = solver(x0=x, lam_x0=on_x, lam_g0=on_rows[self._rows], **arguments)
            except RuntimeError as error:
                raise SolverFailure(f"IPOPT raised {error}") from error
            stats = solver.stats()
            status = stats["return_status"]
            if stats["success"] or "Time" in status or "Infeasible" in status:
                break
        if not stats["success"]:
            raise (SolverFailure if "Time" in status else Infeasible)(f"IPOPT ended with the status {status}")
        x, on_rows = result["x"].full().ravel(), np.zeros_like(on_rows)
        on_rows[self._rows] = result["lam_g"].full().ravel()
        self._last = x, result["lam_x"].full().ravel(), on_rows
        return self.program.solution(x, on_rows)
