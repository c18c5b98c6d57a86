"""Solving from scratch, with Clarabel."""

import clarabel
import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.errors import Infeasible, SolverFailure
from pp_bess_mpc.solvers.linear import Cone
from pp_bess_mpc.solvers.newton_system import by_column

_TOLERANCE = 1e-7
_MANY_VARIABLES = 20_000
"""A program with more, such as a year's, takes many iterations without having stalled."""


def _settings(careful: bool, seconds: float, variables: int) -> clarabel.DefaultSettings:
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
    settings.max_iter = 200 if careful or variables > _MANY_VARIABLES else 60
    return settings


class Clarabel:
    """For one pattern of the standard form, given as the rows and columns of both matrices and each row's cone."""

    def __init__(
        self, hessian: tuple[Indices, Indices], matrix: tuple[Indices, Indices], cone: Indices, head: Indices
    ) -> None:
        self._hessian, self._matrix = hessian, matrix
        counts = np.bincount(cone, minlength=len(Cone)).tolist()
        sizes = np.bincount(head[cone == Cone.SECOND_ORDER])
        self._cones = [
            clarabel.ZeroConeT(counts[Cone.ZERO]),
            clarabel.NonnegativeConeT(counts[Cone.NONNEGATIVE]),
            *map(clarabel.SecondOrderConeT, sizes[sizes > 0].tolist()),
            *(clarabel.ExponentialConeT() for _ in range(counts[Cone.EXPONENTIAL] // 3)),
        ]
        self._factorised: clarabel.DefaultSolver | None = None

    def solve(
        self, hessian: Floats, cost: Floats, entries: Floats, offset: Floats, seconds: float
    ) -> tuple[Floats, Floats]:
        """The variables and the multipliers. A quick attempt comes first, and a careful one if that stalls."""
        for careful in (False, True):
            solver, self._factorised = self._factorised, None
            try:
                if solver is None or careful:
                    quadratic = by_column(hessian, *self._hessian, (len(cost), len(cost)))
                    matrix = by_column(-entries, *self._matrix, (len(offset), len(cost)))
                    settings = _settings(careful, seconds, len(cost))
                    solver = clarabel.DefaultSolver(
                        quadratic, cost.tolist(), matrix, offset.tolist(), self._cones, settings
                    )
                else:
                    solver.update(P=hessian.tolist(), q=cost.tolist(), A=(-entries).tolist(), b=offset.tolist())
                result = solver.solve()
            except BaseException as error:
                # A panic in Rust arrives as a BaseException.
                if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                    raise
                raise SolverFailure(f"Clarabel raised {type(error).__name__}: {error}") from error
            self._factorised, status = None if careful else solver, str(result.status)
            if status in ("Solved", "MaxTime") or "PrimalInfeasible" in status:
                break
        if status not in ("Solved", "AlmostSolved"):
            raise (SolverFailure if status == "MaxTime" else Infeasible)(f"Clarabel ended with the status {status}")
        return np.array(result.x), np.array(result.z)
