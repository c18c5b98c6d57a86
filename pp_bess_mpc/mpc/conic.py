"""Solving a convex program, leaving out whatever is switched off."""

from functools import cached_property

import clarabel
import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import Infeasible, SolverFailure
from pp_bess_mpc.mpc.block import EXPONENTIAL, NONNEGATIVE, SECOND_ORDER, ZERO
from pp_bess_mpc.mpc.newton import Newton, by_column
from pp_bess_mpc.mpc.posing import Posing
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
    # The problem is posed in units near 1, so scaling and refining it, which double the time, are seldom needed.
    settings.iterative_refinement_enable = settings.equilibrate_enable = careful
    settings.max_iter = 200 if careful else 60
    return settings


class _Order:
    """The program's rows by kind of cone, and its matrix entries by column, as solvers want them."""

    def __init__(self, program: Program) -> None:
        self.rows = np.lexsort((np.arange(len(program.cone)), program.head, program.cone))
        rank, used, every = np.argsort(self.rows), np.flatnonzero(program.columns >= 0), np.arange(program.size)
        self.entries = used[np.lexsort((rank[program.rows[used]], program.columns[used]))]
        self.entry_rows, self.entry_columns = program.rows[self.entries], program.columns[self.entries]
        places = np.r_[program.hessian_columns, every] * program.size + np.r_[program.hessian_rows, every]
        places, place = np.unique(places, return_inverse=True)
        self.hessian_place = place[: len(program.hessian_rows)]
        self.hessian_columns, self.hessian_rows = np.divmod(places, program.size)


class _Selection:
    """The rows and variables in use. It keeps the solvers' symbolic factorisations while those stay the same."""

    def __init__(self, program: Program, order: _Order, row_on: Array, column_on: Array) -> None:
        self._program = program
        entry_on = np.flatnonzero(row_on[order.entry_rows] & column_on[order.entry_columns])
        entry_rows = order.entry_rows[entry_on]
        empty = row_on & (program.cone <= NONNEGATIVE)
        empty[entry_rows] = False
        self.empty, self.columns = np.flatnonzero(empty), np.flatnonzero(column_on)
        self.rows, self.entries = order.rows[(row_on & ~empty)[order.rows]], order.entries[entry_on]
        self.curved = np.flatnonzero(column_on[order.hessian_rows] & column_on[order.hessian_columns])
        new_row, new_column = np.zeros(len(row_on), int), np.cumsum(column_on) - 1
        new_row[self.rows] = np.arange(len(self.rows))
        self._matrix = new_row[entry_rows], new_column[order.entry_columns[entry_on]]
        self._hessian = new_column[order.hessian_rows[self.curved]], new_column[order.hessian_columns[self.curved]]
        self._counts = np.bincount(program.cone[self.rows], minlength=4).tolist()
        self._clarabel: clarabel.DefaultSolver | None = None

    @cached_property
    def newton(self) -> Newton:
        counts = self._counts[ZERO], self._counts[NONNEGATIVE], self._counts[SECOND_ORDER] // 3
        return Newton(self._hessian, self._matrix, len(self.columns), counts)

    def _cones(self) -> list[object]:
        sizes = np.bincount(self._program.head[self.rows[self._program.cone[self.rows] == SECOND_ORDER]])
        return [
            clarabel.ZeroConeT(self._counts[ZERO]),
            clarabel.NonnegativeConeT(self._counts[NONNEGATIVE]),
            *map(clarabel.SecondOrderConeT, sizes[sizes > 0].tolist()),
            *(clarabel.ExponentialConeT() for _ in range(self._counts[EXPONENTIAL] // 3)),
        ]

    def from_scratch(
        self, hessian: Array, cost: Array, entries: Array, offset: Array, seconds: float
    ) -> tuple[Array, Array]:
        for careful in (False, True):
            solver, self._clarabel = self._clarabel, None
            try:
                if solver is None or careful:
                    quadratic = by_column(hessian, *self._hessian, (len(cost), len(cost)))
                    matrix = by_column(-entries, *self._matrix, (len(offset), len(cost)))
                    settings = _settings(careful, seconds)
                    solver = clarabel.DefaultSolver(
                        quadratic, cost.tolist(), matrix, offset.tolist(), self._cones(), settings
                    )
                else:
                    solver.update(P=hessian.tolist(), q=cost.tolist(), A=(-entries).tolist(), b=offset.tolist())
                result = solver.solve()
            except BaseException as error:
                # A panic in Rust arrives as a BaseException.
                if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                    raise
                raise SolverFailure(f"Clarabel raised {type(error).__name__}: {error}") from error
            self._clarabel, status = None if careful else solver, str(result.status)
            if status in ("Solved", "MaxTime") or "PrimalInfeasible" in status:
                break
        if status not in ("Solved", "AlmostSolved"):
            raise (SolverFailure if status == "MaxTime" else Infeasible)(f"Clarabel ended with the status {status}")
        return np.array(result.x), np.array(result.z)


class ConicSolver:
    """Corrects the last solution where there is one, and otherwise, or if that fails, calls Clarabel."""

    def __init__(self, program: Program, warm_start: bool) -> None:
        self._program, self._order = program, _Order(program)
        # The step's own cones are all circles, as the correction needs. A term's can be anything.
        self._corrects = warm_start and all((piece.block.cone <= NONNEGATIVE).all() for piece in program.pieces[1:])
        self._in_use = b""
        self._last: tuple[Array, Array] | None = None

    def solve(self, posing: Posing, shift: Array | None, seconds: float) -> Solution:
        """`shift` moves the last solution on to this step's horizon."""
        program, order = self._program, self._order
        entries, offset, cost = program.data()
        row_on, column_on = ~np.isinf(offset[program.head]), cost != np.inf
        if (in_use := row_on.tobytes() + column_on.tobytes()) != self._in_use:
            self._in_use, self._selection = in_use, _Selection(program, order, row_on, column_on)
        if self._last is not None:
            self._last = program.shifted_variables(self._last[0], shift), program.shifted_rows(self._last[1], shift)
        chosen = self._selection
        idle = offset[chosen.empty]
        if (np.where(program.cone[chosen.empty] == ZERO, -np.abs(idle), idle) < -1e-9).any():
            raise Infeasible("a limit that nothing can influence is passed")
        hessian = np.bincount(order.hessian_place, program.hessian.ravel(), len(order.hessian_rows))
        data = hessian[chosen.curved], cost[chosen.columns], entries[chosen.entries], offset[chosen.rows]
        if not np.isfinite(sum(part.sum() for part in data)):
            raise SolverFailure("the load flow over the horizon has no solution")

        found = None
        if self._corrects and self._last is not None:
            start = posing.start(program, self._last[0])[chosen.columns], self._last[1][chosen.rows]
            found = chosen.newton.correct(*data, start, seconds)
        x, duals = np.zeros(program.size), np.zeros(len(row_on))
        x[chosen.columns], duals[chosen.rows] = found or chosen.from_scratch(*data, seconds)
        self._last = x, duals
        return program.solution(x, duals)
