"""From the node voltages of many steps to the columns of pandapower's result tables that a run reads."""

from dataclasses import replace

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices
from pp_bess_mpc.grid.adapters.adapter import Figures
from pp_bess_mpc.grid.internals import ZIP_COLUMNS
from pp_bess_mpc.grid.model.demand import Columns, phase_power, scaled_power, shunt_factor
from pp_bess_mpc.grid.model.limits import RATED, rated_ends
from pp_bess_mpc.grid.model.supply import SupplyReader
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.readings import ResultColumns
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, numbers
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Injections, Probe
from pp_bess_mpc.physics.phases import NEGATIVE, PHASES, PHASORS, POSITIVE, furthest_phase

_SIDES = {
    "line": ("from", "to"),
    "impedance": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
}
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class Flows:
    """For one switching state. Each result is indexed [step, row of its table], in pandapower's units and signs."""

    def __init__(self, net: Net, topology: Topology, flow: LoadFlow) -> None:
        self._topology, self._base_mva = topology, topology.roles.base_mva
        self._branches, network = _Branches(net, topology), topology.network
        self._supply = SupplyReader(net, topology, np.r_[network.slack, network.gens])
        # pandapower's results give a slack or a gen the demand at its own bus as it is at nominal voltage.
        self._at_nominal = flow
        if network.zip_shares.any():
            self._at_nominal = LoadFlow(replace(network, zip_shares=0 * network.zip_shares), flow.controls)
        follows_voltage = bool(topology.options["voltage_depend_loads"]) and topology.phases == 1
        self._zip_shares = np.array([numbers(net["load"], name, 0.0) / 100 for name in ZIP_COLUMNS]) * follows_voltage
        self._shunt_factor = shunt_factor(net)
        self._ward_mw = {table: numbers(net[table], "pz_mw", 0.0) for table in ("ward", "xward")}
        tables = ("load", "sgen", "storage", "motor", "ward", "xward", "shunt", *ASYMMETRIC.values())
        self._bus = {table: net["bus"].index.get_indexer(net[table]["bus"]) for table in tables if len(net[table])}
        is_alone = len(set(self._supply.nodes.tolist())) == len(self._supply.nodes)
        self._has_lone_grids = is_alone and not len(net["gen"])
        """Whether each slack node has one external grid and there is no gen, so that no supply must be shared."""
        self._meters = {node: topology.meter_of_slack(node) for node in network.slack.tolist()}

    def results(
        self, columns: Columns, injections: Injections, v: Complexes, voltages: Complexes, band: tuple[Floats, Floats]
    ) -> tuple[ResultColumns, Figures]:
        """The balanced tables' columns, and with three phases the result's tables by phase.

        `v` is indexed [step, node], and `voltages` [step, bus, phase], with NaN at a bus that has no supply.
        """
        vm_pu = np.abs(voltages)
        results, by_phase = self._branches.results(v, voltages)
        results["bus", "vm_pu"] = vm_pu[..., 0]
        if self._topology.phases > 1:
            results["bus", "vm_pu"] = furthest_phase(vm_pu, sum(band) / 2)
            by_phase |= {f"vm_{phase}_pu": vm_pu[..., place] for place, phase in enumerate(PHASES)}
            negative, positive = (np.abs(voltages @ PHASORS[one].conj()) for one in (NEGATIVE, POSITIVE))
            by_phase["unbalance_percent"] = 100 * negative / positive
        powers = {"storage": np.zeros((len(v), 0), complex)}
        powers |= {table: self._power(columns, table, vm_pu) for table in self._bus}
        powers |= self._supplied(columns, injections, v)
        if "xward" in self._bus:
            powers["xward"] += results.pop(("xward", "p_from_mw"))
        for table, mva in powers.items():
            results[table, "p_mw"] = mva.real
            if table in ("storage", "sgen", "ext_grid", "gen"):
                results[table, "q_mvar"] = mva.imag
        return results, by_phase

    def _power(self, columns: Columns, table: str, vm_pu: Floats) -> Complexes:
        """The MVA of a table's elements. Where that depends on the voltage only P is right, since Q is not read."""
        is_supplied = (self._topology.bus_port[self._bus[table]] >= 0) + np.zeros((len(vm_pu), 1))
        if table in ASYMMETRIC.values():
            return phase_power(columns, table).sum(axis=2) * is_supplied
        power = scaled_power(columns, table, self._topology.clipped) * is_supplied
        if table in ("shunt", "ward", "xward") or (table == "load" and self._zip_shares.any()):
            squared = np.nan_to_num(vm_pu[:, self._bus[table]] ** 2).mean(axis=2)
            if table == "shunt":
                return power * self._shunt_factor * squared
            if table == "load":
                current, _, impedance, _ = self._zip_shares
                return power * (1 + current * (np.sqrt(squared) - 1) + impedance * (squared - 1))
            return power + self._ward_mw[table] * columns(table, "in_service") * squared
        return power

    def _supplied(self, columns: Columns, injections: Injections, v: Complexes) -> dict[str, Complexes]:
        """What each external grid and gen gives."""
        supply = self._supply
        if self._topology.phases > 1:
            meters = (self._meters[node] for node in supply.nodes.tolist())
            by_holder = np.transpose([(one.voltage(v) * one.current(v).conj()).sum(axis=1) for one in meters])
        elif self._has_lone_grids:
            drawn = self._at_nominal.drawn(v, injections, injections.demand)
            by_holder = (v * self._topology.network.current(v).conj() + drawn)[:, supply.nodes]
        else:
            by_holder = supply.read(columns, self._at_nominal, injections).exact(np.zeros((len(v), 0)), v)
        supplied = {table: np.zeros((len(v), len(columns.net[table])), complex) for table in ("ext_grid", "gen")}
        for holder, (table, row) in enumerate(supply.units):
            supplied[table][:, row] = self._base_mva * by_holder[:, holder]
        return supplied


class _Branches:
    """The branches' flows, first indexed [step, end, branch of pandapower's internal case, phase].

    One more branch at the end carries nothing, and stands for all that are de-energised.
    """

    def __init__(self, net: Net, topology: Topology) -> None:
        self._topology, case, phases = topology, topology.case, topology.phases
        self._bus_voltage, self._currents = Probe(topology.bus_voltage), list(map(Probe, topology.branch_currents))
        self._kv = np.hstack([case.kv[case.ends], [[1.0], [1.0]]])[..., None]
        self._ka = phases * topology.roles.base_mva / np.sqrt(3) / self._kv
        self._rated = {kind: rated_ends(net, case, kind) for kind in RATED if kind in case.branch_row}
        self._rows = case.branch_row
        self._switches = _rated_switches(net, topology)
        self._bus_switches = np.flatnonzero(
            (net["switch"]["et"] == "b") & net["switch"]["closed"].astype(bool) & (numbers(net["switch"], "z_ohm") > 0)
        )
        self._switch_count = len(net["switch"])

    def results(self, v: Complexes, voltages: Complexes) -> tuple[ResultColumns, Figures]:
        topology, case = self._topology, self._topology.case
        shape = len(v), len(case.branch), topology.phases
        at_buses = self._bus_voltage(v).reshape(len(v), -1, topology.phases)
        current = np.zeros((len(v), 2, shape[1] + 1, shape[2]), complex)
        mva = np.zeros_like(current)
        for end, probe in enumerate(self._currents if shape[1] else ()):
            current[:, end, :-1] = probe(v).reshape(shape)
            mva[:, end, :-1] = topology.roles.base_mva * at_buses[:, case.ends[end]] * current[:, end, :-1].conj()
        i_ka, p_mw = np.abs(current) * self._ka, mva.real.sum(axis=3)

        results: ResultColumns = {}
        by_phase: Figures = {}
        for kind, sides in ((kind, sides) for kind, sides in _SIDES.items() if kind in self._rows):
            flows = [p_mw[:, end, rows] for end, rows in _ends(self._rows[kind], len(sides))]
            results |= {(kind, f"p_{side}_mw"): mw for side, mw in zip(sides, flows, strict=True)}
            results[kind, "pl_mw"] = np.sum(flows, axis=0)
        for kind in self._rated:
            loading = self._loading(kind, i_ka, mva)
            results[kind, "loading_percent"] = loading.max(axis=2)
            for place, phase in enumerate(PHASES if topology.phases > 1 else ()):
                by_phase[f"{kind}_loading_{phase}_percent"] = loading[..., place]
        if topology.phases > 1 and "line" in self._rows:
            returning = np.abs(current.sum(axis=3)) * self._ka[..., 0]
            by_phase["neutral_ka"] = returning[:, :, self._rows["line"]].max(axis=1) + case.unknown["line"]
        if "impedance" in self._rows:
            rows = self._rows["impedance"]
            results["impedance", "i_from_ka"] = i_ka[:, 0, rows, 0] + case.unknown["impedance"]
            results["impedance", "q_from_mvar"] = mva[:, 0, rows, 0].imag
        if "xward" in self._rows:
            results["xward", "p_from_mw"] = p_mw[:, 0, self._rows["xward"]]
        return results | self._of_switches(i_ka[..., 0], p_mw), by_phase

    def _loading(self, kind: str, i_ka: Floats, mva: Complexes) -> Floats:
        """In percent, indexed [step, row, phase]: that of the end which is loaded most."""
        by_end, topology = [], self._topology
        for rows, end, rated_mva, rated_kv in self._rated[kind]:
            if topology.options["trafo_loading"] == "power" and kind != "line":
                carried = np.abs(mva[:, end, rows])
            else:
                carried = np.sqrt(3) * i_ka[:, end, rows] * rated_kv[:, None]
            infinite = np.full(carried.shape, np.inf)
            by_end.append(np.divide(100 * carried, rated_mva[:, None], out=infinite, where=rated_mva[:, None] != 0))
        unknown = topology.case.unknown[kind].reshape(-1, by_end[0].shape[1]).sum(axis=0)
        return np.max(by_end, axis=0) + unknown[:, None]

    def _of_switches(self, i_ka: Floats, p_mw: Floats) -> ResultColumns:
        """The flows through those with an impedance, and the current in those with a rating."""
        results: ResultColumns = {}
        for end, side in enumerate(("from", "to") if "switch" in self._rows else ()):
            results["switch", f"p_{side}_mw"] = mw = np.zeros((len(p_mw), self._switch_count))
            mw[:, self._bus_switches] = p_mw[:, end, self._rows["switch"]]
        if self._switches is not None:
            results["switch", "i_ka"] = current = i_ka[:, *self._switches]
            if "switch" in self._rows:
                current[:, self._bus_switches] = i_ka[:, :, self._rows["switch"]].max(axis=1)
        return results


def _ends(rows: Indices, sides: int) -> list[tuple[int, Indices]]:
    """For each side of a kind of branch, its end and its branches in the case. A trafo3w is three around a star."""
    return [(0, rows), (1, rows)] if sides == 2 else list(zip((0, 1, 1), np.split(rows, 3), strict=True))


def _rated_switches(net: Net, topology: Topology) -> tuple[Indices, Indices] | None:
    """For each switch with an `in_ka`, the end and the branch whose current it carries. None if there is none."""
    switches = net["switch"]
    rated = np.flatnonzero(np.isfinite(numbers(switches, "in_ka")))
    if not len(rated) or topology.phases > 1:
        return None
    end, branch = np.zeros(len(switches), int), np.full(len(switches), -1)
    for row in rated:
        if kind := _SWITCHED.get(switches["et"].iat[row]):
            place, sides = net[kind].index.get_loc(switches["element"].iat[row]), _SIDES[kind]
            side = [net[kind][f"{side}_bus"].iat[place] for side in sides].index(switches["bus"].iat[row])
            end[row], rows = _ends(topology.case.branch_row[kind], len(sides))[side]
            branch[row] = rows[place]
    return end, branch
