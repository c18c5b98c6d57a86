"""Solving a program that has non-linear `Functions` with IPOPT."""

from collections.abc import Hashable

import casadi as ca
import numpy as np

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.errors import BessError, Infeasible, SolverFailure
from pp_bess_mpc.solvers.linear import Cone
from pp_bess_mpc.solvers.nlp import NonlinearProgram
from pp_bess_mpc.solvers.program import Functions, Program
from pp_bess_mpc.solvers.solver import Carry, Solver
from pp_bess_mpc.solvers.stacking import Places, Solution, Stacking, StandardForm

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
_FOR_SQUARES = {"tol": 1e-7, "compl_inf_tol": 2e-8}
"""A cost of squares is flat at its optimum, where the barrier would push a variable far off its bound."""
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}


def _in_all_steps(used: Mask, groups: Places) -> Mask:
    used = used.copy()
    for places in groups.values():
        used[places] = used[places].any(axis=0)
    return used


class _Prepared:
    """IPOPT is built for the rows and variables that any step has used so far, and again when those grow."""

    def __init__(self, stacking: Stacking) -> None:
        if (stacking.cone == Cone.EXPONENTIAL).any():
            raise BessError('An objective term uses exp or log, which formulation="nonconvex" lacks. Use "convex".')
        self._stacking = stacking
        self._row_used, self._column_used = stacking.attached, np.zeros(stacking.size, bool)
        self._function = None
        self._solvers: dict[Hashable, ca.Function] = {}

    def extend(self, form: StandardForm, functions: Functions) -> None:
        stacking, matrix = self._stacking, self._stacking.matrix
        grown = (form.row_on > self._row_used).any() or (form.column_on > self._column_used).any()
        if not grown and functions.function is self._function:
            return
        self._row_used = _in_all_steps(self._row_used | form.row_on, stacking.constraints)
        self._column_used = _in_all_steps(self._column_used | form.column_on, stacking.variables)
        self._function, self._solvers = functions.function, {}
        is_output = np.zeros(stacking.size, bool)
        is_output[stacking.places(functions.outputs.columns)] = True

        # A row with a single variable becomes a bound on it, which IPOPT handles for next to nothing.
        live = self._column_used[matrix.columns]
        variables = np.bincount(matrix.rows[live], 1 + is_output[matrix.columns[live]], len(stacking.cone))
        is_bound = self._row_used & (stacking.cone == Cone.NONNEGATIVE) & (variables == 1)
        self._is_constant = (stacking.cone <= Cone.NONNEGATIVE) & (variables == 0)
        self._bound_entries = np.flatnonzero(is_bound[matrix.rows] & live)
        rows = np.flatnonzero(self._row_used & ~is_bound & ~self._is_constant)
        self.nlp = NonlinearProgram(stacking, functions, np.flatnonzero(self._column_used & ~is_output), rows)

    def bounds(self, form: StandardForm) -> dict[str, Floats]:
        stacking, matrix, nlp = self._stacking, self._stacking.matrix, self.nlp
        entries = self._bound_entries[form.row_on[matrix.rows[self._bound_entries]]]
        factor, columns = form.entries[entries], matrix.columns[entries]
        with np.errstate(divide="ignore", invalid="ignore"):
            bound = -form.offset[matrix.rows[entries]] / factor
        lower, upper = np.full(stacking.size, -np.inf), np.full(stacking.size, np.inf)
        lower[~form.column_on] = upper[~form.column_on] = 0.0
        np.maximum.at(lower, columns[factor > 0], bound[factor > 0])
        np.minimum.at(upper, columns[factor < 0], bound[factor < 0])
        is_equation = stacking.cone == Cone.ZERO
        room = np.where(is_equation, -np.abs(form.offset), form.offset)[self._is_constant & form.row_on]
        if (lower > upper + 1e-9).any() or (room < -1e-9).any():
            raise Infeasible("two bounds on one variable contradict each other")
        return {
            "lbx": np.minimum(lower, upper)[nlp.columns],
            "ubx": upper[nlp.columns],
            "lbg": np.where(form.row_on, 0.0, -np.inf)[nlp.rows],
            "ubg": np.where(form.row_on & is_equation, 0.0, np.inf)[nlp.rows],
        }

    def solver(self, warm: bool, seconds: float) -> ca.Function:
        if warm not in self._solvers:
            options = {**_OPTIONS, **(_WARM if warm else {}), "max_wall_time": min(seconds, 1e20)}
            if not self._stacking.only_circles:
                options |= _FOR_SQUARES
            settings = {"ipopt": options, **_QUIET, **self.nlp.derivatives}
            self._solvers[warm] = ca.nlpsol("exact", "ipopt", self.nlp.problem, settings)
        return self._solvers[warm]


class IpoptSolver(Solver[_Prepared]):
    _bound_duals: Floats = np.zeros(0)

    def _prepare(self, stacking: Stacking) -> _Prepared:
        return _Prepared(stacking)

    def _solve(
        self, program: Program, prepared: _Prepared, start: Solution, carry: Carry | None, seconds: float
    ) -> Solution:
        stacking, functions = start.stacking, program.functions
        assert functions is not None
        self._bound_duals = np.zeros(stacking.size) if carry is None else carry.variables(self._bound_duals)
        form = stacking.standard_form(program)
        prepared.extend(form, functions)
        nlp = prepared.nlp
        arguments = {
            "x0": start.x[nlp.columns],
            "lam_x0": self._bound_duals[nlp.columns],
            "lam_g0": -start.duals[nlp.rows],
            "p": nlp.parameters(form, functions),
            **prepared.bounds(form),
        }
        for warm in (True, False) if carry is not None and self._warm_start else (False,):
            solver = prepared.solver(warm, seconds)
            try:
                result = solver(**arguments)
            except RuntimeError as error:
                raise SolverFailure(f"IPOPT raised {error}") from error
            statistics = solver.stats()
            status = statistics["return_status"]
            if statistics["success"] or "Time" in status or "Infeasible" in status:
                break
        if not statistics["success"]:
            raise (SolverFailure if "Time" in status else Infeasible)(f"IPOPT ended with the status {status}")
        x, duals, self._bound_duals = np.zeros(stacking.size), np.zeros(len(stacking.cone)), np.zeros(stacking.size)
        x[nlp.columns] = result["x"].full().ravel()
        duals[nlp.rows] = -result["lam_g"].full().ravel()
        self._bound_duals[nlp.columns] = result["lam_x"].full().ravel()
        return Solution(stacking, x, duals)
