"""The few figures that answer a study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.report.headline import saving as savings
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.wording import brief_amount, counted, duration, length_of, money, step_text
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.comparing import FOLLOWING, IDLE, OWN, other_stored_mw, title_of
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.other_runs import SETS_ALONE
from pp_bess_mpc.results.phases import is_three_phase

_MOST_METERS = 3
_STILL = 2e-3
_FLATTERS = "A real controller knows less, and will usually gain less."
_PERFECT = ("Perfect foresight", f"Load and generation were known in advance. {_FLATTERS}")
_SMOOTHED = ("Smoothed foresight", f"A moving average of the true future. {_FLATTERS}")
_FORECASTS = {
    "perfect": _PERFECT,
    "Forecaster(": _PERFECT,
    "moving_average": _SMOOTHED,
    "MovingAverage(": _SMOOTHED,
    "persistence": ("Persistence", "Each day was expected to be like the last. No profile was read ahead."),
    "cautious": ("Cautious", "Each hour was expected to be as hard as in the last week. No profile was read ahead."),
    "NoisyForecast(": ("Noisy foresight", "The true future with random errors, which are kinder than real ones."),
    "frames for ": ("Given forecasts", "Profiles that they leave out were known in advance."),
}
"""By how the setting `forecast` begins."""


@dataclass(frozen=True)
class KeyFigure:
    label: str
    value: str
    context: str = ""


def heading(result: RunData) -> str:
    return result.title or f"Battery dispatch: {title_of(result)}"


def has_net(result: RunData) -> bool:
    """False for one bus whose voltage the grid holds. Its voltage and its drawing say nothing."""
    return bool(len(result.buses) > 1 or result.vm_pu.stack().nunique() > 1 or is_three_phase(result))


def period(result: RunData) -> str:
    index, minutes = result.steps.index, result.settings["step_minutes"]
    steps = f"{counted(len(index), 'step')} of {duration(minutes)} ({duration(minutes * len(index))})"
    word = "step " if index.dtype.kind in "iuf" else ""
    span = f"{steps}, from {word}{step_text(index[0])} to {step_text(index[-1])}"
    if "first_step" in result.calendar:
        span += " (SimBench's steps {first_step} to {last_step})".format(**result.calendar.iloc[0])
    return f"A three-phase run of {span}" if is_three_phase(result) else span


def _given_mwh(result: RunData, figures: Any) -> float:
    """About what the batteries supplied in the run that has these figures, or 0 if that is next to nothing.

    An island's batteries that only take up a set's minimum load do what a dump load would, and save no fuel.
    """
    given_mwh = float(figures["throughput_mwh"] - figures["stored_change_mwh"]) / 2
    return given_mwh if given_mwh > _STILL * result.summary["demand_mwh"] else 0.0


def reference(result: RunData, baseline: Baseline) -> str:
    """The baseline, in words that follow "with"."""
    if savings.is_no_battery(result, baseline):
        assert baseline.steps is not None
        if not len(result.batteries):
            return "no control"
        batteries = "these batteries idle" if other_stored_mw(baseline.steps).any() else "no battery"
        # What a plan gains with generators or flexible loads is not the batteries' doing.
        has_more = result.settings.get("dispatch") and (result.unit_p_mw.shape[1] or result.backlog_mwh.shape[1])
        return f"{batteries} and no plan" if has_more else batteries
    if baseline.title == IDLE and savings.is_on_fuel(result) and not _given_mwh(result, baseline.summary):
        return "no battery and no plan"
    words = {
        IDLE: "no plan",
        FOLLOWING: "load following",
        "Self-consumption": "the self-consumption rule",
        OWN: "your own controller",
        "Schedule": "the best schedule",
        "MPC": "the baseline's MPC",
    }
    return words.get(baseline.title, baseline.title)


def forecast(result: RunData) -> KeyFigure:
    if "forecast" not in result.settings:
        return KeyFigure("Forecast assumed", "None", "This controller does not look ahead.")
    return KeyFigure("Forecast assumed", *forecast_words(str(result.settings["forecast"])))


def forecast_words(setting: str) -> tuple[str, str]:
    """Its name, and what it means."""
    return next((words for start, words in _FORECASTS.items() if setting.startswith(start)), ("Custom", setting))


def _cost(result: RunData, baseline: Baseline) -> KeyFigure:
    saving, currency = savings.saving(result, baseline), result.currency
    unit = "" if currency else ", in the prices' currency"
    if saving is None:
        return KeyFigure("Cost", money(result.summary["cost"], currency), f"in {length_of(result)}{unit}")
    context = f"in {length_of(result)}, against {reference(result, baseline)}{unit}"
    if savings.stored_matters(result, saving.stored_mwh):
        context += ", with stored energy " + ("not valued" if saving.stored_price is None else "valued")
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
    if price is not None and stored_mwh < 0 and savings.stored_matters(result, stored_mwh):
        ours, context = ours - stored_mwh * price, f"{context}; the energy taken from the batteries counts as fuel"
    return KeyFigure("Fuel saved" if ours <= other else "Extra fuel", f"{100 * abs(1 - ours / other):.1f} %", context)


def _fuel_on_sets_alone(result: RunData) -> list[KeyFigure]:
    if SETS_ALONE not in result.other_runs.index:
        return []
    other = result.other_runs.loc[SETS_ALONE]
    if other.diverged_steps != result.summary["diverged_steps"]:
        return []
    fuel, context = money(other.fuel_cost, result.currency), "on the sets alone"
    if given_mwh := _given_mwh(result, other):
        fuel, given = f"at least {fuel}", brief_amount(given_mwh, "MWh")
        context = f"the sets cannot follow the load alone, so the batteries still gave about {given}"
    context += f", with {brief_amount(other.shed_mwh, 'MWh')} shed" if other.shed_mwh else ""
    if other.renewable_percent > 0:
        context += f", at a renewable share of {other.renewable_percent:.1f} %"
    return [KeyFigure("Fuel with no battery", fuel, f"in {length_of(result)}; {context}")]


def _not_served_mwh(summary: dict[str, Any]) -> float:
    return summary["shed_mwh"] + summary["unsupplied_mwh"]


def _billed_peak(bill: pd.DataFrame, meter: str) -> float:
    """The highest of the periods', or NaN if the meter has no demand charge."""
    return np.nan if bill.empty else bill.quantity[(bill.meter == meter) & (bill["item"] == "peak")].max()


def key_figures(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    """Each figure of this run, with the baseline's beside it if there is one."""
    summaries = [result.summary] if baseline.steps is None else [result.summary, baseline.summary]

    def values(key: str) -> list[Any]:
        return [summary[key] for summary in summaries]

    def figure(label: str, unit: str, amounts: list[Any]) -> KeyFigure:
        ours, *other = (counted(value, unit) if unit == "step" else brief_amount(value, unit) for value in amounts)
        return KeyFigure(label, ours, f"{other[0]} with {reference(result, baseline)}" if other else "")

    losses, not_served = values("loss_mwh"), [_not_served_mwh(summary) for summary in summaries]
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
