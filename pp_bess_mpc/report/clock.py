"""The day and the time of day of each step, for the tables and pictures of a long run."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices

DAY_MINUTES = 1440
_MONTH_DAYS = 30


@dataclass(frozen=True, eq=False)
class Clock:
    """Times are read off the local clock. Numbered steps count from step 0, and other labels from the first step."""

    day: Indices
    """Of each step: since 1970 if `dated`, else since the count began."""
    minute: Floats
    """Of each step's start, within its day."""
    dated: bool

    @classmethod
    def of(cls, index: pd.Index, step_minutes: float) -> "Clock":
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        dated = isinstance(index, pd.DatetimeIndex)
        if dated:
            minutes = (index.tz_localize(None) - pd.Timestamp(0)).total_seconds().to_numpy() / 60
        elif index.dtype.kind in "iuf" and len(index) > 1 and index.is_monotonic_increasing and index.is_unique:
            labels = index.to_numpy(float)
            minutes = np.round(labels / np.median(np.diff(labels))) * step_minutes
        else:
            minutes = np.arange(len(index)) * step_minutes
        day, minute = np.divmod(np.round(minutes, 3), DAY_MINUTES)
        return cls(day.astype(int), minute.astype(float), dated)

    def day_name(self, day: int) -> str:
        return str(np.datetime64(int(day), "D")) if self.dated else f"Day {day + 1}"

    def months(self) -> dict[str, Indices]:
        """The positions of each month's steps. Without dates, a month is 30 days."""
        month = self.day.astype("datetime64[D]").astype("datetime64[M]") if self.dated else self.day // _MONTH_DAYS
        found: dict[str, Indices] = {}
        for one in np.unique(month):
            rows = np.flatnonzero(month == one)
            days = self.day[rows] + 1
            found[str(one) if self.dated else f"Days {days.min()} to {days.max()}"] = rows
        return found
