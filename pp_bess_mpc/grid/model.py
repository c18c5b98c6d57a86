"""A net in one switching state, read into frozen arrays, with the way back from those arrays to its tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.grid.converters import MARK, Converter, positions
from pp_bess_mpc.grid.internals import read_case
from pp_bess_mpc.grid.limits import RATED, build_limits, loading_limit, voltage_band
from pp_bess_mpc.grid.network import build_network
from pp_bess_mpc.grid.tables import Net, column, numbers
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Controls, System

AT_A_BUS = ("load", "sgen", "storage", "motor", "ward", "xward", "shunt", "gen", "ext_grid")


@dataclass(frozen=True, eq=False)
class Roles:
    """What the controller may do to which rows. All are positions in the net's tables."""

    base_mva: float
    batteries: Array
    curtailable: Array
    """A mask over `net.sgen`. Those behind a converter or in an island may be curtailed as well."""
    cut_by_scaling: Array
    """A mask over `net.sgen`: those whose `p_mw` another controller rewrites within a step."""
    shed_anywhere: bool
    converters: list[Converter]


class Model:
    """`on` are the converters that work, in the order of `network.sources`, and `off` those that are disconnected.

    A converter whose source is out of service is neither: its element then feeds through a passive filter.
    """

    def __init__(self, net: Net, roles: Roles, options: dict[str, Any], pinned_mvar: Array) -> None:
        self.roles, self.options = roles, options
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

        self.bus_port = case.bus_row.copy()
        """For each bus its node, for a working converter's bridge its DC port, and -1 for a bus with no voltage."""
        self.bus_port[positions(self.on, "bridge_bus")] = network.size + np.arange(len(self.on))
        self.port = {table: self.bus_port[net.bus.index.get_indexer(column(net[table], "bus"))] for table in AT_A_BUS}
        self.port_area = network.port_area
        by_power = options["trafo_loading"] == "power"
        limits = build_limits(net, case, network, base, self.on, len(roles.batteries), by_power)
        self.system = System(network, limits, self._controls(net))
        self.flow = LoadFlow(network, self.system.controls)
        self.source_rows = positions(self.on, "source")
        self.unheld = np.setdiff1d(network.islands, self.system.battery_area[self.system.forming])
        """Islands that have converters, but no battery behind one."""
        self.layout = b"".join(
            np.asarray(part, np.int64).tobytes()
            for part in (self.bus_port, network.area, network.slack, self.system.controls.port, [network.size])
        )
        """Equal for two models if a plan for one can start the other."""
        self.angles_start_well = self._angles_start_well(net)
        self.band = voltage_band(net, roles.converters)
        self.max_loading = {kind: loading_limit(net, kind) for kind in RATED if len(net[kind])}
        self.max_i_ka = numbers(net.ext_grid, MARK)[positions(roles.converters, "source")]

    def _controls(self, net: Net) -> Controls:
        """Besides the controls, this settles `curtailed` and `shed`: the sgens and loads that the cuts act on."""
        roles, network = self.roles, self.network
        in_service = np.asarray(column(net.storage, "in_service")[roles.batteries], bool)
        battery_port = np.where(in_service, self.port["storage"][roles.batteries], -1)
        count, live = len(battery_port), np.flatnonzero(battery_port >= 0)
        self.plain = plain = live[battery_port[live] < network.size]
        sgen, load = self.port["sgen"], self.port["load"]
        islanded = np.isin(self.port_area, network.islands)
        self.curtailed = np.flatnonzero((sgen >= 0) & (roles.curtailable | (sgen >= network.size) | islanded[sgen]))
        self.shed = np.flatnonzero((load >= 0) & (roles.shed_anywhere | islanded[load]))
        areas, self.shed_group = np.unique(self.port_area[load[self.shed]], return_inverse=True)
        curtailments = len(self.curtailed)
        return Controls(
            battery_port=battery_port,
            sheds=np.arange(curtailments + len(areas)) >= curtailments,
            cut_area=np.r_[self.port_area[sgen[self.curtailed]], areas],
            port=np.r_[battery_port[live], battery_port[plain], sgen[self.curtailed], load[self.shed]],
            control=np.r_[
                live, count + plain, 2 * count + np.r_[np.arange(curtailments), curtailments + self.shed_group]
            ],
        )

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

    def converters_in(self, areas: Array) -> list[Converter]:
        inside = np.isin(self.network.area[self.network.sources], areas)
        return [converter for converter, chosen in zip(self.on, inside, strict=True) if chosen]

    def bus_voltages(self, v: Array) -> Array:
        """The voltage at each row of `net.bus`; 1 where there is none."""
        return np.concatenate([v, self.network.bridge_voltage(v), [1.0]])[self.bus_port]


def _works(net: Net, converter: Converter, impedance_rows: Array) -> bool:
    connected = impedance_rows[converter.filter] >= 0 and impedance_rows[converter.coupling] >= 0
    return bool(connected and net[converter.element].in_service.iat[converter.row])
