"""What an investment gains: with a controller that could be built, and at best, with perfect foresight."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_bess_mpc.report.headline import saving as savings
from pp_bess_mpc.report.headline.forecast import forecast_words, has_foresight, own_forecast
from pp_bess_mpc.report.headline.opening import reference
from pp_bess_mpc.results.appraising import appraisal_of, built_pv, is_sized
from pp_bess_mpc.results.baseline import SKIPPED, Baseline
from pp_bess_mpc.results.comparing import title_of
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.finance import Appraisal
from pp_bess_mpc.results.other_runs import CLOSED_LOOP, SCHEDULE, WITHOUT, yearly_cost, yearly_saving_of
from pp_bess_mpc.results.yearly import yearly

_BEST_SCHEDULE = "Best schedule, with perfect foresight"


@dataclass(frozen=True, eq=False)
class Outcome:
    """One way of running what was bought."""

    label: str
    figures: Mapping[str, Any]
    """Its summary, or its row of `other_runs`."""
    yearly_saving: float = np.nan
    appraisal: Appraisal | None = None
    yearly_cost: float = np.nan
    """That of the run with nothing new, less `yearly_saving`."""


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Each is None if no such run was made."""

    real: Outcome | None
    """By a controller that cannot read ahead."""
    best: Outcome | None
    """The best schedule, or failing that the result's own run if it has foresight."""
    without: Outcome | None
    """What the savings are measured against."""
    own: Outcome
    """The result's own run. It is neither `real` nor `best` if it is an MPC with foresight, and both were made."""

    @property
    def foresight(self) -> str:
        """The words that mark `best`. An MPC sees only its horizon, so only a schedule is a bound."""
        return "at best, with foresight" if self.best and self.best.label == _BEST_SCHEDULE else "with foresight"

    @property
    def headline(self) -> Outcome:
        found = self.real or self.best
        assert found is not None
        return found


def advantage(result: RunData, baseline: Baseline, name: str, per_year: bool = False) -> float:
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


def _saving_of_sizing(result: RunData, baseline: Baseline, run: str | None) -> float:
    """The yearly saving of the result, or of another `run`, against the net with nothing new."""
    if "yearly_cost" in result.other_runs:
        return yearly_saving_of(result, run, savings.stored_price(result, SKIPPED) or 0.0)
    # A result of format 2 has no yearly costs of its other runs.
    ours = -advantage(result, baseline, WITHOUT, per_year=True)
    return ours if run is None else ours + advantage(result, baseline, run, per_year=True)


def _label(forecast: tuple[str, str]) -> str:
    return f"Closed loop. Forecast: {forecast[0]}"


def outcomes(result: RunData, baseline: Baseline) -> Outcomes | None:
    """None unless the result is a sizing that built something, or has been appraised."""
    others, without = result.other_runs, None
    if is_sized(result):
        if result.sizing.empty and built_pv(result).empty:
            return None
        saving = _saving_of_sizing(result, baseline, None)
        before = yearly_cost(result, WITHOUT, savings.stored_price(result, SKIPPED) or 0.0)
        if WITHOUT in others.index:
            without = Outcome("Without the new equipment", others.loc[WITHOUT], yearly_cost=before)
    elif "finance" in result.settings and (costs := savings.yearly_costs(result, baseline)) is not None:
        before, saving = costs[0], costs[0] - costs[1]
        without = Outcome(f"With {reference(result, baseline)}", baseline.summary, yearly_cost=before)
    else:
        return None

    def outcome(label: str, figures: Any, saved: float) -> Outcome:
        appraisal = appraisal_of(result, saved) if savings.is_money(result) else None
        return Outcome(label, figures, saved, appraisal, before - saved)

    def other(name: str) -> Outcome | None:
        if name not in others.index:
            return None
        label = _BEST_SCHEDULE if name == SCHEDULE else _label(forecast_words(others.forecast[name]))
        if is_sized(result):
            return outcome(label, others.loc[name], _saving_of_sizing(result, baseline, name))
        return outcome(label, others.loc[name], saving + advantage(result, baseline, name, per_year=True))

    label = _label(own_forecast(result)) if "forecast" in result.settings else title_of(result)
    own = outcome(_BEST_SCHEDULE if title_of(result) == "Schedule" else label, result.summary, saving)
    if has_foresight(result):
        return Outcomes(other(CLOSED_LOOP), other(SCHEDULE) or own, without, own)
    return Outcomes(own, other(SCHEDULE), without, own)
