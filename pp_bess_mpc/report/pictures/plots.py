"""Drawing the panels with matplotlib. The user's backend and rcParams are left alone."""

from typing import Any

import numpy as np
from matplotlib import font_manager, get_backend
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pp_bess_mpc.report.dates import dated
from pp_bess_mpc.report.panels import panels
from pp_bess_mpc.report.panels.curves import RED, Curve, Panel
from pp_bess_mpc.report.panels.week import hardest_week
from pp_bess_mpc.report.pictures.axis import TimeAxis
from pp_bess_mpc.report.pictures.daily import BY_TIME_OF_DAY
from pp_bess_mpc.report.pictures.style import as_png, set_style
from pp_bess_mpc.report.pictures.survival import draw_survival
from pp_bess_mpc.report.wording import scaled, shortened
from pp_bess_mpc.results.baseline import SKIPPED, Baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.folder import PLOTS

_WITH_OWN_AXIS = BY_TIME_OF_DAY | {"outages_survived": draw_survival}
"""How to draw each panel that does not lie along the run's time axis."""
_WIDTH, _LEFT, _RIGHT = 11.0, 0.075, 0.81
_NOISE = 1e-6
"""In the tables' units. A panel spans at least this much, so that rounding errors are not magnified into curves."""
_REACH = 2
"""A limit stays off the scale if it is farther from the curves than this many times their own range."""


class _Overview(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """A notebook shows a cell's value and then every open figure. Closing on display makes that once."""
        if "inline" in get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


def _legible(curve: Curve) -> str:
    """The label for the legend: shortened, or the alias if the font lacks one of its letters."""
    if not curve.alias:
        return curve.label
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    known = all(font.get_char_index(ord(letter)) for letter in curve.label)
    return (shortened(curve.label, 26 - len(curve.suffix)) if known else curve.alias) + curve.suffix


def _draw_curve(ax: Axes, axis: TimeAxis, curve: Curve, factor: float) -> Any:
    """Returns its handle for the legend."""
    handles: list[Any] = []
    low, high = (curve.values, curve.values) if curve.low is None else (curve.low, curve.high)
    if curve.low is not None or (axis.per_bin > 1 and curve.binned == "band"):
        edges = factor * axis.stairs(axis.lowest(low)), factor * axis.stairs(axis.highest(high))
        if not curve.dashed:
            fill: dict[str, Any] = {
                "facecolor": (curve.colour, 0.25),
                "edgecolor": (curve.colour, 0.8),
                "linewidth": 0.6,
            }
            handles.append(ax.fill_between(axis.x, *edges, **fill))
        else:
            for edge in edges:
                ax.plot(axis.x, edge, color=curve.colour, linewidth=0.5, alpha=0.6, zorder=0.9)
    if curve.values is not None:
        last = first = factor * getattr(axis, curve.binned.replace("band", "mean"))(curve.values)
        if curve.start is not None and axis.per_bin == 1:
            first = np.r_[curve.start, last[:-1]]
        style = {"linestyle": (0, (3, 1.5)), "linewidth": 0.9} if curve.dashed else {"linewidth": 1.2}
        handles += ax.plot(axis.x, axis.stairs(first, last), color=curve.colour, **style)
    return tuple(handles)


def _limits(panel: Panel) -> dict[float, str]:
    """Each limit with its colour. Of many different ones on a side, the tightest and the widest are kept."""
    sides = [np.unique(np.asarray(side, float)) for side in panel.limits]
    sides = [side[np.isfinite(side)] for side in sides]
    colours = {limit: RED for side in sides for limit in (side if len(side) <= 4 else side[[0, -1]])}
    limited = [curve for curve in panel.curves if curve.limits]
    for curve in limited:
        for limit in {limit for limit in curve.limits if np.isfinite(limit)}:
            colours[limit] = RED if limit in colours or len(limited) == 1 else curve.colour
    return colours


def _draw_limits(ax: Axes, panel: Panel, factor: float) -> dict[str, Any]:
    """Also sets the scale. Returns the legend's entry."""
    limits = {limit * factor: colour for limit, colour in _limits(panel).items()}
    low, high = ax.dataLim.intervaly if np.isfinite(ax.dataLim.intervaly).all() else (0.0, 0.0)
    reach = max(_REACH * max(high - low, abs(low), abs(high)), 100 if panel.unit == "%" else 0)
    reach = 0.2 if panel.unit == "pu" else reach
    # If the curves are tiny beside their limits, the limits set the scale. The curves then look as flat as they are.
    resting = panel.unit in ("MW", "kA") and all(reach < 0.01 * abs(limit) for limit in limits)
    shown = [limit for limit in limits if low - reach <= limit <= high + reach or resting]
    low, high = min([low, *shown]), max([high, *shown])
    margin = max(0.07 * (high - low), _NOISE * factor, 1e-3 * abs(high))
    ax.set_ylim(low - margin, high + margin)
    style: dict[str, Any] = {"linewidth": 0.9, "linestyle": (0, (6, 3))}
    for limit, colour in limits.items():
        ax.axhline(limit, color=colour, **style)
    hidden = ", ".join(f"{limit:.4g}" for limit in sorted(sorted(set(limits) - set(shown), key=abs)[:2]))
    own = set(limits.values()) != {RED}
    label = ("Limits, by colour" if own else "Limits") + (f"\n(off scale: {hidden})" if hidden else "")
    return {label: Line2D([], [], color="#555555" if own else RED, **style)} if limits else {}


def _draw_timeline(ax: Axes, axis: TimeAxis, panel: Panel) -> None:
    for row, curve in enumerate(panel.curves):
        ax.broken_barh(axis.spans(curve.values), (row - 0.3, 0.6), color=curve.colour, linewidth=0.6)
    ax.set_yticks(range(len(panel.curves)), [curve.label for curve in panel.curves])
    ax.set_ylim(len(panel.curves) - 0.4, -0.6)
    ax.tick_params(axis="y", left=False, labelleft=False, labelright=True)


def _shade(ax: Axes, axis: TimeAxis, mark: Curve) -> Any:
    """Returns its handle for the legend."""
    style: dict[str, Any] = {"color": mark.colour, "alpha": 0.17, "linewidth": 0.5}
    return ax.broken_barh(axis.spans(mark.values), (0, 1), transform=ax.get_xaxis_transform(), **style)


def _draw(ax: Axes, axis: TimeAxis, panel: Panel, result: RunData) -> None:
    set_style(ax, panel.title)
    if panel.name == "timeline":
        _draw_timeline(ax, axis, panel)
        return
    if panel.name in _WITH_OWN_AXIS:
        _WITH_OWN_AXIS[panel.name](ax, panel, result.settings["step_minutes"])
        return
    parts = [part for curve in panel.curves for part in (curve.values, curve.low, curve.high) if part is not None]
    unit, factor = scaled(panel.unit, np.fmax.reduce(np.abs(np.concatenate(parts, dtype=float))))
    # Curves of one label and colour, such as a baseline's two extremes, share an entry.
    drawn = {(_legible(curve), curve.colour): _draw_curve(ax, axis, curve, factor) for curve in panel.curves}
    entries = [(label, handle) for (label, _), handle in drawn.items()]
    entries += _draw_limits(ax, panel, factor).items()
    failures = [
        Curve("Blackout", RED, result.steps.blackout),
        Curve("No load flow", "#555555", ~result.steps.converged),
    ]
    entries += [(mark.label, _shade(ax, axis, mark)) for mark in (*panel.shaded, *failures) if mark.values.any()]
    labels, handles = zip(*entries, strict=True)
    ax.set_ylabel(unit, fontsize=9.5, parse_math=False, usetex=False)
    ax.ticklabel_format(axis="y", useOffset=False)
    place: dict[str, Any] = {
        "loc": "upper left",
        "bbox_to_anchor": (1.005, 1),
        "borderaxespad": 0,
        "labelspacing": 0.25,
    }
    # The labels are set afterwards, since a legend drops those that start with an underscore.
    legend = ax.legend(handles, ["-"] * len(labels), frameon=False, fontsize=8.5, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def _fill(figure: Figure, axis: TimeAxis, shown: list[Panel], result: RunData, height: float) -> None:
    """Stack the panels in the figure. Its margins are fixed, so the time axes of separate pictures line up."""
    heights = [0.25 + 0.22 * len(panel.curves) if panel.name == "timeline" else height for panel in shown]
    above, below = 0.4, 0.7
    total = sum(heights) + above * len(shown) + below
    figure.set_layout_engine("none")
    figure.set_size_inches(_WIDTH, total)
    margins = {"left": _LEFT, "right": _RIGHT, "top": 1 - above / total, "bottom": below / total}
    grid = {**margins, "hspace": above / np.mean(heights), "height_ratios": heights}
    axes = figure.subplots(len(shown), sharex=True, squeeze=False, gridspec_kw=grid)[:, 0]
    for ax, panel in zip(axes, shown, strict=True):
        _draw(ax, axis, panel, result)
    if shown[-1].name not in _WITH_OWN_AXIS:
        axes[-1].set_xlabel(axis.mark(axes[-1]), fontsize=9.5, parse_math=False, usetex=False)
    if result.summary["partial"]:
        axes[0].set_title("Partial run", loc="right", fontsize=10.5, fontweight="bold", color=RED)


def shown_figure() -> Figure:
    """An empty figure that pyplot knows of, so that `pyplot.show()` shows it."""
    from matplotlib import pyplot

    return pyplot.figure(FigureClass=_Overview)


def overview(result: RunData) -> Figure:
    """All panels that share the time axis, in one figure."""
    result, _ = dated(result, SKIPPED)
    axis, figure = TimeAxis(result.steps.index, result.settings["step_minutes"]), shown_figure()
    by_time = [panel for panel in panels(result, SKIPPED, axis.per_bin > 1) if panel.name not in _WITH_OWN_AXIS]
    _fill(figure, axis, by_time, result, height=1.4)
    return figure


def images(result: RunData, baseline: Baseline) -> list[tuple[Panel, bytes]]:
    """Each panel as a PNG, drawn without pyplot."""
    axis, pictures = TimeAxis(result.steps.index, result.settings["step_minutes"]), []
    for panel in panels(result, baseline, axis.per_bin > 1):
        pictures.append((panel, _png(panel, axis, result)))
    if axis.per_bin > 1 and (week := hardest_week(result, baseline)):
        axis = TimeAxis(week.result.steps.index, result.settings["step_minutes"])
        pictures += [(panel, _png(panel, axis, week.result)) for panel in week.panels(axis.per_bin > 1)]
    return sorted(pictures, key=lambda picture: PLOTS.index(picture[0].name))


def _png(panel: Panel, axis: TimeAxis, result: RunData) -> bytes:
    figure = Figure()
    _fill(figure, axis, [panel], result, height=1.9)
    return as_png(figure)
