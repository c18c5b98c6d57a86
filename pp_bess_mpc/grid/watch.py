"""Noticing a change in a net's tables, cheaply enough to look in every step."""

from collections.abc import Iterable
from operator import is_
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.grid.inventory import EVERY_COLUMN, Column, by_table
from pp_bess_mpc.grid.tables import Net, column

Snapshot = tuple[bytes | str, ...]
"""Equal snapshots mean equal values. It can be a dict's key."""


def _storage(table: pd.DataFrame) -> list[Any]:
    """The objects that hold a table's data. While they stay the same, a view of a column shows its present values."""
    try:
        return [table.columns, *[block.values for block in table._mgr.blocks]]
    except AttributeError:  # A pandas that keeps its data otherwise has each column looked up every time.
        return [object()]


class _Views:
    """Some columns of one table. Looking a column up takes far longer than comparing it, so that is done once."""

    def __init__(self, table: pd.DataFrame, names: tuple[str, ...]) -> None:
        self._storage = _storage(table)
        views = {name: column(table, name) for name in table.columns if name in names or EVERY_COLUMN in names}
        is_plain = {name: isinstance(view, np.ndarray) and view.dtype != object for name, view in views.items()}
        self._plain = [view for name, view in views.items() if is_plain[name]]
        self._others = [view for name, view in views.items() if not is_plain[name]]
        self._heading = repr([(name, view.dtype.char if is_plain[name] else "") for name, view in views.items()])

    def belong_to(self, table: pd.DataFrame) -> bool:
        storage = _storage(table)
        return len(storage) == len(self._storage) and all(map(is_, storage, self._storage))

    def snapshot(self) -> Snapshot:
        others = repr([view.tolist() for view in self._others]) if self._others else ""
        return self._heading, b"".join([view.tobytes() for view in self._plain]), others


class Watch:
    """Some columns of the tables that have rows. A column may be missing, or come later. `Rows` sees new rows."""

    def __init__(self, net: Net, columns: Iterable[Column]) -> None:
        names = by_table(frozenset(columns))
        self._names = {table: names[table] for table in names if len(net.get(table, ()))}
        self._views = {table: _Views(net[table], names[table]) for table in self._names}
        self._last: Snapshot = ()

    def snapshot(self, net: Net) -> Snapshot:
        parts: list[bytes | str] = []
        for table, views in self._views.items():
            if not views.belong_to(net[table]):
                views = self._views[table] = _Views(net[table], self._names[table])
            parts += views.snapshot()
        # The last one's parts have been hashed already, which takes longer than comparing them.
        if (snapshot := tuple(parts)) != self._last:
            self._last = snapshot
        return self._last


class Rows:
    """Which rows some tables have. A table that the net lacks has none."""

    def __init__(self, net: Net, tables: Iterable[str]) -> None:
        self._indexes = {table: net[table].index for table in tables if table in net}
        self._lacking = [table for table in tables if table not in net]

    def are_the_same(self, net: Net) -> bool:
        for table, index in self._indexes.items():
            if table not in net or not (net[table].index is index or net[table].index.equals(index)):
                return False
        return not any(table in net and len(net[table]) for table in self._lacking)
