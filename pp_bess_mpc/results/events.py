"""Events gathered into episodes and totals, so that a year of them can be read."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_bess_mpc.results.result import VIOLATIONS

KINDS = {
    "blackout": ("Blackout", "Nothing could hold an island's voltage. The size is the load lost."),
    "divergence": ("Divergence", "The load flow failed, so these steps are missing from every total."),
    "undervoltage": ("Undervoltage", "The size is how far a bus was below its lower limit."),
    "overvoltage": ("Overvoltage", "The size is how far a bus was above its upper limit."),
    "overload": ("Overload", "The size is the points of loading above a branch's limit."),
    "overcurrent": ("Overcurrent", "The size is the current above a converter's limit."),
    "overrating": ("Battery above rating", "The size is the power above a battery's limit."),
    "soc": ("SoC outside limits", "The size is the points of SoC outside a battery's band at the step's end."),
    "shedding": ("Load shed", "The size is the load that was not served."),
    "curtailment": ("Curtailment", "The size is the available generation that was not used."),
    "fallback": ("Fallback", "There was no plan, so a safe rule set the batteries. The size is their total power."),
    "soc_recovery": ("SoC recovery", "A battery began the step outside its band. The size is by how many points."),
}
"""Each kind's title and meaning, the gravest first."""
GRAVE = (*VIOLATIONS, "divergence")
ENERGIES = ("blackout", "shedding", "curtailment")
"""The kinds whose sizes add up to an energy."""


def follows_gap(index: pd.Index) -> np.ndarray:
    """For each step, whether time was skipped just before it."""
    gaps = np.zeros(len(index), bool)
    if index.dtype.kind in "Mmiuf" and len(index) > 1:
        strides = np.diff(index.to_numpy(float) if index.dtype.kind in "iuf" else index.asi8)
        if (strides > 0).any():
            gaps[1:] = strides > 1.5 * np.quantile(strides[strides > 0], 0.5, method="lower")
    return gaps


def positions(events: pd.DataFrame, index: pd.Index) -> np.ndarray:
    """The row of each event's step. Where labels repeat, the events' order decides: the earliest row that fits."""
    if index.is_unique:
        return index.get_indexer(pd.Index(events.step, tupleize_cols=False))
    labels, rows, row = index.tolist(), [], 0
    seen: set[tuple[str, ...]] = set()
    for step, *event in events[["step", "kind", "table", "element"]].itertuples(index=False):
        key = tuple(map(str, event))
        while row < len(labels) - 1 and (labels[row] != step or key in seen):
            row, seen = row + 1, set()
        seen.add(key)
        rows.append(row)
    return np.array(rows, int)


@dataclass(frozen=True, eq=False)
class Gathered:
    """The events of one kind. An episode is a run of consecutive steps in which any element has one."""

    kind: str
    unit: str
    rows: np.ndarray
    """The steps that have one, by position."""
    episodes: pd.DataFrame
    """`first`, `last`, `steps`, `total`, `elements`, and the `worst` size with its `row`, `table` and `element`."""
    elements: pd.DataFrame
    """The same for each element, the worst first."""
    notes: dict[str, int]


def _totals(events: pd.DataFrame, by: str) -> pd.DataFrame:
    totals = events.groupby(by).agg(
        first=("row", "min"),
        last=("row", "max"),
        steps=("row", "nunique"),
        total=("size", "sum"),
        elements=("who", "nunique"),
    )
    worst = events.sort_values("size", ascending=False, kind="stable").drop_duplicates(by).set_index(by)
    return totals.join(worst[["size", "row", "table", "element"]].rename(columns={"size": "worst"}))


def gather(events: pd.DataFrame, index: pd.Index) -> list[Gathered]:
    events, gaps = events.assign(row=positions(events, index)), follows_gap(index)
    groups, gathered = dict(list(events.groupby("kind"))), []
    for kind in (kind for kind in KINDS if kind in groups):
        found = groups[kind]
        rows = np.unique(found.row)
        episode = np.cumsum((np.diff(rows, prepend=-2) > 1) | gaps[rows])
        found = found.assign(
            episode=episode[np.searchsorted(rows, found.row)],
            who=found.groupby(["table", "element"], dropna=False).ngroup(),
        )
        elements = _totals(found, "who").sort_values("total" if kind in ENERGIES else "worst", ascending=False)
        notes = found.note[found.note != ""].value_counts().to_dict()
        gathered.append(Gathered(kind, found.unit.iloc[0], rows, _totals(found, "episode"), elements, notes))
    return gathered
