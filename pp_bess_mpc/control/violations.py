"""The limits that the plant passed in one step, each as an event with its element, size and unit."""

from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Numbers
from pp_bess_mpc.control.record import Event
from pp_bess_mpc.grid.demand import Columns
from pp_bess_mpc.grid.limits import most_import_and_export
from pp_bess_mpc.grid.switching import SwitchingState
from pp_bess_mpc.grid.tables import floats
from pp_bess_mpc.physics.fleet import Fleet

VOLTAGE_PU, RATING_SHARE, SOC_POINTS = 1e-3, 5e-3, 0.01
"""A limit counts as violated when it is passed by more than these."""


def events_above(kind: str, table: str, labels: list[Any], size: Floats, threshold: Numbers, unit: str) -> list[Event]:
    return [(kind, table, labels[row], float(size[row]), unit, "") for row in (size > threshold).nonzero()[0]]


def outside_band(fleet: Fleet, soc_percent: Floats) -> Floats:
    """In points of SoC; negative inside it."""
    return np.maximum(100 * fleet.min_energy / fleet.capacity - soc_percent, soc_percent - 100)


def violations(
    state: SwitchingState, columns: Columns, values: dict[str, Floats], labels: dict[str, list[Any]]
) -> list[Event]:
    """`values` are the step's rows of the result's tables, and `labels` their columns by the net's table."""
    limits, fleet, base = state.limits, state.topology.fleet, state.topology.roles.base_mva
    lowest, highest = limits.band
    excesses: list[tuple[str, str, Floats, Numbers, str]] = [
        ("undervoltage", "bus", lowest - values["vm_pu"], VOLTAGE_PU, "pu"),
        ("overvoltage", "bus", values["vm_pu"] - highest, VOLTAGE_PU, "pu"),
    ]
    for table, most in limits.max_loading.items():
        excesses.append(("overload", table, values[f"{table}_loading_percent"] - most, 100 * RATING_SHARE, "%"))
    if "converter_i_ka" in values:
        above = values["converter_i_ka"] - limits.max_i_ka
        excesses.append(("overcurrent", "ext_grid", above, RATING_SHARE * limits.max_i_ka, "kA"))
    p, q = values["p_mw"], values["q_mvar"] * (state.topology.batteries.converter < 0)
    above_p_limits = np.maximum(p - base * fleet.max_charge, -p - base * fleet.max_discharge)
    above_rating = np.maximum(above_p_limits, np.hypot(p, q) - base * fleet.rating)
    excesses += [
        ("overrating", "storage", above_rating, RATING_SHARE * base * fleet.rating, "MVA"),
        ("soc", "storage", outside_band(fleet, values["soc_percent"]) * ~fleet.away, SOC_POINTS, "%"),
    ]
    events = []
    for kind, table, size, threshold, unit in excesses:
        events += events_above(kind, table, labels[table], size, threshold, unit)
    return events + _slack_violations(state, columns)


def _slack_violations(state: SwitchingState, columns: Columns) -> list[Event]:
    net = columns.net
    events: list[Event] = []
    for table, row in state.limits.limited_slacks(columns):
        supplied = floats(net[f"res_{table}"], "p_mw")[row]
        most_import, most_export = (np.atleast_2d(mw)[0, row] for mw in most_import_and_export(columns, table))
        for kind, above in (("import_limit", supplied - most_import), ("export_limit", -supplied - most_export)):
            if above > RATING_SHARE * state.topology.roles.base_mva:
                events.append((kind, table, int(net[table].index[row]), float(above), "MW", ""))
    return events
