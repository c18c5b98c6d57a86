"""The pictures of a long run that go by the time of day: a map of the SoC, and the mean day."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pp_bess_mpc.report.clock import DAY_MINUTES, Clock
from pp_bess_mpc.report.panels.curves import GREEN, ORANGE, Panel
from pp_bess_mpc.report.wording import scaled

_MOST_TICKS = 8
_UNDATED = "The steps have no dates, so days and hours are counted from step 0"


def by_day_and_hour(clock: Clock, values: pd.Series, step_minutes: float) -> pd.DataFrame:
    """A row for each hour, or for each step of a day if steps are longer, and a column for each day of the run."""
    slots = int(DAY_MINUTES // max(60, step_minutes))
    slot = (clock.minute * slots // DAY_MINUTES).astype(int)
    return pd.Series(values.to_numpy(float)).groupby([slot, clock.day]).mean().unstack().reindex(range(slots))


def _draw_map(ax: Axes, panel: Panel, step_minutes: float) -> None:
    """A column for each day, and the time of day upwards."""
    soc_percent = panel.curves[0].values
    clock = Clock.of(soc_percent.index, step_minutes)
    cells = by_day_and_hour(clock, soc_percent, step_minutes)
    days = cells.columns.to_numpy()
    mesh = ax.pcolormesh(np.arange(len(days) + 1), np.linspace(0, 24, len(cells) + 1), cells, vmin=0, vmax=100)
    mesh.set_cmap("viridis")
    ticks = np.arange(0, len(days), -(-len(days) // _MOST_TICKS))
    ax.set_xticks(ticks + 0.5, [clock.day_name(day) for day in days[ticks]])
    ax.set_yticks(range(0, 25, 6))
    ax.set_ylabel("Hour of the day", fontsize=9.5)
    if not clock.dated:
        ax.set_xlabel(_UNDATED, fontsize=9.5)
    ax.grid(False)
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.015, 0, 0.018, 1)))
    bar.set_label("Per cent, at the step's end", fontsize=9)
    bar.ax.tick_params(labelsize=9)


def _draw_mean_day(ax: Axes, panel: Panel, step_minutes: float) -> None:
    """The power as bars on the left scale, and the price as a line on the right one."""
    clock = Clock.of(panel.curves[0].values.index, step_minutes)
    price, power = (by_day_and_hour(clock, curve.values, step_minutes).mean(axis=1) for curve in panel.curves)
    edges = np.linspace(0, 24, len(price) + 1)
    unit, factor = scaled("MW", power.abs().max())
    for label, colour, part in (("Charging", GREEN, power.clip(lower=0)), ("Discharging", ORANGE, power.clip(upper=0))):
        ax.bar(edges[:-1], factor * part, np.diff(edges), align="edge", color=colour, alpha=0.5, label=label)
    ax.set(xlim=(0, 24), xticks=range(0, 25, 3))
    ax.set_xlabel("Hour of the day" + ("" if clock.dated else f". {_UNDATED}"), fontsize=9.5)
    ax.set_ylabel(unit, fontsize=9.5)
    right = ax.twinx()
    line = right.stairs(price, edges, baseline=None, color=panel.curves[0].colour, linewidth=1.4, label="Buying price")
    right.set_ylabel(panel.unit, fontsize=9.5, parse_math=False, usetex=False)
    right.tick_params(labelsize=9)
    right.spines["top"].set_visible(False)
    ax.legend(handles=[*ax.containers, line], loc="upper left", bbox_to_anchor=(1.08, 1), frameon=False, fontsize=8.5)


BY_TIME_OF_DAY = {"soc_map": _draw_map, "mean_day": _draw_mean_day}
"""How to draw each of these panels."""
