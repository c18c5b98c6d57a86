"""Reporting or filling missing values and missing rows."""

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles import limits
from pp_bess_mpc.profiles.axis import Axis
from pp_bess_mpc.profiles.clocks import ZONE_REMEDY, may_be_clock_change
from pp_bess_mpc.profiles.options import Gaps
from pp_bess_mpc.profiles.series import Series

GAPS_REMEDY = "To accept gaps, pass gaps='interpolate', 'zero' or 'keep'."
_LISTED = 5


def on_axis(series: Series, axis: Axis, gaps: Gaps) -> Floats:
    """The values by step of the axis and name, with NaN for gaps if they are allowed. May reuse the series' own."""
    grid, values = series.table.grid, series.values
    if gaps == "error":
        _refuse_gaps(series, axis)
    elif ZONE_REMEDY in axis.hole:
        grid.warn(f"an hour was inserted, since {axis.hole}")
    elif place := _empty_hour(series, axis):
        grid.warn(f"{place}, an empty hour that was taken as a gap. {ZONE_REMEDY}")
    if axis.hole or not np.array_equal(axis.order, np.arange(len(values))):
        limits.check_shape(axis.length, len(series.names), f"{grid.name}: {axis.hole} Filled, it", "Check that time")
        placed = np.full((axis.length, len(series.names)), np.nan, order="F")
        placed[axis.slots] = values[axis.order]
        return placed
    return values


def fill(values: Floats, gaps: Gaps, places: Floats | None = None) -> None:
    """Fill the gaps of each column in place. `places` are the rows' times, if they are uneven."""
    places = np.arange(len(values), dtype=float) if places is None else places
    for column in values.T if gaps in ("interpolate", "zero") else ():
        missing = np.isnan(column)
        if gaps == "zero":
            column[missing] = 0.0
        elif missing.any() and not missing.all():
            column[missing] = np.interp(places[missing], places[~missing], column[~missing])


def _refuse_gaps(series: Series, axis: Axis) -> None:
    name, missing = series.table.grid.name, np.isnan(series.values)[axis.order]
    if count := int(missing.sum()):
        rows = np.flatnonzero(missing.any(axis=1))[:_LISTED]
        places = [(axis.order[row], int(at)) for row in rows for at in np.flatnonzero(missing[row])][:_LISTED]
        listed = "; ".join(series.describe(*place) for place in places) + ("; ..." if count > _LISTED else "")
        remedy = ZONE_REMEDY if _empty_hour(series, axis) else f"{GAPS_REMEDY} To leave a column out, pass columns=."
        raise BessError(f"{name}: {count} {'value is' if count == 1 else 'values are'} missing: {listed}. {remedy}")
    if axis.hole:
        remedy = "If they did not, fill the hour with gaps=." if ZONE_REMEDY in axis.hole else GAPS_REMEDY
        raise BessError(f"{name}: {axis.hole} {remedy}")


def _empty_hour(series: Series, axis: Axis) -> str:
    """The place of empty rows that stand where the clocks go forward in Europe or North America, or ""."""
    if not isinstance(axis.index, pd.DatetimeIndex):
        return ""
    blank = series.blank()[axis.order]
    records, moments = axis.order[blank], axis.index[blank]
    suspect = (moments.month == 3) & (moments.dayofweek == 6) & (moments.day > 7)
    return series.describe_time(records[suspect][0]) if may_be_clock_change(series, moments[suspect]) else ""
