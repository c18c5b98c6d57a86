"""pandapower's load flow as the plant: getting it ready for a step's setpoints, and taking its outcome."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Complexes
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.grid.advice import advise_load_flow, withdraw_advice
from pp_bess_mpc.grid.checks import option_faults
from pp_bess_mpc.grid.internals import LoadFlowMark
from pp_bess_mpc.grid.readings import Reading
from pp_bess_mpc.grid.roles import Roles
from pp_bess_mpc.grid.switching import SwitchingState
from pp_bess_mpc.grid.tables import Net, floats
from pp_bess_mpc.grid.twins.twin import Figures


@dataclass(frozen=True, eq=False)
class Outcome:
    net: Net
    """The net, or a copy of it, whose balanced result tables hold the load flow."""
    reading: Reading
    voltages: Complexes
    """Indexed [bus, phase]. A balanced net has one phase."""
    is_solution: bool = True
    coarseness: float = 1.0
    """By how many times the load flow is less exact than usual."""


class Plant:
    """`runpp`."""

    load_flow, bus_results = "runpp", "res_bus"

    def __init__(self, roles: Roles) -> None:
        self._roles = roles
        self.options_seen = False
        """Whether a load flow has shown the options that were passed to the time series."""

    def mark(self, net: Net) -> LoadFlowMark:
        return LoadFlowMark(net, self._roles.three_phase)

    def option_faults(self, options: dict[str, Any]) -> list[Fault]:
        return option_faults(options, self._roles.converters)

    def prepare(self, net: Net, state: SwitchingState, expected: Complexes | None, figures: Figures) -> None:
        """Call once the setpoints are written. `expected` are the voltages by bus and phase, if the model has any."""
        topology = state.topology
        # One of the options drops the transformers' phase shifts.
        with_angles = topology.angles_start_well and (self.options_seen or bool(topology.on))
        advise_load_flow(net, None if expected is None else expected[:, 0], with_angles, patient=bool(topology.on))

    @property
    def has_lost_setpoints(self) -> bool:
        """Whether a load flow has failed, and taken what `prepare` did with it."""
        return False

    def release(self, net: Net) -> None:
        """Leave nothing of `prepare` in the net."""
        withdraw_advice(net)

    def outcome(self, net: Net, state: SwitchingState) -> Outcome:
        buses = net["res_bus"]
        voltages = floats(buses, "vm_pu") * np.exp(1j * np.deg2rad(floats(buses, "va_degree")))
        return Outcome(net, state.results.read(net), voltages[:, None])
