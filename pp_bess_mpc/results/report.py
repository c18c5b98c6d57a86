"""The report: one HTML page that needs no other file."""

import base64
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from pp_bess_mpc.results import drawing
from pp_bess_mpc.results.baseline import IDLE, Baseline, title_of
from pp_bess_mpc.results.events import ENERGIES, GRAVE, KINDS, Gathered, gather
from pp_bess_mpc.results.folder import versions
from pp_bess_mpc.results.panels import Panel
from pp_bess_mpc.results.result import Result
from pp_bess_mpc.results.wording import amount, counted, duration, element_names, number, scaled, step_text

_MOST_ROWS = 200
_FIGURES: dict[str, dict[str, tuple[str, str, int | None]]] = {
    "Limits": {
        "violation_steps": ("Steps with a violation", "", 0),
        "blackout_steps": ("Steps with a blackout", "", 0),
        "diverged_steps": ("Steps with no load flow", "", 0),
        "fallback_steps": ("Steps on the fallback", "", 0),
        "min_vm_pu": ("Lowest voltage", "pu", 4),
        "max_vm_pu": ("Highest voltage", "pu", 4),
        "max_loading_percent": ("Highest branch loading", "%", 1),
        "max_converter_i_ka": ("Highest converter current", "kA", None),
        "min_soc_percent": ("Lowest state of charge", "%", 1),
        "max_soc_percent": ("Highest state of charge", "%", 1),
    },
    "Energy": {
        "load_mwh": ("Load served", "MWh", None),
        "generation_mwh": ("Generation used", "MWh", None),
        "curtailed_mwh": ("Generation curtailed", "MWh", None),
        "shed_mwh": ("Load shed", "MWh", None),
        "unsupplied_mwh": ("Load cut off from any source", "MWh", None),
        "import_mwh": ("Import", "MWh", None),
        "export_mwh": ("Export", "MWh", None),
        "peak_import_mw": ("Peak import", "MW", None),
        "loss_mwh": ("Losses, network and batteries", "MWh", None),
        "mean_loss_kw": ("Mean loss", "kW", None),
        "throughput_mwh": ("Battery charge plus discharge", "MWh", None),
    },
}
"""The label, the unit and the decimals of each summary key."""
_OF_THE_GRID = ("import_mwh", "export_mwh", "peak_import_mw")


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


def _outcome(result: Result, baseline: Baseline) -> dict[str, list[dict[str, Any]]]:
    summaries = [result.summary] if baseline.steps is None else [result.summary, baseline.summary]
    terms = dict.fromkeys(key for summary in summaries for key in summary if key.startswith("cost_"))
    costs: dict[str, tuple[str, str, int | None]] = {
        "cost": ("Cost, in the objective's prices", "", None),
        **{key: (f"\N{EM SPACE}of which {key[5:].replace('_', ' ')}", "", None) for key in terms},
        "stored_change_mwh": ("Change in stored energy", "MWh", None),
    }
    hidden = () if (result.buses.role == "grid").any() else _OF_THE_GRID
    return {
        group: [
            _figure(*about, [summary.get(key) for summary in summaries])
            for key, about in figures.items()
            if key not in hidden and any(summary.get(key) is not None for summary in summaries)
        ]
        for group, figures in {**_FIGURES, "Cost": costs}.items()
    }


class _Events:
    """Puts gathered events into words."""

    def __init__(self, result: Result) -> None:
        self._index, self._minutes = result.steps.index, result.settings["step_minutes"]
        self._names = element_names(result)

    def _row(self, found: Gathered, row: Any) -> dict[str, Any]:
        known, table = not pd.isna(row.element), "converter" if row.table == "ext_grid" else row.table
        return {
            "element": f"{table} {row.element}" if known else "all batteries" if table == "storage" else "whole net",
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
        return amount(total * self._minutes / 60, "MWh") if found.kind in ENERGIES else ""

    def _listing(self, found: Gathered, rows: pd.DataFrame) -> dict[str, Any]:
        """The largest rows in their given order, and an account of the rest."""
        largest = rows["total" if found.kind in ENERGIES else "worst"].fillna(rows.steps).nlargest(_MOST_ROWS)
        kept = rows.index.isin(largest.index)
        rest = rows[~kept]
        return {
            "count": len(rows),
            "rows": [self._row(found, row) for row in rows[kept].itertuples()],
            "rest": len(rest),
            "rest_steps": f"{rest.steps.sum():,}",
            "rest_worst": amount(rest.worst.max(), found.unit),
            "rest_energy": self._energy(found, rest.total.sum()),
        }

    def section(self, found: Gathered) -> dict[str, Any]:
        title, meaning = KINDS[found.kind]
        return {
            "kind": found.kind,
            "title": title,
            "meaning": meaning,
            "grave": found.kind in GRAVE,
            "steps": len(found.rows),
            "time": duration(len(found.rows) * self._minutes),
            "worst": amount(found.elements.worst.max(), found.unit),
            "energy": self._energy(found, found.elements.total.sum()),
            "elements": self._listing(found, found.elements),
            "episodes": self._listing(found, found.episodes),
            "notes": list(found.notes.items())[:_MOST_ROWS],
            "more_notes": max(0, len(found.notes) - _MOST_ROWS),
        }


def _batteries(result: Result) -> list[dict[str, Any]]:
    hours, names, rows = result.settings["step_minutes"] / 60, result.buses["name"], []
    for battery in result.batteries.loc[result.p_mw.columns].itertuples():
        soc = result.soc_percent[battery.Index].ffill()
        cycles = result.p_mw[battery.Index].abs().sum() * hours / (2 * battery.max_e_mwh)
        cells = [amount(battery.max_e_mwh, "MWh"), amount(battery.sn_mva, "MVA")]
        cells += [number(value, 1) for value in (battery.start_soc_percent, soc.min(), soc.max(), soc.iloc[-1], cycles)]
        bus = names.get(battery.bus) or battery.bus
        rows.append({"index": battery.Index, "name": battery.name, "bus": bus, "cells": cells})
    return rows


def render(result: Result, baseline: Baseline, pictures: list[tuple[Panel, bytes]]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(resources.files(__package__).joinpath("report.html.j2").read_text("utf-8"))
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
