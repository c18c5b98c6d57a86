"""Meter readings: recognising them, and turning them into the amount of each interval."""

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.axis import Axis
from pp_bess_mpc.profiles.series import Series


def warn_of_readings(series: Series, values: Floats) -> None:
    """Sums per square metre are left alone, since weather stations log the day's irradiation beside the irradiance."""
    columns = zip(series.names, values.T, strict=True)
    if names := [
        name for name, column in columns if "/m" not in str(name) and _looks_cumulative(column, bool(series.times))
    ]:
        series.table.grid.warn(
            f"{names[0]!r} keeps rising, as meter readings do, but was read as it stands. "
            "For the amount in each interval, pass cumulative=True."
        )


def _looks_cumulative(column: Floats, has_times: bool) -> bool:
    """It hardly ever falls, and either starts far above its rises or keeps on for longer than a morning's ramp.

    Equal rises are those of a row's number, or in a file without times perhaps those of its clock.
    """
    known = column[~np.isnan(column)]
    changes = np.diff(known)
    rises, falls = changes[changes > 0], changes < 0
    are_restarts = (known[1:][falls] < 0.1 * known[:-1][falls]).all()
    if len(rises) < max(4, len(changes) / 10, 10 * falls.sum()) or not are_restarts or known.min() < 0:
        return False
    is_counter = np.isclose(rises, np.median(rises)).mean() > 0.9
    is_high = known[0] > 20 * np.median(rises)
    return bool((is_high and has_times) if is_counter else (is_high or len(changes) >= 23))


def amounts(series: Series, axis: Axis, readings: Floats) -> Floats:
    """What was added from each step's reading to the next, so one row fewer. A meter may restart from zero."""
    grid = series.table.grid
    if len(readings) < 2:
        raise BessError(f"{grid.name}: cumulative=True needs at least two readings. Give a longer file.")
    added = np.diff(readings, axis=0)
    for name, own in enumerate(series.values[axis.order].T):
        known = np.flatnonzero(~np.isnan(own))
        levels = own[known]
        falls = np.flatnonzero(np.diff(levels) < 0) + 1
        for fall in falls:
            # A logger that drops out writes zeros and then carries on from the old level.
            resumed = next((level for level in levels[fall:] if level > 0), 0.0)
            is_restart = levels[fall] >= 0 and resumed < levels[fall - 1] and levels[fall] < 0.5 * levels[fall - 1]
            place = series.describe(axis.order[known[fall]], name)
            if not is_restart:
                raise BessError(
                    f"{grid.name}: {place}, less than the reading before it. Correct or empty the cell, or if these "
                    "are not meter readings, leave the column out with columns= or drop cumulative=."
                )
            before, after = axis.slots[known[fall - 1 : fall + 1]]
            added[before:after, name] = levels[fall] / (after - before)
            if fall == falls[0]:
                grid.warn(f"{place}, so the meter was taken to restart from zero there ({len(falls)} in all).")
    return added
