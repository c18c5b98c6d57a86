"""The run that is plotted, with the curves that several panels draw from it."""

from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.report.clock import DAY_MINUTES
from pp_bess_mpc.report.headline.opening import reference
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.panels.curves import BLUE, COLOURS, GREY, Curve
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.phases import is_three_phase

_LEAST_LONG_DAYS = 7


class ShownRun:
    """If the steps are `binned`, each curve is a band. Bands hide each other, so elements are then shown together."""

    def __init__(self, result: RunData, baseline: Baseline, binned: bool) -> None:
        self.result, self.steps, self.baseline = result, result.steps, baseline
        self.names, self.binned = ElementNames(result), binned
        self.most_curves = 1 if binned else len(COLOURS)
        self.batteries = result.batteries.loc[result.p_mw.columns]
        self.other_name = "No battery" if reference(result, baseline) == "no battery" else "Baseline"
        minutes = result.settings["step_minutes"]
        self.days = len(self.steps) * minutes / DAY_MINUTES
        self.is_long = self.days >= _LEAST_LONG_DAYS and minutes <= DAY_MINUTES / 2
        self.has_few_batteries = len(self.batteries) <= self.most_curves
        self.three_phase = is_three_phase(result)

    def each(self, frame: pd.DataFrame, table: str, starts: pd.Series | None = None) -> list[Curve]:
        """A curve for each column, which is an element of the net's `table`."""
        curves = []
        for index, colour in zip(frame.columns, COLOURS, strict=False):
            label, alias = self.names(table, index), self.names.plain(table, index)
            start = None if starts is None else starts[index]
            curves.append(Curve(label, colour, frame[index], start=start, alias=alias))
        return curves

    def each_column(self, frame: pd.DataFrame) -> list[Curve]:
        """The same for columns that are named like "gen 0"."""
        return [
            Curve(self.names.of_column(column), colour, frame[column], alias=column)
            for column, colour in zip(frame, COLOURS, strict=False)
        ]

    def beside(self, column: str, what: str = "", binned: Any = "band") -> list[Curve]:
        """The baseline's curve for a column of `steps`, if it has one."""
        other = self.baseline.steps
        if other is None or other[column].isna().all():
            return []
        return [Curve(f"{self.other_name}{what}", GREY, other[column], dashed=True, binned=binned)]

    def measured(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The record has zero power in a step whose load flow failed, but nothing is known of it."""
        return frame.mul(np.where(self.steps.converged, 1.0, np.nan), axis=0)

    def each_or_sum(self, frame: pd.DataFrame, each: list[Curve], what: str) -> list[Curve]:
        if frame.shape[1] <= self.most_curves:
            return each
        return [Curve(f"Sum of {frame.shape[1]} {what}", BLUE, frame.sum(axis=1, min_count=1))]
