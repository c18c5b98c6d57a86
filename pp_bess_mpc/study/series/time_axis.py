"""Putting profiles and prices with their own steps, spans and time zones on the one axis of a run."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles import resample
from pp_bess_mpc.profiles.options import time_zone
from pp_bess_mpc.profiles.resampling import last_length, step_nanoseconds
from pp_bess_mpc.profiles.times.axis import MINUTE
from pp_bess_mpc.study.schema.profiles import PeriodSpec

MAX_STEPS = 2_000_000


@dataclass(eq=False)
class Source:
    """Values by date, each holding until the next, or by step number."""

    name: str
    frame: pd.DataFrame
    is_price: bool = False
    sets_step: bool = True
    """Whether the study's step is to be as short as this one's."""
    fixed_minutes: float | None = None
    """The step of numbered rows, if it is known."""

    @property
    def dated(self) -> bool:
        return isinstance(self.frame.index, pd.DatetimeIndex)

    def edges(self) -> Indices:
        """Where each row begins, and where the last ends, in nanoseconds or in steps."""
        index = self.frame.index
        if not self.dated:
            return np.r_[index, index[-1] + 1]
        if len(index) < 2:
            raise BessError(f"{self.name} has one row only, so its time step is unknown. Give at least two.")
        starts = index.as_unit("ns").asi8
        return np.r_[starts, starts[-1] + last_length(index)]

    def minutes(self) -> float | None:
        return float(np.median(np.diff(self.edges()))) / MINUTE if self.dated else self.fixed_minutes


def choose_step(period: PeriodSpec, sources: list[Source]) -> float:
    """The study's own step, or else the shortest of its profiles, or of its prices if it has no profiles."""
    dated, numbered = ([one.name for one in sources if one.dated is kind] for kind in (True, False))
    if dated and numbered:
        raise BessError(
            f"{dated[0]} has dates and {numbered[0]} has none, so they cannot be lined up. "
            "Give dates in all files or in none."
        )
    known = [minutes for one in _leading(sources) if one.sets_step and (minutes := one.minutes())]
    if period.step_minutes is None and not known:
        raise BessError("No profile has dates, so the length of a step is unknown. Give step_minutes.")
    step = period.step_minutes or min(known)
    for one in sources:
        if one.fixed_minutes not in (None, step):
            raise BessError(f"{one.name} has steps of {one.fixed_minutes:g} minute. Leave out step_minutes.")
    return step


def _leading(sources: list[Source]) -> list[Source]:
    return [one for one in sources if not one.is_price] or sources


class TimeAxis:
    """`steps` are the run's. `labels` reach as far around them as the data do, for the forecasts and the horizon."""

    def __init__(self, period: PeriodSpec, sources: list[Source], minutes: float, notes: list[str]) -> None:
        self.minutes, self._notes = minutes, notes
        moments = [moment for moment in (period.start, period.end) if isinstance(moment, datetime)]
        self._dated = sources[0].dated if sources else bool(moments)
        self._step = step_nanoseconds(minutes) if self._dated else 1
        if not self._dated and moments:
            raise BessError(f"{sources[0].name} has no dates. Give start and end as step numbers.")
        if not sources and (period.end is None or (moments and len(moments) < 2)):
            raise BessError("The study has no profiles to set its period. Add [[profiles]], or give start and end.")
        self._zone = self._choose_zone(period, sources, moments) if self._dated else None
        spans = {one: (int(edges[0]), int(edges[-1])) for one in sources for edges in [self._edges(one)]}
        start, end = self._span(period, spans)
        earliest = max((spans[one][0] for one in _leading(sources)), default=start)
        latest = min((last for _, last in spans.values()), default=end)
        before, count = (start - earliest) // self._step, (end - start) // self._step
        total = before + (latest - start) // self._step
        if count < 1:
            raise BessError(f"{self._shown(start, end)} does not hold one whole step. Give an end after the start.")
        if count > MAX_STEPS or total > 5 * MAX_STEPS:
            subject, size, limit = ("run", count, MAX_STEPS) if count > MAX_STEPS else ("data", total, 5 * MAX_STEPS)
            raise BessError(f"The {subject} would have {size:,} steps, and the limit is {limit:,}. Use a longer step.")
        if period.end is not None and (end - start) % self._step:
            notes.append("The period does not end on a step, so its last part is left out.")
        self._places = start + self._step * (np.arange(total) - before)
        self.labels = self._labelled(self._places)
        self.steps = self.labels[before : before + count]

    def _choose_zone(self, period: PeriodSpec, sources: list[Source], moments: list[datetime]) -> Any:
        if period.timezone is not None:
            # Files were read in this zone. Only a net's own profiles can still lack one, and they are then UTC.
            return time_zone("timezone", period.timezone)
        zones = {one.name: one.frame.index.tz for one in sources} or {"start": moments[0].tzinfo}
        aware = {name: zone for name, zone in zones.items() if zone is not None}
        if aware and len(aware) < len(zones):
            naive = next(name for name in zones if name not in aware)
            raise BessError(
                f"{next(iter(aware))} has a time zone and {naive} has none, so they cannot be lined up. "
                'Give timezone, such as "Europe/Berlin", for the period or for that file.'
            )
        zone = next(iter(aware.values()), None)
        if len(set(map(str, aware.values()))) > 1 or str(zone) == "UTC":
            self._notes.append(f"The period and the results are in the time zone {zone}. period.timezone sets another.")
        return zone

    def _edges(self, source: Source) -> Indices:
        edges = source.edges()
        if not source.dated and edges[-1] - edges[0] != len(source.frame):
            raise BessError(f"{source.name} skips step numbers. Number its rows one by one.")
        return edges

    def _span(self, period: PeriodSpec, spans: dict[Source, tuple[int, int]]) -> tuple[int, int]:
        first = max((span[0] for span in spans.values()), default=0)
        last = min((span[1] for span in spans.values()), default=first + 1)
        covers = "; ".join(dict.fromkeys(f"{one.name} covers {self._shown(*span)}" for one, span in spans.items()))
        if last <= first:
            raise BessError(f"The data have no time in common: {covers}.")
        origin = self._origin = first if self._dated else 0
        start = first if period.start is None else self._place(period.start, origin)
        end = last if period.end is None else self._place(period.end, origin)
        if spans and not (first <= start < last and end <= last):
            asked = " and ".join(f"{key} = {value}" for key, value in period.given().items() if key in ("start", "end"))
            raise BessError(f"With {asked} the run is outside the data: {covers}.")
        starts, ends = (len({span[side] for span in spans.values()}) > 1 for side in (0, 1))
        if (starts and period.start is None) or (ends and period.end is None):
            self._notes.append(f"The run keeps to the time that all data share: {covers}.")
        return start, end

    def _place(self, moment: int | datetime, origin: int) -> int:
        if isinstance(moment, int):
            return origin + moment * self._step
        if moment.tzinfo is not None and self._zone is None:
            raise BessError(f"{moment} has a UTC offset and the profiles have none. Remove it, or give timezone.")
        if not 1700 < moment.year < 2250:
            raise BessError(f"The year of {moment} is out of range. Correct it.")
        stamp = pd.Timestamp(moment)
        if moment.tzinfo is None and self._zone is not None:
            stamp = stamp.tz_localize(self._zone, ambiguous="NaT", nonexistent="NaT")
        if pd.isna(stamp):
            raise BessError(f"The clocks of {self._zone} skip or repeat {moment}. Add its UTC offset.")
        return int(stamp.as_unit("ns").value)

    def _labelled(self, places: Indices) -> pd.Index:
        if not self._dated:
            return pd.Index(places)
        times = pd.to_datetime(places, unit="ns")
        return times if self._zone is None else times.tz_localize("UTC").tz_convert(self._zone)

    def _shown(self, start: int, end: int) -> str:
        if not self._dated:
            return f"steps {start} to {end - 1}"
        return " to ".join(map(str, self._labelled(np.array([start, end]))))

    def between(self, start: int | datetime, end: int | datetime) -> Mask:
        """Which labels are at `start` or later, and before `end`."""
        if not self._dated and (isinstance(start, datetime) or isinstance(end, datetime)):
            raise BessError("The study has no dates. Give start and end as step numbers.")
        first, last = self._place(start, self._origin), self._place(end, self._origin)
        if last <= first:
            raise BessError(f"{end} is not after {start}. Give an end after the start.")
        return (self._places >= first) & (self._places < last)

    def fit(self, source: Source) -> pd.DataFrame:
        """The source's mean over each step of the axis. Prices are NaN before they begin."""
        edges, frame = source.edges(), source.frame
        covered = self._places >= edges[0]
        places = np.r_[self._places[covered], self._places[-1] + self._step]
        low, high = int(np.searchsorted(edges, places[0], side="right")) - 1, int(np.searchsorted(edges, places[-1]))
        if np.array_equal(edges[low : high + 1], places):
            fitted = frame.iloc[low:high]
        else:
            own = source.minutes()
            change = "lie between the study's steps" if own == self.minutes else f"are {own:g} minutes apart"
            self._notes.append(f"The rows of {source.name} {change}, so each step takes their time-weighted mean.")
            # The first row is cut at the axis's start. A repeat of the last marks its end.
            times = pd.to_datetime(np.r_[places[0], edges[low + 1 : high], places[-1]], unit="ns")
            rows = frame.iloc[np.r_[low:high, high - 1]].set_axis(times)
            fitted = resample(rows, self.minutes).iloc[: len(places) - 1]
        fitted = fitted.set_axis(self.labels[covered])
        return fitted if covered.all() else fitted.reindex(self.labels)
