"""The planner of a sizing, whose period may be far too long for a search over either-or choices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_bess_mpc.devices.export_premium import ExportPremium
from pp_bess_mpc.mpc.opf import OptimalPowerFlow, Optimum
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.solving.either_or import EitherOr
from pp_bess_mpc.mpc.solving.guesses import at_rest
from pp_bess_mpc.mpc.trajectory import AtRest, Trajectory

_MOST_BLOCKS_SEARCHED = 200
_SIDE_KEPT = (
    "In some steps selling pays more than buying costs. The sizes were chosen as if the meter ran the same way there "
    "as with idle batteries, so other sizes may earn more."
)
_UNITS_RELAXED = (
    "The period is too long to choose each start and stop with the sizes, so a unit could run for a part of a step. "
    "That undervalues a battery that lets it stop. The figures are from real starts and stops: see whether a larger "
    "size earns more."
)


class RelaxedPlanner(Planner):
    """In a long period, a unit may run for a fraction of a block, and a battery that is paid to lose energy may both
    charge and discharge in one. Neither makes the cost higher than it can really be.
    """

    opf: OptimalPowerFlow
    """That of the last solve."""
    is_relaxed = False
    """Whether a unit ran for fractions."""
    is_restricted = False
    """Whether a meter was held to one direction, which can make the cost higher."""

    def plan_whole(self, problem: Problem) -> tuple[Optimum, list[str]]:
        self._is_long = len(problem.horizon) > _MOST_BLOCKS_SEARCHED
        for one in problem.configurations if self._is_long else ():
            for premium in one.all_of(ExportPremium):
                exports, self.is_restricted = one.idle_import(premium.meter)[:, None] < 0, True
                premium.most_import, premium.most_export = 1.0 * ~exports, 1.0 * exports
        optimum, notes = super().plan_whole(problem)
        return optimum, notes + [_SIDE_KEPT] * self.is_restricted + [_UNITS_RELAXED] * self.is_relaxed

    def solve_piece(self, problem: Problem, plans: dict[str, Trajectory], first_step: int) -> Optimum:
        """Solve one piece once, linearised at `plans`: those of the whole period, by the network's layout.

        Limits that are far from binding in those plans are left out. That cannot raise the cost either.
        """
        self._is_long, guesses = True, []
        for one in problem.configurations:
            plan = plans.get(one.layout) or at_rest(one)
            by_block = {name: values for name, values in plan.values.items() if len(values) == len(plan.blocks)}
            guesses.append(replace(plan, values=by_block).shifted(problem.horizon.blocks, first_step))
        return self._solve_softening(self._optimal_power_flow(problem, "convex", guesses, EitherOr(throughout=True)))

    def _optimal_power_flow(
        self, problem: Problem, method: str, guesses: Sequence[Trajectory], choices: EitherOr
    ) -> OptimalPowerFlow:
        """Leave the batteries out of the first guess of energy's price. Their sizes' price would freeze the plan."""
        if isinstance(first := guesses[0], AtRest):
            price = max(device.highest_price for device in problem.devices if device is not problem.batteries)
            guesses = [replace(first, marginal_price=np.full(len(first.blocks), price)), *guesses[1:]]
        return super()._optimal_power_flow(problem, method, guesses, choices)

    def _call_solver(self, opf: OptimalPowerFlow) -> Optimum:
        self.opf = opf
        if not self._is_long:
            return super()._call_solver(opf)
        program = opf.formulate()
        self.is_relaxed |= bool(program.binaries)
        optimum = opf.read(self._solver.solve(program, None, self._options.time_limit_s or np.inf))
        fractional = {
            name: (both & ~optimum.negative_price[:, None], side) for name, (both, side) in optimum.fractional.items()
        }
        return replace(optimum, fractional={name: one for name, one in fractional.items() if one[0].any()})
