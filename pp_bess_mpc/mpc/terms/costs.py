"""The costs that come with the package.

An argument that is left at its default stays an attribute of the class. So a term that was stored before it had that
argument works, and equals a new one. The blocks' lengths come through parameters, so that one compiled term serves all
horizons with the same number of blocks.
"""

import copy

import cvxpy as cp
import numpy as np

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.mpc.terms.arguments import (
    HIGHEST_MW,
    At,
    Price,
    checked_at,
    checked_duration,
    checked_limit,
    checked_period,
    checked_price,
    meter_name,
    minute_of_day,
)
from pp_bess_mpc.mpc.terms.term import Outlook, Plan, Term


def _per_mw(plan: Plan, price: Price) -> cp.Expression:
    """A price per MWh as the cost of one MW through each block."""
    return plan._parameter(lambda outlook, _: outlook.values(price) * outlook.hours, len(plan.hours), True, price)


class _Priced(Term):
    def __init__(self, price: Price = 1.0) -> None:
        self.price = checked_price(price, f"The price of {type(self).__name__}")

    def _highest_price(self, outlook: Outlook, hours: Floats) -> float:
        return float(outlook.values(self.price).max())


class Losses(_Priced):
    """The cost of the energy lost in lines, transformers, converters and batteries. It is the default objective.

    Args:
        price: Per MWh, 0 or more: a number, or a Series by time step. With 1, the cost is the MWh lost.
    """

    def _loss_price(self, outlook: Outlook) -> Floats:
        return outlook.values(self.price)

    def _highest_price(self, outlook: Outlook, hours: Floats) -> float:
        return 0.0


class EnergyCost(Term):
    """The bill for the energy through a meter. See docs/guides/bills.md.

    Args:
        buy: The price of an imported MWh: a number, or a Series by time step. It may be negative.
        sell: What an exported MWh earns, in the same form. The default is `buy`, so give 0 if exports earn nothing.
            Where it is above `buy`, each plan must search for the meter's direction, which takes longer.
        at: The meter: `("ext_grid", 1)`, `("line", 3)`, `("trafo", 0)` or `("trafo3w", 0)`, with your own index.
            The default is all external grids together, and any slack gens that stand for a grid.

            - On a branch, import is the flow away from the external grid, measured at the end nearer to that grid.
            - A third item names another end: `"from"`, `"to"`, `"hv"`, `"mv"` or `"lv"`. So `("trafo", 0, "lv")`
              leaves the transformer's losses off the bill.
            - In a ring, or between two grids, the end must be named. Import is then the flow into the branch there.
            - The direction is settled when the run starts. A meter on a de-energised branch reads 0.
        published: The time of day at which tomorrow's prices become known, such as `"13:00"`. Until then the plan
            uses those of the last known day. The bill has the true prices. If the steps are no Timestamps, step 0
            begins at midnight. By default all prices are known in advance.
    """

    at: At = None
    published: str | None = None

    def __init__(self, buy: Price, sell: Price | None = None, *, at: At = None, published: str | None = None) -> None:
        self.buy = checked_price(buy, "EnergyCost's buy", signed=True)
        self.sell = None if sell is None else checked_price(sell, "EnergyCost's sell", signed=True)
        if at is not None:
            self.at = checked_at(at)
        if published is not None:
            minute_of_day(published)
            self.published = published

    def _buy_and_sell(self, outlook: Outlook) -> tuple[Floats, Floats]:
        """In each block, as far as they are known."""
        published = None if self.published is None else minute_of_day(self.published)
        buy = outlook.values(self.buy, published)
        return buy, buy if self.sell is None else outlook.values(self.sell, published)

    def _prices(self, outlook: Outlook, expected: dict[str, Floats]) -> tuple[Floats, Floats]:
        """The price of every MWh and the surcharge on import.

        Where selling pays more than buying costs, the bill is not convex. There the price for the `expected` direction
        is taken, which never understates the bill and is exact for what really happened.
        """
        (buy, sell), expected_mw = self._buy_and_sell(outlook), expected[meter_name(self.at)]
        return np.where((sell > buy) & (expected_mw > 0), buy, sell), np.maximum(buy - sell, 0.0)

    def cost(self, plan: Plan) -> cp.Expression:
        def per_mw(part: int, nonneg: bool) -> cp.Expression:
            return plan._parameter(lambda *now: self._prices(*now)[part] * now[0].hours, len(plan.hours), nonneg)

        import_mw = plan.meter_mw(self.at)
        bill = per_mw(0, False) @ import_mw
        return bill if self.sell is None else bill + per_mw(1, True) @ cp.pos(import_mw)

    def _is_negative(self, outlook: Outlook) -> Mask:
        return np.minimum(*self._buy_and_sell(outlook)) < 0

    def _highest_price(self, outlook: Outlook, hours: Floats) -> float:
        return float(np.abs(self._buy_and_sell(outlook)).max())


class Peak(_Priced):
    """A demand charge on the highest import at a meter in each billing period. See docs/guides/bills.md.

    What a period has already reached is free to reach again. That holds in a run that carries on, also after saving.

    Args:
        price: Per MW and period, 0 or more: a number, or a Series by time step. With a Series, the charge is the
            highest product of price and import, so a price of 0 exempts a step.
        at: The meter, such as `("line", 3)`, as for `EnergyCost`. The default is all external grids together.
        period: `"day"`, `"month"` or `"year"`, by the time zone of steps that are Timestamps. Or a number of steps,
            counted from the run's start. The default is the whole run. A period that the run covers in part is billed
            in full.
        average_minutes: The meter's interval, over which the import is averaged. It must be a whole number of steps,
            and is one by default. Intervals follow the clock, or without Timestamps the run's start.
        reached_mw: A level that is billed anyway, in each period. For one period alone, give a Series that is 0 in
            the others.
    """

    at: At = None
    period: int | str | None = None
    average_minutes: float | None = None
    reached_mw: Price = 0.0
    _share: Price = 1.0
    """How much of each period's charge a plan bears. Sizing sets it on a copy. The bill charges each in full."""

    def __init__(
        self,
        price: Price = 1.0,
        *,
        at: At = None,
        period: int | str | None = None,
        average_minutes: float | None = None,
        reached_mw: Price = 0,
    ) -> None:
        super().__init__(price)
        if at is not None:
            self.at = checked_at(at)
        if period is not None:
            self.period = checked_period(period)
        if average_minutes is not None:
            self.average_minutes = checked_duration(average_minutes, "Peak's average_minutes")
        if np.any(reached := checked_limit(reached_mw, "Peak's reached_mw", most=HIGHEST_MW)):
            self.reached_mw = reached

    def __repr__(self) -> str:
        as_given = copy.copy(self)
        vars(as_given).pop("_share", None)
        return Term.__repr__(as_given)

    @property
    def _is_direct(self) -> bool:
        return self.period is not None or self.average_minutes is not None or bool(np.any(self.reached_mw))

    def _meters(self) -> list[At]:
        return [self.at]

    def _prices_read(self) -> list[Price]:
        return [self.price, self.reached_mw]

    def cost(self, plan: Plan) -> cp.Expression | float:
        if self._is_direct:
            plan._stated_elsewhere(self)
            return 0.0
        # Dividing by the dearest price keeps the solver's variable in MW, whatever the currency.
        unit = float(np.max(self.price)) or 1.0
        reached = plan._parameter(lambda outlook, _: outlook.peak(self.price, meter_name(self.at)) / unit, (), False)
        weight = plan._parameter(lambda outlook, _: outlook.values(self.price) / unit, len(plan.hours), False)
        return unit * cp.maximum(reached, cp.max(cp.multiply(weight, plan.meter_mw(self.at))))

    def _highest_price(self, outlook: Outlook, hours: Floats) -> float:
        return super()._highest_price(outlook, hours) * float(np.max(self._share)) / hours[0]


class SelfConsumption(_Priced):
    """A cost on the energy through a meter in either direction, so that a site uses its own generation.

    The plan also pays this price for each MWh lost. Otherwise it would cut exports by burning a surplus in the lines.

    Args:
        price: Per MWh, 0 or more: a number, or a Series by time step.
        at: The meter, such as `("line", 3)`, as for `EnergyCost`. The default is all external grids together.
    """

    at: At = None

    def __init__(self, price: Price = 1.0, *, at: At = None) -> None:
        super().__init__(price)
        if at is not None:
            self.at = checked_at(at)

    def cost(self, plan: Plan) -> cp.Expression:
        return _per_mw(plan, self.price) @ cp.abs(plan.meter_mw(self.at))

    def _loss_price(self, outlook: Outlook) -> Floats:
        return outlook.values(self.price)


class Wear(_Priced):
    """A cost on the batteries' throughput, which keeps them from cycling for a small gain.

    Args:
        price: Per MWh charged and per MWh discharged, so a cycle pays it twice. It is 0 or more: a number, or a Series
            by time step.
    """

    def cost(self, plan: Plan) -> cp.Expression:
        return _per_mw(plan, self.price) @ cp.sum(plan.charge_mw + plan.discharge_mw, axis=1)


class GenerationCost(Term):
    """What `net.poly_cost` and `net.pwl_cost` charge per hour, and each unit's `start_cost`.

    It covers every gen, sgen, load and external grid that has a row in those tables. A stopped unit costs nothing.
    The costs must be convex: no negative square, and no falling slope. For the plan to choose a unit's power, name it
    in the controller's `dispatch` too. See docs/guides/islands.md.
    """
