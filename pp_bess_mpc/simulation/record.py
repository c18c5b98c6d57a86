"""The growing record of a run, in plain arrays and lists so that it is cheap to extend and easy to store."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.grid.tables import Net, Overrides
from pp_bess_mpc.mpc.terms import Term
from pp_bess_mpc.results.columns import BINDING_COLUMNS
from pp_bess_mpc.results.data import STEP_TABLES
from pp_bess_mpc.results.events import EVENT_COLUMNS
from pp_bess_mpc.results.versions import Versions, carried_on


@dataclass(eq=False)
class Segment:
    """Steps with the same elements. Each row holds the tables' values side by side, in the order of `columns`."""

    columns: dict[str, list[Any]]
    rows: list[Floats] = field(default_factory=list)

    def place(self, name: str) -> slice:
        """Of a table's values in a row."""
        start = sum(map(len, list(self.columns.values())[: list(self.columns).index(name)]))
        return slice(start, start + len(self.columns[name]))


@dataclass(eq=False)
class Record:
    timed: bool = True
    """False if the steps came from `run_control` alone, and so are merely counted."""
    partial: bool = False
    """Whether the time series has steps that are not recorded yet. The summary tells."""
    labels: list[Any] = field(default_factory=list)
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
    undo: tuple[tuple[float, float], Overrides] | None = None
    """What `expected` was before the last step, and what that step has left in the net, such as the SoC."""
    has_built_in_plant: bool = False
    """Whether that has solved any of the steps."""
    unchecked: int = 0
    """How many steps only the built-in plant has solved."""
    plant_reason: str = ""
    """Why pandapower solved steps that were offered to the built-in plant."""
    has_profiles: bool = True
    """Whether a profile has driven a power or a voltage. If not, there was nothing to forecast."""
    versions: Versions = field(default_factory=dict)
    """Of the software that computed the steps."""

    def copy(self) -> "Record":
        """One that stays as it is while this one grows."""
        lists = {name: list(getattr(self, name)) for name in ("labels", "events", "binding", "notes")}
        segments = [Segment(one.columns, list(one.rows)) for one in self.segments]
        undo = self.undo and (self.undo[0], Overrides(self.undo[1].open))
        return replace(self, **lists, segments=segments, elements=dict(self.elements), undo=undo)  # type: ignore[arg-type]

    def begin(self, columns: dict[str, list[Any]], elements: dict[str, pd.DataFrame]) -> None:
        if not self.segments or self.segments[-1].columns != columns:
            self.segments.append(Segment(columns))
        for name, table in elements.items():
            known = self.elements.get(name)
            if known is None or name == "branches":
                self.elements[name] = table
            elif len(new := table.index.difference(known.index)):
                self.elements[name] = pd.concat([known, table.loc[new]]) if len(known) else table

    def add(
        self,
        labels: Sequence[Any],
        totals: dict[str, Floats],
        tables: dict[str, Floats],
        events: Sequence[tuple[Any, ...]],
        binding: Sequence[tuple[Any, ...]],
        undo: Overrides,
    ) -> None:
        """The arrays are by step. The events and binding limits count their steps from the first of `labels`."""
        segment, first, unknown = self.segments[-1], len(self.labels), np.full(len(labels), np.nan)
        steps = np.array([totals.get(name, unknown) for name in segment.columns["steps"]], float).T
        segment.rows.extend(np.hstack([steps if name == "steps" else tables[name] for name in segment.columns]))
        for rows, new in ((self.events, events), (self.binding, binding)):
            rows += [(first + step, *rest) for step, *rest in sorted(new, key=lambda row: row[0])]
        self.labels += labels
        self.versions = carried_on(self.versions)
        self.undo = self.expected, undo

    def take_back(self, net: Net) -> None:
        """Remove the last step, and put back what it has left in the net. There must be an `undo`."""
        assert self.undo is not None
        (self.expected, undo), self.undo = self.undo, None
        undo.give_back(net)
        self.labels.pop()
        next(segment for segment in reversed(self.segments) if segment.rows).rows.pop()
        for rows in (self.events, self.binding):
            while rows and rows[-1][0] == len(self.labels):
                rows.pop()

    def last_has_converged(self) -> bool:
        return bool(self.latest("steps")[self.columns("steps").index("converged")])

    def columns(self, name: str) -> list[Any]:
        """A table's labels in the present segment."""
        return self.segments[-1].columns.get(name, [])

    def latest(self, name: str) -> Floats:
        """A table's last row in the present segment, or zeros."""
        segment = self.segments[-1]
        if not segment.rows or name not in segment.columns:
            return np.zeros(len(self.columns(name)))
        return segment.rows[-1][segment.place(name)]

    def since(self, first: int, name: str) -> Floats:
        """A table's rows from the step with this count on, in the present segment's columns."""
        segment, count = self.segments[-1], len(self.labels) - first
        if count > len(segment.rows) or name not in segment.columns:
            return self.tables()[name].iloc[first:].reindex(columns=segment.columns.get(name, [])).to_numpy(float)
        place = segment.place(name)
        return np.array([row[place] for row in segment.rows[-count:]])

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
