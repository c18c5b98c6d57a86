"""Finding the baseline of a result: another run that the user gives, or the same run with idle batteries."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import RunData

IDLE, FOLLOWING, OWN = "Idle batteries", "Load following", "Your own controller"
_TITLES = {
    "IdleController": IDLE,
    "SelfConsumptionController": "Self-consumption",
    "RuleController": "Your own rule",
    "MPCController": "MPC",
}


def other_stored_mw(steps: pd.DataFrame) -> Floats:
    """What went into the batteries that the run's controller left to others, in each step."""
    return np.nan_to_num(steps.other_stored_mw.to_numpy(float))


def title_of(result: RunData) -> str:
    """What controlled the run, in the report's words."""
    controller = str(result.settings.get("controller", "This run"))
    if controller in ("SelfConsumptionController", "_LoadFollowing") and result.settings.get("dispatch"):
        return FOLLOWING
    if controller == "IdleController" and result.batteries.empty and other_stored_mw(result.steps).any():
        return OWN
    return _TITLES.get(controller, controller)


def _title_beside(result: RunData, other: RunData) -> str:
    """The title of `other` as a baseline.

    An `IdleController` may only have recorded a user's own controller. Its other storage rows then differ from ours.
    """
    if (title := title_of(other)) not in (IDLE, OWN):
        return title
    ours, theirs = (other_stored_mw(run.steps) for run in (result, other))
    both = (result.steps.converged & other.steps.converged.to_numpy()).to_numpy()
    return OWN if theirs.any() and not np.allclose(ours[both], theirs[both]) else IDLE


def _same_prices(result: RunData, other: RunData) -> bool:
    """An objective's description hides the values of a Series, so the tables of prices must agree too."""
    shared = result.prices.columns.intersection(other.prices.columns)
    ours, theirs = (run.prices[shared].to_numpy(float) for run in (result, other))
    same_terms = result.settings.get("objective") == other.settings.get("objective")
    return same_terms and np.allclose(ours, theirs, equal_nan=True)


def given_baseline(result: RunData, other: RunData) -> Baseline:
    if other.steps.index.tolist() != result.steps.index.tolist():
        spans = [f"{len(run.steps)} from {run.steps.index[0]} to {run.steps.index[-1]}" for run in (other, result)]
        raise BessError(
            f"The baseline has other time steps ({spans[0]}) than the result ({spans[1]}), so their totals cannot be "
            "compared. Run both over the same steps, or pass baseline=False."
        )
    bill, meter_mw = (table if table.shape[1] else None for table in (other.bill, other.meter_mw))
    same_prices = _same_prices(result, other)
    title = _title_beside(result, other)
    return Baseline(title, other.summary, other.steps, same_prices=same_prices, bill=bill, meter_mw=meter_mw)


def idle_baseline(result: RunData) -> Baseline:
    """The same run with idle batteries. That is slow, so the result keeps it, or the reason why it failed."""
    if result._baseline is None:
        result._baseline = _replayed(result)
    return result._baseline


def _replayed(result: RunData) -> Baseline:
    if result._idle is None:
        if title_of(result) == IDLE:
            return Baseline(reason="The batteries were idle in this run itself.")
        if title_of(result) == OWN:
            return Baseline(reason="Your own controller moved the batteries. Give a run without it as the baseline.")
        return Baseline(
            reason="The net was not kept as it stood at the start. That happens when a run is continued, stored or "
            "stepped with run_control, or holds a controller that cannot be copied."
        )
    try:
        idle = result._idle(result)
        if idle is not None:
            # Whichever class ran it, it has this run's objective, and follows the load or has idle batteries.
            title = FOLLOWING if title_of(idle) == FOLLOWING else IDLE
            return replace(given_baseline(result, idle), title=title, same_prices=True)
    except Exception as error:  # It runs the user's own controllers, which may raise anything.
        return Baseline(reason=f"The run with idle batteries failed with {type(error).__name__}: {error}")
    return Baseline(
        reason="The run with idle batteries met other loads than this one, as happens when a script changes the net "
        "along the way."
    )
