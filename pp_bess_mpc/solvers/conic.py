"""Solving a convex program: by correcting the last solution where that succeeds, and otherwise with Clarabel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.errors import Infeasible, SolverFailure
from pp_bess_mpc.solvers.centring import FROM_SCRATCH, Centring
from pp_bess_mpc.solvers.interior_point import Clarabel
from pp_bess_mpc.solvers.linear import Cone
from pp_bess_mpc.solvers.newton import Newton
from pp_bess_mpc.solvers.program import Program
from pp_bess_mpc.solvers.solver import Carry, Solver
from pp_bess_mpc.solvers.stacking import Solution, Stacking, StandardForm


class InUse:
    """The rows and variables that are switched on, with the solvers' symbolic factorisations for just those."""

    def __init__(self, stacking: Stacking, row_on: Mask, column_on: Mask) -> None:
        self._stacking = stacking
        matrix, hessian = stacking.matrix, stacking.hessian
        self._entries = np.flatnonzero(row_on[matrix.rows] & column_on[matrix.columns])
        self._curved = np.flatnonzero(column_on[hessian.rows] & column_on[hessian.columns])
        has_no_variable = row_on & (stacking.cone <= Cone.NONNEGATIVE)
        has_no_variable[matrix.rows[self._entries]] = False
        self._constant_rows = np.flatnonzero(has_no_variable)
        kept = row_on & ~has_no_variable
        self.rows, self.columns = np.flatnonzero(kept), np.flatnonzero(column_on)
        new_row, new_column = np.cumsum(kept) - 1, np.cumsum(column_on) - 1
        self._matrix = new_row[matrix.rows[self._entries]], new_column[matrix.columns[self._entries]]
        self._hessian = new_column[hessian.rows[self._curved]], new_column[hessian.columns[self._curved]]

    def numbers(self, form: StandardForm) -> tuple[Floats, Floats, Floats, Floats]:
        """The Hessian's entries, the cost, the matrix's entries and the offset."""
        constants = form.offset[self._constant_rows]
        is_equation = self._stacking.cone[self._constant_rows] == Cone.ZERO
        if (np.where(is_equation, -np.abs(constants), constants) < -1e-9).any():
            raise Infeasible("a limit that nothing can influence is passed")
        parts = form.hessian[self._curved], form.cost[self.columns], form.entries[self._entries], form.offset[self.rows]
        if not np.isfinite(sum(part.sum() for part in parts)):
            raise SolverFailure("the load flow over the horizon has no solution")
        return parts

    @cached_property
    def newton(self) -> Newton:
        equations, inequalities, in_circles = np.bincount(self._stacking.cone[self.rows], minlength=3).tolist()
        return Newton(self._hessian, self._matrix, len(self.columns), (equations, inequalities, in_circles // 3))

    @cached_property
    def clarabel(self) -> Clarabel:
        return Clarabel(self._hessian, self._matrix, self._stacking.cone[self.rows], self._stacking.head[self.rows])


@dataclass(eq=False)
class _Prepared:
    switches: bytes = b""
    in_use: InUse | None = None


class ConicSolver(Solver[_Prepared]):
    def __init__(self, warm_start: bool) -> None:
        super().__init__(warm_start)
        self._moving_on, self._latest = Centring(), Centring()

    def _prepare(self, stacking: Stacking) -> _Prepared:
        return _Prepared()

    def _solve(
        self, program: Program, prepared: _Prepared, start: Solution, carry: Carry | None, seconds: float
    ) -> Solution:
        stacking = start.stacking
        form = stacking.standard_form(program)
        switches = form.row_on.tobytes() + form.column_on.tobytes()
        if prepared.in_use is None or switches != prepared.switches:
            prepared.switches, prepared.in_use = switches, InUse(stacking, form.row_on, form.column_on)
        in_use = prepared.in_use
        numbers = in_use.numbers(form)

        if not len(in_use.columns) and not len(in_use.rows):
            # Nothing is left to choose, as with no battery. Clarabel would panic at a system with no rows.
            return Solution(stacking, np.zeros(stacking.size), np.zeros(len(stacking.cone)))
        found = None
        if self._warm_start and stacking.only_circles:
            first = start.x[in_use.columns], start.duals[in_use.rows]
            found = in_use.newton.correct(*numbers, first, seconds, self._centring(carry), program.ordinary_cost)
        x, duals = np.zeros(stacking.size), np.zeros(len(stacking.cone))
        x[in_use.columns], duals[in_use.rows] = found or in_use.clarabel.solve(*numbers, seconds)
        return Solution(stacking, x, duals)

    def _centring(self, carry: Carry | None) -> Centring:
        """A new time step is about as hard as the last one. Solving the same step again is mostly easier."""
        if carry is None:
            self._latest = Centring(FROM_SCRATCH)
        else:
            self._latest = self._moving_on if carry.is_shifted else self._latest.narrower()
        return self._latest
