"""The pictures of an investment case: the cash flow, and the NPV against the batteries' size."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pp_bess_mpc.report.headline.outcomes import Outcomes
from pp_bess_mpc.report.headline.saving import is_money
from pp_bess_mpc.report.panels.curves import BLUE, GREEN, GREY, ORANGE, RED, Panel
from pp_bess_mpc.report.pictures.style import as_png, set_style
from pp_bess_mpc.report.wording import length_of, scaled, shortened
from pp_bess_mpc.results.appraising import scaling_notes
from pp_bess_mpc.results.data import RunData

PICTURES = ("cash_flow", "npv_by_size")


def investment_images(result: RunData, found: Outcomes | None) -> list[tuple[Panel, bytes]]:
    """Each as a PNG, if the result has what it shows."""
    pictures = []
    if found is not None and found.headline.appraisal is not None:
        title = "Cash flow " + ("in closed loop" if found.real else found.foresight)
        pictures.append(_picture(result, "cash_flow", title, _cash_flow(found)))
    if found is not None and len(result.npv_by_size) and is_money(result):
        what = "NPV" if found.headline.appraisal else "Yearly saving less the yearly price"
        pictures.append(_picture(result, "npv_by_size", f"{what} against size", _by_size(result, found)))
    return pictures


def _axes() -> Axes:
    figure = Figure(figsize=(11, 3.3))
    figure.subplots_adjust(left=0.095, right=0.79, top=0.88, bottom=0.17)
    ax = figure.subplots()
    ax.axhline(0, color="#333333", linewidth=0.8)
    return ax


def _cash_flow(found: Outcomes) -> Axes:
    ax, lead = _axes(), found.headline.appraisal
    assert lead is not None
    net = lead.cash_flow
    ax.bar(net.index, net.clip(lower=0), color=GREEN, alpha=0.6, label="A year's net gain")
    ax.bar(net.index, net.clip(upper=0), color=ORANGE, alpha=0.7, label="A year's net outlay")
    ax.plot(lead.table.discounted.cumsum(), color=BLUE, marker=".", label="Discounted sum,\nending at the NPV")
    if found.real and found.best and found.best.appraisal:
        best = found.best.appraisal.table.discounted.cumsum()
        ax.plot(best, color=GREY, linestyle="--", label=f"The same\n{found.foresight}")
    ax.xaxis.set_major_locator(MaxNLocator(21, integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="Year", xlim=(-0.6, net.index[-1] + 0.6))
    return ax


def _by_size(result: RunData, found: Outcomes) -> Axes:
    ax, sizes, has_npv = _axes(), result.npv_by_size, found.headline.appraisal is not None
    unit, factor = scaled("MWh", sizes.max_e_mwh.max())
    capacity, worth = factor * sizes.max_e_mwh, sizes.npv if has_npv else sizes.net_yearly_saving
    ax.plot(capacity, worth, color=GREY, linestyle="--", marker="o", label="At best, with foresight")
    if (passed := sizes.violation_steps > 0).any():
        ax.plot(capacity[passed], worth[passed], "x", color=RED, markersize=11, label="Limits are passed")
    if (loses := sizes.lost_load_mwh > sizes.lost_load_mwh[1.0] + 1e-5 * result.summary["demand_mwh"]).any():
        ax.plot(capacity[loses], worth[loses], "+", color=RED, markersize=14, label="More load is lost")
    if real := found.real:
        price = sizes.yearly_saving[1.0] - sizes.net_yearly_saving[1.0]
        value = real.appraisal.npv if real.appraisal else real.yearly_saving - price
        ax.plot(capacity[1.0], value, "D", color=BLUE, label="The chosen size,\nin closed loop")
    ax.axvline(capacity[1.0], color=BLUE, linewidth=0.6)
    ax.set_xlabel(f"New capacity in {unit}, with the rating in proportion")
    return ax


def _picture(result: RunData, name: str, title: str, ax: Axes) -> tuple[Panel, bytes]:
    title += f", scaled up from {length_of(result)}" if scaling_notes(result) else ""
    unit = shortened(result.currency or "", 12)
    set_style(ax, title)
    ax.set_ylabel(unit, fontsize=9.5, parse_math=False, usetex=False)
    ax.xaxis.label.set_fontsize(9.5)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    ax.legend(loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False, fontsize=8.5)
    return Panel(name, title, unit, []), as_png(ax.figure)  # type: ignore[arg-type]
