"""Noticing a change in a net's tables, cheaply enough to look in every step."""

from collections.abc import Hashable, Iterable
from operator import attrgetter, is_
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.grid.inventory import EVERY_COLUMN, Column, by_table
from pp_bess_mpc.grid.tables import Net, column

Snapshot = Hashable
"""Equal snapshots mean equal values. It can be a dict's key."""


_VALUES = attrgetter("values")


def _buffers(view: Any) -> list[Array]:
    """The numpy arrays behind a column, if it has any. A column of lists gives none, as they can change in place."""
    parts: list[Any] = (
        [view] if isinstance(view, np.ndarray) else [getattr(view, name, None) for name in ("_data", "_mask")]
    )
    if not all(isinstance(part, np.ndarray) for part in parts):
        return []
    return [] if parts[0].dtype == object and any(map(pd.api.types.is_list_like, parts[0])) else parts


class Watch:
    """Watches some columns for a change of value. A column may be missing, or come later. `Rows` sees new rows.

    Looking a column up takes far longer than comparing its bytes. So views of the columns are kept, for as long as
    pandas keeps the tables' data in the same arrays.
    """

    def __init__(self, net: Net, columns: Iterable[Column]) -> None:
        self._names = {table: names for table, names in by_table(frozenset(columns)).items() if len(net.get(table, ()))}
        self._snapshot: Snapshot = frozenset()
        self._read(net)

    def snapshot(self, net: Net) -> Snapshot:
        """It is the same object as last time if nothing has changed."""
        storage = self._storage(net)
        views_hold = len(storage) == len(self._last_storage) and all(map(is_, storage, self._last_storage))
        if not views_hold or self._cells() != self._last_cells:
            self._read(net)
        return self._snapshot

    def _storage(self, net: Net) -> list[Any]:
        storage = []
        for table in self._names:
            manager = net[table]._mgr
            storage += manager.axes
            storage += map(_VALUES, manager.blocks)
        return storage

    def _cells(self) -> tuple[bytes, list[str]]:
        """A cell that holds an object counts by its address."""
        return b"".join(map(np.ndarray.tobytes, self._buffers)), [repr(view.tolist()) for view in self._without_buffer]

    def _read(self, net: Net) -> None:
        views = {
            (table, name): column(net[table], name)
            for table, names in self._names.items()
            for name in net[table].columns.tolist()
            if name in names or EVERY_COLUMN in names
        }
        buffers = [(view, _buffers(view)) for view in views.values()]
        self._buffers = [part for _, parts in buffers for part in parts]
        self._without_buffer = [view for view, parts in buffers if not parts]
        # While these objects live, no other can take their addresses.
        self._objects = [part.tolist() for part in self._buffers if part.dtype == object]
        self._last_storage, self._last_cells = self._storage(net), self._cells()
        # A frozenset works out its hash only once.
        snapshot = frozenset(
            (place, view.tobytes() if isinstance(view, np.ndarray) and view.dtype != object else repr(view.tolist()))
            for place, view in views.items()
        )
        self._snapshot = self._snapshot if snapshot == self._snapshot else snapshot


class Rows:
    """Which rows some tables have. A table that the net lacks has none."""

    def __init__(self, net: Net, tables: Iterable[str]) -> None:
        self._indexes = {table: net[table].index for table in tables if table in net}
        self._lacking = [table for table in tables if table not in net]

    def are_the_same(self, net: Net) -> bool:
        for table, index in self._indexes.items():
            now = net[table].index if table in net else None
            if now is not index and not index.equals(now):
                return False
        return not any(len(net[table]) for table in self._lacking if table in net)
