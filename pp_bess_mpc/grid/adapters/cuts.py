"""Curtailing rows of `net.sgen` and shedding rows of `net.load`, and the same for their asymmetric tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.cuts import CURTAILED, SHED, Curtailment, Shedding
from pp_bess_mpc.grid.adapters.adapter import Adapter, Figures, Order, Present
from pp_bess_mpc.grid.model.demand import PHASE_P, PHASE_Q, Demand
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.units import NO_ROWS, chosen_power, in_an_island, shedding_levels
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net
from pp_bess_mpc.physics.network import Links

_TINY = 1e-30


def _reduce(order: Order, table: str, name: str, rows: Indices, share: Floats) -> None:
    """`share` is indexed [step, place in `rows`]."""
    if share.any():
        order.set(table, name, rows, order.columns(table, name)[..., rows] * (1 - share), share > 0)


class _Cuttable:
    """The loads or the sgens that may be cut. `elements` are places in the arrays of `Demand`.

    There is a link for each of the symmetric `rows`, and after those one for each phase of each asymmetric row.
    """

    def __init__(self, net: Net, topology: Topology, table: str, allowed: Mask) -> None:
        """`allowed` marks the elements that may be cut. Those in an island always may."""
        self._table, self._asymmetric, own = table, ASYMMETRIC[table], len(net[table])
        islanded = np.concatenate([in_an_island(net, topology, one) for one in (table, self._asymmetric)])
        allowed = (allowed | islanded) & (topology.with_asymmetric(table) >= 0)
        dispatched = topology.roles.dispatched
        allowed[chosen_power(net, dispatched, table) if table == "sgen" else dispatched.get(table, NO_ROWS)] = False
        self.elements, self.rows = np.flatnonzero(allowed), np.flatnonzero(allowed[:own])
        self._asymmetric_rows = np.flatnonzero(allowed[own:])
        self.area = topology.network.port_area[topology.with_asymmetric(table)[self.elements]]

        phase_ports = topology.phase_ports(self._asymmetric)[self._asymmetric_rows]
        place, self._phase = np.nonzero(phase_ports >= 0)
        self._row = self._asymmetric_rows[place]
        self.of_link: Indices = np.r_[np.arange(len(self.rows)), len(self.rows) + place]
        """Each link's place among the `elements`."""
        self._port = np.r_[topology.port[table][self.rows], phase_ports[place, self._phase]]

    def links(self, count: int, control: Indices) -> Links:
        """`control` is by element."""
        row = np.r_[self.rows, np.full(len(self._row), -1)]
        return Links(count, control[self.of_link], self._port, self._table, row, on_one_phase=row < 0)

    def power(self, demand: Demand) -> Complexes:
        """The MW and Mvar at each link, indexed [block, link]."""
        own = getattr(demand, self._table)[:, self.rows]
        return np.hstack([own, demand.by_phase[self._asymmetric][:, self._row, self._phase]]) if len(self._row) else own

    def by_element(self, by_link: Floats) -> Floats:
        if not len(self._asymmetric_rows):
            return by_link
        total = np.zeros((*by_link.shape[:-1], len(self.elements)))
        np.add.at(total.T, self.of_link, by_link.T)
        return total

    def reduce_phases(self, order: Order, names: Sequence[str], share: Floats) -> None:
        """Take a share, given by step and link, off these columns of the asymmetric rows: one for each phase."""
        for phase, name in enumerate(names):
            here = self._phase == phase
            _reduce(order, self._asymmetric, name, self._row[here], share[:, len(self.rows) :][:, here])


class CurtailmentAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        roles, fleet = topology.roles, topology.fleet
        behind_converter = topology.with_asymmetric("sgen") >= topology.network.size
        self._sgens = sgens = _Cuttable(net, topology, "sgen", roles.curtailable | behind_converter)
        self.links = {CURTAILED: sgens.links(len(sgens.elements), np.arange(len(sgens.elements)))}
        self._by_scaling = roles.cut_by_scaling[sgens.rows]
        self._round_trip = float((fleet.eta_charge * fleet.eta_discharge).min(initial=1.0))

    def read(self, net: Net, present: Present) -> Curtailment:
        """An asymmetric sgen's phases are cut pro rata."""
        sgens, rows = self._sgens, self._sgens.rows
        power, own = sgens.power(present.demand), slice(len(rows))
        spare_mw = np.maximum(power.real, 0)
        if ("sgen", "p_mw") in self.topology.clipped:
            # The load flow would put back whatever is cut below this.
            columns = present.demand.columns
            least_mw = np.maximum(columns.limit("sgen", "min_p_mw", 0.0), 0) * columns("sgen", "scaling")
            spare_mw[:, own] = np.maximum(spare_mw[:, own] - least_mw[..., rows], 0)
        most_mw = sgens.by_element(spare_mw)
        gain: Any = 1
        if self._by_scaling.any() or len(sgens.elements) > len(rows):
            gain = spare_mw / np.maximum(most_mw[:, sgens.of_link], _TINY) + 0j
            # Scaling takes the Q along.
            q_per_p = power[:, own].imag / np.where(power[:, own].real > 0, power[:, own].real, np.inf)
            gain[:, own] = 1 + 1j * self._by_scaling * q_per_p
        price = self.topology.roles.options.curtail_price
        return Curtailment(most_mw / self.base_mva, gain, sgens.area, price, self._round_trip)

    def write(self, net: Net, order: Order) -> Figures:
        sgens, demand, steps = self._sgens, order.present.demand, order.columns.blocks
        curtailed_mw = np.zeros((steps, demand.sgen.shape[1]))
        if order.controls[CURTAILED].any():
            curtailed_mw[:, sgens.elements] = cut_mw = self.base_mva * order.controls[CURTAILED]
            at_links = np.maximum(sgens.power(demand)[:steps].real, 0)
            share = np.minimum(cut_mw / np.maximum(sgens.by_element(at_links), _TINY), 1.0)[:, sgens.of_link]
            own_share, rows = share[:, : len(sgens.rows)], sgens.rows
            is_cut = (own_share > 0) & ~self._by_scaling
            left_mw = np.maximum(demand.sgen[:steps].real - curtailed_mw, 0)[:, rows]
            scaling = np.where(is_cut, order.columns("sgen", "scaling")[..., rows], 1.0)
            order.set("sgen", "p_mw", rows, left_mw / scaling, is_cut)
            _reduce(order, "sgen", "scaling", rows, own_share * self._by_scaling)
            sgens.reduce_phases(order, PHASE_P, share * (at_links > 0))
        return {"curtailed_mw": curtailed_mw}


class SheddingAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        self._price = topology.roles.options.shed_price
        level, self._levels = shedding_levels(net)
        allowed = np.full(len(level), self._price is not None)
        allowed[topology.roles.hosted.get("load", NO_ROWS)] = True
        self._loads = loads = _Cuttable(net, topology, "load", allowed)
        groups, control = np.unique(loads.area * self._levels + level[loads.elements], return_inverse=True)
        self._areas, self._level = np.divmod(groups, self._levels)
        self.links = {SHED: loads.links(len(groups), control)}
        self._control = self.links[SHED].control
        self._members = (self._control[:, None] == np.arange(len(groups))).astype(float)

    def read(self, net: Net, present: Present) -> Shedding:
        """A unit of shedding is spread over its loads pro rata, and takes their Q along."""
        load = self._loads.power(present.demand)
        load = load * (load.real > 0)
        total = load.real @ self._members
        gain = -load / np.maximum(total, _TINY)[:, self._control]
        return Shedding(total / self.base_mva, gain, self._areas, self._price, self._level, self._levels)

    def write(self, net: Net, order: Order) -> Figures:
        loads, steps = self._loads, order.columns.blocks
        shed_mw = np.zeros((steps, order.present.demand.load.shape[1]))
        if order.controls[SHED].any():
            demand = np.maximum(loads.power(order.present.demand)[:steps].real, 0)
            of_area = self.base_mva * order.controls[SHED] / np.maximum(demand @ self._members, _TINY)
            share = np.minimum(of_area, 1.0)[:, self._control] * (demand > 0)
            shed_mw[:, loads.elements] = loads.by_element(share * demand)
            for name, by_phase in (("p_mw", PHASE_P), ("q_mvar", PHASE_Q)):
                _reduce(order, "load", name, loads.rows, share[:, : len(loads.rows)])
                loads.reduce_phases(order, by_phase, share)
        return {"shed_mw": shed_mw}
