"""Some steps' entry in the record: their totals, their values by element, and their events."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.grid.adapters import ADAPTERS
from pp_bess_mpc.grid.adapters.adapter import Figures
from pp_bess_mpc.grid.changes.switching_state import SwitchingState
from pp_bess_mpc.grid.checking.notes import UnheldLimits
from pp_bess_mpc.grid.model.converters import positions
from pp_bess_mpc.grid.readings import Reading
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.rows.units import chosen_power
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, Overrides
from pp_bess_mpc.physics.phases import PHASES
from pp_bess_mpc.results.columns import STEP_COLUMNS
from pp_bess_mpc.results.data import STEP_TABLES
from pp_bess_mpc.results.events import VIOLATIONS, StepEvent
from pp_bess_mpc.simulation.accounts import reserves
from pp_bess_mpc.simulation.accounts.contracts import Contracts
from pp_bess_mpc.simulation.accounts.explaining import explained_columns
from pp_bess_mpc.simulation.accounts.violations import SOC_POINTS, events_above, outside_band, violations
from pp_bess_mpc.simulation.state_of_charge import SOC_EVENTS
from pp_bess_mpc.simulation.steps import Applied, Binding, Outcome

_PHASE_VOLTAGES = [f"vm_{phase}_pu" for phase in PHASES]
_CUTS = (("curtailment", "curtailed_mw", "sgen"), ("shedding", "shed_mw", "load"))
_FLAGGED = {"violation": frozenset(VIOLATIONS), "blackout": {"blackout"}, "fallback": {"fallback"}}
"""Each flag of a step, with the kinds of event that set it."""


@dataclass(frozen=True, eq=False)
class Entry:
    """Events and binding limits count their steps from its first."""

    totals: dict[str, Floats]
    """Columns of the result's `steps`."""
    tables: Figures
    events: list[StepEvent]
    notes: list[str]
    binding: Sequence[Binding] = ()
    undo: Overrides = field(default_factory=Overrides)
    """What the steps leave in the net for the next, such as backlogs."""

    def __len__(self) -> int:
        return len(self.tables["p_mw"])


class Accounts:
    def __init__(self, net: Net, roles: Roles, hours: float, contracts: Contracts, explain: bool) -> None:
        self._hours, self._contracts, self._unheld = hours, contracts, UnheldLimits(net)
        self._dispatched_sgens = chosen_power(net, roles.dispatched, "sgen")
        sources = net.ext_grid.index[positions(roles.converters, "source")]
        labels = {"storage": net.storage.index[roles.batteries], "ext_grid": sources}
        self._labels = {table: labels.get(table, net[table].index).tolist() for table in STEP_TABLES.values() if table}
        by_element = {name: self._labels[table] for name, table in STEP_TABLES.items() if table}
        by_element["meter_mw"] = [place.name for place in roles.meters]
        by_element["element_mw"] = [place.name for place in roles.watched]
        by_element |= {name: list(contracts.reserves.paid) for name in (reserves.OFFERED, reserves.HELD)}
        if roles.three_phase:
            by_element |= dict.fromkeys((*_PHASE_VOLTAGES, "unbalance_percent"), self._labels["bus"])
            by_element["neutral_ka"] = self._labels["line"]
            for table in ("line", "trafo"):
                by_element |= {f"{table}_loading_{phase}_percent": self._labels[table] for phase in PHASES}
        for adapter in ADAPTERS:
            by_element |= adapter.result_columns(net, roles) if adapter.is_needed(roles) else {}
        by_element |= explained_columns(self._labels["bus"], self._labels["storage"]) if explain else {}
        self.columns: dict[str, list[Any]] = {"steps": list(STEP_COLUMNS)}
        self.columns |= {name: columns for name, columns in by_element.items() if columns}

    def enter(self, applied: Applied, outcome: Outcome) -> Entry:
        """Advance the plant's batteries with the power that the load flows show, and find what was passed or cut."""
        state, labels, stored, steps = applied.state, self._labels, applied.problem.batteries.stored, len(outcome)
        flows, reading, fleet, undo = outcome.load_flows, outcome.reading, state.topology.fleet, Overrides()
        known = {name: values[:steps] for name, values in applied.figures.items()}
        tables = reading.tables | outcome.by_phase | known | state.measure(flows)
        energy = np.vstack([stored.energy, stored.course(tables["p_mw"] / fleet.base_mva)])
        soc_percent = 100 * energy / fleet.capacity
        tables["soc_percent"] = soc_percent[1:]
        tables["vm_pu"] = np.where(state.topology.bus_port >= 0, tables["vm_pu"], np.nan)
        tables |= {name: tables[name] + lost for name, lost in applied.lost.items()}

        of_reserves, shortfalls = reserves.settled(applied.problem, applied.setpoints, tables)
        tables |= of_reserves

        began_outside = outside_band(fleet, soc_percent[:-1])
        events = [
            *applied.events,
            *_fallback(applied),
            *state.advance(flows, undo),
            *violations(flows, state, tables, labels),
            *self._contracts.passed(tables, reading.grid),
            *shortfalls,
            *events_above("soc_recovery", "storage", labels["storage"], began_outside, SOC_POINTS, "%"),
        ]
        stored_mw = (energy[1:] - energy[:-1]).sum(axis=1) * fleet.base_mva / self._hours
        totals = _offered(applied, steps) | _powers(applied, reading, tables, stored_mw) | _extremes(state, tables)
        totals["renewable_mw"] = self._renewable_mw(applied, tables["curtailed_mw"])
        for kind, name, table in _CUTS:
            cut_mw, own = tables[name], len(labels[table])
            tables[name], tables[f"asymmetric_{name}"] = cut_mw[:, :own], cut_mw[:, own:]
            if cut_mw.any():
                events += events_above(kind, table, labels[table], cut_mw[:, :own], 0.0, "MW")
                events += events_above(kind, ASYMMETRIC[table], labels[ASYMMETRIC[table]], cut_mw[:, own:], 0.0, "MW")
        totals |= _flags(events, steps) | {"converged": np.ones(steps)}
        binding = [row for row in applied.binding if row[0] < steps]
        return Entry(totals, tables, events, self._unheld.passed(flows), binding, undo)

    def _renewable_mw(self, applied: Applied, curtailed_mw: Floats) -> Floats:
        """What was used of the sgens whose P is not dispatched."""
        counts = applied.state.topology.with_asymmetric("sgen") >= 0
        counts[self._dispatched_sgens] = False
        return np.maximum(applied.demand.sgen[: len(curtailed_mw)].real - curtailed_mw, 0) @ counts

    def unknown(self, applied: Applied, notes: list[str]) -> Entry:
        """The entry for a step whose load flow failed. Nothing is known of it, so the batteries keep their SoC."""
        batteries = applied.problem.batteries
        tables: Figures = {name: np.full((1, len(columns)), np.nan) for name, columns in self.columns.items()}
        tables["soc_percent"] = 100 * batteries.stored.energy[None] / batteries.fleet.capacity
        tables["p_mw"] = tables["q_mvar"] = np.zeros((1, len(batteries.fleet)))
        events: list[StepEvent] = [
            *_fallback(applied),
            (0, "divergence", "", None, np.nan, "", "The load flow or a controller did not converge."),
            *(event for event in applied.events if event[1] in SOC_EVENTS),
        ]
        totals = dict.fromkeys(("battery_mw", "stored_mw", "converged"), np.zeros(1))
        return Entry(totals | _offered(applied, 1) | _flags(events, 1), tables, events, notes)


def _fallback(applied: Applied) -> list[StepEvent]:
    if not applied.failure:
        return []
    p = applied.setpoints.u[0, applied.state.flow.controls.at[P]]
    size = float(np.abs(p).sum() * applied.state.topology.roles.base_mva)
    return [(0, "fallback", "storage", None, size, "MW", f"No plan: {applied.failure}.")]


def _flags(events: list[StepEvent], steps: int) -> dict[str, Floats]:
    flags: dict[str, Floats] = {name: np.zeros(steps) for name in _FLAGGED}
    for name, kinds in _FLAGGED.items() if events else ():
        flags[name][[step for step, kind, *_ in events if kind in kinds]] = 1
    return flags


def _offered(applied: Applied, steps: int) -> dict[str, Floats]:
    """What the loads asked for and the sgens had to give."""
    load, sgen = (mva[:steps].real.sum(axis=1) for mva in (applied.demand.load, applied.demand.sgen))
    return {"demand_mw": load, "available_mw": sgen}


def _powers(applied: Applied, reading: Reading, tables: Figures, stored_mw: Floats) -> dict[str, Floats]:
    battery_mw = tables["p_mw"].sum(axis=1)
    not_blacked_out = np.maximum(applied.demand.load[: len(stored_mw)].real - applied.lost["shed_mw"], 0)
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
        "curtailed_mw": tables["curtailed_mw"].sum(axis=1),
        "shed_mw": tables["shed_mw"].sum(axis=1),
        "unsupplied_mw": not_blacked_out @ (applied.state.topology.with_asymmetric("load") < 0),
    }


def _extremes(state: SwitchingState, tables: Figures) -> dict[str, Floats]:
    """A converter's bridge has no voltage band, and does not count."""

    def highest(values: Floats) -> Floats:
        return np.fmax.reduce(values, axis=1, initial=np.nan)

    vm_pu, extremes = tables["vm_pu"][:, ~np.isnan(state.limits.band[0])], {}
    if state.topology.roles.three_phase:
        vm_pu = np.hstack([tables[name] for name in _PHASE_VOLTAGES])
        extremes["max_unbalance_percent"] = highest(tables["unbalance_percent"])
        extremes["max_neutral_ka"] = highest(tables.get("neutral_ka", vm_pu[:, :0]))
    loadings = np.hstack([vm_pu[:, :0], *(tables[f"{kind}_loading_percent"] for kind in state.limits.max_loading)])
    return extremes | {
        "min_vm_pu": -highest(-vm_pu),
        "max_vm_pu": highest(vm_pu),
        "max_loading_percent": highest(loadings),
    }
