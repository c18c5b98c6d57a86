"""From the times as written to an even axis: time zones, order, repeats and missing rows."""

from dataclasses import dataclass
from datetime import UTC, timedelta, tzinfo
from datetime import timezone as fixed_offset

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.layout import Table
from pp_bess_mpc.profiles.times import Times

_ZONE_REMEDY = "If the clocks changed for daylight saving, pass timezone=, such as 'Europe/Berlin'."
_JITTER = pd.Timedelta(seconds=2)


@dataclass(frozen=True)
class Axis:
    """Where the data rows lie on an even axis of `length` steps."""

    index: pd.Index
    """The time of each row in `order`."""
    order: np.ndarray
    """Row offsets, earliest first."""
    slots: np.ndarray
    """The step of each row in `order`."""
    hole: str = ""
    """The first missing step, described for a message."""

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


def row_axis(table: Table) -> Axis:
    """Rows without times. With one column, a blank row cannot be told from a missing value, so it counts as one."""
    rows = np.arange(len(table.rows))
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


def time_axis(table: Table, times: Times, zone: tzinfo | None) -> Axis:
    wall = _without_jitter(
        pd.DatetimeIndex(np.round(times.seconds * 1000).astype("int64").view("M8[ms]")).as_unit("ns")
    )
    index = _localise(table, times, wall, zone if times.dated else None).rename("time")
    order = np.argsort(index.asi8, kind="stable")
    index = index[order]
    steps = np.diff(index.asi8)
    if not steps.all():
        at = int(np.argmin(steps))
        hint = f" {_ZONE_REMEDY} Otherwise" if index.tz is None and index[at].hour <= 3 else " Please"
        raise BessError(
            f"{table.grid.name}: {table.describe(order[at + 1], times.column)}, the same time as row "
            f"{table.row_number(order[at])}.{hint} keep one row for each time."
        )
    if len(set(np.sign(np.diff(order)))) > 1:
        table.grid.warn("the rows are not in order of time, and were sorted.")
    if len(index) < 2 or _follows_calendar(index):
        return Axis(index, order, np.arange(len(index)))
    lengths, counts = np.unique(steps, return_counts=True)
    step = lengths[np.argmax(counts)]
    if not (lengths % lengths[0]).any() and counts[0] >= counts.max() / 10:
        step = lengths[0]

    def jump(at: int) -> str:
        return (
            f"{table.describe(order[at + 1], times.column)}, {steps[at] / 6e10:g} minutes after row "
            f"{table.row_number(order[at])}, but the step is {step / 6e10:g} minutes."
        )

    if (steps % step).any():
        raise BessError(f"{table.grid.name}: {jump(int(np.argmax(steps % step > 0)))} Space the times evenly.")
    hole = ""
    if (steps > step).any():
        at = int(np.argmax(steps > step))
        hole = jump(at)
        if index.tz is None and steps[at] - step == 3600 * 10**9 and index[at + 1].hour <= 4:
            hole += f" {_ZONE_REMEDY}"
    return Axis(index, order, (index.asi8 - index.asi8[0]) // step, hole)


def _without_jitter(wall: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Spreadsheets and loggers miss the minute by a second or two."""
    rounded = wall.round("min")
    if abs(wall - rounded).max() <= _JITTER and rounded.nunique() >= 0.9 * len(wall) and len(set(np.diff(wall))) > 1:
        return rounded
    return wall


def _localise(table: Table, times: Times, wall: pd.DatetimeIndex, zone: tzinfo | None) -> pd.DatetimeIndex:
    if times.offsets is not None:
        own = fixed_offset(timedelta(seconds=float(times.offsets[0]))) if np.ptp(times.offsets) == 0 else UTC
        return (wall - pd.to_timedelta(times.offsets, unit="s")).tz_localize(UTC).tz_convert(zone or own)
    if zone is None:
        return wall
    # Of two equal wall-clock times, the earlier one is still on summer time.
    summer = ~wall.duplicated(keep="last" if wall[0] > wall[-1] else "first")
    index = wall.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if index.hasnans:
        raise BessError(
            f"{table.grid.name}: {table.describe(int(np.argmax(index.isna())), times.column)}, a time that the clocks "
            f"skipped in {zone}. If the file ignores daylight saving, pass its offset, such as timezone='+01:00'."
        )
    return index


def _follows_calendar(index: pd.DatetimeIndex) -> bool:
    """Whether rows are whole days or months apart, which need not be of equal length."""
    wall = index.tz_localize(None)
    steps = np.unique(np.diff(wall)) / np.timedelta64(1, "D")
    return bool((steps % 1 == 0).all() and (len(steps) == 1 or (steps[0] >= 28 and steps[-1] <= 31)))
