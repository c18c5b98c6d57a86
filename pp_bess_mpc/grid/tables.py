"""Quick access to a net's tables: reading and writing columns, undoing a write, and copying the net."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Array

Net = Any
"""A `pandapowerNet`."""
ASYMMETRIC = {"load": "asymmetric_load", "sgen": "asymmetric_sgen"}
"""The tables that give the same elements phase by phase."""
_ROUNDING = 1e-12
_HAS_SHORT_CUT = hasattr(pd.DataFrame, "_get_column_array")


def column(table: pd.DataFrame, name: str) -> Array:
    """For reading only. Where pandas allows it, this builds no Series, which is several times quicker."""
    if _HAS_SHORT_CUT:
        return table._get_column_array(table.columns.get_loc(name))
    return table[name].values


def numbers(table: pd.DataFrame, name: str, default: Array | float = np.nan) -> Array:
    """A column as floats, with the default where it is missing, empty or not a number."""
    if not len(table) or name not in table:
        return np.zeros(len(table)) + default
    values = column(table, name)
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        values = values.astype(float, copy=False)
    else:
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def floats(table: pd.DataFrame, name: str) -> Array:
    return np.asarray(column(table, name), float)


def write(table: pd.DataFrame, name: str, rows: Array, values: Array | float) -> None:
    """Set a column at the given positions, in place where pandas allows it."""
    target = table[name].values
    if isinstance(target, np.ndarray) and target.flags.writeable and target.dtype in (float, bool):
        target[rows] = values
        return
    changed = np.array(target, dtype=np.asarray(values).dtype)
    changed[rows] = values
    table[name] = changed


class Overrides:
    """Values that we have overwritten in the net, and can give back, unless someone has written newer ones.

    Setpoints such as a curtailed P are given back after each step.
    State, such as a backlog, is given back only if its step is repeated.
    """

    def __init__(self, written: Iterable[tuple[str, str, Array, Array, Array]] = ()) -> None:
        self.open = list(written)
        """Each has a table, a column, the rows' labels, their values before, and ours."""

    def overwrite(self, net: Net, table: str, name: str, rows: Array, values: Array) -> None:
        if len(rows):
            before = np.array(column(net[table], name)[rows], dtype=values.dtype)
            self.open.append((table, name, net[table].index.values[rows], before, values))
            write(net[table], name, rows, values)

    def add(self, net: Net, table: str, name: str, rows: Array, before: Array) -> None:
        """Remember values that have been overwritten already, so that they can be given back."""
        self.open.append((table, name, net[table].index.values[rows], before, floats(net[table], name)[rows]))

    def places(self, net: Net) -> list[tuple[str, str, Array]]:
        """The tables, columns and rows that are overwritten."""
        return [(table, name, net[table].index.get_indexer(index)) for table, name, index, _, _ in self.open]

    def cut_again(self, net: Net, table: str, name: str) -> None:
        """Where someone has rewritten a value that we had lowered, lower the new one by as much."""
        for *place, index, before, ours in self.open:
            if place == [table, name]:
                rows = net[table].index.get_indexer(index)
                theirs = floats(net[table], name)[rows]
                rewritten = theirs != ours
                ours[rewritten] = np.maximum(theirs - (before - ours), 0)[rewritten]
                before[rewritten] = theirs[rewritten]
                write(net[table], name, rows, ours)

    def give_back(self, net: Net) -> None:
        while self.open:
            table, name, index, before, ours = self.open.pop()
            rows = net[table].index.get_indexer(index)
            now = column(net[table], name)[rows]
            # Saving a net may have rounded the value.
            is_ours = np.abs(now - ours) <= _ROUNDING if now.dtype == ours.dtype == float else now == ours
            unchanged = (rows >= 0) & is_ours
            write(net[table], name, rows[unchanged], before[unchanged])


def shallow_copy(net: Net) -> Net:
    """A net that shares every table with this one."""
    net_copy: Net = dict.__new__(type(net))
    net_copy.__dict__.update({name: value for name, value in vars(net).items() if name not in net})
    dict.update(net_copy, net)
    return net_copy


def copy_for_rerun(net: Net, without: Callable[[Any], bool]) -> Net:
    """A copy with no output writer, and without the chosen controllers. It shares the profiles, which are large."""
    net_copy = shallow_copy(net)
    for name, value in net.items():
        if isinstance(value, pd.DataFrame):
            net_copy[name] = value.copy()
    net_copy.pop("output_writer", None)
    net_copy["_ppc"], net_copy["user_pf_options"] = None, dict(net.get("user_pf_options", {}))
    net_copy["_pd2ppc_lookups"] = dict(net["_pd2ppc_lookups"])
    table = net_copy["controller"] = net.controller.loc[[not without(one) for one in net.controller["object"]]].copy()
    for index, controller in table["object"].items():
        duplicate = object.__new__(type(controller))
        shared = {id(net): net_copy}
        if hasattr(controller, "data_source"):
            shared[id(controller.data_source)] = controller.data_source
        duplicate.__dict__.update(copy.deepcopy(controller.__dict__, shared))
        table.at[index, "object"] = duplicate
    return net_copy
