"""The state of charge of a long run as a map: a column for each day, and the time of day upwards."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pp_bess_mpc.report.clock import DAY_MINUTES, Clock
from pp_bess_mpc.results.data import RunData

_LEAST_DAYS, _MOST_TICKS = 7, 8


def is_long(result: RunData) -> bool:
    """Whether the run has days enough, and steps enough in each, for a map."""
    minutes = result.settings["step_minutes"]
    return bool(len(result.steps) * minutes >= _LEAST_DAYS * DAY_MINUTES and minutes <= DAY_MINUTES / 2)


def by_day_and_hour(clock: Clock, values: pd.Series, step_minutes: float) -> pd.DataFrame:
    """A row for each hour, or for each step of a day if steps are longer, and a column for each day of the run."""
    slots = int(DAY_MINUTES // max(60, step_minutes))
    slot = (clock.minute * slots // DAY_MINUTES).astype(int)
    return pd.Series(values.to_numpy(float)).groupby([slot, clock.day]).mean().unstack().reindex(range(slots))


def draw_map(ax: Axes, soc_percent: pd.Series, step_minutes: float) -> None:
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
        ax.set_xlabel("The steps have no dates, so days and hours are counted from step 0", fontsize=9.5)
    ax.grid(False)
    ax.tick_params(labelsize=9)
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.015, 0, 0.018, 1)))
    bar.set_label("Per cent, at the step's end", fontsize=9)
    bar.ax.tick_params(labelsize=9)
