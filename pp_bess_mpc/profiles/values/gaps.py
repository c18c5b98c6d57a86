"""Reporting or filling missing values and missing rows."""

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.profiles import size_caps
from pp_bess_mpc.profiles.advice import Refusal, Remedy
from pp_bess_mpc.profiles.options import Gaps, Options
from pp_bess_mpc.profiles.table.series import Series
from pp_bess_mpc.profiles.times.axis import Axis
from pp_bess_mpc.profiles.times.clocks import zone_remedies

GAPS_REMEDY = Remedy("To accept gaps", ", 'zero' or 'keep'", gaps="interpolate")
READINGS_REMEDY = Remedy("To spread the amount over the gap", gaps="interpolate")
"""Between meter readings, any other filling would lose energy that was measured."""
_LISTED = 5
_MOST_FILLED = 20
"""If filling made a file so many times as long, a time is more likely mistyped."""


def on_axis(series: Series, axis: Axis, options: Options) -> Floats:
    """The values by step of the axis and name, with NaN for gaps if they are allowed. May reuse the series' own."""
    grid, values = series.table.grid, series.values
    zones = zone_remedies(series, axis.index[series.blank()[axis.order]])
    if options.gaps == "error":
        _refuse_gaps(series, axis, [*zones, *axis.zones], READINGS_REMEDY if options.cumulative else GAPS_REMEDY)
    elif axis.zones:
        grid.warn("an hour was inserted where clocks go forward.", *axis.zones)
    elif zones:
        grid.warn("an empty hour where clocks change was taken as a gap.", *zones)
    if axis.hole or not np.array_equal(axis.order, np.arange(len(values))):
        size_caps.check_shape(axis.length, len(series.names), f"{grid.name}: {axis.hole} Filled, it", "Check that time")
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


def _refuse_gaps(series: Series, axis: Axis, zones: list[Remedy], filling: Remedy) -> None:
    name, missing = series.table.grid.name, np.isnan(series.values)[axis.order]
    remedies = [*zones, filling]
    if count := int(missing.sum()):
        rows = np.flatnonzero(missing.any(axis=1))[:_LISTED]
        places = [(axis.order[row], int(at)) for row in rows for at in np.flatnonzero(missing[row])][:_LISTED]
        listed = "; ".join(series.describe(*place) for place in places) + ("; ..." if count > _LISTED else "")
        if whole := [one for at, one in enumerate(series.names) if not missing[:, at].any()]:
            remedies.append(Remedy("To read only the columns without gaps", columns=whole))
        problem = f"{name}: {count} {'value is' if count == 1 else 'values are'} missing: {listed}."
        raise Refusal(problem, *remedies)
    if axis.length > _MOST_FILLED * len(axis.order):
        raise Refusal(f"{name}: {axis.hole}", by_hand="Correct that time, or split the file there.")
    if axis.hole:
        raise Refusal(f"{name}: {axis.hole}", *remedies)
