"""The picture of riding through: the share of the starts that survive each length of outage."""

import numpy as np
from matplotlib.axes import Axes

from pp_bess_mpc.report.panels.curves import Panel


def draw_survival(ax: Axes, panel: Panel, step_minutes: float) -> None:
    """The panel's one curve has the hours by start, and the longest outage that was followed as its limit."""
    curve = panel.curves[0]
    hours, (longest,) = np.sort(curve.values.to_numpy(float)), curve.limits
    edges = np.unique(np.r_[0.0, hours, longest])
    percent = 100 * (1 - np.searchsorted(hours, edges[1:]) / len(hours))
    ax.stairs(percent, edges, fill=True, facecolor=(curve.colour, 0.25), edgecolor=curve.colour, linewidth=1.2)
    ax.set(xlim=(0, longest), ylim=(0, 104))
    ax.set_xlabel("Length of the outage, in hours", fontsize=9.5)
    ax.set_ylabel("% of all starts", fontsize=9.5)
