"""From the values in the net's tables, present and forecast, to the physics' `Injections`."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Complexes, Floats, Indices
from pp_bess_mpc.grid import inventory
from pp_bess_mpc.grid.model.taps import TAP_POS
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, floats, numbers
from pp_bess_mpc.physics.network import Injections, operator
from pp_bess_mpc.physics.phases import PHASES

PHASE_P, PHASE_Q = ([name.format(phase) for phase in PHASES] for name in ("p_{}_mw", "q_{}_mvar"))
TRACKED = inventory.by_table(inventory.columns(inventory.Use.DEMAND))
"""The columns that are read each step, and forecast where a profile drives them."""

Forecast = dict[tuple[str, str], list[tuple[Indices, Floats]]]
"""For a table and column: rows, and their values in the blocks after the first."""


@dataclass(frozen=True, eq=False)
class Columns:
    """The net's columns over the horizon: the present value, then the forecast where there is one."""

    net: Net
    forecast: Forecast
    blocks: int

    def __call__(self, table: str, name: str) -> Floats:
        """Indexed [element], or [block, element] where it is forecast."""
        return self._with_forecast(table, name, floats(self.net[table], name))

    def limit(self, table: str, name: str, none: float) -> Floats:
        """Read a column that may be missing or empty, and take `none` there. It is indexed in the same way."""
        values = self._with_forecast(table, name, numbers(self.net[table], name))
        return np.where(np.isnan(values), none, values)

    def by_block(self, table: str, name: str) -> Floats:
        """Always indexed [block, element]."""
        values = self(table, name)
        return values if values.ndim == 2 else values + np.zeros((self.blocks, 1))

    def in_block(self, table: str, name: str, block: int) -> Floats:
        values = floats(self.net[table], name).copy()
        for rows, later in self.forecast.get((table, name), ()) if block else ():
            values[rows] = later[block - 1]
        return values

    def first(self, blocks: int) -> "Columns":
        """The columns over the first blocks only. Their forecast is a copy, and may be added to."""
        forecast = {
            name: [(rows, later[: blocks - 1]) for rows, later in courses]
            for name, courses in (self.forecast.items() if blocks > 1 else ())
        }
        return Columns(self.net, forecast, blocks)

    def _with_forecast(self, table: str, name: str, present: Floats) -> Floats:
        if (table, name) not in self.forecast:
            return present
        values = np.empty((self.blocks, len(present)))
        values[:] = present
        for rows, later in self.forecast[table, name]:
            values[1:, rows] = later
        return values


@dataclass(frozen=True, eq=False)
class Demand:
    """`load` and `sgen` hold each element's MW and Mvar before any control, indexed [block, element].

    Their elements are the rows of that table, and then those of its asymmetric counterpart.
    """

    columns: Columns
    injections: Injections
    load: Complexes
    sgen: Complexes
    by_phase: dict[str, Complexes]
    """For each asymmetric table that has rows, indexed [block, row, phase]."""


def phase_power(columns: Columns, table: str) -> Complexes:
    """An asymmetric table's MW and Mvar, with pandapower's sign for that table. Indexed [block, row, phase]."""
    size = columns(table, "scaling") * columns(table, "in_service") + np.zeros((columns.blocks, 1))
    powers = (columns(table, p) + 1j * columns(table, q) for p, q in zip(PHASE_P, PHASE_Q, strict=True))
    return np.stack([size * power for power in powers], axis=-1)


def shunt_factor(net: Net) -> Floats:
    """Turns each shunt's `scaled_power` into that at 1 pu of its bus."""
    kv = numbers(net.bus.loc[net.shunt.bus], "vn_kv")
    return (kv / numbers(net.shunt, "vn_kv", kv)) ** 2 * numbers(net.shunt, "in_service")


def _shunt_power(net: Net, per_step: Complexes, step: Floats) -> Complexes:
    """A shunt that has a table takes its power from there. A block's mean step may lie between two of its rows."""
    power, shunts = per_step * step, net["shunt"]
    for row in np.flatnonzero(numbers(shunts, "step_dependency_table", 0.0)):
        table = net["shunt_characteristic_table"]
        own = np.flatnonzero(numbers(table, "id_characteristic") == numbers(shunts, "id_characteristic_table")[row])
        if len(own):
            steps, p_mw, q_mvar = (numbers(table, name, 0.0)[own] for name in ("step", "p_mw", "q_mvar"))
            order = np.argsort(steps)
            power[..., row] = np.interp(step[..., row], steps[order], (p_mw + 1j * q_mvar)[order])
    return power


def scaled_power(columns: Columns, table: str, clipped: Container[tuple[str, str]] = ()) -> Complexes:
    """Each element's power in MW and Mvar, with pandapower's sign for its table."""
    value: dict[str, Any] = {name: columns(table, name) for name in TRACKED[table]}
    for name in (name for name in ("p_mw", "q_mvar") if (table, name) in clipped):
        lowest, highest = columns.limit(table, f"min_{name}", -np.inf), columns.limit(table, f"max_{name}", np.inf)
        value[name] = np.minimum(np.maximum(value[name], lowest), highest)
    if table == "motor":
        p = value["pn_mech_mw"] * value["loading_percent"] / value["efficiency_percent"]
        return p * (1 + 1j * np.tan(np.arccos(value["cos_phi"]))) * (value["scaling"] * value["in_service"])
    if table == "shunt":
        return _shunt_power(columns.net, value["p_mw"] + 1j * value["q_mvar"], value["step"])
    if table.endswith("ward"):
        return (value["ps_mw"] + 1j * value["qs_mvar"]) * value["in_service"]
    return (value["p_mw"] + 1j * value.get("q_mvar", 0.0)) * (value["scaling"] * value["in_service"])


class DemandReader:
    def __init__(self, net: Net, topology: Topology, profiled: set[str]) -> None:
        """`profiled` are the tables that profiles write to."""
        self._topology, base, network = topology, topology.roles.base_mva, topology.network
        self._ports = ports = network.size + len(topology.on)
        weights = {table: np.ones(len(net[table])) for table in TRACKED if table != "ext_grid"}
        weights["sgen"] *= -1
        weights["asymmetric_sgen"] *= -1
        weights["storage"][topology.roles.batteries] = 0
        weights["gen"] *= ~np.asarray(net.gen.slack, bool)
        weights["shunt"] *= shunt_factor(net) * ("shunt" in profiled)
        self._to_ports = {}
        for table, weight in weights.items():
            is_always_read = len(weight) > 0 and table.endswith(("load", "sgen"))
            if table in ASYMMETRIC.values():
                port, weight = topology.phase_ports(table).ravel(), weight.repeat(3)
                phases = 1
            else:
                port, phases = topology.port[table], topology.phases
            rows = np.flatnonzero((port >= 0) & (weight != 0))
            if len(rows) or is_always_read:
                place = ((port[rows, None] + np.arange(phases)).ravel(), rows.repeat(phases))
                shares = weight[rows].repeat(phases) / (phases * base)
                self._to_ports[table] = operator(sp.coo_array((shares, place), (ports, len(weight))))
        self._other_demand = np.r_[topology.fixed_demand, np.zeros(len(topology.on))]
        self._other_generation = topology.fixed_generation
        self._shunts_in_y = scaled_power(Columns(net, {}, 1), "shunt") if "shunt" in self._to_ports else 0
        self._slack_v, self._gen_vm = topology.held_voltage[network.slack], np.abs(topology.held_voltage[network.gens])
        self._holders = {}
        for table, kind in (("gen", "gens"), ("gen", "slack"), ("ext_grid", "slack")):
            nodes, port = getattr(network, kind), topology.port[table]
            rows = np.flatnonzero(np.isin(port, nodes) & np.asarray(net[table].in_service, bool))
            if len(rows):
                self._holders[table, kind] = rows, np.searchsorted(nodes, port[rows])

    def read(self, columns: Columns) -> Demand:
        """The injections have no gains yet: those come from the devices."""
        blocks, nodes = columns.blocks, self._topology.network.size
        demand = np.zeros((blocks, self._ports), complex) + self._other_demand
        shunt, generation = np.zeros((blocks, nodes), complex), np.zeros((blocks, nodes)) + self._other_generation
        powers = dict.fromkeys(("load", "sgen"), np.zeros((blocks, 0), complex))
        by_phase = {table: phase_power(columns, table) for table in ASYMMETRIC.values() if table in self._to_ports}
        for table, to_ports in self._to_ports.items():
            if table in by_phase:
                demand += (to_ports @ by_phase[table].reshape(blocks, -1).T).T
                continue
            power = scaled_power(columns, table, self._topology.clipped)
            if table == "shunt":
                shunt += (to_ports @ (power - self._shunts_in_y).T).T[..., :nodes]
            elif table == "gen":
                generation += (to_ports @ power.real.T).T[..., :nodes]
            else:
                demand += (to_ports @ power.T).T
                powers[table] = power if power.ndim == 2 else np.tile(power, (blocks, 1))
        for table, asymmetric in ASYMMETRIC.items():
            if asymmetric in by_phase:
                powers[table] = np.hstack([powers[table], by_phase[asymmetric].sum(axis=2)])
        if taps := self._topology.live_taps:
            ratios = [
                changer.ratio(columns.by_block(tap.table, TAP_POS)[:, tap.row]) / in_y
                for tap, (changer, in_y) in taps.items()
            ]
            shunt[:, self._topology.tap_nodes.nodes.ravel()] = self._topology.tap_nodes.demand(np.transpose(ratios) - 1)
        injections = Injections(demand, shunt, generation, *self._held_voltages(columns), gain=demand[:, :0])
        return Demand(columns, injections, powers["load"], powers["sgen"], by_phase)

    def _held_voltages(self, columns: Columns) -> tuple[Complexes, Floats]:
        by_block = np.zeros((columns.blocks, 1))
        held: dict[str, Any] = {"slack": self._slack_v + by_block, "gens": self._gen_vm + by_block}
        for (table, kind), (rows, places) in self._holders.items():
            held[kind][:, places] = columns(table, "vm_pu")[..., rows]
            if table == "ext_grid" and self._topology.options["calculate_voltage_angles"]:
                held[kind][:, places] *= np.exp(1j * np.deg2rad(columns(table, "va_degree")[..., rows]))
        return held["slack"], held["gens"]
