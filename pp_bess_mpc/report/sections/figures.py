"""The report's tables of every summary figure, beside the baseline's."""

from typing import Any

from pp_bess_mpc.report.headline import saving as savings
from pp_bess_mpc.report.headline.opening import has_net
from pp_bess_mpc.report.wording import aligned, money_decimals
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.summary import FIGURES

Row = dict[str, Any]
"""`label`, `unit` and `cells`: this run's value and, with a baseline, its value and the change."""


def _row(label: str, unit: str, decimals: int | None, values: list[float | None]) -> Row:
    if len(values) == 1:
        unit, cells = aligned(values, unit, decimals)
    else:
        ours, other = values
        change = None if ours is None or other is None else ours - other
        unit, cells = aligned([ours, other, change], unit, decimals)
        rises = change is not None and change > 0 and cells[-1].strip("0.")
        cells[-1] = f"+{cells[-1]}" if rises else cells[-1]
    return {"label": label, "unit": unit, "cells": cells}


def _cost_rows(result: RunData, baseline: Baseline) -> list[Row]:
    runs = [result.summary] if baseline.steps is None else [result.summary, savings.baseline_costs(result, baseline)]
    terms = dict.fromkeys(key for run in runs for key in run if key.startswith("cost_"))
    in_money = savings.is_money(result)
    labels = {"cost": "Cost, in the objective's prices" if in_money else "Objective, in MWh or MW and not money"}
    labels |= {key: f"\N{EM SPACE}of which {key.removeprefix('cost_').replace('_', ' ')}" for key in terms}
    largest = max(abs(run.get(key) or 0.0) for run in runs for key in labels)
    decimals = money_decimals(largest) if in_money else None
    unit = {"unit": (result.currency or "") if in_money else ""}
    return [_row(label, "", decimals, [run.get(key) for run in runs]) | unit for key, label in labels.items()]


def figure_tables(result: RunData, baseline: Baseline) -> dict[str, list[Row]]:
    """By the table's heading. A figure that neither run has is left out, as are a lone bus's voltage and zeros."""
    summaries = [result.summary] if baseline.steps is None else [result.summary, baseline.summary]
    on_grid = savings.has_grid(result)
    tables: dict[str, list[Row]] = {group: [] for group in FIGURES}
    for group, figures in FIGURES.items():
        for key, figure in figures.items():
            values = [summary.get(key) for summary in summaries]
            if not has_net(result) and (figure.unit == "pu" or not (any(values) or key == "violation_steps")):
                continue
            if (on_grid or not figure.needs_grid) and any(value is not None for value in values):
                tables[group].append(_row(figure.label, figure.unit, figure.decimals, values))
    return tables | {"Cost": _cost_rows(result, baseline)}
