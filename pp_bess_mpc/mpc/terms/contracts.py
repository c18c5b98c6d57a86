"""The limits that contracts and warranties set. These hold what was agreed; mpc/limits/contracts.py states it."""

import cvxpy as cp
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.terms.arguments import (
    HIGHEST_MW,
    At,
    Price,
    checked_at,
    checked_duration,
    checked_limit,
    checked_price,
)
from pp_bess_mpc.mpc.terms.term import Plan, Term


class Contract(Term):
    def constraints(self, plan: Plan) -> list[cp.Constraint]:
        plan._stated_elsewhere(self)
        return []

    @property
    def _is_direct(self) -> bool:
        return True

    def _limits(self) -> list[Price]:
        return [value for value in vars(self).values() if isinstance(value, pd.Series)]


class GridLimit(Contract):
    """The most that may be imported and exported at a meter, in MW. Both are positive."""

    def __init__(self, import_mw: Price | None = None, export_mw: Price | None = None, *, at: At = None) -> None:
        if import_mw is None and export_mw is None:
            raise BessError("GridLimit has nothing to limit. Give import_mw, export_mw or both.")
        self.import_mw = None if import_mw is None else checked_limit(import_mw, "GridLimit's import_mw")
        self.export_mw = None if export_mw is None else checked_limit(export_mw, "GridLimit's export_mw")
        self.at = checked_at(at)

    def _meters(self) -> list[At]:
        return [self.at]


class Reserve(Contract):
    """Each battery keeps `soc_percent`; or all together hold `mw` free, with the energy for `hours`.

    Power counts only as far as the grid connection can deliver it. A battery is released while it has lost its grid.
    In a net that is always an island the reserve holds throughout, and running sets add their headroom.

    Args:
        price: For each MW and hour. With it, the plan chooses how much to offer, up to `mw`.
        block_hours: The offer stays the same through each block of this length. The default is one time step.
        direction: `"up"` to give more power, `"down"` to take more, or `"both"`.
    """

    price: Price | None = None
    block_hours: float | None = None
    direction = "both"

    def __init__(
        self,
        soc_percent: Price | None = None,
        *,
        mw: Price | None = None,
        hours: float = 1,
        price: Price | None = None,
        block_hours: float | None = None,
        direction: str = "both",
    ) -> None:
        if (soc_percent is None) == (mw is None):
            raise BessError("Reserve takes either soc_percent or mw. Give one, and for both add two Reserve terms.")
        if not isinstance(direction, str) or direction not in ("up", "down", "both"):
            raise BessError(f'Reserve\'s direction is {direction!r}. Give "up", "down" or "both".')
        self.soc_percent = self.mw = self.hours = None
        if mw is None:
            self.soc_percent = checked_limit(soc_percent, "Reserve's soc_percent", most=100)
            given = {"hours": hours != 1, "price": price is not None, "direction": direction != "both"}
            if name := next((name for name in given if given[name]), None):
                raise BessError(f"Reserve's {name} belongs to mw, and means nothing for soc_percent. Leave it out.")
        else:
            self.mw = checked_limit(mw, "Reserve's mw", most=HIGHEST_MW)
            self.hours = 0.0 if hours == 0 else checked_duration(hours, "Reserve's hours")
        if price is not None:
            self.price = checked_price(price, "Reserve's price")
        if block_hours is not None:
            if price is None:
                raise BessError("Reserve's block_hours belongs to an offer. Give a price, or leave it out.")
            self.block_hours = checked_duration(block_hours, "Reserve's block_hours")
        if direction != "both":
            self.direction = direction

    def _holds(self, way: str) -> bool:
        return self.direction in (way, "both")

    def _prices_read(self) -> list[Price]:
        return [] if self.price is None else [self.price]

    def _limits(self) -> list[Price]:
        return [value for value in (self.soc_percent, self.mw) if isinstance(value, pd.Series)]


def paid_reserves(objective: Term) -> dict[str, Reserve]:
    """By the name of each one's column in a result: its direction, and from the second of one direction a number."""
    named: dict[str, Reserve] = {}
    for term in objective._parts():
        if isinstance(term, Reserve) and term.price is not None:
            earlier = sum(other.direction == term.direction for other in named.values())
            named[f"{term.direction} {earlier + 1}" if earlier else term.direction] = term
    return named


class Cycles(Contract):
    """Each battery discharges at most `per_day` times its usable energy in a calendar day, measured at its terminals.

    Without Timestamps, a day is each 24 hours from the run's start.
    """

    def __init__(self, per_day: Price) -> None:
        self.per_day = checked_limit(per_day, "Cycles' per_day")


class Ramp(Contract):
    """Each battery's power changes by at most `mw_per_minute`, counted from the power last applied too."""

    def __init__(self, mw_per_minute: Price) -> None:
        self.mw_per_minute = checked_limit(mw_per_minute, "Ramp's mw_per_minute")
