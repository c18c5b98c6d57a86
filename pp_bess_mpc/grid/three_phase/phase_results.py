"""Reading `runpp_3ph`'s result tables: phase by phase, and summed into the tables that a balanced load flow writes."""

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Complexes, Floats
from pp_bess_mpc.grid.model.demand import Columns, scaled_power, shunt_factor
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, floats, numbers, shallow_copy
from pp_bess_mpc.mpc.terms.arguments import SIDES
from pp_bess_mpc.physics.phases import PHASES, furthest_phase

_DRAWN = {"load": 1, "sgen": -1, "storage": 1, "shunt": 1, "asymmetric_load": 1, "asymmetric_sgen": -1}
_SWITCHED_OFF = ("gen", "motor", "ward", "dcline", "switch")
_STOPS_AT = 3e-8
"""`runpp_3ph` stops once no bus is further from its power than this share of `net.sn_mva`."""
_UNBALANCED_SHARE = 0.01
"""The buses' power balances may miss by this share of all power, beyond that tolerance. More is a divergence."""


def _by_phase(table: pd.DataFrame, name: str) -> Floats:
    """Indexed [row, phase]. `name` has a {} for the phase."""
    return np.column_stack([floats(table, name.format(phase)) if len(table) else [] for phase in PHASES])


def _total(table: pd.DataFrame, side: str = "") -> Complexes:
    """The sum of the phases' MW and Mvar. A de-energised row has none."""
    return np.nan_to_num(_by_phase(table, f"p_{{}}{side}_mw") + 1j * _by_phase(table, f"q_{{}}{side}_mvar")).sum(axis=1)


def _powers(index: pd.Index, mva: Complexes) -> pd.DataFrame:
    return pd.DataFrame({"p_mw": mva.real, "q_mvar": mva.imag}, index)


class PhaseResults:
    """`summed` is a copy of the net with balanced result tables, and `tables` has what a result keeps by phase."""

    def __init__(self, net: Net, topology: Topology, band: tuple[Floats, Floats], battery_mva: Complexes) -> None:
        """`battery_mva` is what the batteries' stand-in loads draw. A load flow that has missed it does not balance."""
        self._net, self._topology, buses = net, topology, net["res_bus_3ph"]
        is_live = topology.bus_port >= 0
        vm_pu = np.where(is_live[:, None], _by_phase(buses, "vm_{}_pu"), np.nan)
        self.voltages: Complexes = vm_pu * np.exp(1j * np.deg2rad(_by_phase(buses, "va_{}_degree")))
        self.tables: dict[str, Floats] = {f"vm_{phase}_pu": vm_pu[:, place] for place, phase in enumerate(PHASES)}
        self.tables["unbalance_percent"] = np.where(is_live, floats(buses, "unbalance_percent"), np.nan)
        self.tables["neutral_ka"] = numbers(net["res_line_3ph"], "i_n_ka")

        self.summed = summed = shallow_copy(net)
        summed["_ppc"] = None
        summed["res_bus"] = pd.DataFrame({"vm_pu": furthest_phase(vm_pu, sum(band) / 2)}, net["bus"].index)
        for table in (table for table in _SWITCHED_OFF if len(net[table])):
            summed[f"res_{table}"] = pd.DataFrame(0.0, net[table].index, net[f"res_{table}"].columns)
        self._leaving = np.zeros(len(topology.case.bus) + 1, complex)
        """The MVA that leave each of the case's buses through branches and elements."""
        self._read_branches()
        drawn_mva = self._read_elements(vm_pu, battery_mva)

        # res_ext_grid_3ph leaves out the loads at its own bus, and mistakes zero-sequence current.
        at = topology.case_buses(net, "ext_grid")
        supplied = self._leaving[at] * (at >= 0) * floats(net["ext_grid"], "in_service")
        summed["res_ext_grid"] = _powers(net["ext_grid"].index, supplied)
        missing = np.abs(np.delete(self._leaving[:-1], topology.case.nodes_of_type(slack=True)))
        allowed = _UNBALANCED_SHARE * drawn_mva + 10 * _STOPS_AT * net["sn_mva"] * len(missing)
        self.is_solution = bool(np.isfinite(vm_pu[is_live]).all() and missing.sum() <= allowed)

    def _read_branches(self) -> None:
        net = self._net
        for kind in (kind for kind in ("line", "trafo") if len(net[kind])):
            results = net[f"res_{kind}_3ph"]
            flows = {side: _total(results, f"_{side}") for side in SIDES[kind]}
            for side, mva in flows.items():
                np.add.at(self._leaving, self._topology.case_buses(net, kind, f"{side}_bus"), mva)
            columns = {f"p_{side}_mw": mva.real for side, mva in flows.items()}
            columns |= {
                "pl_mw": np.sum([*columns.values()], axis=0),
                "loading_percent": floats(results, "loading_percent"),
            }
            self.summed[f"res_{kind}"] = pd.DataFrame(columns, net[kind].index)
            for phase in PHASES:
                self.tables[f"{kind}_loading_{phase}_percent"] = floats(results, f"loading_{phase}_percent")

    def _read_elements(self, vm_pu: Floats, battery_mva: Complexes) -> float:
        """Read the loads, sgens, batteries and shunts. Returns the sum of their apparent powers, in MVA."""
        net, topology = self._net, self._topology
        mva = {table: _total(net[f"res_{table}_3ph"])[: len(topology.port[table])] for table in ASYMMETRIC.values()}
        mva["storage"] = np.zeros(len(net["storage"]), complex)
        mva["storage"][topology.roles.batteries] = battery_mva
        for table in ("load", "sgen"):
            mva[table] = numbers(net[f"res_{table}_3ph"], "p_mw", 0) + 1j * numbers(
                net[f"res_{table}_3ph"], "q_mvar", 0
            )
        # Shunts have no results. They act as an earthed star.
        squared = np.nan_to_num(vm_pu**2).mean(axis=1)[net["bus"].index.get_indexer(net["shunt"]["bus"])]
        mva["shunt"] = scaled_power(Columns(net, {}, 1), "shunt") * shunt_factor(net) * squared
        for table, sign in _DRAWN.items():
            rows = len(mva[table])
            np.add.at(self._leaving, topology.case_buses(net, table)[:rows], sign * mva[table])
            self.summed[f"res_{table}"] = _powers(net[table].index[:rows], mva[table])
        return float(sum(np.abs(power).sum() for power in mva.values()))
