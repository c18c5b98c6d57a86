"""The limits that the plant passed, each as an event with its element, size and unit."""

from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Numbers
from pp_bess_mpc.grid.changes.switching_state import SwitchingState
from pp_bess_mpc.grid.model.limits import most_import_and_export
from pp_bess_mpc.grid.readings import LoadFlows
from pp_bess_mpc.physics.fleet import Fleet
from pp_bess_mpc.physics.phases import PHASES
from pp_bess_mpc.results.events import StepEvent

VOLTAGE_PU, UNBALANCE_POINTS, RATING_SHARE, SOC_POINTS = 1e-3, 0.01, 5e-3, 0.01
"""A limit counts as violated when it is passed by more than these."""
_Excess = tuple[str, str, Floats, Numbers, str]
"""The kind of event, the table, the excess by step and row, the threshold and the unit."""


def events_above(
    kind: str, table: str, labels: list[Any], size: Floats, threshold: Numbers, unit: str, note: str = ""
) -> list[StepEvent]:
    """An event for each `size` above the threshold. It is indexed [step, row], and `labels` name the rows."""
    steps, rows = (size > threshold).nonzero()
    if not len(steps):
        return []
    found = zip(steps.tolist(), rows.tolist(), size[steps, rows].tolist(), strict=True)
    return [(step, kind, table, labels[row], excess, unit, note) for step, row, excess in found]


def outside_band(fleet: Fleet, soc_percent: Floats) -> Floats:
    """How far each SoC lies below its floor or above 100 %, in points. It is negative between the two."""
    return np.maximum(100 * fleet.min_energy / fleet.capacity - soc_percent, soc_percent - 100)


def violations(
    flows: LoadFlows, state: SwitchingState, values: dict[str, Floats], labels: dict[str, list[Any]]
) -> list[StepEvent]:
    """`values` are the result's tables in these steps. `labels` gives the indices of each of the net's tables."""
    by_note: list[tuple[str, list[_Excess]]] = [("", _of_the_network(state, values, ""))]
    if state.topology.roles.three_phase:
        by_note = [(f"Phase {phase}.", _of_the_network(state, values, f"_{phase}")) for phase in PHASES]
        unbalance = values["unbalance_percent"] - state.limits.max_unbalance
        by_note.append(("", [("unbalance", "bus", unbalance, UNBALANCE_POINTS, "%")]))
    by_note.append(("", _of_the_devices(state, values)))
    events = []
    for note, excesses in by_note:
        for kind, table, size, threshold, unit in excesses:
            events += events_above(kind, table, labels[table], size, threshold, unit, note)
    return events + _slack_violations(flows, state)


def _of_the_network(state: SwitchingState, values: dict[str, Floats], phase: str) -> list[_Excess]:
    """`phase` is as in the tables' names: such as "_a", or empty."""
    (lowest, highest), vm_pu = state.limits.band, values[f"vm{phase}_pu"]
    excesses: list[_Excess] = [
        ("undervoltage", "bus", lowest - vm_pu, VOLTAGE_PU, "pu"),
        ("overvoltage", "bus", vm_pu - highest, VOLTAGE_PU, "pu"),
    ]
    for table, most in state.limits.max_loading.items():
        excesses.append(("overload", table, values[f"{table}_loading{phase}_percent"] - most, 100 * RATING_SHARE, "%"))
    return excesses


def _of_the_devices(state: SwitchingState, values: dict[str, Floats]) -> list[_Excess]:
    limits, fleet, base = state.limits, state.topology.fleet, state.topology.roles.base_mva
    excesses: list[_Excess] = []
    if "converter_i_ka" in values:
        above = values["converter_i_ka"] - limits.max_i_ka
        excesses.append(("overcurrent", "ext_grid", above, RATING_SHARE * limits.max_i_ka, "kA"))
    p, q = values["p_mw"], values["q_mvar"] * (state.topology.batteries.converter < 0)
    above_p_limits = np.maximum(p - base * fleet.max_charge, -p - base * fleet.max_discharge)
    above_rating = np.maximum(above_p_limits, np.hypot(p, q) - base * fleet.rating)
    return [
        *excesses,
        ("overrating", "storage", above_rating, RATING_SHARE * base * fleet.rating, "MVA"),
        ("soc", "storage", outside_band(fleet, values["soc_percent"]) * ~fleet.away, SOC_POINTS, "%"),
    ]


def _slack_violations(flows: LoadFlows, state: SwitchingState) -> list[StepEvent]:
    events: list[StepEvent] = []
    threshold = RATING_SHARE * state.topology.roles.base_mva
    for table, row in state.limits.limited_slacks(flows.columns):
        supplied, label = flows.result(table, "p_mw")[:, [row]], int(flows.columns.net[table].index[row])
        most_import, most_export = (mw[..., [row]] for mw in most_import_and_export(flows.columns, table))
        for kind, above in (("import_limit", supplied - most_import), ("export_limit", -supplied - most_export)):
            events += events_above(kind, table, [label], above, threshold, "MW")
    return events
