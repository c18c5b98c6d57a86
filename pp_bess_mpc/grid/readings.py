"""Reading what really happened from pandapower's result tables."""

import math
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.grid.batteries import DEFAULT_EFFICIENCY
from pp_bess_mpc.grid.converters import positions
from pp_bess_mpc.grid.demand import Demand
from pp_bess_mpc.grid.limits import RATED
from pp_bess_mpc.grid.meters import Place
from pp_bess_mpc.grid.tables import Net, column, floats, numbers
from pp_bess_mpc.grid.topology import Topology
from pp_bess_mpc.mpc.problem import Watched

_LOADS = ("load", "motor", "ward", "xward", "shunt", "asymmetric_load")
_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "dcline")


@dataclass(frozen=True, eq=False)
class Reading:
    """Powers are in MW. `tables` holds values by element, under the names that they have in a result."""

    load: float
    generation: float
    grid: float
    loss: float
    tables: dict[str, Floats]
    other_stored: float = 0.0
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


def _total(values: Floats) -> float:
    return float(_or_zero(values).sum())


def _efficiencies(net: Net) -> list[Floats]:
    """Each storage row's of charging and of discharging. Those of a row that is not controlled are not checked."""
    stated = numbers(net.storage, "efficiency_percent")
    usual = np.where(stated > 1, stated / 100, np.where(stated > 0, stated, DEFAULT_EFFICIENCY))
    given = (numbers(net.storage, name) for name in ("eta_charge", "eta_discharge"))
    return [np.where(eta > 0, eta, usual) for eta in given]


class ResultReader:
    def __init__(self, net: Net, topology: Topology, tables_mislead: bool) -> None:
        """`tables_mislead` where pandapower's solver and its result tables disagree on what ZIP loads draw."""
        self._topology, self._tables_mislead, roles = topology, tables_mislead, topology.roles
        self._used = {table for table in (*_LOADS, *_BRANCHES, "sgen", "asymmetric_sgen", "gen") if len(net[table])}
        self._switch_losses = "switch" in topology.case.branch_row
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
        self._other_efficiencies = [eta[self._others] for eta in _efficiencies(net)]

    def _power(self, net: Net, table: str, name: str, supplied: Floats) -> Floats:
        """An element behind a converter has really taken or given whatever its source did not make up."""
        power = floats(net[f"res_{table}"], name).copy()
        rows, sources = self._at_bridge[table]
        if len(rows):
            power[rows] += supplied[sources] if table == "sgen" else -supplied[sources]
        return power

    def _sum(self, net: Net, tables: tuple[str, ...], name: str) -> float:
        return sum(_total(floats(net[f"res_{table}"], name)) for table in tables if table in self._used)

    def read(self, net: Net) -> Reading:
        topology, batteries = self._topology, self._topology.roles.batteries
        supplied_p, supplied_q = (_or_zero(floats(net["res_ext_grid"], name)) for name in ("p_mw", "q_mvar"))
        storage, grid = self._power(net, "storage", "p_mw", supplied_p), float(supplied_p[self._is_grid].sum())
        load = self._sum(net, _LOADS[1:], "p_mw") + _total(storage[self._others])
        generation, loss = self._sum(net, ("asymmetric_sgen",), "p_mw"), self._sum(net, _BRANCHES, "pl_mw")
        if "load" in self._used:
            load += _total(self._power(net, "load", "p_mw", supplied_p))
        if "sgen" in self._used:
            generation += _total(self._power(net, "sgen", "p_mw", supplied_p))
        if "gen" in self._used:
            gens = floats(net["res_gen"], "p_mw")
            generation, grid = generation + _total(gens[~self._grid_gens]), grid + _total(gens[self._grid_gens])
        if self._switch_losses:
            loss += _total(net["res_switch"].eval("p_from_mw + p_to_mw").to_numpy(float)[net["switch"].et == "b"])
        tables = {
            "p_mw": storage[batteries],
            "q_mvar": self._power(net, "storage", "q_mvar", supplied_q)[batteries],
            "vm_pu": floats(net["res_bus"], "vm_pu"),
            **{
                f"{kind}_loading_percent": floats(net[f"res_{kind}"], "loading_percent")
                for kind in RATED
                if kind in self._used
            },
        }
        if topology.roles.converters:
            flows, parts = net["res_impedance"], self._parts
            tables["converter_i_ka"] = floats(flows, "i_from_ka")[parts["filter"]]
            tables["converter_p_mw"] = floats(flows, "p_from_mw")[parts["filter"]]
            tables["converter_q_mvar"] = floats(flows, "q_from_mvar")[parts["coupling"]]
            tables["converter_vm_pu"] = column(net["ext_grid"], "vm_pu")[parts["source"]]
            tables["converter_va_degree"] = column(net["ext_grid"], "va_degree")[parts["source"]]
        for name, places in (("meter_mw", topology.roles.meters), ("element_mw", topology.roles.watched)):
            if places:
                tables[name] = _or_zero(np.array([self._power_at(net, place, supplied_p) for place in places]))
        if self._tables_mislead:
            grid += self._slack_correction(net, topology.grid_nodes)
            generation += self._slack_correction(net, np.setdiff1d(topology.network.slack, topology.grid_nodes))
            load = generation + grid - loss - float(tables["p_mw"].sum())
        others, (charge, discharge) = storage[self._others], self._other_efficiencies
        return Reading(
            load, generation, grid, loss, tables, _total(others * np.where(others > 0, charge, 1 / discharge))
        )

    def _power_at(self, net: Net, place: Place, supplied: Floats) -> float:
        if place.table in self._at_bridge:
            return float(self._power(net, place.table, "p_mw", supplied)[place.row])
        power = place.sign * float(floats(net[f"res_{place.table}"], place.column)[place.row])
        if place.table == "ext_grid" and self._tables_mislead:
            power += self._slack_correction(net, self._topology.meters[place.name].nodes)
        return power

    def _slack_correction(self, net: Net, nodes: Indices) -> float:
        """`res_ext_grid` counts a ZIP load on its own bus at nominal voltage."""
        here = np.isin(self._topology.port["load"], nodes)
        nominal = net.load.p_mw * net.load.scaling * net.load.in_service
        return _total((net.res_load.p_mw - nominal).to_numpy(float)[here])
