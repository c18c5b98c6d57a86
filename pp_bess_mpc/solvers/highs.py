"""Deciding a program's binary variables with HiGHS, on a linear approximation of the rest."""

from collections.abc import Hashable
from dataclasses import dataclass

import highspy
import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc._recent import recall
from pp_bess_mpc.errors import Infeasible, SolverFailure
from pp_bess_mpc.solvers.polyhedral import LinearProgram, linear_program
from pp_bess_mpc.solvers.program import Program
from pp_bess_mpc.solvers.stacking import Stacking

_GAP, _RELATIVE_GAP = 3e-4, 1e-3
_DOUBTFUL_GAP = 5e-3
"""A search that ends this share of the cost, or of one unit of it, from its bound may have missed the best."""
_WORK = 1_000_000
"""The search ends after so many nodes times rows. A count, unlike a time, gives the same answer on every machine."""
_FAR = 1e4
"""No variable goes further than this from its start, so that the approximation cannot be unbounded."""
_KEPT = 3


@dataclass(frozen=True, eq=False)
class Choices:
    values: dict[str, Floats]
    """For each named group: 0 or 1, indexed [step, variable], and NaN where it is not binary."""
    in_doubt: bool


class Highs:
    def __init__(self) -> None:
        self._stackings: dict[Hashable, Stacking] = {}

    def decide(self, program: Program, seconds: float = np.inf) -> Choices:
        """The search starts from the variables' own starts. Raises `Infeasible`, or another `SolverFailure`."""
        stacking = recall(self._stackings, program.structure(), lambda: Stacking(program), _KEPT)
        form, start = stacking.standard_form(program), stacking.started(program, np.zeros(stacking.size))
        if not np.isfinite(form.entries.sum() + form.cost.sum() + form.hessian.sum()):
            raise SolverFailure("the load flow over the horizon has no solution")
        places = {name: stacking.places(variables.columns) for name, (variables, _) in program.binaries.items()}
        is_binary = {name: np.broadcast_to(program.binaries[name][1], one.shape) for name, one in places.items()}
        binaries = np.concatenate([places[name][where] for name, where in is_binary.items()])
        x, in_doubt = _search(linear_program(stacking, form, start), binaries, start, seconds)
        values = {name: np.where(where, np.abs(x[places[name]].round()), np.nan) for name, where in is_binary.items()}
        return Choices(values, in_doubt)


def _search(linear: LinearProgram, binaries: Indices, start: Floats, seconds: float) -> tuple[Floats, bool]:
    own = slice(len(start))
    lower, upper = linear.lower.copy(), linear.upper.copy()
    lower[own], upper[own] = np.maximum(lower[own], start - _FAR), np.minimum(upper[own], start + _FAR)
    lower[binaries], upper[binaries] = 0.0, np.minimum(upper[binaries], 1.0)
    is_integer = np.zeros(len(lower), np.int32)
    is_integer[binaries] = 1
    matrix, (rows, columns) = linear.matrix, linear.matrix.shape

    highs = highspy.Highs()
    options = {"output_flag": False, "time_limit": min(seconds, 1e20), "mip_max_nodes": max(_WORK // rows, 10)}
    # The search starts from the last plan, so these take half its time and find nothing better.
    heuristics = "rins", "rens", "root_reduced_cost", "feasibility_jump"
    options |= {f"mip_heuristic_run_{name}": False for name in heuristics} | {"mip_allow_restart": False}
    options |= {"mip_allow_cut_separation_at_nodes": False, "mip_pscost_minreliable": 0}
    for name, value in (options | {"mip_abs_gap": _GAP, "mip_rel_gap": _RELATIVE_GAP}).items():
        highs.setOptionValue(name, value)
    bounds = lower, upper, linear.row_lower, linear.row_upper
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    by_column, minimise = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)
    highs.passModel(columns, rows, matrix.nnz, by_column, minimise, 0.0, linear.cost, *bounds, *entries, is_integer)
    highs.setSolution(len(binaries), binaries.astype(np.int32), np.minimum(start[binaries].round(), upper[binaries]))
    highs.run()

    status, info = highs.getModelStatus(), highs.getInfo()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        failure = SolverFailure if status == highspy.HighsModelStatus.kTimeLimit else Infeasible
        raise failure(f"HiGHS ended with the status {highs.modelStatusToString(status)}")
    gap = info.objective_function_value - info.mip_dual_bound
    return np.array(highs.getSolution().col_value), gap > _DOUBTFUL_GAP * max(abs(info.objective_function_value), 1.0)
