"""The rows of `net.sgen` whose rating is being chosen. Such a plan is only read, and never carried out."""

import numpy as np

from pp_bess_mpc.devices.sized_pv import ADDED_PV, SizedPV
from pp_bess_mpc.grid.adapters.adapter import Adapter, Present
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.physics.network import Links


class SizedPVAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        self._rows = rows = np.array(topology.roles.options.sized_sgens, int)
        port = topology.port["sgen"][rows]
        self._is_live = live = port >= 0
        self.links = {ADDED_PV: Links(len(rows), np.flatnonzero(live), port[live], "sgen", rows[live])}

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return bool(roles.options.sized_sgens)

    def read(self, net: Net, present: Present) -> SizedPV:
        sn_mva = numbers(net.sgen, "sn_mva")[self._rows]
        profile, given = present.demand.sgen[:, self._rows] * self._is_live / sn_mva, sn_mva / self.base_mva
        return SizedPV(self._rows, self._is_live, given, profile, most=given, price_per_mw=0 * given)
