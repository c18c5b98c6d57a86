"""The MPC: plan over the horizon in each step, and fall back on a safe rule if that fails."""

import numpy as np

from pp_bess_mpc.errors import SolverFailure
from pp_bess_mpc.mpc.first_move import excess_of, first_move, out_of_range
from pp_bess_mpc.mpc.guesses import Plans, guess, remember
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.rules import dispatch_by_rule
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.simulation.policies.policy import Decision, Now, Policy

IN_DOUBT = (
    "In some steps the search for the best either-or decisions was cut short, so those plans may cost more than the "
    "best. A shorter horizon, or longer blocks, makes the search quicker."
)


class ModelPredictive(Policy):
    def __init__(self, planner: Planner, blocks: tuple[int, ...], plans: Plans, explain: bool = False) -> None:
        """`plans` are the last ones, from which the next starts. They are kept up to date."""
        self._planner, self._blocks, self._plans, self._explains = planner, blocks, plans, explain

    def horizon(self, number: int) -> tuple[int, ...]:
        return self._blocks

    def decide(self, problem: Problem, now: Now) -> Decision:
        number = now.number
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

    at_rest, dark = dispatch_by_rule(problem, np.zeros(len(problem.batteries.fleet)))
    idle, harm_when_idle = Decision(at_rest, dark), np.inf if len(dark) else harm(at_rest)
    if last is None or not harm_when_idle:
        return idle
    planned = first_move(problem, last, as_printed=False)
    if harm(planned) < harm_when_idle and not out_of_range(problem, planned).any():
        return Decision(planned)
    return idle
