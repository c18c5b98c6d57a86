"""Reporting or filling missing values and missing rows."""

from typing import Literal

import numpy as np

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles import limits
from pp_bess_mpc.profiles.axis import Axis
from pp_bess_mpc.profiles.layout import Table

Gaps = Literal["error", "interpolate", "zero", "keep"]

_REMEDY = "To accept gaps, pass gaps='interpolate', 'zero' or 'keep'."
_LISTED = 5


def on_axis(table: Table, axis: Axis, values: np.ndarray, columns: list[int], gaps: Gaps) -> np.ndarray:
    """The values with one row for each step of the axis, and gaps treated as asked. May reuse `values`."""
    if gaps == "error":
        _refuse_gaps(table, axis, values, columns)
    elif "timezone=" in axis.hole:
        table.grid.warn(f"an hour was inserted, since {axis.hole}")
    if axis.hole or (np.diff(axis.order) < 0).any():
        limits.check_shape(axis.length, len(columns), f"{table.grid.name}: {axis.hole} Filled, it", "Check that time")
        placed = np.full((axis.length, len(columns)), np.nan, order="F")
        placed[axis.slots] = values[axis.order]
        values = placed
    if gaps in ("interpolate", "zero"):
        for series in values.T:
            missing = np.isnan(series)
            if gaps == "zero":
                series[missing] = 0.0
            elif missing.any():
                series[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), series[~missing])
    return values


def _refuse_gaps(table: Table, axis: Axis, values: np.ndarray, columns: list[int]) -> None:
    missing = np.isnan(values)
    if count := int(missing.sum()):
        rows = np.flatnonzero(missing.any(axis=1))[:_LISTED]
        places = [(row, columns[at]) for row in rows for at in np.flatnonzero(missing[row])][:_LISTED]
        listed = "; ".join(table.describe(*place) for place in places) + ("; ..." if count > _LISTED else "")
        raise BessError(
            f"{table.grid.name}: {count} {'value is' if count == 1 else 'values are'} missing: {listed}. "
            f"{_REMEDY} To leave a column out, pass columns=."
        )
    if axis.hole:
        raise BessError(f"{table.grid.name}: {axis.hole} {_REMEDY}")
