"""The few figures of other runs over the same steps that a report sets beside a result."""

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.results.comparing import given_baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.phases import is_three_phase
from pp_bess_mpc.results.yearly import yearly

SCHEDULE, WITHOUT, CLOSED_LOOP = "schedule", "without_new_batteries", "closed_loop"
SETS_ALONE = "sets_alone"
RESERVED = ("idle", "self_consumption", "mpc", SCHEDULE, WITHOUT, CLOSED_LOOP, SETS_ALONE)
"""Any other run is a user's own rule."""
_FIGURES = (
    "cost",
    "stored_change_mwh",
    "violation_steps",
    "diverged_steps",
    "curtailed_mwh",
    "shed_mwh",
    "loss_mwh",
    "fuel_cost",
    "renewable_percent",
    "throughput_mwh",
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
    row = pd.DataFrame([figures | {"forecast": str(other.settings.get("forecast", ""))}], pd.Index([name], name="run"))
    kept = result.other_runs.drop(index=name, errors="ignore")
    result.other_runs = pd.concat([kept, row]) if len(kept) else row


def run_pending(result: RunData) -> None:
    """Each may take as long as the result's own run did. One that fails leaves a note."""
    for name in list(result._pending_runs or ()):
        assert result._pending_runs is not None
        try:
            set_beside(result, name, result._pending_runs[name]())
        except Exception as error:  # It runs the user's own controllers, which may raise anything.
            result.notes.append(f"The report's run {name!r} failed with {type(error).__name__}: {error}")
        del result._pending_runs[name]
