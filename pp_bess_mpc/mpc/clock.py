"""Which billing period, day and meter interval each time step belongs to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.mpc.terms.arguments import CALENDAR_PERIODS

MINUTE, DAY = 60_000, 86_400_000
"""In milliseconds."""


def as_times(labels: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    return labels if isinstance(labels, pd.DatetimeIndex) else None


def starts(*numberings: Indices) -> Mask:
    """True in the first step, and in each step in which any of the numberings changes."""
    changes = np.any([numbers[1:] != numbers[:-1] for numbers in numberings], axis=0)
    return np.r_[True, changes]


@dataclass(frozen=True, eq=False)
class Clock:
    """When some time steps begin. Each method gives a number for each step, equal for steps that belong together."""

    count: Indices
    """Each step's number, from 0 at the run's first step."""
    step_minutes: float
    local: Indices | None = None
    """With Timestamps, the time on the wall clock, in milliseconds from 1970."""
    utc: Indices | None = None

    @classmethod
    def of(cls, labels: pd.Index, step_minutes: float, first: int = 0) -> "Clock":
        """`first` is the count of the first label."""
        count, times = first + np.arange(len(labels)), as_times(labels)
        if times is None:
            return cls(count, step_minutes)
        both = (times, times) if times.tz is None else (times.tz_localize(None), times.tz_convert(None))
        local, utc = (one.to_numpy().astype("datetime64[ms]").astype(np.int64) for one in both)
        return cls(count, step_minutes, local, utc)

    def periods(self, period: int | str | None) -> Indices:
        """None is the whole run. A calendar period needs Timestamps."""
        if not isinstance(period, str):
            return self.count // period if period else 0 * self.count
        assert self.local is not None
        return self.local.astype("datetime64[ms]").astype(f"datetime64[{CALENDAR_PERIODS[period]}]").astype(np.int64)

    def days(self) -> Indices:
        return self._elapsed() // DAY if self.local is None else self.local // DAY

    def intervals(self, minutes: float | None) -> Indices:
        """A meter's intervals follow the wall clock. The hour that a clock change repeats is metered twice."""
        if minutes is None or minutes <= self.step_minutes:
            return self.count
        length = round(minutes * MINUTE)
        if self.local is None or self.utc is None:
            return self._elapsed() // length
        return self.local // length if minutes > 60 else (self.utc + (self.local - self.utc) % length) // length

    def _elapsed(self) -> Indices:
        return np.rint(self.count * (self.step_minutes * MINUTE)).astype(np.int64)
