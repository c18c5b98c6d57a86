"""How the report speaks of a run: its heading, its period, its baseline, and the form of a key figure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_bess_mpc.report.headline import saving as savings
from pp_bess_mpc.report.wording import counted, duration, step_text
from pp_bess_mpc.results.appraising import built_pv
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.comparing import FOLLOWING, IDLE, OWN, other_stored_mw, title_of
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.phases import is_three_phase

_NEGLIGIBLE_SHARE = 2e-3
"""Of the demand."""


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


def supplied_by_batteries_mwh(result: RunData, figures: Any) -> float:
    """An estimate from the summary `figures` of some run, or 0 if it is negligible.

    Charging does not count. A battery that only takes up a set's minimum load acts as a dump load, and saves no fuel.
    """
    given_mwh = float(figures["throughput_mwh"] - figures["stored_change_mwh"]) / 2
    return given_mwh if given_mwh > _NEGLIGIBLE_SHARE * result.summary["demand_mwh"] else 0.0


def reference(result: RunData, baseline: Baseline) -> str:
    """The baseline, in words that follow "with"."""
    return ("the new PV and " if baseline_has_new_pv(result, baseline) else "") + _control(result, baseline)


def baseline_has_new_pv(result: RunData, baseline: Baseline) -> bool:
    """A sizing's baseline is the sized net with no plan, and so not what its investment is measured against."""
    if baseline.steps is None or built_pv(result).empty:
        return False
    return bool(np.allclose(baseline.steps.available_mw, result.steps.available_mw, equal_nan=True))


def _control(result: RunData, baseline: Baseline) -> str:
    if savings.is_no_battery(result, baseline):
        assert baseline.steps is not None
        if not len(result.batteries):
            return "no control"
        batteries = "these batteries idle" if other_stored_mw(baseline.steps).any() else "no battery"
        # What a plan gains with generators or flexible loads is not the batteries' doing.
        has_more = result.settings.get("dispatch") and (result.unit_p_mw.shape[1] or result.backlog_mwh.shape[1])
        return f"{batteries} and no plan" if has_more else batteries
    if (
        baseline.title == IDLE
        and savings.is_on_fuel(result)
        and not supplied_by_batteries_mwh(result, baseline.summary)
    ):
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
