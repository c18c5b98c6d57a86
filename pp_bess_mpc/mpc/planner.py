"""One step of model predictive control: linearise along the last plan, solve, check, and solve again if need be."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from pp_bess_mpc._arrays import Indices
from pp_bess_mpc._recent import recall
from pp_bess_mpc.devices.device import Screened
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.errors import Infeasible, SolverFailure
from pp_bess_mpc.mpc.either_or import EitherOr
from pp_bess_mpc.mpc.first_move import first_move, is_as_planned, out_of_range
from pp_bess_mpc.mpc.limits import Limit
from pp_bess_mpc.mpc.objective import Objective
from pp_bess_mpc.mpc.opf import OptimalPowerFlow, Optimum
from pp_bess_mpc.mpc.problem import Options, Problem
from pp_bess_mpc.mpc.rules import dispatch_by_rule
from pp_bess_mpc.mpc.screening import Screening
from pp_bess_mpc.mpc.trajectory import Trajectory, shift_index
from pp_bess_mpc.physics.linearisation import Linearisation, OperatingPoint
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.solvers.conic import ConicSolver
from pp_bess_mpc.solvers.highs import Highs
from pp_bess_mpc.solvers.solver import Solver

_ROUNDS, _COLD_ROUNDS, _UNDAMPED_ROUNDS = 12, 6, 4
_SETTLED_PU = 1e-3
"""A first plan is relinearised until its voltages move by less than this."""
_SOLVES = 25
_KEPT = 3


class Planner:
    def __init__(self, objective: Objective, options: Options) -> None:
        self.solves = 0
        """How often a solver has been called."""
        self._objective, self._options = objective, options
        self._solver, self._screening = _solver(options), Screening()
        self._highs = Highs()
        self._linearisations: dict[Hashable, Linearisation] = {}
        self._flow: LoadFlow | None = None
        self._shift: Indices | None = None

    def plan(self, problem: Problem, last: Trajectory | None, age: int) -> tuple[Setpoints, Optimum]:
        """The present step's setpoints and their plan, given the plan made `age` steps ago. Raises `SolverFailure`."""
        method, blocks, cold = self._options.formulation, problem.horizon.blocks, last is None
        guess = starting_guess(problem, last, age)
        self._shift = None if last is None else shift_index(last.blocks, blocks, age)
        if cold:
            self._solver.forget()
        if problem.flow is not self._flow:
            self._flow = problem.flow
            self._screening.forget()
        self._choices = EitherOr()
        for number in range(_ROUNDS):
            if method == "paper" and guess.relaxation:
                # The printed problem has no answer here, and its one linearisation misjudges cuts by too much.
                method = "convex"
            optimum, as_printed = self._solve(problem, method, guess), method == "paper"
            plan = optimum.plan
            setpoints = first_move(problem, plan, as_printed, optimum.gains)
            if as_printed:
                done = not plan.relaxation
            elif cold and number < _COLD_ROUNDS and method == "convex" and optimum.moved > _SETTLED_PU:
                done = False
            else:
                done = len(optimum.dark) > 0 or is_as_planned(problem, self._limits(problem), setpoints, optimum)
            if done:
                break
            # A first plan makes its choices again once it has an operating point worth the name.
            self._choices = EitherOr() if cold and not number else self._choices.searched_only()
            guess = replace(plan, v=np.vstack([setpoints.v, plan.v[1:]])) if setpoints.solved else plan
            if number >= _UNDAMPED_ROUNDS:
                damping = 3.0 ** (number - _UNDAMPED_ROUNDS)
                guess = replace(guess, marginal_price=damping * (guess.marginal_price + optimum.loss_price))
        if not len(optimum.dark):
            if len(problem.flow.network.sources) and not setpoints.solved:
                raise SolverFailure("the planned move has no load flow solution")
            if not as_printed and out_of_range(problem, setpoints).any():
                raise SolverFailure("the planned move takes a battery past a limit")
        return setpoints, optimum

    def _limits(self, problem: Problem) -> Sequence[Limit]:
        if self._options.formulation != "paper":
            return problem.limits
        return [printed for limit in problem.limits for printed in limit.as_printed]

    def _solve(self, problem: Problem, method: str, guess: Trajectory) -> Optimum:
        """Solve at one operating point, adding limits and relaxing until the optimum stands."""
        linearisation = self._linearisation(problem, method, guess.relaxation)
        point, limits = _operating_point(problem, method, guess, linearisation), self._limits(problem)
        terms, levels = self._objective.at(problem, point)
        screened: list[Screened] = [*limits, *(one for device in problem.devices for one in device.screened)]
        self._screening.begin(screened, guess.values, guess.v if method == "paper" else point.v, bool(levels.stakes))
        opf = OptimalPowerFlow(
            problem,
            method,
            limits,
            terms,
            levels,
            guess,
            self._screening,
            guess.relaxation,
            linearisation,
            point,
            self._choices,
        )
        for _ in range(_SOLVES):
            try:
                optimum = self._call_solver(opf)
            except Infeasible as error:
                if opf.relaxation == max(Rank):
                    raise SolverFailure(f"{error}, even with soft limits") from error
                opf.relaxation = _next_relaxation(opf)
                opf.choices.reopen()
            else:
                if self._screening.add_missed(screened, optimum.plan.values, optimum.plan.v):
                    opf.choices.reopen()
                elif not _amend(opf, optimum):
                    return optimum
            linearisation = self._linearisation(problem, method, opf.relaxation)
            if linearisation is not opf.linearisation:
                opf.linearisation, opf.point = linearisation, _operating_point(problem, method, guess, linearisation)
        raise SolverFailure(f"the plan did not settle in {_SOLVES} solves")

    def _call_solver(self, opf: OptimalPowerFlow) -> Optimum:
        self.solves += 1
        seconds = np.inf if self._options.time_limit_s is None else self._options.time_limit_s
        program = opf.formulate()
        if program.binaries:
            opf.choices.take(
                self._highs.decide(opf.formulate(linearised=True) if program.functions else program, seconds)
            )
            program = opf.formulate()
        shift, self._shift = self._shift, None
        return opf.read(self._solver.solve(program, shift, seconds))

    def _linearisation(self, problem: Problem, method: str, relaxation: Rank) -> Linearisation:
        flow = problem.flow
        if method != "nonconvex":
            condensed = prefers_gains(problem)
        else:
            # The gain matrices are exact, and so good for IPOPT, only while the net is linear and stays so.
            resting = 0 if relaxation else _acting_last_resorts(problem)
            condensed = len(flow.acting) == resting and flow.is_linear(problem.injections.demand)
        return recall(self._linearisations, (flow, condensed), lambda: Linearisation(flow, condensed), _KEPT)


def _solver(options: Options) -> Solver:
    if options.formulation != "nonconvex":
        return ConicSolver(options.warm_start)
    from pp_bess_mpc.solvers.ipopt import IpoptSolver  # casadi is optional.

    return IpoptSolver(options.warm_start)


def _next_relaxation(opf: OptimalPowerFlow) -> Rank:
    """The lowest rank above the present one that has anything to give."""
    ranks = [limit.rank for limit in opf.limits if opf.screening.included[limit.name].any()]
    if any(device.has_last_resort for device in opf.problem.devices):
        ranks.append(Rank.LAST_RESORTS)
    if any(term.has_limits for term in opf.terms):
        ranks.append(Rank.CONTRACTS)
    return min((rank for rank in ranks if rank > opf.relaxation), default=max(Rank))


def _amend(opf: OptimalPowerFlow, optimum: Optimum) -> bool:
    """Change what keeps this optimum from being used, and say whether there was anything."""
    if optimum.plan.relaxation > opf.relaxation and any(device.has_last_resort for device in opf.problem.devices):
        # The plan found a way to waste energy, where a last resort is the honest way.
        opf.relaxation = optimum.plan.relaxation
        opf.choices.reopen()
        return True
    if opf.choices.settle(optimum.torn, optimum.waste_pays & (optimum.plan.relaxation <= Rank.LAST_RESORTS)):
        return True
    if len(optimum.dark) and not opf.contracts_lifted and any(term.has_limits for term in opf.terms):
        # No contract is worth a blackout.
        opf.contracts_lifted, opf.relaxation = True, max(opf.relaxation, Rank.CONTRACTS)
        opf.choices.reopen()
        return True
    return False


def _acting_last_resorts(problem: Problem) -> int:
    """How many of the controls that act on a free node are last resorts."""
    flow = problem.flow
    groups = [name for device in problem.devices if device.is_only_last_resort for name in device.gains()]
    return sum(flow.acting_count[name] for name in groups)


def prefers_gains(problem: Problem) -> bool:
    """Whether the condensed form is quicker. Its cost grows with the inputs squared, the other's with the nodes."""
    flow = problem.flow
    usual_inputs = flow.inputs - 0.75 * _acting_last_resorts(problem)
    return usual_inputs**2 <= 150 + 4 * flow.unknowns and flow.inputs <= 80


def _operating_point(problem: Problem, method: str, guess: Trajectory, linearisation: Linearisation) -> OperatingPoint:
    values = dict(guess.values)
    for device in problem.devices:
        values |= device.operable(guess.values)
    v, u = guess.v, problem.flow.controls.stack(values)
    if method == "paper":
        v, u = np.tile(problem.flow.network.flat, (len(u), 1)), 0 * u
    elif method == "nonconvex" and linearisation.condensed:
        u[:, problem.flow.acting] = 0
    return linearisation.point(problem.injections, v, u)


def starting_guess(problem: Problem, last: Trajectory | None, age: int) -> Trajectory:
    """The last plan moved on by `age` steps. Without one, idle batteries, or in an island ones that share the load."""
    blocks, controls = problem.horizon.blocks, problem.flow.controls
    if last is not None:
        guess = last.shifted(blocks, age)
        for name, links in controls.links.items():
            if name not in guess.values or guess.values[name].shape[1] != links.count:
                guess.values[name] = np.zeros((len(blocks), links.count))
        return guess
    resting, _ = dispatch_by_rule(problem, np.zeros(len(problem.batteries.fleet)))
    v, u = (resting.v, resting.u) if resting.solved else (problem.flow.network.flat, 0 * resting.u)
    values = controls.split(np.tile(u, (len(blocks), 1)))
    for device in problem.devices:
        values |= device.at_rest(values)
    return Trajectory(blocks, Rank.NONE, np.tile(v, (len(blocks), 1)), values, np.zeros(len(blocks)))
