"""The key figures of a run beside its baseline: money, limits, fuel, cuts and peaks."""

from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.report.headline import saving as savings
from pp_bess_mpc.report.headline.opening import KeyFigure, has_net, reference, supplied_by_batteries_mwh
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.wording import brief_amount, counted, length_of, money
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.other_runs import SETS_ALONE
from pp_bess_mpc.results.summary import not_served_mwh

_MOST_METERS = 3


def _left_over(stored_mwh: float) -> str:
    return f"ending with {brief_amount(abs(stored_mwh), 'MWh')} {'more' if stored_mwh > 0 else 'less'} stored"


def _cost(result: RunData, baseline: Baseline) -> KeyFigure:
    saving, currency = savings.saving(result, baseline), result.currency
    unit = "" if currency else ", in the prices' currency"
    if saving is None:
        return KeyFigure("Cost", money(result.summary["cost"], currency), f"in {length_of(result)}{unit}")
    context = f"in {length_of(result)}, against {reference(result, baseline)}{unit}"
    if savings.stored_matters(result, saving.stored_mwh):
        if saving.stored_price is None or result.summary["fuel_cost"] is None:
            context += ", with stored energy " + ("not valued" if saving.stored_price is None else "valued")
        else:  # The fuel saved stands beside it, and the reader will set one against the other.
            kind = "credit" if saving.stored_value > 0 else "charge"
            context += f"; includes a {kind} of {money(abs(saving.stored_value), currency)}"
            context += f" for {_left_over(saving.stored_mwh)}"
    return KeyFigure("Money saved" if saving.total >= 0 else "Extra cost", money(abs(saving.total), currency), context)


def _fuel(result: RunData, baseline: Baseline) -> KeyFigure:
    """What the generators cost, which is their fuel in the cost tables' own unit."""
    ours, other = result.summary["fuel_cost"], baseline.summary.get("fuel_cost")
    if other is None or other <= 0 or savings.why_totals_differ(result, baseline):
        generated = brief_amount(result.summary["generator_mwh"], "MWh")
        return KeyFigure("Fuel", money(ours, result.currency), f"for {generated} in {length_of(result)}")
    context = f"{money(ours, result.currency)} in {length_of(result)}, against {money(other, result.currency)}"
    context += f" with {reference(result, baseline)}"
    # In an island, what the batteries gave up is fuel that was burnt before the run.
    stored_mwh, price = savings.extra_stored_mwh(result, baseline), savings.fuel_price(result, baseline)
    if savings.stored_matters(result, stored_mwh):
        if price is not None and stored_mwh < 0:
            ours, context = ours - stored_mwh * price, f"{context}; the energy taken from the batteries counts as fuel"
        else:
            context += f"; no {'credit' if stored_mwh > 0 else 'charge'} for {_left_over(stored_mwh)}"
    return KeyFigure("Fuel saved" if ours <= other else "Extra fuel", f"{100 * abs(1 - ours / other):.1f} %", context)


def _fuel_on_sets_alone(result: RunData) -> list[KeyFigure]:
    if SETS_ALONE not in result.other_runs.index:
        return []
    other = result.other_runs.loc[SETS_ALONE]
    if other.diverged_steps != result.summary["diverged_steps"]:
        return []
    fuel, context = money(other.fuel_cost, result.currency), "on the sets alone"
    if given_mwh := supplied_by_batteries_mwh(result, other):
        fuel, given = f"at least {fuel}", brief_amount(given_mwh, "MWh")
        context = f"the sets cannot follow the load alone, so the batteries still gave about {given}"
    context += f", with {brief_amount(other.shed_mwh, 'MWh')} shed" if other.shed_mwh else ""
    if other.renewable_percent > 0:
        context += f", at a renewable share of {other.renewable_percent:.1f} %"
    return [KeyFigure("Fuel with no battery", fuel, f"in {length_of(result)}; {context}")]


def _billed_peak(bill: pd.DataFrame, meter: str) -> float:
    """The highest of the periods', or NaN if the meter has no demand charge."""
    return np.nan if bill.empty else bill.quantity[(bill.meter == meter) & (bill["item"] == "peak")].max()


def run_figures(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    """Each figure of this run, with the baseline's beside it if there is one."""
    summaries = [result.summary] if baseline.steps is None else [result.summary, baseline.summary]

    def values(key: str) -> list[Any]:
        return [summary[key] for summary in summaries]

    def figure(label: str, unit: str, amounts: list[Any]) -> KeyFigure:
        ours, *other = (counted(value, unit) if unit == "step" else brief_amount(value, unit) for value in amounts)
        return KeyFigure(label, ours, f"{other[0]} with {reference(result, baseline)}" if other else "")

    losses, not_served = values("loss_mwh"), [not_served_mwh(summary) for summary in summaries]
    losses[-1] -= savings.self_discharge_mwh(result, baseline).sum()
    figures = [_cost(result, baseline) if savings.is_money(result) else figure("Losses", "MWh", losses)]
    if has_net(result) or any(values("violation_steps")):
        figures.append(figure("Limits violated", "step", values("violation_steps")))
    if result.summary["fuel_cost"] is not None:
        figures += [_fuel(result, baseline), *_fuel_on_sets_alone(result)]
    if share := result.summary["renewable_percent"]:
        other = baseline.summary.get("renewable_percent")
        context = "" if other is None else f"{other:.1f} % with {reference(result, baseline)}"
        figures.append(KeyFigure("Renewable share", f"{share:.1f} %", context))
    if any(summary.get("backlog_mwh") for summary in summaries):
        figures.append(figure("Flexible load still owed", "MWh", [one.get("backlog_mwh") or 0.0 for one in summaries]))
    if any(not_served):
        figures.append(figure("Load not served", "MWh", not_served))
    if any(values("curtailed_mwh")) or (has_net(result) and any(values("generation_mwh"))):
        figures.append(figure("Energy curtailed", "MWh", values("curtailed_mwh")))
    names = ElementNames(result)
    for meter in result.meter_mw.columns[:_MOST_METERS]:
        billed = [_billed_peak(bill, meter) for bill in (result.bill, baseline.bill) if bill is not None]
        readings = [one[meter] for one in (result.meter_mw, baseline.meter_mw) if one is not None and meter in one]
        name = names.of_column(meter)
        if np.isfinite(billed).all():
            figures.append(figure(f"Peak billed at {name}", "MW", billed))
        else:
            figures.append(figure(f"Peak import at {name}", "MW", [one.clip(lower=0).max() for one in readings]))
    if savings.has_grid(result) and (result.meter_mw.empty or "grid" in set(result.bill.get("meter", ()))):
        figures.append(figure("Peak import", "MW", values("peak_import_mw")))
    return figures
