"""Where each step lies on a plot's time axis, and how a long run is gathered into bins."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from pp_bess_mpc.report.clock import DAY_MINUTES
from pp_bess_mpc.report.episodes import follows_gap
from pp_bess_mpc.report.wording import duration, step_text

_MOST_STEPS, _MOST_BINS, _TICKS = 1500, 400, 8
_MOST_DAYS = 35
"""More daily cycles than this cannot be told apart, so each day becomes a bin."""
_MOST_WEEKS = 30
"""The same for weekly cycles."""
_ROUND_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 10080)


def _round_count(least: float, step_minutes: float) -> int | None:
    """The fewest steps, from `least` up, that make a round span of time."""
    counts = (minutes / step_minutes for minutes in _ROUND_MINUTES)
    return next((round(count) for count in counts if count >= least and abs(count - round(count)) < 1e-9), None)


class TimeAxis:
    """Rising numbers and times lie to scale. Other labels, and periods far apart, lie side by side in run order."""

    def __init__(self, index: pd.Index, step_minutes: float) -> None:
        self._index = index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        self._minutes, gaps, count = step_minutes, follows_gap(index), len(index)
        self._pieces = np.flatnonzero(np.r_[True, gaps[1:]])
        self._dated = isinstance(index, pd.DatetimeIndex)
        self._to_scale = index.dtype.kind in "Miuf" and index.is_monotonic_increasing and index.is_unique
        if self._to_scale:
            left = dates.date2num(index.values) if self._dated else index.to_numpy(float)
            usual = (
                np.median(np.diff(left)[~gaps[1:]]) if count > 1 else step_minutes / DAY_MINUTES if self._dated else 1
            )
            right = np.where(np.r_[gaps[1:], True], left + usual, np.roll(left, -1))
            self._to_scale = (right - left).sum() > 0.5 * (right[-1] - left[0])
        if not self._to_scale:
            left = np.arange(count) + np.cumsum(gaps) * count * min(0.02, 0.2 / len(self._pieces))
            right = left + 1
        self._step_left, self.per_bin = left, 1
        by_day = count * step_minutes > _MOST_DAYS * DAY_MINUTES and step_minutes < DAY_MINUTES
        if count > _MOST_STEPS or by_day:
            least = max(count / _MOST_BINS, DAY_MINUTES / step_minutes if by_day else 1)
            if count * step_minutes > _MOST_WEEKS * 7 * DAY_MINUTES:
                least = max(least, 7 * DAY_MINUTES / step_minutes)
            self.per_bin = _round_count(least, step_minutes) or int(np.ceil(least))
        within = np.arange(count) - self._pieces[np.cumsum(gaps)]
        self._starts = np.flatnonzero(within % self.per_bin == 0)
        self.left, self.right = left[self._starts], right[np.r_[self._starts[1:], count] - 1]
        self.after_gap = gaps[self._starts]
        self.x = self.stairs(self.left, self.right)

    def stairs(self, first: np.ndarray, last: np.ndarray | None = None) -> np.ndarray:
        """The values to draw against `x`: each bin's at its start and at its end, with NaN where time is skipped."""
        pairs = np.column_stack([first, first if last is None else last]).astype(float).ravel()
        return np.insert(pairs, 2 * np.flatnonzero(self.after_gap), np.nan)

    def lowest(self, values: Any) -> np.ndarray:
        return np.fmin.reduceat(np.asarray(values, float), self._starts)

    def highest(self, values: Any) -> np.ndarray:
        return np.fmax.reduceat(np.asarray(values, float), self._starts)

    def mean(self, values: Any) -> np.ndarray:
        values = np.asarray(values, float)
        known = np.add.reduceat(np.isfinite(values).astype(int), self._starts)
        return np.add.reduceat(np.nan_to_num(values), self._starts) / np.where(known, known, np.nan)

    def spans(self, marked: Any) -> list[tuple[float, float]]:
        """The start and the width of each stretch of bins that hold a marked step."""
        hit = self.highest(marked) > 0
        joined = np.r_[False, hit[:-1]] & hit & ~self.after_gap
        starts, ends = self.left[hit & ~joined], self.right[hit & ~np.r_[joined[1:], False]]
        return list(zip(starts, ends - starts, strict=True))

    @property
    def binning(self) -> str:
        span = duration(self.per_bin * self._minutes)
        return (
            "" if self.per_bin == 1 else f"drawn by {span}: a band spans the extremes, and the line in it is the mean"
        )

    def mark(self, ax: Axes) -> str:
        """Set the range and the ticks, and return the axis's label."""
        ax.set_xlim(self.left[0], self.right[-1])
        label = f"Time step ({duration(self._minutes)} each)"
        zone = self._index.tz if self._dated else None
        if not self._to_scale:
            self._mark_labels(ax)
        elif self._dated:
            locator = dates.AutoDateLocator(tz=zone or "UTC", minticks=4, maxticks=13)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone or "UTC", show_offset=False))
            label = f"Time ({zone})" if getattr(zone, "key", None) or getattr(zone, "zone", None) else "Time"
        else:
            whole = self._index.dtype.kind != "f"
            every = _round_count((self.right[-1] - self.left[0]) / 12, self._minutes) if whole else None
            ax.xaxis.set_major_locator(
                ticker.MultipleLocator(every) if every else ticker.MaxNLocator(_TICKS, integer=whole)
            )
            ax.ticklabel_format(axis="x", style="plain", useOffset=False)
        start = f"starts on {self._index[0]:%Y-%m-%d}" if self._dated and self._to_scale else ""
        return "; ".join(filter(None, [label, self.binning, start]))

    def _mark_labels(self, ax: Axes) -> None:
        count = len(self._index)
        rows = np.arange(0, count, -(-count // (_TICKS - 2)))
        if 1 < len(self._pieces) <= _TICKS:
            near = np.abs(rows[:, None] - self._pieces).min(axis=1) < count / _TICKS
            rows = np.union1d(rows[~near], self._pieces)
        texts = [step_text(self._index[row]) for row in rows]
        texts = [text.replace(" ", "\n", 1) if len(text) > 12 else text for text in texts]
        ax.set_xticks(self._step_left[rows], texts, parse_math=False, usetex=False)
