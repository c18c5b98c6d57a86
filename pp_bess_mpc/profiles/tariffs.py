"""Prices by the clock, the weekday and the month."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import time
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Mask
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles import size_caps

_KEYS = ("price", "from", "to", "days", "months")
_DAYS = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
_MONTHS = [
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
]
_MINUTES_A_DAY = 1440


@dataclass(frozen=True)
class Window:
    """A price and the times at which it holds. `start` and `end` are minutes since midnight."""

    price: float
    start: int
    end: int
    days: list[int]
    """From 0 for Monday."""
    months: list[int]
    """From 0 for January."""

    @classmethod
    def of(cls, keys: Any) -> "Window":
        if not isinstance(keys, Mapping) or "price" not in keys:
            raise BessError(f"A window is {keys!r:.80}. Give it a price, and any of {', '.join(_KEYS[1:])}.")
        if unknown := [key for key in keys if key not in _KEYS]:
            raise BessError(f"A window has no key {unknown[0]!r}. Its keys are {', '.join(_KEYS)}.")
        start, end = _minute(keys.get("from", "00:00"), "from"), _minute(keys.get("to", "24:00"), "to")
        if start == end:
            raise BessError("A window's from and to are the same time. For whole days, leave both out.")
        days = _chosen(keys.get("days", "mon-sun"), "days", _DAYS, '"mon-fri" or "sat, sun"')
        months = _chosen(keys.get("months", "1-12"), "months", _MONTHS, '"nov-mar" or [6, 7, 8]')
        return cls(_price(keys["price"]), start, end, days, months)

    def holds(self, times: pd.DatetimeIndex) -> Mask:
        minutes = 60 * times.hour + times.minute
        has_begun, has_ended = minutes >= self.start, minutes >= self.end
        by_clock = has_begun & ~has_ended if self.start < self.end else has_begun | ~has_ended
        return np.asarray(by_clock & times.dayofweek.isin(self.days) & (times.month - 1).isin(self.months))


def time_of_use(time_steps: Iterable[Any], price: float, windows: Iterable[Mapping[str, Any]]) -> pd.Series:
    """A tariff by the clock, the weekday and the month. Public holidays are not known.

    Args:
        time_steps: The starts of the steps, as evenly spaced Timestamps. The windows go by their time zone's clock.
        price: The price outside all windows.
        windows: A list of dicts with the keys below. Where windows overlap, the later one counts.

            - `"price"`: the price in the window. Only this key is required.
            - `"from"`, `"to"`: times such as `"07:00"`, of which `to` is not included. From `"22:00"` to `"06:00"`
              is a night. The default is the whole day.
            - `"days"`: such as `"mon-fri"` or `"sat, sun"`. Each moment goes by its own day, so Friday's night ends at
              midnight.
            - `"months"`: such as `"nov-mar"` or `[6, 7, 8]`.

    Returns:
        A Series by time step, for any term's price. A step that a window covers in part has the time-weighted mean.

    Raises:
        BessError: The steps have no dates, or a window is not understood.

    Example:
        >>> steps = pd.date_range("2025-06-02 06:00", periods=3, freq="h")
        >>> bess.time_of_use(steps, 150, [{"price": 240, "from": "07:30", "to": "21:00", "days": "mon-fri"}]).tolist()
        [150.0, 195.0, 240.0]
    """
    steps = pd.Index(time_steps if isinstance(time_steps, pd.Index) else list(time_steps))
    if not isinstance(steps, pd.DatetimeIndex) or steps.empty or steps.hasnans:
        raise BessError("Prices by the clock need time steps with dates. Give profiles with dates and times.")
    parsed = [Window.of(keys) for keys in ([windows] if isinstance(windows, Mapping) else windows)]

    # The price is constant through each slice. Every time zone is a multiple of 15 minutes from UTC.
    slice_ns = 60 * 10**9 * math.gcd(15, *(minute for window in parsed for minute in (window.start, window.end)))
    starts = steps.as_unit("ns").asi8
    step_ns = int(np.median(np.diff(np.unique(starts)))) if steps.nunique() > 1 else 1
    first, last = starts.min() // slice_ns, (starts.max() + step_ns) // slice_ns
    size_caps.check_shape(last - first, 1, "The tariff", "Use a shorter period")
    slices = pd.to_datetime(np.arange(first, last + 1) * slice_ns, utc=steps.tz is not None)
    slices = slices if steps.tz is None else slices.tz_convert(steps.tz)
    prices = np.full(len(slices), _price(price))
    for window in parsed:
        prices[window.holds(slices)] = window.price

    begin, end = ((starts + shift - first * slice_ns) / slice_ns for shift in (0, step_ns))
    edges, total = np.arange(len(prices) + 1), np.r_[0, prices.cumsum()]
    mean = (np.interp(end, edges, total) - np.interp(begin, edges, total)) * slice_ns / step_ns
    changes = np.r_[0, np.cumsum(np.diff(prices) != 0)]
    opening, closing = (starts // slice_ns - first), ((starts + step_ns - 1) // slice_ns - first)
    return pd.Series(np.where(changes[opening] == changes[closing], prices[opening], mean), steps, name="price")


def _price(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise BessError(f"A price is {value!r:.60}. Give a number.")
    return float(value)


def _minute(value: Any, key: str) -> int:
    found = re.fullmatch(r"(\d\d?):([0-5]\d)(:00)?", str(value).strip()) if isinstance(value, str | time) else None
    if not found or (minute := 60 * int(found[1]) + int(found[2])) > _MINUTES_A_DAY:
        raise BessError(f'A window\'s {key} is {value!r:.60}. Give a time of day in quotes, such as "07:00".')
    return minute


def _chosen(value: Any, key: str, names: list[str], example: str) -> list[int]:
    """The positions in `names`. A range may wrap round. Only months have numbers, since weeks begin on several days."""
    spelled = {name[:length]: at for at, name in enumerate(names) for length in range(3, 10)}
    if key == "months":
        spelled |= {f"{at + 1:0{width}}": at for at in range(len(names)) for width in (1, 2)}
    text = ",".join(map(str, value)) if isinstance(value, list | tuple | range | set) else str(value)
    chosen = []
    for part in text.lower().split(","):
        ends = [end.strip() for end in re.split("[-\u2013]", part)]
        if len(ends) > 2 or not all(end in spelled for end in ends):
            raise BessError(f"A window's {key} is {value!r:.60}. Give such as {example}.")
        first, last = spelled[ends[0]], spelled[ends[-1]]
        chosen += [(first + ahead) % len(names) for ahead in range((last - first) % len(names) + 1)]
    return chosen
