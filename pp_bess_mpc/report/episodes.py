"""Events gathered into episodes and totals, so that a year of them can be read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.events import Kind, kinds_among
from pp_bess_mpc.results.phases import event_phases


def follows_gap(index: pd.Index) -> Mask:
    """For each step, whether time was skipped just before it."""
    gaps = np.zeros(len(index), bool)
    if index.dtype.kind in "Mmiuf" and len(index) > 1:
        strides = np.diff(index.to_numpy(float) if index.dtype.kind in "iuf" else index.asi8)
        if (strides > 0).any():
            gaps[1:] = strides > 1.5 * np.quantile(strides[strides > 0], 0.5, method="lower")
    return gaps


def positions(events: pd.DataFrame, index: pd.Index) -> Indices:
    """The row of each event's step. Where labels repeat, the events' order decides: the earliest row that fits."""
    if index.is_unique:
        return index.get_indexer(pd.Index(events.step, tupleize_cols=False))
    labels, rows, row = index.tolist(), [], 0
    seen: set[tuple[str, ...]] = set()
    identities = events[["step", "kind", "table", "element"]].assign(phase=event_phases(events))
    for step, *event in identities.itertuples(index=False):
        key = tuple(map(str, event))
        while row < len(labels) - 1 and (labels[row] != step or key in seen):
            row, seen = row + 1, set()
        seen.add(key)
        rows.append(row)
    return np.array(rows, int)


def steps_with(result: RunData, *kinds: str, phase: str | None = None) -> set[int]:
    """The positions of the steps that have an event of one of these kinds, on that `phase` if one is given."""
    events = result.events
    chosen = events.kind.isin(kinds)
    if phase is not None:
        chosen &= event_phases(events) == phase
    return set(positions(events, result.steps.index)[chosen])


@dataclass(frozen=True, eq=False)
class Gathered:
    """The events of one kind and unit. An episode is a run of consecutive steps in which any element has one."""

    name: str
    kind: Kind
    unit: str
    rows: Indices
    """The steps that have one, by position."""
    episodes: pd.DataFrame
    """`first`, `last`, `steps`, `total`, `elements`, `phases` such as "a, c", and the `worst` size with its `row`,
    `table` and `element`. Several phases of one element are one element, and in one step are one step."""
    elements: pd.DataFrame
    """The same for each element, the worst first."""
    notes: dict[str, int]
    """How often each was made. Those that only name a phase are left out."""
    steps_by_phase: dict[str, int]
    """Empty for a kind that has no phase."""


def _totals(events: pd.DataFrame, by: str) -> pd.DataFrame:
    totals = events.groupby(by).agg(
        first=("row", "min"),
        last=("row", "max"),
        steps=("row", "nunique"),
        total=("size", "sum"),
        elements=("who", "nunique"),
    )
    worst = events.sort_values("size", key=np.abs, ascending=False, kind="stable").drop_duplicates(by).set_index(by)
    phased = events.loc[events.phase != "", [by, "phase"]].drop_duplicates().sort_values("phase")
    totals["phases"] = phased.groupby(by).phase.agg(", ".join).reindex(totals.index, fill_value="")
    return totals.join(worst[["size", "row", "table", "element"]].rename(columns={"size": "worst"}))


def _gathered(name: str, kind: Kind, unit: str, events: pd.DataFrame, gaps: Mask) -> Gathered:
    rows = np.unique(events.row)
    episode = np.cumsum((np.diff(rows, prepend=-2) > 1) | gaps[rows])
    events = events.assign(
        episode=episode[np.searchsorted(rows, events.row)],
        who=events.groupby(["table", "element"], dropna=False).ngroup(),
    )
    elements = _totals(events, "who").sort_values("total" if kind.is_energy else "worst", key=np.abs, ascending=False)
    has_phase = events.phase != ""
    notes = events.note[(events.note != "") & ~has_phase].value_counts().to_dict()
    steps_by_phase = events[has_phase].groupby("phase").row.nunique().to_dict()
    return Gathered(name, kind, unit, rows, _totals(events, "episode"), elements, notes, steps_by_phase)


def gather(events: pd.DataFrame, index: pd.Index) -> list[Gathered]:
    """Sizes in different units cannot be compared, so a kind is gathered once for each of its units."""
    events, gaps = events.assign(row=positions(events, index), phase=event_phases(events)), follows_gap(index)
    return [
        _gathered(name, kind, str(unit), found, gaps)
        for name, kind in kinds_among(set(events.kind.unique())).items()
        for unit, found in events[events.kind == name].groupby("unit")
    ]
