"""Working out what stored energy is worth, from the objective's prices and the limits at risk.

A plan sees neither beyond its horizon nor the error of its forecast. Left alone, it ends empty and acts just in time.
So it is given a value for each MWh left at the end, and a small one for each hour of being ready.
These may stand only for what the plan cannot see, and only for energy that can be used.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.stored_value import StoredValue
from pp_bess_mpc.forecasting.history import History
from pp_bess_mpc.forecasting.past_days import PastDays
from pp_bess_mpc.forecasting.prices import PriceOutlook
from pp_bess_mpc.forecasting.stored_value.cars import Cars, storage_schedules
from pp_bess_mpc.forecasting.stored_value.coming_needs import ComingNeeds
from pp_bess_mpc.forecasting.stored_value.limits_at_risk import LimitsAtRisk
from pp_bess_mpc.forecasting.time_axis import Timeline
from pp_bess_mpc.grid.changes.profile_sources import Profile
from pp_bess_mpc.grid.changes.switching_state import SwitchingState
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.terms import EnergyCost, Peak, Term, Wear
from pp_bess_mpc.mpc.terms.arguments import meter_name
from pp_bess_mpc.physics.fleet import Fleet

_FAR_ENOUGH_HOURS = 20.0
"""A perfect forecast over so long a horizon leaves time to prepare for anything."""
_SHORT_HOURS = 6.0
"""A horizon up to this long is too short to judge a trade with the grid."""
_BELOW_BUYING = 0.98
"""Stored energy is valued at this share of buying it, so that a plan does not buy merely in order to store."""
_SHARE_OF_SPREAD = 0.1
"""A stored surplus is valued above selling it, by this share of the way from selling to buying."""
_LOSS_HOURS, _BILL_HOURS = 5.0, 12.0
"""Keeping a MWh ready for five hours is worth what one charge and discharge would lose.
Keeping it for twelve is worth what they would add to the bill.
"""
_NEED_HOURS = 24.0
"""Energy or room that the next day is known to need is worth as much as being ready for so long."""
_OF_A_PEAK = 7.5e-4
"""With no other price to go by, an hour of being ready is worth this share of what a MWh can change a peak charge."""
_HASTE_IF_PERFECT, _HASTE = 2e-4, 1e-3
"""Where no limit is at risk, storing a surplus or covering a deficit an hour sooner is worth this share of the spread
between buying and selling. With a perfect forecast, that only settles ties. With any other, it makes the plan prefer
what is certain now to what is expected later.
"""
_LEAST_ROUND_TRIP_LOSS = 0.05
"""Otherwise being ready would be worth nothing to a battery with no losses."""
_SURPLUS_THAT_COUNTS = 0.25
"""A surplus is worth keeping room for if, in one day, it is above this share of the batteries' capacity."""


@dataclass(frozen=True, eq=False)
class _Prices:
    """Per MWh, typical of the day after the horizon. `buy` and `sell` are by battery, at the meters that see it."""

    buy: Floats
    sell: Floats
    wear: float
    loss: float
    peak: float
    lowest_buy: Floats
    highest_sell: Floats
    """These two are indexed [over the horizon or in the present step, battery]."""
    buying: Floats
    """Through the horizon and the day after it, indexed [time step, battery]."""


class Valuation:
    """Gives each plan its `StoredValue`."""

    def __init__(
        self,
        timeline: Timeline,
        past_days: PastDays | None,
        history: History,
        *,
        terms: list[Term],
        step_minutes: float,
        horizon_steps: int,
        given: float | None,
        has_perfect_forecast: bool,
        foresee_schedules: bool,
    ) -> None:
        """`given` is the user's own value per MWh, which takes the place of all else."""
        self._given, self._terms, self._timeline = given, terms, timeline
        self._step_hours, self._is_perfect = step_minutes / 60, has_perfect_forecast
        self._outlook = PriceOutlook(timeline.axis, history, step_minutes, timeline.stride)
        self._schedules: list[Profile] | None = None if foresee_schedules else []
        """Those of `net.storage`. None until they are first needed."""
        self._risks, self._needs = None, None
        if past_days is not None and past_days.profiles:
            if not has_perfect_forecast:
                self._risks = LimitsAtRisk(past_days, timeline, terms, self._step_hours)
            elif horizon_steps * self._step_hours < _FAR_ENOUGH_HOURS:
                self._needs = ComingNeeds(past_days.profiles, terms, self._step_hours)
        self._has_bill = any(isinstance(term, EnergyCost) for term in terms)

    def value(
        self, net: Net, state: SwitchingState, problem: Problem, label: Any, places: Indices | None
    ) -> StoredValue | None:
        """For the horizon at these `places`, whose first step has this `label`. None if energy is worth nothing."""
        fleet, horizon = problem.batteries.fleet, problem.horizon
        if not len(fleet):
            return None
        if self._given is not None:
            return StoredValue(np.full(len(fleet), self._given), np.zeros(len(fleet)), highest_price=abs(self._given))
        if len(problem.flow.network.islands) or not (self._has_bill or self._risks or self._needs):
            return None
        ahead = self._through_next_day(places, sum(horizon.blocks))
        goes_on = ahead is None or len(ahead) > sum(horizon.blocks)
        if self._is_perfect and not goes_on:
            return None  # The plan sees all that is left.

        # What are the batteries needed for?
        lean, surplus_mwh = self._lean(net, state, horizon.blocks, places)
        cars = self._cars(net, state, fleet, ahead)
        is_car = fleet.cannot_discharge if cars is None else cars.is_car
        band = None
        if self._needs is not None and ahead is not None:
            least, most = self._needs.energy_band(net, state, problem, self._outlook_over(label, ahead), ~is_car)
            band = (least, most) if (least > fleet.min_energy).any() or (most < fleet.capacity).any() else None
        if not (self._has_bill or lean.any() or band):
            return None

        # What is that worth? All is per stored MWh, by battery.
        prices = self._prices(problem, label, ahead, goes_on)
        charge_loss, discharge_loss = fleet.planned_loss(0.7 * fleet.capacity[None], 0 * fleet.capacity[None])[0][:, 0]
        ready = _worth_of_being_ready(prices, np.maximum(charge_loss + discharge_loss, _LEAST_ROUND_TRIP_LOSS))
        ready *= ~is_car
        saves = _BELOW_BUYING * (prices.buy - prices.wear) / (1 + discharge_loss)
        forgoes = (prices.sell + prices.wear) / (1 - charge_loss)
        at_end: Floats = np.zeros(len(fleet))
        if goes_on:
            unseen_hours = max(24 - float(horizon.hours.sum()), 0.0)
            has_surplus = surplus_mwh > _SURPLUS_THAT_COUNTS * fleet.capacity.sum() * fleet.base_mva
            awaits_surplus = has_surplus or lean[-1] <= 0
            at_end = _value_at_end(saves, forgoes, lean[-1] * ready * unseen_hours, awaits_surplus)
            if horizon.hours.sum() <= _SHORT_HOURS and awaits_surplus:
                at_end = _within_spread(at_end, prices, charge_loss, discharge_loss)
        value = StoredValue(at_end, self._worth_of_holding(problem, prices, lean, ready))
        if goes_on and cars is not None and is_car.any():
            value = self._within_use(value, problem, prices, cars, charge_loss)
        if band is not None:
            value = _with_needs(value, fleet, band, saves + _NEED_HOURS * ready, forgoes - _NEED_HOURS * ready)
        return value if value.is_priced else None

    def _lean(
        self, net: Net, state: SwitchingState, blocks: tuple[int, ...], places: Indices | None
    ) -> tuple[Floats, float]:
        """The `Risk`'s lean at the end of each block, and its daily surplus in MWh."""
        if self._risks is None or places is None:
            return np.zeros(len(blocks)), np.inf
        risk = self._risks.at(net, state, int(places[0]))
        block_ends = places[np.cumsum(blocks) - 1] + self._timeline.stride
        return risk.lean[self._risks.slot(block_ends)], risk.surplus_mwh

    def _cars(self, net: Net, state: SwitchingState, fleet: Fleet, ahead: Indices | None) -> Cars | None:
        """None if no battery can be one."""
        if self._schedules is None:
            self._schedules = storage_schedules(net, self._timeline)
        if not self._schedules and not fleet.cannot_discharge.any():
            return None
        return Cars(net, self._schedules, state.topology.roles.batteries, fleet, ahead)

    def _worth_of_holding(self, problem: Problem, prices: _Prices, lean: Floats, ready: Floats) -> Floats:
        """Per MWh and hour, indexed [block, battery]: to be ready where a limit is at risk, or else to act soon."""
        spread = np.maximum(prices.buy - prices.sell, 0.0)
        if lean.any() or not spread.any():
            return lean[:, None] * ready
        meter = problem.meter(meter_name(_of_kind(self._terms, EnergyCost)[0].at))
        haste = _HASTE_IF_PERFECT if self._is_perfect else _HASTE
        return haste * spread * -np.sign(problem.idle_import(meter))[:, None]

    def _within_use(
        self, value: StoredValue, problem: Problem, prices: _Prices, cars: Cars, charge_loss: Floats
    ) -> StoredValue:
        """A car's energy is worth no more than buying it later, and nothing beyond what it can use."""
        batteries, deficit = problem.batteries, np.full(len(charge_loss), np.inf)
        for term in _of_kind(self._terms, EnergyCost)[:1]:
            # Where buying costs more than selling pays, energy keeps its value only as far as it covers a load.
            imports = np.maximum(problem.idle_import(problem.meter(meter_name(term.at))), 0.0)
            deficit[prices.buy > prices.sell] = np.average(imports, weights=problem.horizon.hours) / cars.is_car.sum()
        later = slice(sum(problem.horizon.blocks), None)
        usable, price = cars.use_of_energy(later, self._step_hours, batteries.stored.energy, deficit, prices.buying)
        at_end = np.fmin(value.at_end, _BELOW_BUYING * np.maximum(price + prices.wear, 0.0) / (1 - charge_loss))
        fall = at_end * (usable < batteries.fleet.capacity)
        return replace(value, at_end=at_end, falls=[(usable, fall)])

    def _through_next_day(self, places: Indices | None, steps: int) -> Indices | None:
        """The horizon's places, and those of the day after it as far as the data go."""
        timeline = self._timeline
        if places is None or timeline.axis is None:
            return None
        following = places[-1] + timeline.stride * np.arange(1, timeline.whole_steps_per_day + 1)
        return np.r_[places[:steps], following[following < len(timeline.axis)]]

    def _outlook_over(self, label: Any, ahead: Indices | None) -> PriceOutlook:
        self._outlook.move_to(label, ahead, (1,) * (1 if ahead is None else len(ahead)))
        return self._outlook

    def _prices(self, problem: Problem, label: Any, ahead: Indices | None, goes_on: bool) -> _Prices:
        """Unless the data go on after the horizon, the typical prices are those of the horizon itself."""
        outlook = self._outlook_over(label, ahead)
        later = slice(sum(problem.horizon.blocks) if goes_on and ahead is not None else 0, None)

        def typical(values: Floats | float) -> float:
            """The lower median."""
            known = np.atleast_1d(values)[later if np.ndim(values) else slice(None)]
            known = np.sort(known[~np.isnan(known)])
            return float(known[(len(known) - 1) // 2]) if len(known) else 0.0

        buy, sell = np.zeros((2, len(problem.batteries.fleet)))
        lowest_buy, highest_sell = np.zeros((2, 2, len(buy)))
        by_step = np.zeros((len(outlook.blocks), len(buy)))
        seen = slice(sum(problem.horizon.blocks))
        for term in _of_kind(self._terms, EnergyCost):
            share = problem.share_seen(problem.meter(meter_name(term.at)))[problem.batteries.connection.port]
            buying, selling = term._buy_and_sell(outlook)
            buy += share * typical(buying)
            sell += share * np.nan_to_num(np.fmax.reduce(selling[later]))
            by_step += np.outer(buying, share)
            lowest_buy += np.outer([buying[seen].min(), buying[0]], share)
            highest_sell += np.outer([selling[seen].max(), selling[0]], share)
        return _Prices(
            buy,
            sell,
            wear=sum(typical(outlook.values(term.price)) for term in _of_kind(self._terms, Wear)),
            loss=sum(typical(term._loss_price(outlook)) for term in self._terms),
            peak=sum(float(np.max(term.price)) for term in _of_kind(self._terms, Peak)) / self._step_hours,
            lowest_buy=lowest_buy,
            highest_sell=highest_sell,
            buying=by_step,
        )


def _of_kind(terms: list[Term], kind: Any) -> list[Any]:
    return [term for term in terms if isinstance(term, kind)]


def _worth_of_being_ready(prices: _Prices, round_trip_loss: Floats) -> Floats:
    """Per MWh and hour. It is small enough that a real difference in price outweighs it."""
    on_the_bill = np.abs(prices.buy) * round_trip_loss + 2 * prices.wear
    worth = prices.loss * round_trip_loss / _LOSS_HOURS + on_the_bill / _BILL_HOURS
    return np.where(worth > 0, worth, _OF_A_PEAK * prices.peak)


def _with_needs(
    value: StoredValue, fleet: Fleet, band: tuple[Floats, Floats], below: Floats, above: Floats
) -> StoredValue:
    """A MWh is worth at least `below` up to the `band` that the next day needs, and at most `above` beyond it."""
    least, most = band
    rise = np.maximum(below - value.at_end, 0.0) * (least > fleet.min_energy)
    fall = np.maximum(value.at_end - above, 0.0) * (most < fleet.capacity)
    falls = [one for one in ((least, rise), (most, fall)) if one[1].any()]
    return replace(value, at_end=value.at_end + rise, falls=[*value.falls, *falls])


def _value_at_end(saves: Floats, forgoes: Floats, readiness: Floats, awaits_surplus: bool) -> Floats:
    """Per MWh at the horizon's end, by battery.

    A stored MWh `saves` buying one later, and storing a surplus `forgoes` selling it. With a value between the two, the
    plan stores every surplus and covers every deficit. So it is set just above `forgoes`. It is `saves` if selling
    pays about as much as buying costs, or if no surplus is expected. `readiness` is added for a limit at risk.
    """
    saves = np.maximum(saves, 0.0)
    has_spread = (saves > np.maximum(forgoes, 0.0)) & awaits_surplus
    least = np.maximum(forgoes + _SHARE_OF_SPREAD * (saves - forgoes), 0.0)
    return np.where(has_spread, np.minimum(least + np.maximum(readiness, 0.0), saves), saves + readiness)


def _within_spread(value: Floats, prices: _Prices, charge_loss: Floats, discharge_loss: Floats) -> Floats:
    """Move the value between the horizon's selling and buying prices, or else between the present step's.

    A value outside them would make the plan trade with the grid, and a short horizon cannot judge whether that pays.
    """
    saves = _BELOW_BUYING * (prices.lowest_buy - prices.wear) / (1 + discharge_loss)
    forgoes = np.maximum(prices.highest_sell + prices.wear, 0.0) / (1 - charge_loss) / _BELOW_BUYING
    over_horizon, at_present = np.where(forgoes < saves, np.minimum(np.maximum(value, forgoes), saves), np.nan)
    return np.where(np.isnan(over_horizon), np.where(np.isnan(at_present), value, at_present), over_horizon)
