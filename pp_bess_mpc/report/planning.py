"""What the report says of a schedule set beside a run, and of sized batteries."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.report import saving as savings
from pp_bess_mpc.report.opening import KeyFigure, forecast_words, key_figures
from pp_bess_mpc.report.wording import amount, brief_amount, counted, duration, element_names, money, number
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.other_runs import CLOSED_LOOP, SCHEDULE, WITHOUT

_MINUTES_A_YEAR = 8760 * 60


def _advantage(result: RunData, name: str) -> float:
    """By how much another run was cheaper than this one, stored energy valued. NaN if they cannot be compared."""
    if name not in result.other_runs.index or result.summary["cost"] is None:
        return np.nan
    other, summary = result.other_runs.loc[name], result.summary
    stored = (other.stored_change_mwh - summary["stored_change_mwh"]) * (savings.stored_price(result) or 0.0)
    return summary["cost"] - other.cost + stored if other.diverged_steps == summary["diverged_steps"] else np.nan


def all_key_figures(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    first, *rest = key_figures(result, baseline)
    return [*_sizing_figures(result), first, *_within_reach(result, baseline), *rest]


def _within_reach(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    if SCHEDULE not in result.other_runs.index:
        return []
    best, saving = result.other_runs.loc[SCHEDULE], savings.saving(result, baseline)
    context = f"by the best schedule, with {counted(int(best.violation_steps), 'step')} past a limit"
    context += f" and {brief_amount(best.curtailed_mwh, 'MWh')} curtailed" if best.curtailed_mwh else ""
    if not savings.is_money(result):
        return [KeyFigure("Losses within reach", brief_amount(best.loss_mwh, "MWh"), context)]
    if saving is None:
        return [KeyFigure("Cost within reach", money(best.cost, result.currency), context)]
    return [
        KeyFigure("Saving within reach", money(saving.total + _advantage(result, SCHEDULE), result.currency), context)
    ]


@dataclass(frozen=True)
class SizedRun:
    """One way of running the new batteries, in words."""

    label: str
    yearly_saving: str
    payback: str
    violations: str
    curtailed: str


def _years(result: RunData) -> float:
    return len(result.steps) * result.settings["step_minutes"] / _MINUTES_A_YEAR


def _sized_run(result: RunData, label: str, figures: Any, saving: float) -> SizedRun:
    yearly = saving / _years(result)
    years = result.sizing.investment.sum() / yearly if yearly > 0 else np.inf
    payback = number(None) if np.isnan(saving) else "never" if years > 1000 else f"{years:.1f} years"
    curtailed = brief_amount(figures["curtailed_mwh"], "MWh")
    return SizedRun(label, money(yearly, result.currency), payback, f"{figures['violation_steps']:,.0f}", curtailed)


def _sized_runs(result: RunData) -> list[SizedRun]:
    others, saving = result.other_runs, -_advantage(result, WITHOUT)
    runs = [_sized_run(result, "Best schedule, with perfect foresight", result.summary, saving)]
    if CLOSED_LOOP in others.index:
        label = f"Closed loop. Forecast: {forecast_words(others.forecast[CLOSED_LOOP])[0]}"
        runs.append(_sized_run(result, label, others.loc[CLOSED_LOOP], saving + _advantage(result, CLOSED_LOOP)))
    if WITHOUT in others.index:
        runs.append(_sized_run(result, "Without the new batteries", others.loc[WITHOUT], np.nan))
    return runs


def _is_sized(result: RunData) -> bool:
    return "annual_price" in result.sizing


def _sizing_figures(result: RunData) -> list[KeyFigure]:
    if not _is_sized(result):
        return []
    sizes = result.sizing
    if sizes.empty:
        return [KeyFigure("New batteries", "None")]
    size = f"{amount(sizes.max_e_mwh.sum(), 'MWh')}, {amount(sizes.sn_mva.sum(), 'MVA')}"
    price = f"at {counted(len(sizes), 'site')}, for {money(sizes.annual_price.sum(), result.currency)} a year"
    figures = [KeyFigure("New batteries", size, price)]
    if WITHOUT in result.other_runs.index:
        best = _sized_runs(result)[0]
        figures.append(KeyFigure("Simple payback", best.payback, f"saving {best.yearly_saving} a year at best"))
    return figures


def sizing_section(result: RunData) -> dict[str, Any] | None:
    if not _is_sized(result) or result.sizing.empty:
        return None
    names, sizes = element_names(result), result.sizing

    def cells(row: pd.Series) -> list[str]:
        prices = (money(row[name], result.currency) for name in ("annual_price", "investment"))
        return [amount(row.max_e_mwh, "MWh"), amount(row.sn_mva, "MVA"), *prices]

    rows = [(f"bus {row.bus:.0f}", names.get(("bus", int(row.bus)), ""), cells(row)) for _, row in sizes.iterrows()]
    return {
        "rows": rows + ([("Total", "", cells(sizes.sum()))] if len(rows) > 1 else []),
        "runs": _sized_runs(result),
        "period": duration(len(result.steps) * result.settings["step_minutes"]),
        "life_years": f"{result.settings['life_years']:g}",
    }
