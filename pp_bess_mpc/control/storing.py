"""The stored form of a controller, the same for JSON, pickle and deepcopy. docs/formats.md describes it."""

import json
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.control.codec import decode, encode, shown
from pp_bess_mpc.control.record import Record, Segment
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Loans
from pp_bess_mpc.mpc.situation import Trajectory

FORMAT = 1
_RECORD = ("timed", "partial", "events", "notes", "elements", "settings", "objective", "expected")


def described(controller: Any) -> dict[str, Any]:
    """The controller's kind and arguments as numbers, text and lists."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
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
            "grid_mw": np.array(record.grid_mw),
            "segments": [(segment.columns, np.array(segment.rows)) for segment in record.segments],
        },
        "plans": {
            key: (made, plan.blocks, int(plan.relief), plan.arrays()) for key, (made, plan) in controller._plans.items()
        },
        "loans": controller._loans.open,
    }
    encoded = encode(state, portable)
    return {"format": FORMAT, "index": int(controller.index), "state": json.dumps(encoded) if portable else encoded}


def from_state(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of the controller."""
    if stored.get("format") != FORMAT:
        raise BessError(
            f"This net's battery controller is in format {stored.get('format')}, and this release reads format "
            f"{FORMAT}. Upgrade pp-bess-mpc."
        )
    state = decode(json.loads(stored["state"]) if isinstance(stored["state"], str) else stored["state"])
    kept, loans = state["record"], Loans()
    loans.open = state["loans"]
    record = Record(
        **{name: kept[name] for name in _RECORD},
        labels=kept["labels"].tolist(),
        grid_mw=kept["grid_mw"].tolist(),
        segments=[Segment(columns, list(rows)) for columns, rows in kept["segments"]],
    )
    plans = {
        key: (made, Trajectory(blocks, relief, **arrays))
        for key, (made, blocks, relief, arrays) in state["plans"].items()
    }
    own = {"index": stored["index"], "matching_params": {}, "_record": record, "_plans": plans, "_loans": loans}
    return {**state["arguments"], **own}
