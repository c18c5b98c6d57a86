"""A sweep's main figures against the first key that it varies."""

import io
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pp_bess_mpc.study.sweeps.no_battery import PREFIX, name_of_baseline
from pp_bess_mpc.study.sweeps.table import DONE, varied

_FIGURES = {
    "yearly_cost": "Yearly cost, with the investment",
    "cost": "Cost of the period",
    "saving": "The period's saving against {baseline}",
    "mean_loss_kw": "Mean loss (kW)",
    "violation_steps": "Steps with a violation",
    "peak_import_mw": "Peak import (MW)",
    "min_vm_pu": "Lowest voltage (pu)",
    "max_loading_percent": "Highest loading (%)",
    "max_unbalance_percent": "Highest voltage unbalance (%)",
    "curtailed_mwh": "Curtailed (MWh)",
    "shed_mwh": "Shed (MWh)",
    "diverged_steps": "Steps that diverged",
}
_ONLY_IF_ANY = ("peak_import_mw", "curtailed_mwh", "shed_mwh", "diverged_steps")
_MARKERS, _MOST_IN_LEGEND = "osD^v", 20


def _text(value: Any) -> str:
    """Dollar signs would start matplotlib's mathematics."""
    shown = "-" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)
    return shown[:40].replace("$", r"\$")


def draw(table: pd.DataFrame, title: str, currency: str | None = None) -> Figure:
    """A line for each combination of the other keys. Seeds give their mean, with a bar from least to most."""
    done = table[table.status == DONE]
    keys = [key for key in varied(table) if table[key].nunique(dropna=False) > 1] or varied(table)
    seeds = [key for key in keys if key.endswith(".seed")]
    across, *others = [key for key in keys if key not in seeds] or [seeds.pop(0)]
    # A key that changes in step with the first, as a battery's power may with its energy, needs no lines of its own.
    others = [key for key in others if table.groupby(across, dropna=False)[key].nunique(dropna=False).max() > 1]
    is_amount = pd.api.types.is_numeric_dtype(table[across]) and not pd.api.types.is_bool_dtype(table[across])
    is_amount = is_amount and table[across].notna().all() and not across.endswith(("bus", ".seed"))
    ticks = {label: place for place, label in enumerate(dict.fromkeys(map(_text, table[across])))}
    x = done[across] if is_amount else done[across].map(_text).map(ticks)
    lines = [", ".join(f"{key} = {_text(row[key])}" for key in others) for _, row in done.iterrows()]
    groups = list(done.groupby(np.array(lines), sort=False))

    baseline, units = name_of_baseline(table), set(done.get("cost_unit", ())) - {""}
    unit_of_cost = currency if units <= {"money"} else " or ".join(sorted(units))
    grey = baseline.capitalize()
    known = [name for name in _FIGURES if name in done and done[name].notna().any()]
    shown = [name for name in known if name not in _ONLY_IF_ANY or done[name].any()]
    rows = -(-len(shown) // 3)
    figure = Figure(figsize=(12, 1.2 + 3 * rows), layout="constrained")
    for place, name in enumerate(shown, 1):
        ax = figure.add_subplot(rows, 3, place)
        for number, (label, group) in enumerate(groups):
            spread = group[name].groupby(x).agg(["mean", "min", "max"])
            bars = np.abs([spread["mean"] - spread["min"], spread["max"] - spread["mean"]]) if seeds else None
            at = spread.index + (0 if is_amount else 0.4 * ((number + 0.5) / len(groups) - 0.5))
            style = _MARKERS[number % len(_MARKERS)] + ("-" if is_amount else "")
            ax.errorbar(at, spread["mean"], bars, fmt=style, capsize=3, label=label, fillstyle="none")
        without = done.get(PREFIX + name, pd.Series()).dropna()
        if without.nunique() == 1:
            ax.axhline(without.iloc[0], color="grey", linestyle="--", label=grey)
        elif len(without):
            ax.plot(x[without.index], without, "_", color="grey", markersize=14, label=grey)
        if not is_amount:
            ax.set_xticks(list(ticks.values()), list(ticks), rotation=30 if len(ticks) > 4 else 0)
            ax.set_xlim(-0.5, len(ticks) - 0.5)
        if name.endswith("_steps"):
            ax.set_ylim(np.array([-0.05, 1.05]) * max(done[name].max(), *without, 1))
        ax.ticklabel_format(axis="y", useOffset=False)
        unit = f" ({_text(unit_of_cost)})" if unit_of_cost and name in ("yearly_cost", "cost", "saving") else ""
        ax.set(xlabel=across, ylabel=_FIGURES[name].format(baseline=baseline) + unit)
        ax.grid(alpha=0.3)
    marks = {label: mark for ax in figure.axes for mark, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    marks = {label: mark for label, mark in marks.items() if label == grey or len(groups) <= _MOST_IN_LEGEND}
    if marks:
        figure.legend(marks.values(), marks, loc="outside lower center", ncols=3, frameon=False)
    about = f"{_text(title)}: {len(done)} of {len(table)} cases done"
    figure.suptitle(about + ("; mean and range over the seeds" if seeds else ""))
    return figure


def picture(table: pd.DataFrame, title: str, currency: str | None) -> bytes:
    buffer = io.BytesIO()
    draw(table, title, currency).savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
