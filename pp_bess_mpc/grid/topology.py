"""A net in one switching state, read into frozen arrays, with the way back from those arrays to its tables."""

from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.battery import Connection
from pp_bess_mpc.grid.converters import Converter, positions
from pp_bess_mpc.grid.internals import clipped_columns, read_case
from pp_bess_mpc.grid.meters import build_meter
from pp_bess_mpc.grid.network import build_network
from pp_bess_mpc.grid.roles import Roles
from pp_bess_mpc.grid.tables import Net, column
from pp_bess_mpc.physics.fleet import Fleet
from pp_bess_mpc.physics.meter import Meter

AT_A_BUS = ("load", "sgen", "storage", "motor", "ward", "xward", "shunt", "gen", "ext_grid")


class Topology:
    """`on` are the converters that work, in the order of `network.sources`, and `off` those that are disconnected.

    A converter whose source is out of service is neither: its element then feeds through a passive filter.
    """

    def __init__(self, net: Net, roles: Roles, fleet: Fleet, options: dict[str, Any], pinned_mvar: Floats) -> None:
        """`options` are the load flow's. A generator with a number in `pinned_mvar` gives that Q."""
        self.roles, self.fleet, self.options = roles, fleet, options
        self.clipped = clipped_columns(options)
        # The plan chooses a dispatched gen's Q, and its voltage setpoint follows from that.
        chooses_q = np.isin(np.arange(len(net.gen)), roles.dispatched.get("gen", [])) & ~np.asarray(net.gen.slack, bool)
        pinned_mvar = np.where(chooses_q, 0.0, pinned_mvar)
        whole, base = read_case(net, options, pinned_mvar), roles.base_mva
        sourced = [one for one in roles.converters if net.ext_grid.in_service.iat[one.source]]
        self.on = [one for one in sourced if _works(net, one, whole.branch_row["impedance"])]
        self.off = [one for one in sourced if one not in self.on]
        keep = np.ones(len(whole.bus) + 1, bool)
        keep[whole.bus_row[np.r_[positions(sourced, "bridge_bus"), positions(self.off, "capacitor_bus")]]] = False
        self.case = case = whole.only(keep[:-1])
        filters = whole.branch_row["impedance"][positions(self.on, "filter")] if self.on else np.zeros(0, int)
        sources = case.bus_row[positions(self.on, "capacitor_bus")]
        self.network = network = build_network(case, base, sources, whole.impedance(filters, base))
        self.grid = Meter.at_slacks("grid", network, network.slack)
        self.meters = {place.name: build_meter(net, place, case, network, base) for place in roles.meters}

        self.bus_port = case.bus_row.copy()
        """For each bus its node, for a working converter's bridge its DC port, and -1 for a bus with no voltage."""
        self.bus_port[positions(self.on, "bridge_bus")] = network.size + np.arange(len(self.on))
        self.port = {table: self.bus_port[net.bus.index.get_indexer(column(net[table], "bus"))] for table in AT_A_BUS}
        # A battery that is out of service keeps its port, with ratings of zero, since it may come back.
        self.batteries = Connection(network, self.port["storage"][roles.batteries])
        self.unheld = np.setdiff1d(network.islands, self.batteries.area[self.batteries.forming])
        """Islands that have converters, but no battery behind one."""
        self.angles_start_well = self._angles_start_well(net)

    def area(self, table: str) -> Indices:
        """The connected area of each row, or -1 for one that is cut off."""
        return self.network.port_area[self.port[table]]

    def islanded(self, table: str) -> Mask:
        return np.isin(self.area(table), self.network.islands)

    def _angles_start_well(self, net: Net) -> bool:
        """Whether the bus angles are a safe start for pandapower, which copies them to open branch ends."""
        network, rows = self.network, self.case.bus_row
        if len(np.unique(rows[rows >= 0])) == network.size:
            return True
        opened = net.switch[~net.switch.closed.astype(bool) & (net.switch.et != "b")]
        if (opened.et != "l").any() or (self.bus_port < 0).any():
            return False
        lines = net.line.loc[opened.element]
        start, end = (network.flat[rows[net.bus.index.get_indexer(lines[side])]] for side in ("from_bus", "to_bus"))
        return bool((np.abs(start - end) < 0.5).all())

    def converters_in(self, areas: Indices) -> list[Converter]:
        inside = np.isin(self.network.area[self.network.sources], areas)
        return [converter for converter, chosen in zip(self.on, inside, strict=True) if chosen]

    def bus_voltages(self, v: Complexes) -> Complexes:
        """The voltage at each row of `net.bus`; 1 where there is none."""
        return np.concatenate([v, self.network.bridge_voltage(v), [1.0]])[self.bus_port]


def _works(net: Net, converter: Converter, impedance_rows: Indices) -> bool:
    connected = impedance_rows[converter.filter] >= 0 and impedance_rows[converter.coupling] >= 0
    return bool(connected and net[converter.element].in_service.iat[converter.row])
