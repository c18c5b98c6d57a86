"""The limits that contracts and warranties set. mpc/limits/ turns them into the rows of a plan."""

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
    """A limit on the power through a meter, such as the size of a grid connection.

    Give one limit or both. A step that passes one is a violation, with the event `import_limit` or `export_limit`.
    PV is curtailed to hold it only if the controller's `curtail` allows that.

    Args:
        import_mw: The most import, 0 or more: a number, or a Series by time step in which `inf` is no limit.
        export_mw: The most export, in the same form. It is positive too.
        at: The meter, such as `("line", 3)`, as for `EnergyCost`. The default is all external grids together.
    """

    def __init__(self, import_mw: Price | None = None, export_mw: Price | None = None, *, at: At = None) -> None:
        if import_mw is None and export_mw is None:
            raise BessError("GridLimit has nothing to limit. Give import_mw, export_mw or both.")
        self.import_mw = None if import_mw is None else checked_limit(import_mw, "GridLimit's import_mw")
        self.export_mw = None if export_mw is None else checked_limit(export_mw, "GridLimit's export_mw")
        self.at = checked_at(at)

    def _meters(self) -> list[At]:
        return [self.at]


class Reserve(Contract):
    """Energy that each battery keeps for an outage, or power that the batteries together hold free.

    Give either `soc_percent` or `mw`. For both, add two terms. The reserve is only held, and is never called.
    A step that falls short is a violation, with the event `reserve` or `power_reserve`. A battery is released while it
    has lost its grid. In a net that is always an island the reserve holds throughout, and running sets add their
    headroom. See docs/guides/trading.md and docs/guides/islands.md.

    Args:
        soc_percent: The SoC that each battery keeps, from 0 to 100: a number, or a Series by time step.
            It takes none of the other arguments.
        mw: The power to hold free, or with a `price` the most to offer: a number, or a Series by time step.
            A battery's share is the distance from its present power to its rating. It counts only as far as each
            `GridLimit`, the external grids' P limits, and the lines and transformers on the way could pass it.
        hours: At each step's end, the batteries have the energy or the room to keep that power up for so long.
            Their efficiencies count. It may be 0.
        price: What a MW earns in an hour, 0 or more: a number, or a Series by time step. With it, the plan chooses how
            much to offer. A reserve both ways is paid once, so add two terms for different prices up and down.
            Paid reserves add up, so nothing is sold twice.
        block_hours: With a `price`, the offer stays the same through each block of this length. Blocks follow the
            clock. The default is one time step. Give the controller a horizon of at least one block.
        direction: `"up"` is giving more power, `"down"` is taking more, and `"both"` is the same amount each way.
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
    """A limit on what each battery discharges in a calendar day, as a warranty sets it.

    If the steps are no Timestamps, a day is each 24 hours from the run's start. A step that passes the limit is a
    violation, with the event `cycles`.

    Args:
        per_day: The most energy at the terminals, as a multiple of `max_e_mwh - min_e_mwh`. It is 0 or more: a number,
            or a Series by time step. If a profile drives `min_e_mwh`, its lowest value counts.
    """

    def __init__(self, per_day: Price) -> None:
        self.per_day = checked_limit(per_day, "Cycles' per_day")


class Ramp(Contract):
    """A limit on how fast each battery's power changes.

    A run's first step counts from the storage row's `p_mw`. A step that passes the limit is a violation, with the event
    `ramp`.

    Args:
        mw_per_minute: The most change in either direction, 0 or more: a number, or a Series by time step.
    """

    def __init__(self, mw_per_minute: Price) -> None:
        self.mw_per_minute = checked_limit(mw_per_minute, "Ramp's mw_per_minute")
