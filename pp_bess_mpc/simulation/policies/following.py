"""The policy of a schedule: plan a piece of the period at once, and then carry it out."""

from dataclasses import dataclass, replace

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, leading
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.devices.taps import Taps
from pp_bess_mpc.devices.targets import EndEnergy, NearSchedule
from pp_bess_mpc.errors import BessError, SolverFailure
from pp_bess_mpc.mpc.explanation import Explanation
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.solving.first_move import moves, steps_held
from pp_bess_mpc.mpc.solving.guesses import Plans
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.simulation.policies.mpc import IN_DOUBT, ModelPredictive
from pp_bess_mpc.simulation.policies.policy import ANOTHER_HORIZON, Decision, Now, Policy

_NOTICEABLE = 0.01
"""In per unit. A smaller correction is not reported, since it only removes the error of the linearisation."""
_UNEXPLAINED = "The solver found no multipliers for a part of the schedule, so its steps have no prices."


@dataclass(frozen=True, eq=False)
class MadePlan:
    """A plan that is being followed. `layouts`, `plans` and `explanations` are by configuration of the network."""

    first_step: int
    configuration: Indices
    """By block, the one in force."""
    layouts: list[str]
    plans: list[Trajectory]
    explanations: list[Explanation] | None

    @classmethod
    def of(
        cls, problem: Problem, number: int, plans: list[Trajectory], explanations: list[Explanation] | None
    ) -> "MadePlan":
        in_force = np.argmax([one.in_force for one in problem.configurations], axis=0)
        return cls(number, in_force, [one.layout for one in problem.configurations], plans, explanations)

    def onward(self, number: int, steps: int) -> tuple[str, Trajectory, Explanation | None]:
        """The layout, the plan and the explanation for up to so many steps from this one, until the next switching."""
        block = number - self.first_step
        ahead = self.configuration[block : block + steps]
        which, at = ahead[0], slice(block, block + leading(ahead == ahead[0]))
        explanation = self.explanations[which].of_blocks(at) if self.explanations else None
        return self.layouts[which], self.plans[which].of_blocks(at), explanation


def follow(problem: Problem, plan: Trajectory) -> Decision | None:
    """The plan's setpoints for as long as they hold the limits in the net as it is. None if even the first do not."""
    setpoints, is_safe = moves(problem, plan)
    for limit in problem.limits:
        is_safe = is_safe & steps_held(problem, limit, setpoints.u, setpoints.v, plan)
    de_energised = problem.converters.de_energised_islands(plan.values)
    if not (steps := 1 if len(de_energised) else leading(is_safe)):
        return None
    return Decision(replace(setpoints, u=setpoints.u[:steps], v=setpoints.v[:steps]), de_energised)


class WholePeriod(Policy):
    """Plans a piece, and then follows that plan.

    If the net is not as planned, the setpoints may pass a limit. They are then corrected as little as is needed.
    """

    def __init__(
        self, planner: Planner, corrector: Planner, steps: int, piece: int, overlap: int, end_energy: Floats | None
    ) -> None:
        """Each plan covers `piece` of the period's `steps`, and the next begins `overlap` steps before its end.

        `end_energy` is what each battery should hold at the period's end, in per unit, or NaN.
        """
        self.planner, self._corrector, self._end_energy = planner, corrector, end_energy
        self._steps, self._piece, self._overlap = steps, piece, overlap
        self._made: MadePlan | None = None
        self._next_plan = 0
        """The number of the step in which the next piece is planned."""
        self._off_plan = -1
        """A step that cannot follow the plan. It is corrected in a problem of its own."""
        self.corrected: set[int] = set()
        """The numbers of the steps whose setpoints were moved noticeably."""

    def horizon(self, number: int) -> tuple[int, ...] | None:
        if number >= self._next_plan:
            return (1,) * min(self._piece, self._steps - number)
        return (1,) if number == self._off_plan else None

    def decide(self, problem: Problem, now: Now) -> Decision:
        if self._made is None or now.number >= self._next_plan:
            return self._plan(problem, now.number)
        self.corrected.discard(now.number)
        steps = min(len(problem.horizon), self._next_plan - now.number)
        layout, plan, explanation = self._made.onward(now.number, steps)
        if layout == problem.layout and (decision := follow(problem, plan)) is not None:
            return replace(decision, explanation=explanation)
        if len(problem.horizon) > 1:
            self._off_plan = now.number
            return ANOTHER_HORIZON
        if layout != problem.layout:
            return self._correct(problem, now, plan, start={})
        start = {layout: (now.number, replace(plan, soft_rank=Rank.NONE))}
        return replace(self._correct(problem, now, plan, start), explanation=explanation)

    def _plan(self, problem: Problem, number: int) -> Decision:
        before, ends_period = self.planner.solves, number + len(problem.horizon) == self._steps
        if self._end_energy is not None and ends_period:
            problem = problem.with_device(EndEnergy(self._end_energy))
        try:
            optimum, notes = self.planner.plan_whole(problem)
        except SolverFailure as error:
            raise BessError(
                f"No schedule was found: {error}. Check the profiles' units, or try a shorter period."
            ) from error
        self._made = MadePlan.of(problem, number, optimum.plans, self.planner.explain(problem, optimum))
        self._next_plan = self._steps if ends_period else number + self._piece - self._overlap
        notes += [IN_DOUBT] * optimum.choices.in_doubt + [_UNEXPLAINED] * (self._made.explanations is None)
        solves = self.planner.solves - before
        return replace(
            ANOTHER_HORIZON, solves=solves, passed=optimum.passed, notes=notes, search_gap=optimum.choices.gap
        )

    def _correct(self, problem: Problem, now: Now, plan: Trajectory, start: Plans) -> Decision:
        """The setpoints nearest to the plan's that hold the limits. The search begins at `start`, if there is one."""
        counts = {name: links.count for name, links in problem.flow.controls.links.items()}
        controls = {name: values for name, values in plan.values.items() if values.shape[1] == counts.get(name) != 0}
        for taps in problem.all_of(Taps):
            controls |= taps.operable(plan.values)
        nearest = ModelPredictive(self._corrector, (1,), start)
        decision = nearest.decide(problem.with_device(NearSchedule(controls)), now)
        assert decision.setpoints is not None
        planned = problem.flow.controls.split(decision.setpoints.u[None])
        if any(np.abs(planned[name] - values).max() > _NOTICEABLE for name, values in controls.items()):
            self.corrected.add(now.number)
        return replace(decision, plans=())
