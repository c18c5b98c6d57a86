"""Curtailing rows of `net.sgen`, and shedding rows of `net.load`."""

from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Numbers
from pp_bess_mpc.devices.cuts import CURTAILED, SHED, Curtailment, Shedding
from pp_bess_mpc.grid.tables import Net, floats
from pp_bess_mpc.grid.topology import Topology
from pp_bess_mpc.grid.twins.twin import Figures, Order, Present, Twin
from pp_bess_mpc.grid.units import NO_ROWS, chosen_power, in_an_island, shedding_levels
from pp_bess_mpc.physics.network import Links

_TINY = 1e-30


def _reduce(net: Net, order: Order, table: str, name: str, rows: Indices, share: Floats) -> None:
    rows, share = rows[share > 0], share[share > 0]
    order.overrides.overwrite(net, table, name, rows, floats(net[table], name)[rows] * (1 - share))


class CurtailmentTwin(Twin):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        port, roles, fleet = topology.port["sgen"], topology.roles, topology.fleet
        allowed = roles.curtailable | (port >= topology.network.size) | in_an_island(net, topology, "sgen")
        allowed[chosen_power(net, roles.dispatched, "sgen")] = False
        self._rows = rows = np.flatnonzero((port >= 0) & allowed)
        self.links = {CURTAILED: Links(len(rows), np.arange(len(rows)), port[rows], "sgen", rows)}
        self._area, self._by_scaling = topology.area("sgen")[rows], roles.cut_by_scaling[rows]
        self._round_trip = float((fleet.eta_charge * fleet.eta_discharge).min(initial=1.0))

    def read(self, net: Net, present: Present) -> Curtailment:
        power = present.demand.sgen[:, self._rows]
        gain: Any = 1
        if self._by_scaling.any():
            # Scaling takes the Q along.
            gain = 1 + 1j * self._by_scaling * power.imag / np.where(power.real > 0, power.real, np.inf)
        least_mw: Numbers = 0.0
        if ("sgen", "p_mw") in self.topology.clipped:
            # The load flow would put back whatever is cut below this.
            columns = present.demand.columns
            least_mw = (np.maximum(columns.limit("sgen", "min_p_mw", 0.0), 0) * columns("sgen", "scaling"))[
                ..., self._rows
            ]
        most = np.maximum(power.real - least_mw, 0) / self.base_mva
        return Curtailment(most, gain, self._area, self.topology.roles.options.curtail_price, self._round_trip)

    def write(self, net: Net, order: Order) -> Figures:
        available = order.present.demand.sgen[0].real
        curtailed_mw = np.zeros(len(available))
        if order.controls[CURTAILED].any():
            curtailed_mw[self._rows] = self.base_mva * order.controls[CURTAILED]
            share = np.minimum(curtailed_mw / np.maximum(available, _TINY), 1.0)[self._rows]
            rows = self._rows[(share > 0) & ~self._by_scaling]
            left_mw = np.maximum(available - curtailed_mw, 0)[rows]
            order.overrides.overwrite(net, "sgen", "p_mw", rows, left_mw / floats(net["sgen"], "scaling")[rows])
            _reduce(net, order, "sgen", "scaling", self._rows, share * self._by_scaling)
        return {"curtailed_mw": curtailed_mw}


class SheddingTwin(Twin):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        port, self._price = topology.port["load"], topology.roles.options.shed_price
        allowed = in_an_island(net, topology, "load") | (self._price is not None)
        allowed[topology.roles.dispatched.get("load", NO_ROWS)] = False
        self._rows = rows = np.flatnonzero((port >= 0) & allowed)
        level, self._levels = shedding_levels(net)
        groups, self._control = np.unique((topology.area("load") * self._levels + level)[rows], return_inverse=True)
        self._areas, self._level = np.divmod(groups, self._levels)
        self.links = {SHED: Links(len(self._areas), self._control, port[rows], "load", rows)}
        self._members = (self._control[:, None] == np.arange(len(self._areas))).astype(float)

    def read(self, net: Net, present: Present) -> Shedding:
        """A unit of shedding is spread over its loads pro rata, and takes their Q along."""
        load = present.demand.load[:, self._rows]
        load = load * (load.real > 0)
        total = load.real @ self._members
        gain = -load / np.maximum(total, _TINY)[:, self._control]
        return Shedding(total / self.base_mva, gain, self._areas, self._price, self._level, self._levels)

    def write(self, net: Net, order: Order) -> Figures:
        demand = np.maximum(order.present.demand.load[0].real, 0)
        shed_mw = np.zeros(len(demand))
        if order.controls[SHED].any():
            of_area = self.base_mva * order.controls[SHED] / np.maximum(demand[self._rows] @ self._members, _TINY)
            share = np.minimum(of_area, 1.0)[self._control] * (demand[self._rows] > 0)
            shed_mw[self._rows] = share * demand[self._rows]
            _reduce(net, order, "load", "p_mw", self._rows, share)
            _reduce(net, order, "load", "q_mvar", self._rows, share)
        return {"shed_mw": shed_mw}
