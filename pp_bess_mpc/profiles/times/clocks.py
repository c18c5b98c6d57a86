"""From wall-clock times to moments: time zones, and the ways in which files get across a clock change."""

from datetime import UTC, timedelta, tzinfo
from datetime import timezone as fixed_offset

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Mask
from pp_bess_mpc.profiles.advice import CLOCKS_CHANGED, Refusal, Remedy
from pp_bess_mpc.profiles.table.series import Series
from pp_bess_mpc.profiles.times.row_times import Times
from pp_bess_mpc.profiles.times.stamps import DAY
from pp_bess_mpc.profiles.times.zones import standard_time

_HOUR = pd.Timedelta(hours=1)
_PLACES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney", "Pacific/Auckland"),
    *("America/Santiago", "America/Sao_Paulo", "America/Mexico_City", "Asia/Jerusalem", "Asia/Beirut", "Africa/Cairo"),
)
"""One time zone for each set of dates on which daylight saving begins and ends."""


def zone_remedies(series: Series, moments: pd.Index) -> list[Remedy]:
    """Zones whose clocks change within an hour of any of these times, if those were read without daylight saving."""
    times = series.times
    if times is None or not times.has_year or times.offsets is not None or (times.zone and times.zone.certain):
        return []
    if len(moments) == 0 or not (moments.tz is None or isinstance(moments.tz, fixed_offset)):
        return []
    wall = moments.tz_localize(None)
    if times.counted is not None:  # Periods that are counted straight through show the change only at the day's end.
        wall = wall.append(wall - _HOUR).normalize() + 2 * _HOUR

    def hits(place: str, hours: int) -> int:
        return int((wall + hours * _HOUR).tz_localize(place, ambiguous="NaT", nonexistent="NaT").isna().sum())

    places = [place for place in _PLACES if any(hits(place, hours) for hours in (0, -1, 1, -2))]
    places.sort(key=lambda place: -hits(place, 0))
    return [Remedy(CLOCKS_CHANGED, " or your own zone", timezone=place) for place in places]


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
            raise Refusal(
                f"{series.table.grid.name}: {place}, a day of over 24 hours.",
                *zone_remedies(series, wall[extra]),
                by_hand="If the row is wrong, correct it.",
            )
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
    index = wall.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    # Some meters call the hour after the spring change by the old clock, so that 01:00, 02:00 and 04:00 are in a row.
    hours = wall.floor("h")
    is_late = index.isna() & ~(hours + _HOUR).isin(hours) & (hours + 2 * _HOUR).isin(hours)
    return wall.where(~is_late, wall + _HOUR).tz_localize(zone, ambiguous=summer, nonexistent="NaT")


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
    is_filler = not np.nan_to_num(series.values[skipped]).any() and (series.values == 0).all(axis=1).mean() < 0.1
    follows_clocks = (series.times.zone and series.times.zone.certain) or wall.dropna().has_duplicates or is_filler
    offset = str(standard_time(zone)).removeprefix("UTC") or "+00:00"
    place = series.describe_time(int(np.argmax(skipped)))
    raise Refusal(
        f"{series.table.grid.name}: {place}, a time that the clocks skipped in {zone}.",
        *([] if follows_clocks else [Remedy("If the file keeps winter time all year", timezone=offset)]),
        Remedy("If each time is the end of its interval", stamps="end"),
        by_hand="If the row only fills that hour, delete it or empty its values.",
    )
