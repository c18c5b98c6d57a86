"""A term written out in cvxpy for one horizon, or refused with the reason."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.devices.battery import DISCHARGE, ENERGY, P, Q
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.objective.plain_parameters import value_of, with_plain_parameters
from pp_bess_mpc.mpc.terms import Cycles, Plan, Price, Ramp, Refresh, Reserve, Term
from pp_bess_mpc.mpc.terms.arguments import GRID, At, meter_name


@dataclass(frozen=True, eq=False)
class Site:
    """What a term's `Plan` shows that does not change with time."""

    storage: pd.Index
    max_e_mwh: Floats
    base_mva: float


@dataclass(frozen=True, eq=False)
class Input:
    """A cvxpy parameter, and how to fill it in each step."""

    parameter: cp.Parameter
    refresh: Refresh
    data: Price | None
    """What `plan.series` was given, if it made this."""


def is_ours(term: Term) -> bool:
    return type(term).__module__.startswith(Term.__module__.rpartition(".")[0])


class WrittenTerm:
    """`quantities` are the plan's variables that the term uses, in per unit, each indexed [block] or [block, battery].

    With `known`, the term's inputs are constants from that function instead of parameters.
    """

    def __init__(self, term: Term, site: Site, hours: Floats, known: Callable[[Refresh], Any] | None = None) -> None:
        self.name, self.hours, self.site = type(term).__name__, hours, site
        self.is_ours = is_ours(term)
        self.limits_batteries = isinstance(term, Reserve | Cycles | Ramp)
        self.meters: dict[str, At] = {}
        """The meters that the term has asked for, by their names among the quantities. `elements` is alike."""
        self.elements: dict[str, tuple[str, int]] = {}
        self.inputs: list[Input] = []
        self._known = known
        # cvxpy cannot take an array without entries, so a net without batteries has one that stays at zero.
        by_battery = len(hours), max(len(site.storage), 1)
        variables = {name: cp.Variable(by_battery) for name in (P, Q, DISCHARGE, ENERGY)}
        variables[GRID] = cp.Variable(len(hours))
        problem = self._write(term, self._plan(variables, type(term)))
        self.cost = problem.objective.expr
        self.constraints = [_by_block(constraint) for constraint in problem.constraints]

        used = {variable.id for variable in problem.variables()}
        self.quantities = {name: variable for name, variable in variables.items() if variable.id in used}
        self.metered = [name for name in self.quantities if name == GRID or name in self.meters]
        self.has_own_variables = len(used) > len(self.quantities)
        ours = {one.parameter.id for one in self.inputs}
        self.inputs += [_users_input(one) for one in problem.parameters() if one.id not in ours]

    def _plan(self, variables: dict[str, cp.Variable], asked: type) -> Plan:
        site = self.site

        def by_block(name: str) -> cp.Expression:
            return site.base_mva * variables.setdefault(name, cp.Variable(len(self.hours)))

        def meter(at: At) -> cp.Expression:
            self.meters[meter_name(at)] = at
            return by_block(meter_name(at))

        def element(table: str, index: int) -> cp.Expression:
            self.elements[meter_name((table, index))] = table, index
            return by_block(meter_name((table, index)))

        mw = {name: site.base_mva * variable for name, variable in variables.items()}
        percent_per_mwh = 100 / site.max_e_mwh if len(site.storage) else np.zeros(1)
        return Plan(
            storage=site.storage,
            hours=self.hours,
            p_mw=mw[P],
            q_mvar=mw[Q],
            charge_mw=mw[P] + mw[DISCHARGE],
            discharge_mw=mw[DISCHARGE],
            energy_mwh=mw[ENERGY],
            soc_percent=cp.multiply(mw[ENERGY], np.tile(percent_per_mwh, (len(self.hours), 1))),
            grid_mw=mw[GRID],
            _parameter=self._parameter,
            _meter=meter,
            _element=element,
            _asked=asked,
        )

    def _parameter(self, refresh: Refresh, shape: Any, nonneg: bool, data: Price | None = None) -> cp.Expression:
        if self._known is not None:
            return cp.Constant(self._known(refresh))
        self.inputs.append(Input(cp.Parameter(shape, nonneg=nonneg), refresh, data))
        return self.inputs[-1].parameter

    def _write(self, term: Term, plan: Plan) -> cp.Problem:
        try:
            cost, constraints = _ask(term, plan)
            problem = cp.Problem(cp.Minimize(cp.Constant(0) + cost), constraints)
        except BessError:
            raise
        except Exception as error:
            raise BessError(
                f"The objective term {self.name} failed with {type(error).__name__}: {error}. Its cost must return a "
                "cvxpy scalar, and its constraints a list, for a horizon of any length: the horizon shrinks where the "
                "data end."
            ) from error
        if problem.is_mixed_integer():
            raise BessError(f"The objective term {self.name} has integer variables. Use continuous ones.")
        if not problem.is_dcp():
            raise BessError(
                f"The objective term {self.name} is not convex by cvxpy's rules. Rewrite it; a plan.series that "
                "multiplies a convex expression needs nonneg=True."
            )
        ours = {one.parameter.id for one in self.inputs}
        if any(value_of(one) is None for one in problem.parameters() if one.id not in ours):
            raise BessError(
                f"The objective term {self.name} has a cvxpy Parameter with no value. "
                "Give it one, or use plan.series for what changes with time."
            )
        cost, *constraints = (with_plain_parameters(part, ours) for part in (problem.objective.expr, *constraints))
        problem = cp.Problem(cp.Minimize(cost), constraints)
        if not problem.is_dcp(dpp=True):
            raise BessError(
                f"The objective term {self.name} multiplies one plan.series or Parameter by another, or divides by "
                "one. Multiply them in pandas, or if they are Parameters with each other first."
            )
        return problem

    def constraint_series(self) -> list[pd.Series]:
        """The Series that the constraints read through `plan.series`."""
        read = {parameter.id for constraint in self.constraints for parameter in constraint.parameters()}
        return [one.data for one in self.inputs if one.parameter.id in read and isinstance(one.data, pd.Series)]


def _users_input(parameter: cp.Parameter) -> Input:
    return Input(parameter, lambda *_: np.ravel(parameter.value, order="F"), None)


def _ask(term: Term, plan: Plan) -> tuple[Any, list[Any]]:
    """A term may keep a variable on itself between its two methods, in either order. So a copy of it is asked."""
    asked = copy.copy(term)
    try:
        return asked.cost(plan), _listed(asked.constraints(plan))
    except AttributeError:
        constraints = _listed(asked.constraints(plan))
        return asked.cost(plan), constraints


def _listed(constraints: Any) -> list[Any]:
    return [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)


def _by_block(constraint: cp.Constraint) -> cp.Constraint:
    """Turn `max(x) <= b` into `x <= b`. Otherwise one block that must pass the bound would free all others."""
    if not isinstance(constraint, cp.constraints.Inequality) or constraint.size > 1:
        return constraint
    smaller, larger = constraint.args
    if isinstance(smaller, cp.max):
        return smaller.args[0] <= larger
    if isinstance(smaller, cp.norm_inf):
        return cp.abs(smaller.args[0]) <= larger
    if isinstance(larger, cp.min):
        return smaller <= larger.args[0]
    return constraint
