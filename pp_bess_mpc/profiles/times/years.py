"""Typical years, whose months come from different years, and moving a profile to another year."""

import calendar

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Indices
from pp_bess_mpc.profiles.files.cell_grid import Grid
from pp_bess_mpc.profiles.times.zones import standard_time

_DAY = pd.Timedelta(days=1)


def has_mixed_years(wall: pd.DatetimeIndex) -> bool:
    """Whether a row carries on from the one before it, but in another year."""
    days = np.diff(wall.asi8) / _DAY.value
    years = np.round(days / 365.25)
    carries_on = (years != 0) & (np.abs(days - 365.25 * years) < 3)
    at_month_end = (wall.day[:-1] >= 28) | (wall.day[:-1] == 1)
    is_dense = len(days) > 1 and np.median(np.abs(days)) <= 1
    return bool(is_dense and (carries_on & at_month_end).any() and not wall.strftime("%m%d%H%M%S").has_duplicates)


def usual_year(index: pd.DatetimeIndex) -> int:
    """For a typical year that nobody has placed: its first row's year, or the one before if that has a leap day."""
    return int(index.year[0]) - calendar.isleap(index.year[0])


def in_year(
    grid: Grid, index: pd.DatetimeIndex, year: int, is_mixed: bool, are_ends: bool
) -> tuple[pd.DatetimeIndex, Indices]:
    """The same dates and standard times from `year` on, and the position in `index` that each comes from."""
    standard = None if index.tz is None else standard_time(index.tz)
    # An interval that ends at midnight belongs to the day before.
    nudge = pd.Timedelta(milliseconds=int(are_ends))
    wall = (index if standard is None else index.tz_convert(standard).tz_localize(None)) - nudge
    years = np.full(len(wall), year) if is_mixed else wall.year - wall.year.min() + year
    days = pd.to_datetime({"year": years, "month": wall.month, "day": wall.day}, errors="coerce")
    moved = pd.DatetimeIndex(days) + (wall - wall.normalize())
    if moved.hasnans:
        grid.warn("29 February was left out, since the year that it moves to has none.")
    sources = np.flatnonzero(moved.notna())
    moved = moved[sources]
    eve = moved.is_leap_year & (moved.month == 2) & (moved.day == 28) & (moved + _DAY < moved.max())
    eve &= ~(moved + _DAY).normalize().isin(moved.normalize())
    if eve.any():
        grid.warn("the file has no 29 February, so that day repeats the 28th.")
    moved, sources = moved.append(moved[eve] + _DAY) + nudge, np.r_[sources, sources[eve]]
    return moved if standard is None else moved.tz_localize(standard).tz_convert(index.tz), sources
