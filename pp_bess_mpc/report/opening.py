"""The few figures that answer a study, and what a reader must know to trust them."""

from dataclasses import dataclass

from pp_bess_mpc.report import saving as savings
from pp_bess_mpc.report.batteries import why_still
from pp_bess_mpc.report.saving import Saving
from pp_bess_mpc.report.wording import amount, counted, duration, money, step_text
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.comparing import IDLE, title_of
from pp_bess_mpc.results.data import RunData

_FLATTERS = "A real controller knows less, and will usually gain less."
_FORECASTS = {
    "perfect": ("Perfect foresight", f"Load and generation were known in advance. {_FLATTERS}"),
    "Forecaster(": ("Perfect foresight", f"Load and generation were known in advance. {_FLATTERS}"),
    "moving_average": ("Smoothed foresight", f"A moving average of the true future. {_FLATTERS}"),
    "MovingAverage(": ("Smoothed foresight", f"A moving average of the true future. {_FLATTERS}"),
    "persistence": ("Persistence", "Each day was expected to be like the last. No profile was read ahead."),
    "NoisyForecast(": ("Noisy foresight", "The true future with random errors, which are kinder than real ones."),
    "frames for ": ("Given forecasts", "Profiles that they leave out were known in advance."),
}
"""By how the setting `forecast` begins."""
_SMALL_SHARE = 1e-4
"""A difference in stored energy below this share of the capacity is not worth a remark."""


@dataclass(frozen=True)
class KeyFigure:
    label: str
    value: str
    context: str = ""


def heading(result: RunData) -> str:
    return result.title or f"Battery dispatch: {title_of(result)}"


def period(result: RunData) -> str:
    index, minutes = result.steps.index, result.settings["step_minutes"]
    steps = f"{counted(len(index), 'step')} of {duration(minutes)} ({duration(minutes * len(index))})"
    word = "step " if index.dtype.kind in "iuf" else ""
    return f"{steps}, from {word}{step_text(index[0])} to {step_text(index[-1])}"


def reference(result: RunData, baseline: Baseline) -> str:
    """The baseline, in words that follow "with"."""
    if savings.is_no_battery(result, baseline):
        return "no battery" if len(result.batteries) else "no control"
    words = {IDLE: "no plan", "Self-consumption": "the self-consumption rule", "MPC": "the baseline's MPC"}
    return words.get(baseline.title, baseline.title)


def forecast(result: RunData) -> KeyFigure:
    if "forecast" not in result.settings:
        return KeyFigure("Forecast assumed", "None", "This controller does not look ahead.")
    given = str(result.settings["forecast"])
    known = (words for start, words in _FORECASTS.items() if given.startswith(start))
    return KeyFigure("Forecast assumed", *next(known, ("Custom", given)))


def _cost(result: RunData, baseline: Baseline) -> KeyFigure:
    saving, currency = savings.saving(result, baseline), result.currency
    unit = "" if currency else ", in the prices' currency"
    if saving is None:
        return KeyFigure("Cost", money(result.summary["cost"], currency), f"over the run{unit}")
    costs = f"{money(saving.cost, currency)} against {money(saving.baseline_cost, currency)}"
    context = f"cost {costs} with {reference(result, baseline)}{unit}"
    if _stored_matters(result, saving.stored_mwh) and saving.stored_price is not None:
        context += f"; {money(saving.stored_value, currency, signed=True)} for stored energy"
    return KeyFigure("Money saved" if saving.total >= 0 else "Extra cost", money(abs(saving.total), currency), context)


def key_figures(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    """Each figure of this run, with the baseline's beside it if there is one."""

    def beside(label: str, unit: str, *keys: str, less: float = 0.0) -> KeyFigure:
        def shown(summary: dict[str, float | None], less: float = 0.0) -> str:
            values = [summary[key] for key in keys]
            total = sum(float("nan") if value is None else value for value in values) - less
            return amount(total, unit) if unit else f"{total:,.0f}"

        other = "" if baseline.steps is None else f"{shown(baseline.summary, less)} with {reference(result, baseline)}"
        return KeyFigure(label, shown(result.summary), other)

    def occurs(*keys: str) -> bool:
        return any(summary.get(key) for summary in (result.summary, baseline.summary) for key in keys)

    leaked_mwh = savings.self_discharge_mw(result, baseline).sum() * result.settings["step_minutes"] / 60
    figures = [
        _cost(result, baseline) if savings.is_money(result) else beside("Losses", "MWh", "loss_mwh", less=leaked_mwh),
        beside("Steps with a limit violated", "", "violation_steps"),
    ]
    if occurs("shed_mwh", "unsupplied_mwh"):
        figures.append(beside("Load not served", "MWh", "shed_mwh", "unsupplied_mwh"))
    if occurs("generation_mwh", "curtailed_mwh"):
        figures.append(beside("Energy curtailed", "MWh", "curtailed_mwh"))
    if (result.buses.role == "grid").any():
        figures.append(beside("Peak import", "MW", "peak_import_mw"))
    return figures


def _stored_matters(result: RunData, stored_mwh: float) -> bool:
    return bool(abs(stored_mwh) > _SMALL_SHARE * result.batteries.max_e_mwh.sum() > 0)


def _stored_energy(result: RunData, baseline: Baseline, saving: Saving | None) -> str:
    stored_mwh = result.summary["stored_change_mwh"] if saving is None else saving.stored_mwh
    if not _stored_matters(result, stored_mwh):
        return ""
    than = "they began with" if saving is None or savings.is_no_battery(result, baseline) else "in the baseline"
    fact = (
        f"The batteries ended with {amount(abs(stored_mwh), 'MWh')} {'more' if stored_mwh > 0 else 'less'} than {than}."
    )
    if saving is None or saving.stored_price is None or not savings.is_money(result):
        effect = "a later run would gain from it" if stored_mwh > 0 else "the figures include its use for nothing"
        return f"{fact} That energy is not valued here, so {effect}."
    price, value = money(saving.stored_price, result.currency), money(saving.stored_value, result.currency, signed=True)
    return f"{fact} At the run's mean price for buying, {price} per MWh, that is {value}, which the saving includes."


def _unequal_service(result: RunData, baseline: Baseline) -> list[str]:
    """Where the two runs did not do the same job, so that their costs alone mislead."""
    ours, other, remarks = result.summary, baseline.summary, []
    priced = result.settings.get("shed_price") is not None
    unserved = [summary["unsupplied_mwh"] + summary["shed_mwh"] * (not priced) for summary in (ours, other)]
    if abs(extra := unserved[0] - unserved[1]) > 1e-6 * ours["load_mwh"]:
        who = "This run" if extra > 0 else "The baseline"
        remarks.append(
            f"{who} served {amount(abs(extra), 'MWh')} less load. That has no price here, so it flatters that "
            "run's losses and cost."
        )
    if other["violation_steps"] > ours["violation_steps"] and ours["curtailed_mwh"] > other["curtailed_mwh"]:
        remarks.append(
            "This run curtails more than the baseline, which violates limits instead and pays nothing for that. "
            "So the limits were not cleared by batteries alone."
        )
    return remarks


def remarks(result: RunData, baseline: Baseline) -> list[str]:
    """What qualifies the key figures, a sentence or two each."""
    found = []
    if baseline.steps is not None:
        if baseline.title == IDLE and not savings.is_no_battery(result, baseline):
            found.append(
                "The baseline has the same batteries, idle. In an island they cannot stand still: there, their "
                "converters hold 1 pu and share the load, with no plan."
            )
        incomparable = savings.why_no_saving if savings.is_money(result) else savings.why_totals_differ
        found += [incomparable(result, baseline), *_unequal_service(result, baseline)]
    found += [_stored_energy(result, baseline, savings.saving(result, baseline)), *why_still(result)]
    return [remark for remark in found if remark]
