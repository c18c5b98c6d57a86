"""How a controller decides one step: by planning, with a fallback, or by a baseline's rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.errors import SolverFailure
from pp_bess_mpc.mpc.compiled_term import Passed
from pp_bess_mpc.mpc.explanation import Explanation
from pp_bess_mpc.mpc.first_move import excess_of, first_move, out_of_range
from pp_bess_mpc.mpc.guesses import Plans, guess, remember
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.rules import dispatch_by_rule, self_consumption
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.physics.local_control import Setpoints

IN_DOUBT = (
    "In some steps the search for the best either-or decisions was cut short, so those plans may cost more than the "
    "best. A shorter horizon, or longer blocks, makes the search quicker."
)


@dataclass(frozen=True, eq=False)
class Decision:
    setpoints: Setpoints
    dark: Indices
    """The islands that cannot be held."""
    solves: int = 0
    failure: str | None = None
    """Why the setpoints are a fallback."""
    passed: Sequence[Passed] = ()
    """The terms' constraints that the plan passes."""
    notes: Sequence[str] = ()
    plans: Sequence[Trajectory] = ()
    """One for each configuration of the problem, if the setpoints come from a plan."""
    explanation: Explanation | None = None


class Policy(Protocol):
    def __call__(self, problem: Problem, number: int) -> Decision: ...


def _by_rule(problem: Problem, p: Floats) -> Decision:
    return Decision(*dispatch_by_rule(problem, p))


def stand_idle(problem: Problem, number: int) -> Decision:
    return _by_rule(problem, np.zeros(len(problem.batteries.fleet)))


def consume_own(problem: Problem, number: int) -> Decision:
    return Decision(*dispatch_by_rule(problem, self_consumption(problem), uses_batteries=True))


class Planning:
    def __init__(self, planner: Planner, plans: Plans, explain: bool = False) -> None:
        self._planner, self._plans, self._explains = planner, plans, explain

    def __call__(self, problem: Problem, number: int) -> Decision:
        start, before = guess(problem, self._plans, number), self._planner.solves
        try:
            setpoints, optimum = self._planner.plan(problem, start)
        except SolverFailure as error:
            safe = _fallback(problem, None if start.shift is None else start.trajectories[0])
            return Decision(safe.setpoints, safe.dark, self._planner.solves - before, str(error))
        remember(problem, optimum.plans, self._plans, number)
        solves, notes = self._planner.solves - before, [IN_DOUBT] * optimum.choices.in_doubt
        explanations = self._planner.explain(problem, optimum) if self._explains else None
        explanation = explanations[0] if explanations else None
        return Decision(setpoints, optimum.dark, solves, None, optimum.passed, notes, optimum.plans, explanation)


def _fallback(problem: Problem, last: Trajectory | None) -> Decision:
    """Stand idle, unless that passes a limit and the last good plan's move for this step does better."""

    def harm(setpoints: Setpoints) -> float:
        if not setpoints.solved:
            return np.inf
        return sum(limit.harm(excess_of(problem, limit, setpoints)) for limit in problem.limits)

    idle = _by_rule(problem, np.zeros(len(problem.batteries.fleet)))
    harm_when_idle = np.inf if len(idle.dark) else harm(idle.setpoints)
    if last is None or not harm_when_idle:
        return idle
    planned = first_move(problem, last, as_printed=False)
    if harm(planned) < harm_when_idle and not out_of_range(problem, planned).any():
        return Decision(planned, idle.dark[:0])
    return idle
