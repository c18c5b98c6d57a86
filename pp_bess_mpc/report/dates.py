"""Numbered steps that stand for dates, as SimBench's do, are shown by those dates."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import STEP_TABLES, RunData


def _times(result: RunData) -> pd.DatetimeIndex | None:
    """None unless the net has a calendar, and the steps' numbers advance as its clock does."""
    index = result.steps.index
    if result.calendar.empty or index.dtype.kind not in "iu" or not index.is_unique:
        return None
    calendar = result.calendar.iloc[0]
    stride = np.abs(np.diff(index)).min() if len(index) > 1 else 1
    if stride * calendar.minutes != result.settings["step_minutes"] or index.min() < 0 or index.max() >= calendar.steps:
        return None
    first = pd.Timestamp(calendar.start, tz=calendar.timezone)
    return (first + pd.to_timedelta(index * calendar.minutes, unit="min")).rename(index.name)


def dated(result: RunData, baseline: Baseline) -> tuple[RunData, Baseline]:
    """Shallow copies of both, indexed by dates. If no dates are known, they are returned as they are."""
    if (times := _times(result)) is None:
        return result, baseline

    def relabelled(frame: pd.DataFrame | None) -> pd.DataFrame | None:
        if frame is not None:
            frame = frame.copy(deep=False)
            frame.index = times
        return frame

    view, numbers = copy.copy(result), result.steps.index
    for name in STEP_TABLES:
        setattr(view, name, relabelled(getattr(result, name)))
    for name in ("events", "binding_limits", "hosting_limits"):
        if "step" in (rows := getattr(result, name)):
            setattr(view, name, rows.assign(step=times[numbers.get_indexer(rows.step)]))
    view.calendar = result.calendar.assign(first_step=numbers[0], last_step=numbers[-1])
    return view, replace(baseline, steps=relabelled(baseline.steps), meter_mw=relabelled(baseline.meter_mw))
