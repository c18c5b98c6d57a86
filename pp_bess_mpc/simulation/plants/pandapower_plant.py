"""pandapower's load flow as the plant: getting it ready for one step's setpoints, and taking its outcome."""

from typing import Any

import numpy as np
from pandapower import runpp, runpp_3ph

from pp_bess_mpc._arrays import Complexes
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.grid.advice import HAS_NUMBA, advise_load_flow, withdraw_advice
from pp_bess_mpc.grid.changes.switching_state import SwitchingState
from pp_bess_mpc.grid.checking.faults import option_faults
from pp_bess_mpc.grid.internals import LoadFlowMark
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.readings import LoadFlows
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import Net, floats
from pp_bess_mpc.grid.three_phase.acceptance import three_phase_option_faults
from pp_bess_mpc.grid.three_phase.battery_loads import BatteryLoads
from pp_bess_mpc.grid.three_phase.phase_results import PhaseResults
from pp_bess_mpc.simulation.steps import Outcome

_EXACT_UP_TO_MVA, _COARSEST = 10.0, 10.0
"""`runpp_3ph`'s error grows with `net.sn_mva`. So above 10 MVA our tolerances grow too, up to tenfold."""


class PandapowerPlant:
    """`runpp`."""

    load_flow, bus_results = "runpp", "res_bus"

    def __init__(self, roles: Roles, options_are_known: bool) -> None:
        self._roles = roles
        self.options_are_known = options_are_known
        """False before the first load flow, since only that shows the options given to `run_timeseries`."""

    def mark(self, net: Net) -> LoadFlowMark:
        return LoadFlowMark(net, self._roles.three_phase)

    def option_faults(self, options: dict[str, Any]) -> list[Fault]:
        return option_faults(options, self._roles.converters)

    def prepare(self, net: Net, state: SwitchingState, expected: Complexes | None, battery_mva: Complexes) -> None:
        """Get the next load flow ready. Call once the setpoints are written.

        `expected` are the plan's voltages, if it has any, indexed [bus, phase]. `battery_mva` is [battery, phase].
        """
        topology = state.topology
        # Until the options are known, the plan's angles may be a bad start: one option drops the phase shifts.
        with_angles = topology.angles_start_well and (self.options_are_known or bool(topology.on))
        advise_load_flow(net, None if expected is None else expected[:, 0], with_angles, patient=bool(topology.on))

    def solve(self, net: Net) -> None:
        """Only for a check. In a time series, pandapower's control loop runs the load flow."""
        runpp(net)

    @property
    def has_lost_setpoints(self) -> bool:
        """Whether a failed load flow has undone what `prepare` did."""
        return False

    def release(self, net: Net) -> None:
        """Leave nothing of `prepare` in the net."""
        withdraw_advice(net)

    def outcome(self, net: Net, state: SwitchingState) -> Outcome:
        buses = net["res_bus"]
        voltages = floats(buses, "vm_pu") * np.exp(1j * np.deg2rad(floats(buses, "va_degree")))
        return Outcome(state, LoadFlows(Columns(net, {}, 1)), {}, voltages[None, :, None])


class ThreePhasePandapowerPlant(PandapowerPlant):
    """`runpp_3ph`. It ignores `net.storage`, so the batteries stand in the net as asymmetric loads meanwhile."""

    load_flow, bus_results = "runpp_3ph", "res_bus_3ph"
    _battery_loads: BatteryLoads | None = None

    def option_faults(self, options: dict[str, Any]) -> list[Fault]:
        return super().option_faults(options) + three_phase_option_faults(options)

    def prepare(self, net: Net, state: SwitchingState, expected: Complexes | None, battery_mva: Complexes) -> None:
        self._mva = battery_mva
        self.release(net)
        if self._mva.any():
            self._battery_loads = BatteryLoads(net, self._roles.batteries, self._mva)

    def solve(self, net: Net) -> None:
        runpp_3ph(net, numba=HAS_NUMBA)

    @property
    def has_lost_setpoints(self) -> bool:
        return self._battery_loads is not None and not self._battery_loads.is_open

    def release(self, net: Net) -> None:
        if self._battery_loads is not None:
            self._battery_loads.end()
        self._battery_loads = None

    def outcome(self, net: Net, state: SwitchingState) -> Outcome:
        results = PhaseResults(net, state.topology, state.limits.band, self._mva.sum(axis=1))
        by_phase = {name: values[None] for name, values in results.tables.items()}
        coarseness = float(np.clip(net["sn_mva"] / _EXACT_UP_TO_MVA, 1, _COARSEST))
        load_flows = LoadFlows(Columns(results.summed, {}, 1))
        return Outcome(state, load_flows, by_phase, results.voltages[None], results.is_solution, coarseness)


def pandapower_plant(roles: Roles, options_are_known: bool = False) -> PandapowerPlant:
    return (ThreePhasePandapowerPlant if roles.three_phase else PandapowerPlant)(roles, options_are_known)
