"""One step of model predictive control: linearise along the last plan, solve, check, and solve again if need be."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import Infeasible, SolverFailure
from pp_bess_mpc.mpc.answer import Answer, read_answer
from pp_bess_mpc.mpc.first_move import first_move, is_as_planned, out_of_range
from pp_bess_mpc.mpc.posing import Posing
from pp_bess_mpc.mpc.prices import set_prices
from pp_bess_mpc.mpc.problems import Problem, Problems, prefers_gains
from pp_bess_mpc.mpc.program import Solution
from pp_bess_mpc.mpc.situation import Options, Relief, Situation, Trajectory, shift_index
from pp_bess_mpc.mpc.terms import Term
from pp_bess_mpc.mpc.watch import Watch
from pp_bess_mpc.physics.linearisation import Point, Space
from pp_bess_mpc.physics.local_control import Move
from pp_bess_mpc.physics.sharing import dispatch_by_rule

_ROUNDS, _COLD_ROUNDS, _UNDAMPED_ROUNDS = 12, 6, 4
_SETTLED_PU = 1e-3
"""A first plan is relinearised until its voltages move by less than this."""
_SOLVES = 25


class Planner:
    def __init__(self, term: Term, storage: pd.Index, options: Options) -> None:
        self.solves = 0
        """How often a solver has been called."""
        self._options, self._problems = options, Problems(term, storage, options)
        self._shift: Array | None = None
        self._watch: Watch | None = None

    def plan(self, now: Situation, last: Trajectory | None, age: int) -> tuple[Move, Trajectory, Array]:
        """The move, the plan and the dark islands, given the plan made `age` steps ago. Raises `SolverFailure`."""
        options, cold = self._options, last is None
        guess = _at_rest(now) if last is None else last.shifted(now.blocks, age)
        self._shift = None if last is None else shift_index(last.blocks, now.blocks, age)
        for number in range(_ROUNDS):
            if options.formulation == "paper" and guess.relief:
                # The printed problem has no answer here, and its one linearisation misjudges cuts by too much.
                options = replace(options, formulation="convex")
            answer, as_printed = self._solve(now, options, guess), options.formulation == "paper"
            plan = answer.plan
            move = first_move(now, plan, as_printed, answer.gains)
            if as_printed:
                done = not plan.relief
            elif cold and number < _COLD_ROUNDS and options.formulation == "convex" and answer.moved > _SETTLED_PU:
                done = False
            else:
                done = len(answer.dark) > 0 or is_as_planned(now, move, answer, self._problems.limits(now))
            if done:
                break
            guess = replace(plan, v=np.vstack([move.v, plan.v[1:]])) if move.solved else plan
            if number >= _UNDAMPED_ROUNDS:
                damping = 3.0 ** (number - _UNDAMPED_ROUNDS)
                guess = replace(guess, marginal_price=damping * (guess.marginal_price + answer.loss_price))
        if not len(answer.dark):
            if len(now.system.network.sources) and not move.solved:
                raise SolverFailure("the planned move has no load flow solution")
            if not as_printed and out_of_range(now, move).any():
                raise SolverFailure("the planned move takes a battery past a limit")
        return move, plan, answer.dark

    def _space(self, now: Situation, options: Options, relief: int) -> Space:
        flow = now.flow
        if options.formulation != "nonconvex":
            return self._problems.space(now, prefers_gains(flow))
        # The gain matrices are exact, and so good for IPOPT, only while the net is linear and stays so.
        cuts_off = relief == Relief.NONE and options.curtail_price is None and options.shed_price is None
        untouched = not len(flow.acting) or (cuts_off and flow.acting[0] >= flow.controls.cuts.start)
        return self._problems.space(now, untouched and flow.is_linear(now.case.demand))

    def _solve(self, now: Situation, options: Options, guess: Trajectory) -> Answer:
        """Solve at one operating point, adding limits and relief until the answer stands."""
        relief, space = guess.relief, self._space(now, options, guess.relief)
        point, objective = _point(now, options, guess, space), self._problems.objective(now)
        metered = "grid" in objective.variables
        objective.refresh(now.outlook, now.flow.grid_power(point.v, now.case, point.demand) if metered else now.hours)
        posing = Posing(now, options, set_prices(*objective.prices(now.outlook)), guess, point)
        watch = Watch(now, self._problems.limits(now), posing.prices.bang_bang)
        watch.include(guess, guess.v if options.formulation == "paper" else point.v, self._watch)
        self._watch = watch
        can_cut = bool(now.case.max_cut.any() or now.system.forming.any())
        for _ in range(_SOLVES):
            problem = self._problems.problem(now, space, np.asarray(watch.network.any(axis=0)))
            posing.pose(problem.program, problem.outputs, watch, relief)
            try:
                answer = read_answer(problem, posing, self._call(problem, posing))
            except Infeasible as error:
                if relief == Relief.SOFT:
                    raise SolverFailure(f"{error}, even with soft limits") from error
                relief = Relief.CUTS if relief == Relief.NONE and can_cut else Relief.SOFT
            else:
                plan = answer.plan
                if watch.missed(plan):
                    watch.include(plan, plan.v)
                elif plan.relief > relief and can_cut:
                    relief = plan.relief
                elif answer.overlap[0].any():
                    charges = plan.u[:, now.system.controls.p] > 0
                    posing.direction[answer.overlap] = np.where(charges, 1, -1)[answer.overlap]
                else:
                    return answer
            if space is not (space := self._space(now, options, relief)):
                posing.point = _point(now, options, guess, space)
        raise SolverFailure(f"the plan did not settle in {_SOLVES} solves")

    def _call(self, problem: Problem, posing: Posing) -> Solution:
        self.solves += 1
        seconds = np.inf if self._options.time_limit_s is None else self._options.time_limit_s
        shift, self._shift = self._shift, None
        return problem.solver.solve(posing, shift, seconds)


def _point(now: Situation, options: Options, guess: Trajectory, space: Space) -> Point:
    v, u, cuts = guess.v, guess.u.copy(), now.system.controls.cuts
    u[:, cuts] = np.minimum(u[:, cuts], now.case.max_cut)
    if options.formulation == "paper":
        v, u = np.tile(now.system.network.flat, (len(u), 1)), 0 * u
    elif options.formulation == "nonconvex" and space.condensed:
        u[:, space.flow.acting] = 0
    return space.point(now.case, v, u)


def _at_rest(now: Situation) -> Trajectory:
    """The operating point for a first plan: idle batteries, or in an island batteries that share the load."""
    steps, none = len(now.hours), np.zeros(len(now.fleet))
    move, _ = dispatch_by_rule(now.system, now.flow, now.fleet, now.stored, now.case[:1], none)
    v, u = (move.v, move.u) if move.solved else (now.system.network.flat, 0 * move.u)
    rows = (v, u, np.maximum(-u[now.system.controls.p], 0), now.stored.energy)
    v, u, discharge, energy = (np.tile(row, (steps, 1)) for row in rows)
    return Trajectory(now.blocks, Relief.NONE, v, u, discharge, energy, np.zeros(steps))
