"""The rows of `net.sgen` or `net.load` whose hosting capacity is sought."""

import numpy as np

from pp_bess_mpc.devices.cuts import CURTAILED, SHED
from pp_bess_mpc.devices.hosting import GROWTH, Growth
from pp_bess_mpc.grid.adapters.adapter import Adapter, Figures, Order, Present
from pp_bess_mpc.grid.adapters.cuts import CurtailmentAdapter, SheddingAdapter
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.physics.network import Links


class GrowthAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        ((self._table, rows),) = topology.roles.hosted.items()
        self._rows = rows = rows[topology.port[self._table][rows] >= 0]
        # A dispatched row's rating grows with it, so its device must not count the growth against the present one.
        element = np.where(np.isin(rows, topology.roles.dispatched.get(self._table, [])), -1, rows)
        self.links = {GROWTH: Links(1, 0 * rows, topology.port[self._table][rows], self._table, element)}

        self._cut_name, adapter = (CURTAILED, CurtailmentAdapter) if self._table == "sgen" else (SHED, SheddingAdapter)
        cuts = adapter(net, topology).links[self._cut_name]
        self._to_cuts = (rows[:, None] == cuts.element) @ np.eye(cuts.count)[cuts.control]

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return bool(roles.hosted)

    def read(self, net: Net, present: Present) -> Growth:
        power = getattr(present.demand, self._table)[:, self._rows] / self.base_mva
        active = np.maximum(power.real, 0)
        gain = -power if self._table == "sgen" else power
        return Growth(gain, active.sum(axis=1), self._cut_name, active @ self._to_cuts)

    def write(self, net: Net, order: Order) -> Figures:
        return {}
