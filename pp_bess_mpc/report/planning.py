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
from pp_bess_mpc.results.other_runs import CLOSED_LOOP, RESERVED, SCHEDULE, WITHOUT
from pp_bess_mpc.results.yearly import yearly


def _advantage(result: RunData, baseline: Baseline, name: str, per_year: bool = False) -> float:
    """By how much another run was cheaper than this one, stored energy valued. NaN if they cannot be compared."""
    summary = result.summary
    if name not in result.other_runs.index or summary["cost"] is None:
        return np.nan
    other, price = result.other_runs.loc[name], savings.stored_price(result, baseline) or 0.0
    if other.diverged_steps != summary["diverged_steps"]:
        return np.nan
    ours = summary["cost"] + (other.stored_change_mwh - summary["stored_change_mwh"]) * price
    if not per_year:
        return ours - other.cost
    # Format 2 kept no yearly cost of the other runs. It follows from their cost only if all of that grows with time.
    grows_with_time = np.isclose(yearly(result, 0.0, result.bill), 0.0)
    theirs = other.get("yearly_cost", yearly(result, other.cost, None) if grows_with_time else np.nan)
    return yearly(result, ours, result.bill) - theirs


def all_key_figures(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    first, *rest = key_figures(result, baseline)
    return [
        *_sizing_figures(result, baseline),
        first,
        *_within_reach(result, baseline),
        *_own_rules(result, baseline),
        *rest,
    ]


def _within_reach(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    if SCHEDULE not in result.other_runs.index:
        return []
    return [_of_other_run(result, baseline, SCHEDULE, "within reach", "by the best schedule, with")]


def _own_rules(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    rules = result.other_runs.index.difference(RESERVED, sort=False)
    return [_of_other_run(result, baseline, name, f'by the rule "{name}"', "with") for name in rules]


def _of_other_run(result: RunData, baseline: Baseline, name: str, whose: str, lead: str) -> KeyFigure:
    """Its saving against the same baseline, or else its cost or its losses."""
    other, saving = result.other_runs.loc[name], savings.saving(result, baseline)
    context = f"{lead} {counted(int(other.violation_steps), 'step')} past a limit"
    context += f" and {brief_amount(other.curtailed_mwh, 'MWh')} curtailed" if other.curtailed_mwh else ""
    context += f" and {brief_amount(other.shed_mwh, 'MWh')} shed" if other.shed_mwh else ""
    if not savings.is_money(result):
        return KeyFigure(f"Losses {whose}", brief_amount(other.loss_mwh, "MWh"), context)
    if saving is None:
        return KeyFigure(f"Cost {whose}", money(other.cost, result.currency), context)
    saved = saving.total + _advantage(result, baseline, name)
    return KeyFigure(f"Saving {whose}", money(saved, result.currency), context)


@dataclass(frozen=True)
class SizedRun:
    """One way of running the new batteries, in words."""

    label: str
    yearly_saving: str
    payback: str
    violations: str
    curtailed: str


def _yearly_losses_saved(result: RunData, figures: Any) -> float:
    """In MWh, against the run without the new batteries."""
    without = result.other_runs.loss_mwh[WITHOUT] if WITHOUT in result.other_runs.index else np.nan
    return yearly(result, without - figures["loss_mwh"], None)


def _sized_run(result: RunData, label: str, figures: Any, saving: float) -> SizedRun:
    """`saving` is a year's, and NaN for a run that has none."""
    limits = f"{figures['violation_steps']:,.0f}", brief_amount(figures["curtailed_mwh"], "MWh")
    if np.isnan(saving):
        return SizedRun(label, number(None), number(None), *limits)
    if not savings.is_money(result):
        return SizedRun(label, brief_amount(_yearly_losses_saved(result, figures), "MWh"), number(None), *limits)
    years = result.sizing.investment.sum() / saving if saving > 0 else np.inf
    return SizedRun(label, money(saving, result.currency), "never" if years > 1000 else f"{years:.1f} years", *limits)


def _sized_runs(result: RunData, baseline: Baseline) -> list[SizedRun]:
    others, saving = result.other_runs, -_advantage(result, baseline, WITHOUT, per_year=True)
    runs = [_sized_run(result, "Best schedule, with perfect foresight", result.summary, saving)]
    if CLOSED_LOOP in others.index:
        label = f"Closed loop. Forecast: {forecast_words(others.forecast[CLOSED_LOOP])[0]}"
        in_closed_loop = saving + _advantage(result, baseline, CLOSED_LOOP, per_year=True)
        runs.append(_sized_run(result, label, others.loc[CLOSED_LOOP], in_closed_loop))
    if WITHOUT in others.index:
        runs.append(_sized_run(result, "Without the new batteries", others.loc[WITHOUT], np.nan))
    return runs


def _is_sized(result: RunData) -> bool:
    return "annual_price" in result.sizing


def _sizing_figures(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    if not _is_sized(result):
        return []
    sizes = result.sizing
    if sizes.empty:
        return [KeyFigure("New batteries", "None")]
    size = f"{amount(sizes.max_e_mwh.sum(), 'MWh')}, {amount(sizes.sn_mva.sum(), 'MVA')}"
    price = f"at {counted(len(sizes), 'site')}, for {money(sizes.annual_price.sum(), result.currency)} a year"
    figures = [KeyFigure("New batteries", size, price)]
    if WITHOUT not in result.other_runs.index:
        return figures
    best = _sized_runs(result, baseline)[0]
    if savings.is_money(result):
        return [*figures, KeyFigure("Simple payback", best.payback, f"saving {best.yearly_saving} a year at best")]
    saved_mwh = _yearly_losses_saved(result, result.summary)
    label, context = "Losses saved" if saved_mwh >= 0 else "Extra losses", "with no prices, there is no payback"
    return [*figures, KeyFigure(label, f"{brief_amount(abs(saved_mwh), 'MWh')} a year", context)]


def sizing_section(result: RunData, baseline: Baseline) -> dict[str, Any] | None:
    if not _is_sized(result) or result.sizing.empty:
        return None
    names, sizes = element_names(result), result.sizing

    def cells(row: pd.Series) -> list[str]:
        prices = (money(row[name], result.currency) for name in ("annual_price", "investment"))
        return [amount(row.max_e_mwh, "MWh"), amount(row.sn_mva, "MVA"), *prices]

    rows = [(f"bus {row.bus:.0f}", names.get(("bus", int(row.bus)), ""), cells(row)) for _, row in sizes.iterrows()]
    return {
        "rows": rows + ([("Total", "", cells(sizes.sum()))] if len(rows) > 1 else []),
        "runs": _sized_runs(result, baseline),
        "in_money": savings.is_money(result),
        "period": duration(len(result.steps) * result.settings["step_minutes"]),
        "life_years": f"{result.settings['life_years']:g}",
    }
