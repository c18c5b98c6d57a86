"""A run's cost by meter, period and term, worked out from what the plant did."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.mpc.clock import Clock, starts
from pp_bess_mpc.mpc.objective.hindsight import Course, Hindsight
from pp_bess_mpc.mpc.objective.written_term import is_ours
from pp_bess_mpc.mpc.terms import EnergyCost, Peak, Reserve, SelfConsumption, Sum, Term
from pp_bess_mpc.mpc.terms.arguments import CALENDAR_PERIODS, GRID, At, meter_name
from pp_bess_mpc.mpc.terms.contracts import Contract, paid_reserves
from pp_bess_mpc.results.columns import BILL_COLUMNS, WHOLE_RUN
from pp_bess_mpc.results.yearly import times_a_year, years_of

TAPS = "taps"
_Period = int | str | None
_Line = tuple[str, str, str, str, float, str, float, float]


def plain_name(term: Term) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(term).__name__).lower()


class _Billing:
    def __init__(self, terms: list[Term], course: Course, steps: pd.Index, step_minutes: float) -> None:
        self._course, self._steps, self._clock = course, steps, Clock.of(steps, step_minutes)
        self._peaks = [term for term in terms if isinstance(term, Peak) and term.period is not None]
        self.runs_a_year = 1 / years_of(len(steps), step_minutes)

    def lines(self, term: EnergyCost | Peak | SelfConsumption) -> Iterator[_Line]:
        """Energy is billed by the period of the meter's own demand charge, or else by month where there are months."""
        meter, values = meter_name(term.at), self._course.outlook.values
        import_mw = self._course.mw[meter]
        if isinstance(term, Peak):
            times = times_a_year(self._steps, self._clock.step_minutes, term.period)
            for name, steps in self._periods(term.period):
                billed_mw, cost = self._peak(term, import_mw, steps)
                yield meter, name, plain_name(term), "peak", billed_mw, "MW", cost, times[steps[0]]
            return
        if isinstance(term, EnergyCost):
            prices = values(term.buy), -values(term.buy if term.sell is None else term.sell)
        else:
            prices = values(term.price), values(term.price)
        for name, steps in self._periods_at(term.at):
            for item, sign, price in zip(("import", "export"), (1, -1), prices, strict=True):
                mwh = np.maximum(sign * import_mw[steps], 0) * self._course.step_hours
                cost = float(price[steps] @ mwh) + 0.0
                yield meter, name, plain_name(term), item, mwh.sum(), "MWh", cost, self.runs_a_year

    def reserve_lines(self, item: str, term: Reserve, held_mw: Floats) -> Iterator[_Line]:
        """An income, and so a negative cost, at the grid connection."""
        assert term.price is not None
        price = self._course.outlook.values(term.price)
        for name, steps in self._periods_at(None):
            mw_hours = held_mw[steps] * self._course.step_hours
            cost = 0.0 - float(price[steps] @ mw_hours)
            yield GRID, name, "reserve", item, mw_hours.sum(), "MW h", cost, self.runs_a_year

    def _periods_at(self, at: At) -> list[tuple[str, Indices]]:
        usual = None if self._clock.local is None else "month"
        return self._periods(next((peak.period for peak in self._peaks if peak.at == at), usual))

    def _peak(self, term: Peak, import_mw: Floats, steps: Indices) -> tuple[float, float]:
        """The level that is billed, in MW, and its cost."""
        values = self._course.outlook.values
        price, anyway_mw = values(term.price)[steps], values(term.reached_mw)[steps]
        interval = starts(self._clock.intervals(term.average_minutes)[steps]).cumsum() - 1
        count = np.bincount(interval)
        mw = np.r_[anyway_mw, np.bincount(interval, import_mw[steps]) / count]
        cost = np.r_[price * anyway_mw, np.bincount(interval, price * import_mw[steps]) / count]
        billed = np.argmax(cost if price.any() else mw)
        return float(mw[billed]), float(cost[billed])

    def _periods(self, period: _Period) -> list[tuple[str, Indices]]:
        """Each period's name and its steps."""
        numbers = self._clock.periods(period)
        parts = np.split(np.arange(len(numbers)), np.flatnonzero(starts(numbers))[1:])
        if isinstance(period, str):
            return [(str(numbers[one[0]].astype(f"datetime64[{CALENDAR_PERIODS[period]}]")), one) for one in parts]
        return [(f"{self._steps[one[0]]} to {self._steps[one[-1]]}" if period else WHOLE_RUN, one) for one in parts]


def itemised(
    terms: list[Term],
    judged: list[Hindsight],
    course: Course,
    tables: dict[str, pd.DataFrame],
    settings: dict[str, Any],
) -> pd.DataFrame:
    """What belongs to no meter, such as wear or a custom term, has one line for the whole run."""
    steps = tables["steps"]
    billing = _Billing(terms, course, steps.index, settings["step_minutes"])
    metered: list[_Line] = []
    others: list[_Line] = []
    for term, hindsight in zip(terms, judged, strict=True):
        # A user's subclass may have a cost of its own, in place of the usual one or on top of a direct one.
        if isinstance(term, EnergyCost | Peak | SelfConsumption) and (is_ours(term) or term._is_direct):
            metered += billing.lines(term)
            if is_ours(term):
                continue
        if not (isinstance(term, Contract) and is_ours(term)):
            others.append(("", WHOLE_RUN, plain_name(term), "", np.nan, "", hindsight.cost, billing.runs_a_year))
    for item, reserve in paid_reserves(Sum(terms)).items():
        metered += billing.reserve_lines(item, reserve, np.nan_to_num(tables["reserve_mw"][item].to_numpy()))
    for name, argument in (("curtailed", "curtail_price"), ("shed", "shed_price")):
        if (price := settings.get(argument)) is not None:
            mwh = course.step_hours * steps[f"{name}_mw"].sum()
            others.append(("", WHOLE_RUN, name, "", mwh, "MWh", price * mwh, billing.runs_a_year))
    for tap, cost in tables["tap_cost"].sum().items():
        if cost:
            moves = tables["tap_moves"][tap].sum()
            others.append(("", WHOLE_RUN, TAPS, tap, moves, "positions", cost, billing.runs_a_year))
    return pd.DataFrame(_by_meter_and_period(metered) + others, columns=list(BILL_COLUMNS)).astype(
        {"quantity": float, "cost": float, "times_a_year": float}
    )


def _by_meter_and_period(lines: list[_Line]) -> list[_Line]:
    """Each in the order of its first line."""
    meters = list(dict.fromkeys(line[0] for line in lines))
    periods = {key: place for place, key in enumerate(dict.fromkeys(line[:2] for line in lines))}
    return sorted(lines, key=lambda line: (meters.index(line[0]), periods[line[:2]]))
