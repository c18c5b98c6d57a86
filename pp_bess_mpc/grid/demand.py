"""From the values in the net's tables, present and forecast, to the physics' `Case`."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.grid.model import Model
from pp_bess_mpc.grid.tables import Net, floats, numbers
from pp_bess_mpc.physics.network import Case, operator

TRACKED = {
    "load": ("p_mw", "q_mvar", "scaling", "in_service"),
    "sgen": ("p_mw", "q_mvar", "scaling", "in_service"),
    "storage": ("p_mw", "q_mvar", "scaling", "in_service"),
    "motor": ("pn_mech_mw", "loading_percent", "efficiency_percent", "cos_phi", "scaling", "in_service"),
    "ward": ("ps_mw", "qs_mvar", "in_service"),
    "xward": ("ps_mw", "qs_mvar", "in_service"),
    "shunt": ("p_mw", "q_mvar", "step"),
    "gen": ("p_mw", "vm_pu", "scaling", "in_service"),
    "ext_grid": ("vm_pu", "va_degree"),
}
"""The columns that are read each step, and forecast where a profile drives them."""

Forecast = dict[tuple[str, str], list[tuple[Array, Array]]]
"""For a table and column: rows, and their values in the blocks after the first."""


@dataclass(frozen=True, eq=False)
class Demand:
    """`load` and `sgen` hold each element's active power in MW before any cut, indexed [block, element]."""

    case: Case
    load: Array
    sgen: Array


def _power(table: str, value: dict[str, Array]) -> Array:
    if table == "motor":
        p = value["pn_mech_mw"] * value["loading_percent"] / value["efficiency_percent"]
        return p * (1 + 1j * np.tan(np.arccos(value["cos_phi"]))) * (value["scaling"] * value["in_service"])
    if table == "shunt":
        return (value["p_mw"] + 1j * value["q_mvar"]) * value["step"]
    if table.endswith("ward"):
        return (value["ps_mw"] + 1j * value["qs_mvar"]) * value["in_service"]
    return (value["p_mw"] + 1j * value.get("q_mvar", 0.0)) * (value["scaling"] * value["in_service"])


class DemandReader:
    def __init__(self, net: Net, model: Model, profiled: set[str]) -> None:
        self._model, base, network = model, model.roles.base_mva, model.network
        self._ports = ports = network.size + len(model.on)
        weights = {table: np.ones(len(net[table])) for table in TRACKED if table != "ext_grid"}
        weights["sgen"] *= -1
        weights["storage"][model.roles.batteries] = 0
        weights["gen"] *= ~np.asarray(net.gen.slack, bool)
        kv = numbers(net.bus.loc[net.shunt.bus], "vn_kv")
        weights["shunt"] *= (kv / numbers(net.shunt, "vn_kv", kv)) ** 2 * numbers(net.shunt, "in_service")
        weights["shunt"] *= "shunt" in profiled
        self._to_ports = {}
        for table, weight in weights.items():
            rows = np.flatnonzero((model.port[table] >= 0) & (weight != 0))
            if len(rows) or (len(weight) and table in ("load", "sgen")):
                place = (model.port[table][rows], rows)
                self._to_ports[table] = operator(sp.coo_array((weight[rows] / base, place), (ports, len(weight))))
        self._other = np.r_[model.case.demand_mva / base, np.zeros(len(model.on))]
        self._other_generation = model.case.generation_mw / base
        self._read_shunts = _power("shunt", self._values(net, "shunt", {}, 1)) if "shunt" in self._to_ports else 0
        self._slack_v, self._gen_vm = model.case.voltage[network.slack], np.abs(model.case.voltage[network.gens])
        self._holders = {
            (table, kind): (rows, np.searchsorted(nodes, model.port[table][rows]))
            for table, kind, nodes in (
                ("gen", "gens", network.gens),
                ("gen", "slack", network.slack),
                ("ext_grid", "slack", network.slack),
            )
            if len(rows := np.flatnonzero(np.isin(model.port[table], nodes) & np.asarray(net[table].in_service, bool)))
        }
        plain, live = len(model.plain), int((model.system.controls.battery_port >= 0).sum())
        self._gain = np.r_[np.ones(live), np.full(plain, 1j), np.ones(len(model.curtailed) + len(model.shed))]
        self._curtail_links = slice(live + plain, live + plain + len(model.curtailed))
        self._with_q = model.roles.cut_by_scaling[model.curtailed]
        self._groups = (model.shed_group[:, None] == np.unique(model.shed_group)).astype(float)

    @staticmethod
    def _values(net: Net, table: str, forecast: Forecast, blocks: int) -> dict[str, Array]:
        """Each tracked column, indexed [element], or [block, element] where it is forecast."""
        values, frame = {}, net[table]
        for name in TRACKED[table]:
            values[name] = present = floats(frame, name)
            if (table, name) in forecast:
                values[name] = np.empty((blocks, len(present)))
                values[name][:] = present
                for rows, later in forecast[table, name]:
                    values[name][1:, rows] = later
        return values

    def read(self, net: Net, forecast: Forecast, blocks: int) -> Demand:
        model, nodes = self._model, self._model.network.size
        demand = np.zeros((blocks, self._ports), complex) + self._other
        shunt, generation = np.zeros((blocks, nodes), complex), np.zeros((blocks, nodes)) + self._other_generation
        powers = dict.fromkeys(("load", "sgen"), np.zeros((blocks, 0), complex))
        for table, to_ports in self._to_ports.items():
            power = _power(table, self._values(net, table, forecast, blocks))
            if table == "shunt":
                shunt += (to_ports @ (power - self._read_shunts).T).T[..., :nodes]
            elif table == "gen":
                generation += (to_ports @ power.real.T).T[..., :nodes]
            else:
                demand += (to_ports @ power.T).T
                powers[table] = power if power.ndim == 2 else np.tile(power, (blocks, 1))
        gain, max_cut = self._cuts(powers["sgen"][:, model.curtailed], powers["load"][:, model.shed])
        case = Case(demand, shunt, generation, *self._held_voltages(net, forecast, blocks), gain, max_cut)
        return Demand(case, powers["load"].real, powers["sgen"].real)

    def _cuts(self, sgen: Array, load: Array) -> tuple[Array, Array]:
        """A unit of shedding is spread over its area's loads pro rata, and takes their Q along."""
        gain = np.empty((len(sgen), len(self._gain)), complex)
        gain[:] = self._gain
        if self._with_q.any():
            gain[:, self._curtail_links] += 1j * self._with_q * sgen.imag / np.where(sgen.real > 0, sgen.real, np.inf)
        load = load * (load.real > 0)
        total = load.real @ self._groups
        gain[:, self._curtail_links.stop :] = -load / np.maximum(total, 1e-30)[:, self._model.shed_group]
        return gain, np.concatenate([np.maximum(sgen.real, 0), total], axis=1) / self._model.roles.base_mva

    def _held_voltages(self, net: Net, forecast: Forecast, blocks: int) -> tuple[Array, Array]:
        held = {"slack": self._slack_v + np.zeros((blocks, 1)), "gens": self._gen_vm + np.zeros((blocks, 1))}
        for (table, kind), (rows, places) in self._holders.items():
            value = self._values(net, table, forecast, blocks)
            voltage = value["vm_pu"][..., rows]
            if table == "ext_grid" and self._model.options["calculate_voltage_angles"]:
                voltage = voltage * np.exp(1j * np.deg2rad(value["va_degree"][..., rows]))
            held[kind][:, places] = voltage
        return held["slack"], held["gens"]
