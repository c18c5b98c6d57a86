"""The few figures of other runs over the same steps that a report sets beside a result."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.results.comparing import given_baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.phases import is_three_phase
from pp_bess_mpc.results.yearly import yearly

SCHEDULE, WITHOUT, CLOSED_LOOP = "schedule", "without_new_batteries", "closed_loop"
SETS_ALONE = "sets_alone"
NPV_BY_SIZE = "npv_by_size"
RESERVED = ("idle", "self_consumption", "mpc", SCHEDULE, WITHOUT, CLOSED_LOOP, SETS_ALONE)
"""Any other run is a user's own rule."""
_FIGURES = (
    "cost",
    "stored_change_mwh",
    "violation_steps",
    "diverged_steps",
    "curtailed_mwh",
    "shed_mwh",
    "unsupplied_mwh",
    "loss_mwh",
    "fuel_cost",
    "renewable_percent",
    "throughput_mwh",
    "peak_import_mw",
)


def set_beside(result: RunData, name: str, other: RunData) -> None:
    """Make `other` a row of `result.other_runs`."""
    if not given_baseline(result, other).same_prices:
        raise BessError(
            f"The {name} was run with another objective, so its cost cannot be compared. Give both the same."
        )
    if is_three_phase(result) != is_three_phase(other):
        raise BessError(
            f"Only one of the {name} and the result is a three-phase run, so their limits and losses cannot be "
            "compared. Give both the same three_phase."
        )
    figures = {key: np.nan if other.summary[key] is None else float(other.summary[key]) for key in _FIGURES}
    figures["yearly_cost"] = yearly(other, figures["cost"], other.bill)
    figures["replan_steps"] = float(other.settings.get("replan_steps", 1))
    row = pd.DataFrame([figures | {"forecast": str(other.settings.get("forecast", ""))}], pd.Index([name], name="run"))
    kept = result.other_runs.drop(index=name, errors="ignore")
    result.other_runs = pd.concat([kept, row]) if len(kept) else row


def set_no_supply_beside(result: RunData) -> None:
    """For an island that only the new batteries can hold: without them, no load is served and nothing is spent."""
    set_beside(result, WITHOUT, result)
    result.other_runs.loc[WITHOUT, [*_FIGURES, "yearly_cost"]] = 0.0
    result.other_runs.loc[WITHOUT, "unsupplied_mwh"] = result.summary["demand_mwh"]


def yearly_cost(result: RunData, run: str | None = None, stored_price: float = 0.0) -> float:
    """A year's cost of the result, or of the `run` among its `other_runs`. NaN if that is not known.

    Load that was cut off costs `shed_price`, as load that was shed does. Energy left in the batteries is credited at
    `stored_price`.
    """
    if run is None:
        figures, cost = result.summary, np.nan if result.summary["cost"] is None else result.summary["cost"]
        cost = yearly(result, cost, result.bill)
    elif run in result.other_runs.index and result.other_runs.diverged_steps[run] == result.summary["diverged_steps"]:
        figures = result.other_runs.loc[run].to_dict()
        cost = figures.get("yearly_cost", np.nan)
    else:
        return np.nan
    unsupplied = figures.get("unsupplied_mwh", result.summary["unsupplied_mwh"])
    lost = (result.settings.get("shed_price") or 0.0) * unsupplied
    return float(cost + yearly(result, lost - stored_price * figures["stored_change_mwh"], None))


def yearly_saving_of(result: RunData, run: str | None = None, stored_price: float = 0.0) -> float:
    """For a sizing: the yearly cost with nothing new, less that of the result or of another `run`."""
    return yearly_cost(result, WITHOUT, stored_price) - yearly_cost(result, run, stored_price)


def make_pending(result: RunData, name: str) -> None:
    """Make the run or the table of this name, if it is still to be made."""
    if result._pending_runs is None or name not in result._pending_runs:
        return
    if isinstance(made := result._pending_runs[name](), pd.DataFrame):
        setattr(result, name, made)
    else:
        set_beside(result, name, made)
    del result._pending_runs[name]


def run_pending(
    result: RunData, before_each: Callable[[str], None] = lambda _: None, after_each: Callable[[], None] = lambda: None
) -> None:
    """Make the runs that the report still needs. Each can take as long as the result's did. A failure leaves a note."""
    for name in list(result._pending_runs or ()):
        before_each(name)
        try:
            make_pending(result, name)
        except Exception as error:  # It runs the user's own controllers, which may raise anything.
            result.notes.append(f"The report's run {name!r} failed with {type(error).__name__}: {error}")
        after_each()
    result._pending_runs = None
