"""Solving a linear program in which some variables are 0 or 1, with HiGHS."""

from collections.abc import Sequence
from dataclasses import dataclass

import highspy
import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.solvers.polyhedral import LinearProgram

_GAP = 1e-2
"""The cost is scaled so that the gap is this, well above HiGHS's own tolerances."""
_DEAREST = 1e7
"""But no variable's cost is scaled beyond this."""
_OPTIONS = {
    "output_flag": False,
    "parallel": "off",  # With threads, the nodes that it counts would depend on the machine.
    "mip_rel_gap": 0.0,
    # The search starts from the last plan, so these take half its time and find nothing better.
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")},
    "mip_find_analytic_centre": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}
Cap = tuple[Floats, float]
"""One more row: `weights @ x <= most`, over the first variables."""


@dataclass(frozen=True, eq=False)
class Proposal:
    x: Floats | None
    """None if nothing was found below the cutoff."""
    bound: float
    """Nothing costs less than this."""
    nodes: int


def propose(
    linear: LinearProgram,
    binaries: Indices,
    caps: Sequence[Cap],
    *,
    cutoff: float,
    gap: float,
    nodes: int,
    seconds: float,
) -> Proposal:
    """The cheapest solution that costs less than `cutoff`, to within `gap`, or the best found in so many nodes."""
    matrix, (rows, columns) = linear.matrix, linear.matrix.shape
    scale = min(_GAP / gap, _DEAREST / max(np.abs(linear.cost).max(), 1e-12))
    lower, upper, is_integer = linear.lower.copy(), linear.upper.copy(), np.zeros(columns, np.int32)
    lower[binaries], upper[binaries], is_integer[binaries] = 0.0, 1.0, 1

    highs = highspy.Highs()
    limits = {"time_limit": min(max(seconds, 0.0), 1e20), "mip_max_nodes": nodes, "mip_abs_gap": scale * gap}
    for name, value in (_OPTIONS | limits | {"objective_bound": scale * (cutoff - linear.constant)}).items():
        highs.setOptionValue(name, value)
    bounds = lower, upper, linear.row_lower, linear.row_upper
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    by_column, minimise, cost = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), scale * linear.cost
    highs.passModel(columns, rows, matrix.nnz, by_column, minimise, 0.0, cost, *bounds, *entries, is_integer)
    for weights, most in caps:
        places = np.flatnonzero(weights).astype(np.int32)
        highs.addRow(-np.inf, most, len(places), places, weights[places])
    highs.run()

    status, info, statuses = highs.getModelStatus(), highs.getInfo(), highspy.HighsModelStatus
    is_found = info.primal_solution_status == highspy.kSolutionStatusFeasible
    is_found = is_found and info.objective_function_value / scale + linear.constant < cutoff
    if status in (statuses.kInfeasible, statuses.kObjectiveBound) or (status == statuses.kOptimal and not is_found):
        bound = cutoff
    else:
        bound = min(info.mip_dual_bound / scale + linear.constant, cutoff) if info.valid else -np.inf
    x = np.array(highs.getSolution().col_value) if is_found else None
    return Proposal(x, bound, max(info.mip_node_count, 0))
