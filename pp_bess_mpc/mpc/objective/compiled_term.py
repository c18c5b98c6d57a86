"""A term compiled for one horizon: scaled to per unit, with each of its constraints made a limit."""

from collections.abc import Hashable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.battery import ENERGY
from pp_bess_mpc.devices.device import LimitName
from pp_bess_mpc.devices.formulation import Formulation, Rank
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.objective.written_term import Input, WrittenTerm
from pp_bess_mpc.mpc.penalties import contract_cost
from pp_bess_mpc.mpc.problem import Problem, Watched
from pp_bess_mpc.mpc.terms import Outlook
from pp_bess_mpc.solvers.compiling import Compiled, compile_problem
from pp_bess_mpc.solvers.linear import Variables
from pp_bess_mpc.solvers.scaling import Scaling
from pp_bess_mpc.solvers.stacking import Solution

TOLERANCE = 5e-3
"""An excess above this counts as passing a constraint. Its unit is a typical battery's power, or an hour of that."""


@dataclass(frozen=True)
class Passed:
    """A constraint that is passed by `size`, in its own units, on account of the blocks from `first` to `last`."""

    term: int
    constraint: int
    first: int
    last: int
    size: float


def _softened(constraint: cp.Constraint) -> tuple[cp.Constraint, list[cp.Variable]]:
    """The constraint with variables by which it may be passed. A kind that has no such form stays hard."""
    kinds = cp.constraints
    if isinstance(constraint, kinds.Inequality | kinds.NonPos | kinds.NonNeg):
        excess = cp.Variable(constraint.expr.shape)
        return (-constraint.expr if isinstance(constraint, kinds.NonNeg) else constraint.expr) <= excess, [excess]
    if isinstance(constraint, kinds.Equality | kinds.Zero):
        above, below = cp.Variable(constraint.expr.shape), cp.Variable(constraint.expr.shape)
        return constraint.expr == above - below, [above, below]
    if isinstance(constraint, kinds.SOC):
        excess = cp.Variable(constraint.args[0].shape)
        return cp.SOC(constraint.args[0] + excess, constraint.args[1], constraint.axis), [excess]
    return constraint, []


def _typical(one: Input) -> float:
    """The size of an input over the whole run. The factor keeps two equal ones from cancelling."""
    if one.data is not None:
        size = float(pd.Series(one.data).abs().max())
    else:
        size = 1.0 if one.parameter.value is None else float(np.abs(one.parameter.value).max())
    return (size if 0 < size < np.inf else 1.0) * (1 + np.pi / 1e3)


def _blocks_reached(compiled: Compiled, block: Indices) -> tuple[Indices, Indices]:
    """For each variable, the first and the last block of those that it is most directly tied to.

    `block` gives the block of each of the leading variables. A variable that is tied to none gets block 0.
    """
    unknown, cone = np.iinfo(int).max, compiled.head[compiled.rows]
    first, last = np.full(compiled.width, unknown), np.full(compiled.width, -1)
    first[: len(block)] = last[: len(block)] = block
    while True:
        cone_first, cone_last = np.full(compiled.height, unknown), np.full(compiled.height, -1)
        np.minimum.at(cone_first, cone, first[compiled.columns])
        np.maximum.at(cone_last, cone, last[compiled.columns])
        new = (last[compiled.columns] < 0) & (cone_last[cone] >= 0)
        if not new.any():
            return np.where(last < 0, 0, first), np.maximum(last, 0)
        np.minimum.at(first, compiled.columns[new], cone_first[cone[new]])
        np.maximum.at(last, compiled.columns[new], cone_last[cone[new]])


def _element_power(formulation: Formulation, name: str, element: Watched) -> Variables:
    program, key = formulation.program, ("element", name)
    if key not in program.named:
        power = formulation.element_power(element.table, np.array([element.row]), element.uncontrolled[:, None])
        program.require(key, program.variables(key, 1) == power)
    return program.named[key]


class CompiledTerm:
    """Its variables are the plan's quantities, then the excesses of its constraints, then its own.

    An excess is scaled so that 1 is the change in its constraint from 1 pu of power or of energy.
    """

    def __init__(self, written: WrittenTerm, grid_size: float) -> None:
        """`grid_size` is the typical import or export, in per unit."""
        self.written, self.compiled = written, None
        self._constraint_of = np.zeros(0, int)
        if not written.quantities and not written.has_own_variables:
            return
        compiled = self._compile()
        self.parameters = compiled.new_parameters()
        self._inputs = [(one, compiled.slots.get(one.parameter.id)) for one in written.inputs]
        if compiled.slots.keys() - {one.parameter.id for one in written.inputs}:
            raise BessError(
                f"The objective term {written.name} has a Parameter that cvxpy replaces with one of its own, as in a "
                "variable's bounds. Use a plain Parameter there, or state it as a constraint."
            )
        for one, slot in self._inputs:
            if slot is not None:
                self.parameters[slot] = _typical(one)

        blocks, site = len(written.hours), written.site
        typical = dict.fromkeys(written.metered, grid_size)
        typical[ENERGY] = float(np.max(site.max_e_mwh, initial=site.base_mva)) / site.base_mva
        known_sizes = np.repeat(
            [typical.get(name, 1.0) for name in written.quantities], [one.size for one in written.quantities.values()]
        )
        known = len(known_sizes)
        excesses = slice(known, known + len(self._constraint_of))
        scaling = Scaling(compiled, self.parameters, known)
        units = scaling.sizes(known_sizes)
        moved_by_one = scaling.sizes(known_sizes + 1) - units
        units[excesses] = np.where(moved_by_one > 1e-6 * units, moved_by_one, units)[excesses]
        units[:known] = 1.0
        self.compiled = scaling.scaled(known_sizes, units)
        self.excess_units = units[excesses]
        self._moved_by_one = np.abs(moved_by_one) / units
        if self.has_constraints:
            first, last = _blocks_reached(compiled, np.arange(known) % blocks)
            self._first, self._last = first[excesses], last[excesses]

    def _compile(self) -> Compiled:
        written, constraints = self.written, []
        self.excess_variables: list[tuple[int, cp.Variable]] = []
        of_the_plan = {variable.id for variable in written.quantities.values()}
        for number, constraint in enumerate(written.constraints):
            involved = {variable.id for variable in constraint.variables()}
            # One that binds only the term's own variables defines them, and is no limit on the plan.
            softened, excesses = (constraint, []) if involved and not involved & of_the_plan else _softened(constraint)
            constraints.append(softened)
            self.excess_variables += [(number, excess) for excess in excesses]
        numbers, excesses = [number for number, _ in self.excess_variables], [one for _, one in self.excess_variables]
        self._constraint_of = np.repeat(np.array(numbers, int), [excess.size for excess in excesses])
        try:
            return compile_problem(written.cost, constraints, [*written.quantities.values(), *excesses])
        except BessError:
            raise
        except Exception as error:
            raise BessError(
                f"cvxpy cannot compile the objective term {written.name} ({type(error).__name__}: {error}). "
                "Write it with norms, squares, abs, pos, maximum or logs."
            ) from error

    @property
    def has_constraints(self) -> bool:
        return len(self._constraint_of) > 0

    @property
    def has_limits(self) -> bool:
        """The contracts on batteries count too, so that the planner lifts them rather than de-energise an island."""
        return self.has_constraints or self.written.limits_batteries

    def refresh(self, outlook: Outlook, expected_mw: dict[str, Floats]) -> None:
        for one, slot in self._inputs if self.compiled is not None else ():
            values = one.refresh(outlook, expected_mw)
            if one.parameter.is_nonneg() and np.min(values) < 0:
                raise BessError("A plan.series or plan.so_far declared nonneg holds a negative value. Correct it.")
            if slot is not None:
                self.parameters[slot] = values

    def highest_price(self) -> float:
        """About the most that one MWh can change the cost."""
        if self.compiled is None:
            return 0.0
        slopes = np.abs(self.compiled.numbers(self.parameters)[2]) * self._moved_by_one
        return float(slopes.max() / (self.written.site.base_mva * self.written.hours.max()))

    def formulate(self, formulation: Formulation, name: Hashable, problem: Problem) -> None:
        if self.compiled is None:
            return
        shared = [self._quantity(formulation, quantity, problem) for quantity in self.written.quantities]
        if self.has_constraints:
            excess = formulation.excess(("term", name), Rank.CONTRACTS, len(self._constraint_of), once=True)
            formulation.program.add_cost(excess, contract_cost(formulation)[self._last, 0])
            shared.append(excess)
        money = formulation.prices.weight[0, 0] / (formulation.hours[0, 0] * self.written.site.base_mva)
        formulation.program.attach(("term", name), self.compiled, shared, self.parameters, money)

    def _quantity(self, formulation: Formulation, name: str, problem: Problem) -> Variables:
        if name in self.written.metered:
            return formulation.meter(problem.meter(name))
        if name in self.written.elements:
            return _element_power(formulation, name, problem.watched[name])
        if len(self.written.site.storage):
            return formulation.planned[name]
        absent = formulation.program.variables(("no battery", id(self), name), 1)
        formulation.program.hold_at_zero(absent)
        return absent

    def passed(self, formulation: Formulation, number: int, solution: Solution) -> list[Passed]:
        """The constraints that a solution passes. `number` is the name that the term was formulated under."""
        excess = formulation.excesses.get(("term", number))
        return [] if excess is None else self.passed_by(number, solution[excess.variables][0])

    def named_excess(self, row: int) -> tuple[int, LimitName]:
        """The last block on which this excess depends, and the name of its constraint."""
        constraint, per_row = int(self._constraint_of[row]), float(self.excess_units[row])
        return int(self._last[row]), LimitName("constraint", self.written.name, constraint, "", per_row, np.nan)

    def passed_by(self, number: int, excess: Floats) -> list[Passed]:
        """The constraints that are passed, from the values of the excesses."""
        rows = np.flatnonzero(excess > TOLERANCE)
        found = self._constraint_of[rows], self._first[rows], self._last[rows], (excess * self.excess_units)[rows]
        return [Passed(number, *row) for row in zip(*(part.tolist() for part in found), strict=True)]
