"""The batteries in `net.storage`, and the converters' sources in `net.ext_grid`."""

from dataclasses import fields, replace

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.battery import Batteries, BatteryLimits, P, Q
from pp_bess_mpc.devices.converter import Converters
from pp_bess_mpc.errors import InputError
from pp_bess_mpc.grid.adapters.adapter import Adapter, Figures, Order, Present
from pp_bess_mpc.grid.changes.scheduled_columns import ARRIVAL_SOC, BATTERY_RATINGS
from pp_bess_mpc.grid.model.converters import positions
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.batteries import PARAMETERS, BatteryColumns, phase_shares
from pp_bess_mpc.grid.tables import Net, floats, write
from pp_bess_mpc.physics.fleet import Ratings, StoredEnergy


def set_power(net: Net, rows: Indices, p_mw: Floats, q_mvar: Floats) -> None:
    scaling = floats(net["storage"], "scaling")[rows]
    write(net["storage"], "p_mw", rows, p_mw / scaling)
    write(net["storage"], "q_mvar", rows, q_mvar / scaling)


class BatteryAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        self._rows = topology.roles.batteries
        on_one_phase = phase_shares(net.storage).max(axis=1, initial=0.0) == 1
        links = topology.batteries.links(self._rows)
        self.links = {name: replace(one, on_one_phase=on_one_phase[one.element]) for name, one in links.items()}
        self._limits = BatteryLimits(topology.fleet, topology.fleet, topology.batteries)

    def read(self, net: Net, present: Present) -> Batteries:
        fleet, options = self.topology.fleet, self.topology.roles.options
        energy = floats(net["storage"], "soc_percent")[self._rows] / 100 * fleet.capacity
        limits, arrivals = self._limits, None
        if (ratings := self._scheduled_ratings(present.demand.columns)) is not None:
            limits = BatteryLimits(fleet, ratings, self.topology.batteries)
            arrivals = self._arrivals(present.demand.columns, ratings)
        return Batteries(
            fleet=fleet,
            connection=self.topology.batteries,
            limits=limits,
            stored=StoredEnergy(fleet, energy, present.step_hours),
            last_p=present.last_p,
            final_soc_percent=options.final_soc_percent,
            constant_efficiency=options.constant_efficiency,
            arrivals=arrivals,
        )

    def _scheduled_ratings(self, columns: Columns) -> Ratings | None:
        """Each block's rows of `net.storage` are read as the present ones are."""
        scheduled = [name for name in BATTERY_RATINGS if ("storage", name) in columns.forecast]
        if not scheduled or not len(self._rows):
            return None
        table = columns.net["storage"].iloc[np.tile(self._rows, columns.blocks)]
        table = table.assign(
            **{name: columns.limit("storage", name, np.nan)[:, self._rows].ravel() for name in scheduled}
        )
        later = BatteryColumns(table.drop(columns="cell_model", errors="ignore"), self.base_mva, PARAMETERS)
        if later.faults:
            raise InputError(replace(fault, problem=f"in a later step, {fault.problem}") for fault in later.faults)
        by_block = {one.name: getattr(later.fleet, one.name).reshape(columns.blocks, -1) for one in fields(Ratings)}
        return Ratings(**by_block)

    def _arrivals(self, columns: Columns, ratings: Ratings) -> Floats | None:
        """A profile's SoC counts while a battery is away, and in the block in which it comes back."""
        if ARRIVAL_SOC not in columns.forecast:
            return None
        soc_percent = np.full((columns.blocks, len(columns.net["storage"])), np.nan)
        for rows, later in columns.forecast[ARRIVAL_SOC]:
            soc_percent[1:, rows] = later
        counts = ratings.away | np.roll(ratings.away, 1, axis=0)
        return np.where(counts, soc_percent[:, self._rows] / 100 * self.topology.fleet.capacity, np.nan)

    def write(self, net: Net, order: Order) -> Figures:
        """A battery's row takes all of its bridge's power, so the source beside it supplies none."""
        q, converter = order.controls[Q], self.topology.batteries.converter
        if self.topology.on:
            q = np.where(converter >= 0, -self.topology.network.converter_power(order.v).imag[:, converter], q)
        per_unit = self.base_mva / floats(net["storage"], "scaling")[self._rows]
        order.set_for_good("storage", "p_mw", self._rows, per_unit * order.controls[P])
        order.set_for_good("storage", "q_mvar", self._rows, per_unit * q)
        return {}


class ConverterAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        self._sources = positions(topology.on, "source")
        self._device = Converters(topology.network, topology.batteries.converter[topology.batteries.grid_forming])

    def read(self, net: Net, present: Present) -> Converters:
        return self._device

    def write(self, net: Net, order: Order) -> Figures:
        topology = self.topology
        if topology.on:
            bridge = topology.network.bridge_voltage(order.v)
            order.set_for_good("ext_grid", "vm_pu", self._sources, np.abs(bridge))
            order.set_for_good("ext_grid", "va_degree", self._sources, np.angle(bridge, deg=True))
        for off in topology.off:
            if off.element != "storage" or off.row not in topology.roles.batteries:
                order.set(off.element, "p_mw", np.array([off.row]), np.zeros((1, 1)))
        return {}
