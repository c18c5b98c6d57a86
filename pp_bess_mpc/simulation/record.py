"""The growing record of a run, in plain arrays and lists so that it is cheap to extend and easy to store."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.mpc.terms import Term
from pp_bess_mpc.results.data import BINDING_COLUMNS, STEP_TABLES
from pp_bess_mpc.results.events import EVENT_COLUMNS, Event


@dataclass(eq=False)
class Segment:
    """Steps with the same elements. Each row holds the tables' values side by side, in the order of `columns`."""

    columns: dict[str, list[Any]]
    rows: list[Floats] = field(default_factory=list)


@dataclass(eq=False)
class Record:
    timed: bool = True
    """False if the steps came from `run_control` alone, and so are merely counted."""
    partial: bool = False
    labels: list[Any] = field(default_factory=list)
    grid_mw: list[float] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)
    events: list[tuple[Any, ...]] = field(default_factory=list)
    """Each is the number of its step, then an `Event`."""
    binding: list[tuple[Any, ...]] = field(default_factory=list)
    """Each is the number of its step, then the rest of a row of `binding_limits`."""
    notes: list[str] = field(default_factory=list)
    elements: dict[str, pd.DataFrame] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    objective: Term = field(default_factory=Term)
    """A copy of the one that the steps were run with."""
    expected: tuple[float, float] = (np.nan, np.nan)
    """The load and the generation that the last step forecast for the next."""

    def begin(self, columns: dict[str, list[Any]], elements: dict[str, pd.DataFrame]) -> None:
        if not self.segments or self.segments[-1].columns != columns:
            self.segments.append(Segment(columns))
        for name, table in elements.items():
            known = self.elements.get(name)
            if known is None or name == "branches":
                self.elements[name] = table
            elif len(new := table.index.difference(known.index)):
                self.elements[name] = pd.concat([known, table.loc[new]]) if len(known) else table

    def add(self, label: Any, values: dict[str, Any], grid_mw: float, events: list[Event]) -> None:
        segment = self.segments[-1]
        segment.rows.append(np.concatenate([values[name] for name in segment.columns], dtype=float))
        self.events += [(len(self.labels), *event) for event in events]
        self.grid_mw.append(grid_mw)
        self.labels.append(label)

    def columns(self, name: str) -> list[Any]:
        """A table's labels in the present segment."""
        return self.segments[-1].columns.get(name, [])

    def latest(self, name: str) -> Floats:
        """A table's last row in the present segment, or zeros."""
        segment = self.segments[-1]
        widths = [len(columns) for columns in segment.columns.values()]
        row = segment.rows[-1] if segment.rows else np.zeros(sum(widths))
        if name not in segment.columns:
            return np.zeros(0)
        return np.split(row, np.cumsum(widths))[list(segment.columns).index(name)]

    def since(self, first: int, name: str) -> Floats:
        """A table's rows from the step with this count on, in the present segment's columns."""
        segment, count = self.segments[-1], len(self.labels) - first
        if count > len(segment.rows) or name not in segment.columns:
            return self.tables()[name].iloc[first:].reindex(columns=segment.columns.get(name, [])).to_numpy(float)
        start = sum(map(len, list(segment.columns.values())[: list(segment.columns).index(name)]))
        return np.array([row[start : start + len(segment.columns[name])] for row in segment.rows[-count:]])

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables by step."""
        parts: dict[str, list[pd.DataFrame]] = {}
        first_step = 0
        for segment in (segment for segment in self.segments if segment.rows):
            rows, start = np.array(segment.rows), 0
            counts = range(first_step, first_step := first_step + len(rows))
            for name, columns in segment.columns.items():
                parts.setdefault(name, []).append(pd.DataFrame(rows[:, start : start + len(columns)], counts, columns))
                start += len(columns)
        index = self._index()
        return {
            name: pd.concat(parts[name]).reindex(range(len(index))).set_axis(index)
            if name in parts
            else pd.DataFrame(index=index)
            for name in STEP_TABLES
        }

    def event_table(self, more: list[tuple[Any, ...]]) -> pd.DataFrame:
        """The recorded events and `more`, in the order of their steps."""
        index = self._index()
        rows = sorted((event for event in self.events + more if event[0] < len(index)), key=lambda event: event[0])
        events = pd.DataFrame(rows, columns=list(EVENT_COLUMNS))
        events["step"] = index[events.step.to_numpy(int)]
        return events.astype({"element": "Int64", "size": float})

    def binding_table(self) -> pd.DataFrame:
        index = self._index()
        table = pd.DataFrame([row for row in self.binding if row[0] < len(index)], columns=list(BINDING_COLUMNS))
        table["step"] = index[table.step.to_numpy(int)]
        return table.astype({"element": "Int64", "worth": float, "size": float, "last_resort": bool})

    def _index(self) -> pd.Index:
        return pd.Index(self.labels, name="step", tupleize_cols=False)
