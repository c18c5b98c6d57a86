"""Reading what really happened from pandapower's result tables, or from the same columns for many steps."""

import math
from dataclasses import dataclass, field

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.grid.model.converters import positions
from pp_bess_mpc.grid.model.demand import Columns, Demand, scaled_power
from pp_bess_mpc.grid.model.limits import RATED
from pp_bess_mpc.grid.model.meters import Place
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.batteries import efficiencies
from pp_bess_mpc.grid.tables import Net, floats
from pp_bess_mpc.mpc.problem import Watched

_LOADS = ("load", "motor", "ward", "xward", "shunt", "asymmetric_load")
_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "dcline")


ResultColumns = dict[tuple[str, str], Floats]
"""Load-flow results by table and column, such as ("bus", "vm_pu"). Each is indexed [step, row]."""


@dataclass(frozen=True, eq=False)
class LoadFlows:
    """The load flows of one or more steps, all in one switching state."""

    columns: Columns
    """Their inputs."""
    results: ResultColumns = field(default_factory=dict)
    """Their results. If this is empty, there is one load flow, and its results are in the net's own tables."""

    def result(self, table: str, name: str) -> Floats:
        """Indexed [step, row]."""
        return self.results[table, name] if self.results else floats(self.columns.net[f"res_{table}"], name)[None]


@dataclass(frozen=True, eq=False)
class Reading:
    """Powers are in MW, by step. `tables` holds values by step and element, under their names in a result."""

    load: Floats
    generation: Floats
    grid: Floats
    loss: Floats
    tables: dict[str, Floats]
    other_stored: Floats
    """What goes into the cells of the storage rows that are not controlled. Their terminals count in `load`."""


def watched_powers(topology: Topology, demand: Demand) -> dict[str, Watched]:
    """What the forecast says of the elements that the objective reads."""
    watched = {}
    for place in topology.roles.watched:
        if place.table == "gen":
            columns = (demand.columns("gen", name)[..., place.row] for name in ("p_mw", "scaling", "in_service"))
            mw: Floats = math.prod(columns) * np.ones(demand.columns.blocks)
        else:
            mw = (demand.sgen if place.table == "sgen" else demand.load)[:, place.row].real
        is_supplied = topology.port[place.table][place.row] >= 0
        watched[place.name] = Watched(place.table, place.row, mw * is_supplied / topology.roles.base_mva)
    return watched


def _or_zero(values: Floats) -> Floats:
    return np.where(values == values, values, 0.0)


def _total(values: Floats) -> Floats:
    """By step."""
    return _or_zero(values).sum(axis=1)


class ResultReader:
    def __init__(self, net: Net, topology: Topology, tables_mislead: bool) -> None:
        """`tables_mislead` is true if pandapower's solver and its result tables disagree on what ZIP loads draw."""
        self._topology, self._tables_mislead, roles = topology, tables_mislead, topology.roles
        self._used = {table for table in (*_LOADS, *_BRANCHES, "sgen", "asymmetric_sgen", "gen") if len(net[table])}
        self._bus_switches = np.flatnonzero(net.switch.et == "b") if "switch" in topology.case.branch_row else None
        self._parts = {part: positions(roles.converters, part) for part in ("source", "filter", "coupling")}
        self._is_grid = np.ones(len(net.ext_grid), bool)
        self._is_grid[self._parts["source"]] = False
        self._at_bridge = {}
        for table in ("storage", "sgen", "load"):
            served = [one for one in roles.converters if one.element == table]
            self._at_bridge[table] = positions(served, "row"), positions(served, "source")
        self._grid_gens = np.asarray(net.gen.slack, bool) & np.isin(topology.port["gen"], topology.grid_nodes)
        self._others = np.ones(len(net.storage), bool)
        self._others[roles.batteries] = False
        self._other_efficiencies = [eta[self._others] for eta in efficiencies(net.storage)]

    def _power(self, flows: LoadFlows, table: str, name: str, supplied: Floats) -> Floats:
        """A result column, corrected for elements behind converters.

        A converter's source should supply no power. Whatever it has `supplied` really belongs to its element.
        """
        power, (rows, sources) = flows.result(table, name), self._at_bridge[table]
        if len(rows):
            power = power.copy()
            power[:, rows] += supplied[:, sources] if table == "sgen" else -supplied[:, sources]
        return power

    def _sum(self, flows: LoadFlows, tables: tuple[str, ...], name: str) -> Floats:
        totals = (_total(flows.result(table, name)) for table in tables if table in self._used)
        return sum(totals, np.zeros(flows.columns.blocks))

    def read(self, flows: LoadFlows) -> Reading:
        topology, batteries = self._topology, self._topology.roles.batteries
        supplied_p, supplied_q = (_or_zero(flows.result("ext_grid", name)) for name in ("p_mw", "q_mvar"))
        storage, grid = self._power(flows, "storage", "p_mw", supplied_p), supplied_p[:, self._is_grid].sum(axis=1)
        others = storage[:, self._others]
        load = self._sum(flows, _LOADS[1:], "p_mw") + _total(others)
        generation, loss = self._sum(flows, ("asymmetric_sgen",), "p_mw"), self._sum(flows, _BRANCHES, "pl_mw")
        if "load" in self._used:
            load += _total(self._power(flows, "load", "p_mw", supplied_p))
        if "sgen" in self._used:
            generation += _total(self._power(flows, "sgen", "p_mw", supplied_p))
        if "gen" in self._used:
            gens = flows.result("gen", "p_mw")
            generation += _total(gens[:, ~self._grid_gens])
            grid += _total(gens[:, self._grid_gens])
        if self._bus_switches is not None:
            passing = flows.result("switch", "p_from_mw") + flows.result("switch", "p_to_mw")
            loss += _total(passing[:, self._bus_switches])

        tables = {
            "p_mw": storage[:, batteries],
            "q_mvar": self._power(flows, "storage", "q_mvar", supplied_q)[:, batteries],
            "vm_pu": flows.result("bus", "vm_pu"),
        }
        for kind in (kind for kind in RATED if kind in self._used):
            tables[f"{kind}_loading_percent"] = flows.result(kind, "loading_percent")
        if topology.roles.converters:
            parts = self._parts
            tables["converter_i_ka"] = flows.result("impedance", "i_from_ka")[:, parts["filter"]]
            tables["converter_p_mw"] = flows.result("impedance", "p_from_mw")[:, parts["filter"]]
            tables["converter_q_mvar"] = flows.result("impedance", "q_from_mvar")[:, parts["coupling"]]
            tables["converter_vm_pu"] = flows.columns.by_block("ext_grid", "vm_pu")[:, parts["source"]]
            tables["converter_va_degree"] = flows.columns.by_block("ext_grid", "va_degree")[:, parts["source"]]
        for name, places in (("meter_mw", topology.roles.meters), ("element_mw", topology.roles.watched)):
            if places:
                tables[name] = _or_zero(np.column_stack([self._power_at(flows, one, supplied_p) for one in places]))
        if self._tables_mislead:
            grid += self._slack_correction(flows, topology.grid_nodes)
            generation += self._slack_correction(flows, np.setdiff1d(topology.network.slack, topology.grid_nodes))
            load = generation + grid - loss - tables["p_mw"].sum(axis=1)
        charge, discharge = self._other_efficiencies
        other_stored = _total(others * np.where(others > 0, charge, 1 / discharge))
        return Reading(load, generation, grid, loss, tables, other_stored)

    def _power_at(self, flows: LoadFlows, place: Place, supplied: Floats) -> Floats:
        if place.table in self._at_bridge:
            return self._power(flows, place.table, "p_mw", supplied)[:, place.row]
        power = place.sign * flows.result(place.table, place.column)[:, place.row]
        if place.table == "ext_grid" and self._tables_mislead:
            power += self._slack_correction(flows, self._topology.meters[place.name].nodes)
        return power

    def _slack_correction(self, flows: LoadFlows, nodes: Indices) -> Floats:
        """`res_ext_grid` counts a ZIP load on its own bus at nominal voltage."""
        here = np.isin(self._topology.port["load"], nodes)
        return _total((flows.result("load", "p_mw") - scaled_power(flows.columns, "load").real)[:, here])
