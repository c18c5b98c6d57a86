"""A sweep's cases as alternatives: what each costs a year with its investment, and their order by that."""

from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.report.headline.saving import is_money, stored_price
from pp_bess_mpc.report.wording import length_of
from pp_bess_mpc.results.appraising import is_sized, run_assets, scaling_notes
from pp_bess_mpc.results.baseline import SKIPPED
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.finance import appraise, asset_table
from pp_bess_mpc.results.other_runs import yearly_cost
from pp_bess_mpc.results.summary import not_served_mwh
from pp_bess_mpc.study.schema.money import FinanceSpec
from pp_bess_mpc.study.sweeps.cases import Purchase

COLUMNS = ["investment", "yearly_capital_cost", "yearly_running_cost", "yearly_cost"]
SCALED = "The running cost is scaled up to a year from"


def yearly_costs(
    result: RunData, finance: FinanceSpec, purchases: list[Purchase], yearly_saving: float | None
) -> tuple[dict[str, Any], list[str]]:
    """The case's `COLUMNS` and `holds_limits`, and notes.

    The capital cost is an annuity with the same present value as the purchases, upkeep and replacements. It escalates
    as the savings do. So the case with the lowest yearly cost has the highest NPV.
    `yearly_saving` is against no battery. The part of it that ageing takes away counts as capital cost too.
    """
    summary, terms = result.summary, finance.terms()
    if not is_money(result) or summary["cost"] is None:
        return {}, ["The case has no cost in money, so it is not ranked. Give the objective prices, such as losses."]
    nothing = asset_table([], [], [])
    assets = [nothing, *([result.assets] if len(result.assets) else [])]
    for one in purchases:
        ageing = finance.ageing_model() if one.is_battery and len(result.batteries) else None
        assets.append(run_assets(result, one.investment, terms, one.life_years or finance.life_years, ageing))
    saving = max(yearly_saving or 0.0, 0.0)
    appraisal = appraise(pd.concat(assets), saving, terms)
    capital = saving - appraisal.npv / appraise(nothing, 1.0, terms).npv
    if result.assets.empty and is_sized(result):
        capital += result.sizing.annual_price.sum() + sum(result.sized_pv.get("annual_price", ()))
    running = yearly_cost(result, stored_price=stored_price(result, SKIPPED) or 0.0)

    unpriced_mwh = not_served_mwh(summary) * (result.settings.get("shed_price") is None)
    holds = not (summary["violation_steps"] or summary["diverged_steps"] or unpriced_mwh)
    notes = [] if holds else ["It passes limits or leaves load unserved at no cost, so it ranks after the others."]
    if len(result.batteries) and not (purchases or len(result.assets) or is_sized(result)):
        notes.append("The case has no investment, so its batteries count as free.")
    amounts = abs(appraisal.investment), capital, running, capital + running
    return dict(zip(COLUMNS, map(float, amounts), strict=True)) | {"holds_limits": holds}, notes + _scaling(result)


def _scaling(result: RunData) -> list[str]:
    return [f"{SCALED} {length_of(result)}, so it holds only if that time is typical."] if scaling_notes(result) else []


def ranking(costs: list[dict[str, Any]]) -> pd.DataFrame:
    """A row for each case, from its `yearly_costs`. Those that hold the limits come first, and the cheapest is 1."""
    table = pd.DataFrame(costs, columns=[*COLUMNS, "holds_limits"])
    order = table.dropna().sort_values(["holds_limits", "yearly_cost"], ascending=[False, True], kind="stable").index
    table.insert(0, "rank", pd.Series(np.arange(len(order)) + 1, order, "Int64"))
    return table
