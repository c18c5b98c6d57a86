"""Profiles of limits, availability, switching and costs. Someone has planned them, and so they are known ahead."""

from collections.abc import Callable, Sequence

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.forecasting.time_axis import Timeline, block_means
from pp_bess_mpc.grid.changes.profile_sources import FrameProfile, Profile
from pp_bess_mpc.grid.changes.scheduled_columns import ARRIVAL_SOC, POINTS, PRICES
from pp_bess_mpc.grid.inventory import Column
from pp_bess_mpc.grid.model.demand import Forecast
from pp_bess_mpc.grid.rows.costs import PRICED_TABLES, price_fault
from pp_bess_mpc.grid.tables import Net, numbers

_AVAILABILITY = ("in_service", "max_p_mw", "min_p_mw")
_NO_VALUE = -1e30
"""Stands for NaN where values are compared, since NaN differs from itself."""
_AVERAGED = PRICES - {POINTS}
"""A block has the mean of these, as it has of a tariff, so they split no block."""


def schedule_faults(net: Net, profile: Profile, course: Indices) -> list[Fault]:
    """The profile's gaps and bad prices, at these places.

    NaN is no gap in a limit, where it means that there is none, nor in a start cost, where it means 0.
    """
    column, faults = (profile.table, profile.column), []
    if profile.column in ("in_service", "closed") or profile.table == "poly_cost":
        faults += profile.gaps(course)
    if column not in PRICES or not isinstance(profile, FrameProfile):
        return faults
    for label, row, values in zip(profile.elements, profile.rows, profile.read(course).T, strict=True):
        if "et" in net[profile.table] and net[profile.table].et.iat[row] not in PRICED_TABLES:
            continue
        distinct, first = np.unique(values, return_index=True)
        for value, place in zip(profile.as_written(distinct), course[first], strict=True):
            if fault := price_fault(profile.column, value):
                problem = f"in {profile.origin}, at time step {profile.axis[place]}, {fault[0]}"
                faults.append(Fault(profile.table, label, profile.column, problem, fault[1]))
                break
    return faults


class Schedules:
    """Reads them over the horizon. In each step call `start_step`, and then `forecast`."""

    def __init__(
        self, profiles: list[Profile], timeline: Timeline, foreseen: bool, note: Callable[[str], None]
    ) -> None:
        self._profiles, self._timeline, self._note = profiles, timeline, note
        self._trusted = list(profiles) if foreseen else []
        """Those that the plan looks ahead in."""
        self._by_step: list[Floats] = []
        """Their values over the horizon, indexed [step, element]."""

    def start_step(self, net: Net, places: Indices | None) -> list[Floats]:
        """Read the horizon's places. For each schedule that splits blocks, return a count of its changes by step."""
        self._by_step = []
        if places is None or len(places) == 1 or not self._trusted:
            return []
        for column in {(one.table, one.column) for one in self._trusted} - {ARRIVAL_SOC}:
            self._drop_if_refuted(net, column, places[:1])
        self._by_step = [profile.read(places) for profile in self._trusted]
        return [
            np.cumsum(np.diff(np.nan_to_num(values, nan=_NO_VALUE), axis=0, prepend=0).any(axis=1))
            for profile, values in zip(self._trusted, self._by_step, strict=True)
            if (profile.table, profile.column) not in {ARRIVAL_SOC, *_AVERAGED}
        ]

    def forecast(self, blocks: Sequence[int]) -> Forecast:
        """Each block after the first has the value of its first time step, or a price's mean."""
        forecast: Forecast = {}
        starts = np.cumsum(blocks[:-1], dtype=int) if self._by_step else np.zeros(0, int)
        for profile, values in zip(self._trusted, self._by_step, strict=False):
            column = profile.table, profile.column
            later = block_means(np.nan_to_num(values), blocks)[1:] if column in _AVERAGED else values[starts]
            forecast.setdefault(column, []).append((profile.rows, profile.as_written(later)))
        return forecast

    def _value(self, net: Net, column: Column, place: Indices, default: float = np.nan) -> Floats:
        """A column as its profiles have it at one place, and for the other rows as the net has it."""
        values = numbers(net[column[0]], column[1], default)
        for profile in self._profiles:
            if (profile.table, profile.column) == column and place[0] >= profile.first:
                values[profile.rows] = profile.read(place)[0]
        return values

    def _is_followed(self, net: Net, column: Column, present: Indices) -> bool:
        if column != POINTS:
            real, scheduled = numbers(net[column[0]], column[1]), self._value(net, column, present)
            return np.allclose(real, scheduled, rtol=1e-6, atol=0, equal_nan=True)
        curves = {
            row: points
            for one in self._profiles
            if (one.table, one.column) == POINTS
            for row, points in zip(one.rows, one.as_written(one.read(present))[0], strict=True)
        }
        return all(np.array_equal(net["pwl_cost"]["points"].iat[row], points) for row, points in curves.items())

    def _drop_if_refuted(self, net: Net, column: Column, present: Indices) -> None:
        """Stop foreseeing a column in which the net differs from the profile, as when a controller converts it."""
        if not self._is_followed(net, column, present):
            self._trusted = [one for one in self._trusted if (one.table, one.column) != column]
            self._note(
                f"{'.'.join(column)}: the net does not hold what the profile says, so it is not foreseen, and each "
                "plan holds the present value."
            )

    def lowest(self, net: Net, column: Column) -> Floats:
        """By row, the least that a profile ever gives it, where NaN counts as 0. It is NaN for a row that has none."""
        least = np.full(len(net[column[0]]), np.nan)
        for one in (one for one in self._profiles if (one.table, one.column) == column):
            # Any other source is asked only for the steps that the run needs.
            places = np.arange(one.first, len(one.axis)) if isinstance(one, FrameProfile) else self._timeline.course
            least[one.rows] = np.nan_to_num(one.read(places)).min(axis=0)
        return least

    def _away(self, net: Net, place: Indices) -> Mask:
        """By row of `net.storage`: whether it is out of service, or both its P limits are 0."""
        in_service, max_p, min_p = (self._value(net, ("storage", name), place) for name in _AVAILABILITY)
        return (in_service == 0) | ((max_p == 0) & (min_p == 0))

    def soc_to_ignore(self, net: Net, places: Indices | None, is_first_step: bool) -> Indices:
        """The rows of `net.storage` whose `soc_percent` a profile has just written, though it does not count.

        It counts while a battery is away, in the step in which it comes back, and at the start of a run.
        """
        rows = [one.rows for one in self._profiles if (one.table, one.column) == ARRIVAL_SOC]
        if not rows or places is None:
            return np.zeros(0, int)
        before = np.maximum(places[:1] - self._timeline.stride, 0)
        counts = self._away(net, places[:1]) | self._away(net, before) | is_first_step
        counts &= ~np.isnan(numbers(net["storage"], "soc_percent"))
        return np.setdiff1d(np.concatenate(rows), np.flatnonzero(counts))
