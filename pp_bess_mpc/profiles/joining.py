"""Putting a file's series on one time axis, where each has rows of its own."""

import numpy as np
import pandas as pd

from pp_bess_mpc.profiles import size_caps
from pp_bess_mpc.profiles.advice import Refusal, Remedy
from pp_bess_mpc.profiles.files.cell_grid import Grid
from pp_bess_mpc.profiles.options import Gaps
from pp_bess_mpc.profiles.times.axis import UnevenTimes
from pp_bess_mpc.profiles.values.gaps import GAPS_REMEDY, fill


def _usual_step(index: pd.DatetimeIndex) -> int:
    """In nanoseconds, by the wall clock, so that days are of one length."""
    return int(pd.Series(np.diff(index.tz_localize(None).asi8)).mode().iloc[-1])


def side_by_side(grid: Grid, frames: list[pd.DataFrame], gaps: Gaps) -> pd.DataFrame:
    """The series of a file that has a row for each series and time, side by side."""
    if all(frame.index.equals(frames[0].index) for frame in frames):
        return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1)
    joined = pd.concat(frames, axis=1).sort_index()
    if isinstance(joined.index, pd.DatetimeIndex):
        steps = {_usual_step(frame.index): frame.columns[0] for frame in frames if len(frame) > 2}
        step = min(steps, default=_usual_step(joined.index))
        is_whole = len(steps) == 1 and any(frame.index.equals(joined.index) for frame in frames)
        if len(steps) > 1 or (not is_whole and (np.diff(joined.index.asi8) % step).any()):
            names = " and ".join(map(repr, list(dict.fromkeys([*steps.values(), *joined]))[:2]))
            problem = f"{grid.name}: the series {names} differ in their steps."
            raise UnevenTimes.at(problem, step, loses_nothing=True)
        count = (joined.index[-1] - joined.index[0]).value // step + 1
        size_caps.check_shape(count, joined.shape[1], f"{grid.name}: side by side, the series", "Choose with columns=")
        joined = joined if is_whole else joined.asfreq(pd.Timedelta(step))
    if gaps == "error":
        short = min(frames, key=len)
        raise Refusal(
            f"{grid.name}: {short.columns[0]!r} covers only {short.index[0]} to {short.index[-1]}, and all series "
            f"together {joined.index[0]} to {joined.index[-1]}.",
            GAPS_REMEDY,
            Remedy("To read one series", " or another", columns=[max(frames, key=len).columns[0]]),
        )
    values = joined.to_numpy(copy=True)
    fill(values, gaps)
    return pd.DataFrame(values, joined.index, joined.columns)
