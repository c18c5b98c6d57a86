"""What a run has done so far, read from its record without going through all of it in each step."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.mpc.terms.arguments import GRID
from pp_bess_mpc.results.data import STEP_TABLES


class Recorded(Protocol):
    """What `History` reads of a `Record`, which lives in a package that this one may not import."""

    labels: list[Any]

    def columns(self, name: str) -> list[Any]: ...

    def since(self, first: int, name: str) -> Floats: ...


class History:
    """The record's labels and tables as arrays that grow with it.

    Ask it only while a step is being decided. It keeps what it has read, and between two steps the record's last
    may still be taken back.
    """

    def __init__(self, record: Recorded) -> None:
        self._record = record
        self._labels = pd.Index([])
        self._tables: dict[str, tuple[int, Floats]] = {}
        """By table: how many rows are filled, and the array with room for more."""

    def __len__(self) -> int:
        return len(self._record.labels)

    def labels(self) -> pd.Index:
        if len(self._labels) < len(self):
            new = pd.Index(self._record.labels[len(self._labels) :], tupleize_cols=False)
            self._labels = self._labels.append(new) if len(self._labels) else new
        return self._labels

    def columns(self, table: str) -> list[Any]:
        return self._record.columns(table)

    def values(self, table: str) -> Floats:
        """Indexed [step, column]. It is NaN where a step's load flow failed, or an element was not yet there."""
        filled, rows = self._tables.get(table, (0, np.empty((0, len(self.columns(table))))))
        if len(rows) < len(self):
            rows = np.concatenate([rows, np.empty((2 * len(self) - len(rows), rows.shape[1]))])
        if filled < len(self):
            rows[filled : len(self)] = self._record.since(filled, table)
        self._tables[table] = len(self), rows
        return rows[: len(self)]

    def meter_mw(self, name: str) -> Floats:
        """The import at this meter, by step."""
        table, column = ("steps", "grid_mw") if name == GRID else ("meter_mw", name)
        return self.values(table)[:, self.columns(table).index(column)]


class Past:
    """What `plan.so_far` shows: the present time step as `now`, and the result's tables by step up to the last."""

    def __init__(self, history: History, now: Any, is_empty: bool) -> None:
        self.now, self._history, self._steps = now, history, 0 if is_empty else len(history)

    def __getattr__(self, table: str) -> pd.DataFrame:
        if table not in STEP_TABLES or table == "prices":
            raise AttributeError(f"the run so far has no table {table!r}")
        history, steps = self._history, self._steps
        labels = history.labels()[:steps] if steps else pd.Index([self.now], tupleize_cols=False)[:0]
        return pd.DataFrame(history.values(table)[:steps], labels, history.columns(table), copy=True)
