"""The net and the options that a plan or a baseline takes from those that the user gave."""

from collections.abc import Mapping
from typing import Any

from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.grid.tables import Net, copy_for_rerun

_CLOSED_LOOP_ONLY = ("horizon_steps", "forecast", "foresee_schedules", "explain", "replan_steps")
_OF_A_BASELINE = ("objective", "storage", "dispatch", "three_phase")


def without_our_controllers(net: Net) -> Net:
    """A copy of the net, to which a controller of ours can be added."""
    return copy_for_rerun(net, without=lambda other: isinstance(other, BatteryController))


def for_whole_period(options: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Drop the options that only a closed loop has. Also returns a note on each that the user had set."""
    matters = {
        "horizon_steps": "horizon_steps" in options,
        "forecast": not (isinstance(forecast := options.get("forecast", "perfect"), str) and forecast == "perfect"),
        "replan_steps": options.get("replan_steps", 1) != 1,
        "foresee_schedules": not options.get("foresee_schedules", True),
    }
    notes = [f"{name} has no effect, since a schedule knows its whole period." for name in matters if matters[name]]
    return {name: value for name, value in options.items() if name not in _CLOSED_LOOP_ONLY}, notes


def for_a_baseline(options: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the options that a controller with no plan takes too."""
    return {name: options[name] for name in _OF_A_BASELINE if name in options}
