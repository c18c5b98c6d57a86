"""One step of model predictive control: linearise along the last plan, solve, check, and solve again if need be."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pp_bess_mpc._recent import recall
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.errors import Infeasible, SolverFailure
from pp_bess_mpc.mpc.explanation import Explanation, explain
from pp_bess_mpc.mpc.limits.network_limits import Limit
from pp_bess_mpc.mpc.limits.screening import Screening
from pp_bess_mpc.mpc.network.configuration import Configuration
from pp_bess_mpc.mpc.objective.objective import Objective
from pp_bess_mpc.mpc.opf import OptimalPowerFlow, Optimum
from pp_bess_mpc.mpc.problem import Options, Problem
from pp_bess_mpc.mpc.solving.amending import amend, soften
from pp_bess_mpc.mpc.solving.either_or import EitherOr
from pp_bess_mpc.mpc.solving.first_move import first_move, is_as_planned, out_of_range
from pp_bess_mpc.mpc.solving.guesses import Guesses, at_rest
from pp_bess_mpc.mpc.trajectory import HAS_SURPLUS, Trajectory
from pp_bess_mpc.physics.linearisation import Linearisation
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.physics.many_load_flows import many_load_flows
from pp_bess_mpc.solvers.conic import ConicSolver
from pp_bess_mpc.solvers.search import Search
from pp_bess_mpc.solvers.solver import Shift, Solver

_ROUNDS = 12
"""The most linearisations for one plan."""
_COLD_ROUNDS = 6
"""The most that a first plan repeats only because its voltages still move."""
_UNDAMPED_ROUNDS = 4
"""After so many, each round is damped more than the one before."""
_ROUGH_ROUNDS = 2
"""The first rounds of a whole period's plan, which are not amended while its voltages still move."""
_SETTLED_PU = 1e-3
"""A first plan is relinearised until its voltages move by less than this."""
_AMENDMENTS = 25
_KEPT = 8
_UNSETTLED = (
    f"The plan had not settled after {_ROUNDS} linearisations: its voltages still moved by more than {_SETTLED_PU} pu. "
    "It may cost more than the best, and the sizes or setpoints that follow from it are approximate. Try a shorter "
    "period."
)


class Planner:
    def __init__(self, objective: Objective, options: Options, sparse: bool = False) -> None:
        """With `sparse`, each node's equations are stated, so that each has a multiplier."""
        self.solves = 0
        """How often a solver has been called."""
        self._objective, self._options, self._sparse = objective, options, sparse
        self._solver, self._search = _solver(options), Search()
        self._screenings: dict[Hashable, Screening] = {}
        self._linearisations: dict[Hashable, Linearisation] = {}
        self._shift: Shift | None = None

    def plan(self, problem: Problem, start: Guesses) -> tuple[Setpoints, Optimum]:
        """The present step's setpoints and their plan. Raises `SolverFailure`."""
        method, guesses, choices = self._options.formulation, start.trajectories, EitherOr()
        self._shift = start.shift
        if start.shift is None:
            self._solver.forget()
        for number in range(_ROUNDS):
            if method == "paper" and guesses[0].soft_rank:
                # The printed problem has no answer here, and its one linearisation misjudges cuts by too much.
                method = "convex"
            optimum = self._solve(self._optimal_power_flow(problem, method, guesses, choices))
            setpoints = first_move(problem, optimum.plan, method == "paper", optimum.gains)
            if self._is_done(problem, method, setpoints, optimum, still_cold=start.cold and number < _COLD_ROUNDS):
                break
            guesses = _next_guesses(optimum, setpoints, number)
            # A first plan makes its choices again once it has a realistic operating point.
            choices = EitherOr() if start.cold and not number else choices.searched_only()
        if not len(optimum.de_energised):
            if len(problem.flow.network.sources) and not setpoints.solved:
                raise SolverFailure("the planned move has no load flow solution")
            if method != "paper" and out_of_range(problem, setpoints).any():
                raise SolverFailure("the planned move takes a battery past a limit")
        return setpoints, optimum

    def plan_whole(self, problem: Problem) -> tuple[Optimum, list[str]]:
        """A plan that can be carried out to its end: relinearised until the voltages of all its blocks have settled.

        If they will not, the last plan comes with a note that says so.
        """
        method, choices = self._options.formulation, EitherOr(throughout=True)
        guesses = [at_rest(one) for one in problem.configurations]
        if method == "convex":
            guesses[0] = self._with_idle_load_flows(problem, guesses[0])
        # A cell's efficiency follows the plan, and so takes a round more to settle.
        least_rounds = 1 + any(cell is not None for cell in problem.batteries.fleet.cells)
        if least_rounds == 1 and not problem.later and problem.flow.network.size == len(problem.flow.network.slack):
            least_rounds = 0  # A site of one bus has nothing to linearise.
        self._solver.forget()
        for number in range(_ROUNDS):
            if number <= _ROUGH_ROUNDS:
                choices = EitherOr(throughout=True)
            choices.are_stale = choices.were_searched and problem.has_island
            opf = self._optimal_power_flow(problem, method, guesses, choices)
            optimum = self._solve_softening(opf)
            # The first operating points are too rough to be worth more than one solve each.
            is_far = number < least_rounds or optimum.moved > _SETTLED_PU
            is_rough = method == "convex" and number < _ROUGH_ROUNDS and is_far
            optimum = optimum if is_rough else self._amended(opf, optimum)
            is_exact = method == "nonconvex" and not problem.later
            if method == "paper" and optimum.plan.soft_rank:
                method = "convex"
            elif method == "paper" or is_exact or (optimum.moved <= _SETTLED_PU and not is_rough):
                return optimum, []
            guesses = _next_guesses(optimum, None, number - _ROUGH_ROUNDS)
        return optimum, [_UNSETTLED]

    def _with_idle_load_flows(self, problem: Problem, resting: Trajectory) -> Trajectory:
        """A better first guess, from load flows with idle batteries. They also show where curtailing may be needed."""
        flow, injections = problem.flow, problem.injections
        if len(flow.network.sources) or problem.later:
            return resting
        u = flow.controls.stack(resting.values)
        v, solved = many_load_flows(flow).solve(resting.v, injections, flow.demand(injections, u))
        idle = replace(resting, v=np.where(solved[:, None], v, resting.v))
        at_risk = np.zeros(len(v), bool)
        for limit in problem.limits:
            at_risk |= (limit.excess(idle.values, idle.v) > limit.tolerance).any(axis=1)
        at_risk &= problem.idle_import(problem.grid) < 0
        if not at_risk.any() or not problem.curtails_as_last_resort:
            return idle
        return replace(idle, soft_rank=Rank.LAST_RESORTS, values=idle.values | {HAS_SURPLUS: 1.0 * at_risk[:, None]})

    def explain(self, problem: Problem, optimum: Optimum) -> list[Explanation] | None:
        """Solve once more at the optimum, for the multipliers. None if that fails.

        They are the non-convex problem's too, since the linearisation is exact to first order there.
        """
        try:
            opf = self._explainer._optimal_power_flow(problem, "convex", optimum.plans, optimum.choices)
            self._explainer._solver.start_from(optimum.solution)
            return explain(opf, self._explainer._solve(opf))
        except SolverFailure:
            return None

    @cached_property
    def _explainer(self) -> "Planner":
        formulation = "paper" if self._options.formulation == "paper" else "convex"
        return Planner(self._objective, replace(self._options, formulation=formulation), sparse=True)

    def _is_done(self, problem: Problem, method: str, setpoints: Setpoints, optimum: Optimum, still_cold: bool) -> bool:
        if method == "paper":
            return not optimum.plan.soft_rank
        if still_cold and optimum.moved > _SETTLED_PU and (method == "convex" or problem.later):
            return False
        return len(optimum.de_energised) > 0 or is_as_planned(problem, self._limits(problem), setpoints, optimum)

    def _limits(self, problem: Problem) -> Sequence[Limit]:
        if self._options.formulation != "paper":
            return problem.limits
        return [printed for limit in problem.limits for printed in limit.as_printed]

    def _solve(self, opf: OptimalPowerFlow) -> Optimum:
        """Solve at one operating point, and amend the problem until its optimum can be used."""
        return self._amended(opf, self._solve_softening(opf))

    def _amended(self, opf: OptimalPowerFlow, optimum: Optimum) -> Optimum:
        for _ in range(_AMENDMENTS):
            if not amend(opf, optimum):
                return optimum
            opf.linearise()
            optimum = self._solve_softening(opf)
        raise SolverFailure(f"the plan did not settle in {_AMENDMENTS} solves")

    def _solve_softening(self, opf: OptimalPowerFlow) -> Optimum:
        """Make one rank after another soft, until there is a solution."""
        while True:
            try:
                return self._call_solver(opf)
            except Infeasible as error:
                soften(opf, error)
                opf.linearise()

    def _optimal_power_flow(
        self, problem: Problem, method: str, guesses: Sequence[Trajectory], choices: EitherOr
    ) -> OptimalPowerFlow:
        soft_rank, configurations = guesses[0].soft_rank, []
        for number, (one, guess) in enumerate(zip(problem.configurations, guesses, strict=True)):
            screening = recall(self._screenings, (number, one.layout), Screening, _KEPT)
            its_method = "convex" if number and method == "nonconvex" else method
            linearisation = partial(self._linearisation, one)
            limits = self._limits(one)
            configurations.append(Configuration(one, its_method, limits, guess, screening, linearisation, self._sparse))
            configurations[-1].linearise(soft_rank)
        terms, levels = self._objective.at(problem, configurations[0].point)
        has_prices = bool(levels.highest_prices) or any(device.is_priced for device in problem.devices)
        # The first solves of a whole plan add no limits, so an island's voltages must have theirs from the start.
        has_prices |= choices.throughout and any(len(one.flow.network.islands) for one in problem.configurations)
        for configuration in configurations:
            configuration.screen(has_prices)
        return OptimalPowerFlow(configurations, method, terms, levels, soft_rank, choices)

    def _linearisation(self, problem: Problem, condensed: bool) -> Linearisation:
        build = partial(Linearisation, problem.flow, condensed)
        return recall(self._linearisations, (problem.flow, condensed), build, _KEPT)

    def _call_solver(self, opf: OptimalPowerFlow) -> Optimum:
        self.solves += 1
        seconds = np.inf if self._options.time_limit_s is None else self._options.time_limit_s
        program = opf.formulate()
        if program.binaries:
            linearised = opf.formulate(linearised=True) if program.functions else program
            opf.choices.take(self._search.decide(linearised, opf.choices.last, seconds))
            program = opf.formulate()
        shift, self._shift = self._shift, None
        return opf.read(self._solver.solve(program, shift, seconds))


def _solver(options: Options) -> Solver:
    if options.formulation != "nonconvex":
        return ConicSolver(options.warm_start)
    from pp_bess_mpc.solvers.ipopt import IpoptSolver  # casadi is optional.

    return IpoptSolver(options.warm_start)


def _next_guesses(optimum: Optimum, setpoints: Setpoints | None, number: int) -> list[Trajectory]:
    """The plan with its exact first move. Plans that will not settle are damped more in each round."""
    guess = optimum.plan
    if setpoints is not None and setpoints.solved:
        guess = replace(guess, v=np.vstack([setpoints.v, guess.v[1:]]))
    if number >= _UNDAMPED_ROUNDS:
        damping = 3.0 ** (number - _UNDAMPED_ROUNDS)
        guess = replace(guess, marginal_price=damping * (guess.marginal_price + optimum.loss_price))
    return [guess, *optimum.plans[1:]]
