"""The batteries in `net.storage`, and the converters' sources in `net.ext_grid`."""

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.battery import Batteries, BatteryLimits, P, Q
from pp_bess_mpc.devices.converter import Converters
from pp_bess_mpc.grid.converters import positions
from pp_bess_mpc.grid.tables import Net, floats, write
from pp_bess_mpc.grid.topology import Topology
from pp_bess_mpc.grid.twins.twin import Figures, Order, Present, Twin
from pp_bess_mpc.physics.fleet import StoredEnergy


def set_power(net: Net, rows: Indices, p_mw: Floats, q_mvar: Floats) -> None:
    scaling = floats(net["storage"], "scaling")[rows]
    write(net["storage"], "p_mw", rows, p_mw / scaling)
    write(net["storage"], "q_mvar", rows, q_mvar / scaling)


class BatteryTwin(Twin):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        self._rows = topology.roles.batteries
        self.links = topology.batteries.links(self._rows)
        self._limits = BatteryLimits(topology.fleet, topology.batteries)

    def read(self, net: Net, present: Present) -> Batteries:
        fleet, options = self.topology.fleet, self.topology.roles.options
        energy = floats(net["storage"], "soc_percent")[self._rows] / 100 * fleet.capacity
        return Batteries(
            fleet=fleet,
            connection=self.topology.batteries,
            limits=self._limits,
            stored=StoredEnergy(fleet, energy, present.step_hours),
            last_p=present.last_p,
            final_soc_percent=options.final_soc_percent,
            constant_efficiency=options.constant_efficiency,
        )

    def write(self, net: Net, order: Order) -> Figures:
        """A battery's row takes all of its bridge's power, so the source beside it supplies none."""
        q, converter = order.controls[Q], self.topology.batteries.converter
        if self.topology.on:
            q = np.where(converter >= 0, -self.topology.network.converter_power(order.v).imag[converter], q)
        set_power(net, self._rows, self.base_mva * order.controls[P], self.base_mva * q)
        return {}


class ConverterTwin(Twin):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        self._sources = positions(topology.on, "source")
        self._device = Converters(topology.network, topology.batteries.converter[topology.batteries.forming])

    def read(self, net: Net, present: Present) -> Converters:
        return self._device

    def write(self, net: Net, order: Order) -> Figures:
        topology = self.topology
        if topology.on:
            bridge = topology.network.bridge_voltage(order.v)
            write(net["ext_grid"], "vm_pu", self._sources, np.abs(bridge))
            write(net["ext_grid"], "va_degree", self._sources, np.angle(bridge, deg=True))
        for off in topology.off:
            if off.element != "storage" or off.row not in topology.roles.batteries:
                order.overrides.overwrite(net, off.element, "p_mw", np.array([off.row]), np.zeros(1))
        return {}
