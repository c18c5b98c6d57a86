"""The optimal power flow over the horizon at one operating point: the whole formulation, and reading its solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.converter import BALANCE
from pp_bess_mpc.devices.formulation import USED, Formulation, Rank, Values
from pp_bess_mpc.mpc.compiled_term import CompiledTerm, Passed
from pp_bess_mpc.mpc.either_or import EitherOr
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
    torn: dict[str, tuple[Mask, Mask]]
    """By device: where the plan does both sides of an open either-or choice, and where it leans to side 1."""
    waste_pays: Mask
    """The blocks in which the objective gains from every MWh that is lost, as at negative prices."""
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
    in_doubt: bool
    """Whether the search for the either-or choices ended before it had proved them best."""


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
    choices: EitherOr
    contracts_lifted: bool = False

    def formulate(self, linearised: bool = False) -> Program:
        """`linearised` asks for the convex program even where the method is `"nonconvex"`."""
        problem, hours = self.problem, self.problem.horizon.hours
        program = Program(len(hours))
        self._network = network = self._network_functions(program, linearised)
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
            contested=self.choices.contested,
            decisions=self.choices.decisions,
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
        beyond = self.guess.marginal_price if self.method != "paper" else 0.0
        loss_price, weight = prices.loss[:, 0], prices.weight[:, 0]
        network.pay_for_losses(loss_price * weight, (loss_price + beyond) * weight)
        return program

    def _network_functions(self, program: Program, linearised: bool) -> LinearisedNetwork:
        if linearised or self.method != "nonconvex":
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
        at_meters, at_converters = self._marginal_prices(solution)
        waste = formulation.prices.waste
        energy_is_a_burden = problem.converters.has_last_resort and at_converters.max() > waste / 2
        marginal_price = _stiffness(at_meters, at_converters, waste)
        torn = self._torn(values)
        passed_ranks = [one.rank for one in formulation.excesses.values() if (solution[one.variables] > USED).any()]
        if energy_is_a_burden or torn or self.choices.contested or self._last_resorts_used(values).any():
            passed_ranks.append(Rank.LAST_RESORTS)
        grid = formulation.meters.get(problem.grid.name)
        return Optimum(
            plan=Trajectory(problem.horizon.blocks, max(passed_ranks, default=Rank.NONE), v, values, marginal_price),
            dark=problem.converters.dark_islands(values),
            torn=torn,
            waste_pays=at_meters + formulation.prices.loss[:, 0] < 0,
            passed=[
                one for number, term in enumerate(self.terms) for one in term.passed(formulation, number, solution)
            ],
            is_constrained=any(term.has_limits for term in self.terms),
            grid=None if grid is None else float(solution[grid][0, 0]),
            moved=float(np.abs(v - self.point.v).max()),
            gains=self.point.gains[0] / linearisation.input_scale if linearisation.condensed else None,
            loss_price=formulation.prices.loss[:, 0],
            in_doubt=self.choices.in_doubt,
        )

    def _torn(self, values: Values) -> dict[str, tuple[Mask, Mask]]:
        torn = {}
        for device in self.problem.devices:
            if (found := device.torn(values)) is not None:
                both, leaning = found
                if device.name in self.choices.contested:
                    both = both & np.isnan(self.choices.contested[device.name])
                if both.any():
                    torn[device.name] = both, leaning
        return torn

    def _marginal_prices(self, solution: Solution) -> tuple[Floats, Floats]:
        """In each block, by the multipliers: a MWh's price at the meters, and its size at the dearest converter."""
        formulation, constraints = self._formulation, self._formulation.program.constraints
        weight = formulation.prices.weight[:, 0]
        at_meters, at_converters = np.zeros(len(weight)), np.zeros(len(weight))
        for name in (("meter", meter) for meter in formulation.meters):
            if name in constraints:
                at_meters += solution.multipliers(name)[:, 0]
        if BALANCE in constraints:
            at_converters += np.abs(solution.multipliers(BALANCE)).max(axis=1)
        return at_meters / weight, at_converters / weight


def _stiffness(at_meters: Floats, at_converters: Floats, waste: float) -> Floats:
    """The price with which the next program weighs the curvature of the losses, beyond that of losses."""
    price = np.abs(at_meters)
    if price.any():
        # A block whose price happens to be zero still needs some curvature, or its plan would jump about.
        price = np.maximum(price, min(float(np.median(price)) / 2, waste))
    return np.minimum(price + np.maximum(at_converters - waste / 2, 0.0), _STIFFEST * waste)
