"""The report: one HTML page that needs no other file."""

import base64
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from pp_bess_mpc.report import drawing, plots
from pp_bess_mpc.report.episodes import Gathered, gather
from pp_bess_mpc.report.panels import Panel
from pp_bess_mpc.report.wording import amount, counted, duration, element_names, number, scaled, step_text
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.comparing import IDLE, title_of
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.folder import REPORT, versions
from pp_bess_mpc.results.summary import FIGURES

_MOST_ROWS = 200


def _figure(label: str, unit: str, decimals: int | None, values: list[float | None]) -> dict[str, Any]:
    """One row of the outcome, in one unit and with the same decimals throughout."""
    largest = max(abs(value) for value in values if value is not None)
    unit, factor = scaled(unit, largest)
    if decimals is None:
        decimals = 0 if largest * factor < 5e-7 else min(6, len(number(max(largest * factor, 1e-4)).partition(".")[2]))
    cells = [number(None if value is None else value * factor, decimals) for value in values]
    if len(values) == 2:
        ours, other = values
        change = None if ours is None or other is None else round((ours - other) * factor, decimals)
        cells.append(("+" if change and change > 0 else "") + number(change, decimals))
    return {"label": label, "unit": unit, "cells": cells}


def _outcome(result: RunData, baseline: Baseline) -> dict[str, list[dict[str, Any]]]:
    summaries = [result.summary] if baseline.steps is None else [result.summary, baseline.summary]
    on_grid = (result.buses.role == "grid").any()
    groups = {
        group: {
            key: (one.label, one.unit, one.decimals) for key, one in figures.items() if on_grid or not one.needs_grid
        }
        for group, figures in FIGURES.items()
    }
    terms = dict.fromkeys(key for summary in summaries for key in summary if key.startswith("cost_"))
    groups["Cost"] = {
        "cost": ("Cost, in the objective's prices", "", None),
        **{key: (f"\N{EM SPACE}of which {key[5:].replace('_', ' ')}", "", None) for key in terms},
    }
    return {
        group: [
            _figure(*about, [summary.get(key) for summary in summaries])
            for key, about in figures.items()
            if any(summary.get(key) is not None for summary in summaries)
        ]
        for group, figures in groups.items()
    }


def _largest(sizes: pd.Series) -> float:
    """The size farthest from zero, with its sign."""
    return max(sizes.dropna(), key=abs, default=float("nan"))


class _Events:
    """Puts gathered events into words."""

    def __init__(self, result: RunData) -> None:
        self._index, self._minutes = result.steps.index, result.settings["step_minutes"]
        self._names, self._converters = element_names(result), result.converters.index

    def _element(self, found: Gathered, table: str, element: Any) -> str:
        if pd.isna(element):
            return {"storage": "all batteries", "": "whole net"}.get(table, table)
        if found.name == "constraint":
            return f"{table}, constraint {element}"
        return f"{'converter' if table == 'ext_grid' and element in self._converters else table} {element}"

    def _row(self, found: Gathered, row: Any) -> dict[str, Any]:
        known = not pd.isna(row.element)
        return {
            "element": self._element(found, row.table, row.element),
            "name": self._names.get((row.table, row.element), "") if known else "",
            "others": row.elements - 1,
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
            "notes": list(found.notes.items())[:_MOST_ROWS],
            "more_notes": max(0, len(found.notes) - _MOST_ROWS),
        }


def _batteries(result: RunData) -> list[dict[str, Any]]:
    hours, names, rows = result.settings["step_minutes"] / 60, result.buses["name"], []
    for battery in result.batteries.loc[result.p_mw.columns].itertuples():
        soc = result.soc_percent[battery.Index].ffill()
        cycles = result.p_mw[battery.Index].abs().sum() * hours / (2 * battery.max_e_mwh)
        cells = [amount(battery.max_e_mwh, "MWh"), amount(battery.sn_mva, "MVA")]
        cells += [number(value, 1) for value in (battery.start_soc_percent, soc.min(), soc.max(), soc.iloc[-1], cycles)]
        bus = names.get(battery.bus) or battery.bus
        rows.append({"index": battery.Index, "name": battery.name, "bus": bus, "cells": cells})
    return rows


def render(result: RunData, baseline: Baseline, pictures: list[tuple[Panel, bytes]]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(resources.files(__package__).joinpath("page.html.j2").read_text("utf-8"))
    index, minutes, events = result.steps.index, result.settings["step_minutes"], _Events(result)
    return template.render(
        counted=counted,
        title=title_of(result),
        summary=result.summary,
        period={
            "first": step_text(index[0]),
            "last": step_text(index[-1]),
            "step": duration(minutes),
            "length": duration(minutes * len(index)),
        },
        baseline=baseline,
        idle_island=baseline.title == IDLE and bool((result.converters.table == "storage").any()),
        outcome=_outcome(result, baseline),
        pictures=[(panel.title, base64.b64encode(picture).decode()) for panel, picture in pictures],
        grid=drawing.draw(result),
        converters=len(result.converters),
        batteries=_batteries(result),
        events=[events.section(found) for found in gather(result.events, index)],
        notes=result.notes,
        settings=result.settings,
        controller_ms=number(result.summary["controller_ms_median"], 1),
        versions=versions(result),
    )


def write_report(result: RunData, baseline: Baseline, folder: Path) -> set[str]:
    """Write the page and each of its pictures, and return the files' names."""
    pictures = plots.images(result, baseline)
    for panel, picture in pictures:
        (folder / f"{panel.name}.png").write_bytes(picture)
    (folder / REPORT).write_text(render(result, baseline, pictures), encoding="utf-8", errors="replace")
    return {REPORT, *(f"{panel.name}.png" for panel, _ in pictures)}
