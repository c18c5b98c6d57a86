"""Checking what a term is given, and naming its meter."""

import datetime
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError

Price: TypeAlias = float | pd.Series
At: TypeAlias = tuple[str, int] | tuple[str, int, str] | None
"""A meter: a table, an index and perhaps a side. None is all external grids together."""
GRID = "grid"
"""The name of the meter at all external grids together."""
HIGHEST_MW = 1e9
"""The highest value of a power that must be finite."""
SIDES = {"ext_grid": (), "line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
CALENDAR_PERIODS = {"day": "D", "month": "M", "year": "Y"}
"""The calendar's billing periods, with numpy's unit for each."""


def is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _as_floats(data: Any, name: str, what: str) -> Price:
    try:
        if isinstance(data, bool | str):
            raise TypeError
        return data.astype(float) if isinstance(data, pd.Series) else float(data)
    except (TypeError, ValueError):
        raise BessError(
            f"{name} is a {type(data).__name__} that does not hold a {what}. "
            "Give a number, or a pandas Series of numbers indexed by time step."
        ) from None


def checked_price(price: Any, name: str, *, signed: bool = False) -> Price:
    """The price as a float or a Series of floats. Gaps in a Series are found later, where the run needs them."""
    checked = _as_floats(price, name, "price")
    if isinstance(checked, float) and not np.isfinite(checked):
        raise BessError(f"{name} is {checked}. Give a finite number.")
    if not signed and np.any(checked < 0):
        raise BessError(f"{name} is negative, which would reward what it should cost. Give 0 or more.")
    return checked


def checked_limit(limit: Any, name: str, *, most: float = np.inf) -> Price:
    """The same for a limit from 0 to `most`. An infinite one is no limit."""
    checked = _as_floats(limit, name, "limit")
    if isinstance(checked, float) and np.isnan(checked):
        raise BessError(f"{name} is nan. Give a number.")
    if np.any(checked < 0):
        raise BessError(f"{name} is negative. Give 0 or more.")
    if np.any(checked > most):
        raise BessError(f"{name} reaches {np.max(checked):g}. Give at most {most:g}.")
    return checked


def checked_duration(duration: Any, name: str) -> float:
    if isinstance(duration, bool) or not isinstance(duration, Real) or not 0 < float(duration) < np.inf:
        raise BessError(f"{name} is {duration!r}. Give a number above 0.")
    return float(duration)


def checked_period(period: Any) -> int | str:
    if isinstance(period, str) and period in CALENDAR_PERIODS:
        return period
    if is_whole(period) and period > 0:
        return int(period)
    raise BessError(f'Peak\'s period is {period!r}. Give a number of steps, or "day", "month" or "year".')


def minute_of_day(time: Any) -> int:
    """From a time such as "13:00"."""
    try:
        parsed = datetime.datetime.strptime(time, "%H:%M")
    except (TypeError, ValueError):
        raise BessError(f'EnergyCost\'s published is {time!r}. Give a time of day as text, such as "13:00".') from None
    return 60 * parsed.hour + parsed.minute


def checked_at(at: Any) -> At:
    if at is None:
        return None
    is_a_place = isinstance(at, tuple | list) and len(at) in (2, 3) and isinstance(at[0], str) and is_whole(at[1])
    if not is_a_place or at[0] not in SIDES:
        raise BessError(
            f'The meter at={at!r} is not understood. Give ("ext_grid", 1), ("line", 3), ("trafo", 0) or '
            '("trafo3w", 0) with your own index, or None for all external grids together.'
        )
    table, index, *side = at
    if not side:
        return table, int(index)
    if side[0] not in SIDES[table]:
        remedy = f"Give one of {', '.join(map(repr, SIDES[table]))}" if SIDES[table] else "Leave the third item out"
        raise BessError(f"The meter at={at!r} names a side that net.{table} does not have. {remedy}.")
    return table, int(index), side[0]


def meter_name(at: At) -> str:
    """Such as "line 3". It names the meter in plans and in results."""
    return GRID if at is None else " ".join(map(str, at))
