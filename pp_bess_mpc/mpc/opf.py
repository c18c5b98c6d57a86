"""The optimal power flow over the horizon at one operating point: the whole formulation, and reading its solution."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.converter import BALANCE
from pp_bess_mpc.devices.formulation import USED, Formulation, Rank, Values
from pp_bess_mpc.mpc.compiled_term import CompiledTerm, Passed
from pp_bess_mpc.mpc.limits import Limit
from pp_bess_mpc.mpc.linearised import LinearisedNetwork
from pp_bess_mpc.mpc.prices import PriceLevels
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.screening import Screening
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.physics.linearisation import Linearisation, OperatingPoint
from pp_bess_mpc.solvers.program import Program
from pp_bess_mpc.solvers.stacking import Solution

_RIDGE = 5e-7
"""Each control's square counts as a loss of this share, so that the solution is unique."""
_STIFFEST = 1e3
"""In multiples of `waste`. Multipliers can reach the penalties' size, and a plan that stiff would no longer move."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """What one solve found."""

    plan: Trajectory
    dark: Indices
    """The islands that cannot be held in the present step."""
    torn: Values
    """By device, the open either-or choices of which the plan does both sides."""
    passed: list[Passed]
    """The terms' constraints that the plan passes."""
    is_constrained: bool
    """Whether the terms have any constraints."""
    grid: float | None
    """The import planned for the present step, if anything looks at it."""
    moved: float
    """How far the plan's voltages lie from the operating point, in per unit."""
    gains: Complexes | None
    """The present step's gain matrix, in the condensed form."""
    loss_price: Floats


@dataclass(eq=False)
class OptimalPowerFlow:
    """The planner changes the fields from `relaxation` on, and formulates again, until the optimum stands."""

    problem: Problem
    method: str
    """One of `FORMULATIONS`."""
    limits: Sequence[Limit]
    terms: Sequence[CompiledTerm]
    levels: PriceLevels
    guess: Trajectory
    screening: Screening
    relaxation: Rank
    linearisation: Linearisation
    point: OperatingPoint
    decisions: Values = field(default_factory=dict)
    contracts_lifted: bool = False

    def formulate(self) -> Program:
        problem, hours = self.problem, self.problem.horizon.hours
        program = Program(len(hours))
        self._network = network = self._network_functions(program)
        prices = self.levels.prices(hours, self.relaxation, self._wasting(), self.contracts_lifted)
        self._formulation = formulation = Formulation(
            program=program,
            network=network,
            planned=dict(network.controls),
            hours=hours[:, None],
            guess=self.guess.values,
            prices=prices,
            relaxation=self.relaxation,
            may_cut=self._may_cut(),
            included=self.screening.included,
            decisions=self.decisions,
            as_printed=self.method == "paper",
        )
        for device in problem.devices:
            device.formulate(formulation)
        for limit in self.limits:
            if len(rows := self.screening.rows(limit.name)):
                limit.formulate(formulation, rows, self.point.v)
        for number, term in enumerate(self.terms):
            term.formulate(formulation, number, problem)
        if not self.linearisation.condensed:
            program.require("network equations", network.equations() == 0)
        formulation.pay_for_square(network.u, _RIDGE * prices.loss)
        # What a lost MWh costs beyond its own price shows in the multipliers, and curves the true problem too.
        beyond = self.guess.marginal_price if self.method == "convex" else 0.0
        loss_price, weight = prices.loss[:, 0], prices.weight[:, 0]
        network.pay_for_losses(loss_price * weight, (loss_price + beyond) * weight)
        return program

    def _network_functions(self, program: Program) -> LinearisedNetwork:
        if self.method != "nonconvex":
            return LinearisedNetwork(program, self.linearisation, self.point)
        from pp_bess_mpc.mpc.exact import ExactNetwork  # casadi is optional.

        return ExactNetwork(program, self.linearisation, self.point)

    def _wasting(self) -> Mask | bool:
        """The blocks in which energy is short or is being thrown away. In an island it always may be."""
        if len(self.problem.flow.network.islands):
            return True
        return self._last_resorts_used(self.guess.values)

    def _last_resorts_used(self, values: Values) -> Mask:
        used = np.zeros(len(self.problem.horizon), bool)
        for device in self.problem.devices:
            used |= device.last_resort_used(values)
        return used

    def _may_cut(self) -> Mask:
        """Only where a limit or an island can need it, so that cutting is never a way to save money."""
        allowed = np.zeros(len(self.problem.horizon), bool)
        if self.relaxation >= Rank.LAST_RESORTS:
            allowed |= len(self.problem.flow.network.islands) > 0 or any(term.has_limits for term in self.terms)
            for limit in self.limits:
                allowed |= self.screening.included[limit.name].any(axis=1)
        return allowed

    def read(self, solution: Solution) -> Optimum:
        """What a solution of the last program means."""
        problem, formulation, linearisation = self.problem, self._formulation, self.linearisation
        values = {name: solution[variables] for name, variables in formulation.planned.items()}
        v = linearisation.voltages(self.point, solution[self._network.x])
        marginal_price, energy_is_a_burden = self._marginal_price(solution)
        torn = self._torn(values)
        passed_ranks = [one.rank for one in formulation.excesses.values() if (solution[one.variables] > USED).any()]
        if energy_is_a_burden or torn or self.decisions or self._last_resorts_used(values).any():
            passed_ranks.append(Rank.LAST_RESORTS)
        grid = formulation.meters.get(problem.grid.name)
        return Optimum(
            plan=Trajectory(problem.horizon.blocks, max(passed_ranks, default=Rank.NONE), v, values, marginal_price),
            dark=problem.converters.dark_islands(values),
            torn=torn,
            passed=[
                one for number, term in enumerate(self.terms) for one in term.passed(formulation, number, solution)
            ],
            is_constrained=any(term.has_limits for term in self.terms),
            grid=None if grid is None else float(solution[grid][0, 0]),
            moved=float(np.abs(v - self.point.v).max()),
            gains=self.point.gains[0] / linearisation.input_scale if linearisation.condensed else None,
            loss_price=formulation.prices.loss[:, 0],
        )

    def _torn(self, values: Values) -> Values:
        torn = {}
        for device in self.problem.devices:
            sides = device.torn(values)
            if sides is not None and device.name in self.decisions:
                sides = sides * (self.decisions[device.name] == 0)
            if sides is not None and sides.any():
                torn[device.name] = sides
        return torn

    def _marginal_price(self, solution: Solution) -> tuple[Floats, bool]:
        """The price of a MWh in each block by the multipliers, and whether an island would rather be rid of one."""
        formulation, constraints = self._formulation, self._formulation.program.constraints
        waste, weight = formulation.prices.waste, formulation.prices.weight[:, 0]
        at_meters, at_converters = np.zeros(len(weight)), np.zeros(len(weight))
        for name in (("meter", meter) for meter in formulation.meters):
            if name in constraints:
                at_meters += np.abs(solution.multipliers(name)[:, 0]) / weight
        if at_meters.any():
            # A block whose price happens to be zero still needs some curvature, or its plan would jump about.
            at_meters = np.maximum(at_meters, min(float(np.median(at_meters)) / 2, waste))
        if BALANCE in constraints:
            at_converters = np.abs(solution.multipliers(BALANCE)).max(axis=1) / weight
        price = np.minimum(at_meters + np.maximum(at_converters - waste / 2, 0.0), _STIFFEST * waste)
        return price, self.problem.converters.has_last_resort and bool(at_converters.max() > waste / 2)
