"""The plot of one plan over its horizon."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pp_bess_mpc.report.pictures.plots import shown_figure
from pp_bess_mpc.report.pictures.style import set_style
from pp_bess_mpc.report.wording import scaled, step_text

_POWERS = {
    "demand_mw": "Demand",
    "available_mw": "Available generation",
    "grid_mw": "Import",
    "generator_mw": "Generators",
    "shifted_mw": "Load served late",
    "curtailed_mw": "Curtailed",
    "shed_mw": "Shed",
}
_NAMED_BATTERIES = 8


def horizon_figure(steps: pd.DataFrame, p_mw: pd.DataFrame, soc_percent: pd.DataFrame, vm_pu: pd.DataFrame) -> Figure:
    figure = shown_figure()
    figure.set_size_inches(9, 8)
    figure.set_layout_engine("constrained")
    net, power, charge, voltage = figure.subplots(4, sharex=True)
    edges = np.r_[0, steps.hours.cumsum()]
    largest_mw = float(steps[[*_POWERS, "battery_mw"]].abs().max(axis=None))
    unit, factor = scaled("MW", largest_mw)
    for column, label in _POWERS.items():
        if steps[column].abs().max() > 1e-4 * largest_mw:
            net.stairs(factor * steps[column], edges, baseline=None, label=label, linewidth=1.4)
    for battery in p_mw:
        label = f"storage {battery}" if p_mw.shape[1] <= _NAMED_BATTERIES else ""
        power.stairs(factor * p_mw[battery], edges, baseline=None, label=label, linewidth=1.4)
        charge.plot(edges[1:], soc_percent[battery], marker=".")
    for label, extreme in (("Highest", vm_pu.max(axis=1)), ("Lowest", vm_pu.min(axis=1))):
        voltage.stairs(extreme, edges, baseline=None, label=label, linewidth=1.4)

    titles = "Forecast and plan", "Battery power, charging positive", "State of charge", "Bus voltages"
    for ax, title, ylabel in zip((net, power, charge, voltage), titles, (unit, unit, "%", "pu"), strict=True):
        set_style(ax, title)
        ax.set_ylabel(ylabel)
        ax.ticklabel_format(axis="y", useOffset=False)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8.5)
    voltage.set_xlabel(f"Hours from the start of {step_text(steps.index[0])}", parse_math=False)
    return figure
