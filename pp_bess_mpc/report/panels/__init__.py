"""What each plot shows. A new panel is a function listed here, and its name in `PLOTS`, which gives the order."""

from pp_bess_mpc.report.panels import battery_use, flows, grid_state, operation, tariffs
from pp_bess_mpc.report.panels.curves import Panel
from pp_bess_mpc.report.panels.shown_run import ShownRun
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.folder import PLOTS

_MAKERS = (
    flows.generation_and_load,
    flows.grid_exchange,
    flows.meters,
    flows.units,
    flows.flexible_loads,
    flows.sgen_q,
    tariffs.reserves,
    tariffs.prices,
    tariffs.mean_day,
    battery_use.battery_power,
    battery_use.battery_phases,
    battery_use.state_of_charge,
    grid_state.currents,
    grid_state.loadings,
    grid_state.phase_loadings,
    grid_state.neutral_current,
    grid_state.voltages,
    grid_state.unbalance,
    operation.taps,
    operation.riding_through,
    grid_state.timeline,
)
"""Each yields its panels, or none if the run has no data for them."""


def panels(result: RunData, baseline: Baseline, binned: bool) -> list[Panel]:
    run = ShownRun(result, baseline, binned)
    found = [panel for make in _MAKERS for panel in make(run)]
    return sorted(found, key=lambda panel: PLOTS.index(panel.name))
