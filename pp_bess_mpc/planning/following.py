"""The policy of a schedule: plan a piece of the period at once, then carry it out step by step."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.devices.targets import EndEnergy, NearSchedule
from pp_bess_mpc.errors import BessError, SolverFailure
from pp_bess_mpc.mpc.explanation import Explanation
from pp_bess_mpc.mpc.first_move import first_move, is_held, out_of_range
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.simulation.inputs.settings import Period
from pp_bess_mpc.simulation.policies.mpc import IN_DOUBT, Decision, Planning

_NOTICEABLE = 0.01
"""In per unit. A smaller correction only removes the error of the linearisation."""
_UNEXPLAINED = "The solver found no multipliers for a part of the schedule, so its steps have no prices."


@dataclass(frozen=True, eq=False)
class _Piece:
    """`plans` and `explanations` have an entry for each configuration of the problem."""

    first_step: int
    problem: Problem
    plans: list[Trajectory]
    explanations: list[Explanation] | None

    def at(self, number: int) -> tuple[str, Trajectory, Explanation | None]:
        """The layout, the plan and the explanation for one step of the period."""
        block, configurations = number - self.first_step, self.problem.configurations
        which = next(place for place, one in enumerate(configurations) if one.in_force[block])
        explanation = self.explanations[which].of_block(block) if self.explanations else None
        return configurations[which].layout, self.plans[which].of_block(block), explanation


class Following:
    """Setpoints that would pass a limit in the net as it then is are moved as little as needed."""

    def __init__(
        self,
        planner: Planner,
        corrector: Planner,
        period: Period,
        end_energy: Floats | None,
        tell: Callable[[str], None],
    ) -> None:
        """`end_energy` is what each battery should hold at the period's end, in per unit, or NaN."""
        self._planner, self._corrector, self._tell = planner, corrector, tell
        self._period, self._end_energy = period, end_energy
        self._piece: _Piece | None = None
        self.corrected: set[int] = set()

    def __call__(self, problem: Problem, number: int) -> Decision:
        before, piece = self._planner.solves, self._piece
        if piece is not None and len(problem.horizon) == 1 and number < self._period.next_plan:
            return self._follow(problem, number, piece)
        self._tell("Planning")
        ends_period = number + len(problem.horizon) == self._period.steps
        if self._end_energy is not None and ends_period:
            problem = problem.with_device(EndEnergy(self._end_energy))
        try:
            optimum, notes = self._planner.plan_whole(problem)
        except SolverFailure as error:
            raise BessError(
                f"No schedule was found: {error}. Check the profiles' units, or try a shorter period."
            ) from error
        notes += [IN_DOUBT] * optimum.choices.in_doubt
        piece = self._piece = _Piece(number, problem, optimum.plans, self._planner.explain(problem, optimum))
        self._period.next_plan = self._period.steps if ends_period else number + self._period.plan_every
        self._tell("Replaying")
        decision = self._follow(problem, number, piece)
        notes += [_UNEXPLAINED] * (piece.explanations is None)
        return replace(decision, solves=self._planner.solves - before, passed=optimum.passed, notes=notes)

    def _follow(self, problem: Problem, number: int, piece: _Piece) -> Decision:
        layout, plan, explanation = piece.at(number)
        if layout == problem.layout:
            setpoints, dark = first_move(problem, plan, as_printed=False), problem.converters.dark_islands(plan.values)
            is_safe = setpoints.solved and not out_of_range(problem, setpoints).any()
            is_safe = is_safe and all(is_held(problem, limit, setpoints, plan) for limit in problem.limits)
            # The step that plans a piece has that whole horizon, which is too long to correct.
            if is_safe or len(dark) or len(problem.horizon) > 1:
                return Decision(setpoints, dark, explanation=explanation)
        else:
            explanation = None

        counts = {name: links.count for name, links in problem.flow.controls.links.items()}
        controls = {name: values for name, values in plan.values.items() if values.shape[1] == counts.get(name) != 0}
        start = {problem.layout: (number, replace(plan, relaxation=Rank.NONE))} if layout == problem.layout else {}
        decision = Planning(self._corrector, start)(problem.with_device(NearSchedule(controls)), number)
        planned = problem.flow.controls.split(decision.setpoints.u[None])
        if any(np.abs(planned[name] - values).max() > _NOTICEABLE for name, values in controls.items()):
            self.corrected.add(number)
        return replace(decision, explanation=explanation, plans=())
