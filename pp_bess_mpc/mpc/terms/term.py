"""A term of the objective, and the view of the plan that it is written against."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Numbers
from pp_bess_mpc.errors import BessError

Price: TypeAlias = float | pd.Series


class Outlook(Protocol):
    """What the terms may know at the present step."""

    def values(self, data: Price) -> Floats:
        """A number or a Series by time step, as its mean over each block of the horizon."""

    def peak(self, price: Price) -> float:
        """The highest price times import in the steps already run."""


Refresh = Callable[[Outlook, Floats], Numbers]
"""Gives a parameter's value from the outlook and the grid import, in MW, that the last plan expects."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The horizon as a term sees it. Rows are the horizon's blocks; columns follow `storage`.

    The powers and energies are cvxpy expressions in pandapower's units, with charging and import positive.
    """

    storage: pd.Index
    hours: Floats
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
        return self._parameter(lambda outlook, _: outlook.values(data), len(self.hours), nonneg, data)


class Term:
    """A part of the objective. Join terms with `+`.

    To write your own, derive from this class and define `cost`, `constraints` or both.
    """

    def cost(self, plan: Plan) -> cp.Expression | float:
        """The cost over the horizon, as a convex scalar."""
        return 0.0

    def constraints(self, plan: Plan) -> list[cp.Constraint]:
        """Limits on the plan: held by every allowed means, and otherwise passed as little as possible and reported."""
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

    def _loss_price(self, outlook: Outlook) -> Numbers:
        """What the plan pays for a MWh of losses. They are quadratic in the voltages, so no term can state them."""
        return 0.0

    def _stake(self, outlook: Outlook, hours: Floats) -> float:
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
