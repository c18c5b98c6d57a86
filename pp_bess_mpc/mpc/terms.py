"""What to optimise: the terms of the objective, and the view of the plan that they are written against."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import BessError

Price: TypeAlias = float | pd.Series


class Outlook(Protocol):
    """What the terms may know at the present step."""

    def values(self, data: Price) -> Array:
        """A number or a Series by time step, as its mean over each block of the horizon."""

    def peak(self, price: Price) -> float:
        """The highest price times import in the steps already run."""


Refresh = Callable[[Outlook, Array], Array | float]
"""Gives a parameter's value from the outlook and the grid import, in MW, that the last plan expects."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The horizon as a term sees it. Rows are the horizon's blocks; columns follow `storage`.

    The powers and energies are cvxpy expressions in pandapower's units, with charging and import positive.
    """

    storage: pd.Index
    hours: Array
    p_mw: cp.Expression
    q_mvar: cp.Expression
    charge_mw: cp.Expression
    discharge_mw: cp.Expression
    energy_mwh: cp.Expression
    soc_percent: cp.Expression
    grid_mw: cp.Expression
    _parameter: Callable[..., cp.Expression]

    def series(self, data: Price, *, nonneg: bool = False) -> cp.Expression:
        """A number, or a Series by time step, as a vector that follows the horizon as it moves.

        Declare it `nonneg` to multiply it with a convex expression.
        """
        return self._parameter(lambda outlook, _: outlook.values(data), len(self.hours), nonneg)


class Term:
    """A part of the objective. Join terms with `+`.

    To write your own, derive from this class and define `cost`, `constraints` or both.
    """

    def cost(self, plan: Plan) -> cp.Expression | float:
        """The cost over the horizon, as a convex scalar."""
        return 0.0

    def constraints(self, plan: Plan) -> list[cp.Constraint]:
        """Hard constraints on the plan."""
        return []

    def __add__(self, other: "Term") -> "Term":
        if not isinstance(other, Term):
            return NotImplemented
        return Sum(self._parts() + other._parts())

    def __radd__(self, other: Any) -> "Term":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        shown = (
            f"{name}={f'<{len(value)} values>' if isinstance(value, pd.Series | pd.DataFrame) else repr(value)}"
            for name, value in vars(self).items()
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _parts(self) -> list["Term"]:
        return [self]

    def _loss_price(self, outlook: Outlook) -> Array | float:
        """What the plan pays for a MWh of losses. They are quadratic in the voltages, so no term can state them."""
        return 0.0

    def _stake(self, outlook: Outlook, hours: Array) -> float:
        """The most that one MWh can change this term. Last resorts are priced above the sum of the stakes."""
        return 0.0


class Sum(Term):
    def __init__(self, parts: list[Term]) -> None:
        self.parts = parts

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _parts(self) -> list[Term]:
        return list(self.parts)


def checked_price(price: Any, name: str, *, signed: bool = False) -> Price:
    """The price as a float or a Series of floats. Gaps in a Series are found later, where the run needs them."""
    try:
        if isinstance(price, bool | str):
            raise TypeError
        checked = price.astype(float) if isinstance(price, pd.Series) else float(price)
    except (TypeError, ValueError):
        raise BessError(
            f"{name} is a {type(price).__name__} that does not hold a price. "
            "Give a number, or a pandas Series of numbers indexed by time step."
        ) from None
    if isinstance(checked, float) and not np.isfinite(checked):
        raise BessError(f"{name} is {checked}. Give a finite number.")
    if not signed and np.any(checked < 0):
        raise BessError(f"{name} is negative, which would reward what it should cost. Give 0 or more.")
    return checked


class _Priced(Term):
    def __init__(self, price: Price = 1.0) -> None:
        self.price = checked_price(price, f"The price of {type(self).__name__}")

    def _stake(self, outlook: Outlook, hours: Array) -> float:
        return float(outlook.values(self.price).max())


class Losses(_Priced):
    """Energy lost in lines, transformers, converter filters and batteries, at a price per MWh."""

    def _loss_price(self, outlook: Outlook) -> Array:
        return outlook.values(self.price)

    def _stake(self, outlook: Outlook, hours: Array) -> float:
        return 0.0


class EnergyCost(Term):
    """The bill for the energy through all external grids together, at prices per MWh. Either may be negative."""

    def __init__(self, buy: Price, sell: Price | None = None) -> None:
        self.buy = checked_price(buy, "EnergyCost's buy", signed=True)
        self.sell = None if sell is None else checked_price(sell, "EnergyCost's sell", signed=True)

    def _prices(self, outlook: Outlook, expected_mw: Array) -> tuple[Array, Array]:
        """The price of every MWh and the surcharge on import.

        Where selling pays more than buying costs, the bill is not convex. There the price for the direction that the
        last plan expects is taken, which never understates the bill and is exact once the plans agree.
        """
        buy = outlook.values(self.buy)
        sell = buy if self.sell is None else outlook.values(self.sell)
        return np.where((sell > buy) & (expected_mw > 0), buy, sell), np.maximum(buy - sell, 0.0)

    def cost(self, plan: Plan) -> cp.Expression:
        size, energy = len(plan.hours), cp.multiply(plan.hours, plan.grid_mw)
        bill = plan._parameter(lambda *now: self._prices(*now)[0], size, False) @ energy
        if self.sell is None:
            return bill
        return bill + plan._parameter(lambda *now: self._prices(*now)[1], size, True) @ cp.pos(energy)

    def _stake(self, outlook: Outlook, hours: Array) -> float:
        return max(float(np.abs(outlook.values(price)).max()) for price in (self.buy, self.sell) if price is not None)


class Peak(_Priced):
    """The highest import, at a price per MW. The peak already reached in the run is free to reach again.

    With a Series, the cost is the highest product of price and import, so a price of 0 exempts a step.
    """

    def cost(self, plan: Plan) -> cp.Expression:
        # Dividing by the dearest price keeps the solver's variable in MW, whatever the currency.
        unit = float(np.max(self.price)) or 1.0
        reached = plan._parameter(lambda outlook, _: outlook.peak(self.price) / unit, (), False)
        weight = plan._parameter(lambda outlook, _: outlook.values(self.price) / unit, len(plan.hours), False)
        return unit * cp.maximum(reached, cp.max(cp.multiply(weight, plan.grid_mw)))

    def _stake(self, outlook: Outlook, hours: Array) -> float:
        return super()._stake(outlook, hours) / hours[0]


class SelfConsumption(_Priced):
    """Energy exchanged with the external grids in either direction, at a price per MWh."""

    def cost(self, plan: Plan) -> cp.Expression:
        return plan.series(self.price, nonneg=True) @ cp.abs(cp.multiply(plan.hours, plan.grid_mw))

    def _loss_price(self, outlook: Outlook) -> Array:
        """Without this, the plan would waste a surplus rather than export it."""
        return outlook.values(self.price)


class Wear(_Priced):
    """Battery throughput, at a price per MWh charged or discharged."""

    def cost(self, plan: Plan) -> cp.Expression:
        return plan.series(self.price) @ cp.multiply(plan.hours, cp.sum(plan.charge_mw + plan.discharge_mw, axis=1))
