"""Meter readings: recognising them, and turning them into the amount of each interval."""

from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.advice import Refusal, Remedy
from pp_bess_mpc.profiles.options import Options
from pp_bess_mpc.profiles.table.series import Series
from pp_bess_mpc.profiles.times.axis import Axis
from pp_bess_mpc.profiles.values.gaps import READINGS_REMEDY

_LONGEST_DROPOUT = 1000
"""The most readings in a row that can be taken for a dropout of the meter."""


def warn_of_readings(series: Series, values: Floats) -> None:
    """Sums per square metre are left alone, since weather stations log the day's irradiation beside the irradiance."""
    columns = zip(series.names, values.T, strict=True)
    if names := [
        name for name, column in columns if "/m" not in str(name) and _looks_cumulative(column, bool(series.times))
    ]:
        only: dict[str, Any] = {} if len(names) == len(series.names) else {"columns": names}
        series.table.grid.warn(
            f"{names[0]!r} keeps rising, as meter readings do, but was read as it stands.",
            Remedy("For the amount in each interval", cumulative=True, **only),
        )


def _looks_cumulative(column: Floats, has_times: bool) -> bool:
    """Whether a column holds meter readings.

    Those hardly ever fall. They also start far above their rises, or keep rising for longer than a morning's ramp.

    A column with equal rises may only count the rows, or be the clock of a file that has no times.
    """
    known = column[~np.isnan(column)]
    if (np.diff(known) > 0).sum() < max(4, 5 * (np.diff(known) < 0).sum()):
        return False
    strays = _strays(known)
    known = known[~strays]
    changes = np.diff(known)
    rises, falls = changes[changes > 0], changes < 0
    is_long = len(changes) >= 23
    # One other fall may be a wrong last reading, or a meter that was exchanged.
    are_restarts = (known[1:][falls] >= 0.1 * known[:-1][falls]).sum() <= is_long
    odd_places = falls.sum() + (np.diff(strays.astype(int)) > 0).sum()
    if len(rises) < max(4, len(changes) / 10, 10 * odd_places) or not are_restarts or known.min() < 0:
        return False
    is_counter = np.isclose(rises, np.median(rises)).mean() > 0.9
    is_high = known[0] > 20 * np.median(rises)
    return bool((is_high and has_times) if is_counter else (is_high or is_long))


def _strays(levels: Floats) -> Mask:
    """The readings that leave the meter's course, which then carries on where it was: a spike, or a dropout."""
    strays = np.zeros(len(levels), bool)
    for fall in np.flatnonzero(np.diff(levels) < 0) + 1:
        if strays[fall]:
            continue
        before, ahead = levels[fall - 1], levels[fall : fall + _LONGEST_DROPOUT]
        back = int(np.argmax(ahead >= before))
        if back != 1 and fall > 1 and 0 < levels[fall - 2] <= levels[fall]:
            strays[fall - 1] = True
        elif back and ahead[back] - ahead[back - 1] >= 0.9 * (before - ahead[0]):  # After a restart it climbs back.
            strays[fall : fall + back] = True
    return strays


def amounts(series: Series, axis: Axis, readings: Floats, options: Options, places: Floats) -> Floats:
    """What was added from each step's reading to the next, so one row fewer. A meter may restart from zero.

    `readings` are indexed [step, name], with NaN for a gap. `places` are the steps' times.
    """
    grid = series.table.grid
    if len(readings) < 2:
        raise BessError(f"{grid.name}: cumulative=True needs at least two readings. Give a longer file.")

    def describe(step: int, name: int) -> str:
        return series.describe(axis.order[np.searchsorted(axis.slots, step)], name)

    added = np.empty((len(readings) - 1, len(series.names)), order="F")
    for name, column in enumerate(readings.T):
        known = np.flatnonzero(~np.isnan(column))
        is_gap, strays = np.isnan(column), _strays(column[known])
        if strays.any():
            problem = f"{describe(known[strays][0], name)}, which does not lie between the readings around it"
            if (strays[1:] & strays[:-1]).any():  # A lone one is simply bridged.
                if options.gaps == "error":
                    raise Refusal(f"{grid.name}: {problem}.", READINGS_REMEDY)
                is_gap[known[strays]] = True
            grid.warn(f"{problem}, and was left out ({strays.sum()} in all).")
        known = known[~strays]
        levels = column[known]
        falls = np.flatnonzero(np.diff(levels) < 0) + 1
        for fall in falls:
            if not 0 <= levels[fall] < 0.5 * levels[fall - 1]:
                raise BessError(
                    f"{grid.name}: {describe(known[fall], name)}, less than the reading before it. "
                    "Correct the cell, unless these are no meter readings."
                )
        if len(falls):
            place = describe(known[falls[0]], name)
            grid.warn(f"{place}, so the meter was taken to restart from zero there ({len(falls)} in all).")
        carried = np.zeros(len(levels))
        carried[falls] = levels[falls - 1]
        total = np.interp(places, places[known], levels + carried.cumsum()) if len(known) else column
        added[:, name] = np.diff(total if options.gaps == "interpolate" else np.where(is_gap, np.nan, total))
    return added
