"""The panels of currents and voltages against their limits, and of when events occurred."""

from collections.abc import Iterator

import numpy as np

from pp_bess_mpc.report.episodes import positions
from pp_bess_mpc.report.headline.opening import has_net
from pp_bess_mpc.report.panels.curves import BLUE, ORANGE, PHASE_COLOURS, RED, Curve, Panel, band, with_limits
from pp_bess_mpc.report.panels.shown_run import ShownRun
from pp_bess_mpc.results.events import kinds_among
from pp_bess_mpc.results.phases import PHASES, by_phase, loadings_by_phase


def currents(run: ShownRun) -> Iterator[Panel]:
    currents = run.result.converter_i_ka
    limit = run.result.converters.max_i_ka[currents.columns]
    if currents.shape[1] > run.most_curves:
        shares = band(100 * currents / limit, f"Range of {len(limit)} converters")
        yield Panel("currents", "Converter current as a share of each one's limit", "%", [shares], [[100]])
    elif len(limit):
        # The batteries come first, so that each keeps its colour.
        served = run.result.converters.loc[currents.columns]
        order = served.assign(other=served.table != "storage").sort_values(["other", "element"]).index
        curves = with_limits(run.each(currents[order], "ext_grid"), limit[order])
        yield Panel("currents", "Converter current", "kA", curves)


def loadings(run: ShownRun) -> Iterator[Panel]:
    result, curves = run.result, []
    trafos = result.trafo_loading_percent.max(axis=1), result.trafo3w_loading_percent.max(axis=1)
    for label, colour, highest in (
        ("Highest line", BLUE, result.line_loading_percent.max(axis=1).to_numpy(float)),
        ("Highest transformer", ORANGE, np.fmax(*(values.to_numpy(float) for values in trafos))),
    ):
        if np.isfinite(highest).any():
            limits = result.branches.max_loading_percent[(result.branches.table == "line") == (colour == BLUE)]
            curves.append(Curve(label, colour, highest, binned="highest", limits=(limits.min(), limits.max())))
    if curves:
        curves = [*run.beside("max_loading_percent", ", highest", "highest"), *curves]
        yield Panel("loadings", "Branch loading" + ", on the highest phase" * run.three_phase, "%", curves)


def phase_loadings(run: ShownRun) -> Iterator[Panel]:
    curves = [
        Curve(f"Phase {phase}", PHASE_COLOURS[phase], loading.max(axis=1), binned="highest")
        for phase, loading in loadings_by_phase(run.result).items()
    ]
    if curves:
        limits = [run.result.branches.max_loading_percent]
        yield Panel("loadings_by_phase", "Highest branch loading on each phase", "%", curves, limits)


def neutral_current(run: ShownRun) -> Iterator[Panel]:
    if run.steps.max_neutral_ka.notna().any():
        highest = Curve("Highest line", BLUE, run.steps.max_neutral_ka, binned="highest")
        curves = [*run.beside("max_neutral_ka", ", highest", "highest"), highest]
        yield Panel("neutral_current", "Neutral current", "kA", curves)


def voltages(run: ShownRun) -> Iterator[Panel]:
    if not has_net(run.result):
        return
    buses, steps = run.result.buses, run.steps
    # The grid holds its own bus, whose band is often that of another voltage level.
    buses = buses if (buses.role == "grid").all() else buses[buses.role != "grid"]
    curves = run.beside("max_vm_pu", ", extremes", "highest") + run.beside("min_vm_pu", ", extremes", "lowest")
    if run.three_phase:
        title, phases = "Bus voltage: the range of the buses on each phase", by_phase(run.result, "vm_{}_pu")
        curves += [band(phases[phase], f"Phase {phase}", colour=PHASE_COLOURS[phase]) for phase in PHASES]
    else:
        title = "Bus voltage"
        curves.append(Curve("Range of the buses", BLUE, None, steps.min_vm_pu, steps.max_vm_pu))
    yield Panel("voltages", title, "pu", curves, [buses.min_vm_pu, buses.max_vm_pu])


def unbalance(run: ShownRun) -> Iterator[Panel]:
    """A bus with no limit may lie above the others' limit, so those that have one get a curve of their own."""
    if not run.three_phase:
        return
    limits = run.result.buses.max_unbalance_percent
    limits = limits[np.isfinite(limits)]
    curves = run.beside("max_unbalance_percent", ", highest", "highest")
    curves.append(Curve("Highest bus", BLUE, run.steps.max_unbalance_percent, binned="highest"))
    limited = run.result.unbalance_percent.reindex(columns=limits.index).max(axis=1)
    if (limited < run.steps.max_unbalance_percent).any():
        curves.append(Curve("Highest with a limit", ORANGE, limited, binned="highest"))
    yield Panel("voltage_unbalance", "Voltage unbalance", "%", curves, [limits])


def timeline(run: ShownRun) -> Iterator[Panel]:
    events, curves = run.result.events, []
    rows = positions(events, run.steps.index)
    for name, kind in kinds_among(set(events.kind.unique())).items():
        marked = np.isin(np.arange(len(run.steps)), rows[events.kind == name])
        curves.append(Curve(kind.title, RED if kind.is_grave else ORANGE, marked))
    if curves:
        yield Panel("timeline", "Events", "", curves)
