"""Solving a program with Clarabel, leaving out whatever is switched off."""

import clarabel
import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import Infeasible, SolverFailure
from pp_bess_mpc.mpc.block import EXPONENTIAL, NONNEGATIVE, SECOND_ORDER, ZERO
from pp_bess_mpc.mpc.program import Program, Solution

_TOLERANCE = 1e-7


def _settings(careful: bool, seconds: float) -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = seconds
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.presolve_enable = settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    settings.reduced_tol_feas = 1e-5
    # Refinement doubles the time, and is seldom needed.
    settings.iterative_refinement_enable = careful
    settings.max_iter = 200 if careful else 60
    return settings


def _csc(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> sp.csc_array:
    return sp.csc_array((values, rows, np.searchsorted(columns, np.arange(shape[1] + 1))), shape=shape)


class ConicSolver:
    """Keeps Clarabel's symbolic factorisation for as long as the same rows and variables are in use."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._row_order = np.lexsort((np.arange(len(program.cone)), program.head, program.cone))
        rank = np.argsort(self._row_order)
        used = np.flatnonzero(program.columns >= 0)
        self._entry_order = used[np.lexsort((rank[program.rows[used]], program.columns[used]))]
        self._entry_rows, self._entry_columns = program.rows[self._entry_order], program.columns[self._entry_order]
        places, self._hessian_place = np.unique(
            program.hessian_columns * program.size + program.hessian_rows, return_inverse=True
        )
        self._hessian_columns, self._hessian_rows = np.divmod(places, program.size)
        self._in_use = b""
        self._solver: clarabel.DefaultSolver | None = None

    def _select(self, row_on: Array, column_on: Array) -> None:
        program = self.program
        entry_on = row_on[self._entry_rows] & column_on[self._entry_columns]
        filled = np.zeros(len(row_on), bool)
        filled[self._entry_rows[entry_on]] = True
        empty = row_on & ~filled & (program.cone <= NONNEGATIVE)
        self._empty = np.flatnonzero(empty)
        self._rows = self._row_order[(row_on & ~empty)[self._row_order]]
        self._columns = np.flatnonzero(column_on)
        new_row, new_column = np.zeros(len(row_on), int), np.cumsum(column_on) - 1
        new_row[self._rows] = np.arange(len(self._rows))
        self._entries = self._entry_order[entry_on]
        self._matrix = new_row[self._entry_rows[entry_on]], new_column[self._entry_columns[entry_on]]
        self._curved = np.flatnonzero(column_on[self._hessian_rows] & column_on[self._hessian_columns])
        self._hessian = new_column[self._hessian_rows[self._curved]], new_column[self._hessian_columns[self._curved]]
        cone = program.cone[self._rows]
        counts = np.bincount(cone, minlength=4)
        sizes = np.bincount(program.head[self._rows[cone == SECOND_ORDER]])
        self._cones = [
            clarabel.ZeroConeT(counts[ZERO]),
            clarabel.NonnegativeConeT(counts[NONNEGATIVE]),
            *map(clarabel.SecondOrderConeT, sizes[sizes > 0].tolist()),
            *(clarabel.ExponentialConeT() for _ in range(counts[EXPONENTIAL] // 3)),
        ]
        self._solver = None

    def solve(self, seconds: float) -> Solution:
        program = self.program
        entries, offset, cost = program.data()
        row_on, column_on = offset[program.head] != np.inf, cost != np.inf
        in_use = row_on.tobytes() + column_on.tobytes()
        if in_use != self._in_use:
            self._select(row_on, column_on)
            self._in_use = in_use
        idle = offset[self._empty]
        if (np.where(program.cone[self._empty] == ZERO, -np.abs(idle), idle) < -1e-9).any():
            raise Infeasible("a limit that nothing can influence is passed")
        hessian = np.bincount(self._hessian_place, program.hessian.ravel())[self._curved]
        entries, offset, cost = -entries[self._entries], offset[self._rows], cost[self._columns]
        if not np.isfinite(entries.sum() + offset.sum() + cost.sum() + hessian.sum()):
            raise SolverFailure("the load flow over the horizon has no solution")

        for careful in (False, True):
            result = self._run(hessian, cost, entries, offset, careful, seconds)
            status = str(result.status)
            if status in ("Solved", "MaxTime") or "PrimalInfeasible" in status:
                break
        if status not in ("Solved", "AlmostSolved"):
            raise (SolverFailure if status == "MaxTime" else Infeasible)(f"Clarabel ended with the status {status}")
        x, duals = np.zeros(program.size), np.zeros(len(row_on))
        x[self._columns], duals[self._rows] = result.x, result.z
        return program.solution(x, duals)

    def _run(
        self, hessian: Array, cost: Array, entries: Array, offset: Array, careful: bool, seconds: float
    ) -> clarabel.DefaultSolution:
        solver, self._solver = self._solver, None
        try:
            if solver is None or careful:
                size = len(cost)
                solver = clarabel.DefaultSolver(
                    _csc(hessian, *self._hessian, (size, size)),
                    cost.tolist(),
                    _csc(entries, *self._matrix, (len(offset), size)),
                    offset.tolist(),
                    self._cones,
                    _settings(careful, seconds),
                )
            else:
                solver.update(P=hessian.tolist(), q=cost.tolist(), A=entries.tolist(), b=offset.tolist())
            result = solver.solve()
        except BaseException as error:
            # A panic in Rust arrives as a BaseException.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            raise SolverFailure(f"Clarabel raised {type(error).__name__}: {error}") from error
        if not careful:
            self._solver = solver
        return result
