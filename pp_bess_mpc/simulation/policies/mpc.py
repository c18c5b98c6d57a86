"""The MPC: plan over the horizon in each step, and fall back on a safe rule if that fails."""

from pp_bess_mpc.errors import SolverFailure
from pp_bess_mpc.mpc.explanation import Explanation
from pp_bess_mpc.mpc.opf import Optimum
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.rules.fallback import fallback
from pp_bess_mpc.mpc.solving.guesses import Plans, guess, remember
from pp_bess_mpc.simulation.policies.policy import Decision, Now, Policy

IN_DOUBT = (
    "In some steps the search for the best either-or decisions was cut short, so those plans may cost more than the "
    "best. A shorter horizon, or longer blocks, makes the search quicker."
)


class ModelPredictive(Policy):
    def __init__(self, planner: Planner, blocks: tuple[int, ...], plans: Plans, explain: bool = False) -> None:
        """`plans` are the last ones, from which the next starts. They are kept up to date."""
        self._planner, self._blocks, self._plans, self._explains = planner, blocks, plans, explain

    def horizon(self, number: int) -> tuple[int, ...] | None:
        return self._blocks

    def decide(self, problem: Problem, now: Now) -> Decision:
        number = now.number
        start, before = guess(problem, self._plans, number), self._planner.solves
        try:
            setpoints, optimum = self._planner.plan(problem, start)
        except SolverFailure as error:
            safe, de_energised = fallback(problem, None if start.shift is None else start.trajectories[0])
            return Decision(safe, de_energised, self._planner.solves - before, str(error))
        remember(problem, optimum.plans, self._plans, number)
        solves, notes = self._planner.solves - before, [IN_DOUBT] * optimum.choices.in_doubt
        explanations = self._planner.explain(problem, optimum) if self._explains else None
        explanation = explanations[0] if explanations else None
        self._keep(problem, number, optimum, explanation)
        return Decision(
            setpoints,
            optimum.de_energised,
            solves,
            passed=optimum.passed,
            notes=notes,
            plans=optimum.plans,
            explanation=explanation,
            search_gap=optimum.choices.gap,
        )

    def _keep(self, problem: Problem, number: int, optimum: Optimum, explanation: Explanation | None) -> None:
        """For a policy that follows the plan in later steps."""
