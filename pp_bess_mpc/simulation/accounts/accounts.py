"""One step's entry in the record: its totals, its values by element, and its events."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_bess_mpc.grid.converters import positions
from pp_bess_mpc.grid.demand import Demand
from pp_bess_mpc.grid.plant import Outcome
from pp_bess_mpc.grid.readings import Reading
from pp_bess_mpc.grid.roles import Roles
from pp_bess_mpc.grid.switching import SwitchingState
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, Overrides
from pp_bess_mpc.grid.twins import TWINS
from pp_bess_mpc.grid.twins.twin import Figures
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.physics.phases import PHASES
from pp_bess_mpc.results.data import STEP_COLUMNS, STEP_TABLES
from pp_bess_mpc.results.events import KINDS
from pp_bess_mpc.simulation.accounts.contracts import Contracts
from pp_bess_mpc.simulation.accounts.explaining import Binding, explained_columns
from pp_bess_mpc.simulation.accounts.violations import SOC_POINTS, events_above, outside_band, violations
from pp_bess_mpc.simulation.record import Event

_PHASE_VOLTAGES = [f"vm_{phase}_pu" for phase in PHASES]
_CUTS = (("curtailment", "curtailed_mw", "sgen"), ("shedding", "shed_mw", "load"))
Entry = tuple[dict[str, float], Figures, list[Event]]
"""A step's totals, its rows of the tables by element, and its events."""


@dataclass(eq=False)
class Applied:
    """What the controller did in this step."""

    state: SwitchingState
    demand: Demand
    problem: Problem
    setpoints: Setpoints
    figures: Figures
    lost: Figures
    """What blackouts took, as `curtailed_mw` and `shed_mw`."""
    events: list[Event]
    binding: Sequence[Binding] = ()


class Accounts:
    def __init__(self, net: Net, roles: Roles, hours: float, contracts: Contracts, explain: bool) -> None:
        self._hours, self._contracts = hours, contracts
        sources = net.ext_grid.index[positions(roles.converters, "source")]
        labels = {"storage": net.storage.index[roles.batteries], "ext_grid": sources}
        self._labels = {table: labels.get(table, net[table].index).tolist() for table in STEP_TABLES.values() if table}
        by_element = {name: self._labels[table] for name, table in STEP_TABLES.items() if table}
        by_element["meter_mw"] = [place.name for place in roles.meters]
        by_element["element_mw"] = [place.name for place in roles.watched]
        if roles.three_phase:
            by_element |= dict.fromkeys((*_PHASE_VOLTAGES, "unbalance_percent"), self._labels["bus"])
            by_element["neutral_ka"] = self._labels["line"]
            for table in ("line", "trafo"):
                by_element |= {f"{table}_loading_{phase}_percent": self._labels[table] for phase in PHASES}
        for twin in TWINS:
            by_element |= twin.result_columns(net, roles) if twin.is_needed(roles) else {}
        by_element |= explained_columns(self._labels["bus"], self._labels["storage"]) if explain else {}
        self.columns: dict[str, list[Any]] = {"steps": list(STEP_COLUMNS)}
        self.columns |= {name: columns for name, columns in by_element.items() if columns}

    def settle(self, applied: Applied, outcome: Outcome, undo: Overrides) -> Entry:
        """Advance the plant's batteries with the power that the load flow shows, and find what was passed or cut."""
        state, labels, stored = applied.state, self._labels, applied.problem.batteries.stored
        net, reading, fleet = outcome.net, outcome.reading, state.topology.fleet
        values = reading.tables | applied.figures | state.measure(net)
        energy = stored.after(values["p_mw"] / fleet.base_mva)
        values["soc_percent"] = 100 * energy / fleet.capacity
        values["vm_pu"] = np.where(state.topology.bus_port >= 0, values["vm_pu"], np.nan)
        values |= {name: values[name] + lost for name, lost in applied.lost.items()}
        began_outside = outside_band(fleet, 100 * stored.energy / fleet.capacity)
        events = [
            *applied.events,
            *state.advance(net, undo),
            *violations(net, state, applied.demand.columns, values, labels),
            *self._contracts.passed(values, reading.grid),
            *events_above("soc_recovery", "storage", labels["storage"], began_outside, SOC_POINTS, "%"),
        ]
        stored_mw = float((energy - stored.energy).sum()) * fleet.base_mva / self._hours
        totals = _powers(applied, reading, values, stored_mw) | _extremes(state, values)
        for kind, name, table in _CUTS:
            cut_mw, own = values[name], len(labels[table])
            values[name], values[f"asymmetric_{name}"] = cut_mw[:own], cut_mw[own:]
            if cut_mw.any():
                events += events_above(kind, table, labels[table], cut_mw[:own], 0.0, "MW")
                events += events_above(kind, ASYMMETRIC[table], labels[ASYMMETRIC[table]], cut_mw[own:], 0.0, "MW")
        kinds = {event[0] for event in events}
        flags = {
            "converged": True,
            "violation": any(KINDS[kind].gravity == "violation" for kind in kinds),
            "blackout": "blackout" in kinds,
            "fallback": "fallback" in kinds,
        }
        return totals | flags, values, events

    def unknown(self, applied: Applied) -> Entry:
        """The entry for a step whose load flow failed. Nothing is known of it, so the batteries keep their SoC."""
        batteries = applied.problem.batteries
        values: Figures = {name: np.full(len(columns), np.nan) for name, columns in self.columns.items()}
        values["soc_percent"] = 100 * batteries.stored.energy / batteries.fleet.capacity
        values["p_mw"] = values["q_mvar"] = np.zeros(len(batteries.fleet))
        events = [event for event in applied.events if event[0] == "fallback"]
        totals = dict.fromkeys(("battery_mw", "stored_mw", "converged", "violation", "blackout"), 0.0)
        note = "The load flow or a controller did not converge."
        return {**totals, "fallback": bool(events)}, values, [*events, ("divergence", "", None, np.nan, "", note)]


def _powers(applied: Applied, reading: Reading, values: Figures, stored_mw: float) -> dict[str, Any]:
    battery_mw = values["p_mw"].sum()
    not_blacked_out = np.maximum(applied.demand.load[0].real - applied.lost["shed_mw"], 0)
    return {
        "load_mw": reading.load,
        "generation_mw": reading.generation,
        "grid_mw": reading.grid,
        "battery_mw": battery_mw,
        "stored_mw": stored_mw,
        "other_stored_mw": reading.other_stored,
        "network_loss_mw": reading.loss,
        "battery_loss_mw": battery_mw - stored_mw,
        "loss_mw": reading.loss + battery_mw - stored_mw,
        "curtailed_mw": values["curtailed_mw"].sum(),
        "shed_mw": values["shed_mw"].sum(),
        "unsupplied_mw": not_blacked_out @ (applied.state.topology.with_asymmetric("load") < 0),
    }


def _extremes(state: SwitchingState, values: Figures) -> dict[str, Any]:
    """A converter's bridge has no voltage band, and does not count."""
    vm_pu, extremes = values["vm_pu"][~np.isnan(state.limits.band[0])], {}
    if state.topology.roles.three_phase:
        vm_pu = np.concatenate([values[name] for name in _PHASE_VOLTAGES])
        extremes["max_unbalance_percent"] = np.fmax.reduce(values["unbalance_percent"])
        extremes["max_neutral_ka"] = np.fmax.reduce(values["neutral_ka"], initial=np.nan)
    loadings = np.concatenate([[np.nan], *(values[f"{kind}_loading_percent"] for kind in state.limits.max_loading)])
    return extremes | {
        "min_vm_pu": np.fmin.reduce(vm_pu),
        "max_vm_pu": np.fmax.reduce(vm_pu),
        "max_loading_percent": np.fmax.reduce(loadings),
    }
