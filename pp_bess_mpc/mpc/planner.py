"""One step of model predictive control: linearise along the last plan, solve, check, and solve again if need be."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import Infeasible, SolverFailure
from pp_bess_mpc.mpc.first_move import first_move, out_of_range
from pp_bess_mpc.mpc.posing import USED, Posing
from pp_bess_mpc.mpc.prices import Prices, set_prices
from pp_bess_mpc.mpc.problems import Problem, Problems, prefers_gains
from pp_bess_mpc.mpc.program import Solution
from pp_bess_mpc.mpc.situation import Options, Relief, Situation, Trajectory, shift_index
from pp_bess_mpc.mpc.terms import Term
from pp_bess_mpc.mpc.watch import Watch, overlap
from pp_bess_mpc.physics.linearisation import Point, Space
from pp_bess_mpc.physics.local_control import Move
from pp_bess_mpc.physics.network import Limits
from pp_bess_mpc.physics.sharing import dispatch_by_rule

_ROUNDS, _COLD_ROUNDS, _UNDAMPED_ROUNDS = 12, 6, 4
_SETTLED_PU = 1e-3
"""A first plan is relinearised until its voltages move by less than this."""
_POWER_ERROR = 0.02
"""A first move is solved again if its exact powers miss the planned ones by this share of a typical rating."""
_SOLVES = 25


@dataclass(frozen=True, eq=False)
class Answer:
    """A solved problem. `dark` lists the islands that cannot be held in this step."""

    plan: Trajectory
    grid: float | None
    dark: Array


class Planner:
    def __init__(self, term: Term, storage: pd.Index, options: Options) -> None:
        self.options = options
        self.solves = 0
        """How often a solver has been called."""
        self._problems = Problems(term, storage, options.formulation)

    def plan(self, now: Situation, last: Trajectory | None, age: int) -> tuple[Move, Trajectory, Array]:
        """The move, the plan and the dark islands, given the plan made `age` steps ago. Raises `SolverFailure`."""
        formulation, limits = self.options.formulation, self._problems.limits(now)
        guess = _at_rest(now) if last is None else last.shifted(now.blocks, age)
        self._shift = None if last is None else shift_index(last.blocks, now.blocks, age)
        for number in range(_ROUNDS):
            answer, point, space = self._solve(now, guess, cold=last is None)
            plan = answer.plan
            gains = point.gains[0] / space.input_scale if space.condensed else None
            move = first_move(now, plan, formulation == "paper", gains)
            if formulation == "paper":
                break
            moved = np.abs(plan.v - point.v).max() > _SETTLED_PU and formulation == "convex"
            if not (last is None and moved and number < _COLD_ROUNDS) and (
                len(answer.dark) or (move.solved and _as_planned(now, move, answer, limits))
            ):
                break
            guess = replace(plan, v=np.vstack([move.v, plan.v[1:]])) if move.solved else plan
            if number >= _UNDAMPED_ROUNDS:
                damping = 3.0 ** (number - _UNDAMPED_ROUNDS)
                guess = replace(guess, marginal_price=damping * (guess.marginal_price + self._prices.loss))
        if len(answer.dark):
            return move, plan, answer.dark
        if len(now.system.network.sources) and not move.solved:
            raise SolverFailure("the planned move has no load flow solution")
        if formulation != "paper" and out_of_range(now, move).any():
            raise SolverFailure("the planned move takes a battery past a limit")
        return move, plan, answer.dark

    def _space(self, now: Situation, relief: int) -> Space:
        flow = now.flow
        if self.options.formulation != "nonconvex":
            return self._problems.space(now, prefers_gains(flow))
        # The gain matrices are exact, and so good for IPOPT, only while the net is linear and stays so.
        cuts_off = relief == Relief.NONE and self.options.curtail_price is None and self.options.shed_price is None
        untouched = not len(flow.acting) or (cuts_off and flow.acting[0] >= flow.controls.cuts.start)
        return self._problems.space(now, untouched and flow.is_linear(now.case.demand))

    def _point(self, now: Situation, guess: Trajectory, space: Space) -> Point:
        v, u = guess.v, guess.u.copy()
        cuts = now.system.controls.cuts
        u[:, cuts] = np.minimum(u[:, cuts], now.case.max_cut)
        if self.options.formulation == "paper":
            v, u = np.tile(now.system.network.flat, (len(u), 1)), 0 * u
        elif self.options.formulation == "nonconvex" and space.condensed:
            u[:, space.flow.acting] = 0
        return space.point(now.case, v, u)

    def _solve(self, now: Situation, guess: Trajectory, cold: bool) -> tuple[Answer, Point, Space]:
        """Solve at one operating point, adding limits and relief until the answer stands."""
        relief, formulation = guess.relief, self.options.formulation
        space = self._space(now, relief)
        point = self._point(now, guess, space)
        objective = self._problems.objective(now)
        metered = "grid" in objective.variables
        objective.refresh(now.outlook, now.flow.grid_power(point.v, now.case, point.demand) if metered else now.hours)
        self._prices = prices = set_prices(*objective.prices(now.outlook))
        watch = Watch(now, self._problems.limits(now), prices.bang_bang)
        watch.include(guess, guess.v if formulation == "paper" else point.v)
        posing = Posing(now, self.options, prices, guess, point)
        # A limit passed in the horizon's far half is seen in time by the next step, which starts from this plan.
        checked = len(now.hours) if cold or formulation != "convex" else (len(now.hours) + 1) // 2
        can_cut = bool(now.case.max_cut.any()) or now.system.forming.any()
        for _ in range(_SOLVES):
            if space is not self._space(now, relief):
                space = self._space(now, relief)
                posing.point = point = self._point(now, guess, space)
            problem = self._problems.problem(now, space, np.asarray(watch.network.any(axis=0)))
            posing.pose(problem.program, problem.outputs, watch, relief)
            try:
                solution = self._call(problem, posing)
            except Infeasible as error:
                if relief == Relief.SOFT:
                    raise SolverFailure(f"{error}, even with soft limits") from error
                relief = Relief.CUTS if relief == Relief.NONE and can_cut else Relief.SOFT
                continue
            answer = _read(now, problem, posing, prices, solution)
            plan = answer.plan
            both = overlap(now, plan)
            if watch.missed(plan, checked):
                watch.include(plan, plan.v)
            elif plan.relief > relief and can_cut:
                relief = plan.relief
            elif both[0].any():
                posing.direction[both] = np.where(plan.u[:, now.system.controls.p] > 0, 1, -1)[both]
            else:
                return answer, point, space
        raise SolverFailure(f"the plan did not settle in {_SOLVES} solves")

    def _call(self, problem: Problem, posing: Posing) -> Solution:
        self.solves += 1
        seconds = np.inf if self.options.time_limit_s is None else self.options.time_limit_s
        if self.options.formulation != "nonconvex":
            return problem.solver.solve(seconds)
        shift, self._shift = self._shift, None
        return problem.solver.solve(posing, shift, seconds)


def _at_rest(now: Situation) -> Trajectory:
    """The operating point for a first plan: idle batteries, or in an island batteries that share the load."""
    steps, none = len(now.hours), np.zeros(len(now.fleet))
    move, _ = dispatch_by_rule(now.system, now.flow, now.fleet, now.stored, now.case[:1], none)
    v, u = (move.v, move.u) if move.solved else (now.system.network.flat, 0 * move.u)
    rows = (v, u, np.maximum(-u[now.system.controls.p], 0), now.stored.energy)
    v, u, discharge, energy = (np.tile(row, (steps, 1)) for row in rows)
    return Trajectory(now.blocks, Relief.NONE, v, u, discharge, energy, np.zeros(steps))


def _read(now: Situation, problem: Problem, posing: Posing, prices: Prices, solution: Solution) -> Answer:
    step, space, z = problem.program.step, problem.outputs.space, solution.z
    at, converters = step.at, step.shape.converters
    # The multipliers tell how strongly the losses curve the true problem, and whether energy has become a burden.
    value = np.abs(solution.duals[step.balance_rows]) / posing.weight
    held = value[step.shape.forming].max(axis=0, initial=0.0)
    marginal = value[converters:].sum(axis=0) + np.maximum(held - 0.5 * prices.waste, 0.0)
    marginal = np.maximum(marginal, 0.5 * np.median(marginal)) if marginal.any() else marginal
    v = space.voltages(posing.point, z[:, at["x"]])
    plan = Trajectory(
        now.blocks, Relief.NONE, v, z[:, space.controls], z[:, at["discharge"]], z[:, at["energy"]], marginal
    )
    gap = z[:, at["missing"]] + z[:, at["surplus"]]
    burdened = len(step.shape.forming) > 0 and value[:converters].max() > 0.5 * prices.waste
    if (z[:, at["excess"]] > USED).any():
        plan = replace(plan, relief=Relief.SOFT)
    elif burdened or (gap > USED).any() or (z[:, at["cut"]] > USED).any() or overlap(now, plan).any():
        plan = replace(plan, relief=Relief.CUTS)
    dark = now.system.battery_area[now.system.forming][gap[0] > USED]
    return Answer(plan, z[0, at["grid"]].item() if step.shape.slacks else None, dark)


def _as_planned(now: Situation, move: Move, answer: Answer, limits: Limits) -> bool:
    """Whether the exact first move keeps every limit that the plan keeps, and has about the planned powers."""
    plan, p = answer.plan, now.system.controls.p
    exact, planned = limits.excess(np.array([move.v, plan.v[0]]))
    allowed = np.maximum(planned, 0.0) if plan.relief == Relief.SOFT else 0.0
    error = np.abs(move.u[p] - plan.u[0, p]).max()
    if answer.grid is not None:
        case = now.case[:1]
        grid = now.flow.grid_power(move.v[None], case, now.flow.demand(case, move.u[None]))[0]
        error = max(error, 10 * abs(grid - answer.grid) / len(now.fleet))
    return bool(
        error < _POWER_ERROR and (exact <= allowed + limits.tolerance).all() and not out_of_range(now, move).any()
    )
