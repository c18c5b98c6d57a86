"""An unbalanced net in one switching state: which of its buses and phases become nodes, and the way back."""

from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.errors import Fault, InputError
from pp_bess_mpc.grid.internals import read_sequence_cases
from pp_bess_mpc.grid.model.topology import AT_A_BUS, Topology
from pp_bess_mpc.grid.rows.batteries import INDEPENDENT, phase_of, phase_shares
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.grid.three_phase.acceptance import clipping_faults
from pp_bess_mpc.grid.three_phase.phase_network import build_phase_network
from pp_bess_mpc.physics.fleet import Fleet
from pp_bess_mpc.physics.meter import Meter
from pp_bess_mpc.physics.network import Probe
from pp_bess_mpc.physics.phases import POSITIVE, each_phase
from pp_bess_mpc.physics.reduction import stretch_ends

_FEW_BUSES = 30
"""A net of up to so many is not reduced."""
_FEW_NODES, _FEW_CONTROLS = 100, 75
"""Up to these sizes, only the phases in use are kept. The matrix is then dense, which suits the gain matrices."""


class PhaseTopology(Topology):
    """An element's port is the node of its own phase, or if it has three that of phase a."""

    phases = 3

    def __init__(self, net: Net, roles: Roles, fleet: Fleet, options: dict[str, Any], in_use: dict[str, Mask]) -> None:
        """`in_use` gives, for each asymmetric table, the rows and phases that have power."""
        self.roles, self.fleet, self.options, self.clipped = roles, fleet, options, set()
        self.on, self.off, self.pinned_mvar = [], [], np.full(len(net.gen), np.nan)
        if faults := clipping_faults(net, options, roles.dispatched):
            raise InputError(faults)
        cases = read_sequence_cases(net, options)
        self.case = case = cases[POSITIVE]
        self._buses = {table: self.case_buses(net, table) for table in AT_A_BUS}
        used, slack_buses = self._used(net, in_use), case.nodes_of_type(slack=True)
        self.stretch_ends = stretch_ends(case.ends, used.sum(axis=1) > 0)
        self._model = model = build_phase_network(cases, roles.base_mva, self._kept(net, used))
        if len(floating := np.flatnonzero(np.r_[model.unearthed & used.any(axis=1), False][case.bus_row])):
            problem = "it has no path to earth, as on a transformer's delta side, so runpp_3ph has no solution there"
            remedy = "Feed it from an external grid or an earthed winding"
            raise InputError(Fault("bus", net.bus.index[row], "", problem, remedy) for row in floating)

        self.network = network = model.network
        self.bus_voltage, self.branch_currents = model.bus_voltage, model.branch_currents
        self._voltages = Probe(model.bus_voltage)
        self.fixed_demand, self.fixed_generation = np.zeros(network.size, complex), np.zeros(network.size)
        self.held_voltage = network.flat
        # A bus that the reduction leaves out takes its area's slack node as its port. That shows it as supplied.
        self._node = np.vstack([model.node, [-1, -1, -1]])
        _, first = np.unique(network.area[network.slack], return_index=True)
        area = network.area[abs(model.bus_voltage[::3]).argmax(axis=1)]
        stand_in = np.r_[network.slack[first][area], -1]
        a_node = np.where(self._node >= 0, self._node, network.size).min(axis=1)
        a_node = np.where(a_node < network.size, a_node, stand_in)
        self.bus_port = a_node[case.bus_row]
        self.port = {table: a_node[buses] for table, buses in self._buses.items()}
        self.port["storage"] = self._node[self._buses["storage"], phase_shares(net.storage).argmax(axis=1)]
        slack_at = np.full(len(case.bus) + 1, -1)
        slack_at[slack_buses] = network.slack
        self.port["ext_grid"] = slack_at[self._buses["ext_grid"]]
        self._connect(net)

    def _used(self, net: Net, in_use: dict[str, Mask]) -> Mask:
        """Where power can enter or leave, indexed [bus, phase]."""
        used = np.zeros((len(self.case.bus) + 1, 3), bool)
        for table, buses in self._buses.items():
            phases = phase_shares(net.storage) > 0 if table == "storage" else in_use.get(table, True)
            np.logical_or.at(used, buses, phases)
        return used[:-1]

    def _kept(self, net: Net, used: Mask) -> Mask:
        if len(used) <= _FEW_BUSES:
            return np.ones_like(used)
        roles = self.roles
        independent = phase_of(net.storage)[roles.batteries] == INDEPENDENT
        controls = 2 * len(independent) + 4 * independent.sum() + 2 * sum(map(len, roles.dispatched.values()))
        if used.sum() <= _FEW_NODES and controls + roles.curtailable.sum() <= _FEW_CONTROLS and not roles.explains:
            return used
        is_an_end = self.stretch_ends[0] == np.arange(len(used))
        return np.repeat(is_an_end[:, None], 3, axis=1)

    def phase_ports(self, table: str) -> Indices:
        return self._node[self._buses[table]]

    def slack_meter(self, name: str, nodes: Indices) -> Meter:
        """The import at the external grids' buses, so without the losses in the grids' own impedances."""
        grids = np.searchsorted(self.network.slack, nodes)
        voltage = self.bus_voltage[each_phase(self.case.nodes_of_type(slack=True)[grids])]
        return Meter(name, Probe(voltage), Probe(self._model.grid_current[each_phase(grids)]), nodes[:0])

    def bus_voltages(self, v: Complexes) -> Complexes:
        by_bus = self._voltages(v).reshape(*v.shape[:-1], -1, 3)
        return np.where(self.case.bus_row[:, None] >= 0, by_bus[..., self.case.bus_row, :], 1.0)

    def by_bus(self, by_port: Floats) -> Floats:
        return np.pad(by_port, ((0, 0), (0, 1)), constant_values=np.nan)[:, self._node[self.case.bus_row]].mean(axis=2)
