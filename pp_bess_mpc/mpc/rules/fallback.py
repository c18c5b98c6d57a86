"""The setpoints of a step that has no plan."""

import numpy as np

from pp_bess_mpc._arrays import Indices
from pp_bess_mpc.devices.cuts import SHED
from pp_bess_mpc.devices.formulation import USED
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.rules.dispatch import dispatch_by_rule, self_consumption
from pp_bess_mpc.mpc.solving.first_move import excess_of, first_move, out_of_range
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.physics.local_control import Setpoints

Move = tuple[Setpoints, Indices]
"""Setpoints, and the islands that they cannot hold."""


def fallback(problem: Problem, last: Trajectory | None) -> Move:
    """The batteries stand idle, and the sets follow the load.

    If that passes a limit or sheds load, two other moves are tried, and the least harmful is taken. One is that of the
    `last` good plan. The other uses the batteries to cover a deficit or a set's minimum load.
    """
    idle = dispatch_by_rule(problem, np.zeros(len(problem.batteries.fleet)))
    harm, shed = _faults(problem, idle)
    if not harm and not shed:
        return idle
    moves = [idle]
    if shed:
        covering = self_consumption(problem)(0, problem.batteries.stored)
        moves.append(dispatch_by_rule(problem, covering, uses_batteries=True))
    if last is not None:
        planned = first_move(problem, last, as_printed=False)
        if not out_of_range(problem, planned).any():
            moves.append((planned, idle[1][:0]))
    return min(moves, key=lambda move: _faults(problem, move))


def _faults(problem: Problem, move: Move) -> tuple[float, float]:
    """How gravely it passes the limits, and the load that it sheds."""
    setpoints, de_energised = move
    if len(de_energised) or not setpoints.solved:
        return np.inf, np.inf
    shed = float(problem.flow.controls.split(setpoints.u)[SHED].sum())
    limits = (limit for limit in problem.limits if not limit.yields_to_load)
    return sum(limit.harm(excess_of(problem, limit, setpoints)) for limit in limits), shed * (shed > USED)
