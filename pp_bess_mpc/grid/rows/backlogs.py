"""The flexible loads' backlogs, as two columns of `net.load`.

`backlog_mwh` is the total, which users may write. `backlog_parts` is JSON text: for each time step that is still owed
something, the oldest first, [hours since it began, MWh, Mvarh].
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.flexible_loads import Backlog
from pp_bess_mpc.errors import Fault, InputError
from pp_bess_mpc.grid.tables import Net, Overrides, column, numbers

TOTAL, PARTS = "backlog_mwh", "backlog_parts"
_ROUNDED_MWH = 1e-9
"""Saving a net may round the total by this much."""


def _parts(text: Any) -> Floats | None:
    """Indexed [part, entry], or None if the text is not ours."""
    try:
        parts = np.array(json.loads(text) if isinstance(text, str) and text else [], float).reshape(-1, 3)
    except (TypeError, ValueError):
        return None
    return parts if np.isfinite(parts).all() and (parts[:, :2] > 0).all() else None


def _stored(net: Net, rows: Indices) -> tuple[Floats, list[Floats | None]]:
    texts = column(net["load"], PARTS)[rows] if PARTS in net["load"] else [""] * len(rows)
    return numbers(net["load"], TOTAL, 0.0)[rows], [_parts(text) for text in texts]


def backlog_faults(net: Net, rows: Indices) -> list[Fault]:
    faults = []
    for label, total, parts in zip(net.load.index[rows], *_stored(net, rows), strict=True):
        if not 0 <= total < np.inf:
            faults.append(Fault("load", label, TOTAL, "it is negative or infinite", "Give what is owed, or 0"))
        if parts is None:
            faults.append(Fault("load", label, PARTS, "it is not as a run left it", 'Set it to ""'))
    return faults


def read_backlogs(net: Net, rows: Indices, base_mva: float, step_hours: float) -> list[Backlog]:
    """The backlogs in per unit.

    If the user has lowered a total, its oldest parts go. What the user has added counts as asked for one step ago.
    """
    backlogs = []
    for total, parts in zip(*_stored(net, rows), strict=True):
        if parts is None or not 0 <= total < np.inf:
            raise InputError(backlog_faults(net, rows))
        backlog = Backlog(parts[:, 0], parts[:, 1] / base_mva, parts[:, 2] / base_mva)
        added_mwh = total - parts[:, 1].sum()
        if added_mwh > _ROUNDED_MWH:
            backlog = backlog.with_newest(step_hours, added_mwh / base_mva, 0.0)
        elif added_mwh < -_ROUNDED_MWH:
            backlog = backlog.newest(total / base_mva)
        backlogs.append(backlog)
    return backlogs


def write_backlogs(net: Net, undo: Overrides, rows: Indices, backlogs: Sequence[Backlog], base_mva: float) -> None:
    if not len(rows):
        return
    for name, empty in ((TOTAL, 0.0), (PARTS, "")):
        if name not in net["load"]:
            net["load"][name] = empty
    parts = [np.column_stack([one.waited, one.energy * base_mva, one.reactive * base_mva]) for one in backlogs]
    undo.overwrite(net, "load", TOTAL, rows, np.array([one[:, 1].sum() for one in parts]))
    undo.overwrite(net, "load", PARTS, rows, np.array([json.dumps(one.tolist()) for one in parts], object))


def age_backlogs(net: Net, hours: float) -> None:
    """Let so many hours pass, in which nothing is asked for or served."""
    if PARTS not in net["load"]:
        return
    texts = net["load"][PARTS].tolist()
    for row, parts in enumerate(map(_parts, texts)):
        if parts is not None and len(parts):
            texts[row] = json.dumps((parts + np.array([hours, 0, 0])).tolist())
    net["load"][PARTS] = texts
