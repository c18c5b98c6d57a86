"""The reactive power of dispatched rows of `net.sgen` whose active power is given."""

from typing import Any

import numpy as np

from pp_bess_mpc.devices.reactive_power import SGEN_Q, ReactivePower
from pp_bess_mpc.grid.adapters.adapter import Adapter, Figures, Order, Present
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.readings import LoadFlows
from pp_bess_mpc.grid.rows.costs import CostReader
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.rows.units import Unit, chosen_power
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.physics.network import Links


class ReactivePowerAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        port, self._dispatched = topology.port["sgen"], topology.roles.dispatched["sgen"]
        self._rows = rows = np.setdiff1d(self._dispatched, chosen_power(net, topology.roles.dispatched, "sgen"))
        self._is_live = port[rows] >= 0
        live = np.flatnonzero(self._is_live)
        self.links = {SGEN_Q: Links(len(rows), live, port[rows[live]], "sgen", rows[live])}
        units = [Unit("sgen", row) for row in rows]
        self._cost = CostReader(net, units, "q", self.base_mva) if topology.roles.prices_generation else None

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return "sgen" in roles.dispatched

    @staticmethod
    def result_columns(net: Net, roles: Roles) -> dict[str, list[Any]]:
        return {"sgen_q_mvar": net.sgen.index[roles.dispatched["sgen"]].tolist()}

    def read(self, net: Net, present: Present) -> ReactivePower:
        columns, rows, base = present.demand.columns, self._rows, self.base_mva
        scaling = columns("sgen", "scaling")[..., rows]
        working = self._is_live & (scaling > 0) & (columns("sgen", "in_service")[..., rows] > 0)
        # pandapower's own clipping acts before the scaling.
        share = np.minimum(scaling, 1.0) if ("sgen", "q_mvar") in self.topology.clipped else 1.0
        min_q, max_q = (
            np.where(working, columns.limit("sgen", name, none)[..., rows], 0.0) * share / base
            for name, none in (("min_q_mvar", -np.inf), ("max_q_mvar", np.inf))
        )
        rating = columns.limit("sgen", "sn_mva", np.inf)[..., rows] / base
        cost = None if self._cost is None else self._cost.read(columns)
        return ReactivePower(rows, present.demand.sgen[:, rows] * self._is_live / base, min_q, max_q, rating, cost)

    def write(self, net: Net, order: Order) -> Figures:
        rows, change = self._rows, self.base_mva * order.controls[SGEN_Q]
        q_mvar = order.present.demand.sgen[: len(change), rows].imag + change
        scaling = np.where(change != 0, order.columns("sgen", "scaling")[..., rows], 1.0)
        order.set("sgen", "q_mvar", rows, q_mvar / scaling, change != 0)
        return {}

    def measure(self, flows: LoadFlows) -> Figures:
        return {"sgen_q_mvar": flows.result("sgen", "q_mvar")[:, self._dispatched]}
