"""`runpp_3ph` as the plant."""

from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Complexes
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.grid.plant import Outcome, Plant
from pp_bess_mpc.grid.switching import SwitchingState
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.grid.three_phase.acceptance import three_phase_option_faults
from pp_bess_mpc.grid.three_phase.lending import Lending
from pp_bess_mpc.grid.three_phase.phase_results import PhaseResults
from pp_bess_mpc.grid.twins.twin import Figures
from pp_bess_mpc.physics.phases import PHASES

_EXACT_UP_TO_MVA, _COARSEST = 10.0, 10.0
"""`runpp_3ph` stops early in proportion to `net.sn_mva`. That is allowed for up to the usual 100 MVA."""


class PhasePlant(Plant):
    load_flow, bus_results = "runpp_3ph", "res_bus_3ph"
    _lending: Lending | None = None

    def option_faults(self, options: dict[str, Any]) -> list[Fault]:
        return super().option_faults(options) + three_phase_option_faults(options)

    def prepare(self, net: Net, state: SwitchingState, expected: Complexes | None, figures: Figures) -> None:
        self._mva = np.column_stack([figures[f"p_{one}_mw"] + 1j * figures[f"q_{one}_mvar"] for one in PHASES])
        self.release(net)
        if self._mva.any():
            self._lending = Lending(net, self._roles.batteries, self._mva)

    @property
    def has_lost_setpoints(self) -> bool:
        return self._lending is not None and not self._lending.is_open

    def release(self, net: Net) -> None:
        if self._lending is not None:
            self._lending.end()
        self._lending = None

    def outcome(self, net: Net, state: SwitchingState) -> Outcome:
        results = PhaseResults(net, state.topology, state.limits.band, self._mva.sum(axis=1))
        reading = state.results.read(results.summed)
        reading.tables.update(results.tables)
        coarseness = float(np.clip(net["sn_mva"] / _EXACT_UP_TO_MVA, 1, _COARSEST))
        return Outcome(results.summed, reading, results.voltages, results.is_solution, coarseness)
