"""From a study whose controller's type is "schedule" or "size" to the call that runs it."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning.scheduling import Schedule, add_schedule, for_whole_period, schedule, without_our_controllers
from pp_bess_mpc.planning.sizing import checked_candidates, size_batteries
from pp_bess_mpc.result import Result
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.names import Names
from pp_bess_mpc.study.schema.money import SizingSpec

WHOLE_PERIOD = {"schedule": "the best schedule", "size": "the best sizes"}
"""The types of controller that plan a whole period at once, and what each finds."""
Planned = Callable[[bool], Result]
"""Runs the study, with or without showing progress."""


def sizing_arguments(net: Net, kind: str, spec: SizingSpec | None, findings: Findings) -> dict[str, Any]:
    if kind != "size":
        return {}
    if spec is None:
        findings.fault("sizing", "It is missing. Give a [sizing] table with buses and the two annual prices.")
        return {}
    with findings.at("sizing.buses"):
        return spec.given(but=("keep_batteries",)) | {"buses": list(map(Names(net, "bus").find, spec.buses))}
    return {}


def planned(
    net: Net, steps: pd.Index, minutes: float, options: dict[str, Any], sizing: dict[str, Any], notes: list[str]
) -> Planned:
    """A schedule drops a study's keys for the closed loop without a note, since `run` needs them."""
    if sizing:
        candidates = checked_candidates(net, list(steps), minutes, **sizing, **options)
        twin, _, whole = candidates.added(candidates.as_large_as(1.0))
        Schedule(twin, len(steps), minutes, **whole).check(twin, steps)
        return lambda verbose: size_batteries(net, steps, minutes, verbose=verbose, **sizing, **options).result
    whole, twin = for_whole_period(options)[0], without_our_controllers(net)
    notes += add_schedule(twin, len(steps), minutes, whole).check(twin, steps)
    return lambda verbose: schedule(net, steps, minutes, verbose=verbose, **whole)
