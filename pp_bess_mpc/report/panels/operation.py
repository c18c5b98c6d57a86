"""The panels of taps, and of riding through an outage."""

from collections.abc import Iterator

from pp_bess_mpc.report.headline.riding_through import counted_loads
from pp_bess_mpc.report.panels.curves import BLUE, Curve, Panel, band
from pp_bess_mpc.report.panels.shown_run import ShownRun


def taps(run: ShownRun) -> Iterator[Panel]:
    positions = run.result.tap_pos
    if count := positions.shape[1]:
        curves = run.each_column(positions) if count <= run.most_curves else [band(positions, f"{count} taps")]
        yield Panel("taps", "Tap positions", "Position", curves)


def riding_through(run: ShownRun) -> Iterator[Panel]:
    result = run.result
    if "hours" in result.ride_through:
        hours, loads = result.ride_through.hours, counted_loads(result)
        curve = Curve("Hours served", BLUE, hours, limits=(result.settings["ride_through_max_hours"],))
        yield Panel("outages_survived", f"Outages that {loads} would survive", "%", [curve])
        title = f"How long {loads} would be served, had the grid been lost then"
        yield Panel("outage_hours", title, "h", [Curve("Hours served", BLUE, hours)])
