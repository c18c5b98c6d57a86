"""A net in one switching state, read into frozen arrays, with the way back from those arrays to its tables."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.battery import Connection
from pp_bess_mpc.grid.internals import clipped_columns, read_case
from pp_bess_mpc.grid.model.converters import Converter, positions
from pp_bess_mpc.grid.model.meters import Place
from pp_bess_mpc.grid.model.network import build_network
from pp_bess_mpc.grid.model.taps import TAP_POS, Changer, Tap
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, column, numbers
from pp_bess_mpc.mpc.terms.arguments import SIDES
from pp_bess_mpc.physics.fleet import Fleet
from pp_bess_mpc.physics.meter import Meter
from pp_bess_mpc.physics.network import Probe
from pp_bess_mpc.physics.phases import each_phase

AT_A_BUS = ("load", "sgen", "storage", "motor", "ward", "xward", "shunt", "gen", "ext_grid", *ASYMMETRIC.values())


class Topology:
    """The model of a balanced net in one switching state.

    `port` gives, for each table, the node or the converter's DC side at which each row is connected, or -1.
    `on` are the converters that work, in the order of `network.sources`, and `off` those that are disconnected.

    A converter whose source is out of service is neither: its element then feeds through a passive filter.
    """

    phases = 1
    """How many phases the model has at each bus and branch."""
    live_taps: Mapping[Tap, tuple[Changer, float]] = MappingProxyType({})
    """The taps that may move within a plan, each with the ratio that the admittance matrix was built for."""

    def __init__(self, net: Net, roles: Roles, fleet: Fleet, options: dict[str, Any], pinned_mvar: Floats) -> None:
        """`options` are the load flow's. A generator with a number in `pinned_mvar` gives that Q."""
        self.roles, self.fleet, self.options = roles, fleet, options
        self.clipped = clipped_columns(options)
        # The plan chooses a dispatched gen's Q, and its voltage setpoint follows from that.
        chooses_q = np.isin(np.arange(len(net.gen)), roles.dispatched.get("gen", [])) & ~np.asarray(net.gen.slack, bool)
        pinned_mvar = np.where(chooses_q, 0.0, pinned_mvar)
        self.pinned_mvar = pinned_mvar
        whole, base = read_case(net, options, pinned_mvar), roles.base_mva
        sourced = [one for one in roles.converters if net.ext_grid.in_service.iat[one.source]]
        self.on = [one for one in sourced if _works(net, one, whole.branch_row["impedance"])]
        self.off = [one for one in sourced if one not in self.on]
        keep = np.ones(len(whole.bus) + 1, bool)
        keep[whole.bus_row[np.r_[positions(sourced, "bridge_bus"), positions(self.off, "capacitor_bus")]]] = False
        self.case = case = whole.only(keep[:-1])
        filters = whole.branch_row["impedance"][positions(self.on, "filter")] if self.on else np.zeros(0, int)
        sources = case.bus_row[positions(self.on, "capacitor_bus")]
        built = build_network(case, base, sources, whole.impedance(filters, base), self._find_taps(net))
        network, branch_currents, self.tap_nodes = built
        self.network, for_taps = network, (0, self.tap_nodes.nodes.size)

        self.bus_voltage = sp.eye_array(len(case.bus), network.size, format="csr")
        """Gives the voltage of each of the case's buses and phases from those of the nodes."""
        self.branch_currents = branch_currents
        """The same for the current into each branch and phase, at its two ends."""
        self.stretch_ends: Indices = np.arange(len(case.bus))[None]
        """For each bus, the two between which it lies, whose voltages mostly bound its own. Indexed [end, bus]."""
        self.fixed_demand = np.pad(case.demand_mva / base, for_taps)
        self.fixed_generation = np.pad(case.generation_mw / base, for_taps)
        """By node: the power of the elements that are not read anew in each step, such as DC lines."""
        self.held_voltage = case.voltage
        self.bus_port = case.bus_row.copy()
        """For each bus its node, for a working converter's bridge its DC port, and -1 for a bus with no voltage."""
        self.bus_port[positions(self.on, "bridge_bus")] = network.size + np.arange(len(self.on))
        self.port = {table: self.bus_port[net.bus.index.get_indexer(column(net[table], "bus"))] for table in AT_A_BUS}
        self._connect(net)

    def _find_taps(self, net: Net) -> Indices:
        """Set `live_taps`, and return their branches and ends, indexed [branch or end, tap]."""
        live, places = {}, []
        for tap in self.roles.taps:
            if (changer := Changer.of(net, tap)) is not None:
                branch = self.case.branch_row[tap.table][changer.winding * len(net[tap.table]) + tap.row]
                if branch >= 0:
                    live[tap] = changer, float(changer.ratio(tap.number(net, TAP_POS)))
                    places.append((branch, changer.end))
        self.live_taps = live
        return np.array(places, int).reshape(-1, 2).T

    def _connect(self, net: Net) -> None:
        """The meters and the batteries, once the network and the ports are known."""
        network = self.network
        self.grid_nodes = self.roles.slack_gens.grid_nodes(net, self.port, network.slack, network.area)
        """The slack nodes, without those that generating sets hold."""
        self.grid = self.slack_meter("grid", self.grid_nodes)
        self.meters = {place.name: self._meter(net, place) for place in self.roles.meters}
        # A battery that is out of service keeps its port, with ratings of zero, since it may come back.
        self.batteries = Connection(network, self.port["storage"][self.roles.batteries])
        self.unheld = np.setdiff1d(network.islands, self.batteries.area[self.batteries.grid_forming])
        """Islands that have converters, but no battery behind one."""
        self.start_sets_shares = self._start_sets_shares(net)
        """Whether slacks at one node have unequal weights, so that their P depends on how `runpp` is started."""
        self.angles_start_well = self.phases == 1 and not self.start_sets_shares and self._angles_start_well(net)

    def slack_meter(self, name: str, nodes: Indices) -> Meter:
        """The import through these slack nodes."""
        return Meter.at_slacks(name, self.network, nodes)

    def meter_of_slack(self, node: int) -> Meter:
        return self.grid if self.grid_nodes.tolist() == [node] else self.slack_meter(f"slack {node}", np.array([node]))

    def _meter(self, net: Net, place: Place) -> Meter:
        """A meter reads 0 on a de-energised branch, or on an external grid that is out of service."""
        nowhere = np.zeros(0, int)
        if place.table == "ext_grid":
            node = self.port["ext_grid"][[place.row]]
            works = net.ext_grid.in_service.iat[place.row] and node[0] in self.network.slack
            return self.slack_meter(place.name, node if works else nowhere)
        side = SIDES[place.table].index(place.side)
        # A trafo3w is three branches around a star point, one for each side.
        winding, end = side if place.table == "trafo3w" else 0, min(side, 1)
        branch = self.case.branch_row[place.table][[winding * len(net[place.table]) + place.row]]
        if branch[0] < 0:
            return self.slack_meter(place.name, nowhere)
        voltage = self.bus_voltage[each_phase(self.case.ends[end, branch], self.phases)]
        current = place.sign * self.branch_currents[end][each_phase(branch, self.phases)]
        return Meter(place.name, Probe(voltage), Probe(current), nowhere)

    def case_buses(self, net: Net, table: str, name: str = "bus") -> Indices:
        """For each row of a table, its bus in the case, or -1."""
        return self.case.bus_row[net["bus"].index.get_indexer(column(net[table], name))]

    def phase_ports(self, table: str) -> Indices:
        """An asymmetric table's ports, indexed [row, phase]. A phase that is cut off or has no power has -1."""
        return np.repeat(self.port[table][:, None], 3, axis=1)

    def with_asymmetric(self, table: str) -> Indices:
        """The ports of the loads or the sgens, and then of the asymmetric ones."""
        return np.concatenate([self.port[table], self.port[ASYMMETRIC[table]]])

    def area(self, table: str) -> Indices:
        """The connected area of each row, or -1 for one that is cut off."""
        return self.network.port_area[self.port[table]]

    def islanded(self, table: str) -> Mask:
        return np.isin(self.area(table), self.network.islands)

    def _start_sets_shares(self, net: Net) -> bool:
        weights: dict[int, list[float]] = {}
        for table, is_slack in (("ext_grid", True), ("gen", np.asarray(net.gen.slack, bool))):
            rows = is_slack & np.asarray(net[table].in_service, bool) & np.isin(self.port[table], self.network.slack)
            for node, weight in zip(self.port[table][rows], numbers(net[table], "slack_weight")[rows], strict=True):
                weights.setdefault(node, []).append(weight)
        # pandapower solves nothing where every bus has a slack.
        is_solved = len(self.case.bus) * self.phases > len(self.network.slack)
        return is_solved and any(sum(at_node) > 0 and len(set(at_node)) > 1 for at_node in weights.values())

    def _angles_start_well(self, net: Net) -> bool:
        """Whether the bus angles are a safe start for pandapower, which copies them to open branch ends."""
        network, rows = self.network, self.case.bus_row
        if len(np.unique(rows[rows >= 0])) == len(self.case.bus):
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
        """Turn voltages indexed [..., node] into [..., row of `net.bus`, phase]. A de-energised bus gets 1."""
        ones = np.ones((*v.shape[:-1], 1), complex)
        at_ports = np.concatenate([v, self.network.bridge_voltage(v), ones], axis=-1)
        return at_ports[..., self.bus_port, None]

    def by_bus(self, by_port: Floats) -> Floats:
        """Turn values indexed [step, port] into [step, row of `net.bus`]: the mean of its phases, or else NaN."""
        return np.pad(by_port, ((0, 0), (0, 1)), constant_values=np.nan)[:, self.bus_port]


def _works(net: Net, converter: Converter, impedance_rows: Indices) -> bool:
    connected = impedance_rows[converter.filter] >= 0 and impedance_rows[converter.coupling] >= 0
    return bool(connected and net[converter.element].in_service.iat[converter.row])
