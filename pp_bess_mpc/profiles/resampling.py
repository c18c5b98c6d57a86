"""Changing the time step while conserving energy."""

from datetime import time
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles import size_caps
from pp_bess_mpc.profiles.files.cell_grid import Grid


def resample(frame: pd.DataFrame, step_minutes: float) -> pd.DataFrame:
    """Average `frame` over steps of `step_minutes`, starting at its first time.

    Each row holds from its time until the next row's, and the last for as long as the one before it. A new step is
    the time-weighted mean of the rows it overlaps, so power keeps its energy at any ratio of steps. A last step that
    the rows cover only in part is the mean of that part, since padding with zeros would be wrong for prices and
    temperatures. NaN reaches only the steps that overlap it.
    """
    length = pd.Timedelta(last_length(frame.index))
    return resample_between(frame, step_minutes, frame.index[0], frame.index[-1] + length)


def resample_between(
    frame: pd.DataFrame, step_minutes: float, first: pd.Timestamp, last: pd.Timestamp, are_amounts: bool = False
) -> pd.DataFrame:
    """As `resample`, from `first` to `last`, where the last row ends. Amounts are shared out and summed."""
    step = step_nanoseconds(step_minutes)
    index = frame.index
    if not (index.is_monotonic_increasing and index.is_unique):
        raise BessError("Resampling needs times that rise from row to row. Sort them and remove repeats.")
    edges = index.as_unit("ns").asi8 - first.as_unit("ns").value
    end = (last - first).as_unit("ns").value
    count = -(-end // step)
    size_caps.check_shape(count, frame.shape[1], f"At step_minutes={step_minutes:g} the profile", "Use a longer step")
    starts = np.arange(count) * step
    cuts = np.union1d(edges[edges > 0], starts)
    old, new = np.searchsorted(edges, cuts, side="right") - 1, cuts // step
    wholes = np.diff(edges, append=end)[old] if are_amounts else np.minimum(step, end - starts)[new]
    shares = np.diff(cuts, append=end) / wholes
    weights = sparse.csr_array((shares, (new, old)), shape=(count, len(index)))
    values = np.empty((count, frame.shape[1]), order="F")
    for at in range(frame.shape[1]):
        values[:, at] = weights @ frame.iloc[:, at].to_numpy(float)
    times = (first + pd.to_timedelta(starts)).rename(index.name)
    return pd.DataFrame(values, index=times, columns=frame.columns, copy=False)


def resample_file(
    grid: Grid, frame: pd.DataFrame, end: pd.Timestamp | None, is_even: bool, minutes: float, are_amounts: bool
) -> pd.DataFrame:
    """As `resample_between`, for all of a file. It warns of any time that is left out or only partly covered.

    Steps begin at the first time. If times are uneven, they begin at the first round time that has a value.
    """
    step, start = pd.Timedelta(step_nanoseconds(minutes)), frame.index[0]
    end = frame.index[-1] + pd.Timedelta(last_length(frame.index)) if end is None else end
    if are_amounts and not is_even:  # A meter that is read a few seconds late keeps its whole first and last amounts.
        first, last = (_on_step(moment, step) for moment in (start, end))
        if first < (frame.index[1] if len(frame) > 1 else last) and last > frame.index[-1]:
            frame, start, end = frame.set_axis(frame.index[1:].insert(0, first)), first, last
    if not is_even and (rounded := start + (start.normalize() - start) % step) < end and rounded > start:
        grid.warn(f"the first step begins at {rounded}, so the time from {start} until then was left out.")
        start = rounded
    resampled = resample_between(frame, minutes, start, end, are_amounts)
    if (covered := (end - resampled.index[-1]) / step) < 1 - 1e-9:
        share = "amount" if are_amounts else "mean"
        grid.warn(f"the file covers {covered:.0%} of the last step, which takes the {share} of that part.")
    return resampled


def _on_step(moment: pd.Timestamp, step: pd.Timedelta) -> pd.Timestamp:
    """The nearest round time if that is within a 20th of a step, and else the moment itself."""
    late = (moment - moment.normalize() + step / 2) % step - step / 2
    return moment - late if abs(late) <= step / 20 else moment


def step_nanoseconds(step_minutes: float) -> int:
    """The step, rounded to a millisecond so that a third of a minute is exact."""
    if isinstance(step_minutes, bool) or not isinstance(step_minutes, Real) or not 1e-4 <= float(step_minutes) <= 1e6:
        raise BessError(f"step_minutes={step_minutes!r} must be a number of minutes from 0.0001 to 1,000,000.")
    return round(float(step_minutes) * 60_000) * 1_000_000


def last_length(index: pd.Index) -> int:
    """In nanoseconds: as long as the row before it, or a month."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        raise BessError("Resampling needs at least two rows with times. Add them, or leave out step_minutes=.")
    before, last = index[-2:]
    return int((last + _interval(before, last) - last).value)


def first_start(ends: pd.DatetimeIndex) -> pd.Timestamp:
    """The start of the first interval, taken to be as long as the second."""
    return ends[0] - _interval(ends[0], ends[1])


def _interval(start: pd.Timestamp, end: pd.Timestamp) -> pd.DateOffset | pd.Timedelta:
    """A month, or days from midnight to midnight, which vary in length. Any other is the time between the two."""
    days = round((end - start) / pd.Timedelta(days=1))
    if end.day == start.day and 28 <= days <= 31:
        return pd.DateOffset(months=1)
    return pd.DateOffset(days=days) if days and start.time() == end.time() == time() else end - start
