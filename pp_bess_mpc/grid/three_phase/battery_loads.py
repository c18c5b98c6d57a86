"""`runpp_3ph` ignores `net.storage`. So for its load flows, extra asymmetric loads stand in for the batteries.

The storage rows are at zero meanwhile, so that nothing counts twice.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Complexes, Indices
from pp_bess_mpc.grid.adapters.batteries import set_power
from pp_bess_mpc.grid.tables import Net, column, write
from pp_bess_mpc.physics.phases import PHASES

_TABLE = "asymmetric_load"
_NAME = "pp_bess_mpc: a battery's power, for one load flow"


class _Tripwire(dict[str, Any]):
    """Calls `on_drop` when a load flow fails.

    pandapower then calls no controller, but it does drop `net._ppc`. So this object is put there.
    """

    def __init__(self, on_drop: Callable[[], None]) -> None:
        self.on_drop = on_drop

    def __del__(self) -> None:
        self.on_drop()

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()


class BatteryLoads:
    """Puts the extra loads into the net. They stay until `end`, or until a load flow fails."""

    def __init__(self, net: Net, rows: Indices, mva: Complexes) -> None:
        """`mva` is the power of these rows of `net.storage`, indexed [battery, phase]."""
        self._net, self._rows, self._mva, self._own = net, rows, mva, net[_TABLE]
        columns: dict[str, Any] = {"name": _NAME, "bus": column(net["storage"], "bus")[rows], "type": "wye"}
        columns |= {"scaling": 1.0, "in_service": True}
        for phase, power in zip(PHASES, mva.T, strict=True):
            columns |= {f"p_{phase}_mw": power.real, f"q_{phase}_mvar": power.imag}
        first = int(self._own.index.max()) + 1 if len(self._own) else 0
        added = pd.DataFrame(columns, range(first, first + len(rows)))
        net[_TABLE] = pd.concat([self._own, added]) if len(self._own) else added
        set_power(net, rows, np.zeros(len(rows)), np.zeros(len(rows)))
        self.is_open = True
        net["_ppc"] = _Tripwire(self._end_if_failed)

    def _end_if_failed(self) -> None:
        """A balanced load flow, such as a user's function may run first, puts its own case in the tripwire's place."""
        if self._net.get("_ppc") is None:
            self.end()

    def end(self) -> None:
        """The net gets its own table back, with what others have written meanwhile, and its results lose our rows."""
        if not self.is_open:
            return
        self.is_open, net, own = False, self._net, self._own
        net["_ppc"] = None
        now, net[_TABLE] = net[_TABLE], own
        for name in (name for name in own if len(own) and own[name].dtype in (float, bool)):
            values = np.asarray(column(now, name)[: len(own)], own[name].dtype)
            if values.tobytes() != column(own, name).tobytes():
                write(own, name, np.arange(len(own)), values)
        total = self._mva.sum(axis=1)
        set_power(net, self._rows, total.real, total.imag)
        for table in (f"res_{_TABLE}", f"res_{_TABLE}_3ph"):
            if len(net.get(table, ())) == len(now):
                net[table] = net[table].iloc[: len(own)].copy()
        if len(results := net.get("res_storage_3ph", ())) == len(net["storage"]):
            self._show_in(results)

    def _show_in(self, results: pd.DataFrame) -> None:
        by_name = {"p_mw": self._mva.sum(axis=1).real, "q_mvar": self._mva.sum(axis=1).imag}
        for phase, power in zip(PHASES, self._mva.T, strict=True):
            by_name |= {f"p_{phase}_mw": power.real, f"q_{phase}_mvar": power.imag}
        for name, values in by_name.items():
            if name not in results:
                results[name] = 0.0
            write(results, name, self._rows, values)


def drop_stray_rows(net: Net) -> None:
    """Remove the extra loads that an interrupted run has left in a net, and so perhaps in its file."""
    if isinstance(net.get("_ppc"), _Tripwire):
        net["_ppc"] = None
    table = net[_TABLE]
    if len(table) and column(table, "name")[-1] == _NAME:
        net[_TABLE] = table[table["name"] != _NAME].copy()
