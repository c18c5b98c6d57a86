"""The MPC with `replan_steps`: it follows a plan for some steps, unless something calls for a new one sooner."""

from dataclasses import dataclass, replace

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.devices.flexible_loads import FlexibleLoads
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.forecasting.prices import PriceOutlook
from pp_bess_mpc.mpc.explanation import Explanation
from pp_bess_mpc.mpc.objective.demand_charge import DemandCharge
from pp_bess_mpc.mpc.opf import Optimum
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.solving.guesses import Plans
from pp_bess_mpc.mpc.terms import EnergyCost, Peak
from pp_bess_mpc.mpc.terms.arguments import meter_name, minute_of_day
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.simulation.inputs.settings import Settings
from pp_bess_mpc.simulation.policies.following import follow, leading
from pp_bess_mpc.simulation.policies.mpc import ModelPredictive
from pp_bess_mpc.simulation.policies.policy import ANOTHER_HORIZON, Decision, Now

_NOTICEABLE = 1e-3
"""In per unit: by so much a followed step may pass the plan's peak, or need other setpoints than the plan's."""
_SAME_DEMAND = 1e-9


@dataclass(frozen=True, eq=False)
class _Kept:
    """A plan, and what it was made from."""

    first_step: int
    block: Indices
    """For each step that may follow the plan, from the first on: the block that it lies in."""
    problem: Problem
    optimum: Optimum
    explanation: Explanation | None


class Replanning(ModelPredictive):
    def __init__(self, planner: Planner, settings: Settings, plans: Plans) -> None:
        super().__init__(planner, settings.blocks, plans, settings.explain)
        terms, self._most_steps = settings.objective._parts(), settings.replan_steps
        self._peaks = [term for term in terms if isinstance(term, Peak) and not term._is_direct]
        published = [term.published for term in terms if isinstance(term, EnergyCost)]
        self._publications = [minute_of_day(time) for time in published if time is not None]
        self._kept: _Kept | None = None

    def horizon(self, number: int) -> tuple[int, ...] | None:
        return None if self._may_follow(number) else self._blocks

    def _may_follow(self, number: int) -> bool:
        return self._kept is not None and 0 < number - self._kept.first_step < len(self._kept.block)

    def decide(self, problem: Problem, now: Now) -> Decision:
        if not self._may_follow(now.number):
            self._kept = None
            return super().decide(problem, now)
        if (decision := self._followed(problem, now)) is None:
            self._kept = None
        return decision or ANOTHER_HORIZON

    def _keep(self, problem: Problem, number: int, optimum: Optimum, explanation: Explanation | None) -> None:
        """Up to the next switching, or the next prices to come out. A plan in trouble is not followed at all."""
        if len(optimum.de_energised) or optimum.passed:
            return
        lengths, outlook = np.array(problem.horizon.blocks), problem.horizon.outlook
        assert isinstance(outlook, PriceOutlook)
        block = np.repeat(np.arange(len(lengths)), lengths)[: self._most_steps]
        may_follow = problem.in_force[block]
        if optimum.has_own_constraints or problem.all_of(FlexibleLoads):
            may_follow &= lengths[block] == 1  # A longer block's mean may miss a deadline within it.
        steps = min([leading(may_follow), *map(outlook.steps_until_published, self._publications)])
        self._kept = _Kept(number, block[:steps], problem, optimum, explanation)

    def _followed(self, problem: Problem, now: Now) -> Decision | None:
        """The first steps of the span, as far as the plan still does for them."""
        kept = self._kept
        assert kept is not None
        block = kept.block[now.number - kept.first_step :][: now.steps_without_news]
        if not len(block) or problem.flow is not kept.problem.flow:
            return None
        plan = kept.optimum.plan.of_blocks(block)
        decision = follow(problem, plan)
        if decision is None or decision.setpoints is None or len(decision.de_energised):
            return None
        setpoints = decision.setpoints
        block = block[: len(setpoints.u)]
        # The batteries that hold an island take up the forecast's error, and so do the converters' local loops.
        moved = np.abs(setpoints.u - problem.flow.controls.stack(plan.values)[: len(block)])
        moved[:, problem.flow.controls.at[P]] *= ~problem.batteries.connection.grid_forming
        holds = moved.max(axis=1, initial=0.0) < _NOTICEABLE
        holds &= _is_as_forecast(problem, kept, block) & ~self._sets_a_peak(problem, setpoints, kept, block)
        holds &= ~_does_harm(problem, setpoints, plan)
        if not (steps := leading(holds)):
            return None
        explanation = kept.explanation and kept.explanation.of_steps(block[:steps], kept.problem.horizon.blocks)
        setpoints = replace(setpoints, u=setpoints.u[:steps], v=setpoints.v[:steps])
        return Decision(setpoints, explanation=explanation, follows_a_plan=True)

    def _sets_a_peak(self, problem: Problem, setpoints: Setpoints, kept: _Kept, block: Indices) -> Mask:
        """The steps whose import is above both the plan's and the highest that is billed so far."""
        steps, outlook, base_mva = len(block), problem.horizon.outlook, problem.batteries.fleet.base_mva
        charges = [(one.meter, one.price, one.billed_so_far()) for one in problem.all_of(DemandCharge)]
        for peak in self._peaks:
            name, price = meter_name(peak.at), outlook.values(peak.price)
            charges.append((problem.meter(name), price, np.full(len(price), outlook.peak(peak.price, name))))
        is_peak = np.zeros(steps, bool)
        for meter, price, billed in charges:
            power: Floats = meter.power(problem.flow, setpoints.v, problem.injections[:steps], setpoints.u)
            is_above_plan = power > kept.optimum.metered[meter][block] + _NOTICEABLE
            is_peak |= is_above_plan & (price[:steps] * power * base_mva > billed[:steps])
        return is_peak


def _does_harm(problem: Problem, setpoints: Setpoints, plan: Trajectory) -> Mask:
    """The steps that leave load unserved or pass a limit, even as planned. Only a new plan can tell if they must."""
    does_harm = problem.leaves_unserved(plan.values)[: len(setpoints.u)]
    if plan.soft_rank > Rank.LAST_RESORTS:  # Otherwise `follow` has held every limit.
        controls = problem.flow.controls.split(setpoints.u)
        for limit in problem.limits:
            does_harm |= (limit.excess(controls, setpoints.v) > limit.tolerance).any(axis=1)
    return does_harm


def _is_as_forecast(problem: Problem, kept: _Kept, block: Indices) -> Mask:
    """Only a plan can check deadlines and a user's own constraints. So what they rest on must be as it expected."""
    loads = zip(problem.all_of(FlexibleLoads), kept.problem.all_of(FlexibleLoads), strict=True)
    compared = [(now.asked, planned.asked) for now, planned in loads]
    if kept.optimum.has_own_constraints:
        compared += zip(vars(problem.injections).values(), vars(kept.problem.injections).values(), strict=True)
    is_same = np.ones(len(block), bool)
    for now, planned in compared:
        is_same &= (np.abs(now[: len(block)] - planned[block]) < _SAME_DEMAND).all(axis=1)
    return is_same
