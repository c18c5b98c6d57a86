"""From the times as written to an even axis: order, repeats, missing rows and uneven steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.advice import WANTED_SHAPE, Refusal, Remedy
from pp_bess_mpc.profiles.options import Options, time_zone
from pp_bess_mpc.profiles.table.cells import words
from pp_bess_mpc.profiles.table.series import Series, keys_of_repeats, warn_of_mixed_series
from pp_bess_mpc.profiles.times.clocks import localise, zone_remedies
from pp_bess_mpc.profiles.times.row_times import Times
from pp_bess_mpc.profiles.times.stamps import DAY, HOUR
from pp_bess_mpc.profiles.times.time_columns import END_NAME
from pp_bess_mpc.profiles.times.years import has_mixed_years, in_year, usual_year

MINUTE = 60 * 10**9
"""In nanoseconds, as steps are here."""
_JITTER = pd.Timedelta(seconds=2)
_ROUND_MINUTES = (1, 5, 10, 15, 30, 60)
_ODD_ROWS = 3
"""So many rows may be missing or added at either end of a file that still counts as whole days."""
_ROWS_OF_A_STEP = 6
"""With this many equal steps in a row, the file has changed its step there. Fewer are taken for missing rows."""


class UnevenTimes(Refusal):
    """The rows can be read only at a step that the caller names."""

    minutes: float | None = None
    """The step that loses nothing, if there is one."""

    @classmethod
    def at(cls, problem: str, step: float, *, loses_nothing: bool) -> "UnevenTimes":
        """`step` is the rows' usual one, in nanoseconds."""
        minutes = step / MINUTE if loses_nothing else min(_ROUND_MINUTES, key=lambda one: abs(one - step / MINUTE))
        case = "To hold each value until the next and average evenly"
        error = cls(problem, Remedy(case, step_minutes=int(minutes) if minutes % 1 == 0 else float(minutes)))
        error.minutes = minutes if loses_nothing else None
        return error


@dataclass(frozen=True)
class Axis:
    """Where the records lie on an axis of `length` steps."""

    index: pd.Index
    """The time of each record in `order`."""
    order: Indices
    """Records, earliest first."""
    slots: Indices
    """The step of each record in `order`."""
    hole: str = ""
    """The first missing step, described for a message."""
    is_even: bool = True
    zones: Sequence[Remedy] = ()
    """The time zones to advise, if a missing hour is the one that their clocks skip."""

    @property
    def length(self) -> int:
        return int(self.slots[-1]) + 1

    def full_index(self) -> pd.Index:
        if not self.hole:
            return self.index
        if not isinstance(self.index, pd.DatetimeIndex):
            return pd.RangeIndex(self.length)
        step = (self.index[-1] - self.index[0]) // (self.length - 1)
        return (self.index[0] + pd.timedelta_range(0, periods=self.length, freq=step)).rename("time")


def row_axis(series: Series) -> Axis:
    """Rows without times. With one column, a blank row cannot be told from a missing value, so it counts as one."""
    table, rows = series.table, np.arange(len(series.rows))
    numbers = np.asarray(table.grid.row_numbers[table.rows.start : table.rows.stop])
    skips = np.diff(numbers) > 1
    above = table.grid.row_numbers[table.rows.start - 1] if any(table.names) else numbers[0] - 1
    if numbers[0] - above > 1 and not skips.any():
        table.grid.warn(f"row {above + 1} is blank and was skipped, so the first step is row {numbers[0]}.")
    if not skips.any() or (skips.all() and len(skips) > 1):
        return Axis(pd.RangeIndex(len(rows)), rows, rows)
    blank = numbers[np.argmax(skips)] + 1
    if len(table.names) > 1:
        table.grid.warn(f"row {blank} is blank and was skipped. With no times in the file, later rows move up a step.")
        return Axis(pd.RangeIndex(len(rows)), rows, rows)
    hole = f"row {blank}, column {table.label(0)!r} is empty. If the row is only spacing, delete it."
    return Axis(pd.RangeIndex(len(rows)), rows, numbers - numbers[0], hole)


def are_ends(times: Times, options: Options) -> bool:
    """A meter's reading is taken at a moment, so it has no start or end."""
    return options.stamps == "end" and not times.are_starts and not options.cumulative


def time_axis(series: Series, times: Times, options: Options) -> Axis:
    index, order = _moments(series, times, options)
    steps = np.diff(index.asi8)
    if not steps.all():
        _refuse_repeats(series, index, order, options.by or [])
    if len(index) < 2 or _follows_calendar(index):
        return Axis(index, order, np.arange(len(index)))
    axis = _spaced(series, times, index, order, options)
    if options.stamps == "start" and not (times.are_starts or options.cumulative):
        _warn_of_ends(series, times, axis)
    return axis


def _moments(series: Series, times: Times, options: Options) -> tuple[pd.DatetimeIndex, Indices]:
    """The sorted moments, and the record at each."""
    grid, year = series.table.grid, options.year
    wall = _wall_clock(times)
    is_mixed = times.has_day and has_mixed_years(wall)
    is_dated = times.has_year or (times.has_day and year is not None)
    zone = time_zone(grid.name, options.timezone) if is_dated else None
    index = localise(series, wall, zone, are_ends(times, options), is_mixed or not times.has_year)
    records = np.flatnonzero(index.notna())
    index = index[records]
    if not len(records):
        raise BessError(f"{grid.name}: no row has a value at a time that exists. Check the file.")
    by_row = index.asi8[np.diff(series.rows[records], prepend=-1) > 0]
    if not is_mixed and len(set(np.sign(np.diff(by_row)))) > 1 and index.is_unique:
        grid.warn("the rows are not in order of time, and were sorted.")
    if year is None and is_mixed:
        year = usual_year(index)
        grid.warn(f"this is a typical year, with months from different years. All were put in {year}. Pass year=.")
    elif year is None and not is_dated and times.has_day:
        grid.warn("the dates have no year, so the steps are only numbered. To date them, pass year=.")
    if year is not None and times.has_day:
        index, sources = in_year(grid, index, year, is_mixed, are_ends(times, options))
        records = records[sources]
    order = np.argsort(index.asi8, kind="stable")
    index = index if zone is None else index.tz_convert(zone)
    return index[order].rename("time"), records[order]


def _wall_clock(times: Times) -> pd.DatetimeIndex:
    seconds = times.seconds
    steps = np.diff(seconds, prepend=seconds[0])
    if not times.has_day:
        seconds = seconds + DAY * np.cumsum(steps < -DAY / 2)
    elif times.counted is None and (steps > 0).sum() > (steps < 0).sum():
        # Meters that stamp the end of each interval may close a day with 00:00 under that same day's date.
        seconds = seconds + DAY * ((seconds % DAY == 0) & (steps < -DAY / 2) & (steps > -DAY))
    wall = pd.DatetimeIndex(np.round(seconds * 1000).astype("int64").view("M8[ms]")).as_unit("ns")
    # Spreadsheets and loggers miss the minute by a second or two.
    rounded = wall.round("min")
    if abs(wall - rounded).max() <= _JITTER and rounded.nunique() >= 0.9 * len(wall) and len(set(np.diff(wall))) > 1:
        return rounded
    return wall


def _refuse_repeats(series: Series, index: pd.DatetimeIndex, order: Indices, given: list[str]) -> None:
    repeated = index.duplicated()
    at = int(np.argmax(repeated))
    fact = f"{series.describe_time(order[at])}, the same time as row {series.row_number(order[at - 1])}."
    problem, is_rare = f"{series.table.grid.name}: {fact}", repeated.mean() < 0.5
    remedies = zone_remedies(series, index[repeated]) if is_rare else []
    if index.tz is not None and repeated.sum() <= len(set(index.year)):
        remedies.append(Remedy("If each time is the end of its interval", stamps="end"))
    if keys := keys_of_repeats(series.take(order), index.asi8):
        by = Remedy("As the file has a row for each series and time", by=[*given, *keys])
        raise Refusal(problem, *remedies, by)
    raise Refusal(problem, *remedies, by_hand=f"Keep one row for each time. {'' if is_rare else WANTED_SHAPE}".strip())


def _spaced(series: Series, times: Times, index: pd.DatetimeIndex, order: Indices, options: Options) -> Axis:
    steps = np.diff(index.asi8)
    lengths, counts = np.unique(steps, return_counts=True)
    step = lengths[np.argmax(counts)]
    if not (lengths % lengths[0]).any() and counts[0] >= min(counts.max() / 10, _ROWS_OF_A_STEP):
        step = lengths[0]
    other = steps != step
    axis = Axis(index, order, np.arange(len(index)))
    if not other.any():
        return axis

    def jump(where: Mask) -> str:
        at = int(np.argmax(where))
        return (
            f"{series.describe_time(order[at + 1])}, {steps[at] / MINUTE:g} minutes after row "
            f"{series.row_number(order[at])}, but the step is {step / MINUTE:g} minutes."
        )

    grid = series.table.grid
    off_grid = steps % step > 0
    own_step = _has_own_step(steps) if times.lengths is None else times.lengths[order[:-1]] * 1e9 >= steps
    looks_logged = other.mean() > 0.5 and len(steps) > 3 and not own_step[other].any()
    wants_filling = options.gaps == "zero" or (options.gaps != "error" and options.step_minutes is None)
    if off_grid.any() or (looks_logged and not wants_filling):
        if options.step_minutes is None:
            where = jump(off_grid if off_grid.any() else other)
            problem = f"{grid.name}: {where} Correct that time, unless this is a log written on change."
            raise UnevenTimes.at(problem, float(np.median(steps)), loses_nothing=False)
        warn_of_mixed_series(series)
        if steps.max() > max(10 * np.median(steps), options.step_minutes * MINUTE):
            row, hours = series.row_number(order[np.argmax(steps)]), steps.max() / MINUTE / 60
            grid.warn(f"the times are uneven, so each value holds until the next: row {row} for {hours:.3g} hours.")
        return replace(axis, is_even=False)
    missing = other & ~own_step
    if own_step[other].any() and not missing.any():
        if options.step_minutes is None:
            problem = f"{grid.name}: the step changes within the file: {jump(other)}"
            raise UnevenTimes.at(problem, step, loses_nothing=True)
        return replace(axis, is_even=False)
    if own_step[other].any():
        raise Refusal(
            f"{grid.name}: the step changes within the file, and rows are missing: {jump(missing)}",
            *zone_remedies(series, index[1:][missing] - pd.Timedelta(hours=1)),
            by_hand="Add any missing rows, or split the file.",
        )
    if looks_logged:
        grid.warn(
            "most steps have no row, and were filled. For a log written on change, pass step_minutes=, not gaps=."
        )
    lacks_an_hour = missing & (steps - step == 60 * MINUTE)
    zones = zone_remedies(series, index[:-1][lacks_an_hour] + pd.Timedelta(step))
    return Axis(index, order, (index.asi8 - index.asi8[0]) // step, jump(missing), zones=zones)


def _has_own_step(steps: Indices) -> Mask:
    runs = np.cumsum(np.diff(steps, prepend=0) != 0)
    return np.bincount(runs)[runs] >= _ROWS_OF_A_STEP


def _warn_of_ends(series: Series, times: Times, axis: Axis) -> None:
    """Meters' intervals are 5 to 60 minutes long. If they are stamped at their ends, whole days end at midnight."""
    step = 60 * max(round(np.median(np.diff(axis.index.asi8)) / MINUTE), 1)
    # In steps from the nearest midnight.
    first, last = (np.round(times.seconds[axis.order[[0, -1]]] / 60) * 60 + DAY / 2) % DAY / step - DAY / 2 / step
    is_near = 0 < first <= _ODD_ROWS and abs(last) <= _ODD_ROWS and len(axis.index) > DAY / 2 / step
    fits = (np.isclose(first, 1), np.isclose(last, 0))
    if END_NAME.search(words(name := series.table.names[times.column])):
        sign = f"the times are named {name!r}"
    elif 300 <= step <= HOUR and (all(fits) or (is_near and any(fits))):
        sign = "the times run from just after midnight to midnight"
    else:
        return
    problem = f"{sign}, as if each ends its interval, but they were read as starts."
    series.table.grid.warn(problem, Remedy("If they are ends", stamps="end"))


def _follows_calendar(index: pd.DatetimeIndex) -> bool:
    """Whether rows are whole days or months apart, which need not be of equal length."""
    wall = index.tz_localize(None)
    steps = np.unique(np.diff(wall)) / np.timedelta64(1, "D")
    return bool((steps % 1 == 0).all() and (len(steps) == 1 or (steps[0] >= 28 and steps[-1] <= 31)))
