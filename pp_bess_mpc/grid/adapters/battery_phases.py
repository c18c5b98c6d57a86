"""How the batteries' power falls on the phases, in a three-phase run."""

from typing import Any

import numpy as np

from pp_bess_mpc.devices.battery import P, Q
from pp_bess_mpc.devices.independent_phases import IndependentPhases, moved_power, moving_links
from pp_bess_mpc.grid.adapters.adapter import Adapter, Figures, Order, Present
from pp_bess_mpc.grid.adapters.batteries import BatteryAdapter
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.batteries import INDEPENDENT, phase_of, phase_shares
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.physics.phases import PHASES


class BatteryPhasesAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        rows, self._totals = topology.roles.batteries, BatteryAdapter(net, topology)
        self._shares = phase_shares(net.storage)[rows]
        self._members = np.flatnonzero(phase_of(net.storage)[rows] == INDEPENDENT)
        self.links = moving_links(topology.batteries.port[self._members], rows[self._members])

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return roles.three_phase

    @staticmethod
    def result_columns(net: Net, roles: Roles) -> dict[str, list[Any]]:
        names = [name for phase in PHASES for name in (f"p_{phase}_mw", f"q_{phase}_mvar")]
        return dict.fromkeys(names, net.storage.index[roles.batteries].tolist())

    def read(self, net: Net, present: Present) -> IndependentPhases:
        return IndependentPhases(self._totals.read(net, present), self._members)

    def write(self, net: Net, order: Order) -> Figures:
        """`net.storage` has no columns by phase. So the plant takes the powers from the returned figures."""
        power = np.asarray(order.controls[P] + 1j * order.controls[Q], complex)[..., None] * self._shares
        power[:, self._members] += moved_power(order.controls)
        figures: Figures = {}
        for phase, mva in zip(PHASES, self.base_mva * power.transpose(2, 0, 1), strict=True):
            figures |= {f"p_{phase}_mw": mva.real, f"q_{phase}_mvar": mva.imag}
        return figures
