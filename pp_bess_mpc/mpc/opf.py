"""The optimal power flow over the horizon at one operating point: the whole formulation, and reading its solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.battery import ENERGY_BALANCE, Batteries
from pp_bess_mpc.devices.converter import BALANCE
from pp_bess_mpc.devices.formulation import USED, Formulation, Rank, Values
from pp_bess_mpc.mpc.network.configuration import Configuration
from pp_bess_mpc.mpc.network.linearised import LinearisedNetwork
from pp_bess_mpc.mpc.objective.compiled_term import CompiledTerm, Passed
from pp_bess_mpc.mpc.penalties import PriceLevels
from pp_bess_mpc.mpc.solving.either_or import EitherOr
from pp_bess_mpc.mpc.trajectory import HAS_SURPLUS, AtRest, Trajectory
from pp_bess_mpc.physics.meter import Meter
from pp_bess_mpc.solvers.program import Program
from pp_bess_mpc.solvers.restricted import in_parts
from pp_bess_mpc.solvers.stacking import Solution

NETWORK_EQUATIONS = "network equations"
_SURPLUS = 0.3
"""In multiples of `penalty`. A MWh more in a battery costs more than this only if it forces more curtailing."""
_RIDGE = 5e-7
"""Each control's square counts as a loss of this share, so that the solution is unique."""
_RIDGE_POWER = 100.0
"""In per unit. In a net with more power that share is reduced, or it would outweigh real differences in cost."""
_HIGHEST_MARGINAL_PRICE = 1e3
"""In multiples of `penalty`. Multipliers can reach the penalties' size, and a plan that stiff would no longer move."""
_FIRST_MARGINAL_PRICE = 0.05
"""A first plan's least marginal price, in multiples of the user's smallest price. With none, a solver can stall."""
_BURDEN = 0.5
"""In multiples of `penalty`. A converter's multiplier is normally a small marginal loss. Above this, its island has
more energy or less than it can cope with."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """What one solve found."""

    plans: list[Trajectory]
    """One for each configuration of the network. The devices' values are the same in all."""
    de_energised: Indices
    """The islands that cannot be held in the present step."""
    fractional: dict[str, tuple[Mask, Mask]]
    """By device: where the plan does both sides of an open either-or choice, and where it leans to side 1."""
    negative_price: Mask
    """The blocks in which the objective gains from every MWh that is lost, as at negative prices."""
    passed: list[Passed]
    """The terms' constraints that the plan passes."""
    has_contracts: bool
    """Whether the terms have any constraints."""
    has_own_constraints: bool
    """Whether a term has any that are written in cvxpy, as a user's are."""
    metered: dict[Meter, Floats]
    """The import planned in each block, at each meter that anything looks at."""
    moved: float
    """How far the plan's voltages lie from the operating point, in per unit."""
    gains: Complexes | None
    """The present step's gain matrix, in the condensed form."""
    loss_price: Floats
    choices: EitherOr
    solution: Solution

    @property
    def plan(self) -> Trajectory:
        return self.plans[0]


@dataclass(eq=False)
class OptimalPowerFlow:
    """The planner changes `soft_rank` and the fields after it, and formulates again, until the optimum can be used."""

    configurations: Sequence[Configuration]
    """The present one, then those that foreseen switching brings."""
    method: str
    """One of `FORMULATIONS`."""
    terms: Sequence[CompiledTerm]
    levels: PriceLevels
    soft_rank: Rank
    choices: EitherOr
    contracts_lifted: bool = False

    def linearise(self) -> None:
        """After more limits have become soft, the other form of the linearisation may be the better one."""
        for configuration in self.configurations:
            configuration.linearise(self.soft_rank)

    def formulate(self, linearised: bool = False) -> Program:
        """`linearised` asks for the convex program even where the method is `"nonconvex"`."""
        program = self.program = Program(len(self.configurations[0].active))
        self.stated: list[tuple[Formulation, LinearisedNetwork]] = []
        with in_parts(program, [configuration.active for configuration in self.configurations]) as parts:
            for configuration, part in zip(self.configurations, parts, strict=True):
                exact = self.method == "nonconvex" and not linearised and not self.stated
                self.stated.append(self._formulate(configuration, part, exact))
        # A rough solution is enough if only its first move is used. But a small error can tip an island or a choice.
        has_islands = any(len(one.problem.flow.network.islands) for one in self.configurations)
        if not (self.choices.throughout or self.choices.decisions or has_islands):
            prices = self.stated[0][0].prices
            program.ordinary_cost = prices.ordinary * float(prices.weight.mean())
        return program

    def _formulate(self, now: Configuration, program: Program, exact: bool) -> tuple[Formulation, LinearisedNetwork]:
        problem, hours = now.problem, now.problem.horizon.hours
        network = now.network_functions(program, exact)
        prices = self.levels.prices(hours, self.soft_rank, _losses_penalised(now), self.contracts_lifted)
        formulation = Formulation(
            program=program,
            network=network,
            planned=dict(network.controls),
            hours=hours[:, None],
            guess=now.guess.values,
            prices=prices,
            soft_rank=self.soft_rank,
            may_cut=self._may_cut(now),
            included=now.screening.included,
            made_binary=self.choices.made_binary,
            decisions=self.choices.decisions,
            as_printed=self.method == "paper",
        )
        for device in problem.devices:
            device.formulate(formulation)
        for limit in now.limits:
            if len(rows := now.screening.rows(limit.name)):
                limit.formulate(formulation, rows, now.point.v)
        for number, term in enumerate(self.terms):
            term.formulate(formulation, number, problem)
        if not now.linearisation.condensed:
            program.require(NETWORK_EQUATIONS, network.equations() == 0)
        formulation.pay_for_square(network.u, _RIDGE * prices.loss / max(problem.largest_power / _RIDGE_POWER, 1.0))
        # A lost MWh must also be supplied, so the marginal price curves the true problem as the price of losses does.
        marginal_price = 0.0 if self.method == "paper" else self._guessed_marginal_price(now.guess)
        loss_price, weight = prices.loss[:, 0], prices.weight[:, 0]
        network.pay_for_losses(loss_price * weight, (loss_price + marginal_price) * weight)
        return formulation, network

    def _guessed_marginal_price(self, guess: Trajectory) -> Floats:
        if isinstance(guess, AtRest) and self.levels.highest_prices:
            return np.maximum(guess.marginal_price + self.levels.energy, _FIRST_MARGINAL_PRICE * self.levels.ordinary)
        return guess.marginal_price

    @property
    def has_contracts(self) -> bool:
        return any(term.has_limits for term in self.terms)

    def _may_cut(self, now: Configuration) -> Mask:
        """The blocks in which a limit or an island may need a cut. Elsewhere it would only be a way to save money."""
        return self._near_a_limit(now) & (self.soft_rank >= Rank.LAST_RESORTS)

    def _near_a_limit(self, now: Configuration) -> Mask:
        near = np.full(len(now.active), len(now.problem.flow.network.islands) > 0 or self.has_contracts)
        for limit in now.limits:
            near |= now.screening.included[limit.name].any(axis=1)
        return near

    def read(self, solution: Solution) -> Optimum:
        """What a solution of the last program means."""
        present, (formulation, _) = self.configurations[0], self.stated[0]
        at_meters, at_converters = self._marginal_prices(solution)
        penalty = formulation.prices.penalty
        values = [{name: solution[one] for name, one in stated.planned.items()} for stated, _ in self.stated]
        fractional = self._fractional(values[0])
        given_way = [
            excess.rank
            for stated, _ in self.stated
            for excess in stated.excesses.values()
            if (solution[excess.variables] > USED).any()
        ]
        burdened = at_converters > _BURDEN * penalty
        for now, planned in zip(self.configurations, values, strict=True):
            strained = last_resorts_used(now, planned) | (burdened & now.problem.converters.has_last_resort)
            if fractional or self.choices.made_binary or (strained & now.active).any():
                given_way.append(Rank.LAST_RESORTS)
        soft_rank = max(given_way, default=Rank.NONE)
        supplied_at = np.abs(at_meters) + at_converters * _has_fuel(present)
        marginal_price = _marginal_price(supplied_at, at_converters, penalty)
        negative_price = self.levels.may_be_negative & (at_meters + formulation.prices.loss[:, 0] < 0)
        if soft_rank:
            values[0][HAS_SURPLUS] = self._surplus(solution, fractional, negative_price)[:, None].astype(float)
        plans = [
            Trajectory(now.guess.blocks, soft_rank, now.voltages(solution[network.x]), planned, marginal_price)
            for now, (_, network), planned in zip(self.configurations, self.stated, values, strict=True)
        ]
        return Optimum(
            plans=plans,
            de_energised=present.problem.converters.de_energised_islands(values[0]),
            fractional=fractional,
            negative_price=negative_price,
            passed=[
                one for number, term in enumerate(self.terms) for one in term.passed(formulation, number, solution)
            ],
            has_contracts=self.has_contracts,
            has_own_constraints=any(term.has_constraints for term in self.terms),
            metered={meter: solution[reading][:, 0] for meter, reading in formulation.meters.values()},
            moved=max(
                float(np.abs(plan.v - now.point.v).max()) for plan, now in zip(plans, self.configurations, strict=True)
            ),
            gains=present.point.gains[0] / present.linearisation.input_scale
            if present.linearisation.condensed
            else None,
            loss_price=formulation.prices.loss[:, 0],
            choices=self.choices,
            solution=solution,
        )

    def _surplus(self, solution: Solution, fractional: dict[str, tuple[Mask, Mask]], negative_price: Mask) -> Mask:
        """The blocks in which a limit makes the batteries' room so scarce that losing energy would pay."""
        present, (formulation, _) = self.configurations[0], self.stated[0]
        if self.choices.were_searched or not present.problem.curtails_as_last_resort:
            return np.zeros(len(negative_price), bool)
        multipliers = solution.multipliers(formulation.program.row_name(ENERGY_BALANCE))
        burden = multipliers * formulation.hours / formulation.prices.weight
        surplus = (burden > _SURPLUS * formulation.prices.penalty).any(axis=1)
        if Batteries.name in fractional:
            # Burning energy elsewhere hides the surplus in the blocks that are priced for it already.
            burning = fractional[Batteries.name][0].any(axis=1) & ~negative_price & ~present.surplus
            surplus |= burning | (present.surplus & (burning & self._near_a_limit(present)).any())
        return surplus & self._near_a_limit(present)

    def _fractional(self, values: Values) -> dict[str, tuple[Mask, Mask]]:
        fractional = {}
        for device in self.configurations[0].problem.devices:
            if (found := device.fractional(values)) is not None:
                both, leaning = found
                if device.name in self.choices.made_binary:
                    both = both & np.isnan(self.choices.made_binary[device.name])
                if both.any():
                    fractional[device.name] = both, leaning
        return fractional

    def _marginal_prices(self, solution: Solution) -> tuple[Floats, Floats]:
        """In each block, by the multipliers: a MWh's price at the meters, and its size at the dearest converter."""
        weight = self.stated[0][0].prices.weight[:, 0]
        at_meters, at_converters = np.zeros(len(weight)), np.zeros(len(weight))
        for formulation, _ in self.stated:
            row_name = formulation.program.row_name
            for meter in formulation.meters:
                at_meters += solution.multipliers(row_name(("meter", meter)))[:, 0]
            at_converters += np.abs(solution.multipliers(row_name(BALANCE))).max(axis=1)
        return at_meters / weight, at_converters / weight


def _losses_penalised(now: Configuration) -> Mask | bool:
    """The blocks in which energy is short or is thrown away. In an island with no fuel, that may be any block."""
    is_island = len(now.problem.flow.network.islands) > 0
    return (is_island and not _has_fuel(now)) or last_resorts_used(now, now.guess.values) | now.surplus


def _has_fuel(now: Configuration) -> bool:
    """Whether generation has a price, which the multipliers then put on every loss."""
    return any(device.highest_price for device in now.problem.devices)


def last_resorts_used(now: Configuration, values: Values) -> Mask:
    used = np.zeros(len(now.active), bool)
    for device in now.problem.devices:
        if device.has_last_resort:
            used |= device.last_resort_used(values)
    return used


def _marginal_price(at_meters: Floats, at_converters: Floats, penalty: float) -> Floats:
    """The size of the marginal price in each block, beyond the price of losses."""
    price = np.abs(at_meters)
    if price.any():
        # A block whose price happens to be zero still needs some curvature, or its plan would jump about.
        price = np.maximum(price, min(float(np.median(price)) / 2, penalty))
    return np.minimum(price + np.maximum(at_converters - _BURDEN * penalty, 0.0), _HIGHEST_MARGINAL_PRICE * penalty)
