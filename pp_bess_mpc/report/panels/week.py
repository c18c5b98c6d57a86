"""One week of a long run in detail, since bins of a day hide what the batteries do."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from pp_bess_mpc.report.clock import DAY_MINUTES, Clock
from pp_bess_mpc.report.headline.saving import has_grid
from pp_bess_mpc.report.panels import battery_use, flows
from pp_bess_mpc.report.panels.curves import Panel
from pp_bess_mpc.report.panels.shown_run import ShownRun
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import STEP_TABLES, RunData

_LEAST_DAYS = 15
"""A shorter run is legible as a whole."""


@dataclass(frozen=True, eq=False)
class Week:
    result: RunData
    baseline: Baseline
    """Of both, only the tables by step are cut to the week."""
    title: str

    def panels(self, binned: bool) -> list[Panel]:
        run = ShownRun(self.result, self.baseline, binned)
        power = [*flows.grid_exchange(run), *flows.units(run), *flows.generation_and_load(run)][0]
        shown = zip(("week_power", "week_soc"), [power, *battery_use.state_of_charge(run)], strict=False)
        return [replace(panel, name=name, title=f"{self.title}: {panel.title}") for name, panel in shown]


def hardest_week(result: RunData, baseline: Baseline) -> Week | None:
    """The seven days around the baseline's largest exchange with the grid, or in an island around the highest load."""
    minutes, steps = result.settings["step_minutes"], result.steps if baseline.steps is None else baseline.steps
    if len(steps) * minutes < _LEAST_DAYS * DAY_MINUTES or minutes > DAY_MINUTES / 2:
        return None
    column, words = ("grid_mw", "largest exchange") if has_grid(result) else ("demand_mw", "highest load")
    day = Clock.of(result.steps.index, minutes).day
    hardest = day[np.argmax(np.nan_to_num(steps[column].abs()))]
    first = np.clip(hardest - 3, day.min(), max(day.max() - 6, day.min()))
    rows = (day >= first) & (day < first + 7)
    week = copy.copy(result)
    for name in STEP_TABLES:
        setattr(week, name, getattr(result, name)[rows])
    if before := int(np.argmax(rows)):
        week.batteries = result.batteries.assign(start_soc_percent=result.soc_percent.iloc[before - 1])
    other = baseline if baseline.steps is None else replace(baseline, steps=baseline.steps[rows], meter_mw=None)
    return Week(week, other, f"The week of the {words}")
