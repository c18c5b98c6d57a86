"""One step's entry in the record: its totals, its values by element, and its events."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.control.record import Event
from pp_bess_mpc.grid.converters import positions
from pp_bess_mpc.grid.demand import Demand
from pp_bess_mpc.grid.meter import Reading
from pp_bess_mpc.grid.model import Roles
from pp_bess_mpc.grid.plant import Cuts, State
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.physics.fleet import Stored
from pp_bess_mpc.physics.local_control import Move
from pp_bess_mpc.results.data import STEP_COLUMNS, STEP_TABLES

VOLTAGE_PU, RATING_SHARE, SOC_POINTS = 1e-3, 5e-3, 0.01
"""A limit counts as violated when it is passed by more than these."""


@dataclass(eq=False)
class Applied:
    """What the controller did in this step."""

    state: State
    demand: Demand
    stored: Stored
    move: Move
    cuts: Cuts
    lost: Cuts
    """What blackouts took."""
    events: list[Event] = field(default_factory=list)


class Accounts:
    def __init__(self, net: Net, roles: Roles, hours: float) -> None:
        self._hours = hours
        sources = net.ext_grid.index[positions(roles.converters, "source")]
        labels = {"storage": net.storage.index[roles.batteries], "ext_grid": sources}
        self._labels = {table: labels.get(table, net[table].index).tolist() for table in STEP_TABLES.values() if table}
        by_element = {name: self._labels[table] for name, table in STEP_TABLES.items() if table and self._labels[table]}
        self.columns: dict[str, list[Any]] = {"steps": list(STEP_COLUMNS), **by_element}

    def _events(self, kind: str, table: str, size: Array, threshold: Array | float, unit: str) -> list[Event]:
        return [
            (kind, table, self._labels[table][row], float(size[row]), unit, "")
            for row in (size > threshold).nonzero()[0]
        ]

    def _violations(self, state: State, values: dict[str, Array]) -> list[Event]:
        model, fleet = state.model, state.fleet
        events = self._events("undervoltage", "bus", model.band[0] - values["vm_pu"], VOLTAGE_PU, "pu")
        events += self._events("overvoltage", "bus", values["vm_pu"] - model.band[1], VOLTAGE_PU, "pu")
        for kind, limit in model.max_loading.items():
            events += self._events("overload", kind, values[f"{kind}_loading_percent"] - limit, 100 * RATING_SHARE, "%")
        if "converter_i_ka" in values:
            excess = values["converter_i_ka"] - model.max_i_ka
            events += self._events("overcurrent", "ext_grid", excess, RATING_SHARE * model.max_i_ka, "kA")
        p, base = values["p_mw"], fleet.base_mva
        excess = np.maximum(p - base * fleet.max_charge, -p - base * fleet.max_discharge)
        circle = np.hypot(p, values["q_mvar"] * (model.system.battery_converter < 0)) - base * fleet.rating
        events += self._events(
            "overrating", "storage", np.maximum(excess, circle), RATING_SHARE * base * fleet.rating, "MVA"
        )
        return events + self._events("soc", "storage", _outside(state, values["soc_percent"]), SOC_POINTS, "%")

    def settle(self, applied: Applied, reading: Reading) -> tuple[dict[str, float], dict[str, Array], list[Event]]:
        """Advance the plant's batteries with the power that the load flow shows, and find what was passed or cut."""
        state, model, fleet, demand = applied.state, applied.state.model, applied.state.fleet, applied.demand
        values, before = dict(reading.tables), applied.stored.energy
        energy = applied.stored.after(values["p_mw"] / fleet.base_mva)
        values["soc_percent"] = 100 * energy / fleet.capacity
        values["vm_pu"] = vm = np.where(model.bus_port >= 0, values["vm_pu"], np.nan)
        values["curtailed_mw"] = applied.cuts.curtailed + applied.lost.curtailed
        values["shed_mw"] = applied.cuts.shed + applied.lost.shed
        violations = self._violations(state, values)
        events = [
            *applied.events,
            *violations,
            *self._events("soc_recovery", "storage", _outside(state, 100 * before / fleet.capacity), SOC_POINTS, "%"),
            *self._events("curtailment", "sgen", values["curtailed_mw"], 0.0, "MW"),
            *self._events("shedding", "load", values["shed_mw"], 0.0, "MW"),
        ]
        battery, stored = values["p_mw"].sum(), (energy - before).sum() * fleet.base_mva / self._hours
        limited, kinds = vm[model.band[0] == model.band[0]], {event[0] for event in applied.events}
        loadings = np.concatenate([[np.nan], *(values[f"{kind}_loading_percent"] for kind in model.max_loading)])
        totals = {
            "load_mw": reading.load,
            "generation_mw": reading.generation,
            "grid_mw": reading.grid,
            "battery_mw": battery,
            "stored_mw": stored,
            "network_loss_mw": reading.loss,
            "battery_loss_mw": battery - stored,
            "loss_mw": reading.loss + battery - stored,
            "curtailed_mw": values["curtailed_mw"].sum(),
            "shed_mw": values["shed_mw"].sum(),
            "unsupplied_mw": np.maximum(demand.load[0] - applied.lost.shed, 0) @ (model.port["load"] < 0),
            "min_vm_pu": np.fmin.reduce(limited),
            "max_vm_pu": np.fmax.reduce(limited),
            "max_loading_percent": np.fmax.reduce(loadings),
            "converged": True,
            "violation": bool(violations) or "blackout" in kinds,
            "blackout": "blackout" in kinds,
            "fallback": "fallback" in kinds,
        }
        return totals, values, events

    def unknown(self, applied: Applied) -> tuple[dict[str, float], dict[str, Array], list[Event]]:
        """The entry for a step whose load flow failed. Nothing is known of it, so the batteries keep their SoC."""
        values = {name: np.full(len(columns), np.nan) for name, columns in self.columns.items()}
        values["soc_percent"] = 100 * applied.stored.energy / applied.state.fleet.capacity
        values["p_mw"] = values["q_mvar"] = np.zeros(len(applied.state.fleet))
        events = [event for event in applied.events if event[0] == "fallback"]
        totals = dict.fromkeys(("battery_mw", "stored_mw", "converged", "violation", "blackout"), 0.0)
        note = "The load flow or a controller did not converge."
        return {**totals, "fallback": bool(events)}, values, [*events, ("divergence", "", None, np.nan, "", note)]


def _outside(state: State, soc_percent: Array) -> Array:
    return np.maximum(100 * state.fleet.min_energy / state.fleet.capacity - soc_percent, soc_percent - 100)
