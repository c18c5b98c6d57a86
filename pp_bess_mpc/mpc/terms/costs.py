"""The costs that come with the package."""

import cvxpy as cp
import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.mpc.terms.term import Outlook, Plan, Price, Term, checked_price


class _Priced(Term):
    def __init__(self, price: Price = 1.0) -> None:
        self.price = checked_price(price, f"The price of {type(self).__name__}")

    def _stake(self, outlook: Outlook, hours: Floats) -> float:
        return float(outlook.values(self.price).max())


class Losses(_Priced):
    """Energy lost in lines, transformers, converter filters and batteries, at a price per MWh."""

    def _loss_price(self, outlook: Outlook) -> Floats:
        return outlook.values(self.price)

    def _stake(self, outlook: Outlook, hours: Floats) -> float:
        return 0.0


class EnergyCost(Term):
    """The bill for the energy through all external grids together, at prices per MWh. Either may be negative."""

    def __init__(self, buy: Price, sell: Price | None = None) -> None:
        self.buy = checked_price(buy, "EnergyCost's buy", signed=True)
        self.sell = None if sell is None else checked_price(sell, "EnergyCost's sell", signed=True)

    def _prices(self, outlook: Outlook, expected_mw: Floats) -> tuple[Floats, Floats]:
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

    def _stake(self, outlook: Outlook, hours: Floats) -> float:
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

    def _stake(self, outlook: Outlook, hours: Floats) -> float:
        return super()._stake(outlook, hours) / hours[0]


class SelfConsumption(_Priced):
    """Energy exchanged with the external grids in either direction, at a price per MWh."""

    def cost(self, plan: Plan) -> cp.Expression:
        return plan.series(self.price, nonneg=True) @ cp.abs(cp.multiply(plan.hours, plan.grid_mw))

    def _loss_price(self, outlook: Outlook) -> Floats:
        """Without this, the plan would waste a surplus rather than export it."""
        return outlook.values(self.price)


class Wear(_Priced):
    """Battery throughput, at a price per MWh charged or discharged."""

    def cost(self, plan: Plan) -> cp.Expression:
        return plan.series(self.price) @ cp.multiply(plan.hours, cp.sum(plan.charge_mw + plan.discharge_mw, axis=1))


class GenerationCost(Term):
    """What `net.poly_cost` and `net.pwl_cost` charge per hour, external grids included. A stopped unit costs nothing.

    The costs belong to the net's own rows, so the devices state them and record them. This term switches that on.
    """
