"""From wall-clock times to moments: time zones, and the ways in which files get across a clock change."""

from datetime import UTC, timedelta, tzinfo
from datetime import timezone as fixed_offset

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Mask
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.series import Series
from pp_bess_mpc.profiles.stamps import DAY
from pp_bess_mpc.profiles.times import Times
from pp_bess_mpc.profiles.zones import standard_time

ZONE_REMEDY = "If the clocks changed for daylight saving, pass timezone=, such as 'Europe/Berlin'."
_MONTHS_OF_CHANGES = (3, 4, 9, 10, 11)


def may_be_clock_change(series: Series, moments: pd.Index) -> bool:
    """Whether these times lie within an hour of a night in spring or autumn, and were read without daylight saving."""
    times = series.times
    if times is None or not times.has_year or times.offsets is not None or (times.zone and times.zone.certain):
        return False
    if len(moments) == 0 or not (moments.tz is None or isinstance(moments.tz, fixed_offset)):
        return False
    at_night = ((moments.hour <= 4) | (moments.hour == 23)) & moments.month.isin(_MONTHS_OF_CHANGES)
    hours = pd.Series(moments).groupby([moments.year, moments.quarter]).agg(np.ptp) / pd.Timedelta(hours=1)
    return bool(at_night.all() and (hours <= 1).all())


def localise(
    series: Series, wall: pd.DatetimeIndex, zone: tzinfo | None, are_ends: bool, is_typical: bool
) -> pd.DatetimeIndex:
    """Each record's moment, in the file's own zone or else `zone`. NaT is an empty record at a time that never was."""
    times = series.times
    assert times is not None
    blank = series.blank()
    if times.counted is not None:
        # Tables with room for 25 hours leave it empty on other days.
        wall = wall.where(~(blank & ((times.counted >= DAY) | wall.duplicated())))
    if times.offsets is not None and not np.isnan(times.offsets).any():
        own = fixed_offset(timedelta(seconds=float(times.offsets[0]))) if np.ptp(times.offsets) == 0 else UTC
        return (wall - pd.to_timedelta(times.offsets, unit="s")).tz_localize(UTC).tz_convert(own)
    local = _zone_of_rows(times, zone)
    if local is None:
        if times.counted is not None and (extra := ~blank & (times.counted >= DAY)).any():
            place = series.describe_time(int(np.argmax(extra)))
            raise BessError(f"{series.table.grid.name}: {place}, a day of over 24 hours. {ZONE_REMEDY}")
        return wall
    if is_typical:
        index = wall.tz_localize(standard_time(local))
        if (index.tz_convert(local).tz_localize(None) != wall).any():
            series.table.grid.warn(f"a typical year has no daylight saving, so its times were taken as {index.tz}.")
        return index
    index = _by_the_clock(times, wall, local)
    if times.counted is not None:
        index = _by_counting(times, wall, index, blank)
    elif are_ends and len(wall) > 1:
        # An interval that ends at the change is stamped by the clock after it in some files, and before it in others.
        step = pd.Series(wall).diff().abs().median()
        index = min(index, _by_the_clock(times, wall - step, local) + step, key=lambda one: _flaws(one, blank))
    _refuse_skipped(series, wall, index.isna() & ~blank, local)
    shifts = (index.tz_localize(None) - index.tz_convert(None)).dropna()
    if zone is None and times.zone and not times.zone.shown and shifts.nunique() == 1 and not index.hasnans:
        return wall
    return index


def _zone_of_rows(times: Times, zone: tzinfo | None) -> tzinfo | None:
    """What the file says goes before what the caller does."""
    named = times.zone
    if named is None or named.certain:
        return zone if named is None else named.zone
    if zone is None:
        return named.zone if named.shown else None
    return zone if standard_time(zone) == standard_time(named.zone) else named.zone


def _by_the_clock(times: Times, wall: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """Of two equal wall-clock times, the earlier one is still on summer time, unless its label says otherwise."""
    moves = np.sign(np.diff(times.seconds))
    summer = ~wall.duplicated(keep="last" if moves.sum() < 0 else "first")
    if times.offsets is not None:
        winter = (standard_time(zone).utcoffset(None) or timedelta()).total_seconds()
        summer = np.where(np.isnan(times.offsets), summer, times.offsets > winter)
    return wall.tz_localize(zone, ambiguous=summer, nonexistent="NaT")


def _by_counting(times: Times, wall: pd.DatetimeIndex, by_clock: pd.DatetimeIndex, blank: Mask) -> pd.DatetimeIndex:
    """Days of 23 or 25 hours may number them straight through, and not skip or repeat a number as the clock does."""
    assert times.counted is not None
    counted = pd.to_timedelta(times.counted, unit="s")
    days = wall - counted
    midnight, next_midnight = (
        day.tz_localize(by_clock.tz, ambiguous=np.ones(len(day), bool), nonexistent="shift_forward")
        for day in (days, days + pd.Timedelta(days=1))
    )
    by_count = midnight + counted
    beyond = by_count >= next_midnight
    defies_clock = ~blank & (by_clock.isna() | (times.counted >= DAY))
    is_counted = days.isin(days[defies_clock]) & ~days.isin(days[beyond & ~blank])
    return by_clock.where(~is_counted, by_count.where(~beyond))


def _flaws(index: pd.DatetimeIndex, blank: Mask) -> tuple[int, int]:
    steps = np.diff(np.sort(index.dropna().asi8))
    return int((index.isna() & ~blank).sum() + (steps == 0).sum()), len(set(steps))


def _refuse_skipped(series: Series, wall: pd.DatetimeIndex, skipped: Mask, zone: tzinfo) -> None:
    """An offset is advised only if nothing shows that the file follows the clocks. It would shift all of summer."""
    if not skipped.any():
        return
    assert series.times is not None
    remedy = "If the row only fills that hour, delete it or empty its values."
    if not (series.times.zone and series.times.zone.certain) and not wall.dropna().has_duplicates:
        offset = str(standard_time(zone)).removeprefix("UTC") or "+00:00"
        remedy += f" If the file keeps winter time all year, pass timezone={offset!r}."
    place = series.describe_time(int(np.argmax(skipped)))
    raise BessError(f"{series.table.grid.name}: {place}, a time that the clocks skipped in {zone}. {remedy}")
