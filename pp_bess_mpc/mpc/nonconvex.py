"""Solving a program's exact, non-convex form with IPOPT."""

import casadi as ca
import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import BessError, Infeasible, SolverFailure
from pp_bess_mpc.mpc.block import EXPONENTIAL, NONNEGATIVE, ZERO
from pp_bess_mpc.mpc.exact import exact_data
from pp_bess_mpc.mpc.nlp import assemble, differentiate
from pp_bess_mpc.mpc.outputs import Outputs
from pp_bess_mpc.mpc.posing import Posing
from pp_bess_mpc.mpc.program import Program, Solution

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
    "mu_init": 1e-7,
    "max_iter": 100,
    **dict.fromkeys(("warm_start_bound_push", "warm_start_slack_bound_push", "warm_start_mult_bound_push"), 1e-6),
}


class ExactSolver:
    """Built once for the rows and variables that any step uses, and started from the last solution and its duals."""

    def __init__(self, program: Program, outputs: Outputs, warm_start: bool) -> None:
        if (program.cone == EXPONENTIAL).any():
            raise BessError('An objective term uses exp or log, which formulation="nonconvex" lacks. Use "convex".')
        self.program, self.outputs, self._warm_start = program, outputs, warm_start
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
            self._parts.append(differentiate(piece, general, live, (program, self.outputs) if first else None))
            rows.append((height + general * copies + np.arange(copies)[:, None]).ravel())
            single = np.flatnonzero(simple[block.rows] & live[block.columns])
            bound_entries.append((count + single[:, None] * copies + np.arange(copies)).ravel())
            height, count = height + block.height * copies, count + len(block.rows) * copies
        self._rows, self._bound_entries = np.concatenate(rows), np.concatenate(bound_entries)
        self._problem, self._derivatives = assemble(program, self._parts)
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
        data[0] = np.vstack([data[0], exact_data(self.outputs, posing.point), posing.loss_price, program.diagonal.T])
        p = np.concatenate([cost, *(part.T.ravel() for part in data)])
        return {
            "p": np.where(np.isinf(p), 1.0, p),
            "lbx": lower,
            "ubx": upper,
            "lbg": np.where(row_on[self._rows], 0.0, -np.inf),
            "ubg": np.where(program.cone[self._rows] == ZERO, 0.0, np.inf),
        }

    def solve(self, posing: Posing, shift: Array | None, seconds: float) -> Solution:
        arguments = self._arguments(posing)
        if (arguments["lbx"] > arguments["ubx"]).any():
            raise Infeasible("two bounds on one variable contradict each other")
        program = self.program
        x, on_x, on_rows = self._last or (np.zeros(program.size), np.zeros(program.size), np.zeros(len(program.cone)))
        x, on_x = posing.start(program, program.shifted_variables(x, shift)), program.shifted_variables(on_x, shift)
        on_rows = program.shifted_rows(on_rows, shift)
        for warm in (True, False) if self._last is not None and self._warm_start else (False,):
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
