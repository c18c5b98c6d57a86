"""Dispatched rows of `net.gen` and `net.sgen`, and controllable loads that answer to a price."""

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.generators import Generators, Range, RunningCosts, control_names
from pp_bess_mpc.devices.run_times import RunTimes
from pp_bess_mpc.grid.adapters.adapter import Adapter, Figures, Order, Present
from pp_bess_mpc.grid.model.demand import Columns, scaled_power
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.costs import CostReader
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.rows.units import (
    MIN_DOWN,
    MIN_UP,
    NO_ROWS,
    SINCE_SWITCH,
    START_COST,
    Unit,
    can_stop,
    chosen_power,
    in_an_island,
    was_running,
)
from pp_bess_mpc.grid.tables import Net, floats, numbers
from pp_bess_mpc.physics.network import Links

_AT_LIMIT = 1e-6
_CUSHION = 2e-3
"""The share of each battery's capacity that an island's plan leaves for later, so that an error forces no start."""


class _ChosenPowerAdapter(Adapter):
    table: str

    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        table, roles = self.table, topology.roles
        self._rows = rows = chosen_power(net, roles.dispatched, table)
        self._port, self._can_stop = topology.port[table][rows], can_stop(net, table)[rows]
        self._live = live = np.flatnonzero(self._port >= 0)
        p_name, q_name, running_name = control_names(table)
        self.links = dict.fromkeys((p_name, q_name), Links(len(rows), live, self._port[live], table, rows[live]))
        if self._can_stop.any():
            self.links[running_name] = Links(len(rows), NO_ROWS, NO_ROWS, table, NO_ROWS)
        self._in_island = in_an_island(net, topology, table)[rows] & (table != "load")
        units = [Unit(table, row) for row in rows]
        self._costs = [CostReader(net, units, power, self.base_mva) for power in "pq" if roles.prices_generation]

    def _limit(self, columns: Columns, name: str, none: float) -> Floats:
        """In per unit, indexed [block, unit]."""
        values = columns.limit(self.table, name, none)[..., self._rows] / self.base_mva
        return values + np.zeros((columns.blocks, 1))

    def _reactive_range(self, columns: Columns, given: Floats, rating: Floats, p: Range) -> Range:
        """A unit with nothing to bound its Q, or behind a converter, keeps the Q that it is given."""
        least, most = self._limit(columns, "min_q_mvar", -np.inf), self._limit(columns, "max_q_mvar", np.inf)
        least, most = np.maximum(least, -rating), np.minimum(most, rating)
        is_free = np.isfinite(least) & np.isfinite(most) & (self._port < self.topology.network.size)
        kept = np.clip(given, least, most)
        return Range(np.where(is_free, least, kept), np.where(is_free, most, kept))

    def _rating(self, columns: Columns) -> Floats:
        return np.full((columns.blocks, len(self._rows)), np.inf)

    def _per_unit_demand(self, net: Net) -> Complexes:
        return np.full(len(self._live), 1 + 1j if self.table == "load" else -1 - 1j)

    def _held_voltage(self, net: Net) -> Floats:
        return np.full(len(self._rows), np.nan)

    def _cushion(self, columns: Columns, may_be_off: Mask) -> Floats:
        """The energy for `_CUSHION`, indexed [block, battery]. One that is away or cannot discharge keeps none."""
        fleet, areas = self.topology.fleet, self.topology.network.port_area[self._port[may_be_off & self._in_island]]
        needs_one = (self.topology.batteries.area[:, None] == areas).any(axis=1)
        can_give = (columns.by_block("storage", "in_service") > 0) & (columns.limit("storage", "min_p_mw", -1.0) < 0)
        return (needs_one & can_give[:, self.topology.roles.batteries]) * _CUSHION * fleet.capacity

    def _run_times(self, net: Net) -> RunTimes:
        frame, rows = net[self.table], self._rows
        up, down = (numbers(frame, name, 0.0)[rows] * self._can_stop for name in (MIN_UP, MIN_DOWN))
        ran = was_running(net, self.table)[rows] if self._can_stop.any() else self._can_stop
        return RunTimes(up, down, ran, numbers(frame, SINCE_SWITCH, np.inf)[rows])

    def read(self, net: Net, present: Present) -> Generators:
        columns, table, rows = present.demand.columns, self.table, self._rows
        by_block = np.zeros((columns.blocks, 1))
        given = scaled_power(columns, table, self.topology.clipped)[..., rows] / self.base_mva + by_block
        working = (columns(table, "scaling") * columns(table, "in_service"))[..., rows] + by_block > 0
        rating, least = self._rating(columns), self._limit(columns, "min_p_mw", 0.0)
        p = Range(least, np.minimum(self._limit(columns, "max_p_mw", 0.0), rating))
        costs = None
        if self._costs:
            start = columns.limit(table, START_COST, 0.0)[..., rows] * self._can_stop
            costs = RunningCosts(self._costs[0].read(columns), self._costs[1].read(columns), start)
        # A unit that is derated to below its minimum load cannot run.
        available, run_times = working & (self._port >= 0) & (p.least <= p.most), self._run_times(net)
        available[0] &= ~run_times.must_rest()
        self._device = Generators(
            table=table,
            given=given,
            p=p,
            q=self._reactive_range(columns, given.imag, rating, p),
            rating=rating,
            available=available,
            can_stop=self._can_stop,
            run_times=run_times,
            costs=costs,
            per_unit_demand=self._per_unit_demand(net),
            port=self._port,
            vm_pu=self._held_voltage(net),
            min_energy=columns.limit("storage", "min_e_mwh", 0.0)[..., self.topology.roles.batteries] / self.base_mva,
            cushion=self._cushion(columns, self._can_stop | ~working.all(axis=0)),
        )
        return self._device

    def _ordered(self, order: Order) -> tuple[Complexes, Mask]:
        """Each unit's power in per unit, and whether it runs."""
        device, controls = self._device, order.first
        running = device.running(order.controls)[0]
        return device.given[0] + controls[device.p_name] + 1j * controls[device.q_name], running

    def _overwrite(self, net: Net, order: Order, name: str, values: Floats | Mask, units: Indices) -> None:
        order.overrides.overwrite(net, self.table, name, self._rows[units], values[units])

    def write(self, net: Net, order: Order) -> Figures:
        """A scaling of 0 stops a unit even where the load flow would lift its P to `min_p_mw`."""
        power, running = self._ordered(order)
        self._overwrite(net, order, "p_mw", self.base_mva * power.real * running, self._live)
        self._overwrite(net, order, "q_mvar", self.base_mva * power.imag * running, self._live)
        self._overwrite(net, order, "scaling", running.astype(float), self._live)
        return {}


class SgenAdapter(_ChosenPowerAdapter):
    table = "sgen"

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return "sgen" in roles.dispatched

    def _rating(self, columns: Columns) -> Floats:
        return self._limit(columns, "sn_mva", np.inf)


class PricedLoadAdapter(_ChosenPowerAdapter):
    table = "load"

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return "load" in roles.dispatched


class GenAdapter(_ChosenPowerAdapter):
    """The plan chooses P and Q. The load flow is given P, and the voltage at which the gen gives that Q."""

    table = "gen"

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return "gen" in roles.dispatched

    def _reactive_range(self, columns: Columns, given: Floats, rating: Floats, p: Range) -> Range:
        """A gen that can stop needs finite Q limits. Where it has none, plus and minus `max_p_mw` stand in."""
        bound = np.where(self._can_stop, np.abs(p.most), np.inf)
        least, most = self._limit(columns, "min_q_mvar", -np.inf), self._limit(columns, "max_q_mvar", np.inf)
        least = np.where(np.isfinite(least), least, np.minimum(-bound, most))
        return Range(least, np.where(np.isfinite(most), most, np.maximum(bound, least)))

    def _held_voltage(self, net: Net) -> Floats:
        return floats(net["gen"], "vm_pu")[self._rows].copy()

    def _by_voltage(self, magnitude: Floats) -> Complexes:
        """How the demand at each linked gen's node scales: the real part for P, and the imaginary for Q."""
        current, impedance = self.topology.network.zip_shares[:, self._port[self._live]]
        return 1 + 1j + (current + impedance * (magnitude + 1)) * (magnitude - 1)

    def _per_unit_demand(self, net: Net) -> Complexes:
        """The demand that one unit of a gen's P and Q adds at its node.

        At a node with ZIP loads, the model scales all demand with the voltage. A gen's power does not scale so.
        That factor is therefore divided out, at the voltage of the last load flow.
        """
        if not self.topology.network.zip_shares.any():
            return super()._per_unit_demand(net)
        last = net["res_bus"]["vm_pu"].reindex(net["gen"]["bus"].values[self._rows[self._live]]).to_numpy(float)
        factor = self._by_voltage(np.where(last > 0.5, last, 1.0))
        return -1 / factor.real - 1j / factor.imag

    def write(self, net: Net, order: Order) -> Figures:
        (power, running), device, live = self._ordered(order), self._device, self._live
        p, vm_pu = power.real.copy(), np.ones(len(self._rows))
        vm_pu[live] = np.abs(order.v[0, self._port[live]])
        # Beside ZIP loads, the voltages were worked out with a slightly different P. That one is given, unless the
        # plan is at a limit; the load flow then disagrees, and the step is planned again at the right voltage.
        scaled = np.ones(len(p))
        scaled[live] = -device.per_unit_demand.real * self._by_voltage(vm_pu[live]).real
        inside = np.minimum(p - device.p.least[0], device.p.most[0] - p) > _AT_LIMIT
        p += inside * (scaled - 1) * order.first[device.p_name]
        p = device.p.clip(p[None], running)[0]
        self._overwrite(net, order, "p_mw", self.base_mva * p, live)
        self._overwrite(net, order, "vm_pu", vm_pu, live)
        self._overwrite(net, order, "scaling", np.ones(len(p)), live)
        self._overwrite(net, order, "in_service", running, live)
        return {}
