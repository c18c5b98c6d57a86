"""Reading the external grids, gens and DC line ends that share a node's supply."""

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.supply import Supply
from pp_bess_mpc.grid.model.demand import Columns, scaled_power
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.units import Unit, can_stop, chosen_power, is_set
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Injections, Probe
from pp_bess_mpc.physics.sharing import DcLoadFlow, Holders

_NO_LIMIT_MVAR = 1e9
"""What pandapower takes for a gen's missing Q limit."""


def undispatched_holders(net: Net, topology: Topology) -> list[Unit]:
    """The working external grids, slack gens, and gens whose power no plan chooses."""
    grids = is_set(net, "ext_grid", "in_service") & np.isin(topology.port["ext_grid"], topology.network.slack)
    gens = is_set(net, "gen", "in_service") & (topology.port["gen"] >= 0)
    gens[chosen_power(net, topology.roles.dispatched, "gen")] = False
    return [Unit(table, int(row)) for table, rows in (("ext_grid", grids), ("gen", gens)) for row in rows.nonzero()[0]]


class SupplyReader:
    """Reads the *holders* at some nodes: the elements that hold a node's voltage, and so share its supply.

    `units` lists them: first the undispatched ones, then the dispatched gens, then the DC lines' ends.
    """

    def __init__(self, net: Net, topology: Topology, nodes: Indices) -> None:
        self._topology, port, network = topology, topology.port, topology.network
        chosen = chosen_power(net, topology.roles.dispatched, "gen")
        control = np.flatnonzero(np.isin(port["gen"][chosen], nodes))
        units = [unit for unit in undispatched_holders(net, topology) if port[unit.table][unit.row] in nodes]
        undispatched = len(units)
        units += [Unit("gen", int(row)) for row in chosen[control]]
        at, self._sides = [port[table][row] for table, row in units], [""] * len(units)
        for side in ("from", "to") if len(net.dcline) else ():
            ends = topology.bus_port[net.bus.index.get_indexer(net.dcline[f"{side}_bus"])]
            rows = np.flatnonzero(is_set(net, "dcline", "in_service") & np.isin(ends, nodes))
            units += [Unit("dcline", int(row)) for row in rows]
            at += ends[rows].tolist()
            self._sides += [f"_{side}"] * len(rows)
        self.units, self.nodes = units, np.array(at, int)
        self._control = np.full(len(units), -1)
        self._control[undispatched : undispatched + len(control)] = control
        self._is_grid = np.array([table == "ext_grid" for table, _ in units], bool)
        self.is_slack = self._is_grid | (self._of_gens(is_set(net, "gen", "slack")) != 0)
        self._can_stop = (self._of_gens(can_stop(net, "gen")) != 0) & (self._control >= 0)
        self._pinned_q = self._of_gens(np.nan_to_num(topology.pinned_mvar)) / topology.roles.base_mva
        self._probes = network.voltage_at(self.nodes), Probe(1j * network.y[self.nodes])
        self._dc = _dc_load_flow(topology) if topology.start_sets_shares and topology.options["dc_start"] else None

    def _of_gens(self, values: np.ndarray) -> Floats:
        """Turn values indexed [..., row of `net.gen`] into [..., holder]. A holder that is no gen gets 0."""
        rows = [row if table == "gen" else -1 for table, row in self.units]
        return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)[..., rows]

    def column(self, columns: Columns, name: str, none: float) -> Floats:
        """Indexed [block, holder]. In `name`, braces mark where a DC line's column names its end."""
        values, read = np.empty((columns.blocks, len(self.units))), {}
        for holder, ((table, row), side) in enumerate(zip(self.units, self._sides, strict=True)):
            if (table, side) not in read:
                read[table, side] = columns.limit(table, name.format(side), none)
            values[:, holder] = read[table, side][..., row]
        return values

    def read(self, columns: Columns, flow: LoadFlow, injections: Injections) -> Supply:
        topology, base = self._topology, self._topology.roles.base_mva
        given_p = np.zeros((columns.blocks, len(self.units)))
        running = np.ones(given_p.shape, bool)
        if len(columns.net["gen"]):
            given_p += self._of_gens(scaled_power(columns, "gen", topology.clipped).real) / base
            works = self._of_gens(columns("gen", "in_service") * columns("gen", "scaling")) > 0
            running &= (self._control < 0) | (works & ~self._can_stop)
        holders = Holders(
            node=self.nodes,
            is_slack=self.is_slack,
            weight=self.column(columns, "slack_weight", np.nan)[0],
            running=running,
            given_p=given_p,
            min_q=self._q_limit(columns, "min_q{}_mvar", -_NO_LIMIT_MVAR),
            max_q=self._q_limit(columns, "max_q{}_mvar", _NO_LIMIT_MVAR),
            enforce_q_limits=bool(topology.options["enforce_q_lims"]),
        )
        return Supply(holders, self._control, self._pinned_q, self._dc, *self._probes, flow, injections)

    def _q_limit(self, columns: Columns, name: str, none: float) -> Floats:
        """The load flow gives an external grid no range, whatever its columns say."""
        mvar = np.clip(self.column(columns, name, none), -_NO_LIMIT_MVAR, _NO_LIMIT_MVAR)
        return mvar * ~self._is_grid / self._topology.roles.base_mva


def _dc_load_flow(topology: Topology) -> DcLoadFlow:
    """To pandapower, each converter's bridge is one more slack bus, behind the filter."""
    case, network, base = topology.case, topology.network, topology.roles.base_mva
    bridges = network.size + np.arange(len(network.sources))
    ends = np.hstack([case.ends, [bridges, network.sources]])
    susceptance = np.r_[case.dc_susceptance(base), 1 / network.filter_z.imag]
    branches, nodes = len(susceptance), network.size + len(bridges)
    place = np.tile(np.arange(branches), 2), ends.ravel()
    incidence = sp.csr_array((np.repeat([1.0, -1.0], branches), place), shape=(branches, nodes))
    at_bridges = np.zeros(len(bridges))
    shifted = incidence.T @ (susceptance * np.r_[case.shift, at_bridges])
    fixed = np.pad(case.shunt_admittance(base).real, (0, nodes - len(case.bus))) - shifted
    matrix = sp.csr_array(incidence.T @ sp.diags_array(susceptance) @ incidence)
    return DcLoadFlow(matrix, fixed, np.r_[network.slack, bridges, len(case.bus) : network.size])
