"""The objective's terms, compiled for one shape of horizon, or evaluated on what really happened."""

import re
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.block import compile_block
from pp_bess_mpc.mpc.terms import Losses, Outlook, Plan, Refresh, Term

_VARIABLES = ("p", "q", "discharge", "energy", "grid")


def _plan(storage: pd.Index, hours: Array, max_e_mwh: Array, parameter: Callable[..., Any], **mw: Any) -> Plan:
    soc = cp.multiply(mw["energy"], np.tile(100 / max_e_mwh, (len(hours), 1)))
    charge = mw["p"] + mw["discharge"]
    return Plan(storage, hours, mw["p"], mw["q"], charge, mw["discharge"], mw["energy"], soc, mw["grid"], parameter)


def _written(term: Term, plan: Plan) -> tuple[cp.Expression, list[cp.Constraint]]:
    """A term's cost and constraints, refused with the reason unless cvxpy can compile them once for all steps."""
    name = type(term).__name__
    try:
        cost, constraints = cp.Constant(0) + term.cost(plan), list(term.constraints(plan))
        problem = cp.Problem(cp.Minimize(cost), constraints)
    except BessError:
        raise
    except Exception as error:
        raise BessError(
            f"The objective term {name} failed with {type(error).__name__}: {error}. Its cost must return a cvxpy "
            "scalar, and its constraints a list, for a horizon of any length: the horizon shrinks where the data end."
        ) from error
    if not problem.is_dcp() or problem.is_mixed_integer():
        raise BessError(
            f"The objective term {name} is not convex by cvxpy's rules. Rewrite it; a plan.series that multiplies a "
            "convex expression needs nonneg=True."
        )
    if not problem.is_dcp(dpp=True):
        raise BessError(f"The objective term {name} multiplies one plan.series by another. Multiply them in pandas.")
    return cost, constraints


class Objective:
    """`block` is None if no term needs more than the price of losses."""

    def __init__(self, term: Term, storage: pd.Index, hours: Array, max_e_mwh: Array, base_mva: float) -> None:
        self.terms, self.hours, self._base = term._parts(), hours, base_mva
        self._refreshers: list[tuple[cp.Parameter, Refresh]] = []
        shapes = {name: (len(hours),) if name == "grid" else (len(hours), len(storage)) for name in _VARIABLES}
        variables = {name: cp.Variable(shape) for name, shape in shapes.items()}
        plan = _plan(storage, hours, max_e_mwh, self._parameter, **{n: base_mva * v for n, v in variables.items()})
        written = [_written(part, plan) for part in self.terms]
        cost, constraints = sum(cost for cost, _ in written), [rule for _, rules in written for rule in rules]
        problem = cp.Problem(cp.Minimize(cost), constraints)
        used = {variable.id for variable in problem.variables()}
        self.variables = [name for name in _VARIABLES if variables[name].id in used]
        self.block = None
        if self.variables:
            self.block = compile_block(cost, [constraints], [variables[name] for name in self.variables])
            self.theta = self.block.new_theta(1)
            for parameter in problem.parameters():
                self.theta[self.block.slots[parameter.id], 0] = np.ravel(parameter.value, order="F")
        self._own_terms = any(type(part).__module__ != Term.__module__ for part in self.terms)

    def _parameter(self, refresh: Refresh, shape: int | tuple[()], nonneg: bool) -> cp.Parameter:
        parameter = cp.Parameter(shape, nonneg=nonneg)
        self._refreshers.append((parameter, refresh))
        return parameter

    def refresh(self, outlook: Outlook, expected_grid: Array) -> None:
        for parameter, refresh in self._refreshers:
            values = refresh(outlook, expected_grid * self._base)
            if parameter.is_nonneg() and np.min(values) < 0:
                raise BessError("A plan.series declared nonneg holds a negative value. Correct the series.")
            if self.block is not None and parameter.id in self.block.slots:
                self.theta[self.block.slots[parameter.id], 0] = values

    def prices(self, outlook: Outlook) -> tuple[Array, list[float]]:
        """The price of a MWh lost in each block, and the most that a MWh can change each of the other terms."""
        loss = np.zeros(len(self.hours)) + sum(term._loss_price(outlook) for term in self.terms)
        stakes = [term._stake(outlook, self.hours) for term in self.terms]
        if self._own_terms and self.block is not None:
            cost = self.block.split(self.block.tensor @ self.theta[:, 0])[2]
            stakes.append(np.abs(cost).max() / (self._base * self.hours.max()))
        return loss, [stake for stake in stakes if stake > 0]


def realised_costs(
    term: Term, outlook: Outlook, storage: pd.Index, max_e_mwh: Array, hours: float, loss_mw: Array, **mw: Array
) -> dict[str, float]:
    """Each term's cost over a whole run, from the plant's values of p, q, energy and grid, keyed by a plain name."""
    constants = {name: cp.Constant(values) for name, values in {**mw, "discharge": np.maximum(-mw["p"], 0)}.items()}
    plan = _plan(
        storage,
        np.full(len(loss_mw), hours),
        max_e_mwh,
        lambda refresh, shape, nonneg: cp.Constant(refresh(outlook, mw["grid"])),
        **constants,
    )
    costs: dict[str, float] = {}
    for part in term._parts():
        try:
            value = (cp.Constant(0) + part.cost(plan)).value
        except Exception:  # A user's term need only work for the lengths that a horizon has.
            value = None
        if isinstance(part, Losses):
            value = hours * outlook.values(part.price) @ loss_mw
        name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(part).__name__).lower()
        costs[name] = costs.get(name, 0.0) + (np.nan if value is None else np.asarray(value, float).item())
    return costs
