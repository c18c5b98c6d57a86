"""The panels of power that is not the batteries': load, generation, the grid, meters and dispatched units."""

from collections.abc import Iterator

import numpy as np

from pp_bess_mpc.report.headline.saving import has_grid
from pp_bess_mpc.report.panels.curves import BLUE, GREEN, GREY, ORANGE, RED, Curve, Panel
from pp_bess_mpc.report.panels.shown_run import ShownRun


def generation_and_load(run: ShownRun) -> Iterator[Panel]:
    steps, curves = run.steps, []
    for label, column, cut, lost, colour in (
        ("Generation", "available_mw", "curtailed_mw", "Curtailed", ORANGE),
        ("Load", "demand_mw", "shed_mw", "Shed", BLUE),
    ):
        offered, forecast = steps[column], steps[f"forecast_{column}"]
        if offered.any() or label == "Load":
            curves.append(Curve(label, colour, offered))
        if offered.any() and not np.allclose(forecast.fillna(offered), offered, equal_nan=True):
            shade = "#7a4f00" if colour == ORANGE else "#002b45"
            curves.append(Curve(f"{label} forecast", shade, forecast, dashed=True, binned="mean"))
        if steps[cut].any():
            shade = GREEN if lost == "Curtailed" else RED
            lost += ", peak" * run.binned
            curves.append(Curve(lost, shade, steps[cut].where(steps[cut] > 0), binned="highest"))
    forecasts = ", with forecasts a step ahead" if any(curve.dashed for curve in curves) else ""
    yield Panel("generation_and_load", f"Available generation and load{forecasts}", "MW", curves)


def grid_exchange(run: ShownRun) -> Iterator[Panel]:
    if has_grid(run.result):
        curves = [*run.beside("grid_mw"), Curve("This run", BLUE, run.steps.grid_mw)]
        yield Panel("grid_exchange", "Exchange with the grid (import positive)", "MW", curves)


def meters(run: ShownRun) -> Iterator[Panel]:
    """The baseline is drawn beside one meter only."""
    curves, other = run.each_column(run.result.meter_mw), run.baseline.meter_mw
    if len(curves) == 1 and other is not None and curves[0].alias in other:
        curves.insert(0, Curve(run.other_name, GREY, other[curves[0].alias], dashed=True))
    if curves:
        yield Panel("meters", "Power at the meters (import positive)", "MW", curves)


def units(run: ShownRun) -> Iterator[Panel]:
    power = run.result.unit_p_mw
    if each := run.each_column(power):
        title = "Dispatched and priced units (generation positive)"
        yield Panel("units", title, "MW", run.each_or_sum(power, each, "units"))


def flexible_loads(run: ShownRun) -> Iterator[Panel]:
    for name, title, unit, frame in (
        ("flexible_loads", "Flexible loads, as served", "MW", run.result.flexible_load_mw),
        ("backlog", "Energy owed to flexible loads, at each step's end", "MWh", run.result.backlog_mwh),
    ):
        if frame.shape[1]:
            yield Panel(name, title, unit, run.each_or_sum(frame, run.each(frame, "load"), "loads"))


def sgen_q(run: ShownRun) -> Iterator[Panel]:
    q = run.measured(run.result.sgen_q_mvar)
    if curves := run.each_or_sum(q, run.each(q, "sgen"), "sgens"):
        yield Panel("sgen_q", "Reactive power of dispatched sgens (injecting positive)", "Mvar", curves)
