"""The report's lists of events, in words."""

from typing import Any

import pandas as pd

from pp_bess_mpc.report.episodes import Gathered, gather
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.wording import amount, duration, step_text
from pp_bess_mpc.results.data import RunData

_MOST_ROWS = 200


def _largest(sizes: pd.Series) -> float:
    """The size farthest from zero, with its sign."""
    return max(sizes.dropna(), key=abs, default=float("nan"))


class _Events:
    """Puts gathered events into words."""

    def __init__(self, result: RunData) -> None:
        self._index, self._minutes = result.steps.index, result.settings["step_minutes"]
        self._names = ElementNames(result)

    def _element(self, found: Gathered, table: str, element: Any) -> str:
        if pd.isna(element):
            return {"storage": "all batteries", "ext_grid": "all external grids", "": "whole net"}.get(table, table)
        if found.name == "constraint":
            return f"{table}, constraint {element}"
        return self._names(table, element)

    def _row(self, found: Gathered, row: Any) -> dict[str, Any]:
        return {
            "element": self._element(found, row.table, row.element),
            "others": row.elements - 1,
            "phases": row.phases,
            "first": step_text(self._index[row.first]),
            "last": step_text(self._index[row.last]),
            "steps": f"{row.steps:,}",
            "worst": amount(row.worst, found.unit),
            "when": step_text(self._index[row.row]),
            "energy": self._energy(found, row.total),
        }

    def _energy(self, found: Gathered, total: float) -> str:
        return amount(total * self._minutes / 60, "MWh") if found.kind.is_energy else ""

    def _listing(self, found: Gathered, rows: pd.DataFrame) -> dict[str, Any]:
        """The largest rows in their given order, and an account of the rest."""
        largest = rows["total" if found.kind.is_energy else "worst"].abs().fillna(rows.steps).nlargest(_MOST_ROWS)
        kept = rows.index.isin(largest.index)
        rest = rows[~kept]
        return {
            "count": len(rows),
            "rows": [self._row(found, row) for row in rows[kept].itertuples()],
            "rest": len(rest),
            "rest_steps": f"{rest.steps.sum():,}",
            "rest_worst": amount(_largest(rest.worst), found.unit),
            "rest_energy": self._energy(found, rest.total.sum()),
        }

    def section(self, found: Gathered) -> dict[str, Any]:
        return {
            "kind": found.name,
            "title": found.kind.title,
            "meaning": found.kind.meaning,
            "grave": found.kind.is_grave,
            "steps": len(found.rows),
            "time": duration(len(found.rows) * self._minutes),
            "worst": amount(_largest(found.elements.worst), found.unit),
            "energy": self._energy(found, found.elements.total.sum()),
            "elements": self._listing(found, found.elements),
            "episodes": self._listing(found, found.episodes),
            "steps_by_phase": found.steps_by_phase,
            "notes": list(found.notes.items())[:_MOST_ROWS],
            "more_notes": max(0, len(found.notes) - _MOST_ROWS),
        }


def event_sections(result: RunData) -> list[dict[str, Any]]:
    """One for each kind and unit. A kind's first section has the kind's name as its anchor."""
    events = _Events(result)
    sections: list[dict[str, Any]] = []
    for found in gather(result.events, result.steps.index):
        earlier = sum(section["kind"] == found.name for section in sections)
        sections.append({**events.section(found), "anchor": f"{found.name}-{earlier}" if earlier else found.name})
    return sections
