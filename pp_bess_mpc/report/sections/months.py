"""A long run, month by month."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.report.clock import DAY_MINUTES, Clock
from pp_bess_mpc.report.headline.opening import reference
from pp_bess_mpc.report.headline.saving import why_no_saving
from pp_bess_mpc.report.wording import aligned
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.summary import FIGURES_BY_KEY, Figure
from pp_bess_mpc.results.units import of_generators, starts

_LEAST_DAYS = 28
_HEADINGS = {
    "import_mwh": "Import",
    "export_mwh": "Export",
    "peak_import_mw": "Peak import",
    "loss_mwh": "Losses",
    "curtailed_mwh": "Curtailed",
    "shed_mwh": "Shed",
    "throughput_mwh": "Battery in and out",
    "violation_steps": "Steps with a violation",
    "diverged_steps": "Steps with no load flow",
}
_COMPARED = ("peak_import_mw", "violation_steps")
"""The figures that have the baseline's beside them."""


@dataclass(frozen=True)
class Column:
    heading: str
    unit: str
    cells: list[str]
    """One for each month, then one for the whole run."""
    of_baseline: bool = False


def _bill(result: RunData, steps: pd.DataFrame) -> Floats:
    """The cost of the energy through the grid connection in each step."""
    energy = np.nan_to_num(steps.grid_mw.to_numpy(float)) * result.settings["step_minutes"] / 60
    return energy * np.where(energy > 0, result.prices.energy_cost_buy, result.prices.energy_cost_sell)


def _columns(
    heading: str, beside: str, unit: str, decimals: int | None, ours: list[float], other: list[float]
) -> list[Column]:
    """This run's column and the baseline's, if it has values, in one unit. Columns of zeros are left out."""
    if not np.nan_to_num([*ours, *other]).any():
        return []
    unit, cells = aligned([*ours, *other], unit, decimals)
    own = Column(heading, unit, cells[: len(ours)])
    return [own, Column(beside, unit, cells[len(ours) :], of_baseline=True)] if other else [own]


def _bill_columns(result: RunData, baseline: Baseline, periods: list[Indices], beside: str) -> list[Column]:
    """The energy bill by month. It is given only where the grid connection is the only meter."""
    billed = result.summary.get("cost_energy_cost")
    if "energy_cost_buy" not in result.prices or billed is None or result.meter_mw.shape[1]:
        return []
    bill = _bill(result, result.steps)
    if not np.isclose(bill.sum(), billed):
        return []
    other = [] if why_no_saving(result, baseline) else [_bill(result, baseline.steps)[rows].sum() for rows in periods]
    return _columns("Energy bill", beside, "", None, [bill[rows].sum() for rows in periods], other)


def month_table(result: RunData, baseline: Baseline) -> list[Column]:
    """The first column names the rows. There are none for a run of under four weeks, or within one month."""
    minutes = result.settings["step_minutes"]
    months = Clock.of(result.steps.index, minutes).months()
    if len(months) < 2 or len(result.steps) * minutes < _LEAST_DAYS * DAY_MINUTES:
        return []
    periods = [*months.values(), np.arange(len(result.steps))]
    days = [f"{round(len(rows) * minutes / DAY_MINUTES, 1):g}" for rows in periods]
    columns, beside = [Column("Month", "", [*months, "Whole run"]), Column("Days", "", days)], ""
    if baseline.steps is not None:
        beside = f"with {reference(result, baseline)}"
    columns += [replace(one, unit=result.currency or "") for one in _bill_columns(result, baseline, periods, beside)]

    def by_period(figure: Figure, **tables: pd.DataFrame) -> list[float]:
        parts = ({name: table.iloc[rows] for name, table in tables.items()} for rows in periods)
        return [figure.rule(part, minutes / 60) for part in parts]

    fuel = by_period(FIGURES_BY_KEY["fuel_cost"], unit_cost=result.unit_cost)
    columns += [replace(one, unit=result.currency or "") for one in _columns("Fuel cost", "", "", None, fuel, [])]
    started = starts(of_generators(result.unit_p_mw)).to_numpy()
    columns += _columns("Generator starts", "", "", 0, [started[rows].sum() for rows in periods], [])
    for key, heading in _HEADINGS.items():
        figure = FIGURES_BY_KEY[key]
        ours = by_period(figure, steps=result.steps, p_mw=result.p_mw)
        other = by_period(figure, steps=baseline.steps) if beside and key in _COMPARED else []
        columns += _columns(heading, beside, figure.unit, figure.decimals, ours, other)
    return columns
