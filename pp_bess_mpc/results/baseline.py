"""The run that a report measures a result against."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_bess_mpc.errors import BessError

if TYPE_CHECKING:
    from pp_bess_mpc.results.result import Result

_TITLES = {"IdleController": "Idle batteries", "SelfConsumptionController": "Self-consumption", "MPCController": "MPC"}
IDLE = _TITLES["IdleController"]


@dataclass(frozen=True, eq=False)
class Baseline:
    """As much of another run as a report shows. With no such run, `steps` is None and `reason` says why."""

    title: str = ""
    summary: dict[str, Any] = field(default_factory=dict)
    steps: pd.DataFrame | None = None
    reason: str = ""


SKIPPED = Baseline(reason="The result was saved without one.")


def title_of(result: "Result") -> str:
    controller = str(result.settings.get("controller", "This run"))
    return _TITLES.get(controller, controller)


def given_baseline(result: "Result", other: "Result") -> Baseline:
    if other.steps.index.tolist() != result.steps.index.tolist():
        spans = [f"{len(run.steps)} from {run.steps.index[0]} to {run.steps.index[-1]}" for run in (other, result)]
        raise BessError(
            f"The baseline has other time steps ({spans[0]}) than the result ({spans[1]}), so their totals cannot be "
            "compared. Run both over the same steps, or pass baseline=False."
        )
    return Baseline(title_of(other), other.summary, other.steps)


def idle_baseline(result: "Result") -> Baseline:
    """It may take as long as the run's load flows did, so the result keeps it, and keeps a failure too."""
    if result._baseline is None:
        result._baseline = _replayed(result)
    return result._baseline


def _replayed(result: "Result") -> Baseline:
    if result._idle is None:
        if title_of(result) == IDLE:
            return Baseline(reason="The batteries were idle in this run itself.")
        return Baseline(
            reason="The net was not kept as it stood at the start. That happens when a run is continued, stored or "
            "stepped with run_control, or holds a controller that cannot be copied."
        )
    try:
        idle = result._idle(result)
        if idle is not None:
            return given_baseline(result, idle)
    except Exception as error:  # It runs the user's own controllers, which may raise anything.
        return Baseline(reason=f"The run with idle batteries failed with {type(error).__name__}: {error}")
    return Baseline(
        reason="The run with idle batteries met other loads than this one, as happens when a script changes the net "
        "along the way."
    )
