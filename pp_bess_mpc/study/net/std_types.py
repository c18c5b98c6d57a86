"""Replacing a line or a transformer by one of another standard type."""

import numpy as np
import pandapower as pp
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.study.faults import suggestion

_ZERO_SEQUENCE = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
}
_CONNECTION = ("shift_degree", "vector_group")
"""A transformer keeps these, since another phase shift would drive a current round any mesh."""
_MOST_RATIO = 1.2
"""The largest ratio allowed between a winding's rated voltage and that of its bus."""


def change_type(net: Net, table: str, indices: list[int], name: str) -> None:
    """Zero-sequence data that the type lacks become unknown, since those in the net were the old element's."""
    types = net.std_types[table]
    if name not in types:
        raise BessError(
            f"The net has no {table} type {name!r}.{suggestion(name, types)} pandapower.available_std_types lists them."
        )
    rows, new = net[table], types[name]
    for column in _ZERO_SEQUENCE[table]:
        if column in rows or column in new:
            rows.loc[indices, column] = new.get(column, np.nan)
    for index in indices:
        old = rows.loc[index].copy()
        if table == "trafo":
            _check_voltages(net, old, name)
        pp.change_std_type(net, index, name, table)
        if table == "trafo":
            _connect_as_before(rows, index, old)


def _check_voltages(net: Net, trafo: pd.Series, name: str) -> None:
    for side in ("hv", "lv"):
        rated_kv, bus_kv = net.std_types["trafo"][name][f"vn_{side}_kv"], net.bus.vn_kv.at[trafo[f"{side}_bus"]]
        if not 1 / _MOST_RATIO < rated_kv / bus_kv < _MOST_RATIO:
            raise BessError(
                f"{name!r} has a winding for {rated_kv:g} kV, but trafo {trafo.name} is at a bus of {bus_kv:g} kV. "
                "Choose a type for these voltages, or name other rows."
            )


def _connect_as_before(rows: pd.DataFrame, index: int, old: pd.Series) -> None:
    """The tap stands as far from neutral as the old one did, if pandapower applied that."""
    for column in (column for column in _CONNECTION if pd.notna(old.get(column))):
        rows.at[index, column] = old[column]
    was_applied = pd.notna(old.get("tap_changer_type")) and pd.notna(old.tap_pos) and pd.notna(old.tap_neutral)
    new, offset = rows.loc[index], old.tap_pos - old.tap_neutral if was_applied else 0
    rows.at[index, "tap_pos"] = np.clip(new.tap_neutral + offset, new.tap_min, new.tap_max)
    if "tap_dependency_table" in rows:
        rows.at[index, "tap_dependency_table"] = False
