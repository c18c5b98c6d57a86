"""The stored form of a controller, the same for JSON, pickle and deepcopy. docs/reference/formats.md describes it."""

import json
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.control.codec import decode, encode, shown
from pp_bess_mpc.devices.battery import DISCHARGE, ENERGY, P, Q
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Overrides
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.results.versions import UNRECORDED
from pp_bess_mpc.simulation.record import Record, Segment
from pp_bess_mpc.simulation.results.last_plan import LastPlan

FORMAT = 3
_ADDED_IN_FORMAT_2 = {"dispatch": None, "foresee_schedules": True, "stored_value": None, "explain": False}
"""The MPC's newer arguments, with their defaults."""
_ADDED_IN_FORMAT_3 = {
    "undo": None,
    "has_built_in_plant": False,
    "unchecked": 0,
    "plant_reason": "",
    "has_profiles": True,
    "versions": UNRECORDED,
}
"""The record's newer parts, with the values that an older format gets."""
_RECORD: tuple[str, ...] = (
    "timed",
    "partial",
    "events",
    "binding",
    "notes",
    "elements",
    "settings",
    "objective",
    "expected",
    "has_built_in_plant",
    "unchecked",
    "plant_reason",
    "has_profiles",
    "versions",
)
"""The parts of the record that are stored as they are."""


def described(controller: Any) -> dict[str, Any]:
    """The controller's kind and arguments as numbers, text and lists."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, dict) and all(isinstance(rows, list) for rows in value.values()):
            return {str(table): plain(rows) for table, rows in value.items()}
        value = value.item() if isinstance(value, np.generic) else value
        return value if value is None or isinstance(value, bool | int | float | str) else shown(value)

    arguments = {name: plain(getattr(controller, name)) for name in controller._ARGUMENTS}
    return {"controller": type(controller).__name__, **arguments}


def to_state(controller: Any, portable: bool) -> dict[str, Any]:
    record = controller._record
    state = {
        "arguments": {name: getattr(controller, name) for name in controller._ARGUMENTS},
        "record": {
            **{name: getattr(record, name) for name in _RECORD},
            "labels": pd.Index(record.labels, tupleize_cols=False),
            "undo": record.undo and (record.undo[0], record.undo[1].open),
            "segments": [(segment.columns, np.array(segment.rows)) for segment in record.segments],
        },
        "plans": {key: (made, _stored_plan(plan)) for key, (made, plan) in controller._plans.items()},
        "overrides": controller._overrides.open,
        "first_soc": controller._first_soc,
        "last_plan": None if (plan := controller._last_plan()) is None else vars(plan),
    }
    encoded = encode(state, portable)
    return {"format": FORMAT, "index": int(controller.index), "state": json.dumps(encoded) if portable else encoded}


def from_state(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of the controller."""
    if stored.get("format") not in range(1, FORMAT + 1):
        raise BessError(
            f"This net's battery controller is in format {stored.get('format')}, and this release reads up to format "
            f"{FORMAT}. Upgrade pp-bess-mpc."
        )
    state = decode(json.loads(stored["state"]) if isinstance(stored["state"], str) else stored["state"])
    if stored["format"] == 1:
        state = _from_format_1(state)
    kept, overrides = _ADDED_IN_FORMAT_3 | state["record"], Overrides(state["overrides"])
    record = Record(
        **{name: kept[name] for name in _RECORD},
        labels=kept["labels"].tolist(),
        undo=kept["undo"] and (kept["undo"][0], Overrides(kept["undo"][1])),
        segments=[Segment(columns, list(rows)) for columns, rows in kept["segments"]],
    )
    plans = {key: (made, _restored_plan(plan)) for key, (made, plan) in state["plans"].items()}
    own = {"index": stored["index"], "matching_params": {}, "_record": record, "_plans": plans, "_overrides": overrides}
    last_plan = None if state["last_plan"] is None else LastPlan(**state["last_plan"])
    return {**state["arguments"], **own, "_first_soc": state["first_soc"], "_plan": last_plan}


def _stored_plan(plan: Trajectory) -> dict[str, Any]:
    """The soft rank is stored under the name `relaxation`."""
    fields = dict(vars(plan))
    fields["relaxation"] = int(fields.pop("soft_rank"))
    return fields


def _restored_plan(stored: dict[str, Any]) -> Trajectory:
    fields = dict(stored)
    return Trajectory(soft_rank=Rank(fields.pop("relaxation")), **fields)


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Its plans held all controls in one array, the batteries' P and Q first. The next plan finds the cuts again."""
    plans = {}
    for key, (made, blocks, relief, arrays) in state["plans"].items():
        batteries = arrays["energy"].shape[1]
        p, q = arrays["u"][:, :batteries], arrays["u"][:, batteries : 2 * batteries]
        plan = {
            "blocks": blocks,
            "relaxation": (Rank.NONE, Rank.LAST_RESORTS, Rank.CURRENTS)[relief],
            "v": arrays["v"],
            "values": {P: p, Q: q, DISCHARGE: arrays["discharge"], ENERGY: arrays["energy"]},
            "marginal_price": arrays["marginal_price"],
        }
        plans[key] = made, plan
    state["record"]["binding"] = []
    if "horizon_steps" in state["arguments"]:
        state["arguments"] |= _ADDED_IN_FORMAT_2
        if state["record"]["settings"]:
            state["record"]["settings"] |= _ADDED_IN_FORMAT_2
    return state | {"plans": plans, "overrides": state["loans"], "first_soc": {}, "last_plan": None}
