"""Notes on what a net says and a run does not honour. inventory.py lists these cases."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.grid.model.limits import UNBALANCE
from pp_bess_mpc.grid.model.taps import TAP_COST, TAPPED
from pp_bess_mpc.grid.readings import LoadFlows
from pp_bess_mpc.grid.rows.batteries import listed, phase_of
from pp_bess_mpc.grid.rows.costs import PRICED_TABLES
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.rows.units import CAN_STOP, DELAY, NO_ROWS, START_COST, chosen_power
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.physics.phases import PHASES

_DISPATCHABLE = ("gen", "sgen", "load", "storage", "ext_grid")
_TAPS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))
_UNBALANCE_OF_BRANCH, _UNBALANCE_OF_LOAD = 0.05, 0.1
"""Unbalance is noted above this share of a phase's rating in a branch beside it, or this share of the net's load."""
_PASSED_SHARE, _PASSED_LEAST = 5e-3, 1e-6
"""A limit counts as passed if the excess is above this share of it, plus so many MW, Mvar or kA."""


def _is_set(table: pd.DataFrame, name: str) -> Mask:
    return numbers(table, name, 0.0) != 0


def _named(table: str, labels: pd.Index, text: str) -> list[str]:
    return [f"{table} {listed(labels)}: {text}"] if len(labels) else []


def _priced(net: Net, table: str) -> Mask:
    if not len(net.poly_cost) and not len(net.pwl_cost):
        return np.zeros(len(net[table]), bool)
    prices = net.poly_cost.filter(regex="^c[pq][012]_")
    costs = net.poly_cost[np.any([_is_set(prices, name) for name in prices], axis=0)], net.pwl_cost
    return net[table].index.isin([element for cost in costs for element in cost.element[cost.et == table]])


def undispatched(net: Net, batteries: pd.Index, roles: Roles) -> list[str]:
    """The rows that pandapower's OPF would move or price."""
    notes = []
    for table in (*_DISPATCHABLE, "dcline"):
        rows = net[table]
        left = _is_set(rows, "in_service") & ~np.isin(np.arange(len(rows)), roles.dispatched.get(table, []))
        if table == "ext_grid":  # Only its Q limits are ever taken up.
            left = _is_set(rows, "in_service")
        free = left & _is_set(rows, "controllable") & ~(rows.index.isin(batteries) & (table == "storage"))
        if table == "gen":  # pandapower makes every gen controllable, so only a P range shows that it is meant.
            free &= numbers(rows, "max_p_mw") > numbers(rows, "min_p_mw", 0.0)
            free &= ~_is_set(rows, "slack")
        notes += _named(table, rows.index[free], "controllable, but not dispatched, so it keeps its given setpoints.")
        unpriced = "its price in poly_cost or pwl_cost is in neither the objective nor the result's cost."
        if not (roles.prices_generation and table in PRICED_TABLES):
            remedy = " Add GenerationCost() to the objective." if table in PRICED_TABLES else ""
            notes += _named(table, rows.index[_is_set(rows, "in_service") & _priced(net, table)], unpriced + remedy)
    return notes + _unread_columns(net, roles) + _free_energy(net, roles)


def _unread_columns(net: Net, roles: Roles) -> list[str]:
    notes = []
    for table, name in (("gen", CAN_STOP), ("sgen", CAN_STOP), ("load", DELAY)):
        unread = _is_set(net[table], name) & _is_set(net[table], "in_service")
        unread[roles.dispatched.get(table, NO_ROWS)] = False
        notes += _named(table, net[table].index[unread], f"{name} has no effect, since dispatch does not name the row.")
    for table in TAPPED:
        unread = _is_set(net[table], TAP_COST)
        unread[[tap.row for tap in roles.taps if tap.is_dispatched and tap.table == table]] = False
        text = f"{TAP_COST} has no effect, since dispatch does not name the row."
        notes += _named(table, net[table].index[unread], text)
    for table in ("gen", "sgen"):
        unread = _is_set(net[table], START_COST) & ~(_is_set(net[table], CAN_STOP) & roles.prices_generation)
        notes += _named(
            table, net[table].index[unread], f"{START_COST} counts only with {CAN_STOP} and GenerationCost()."
        )
    return notes


def _free_energy(net: Net, roles: Roles) -> list[str]:
    """Notes on generators whose energy costs nothing, or that are paid to absorb power."""
    notes = []
    for table in ("gen", "sgen"):
        rows = chosen_power(net, roles.dispatched, table)
        is_free = ~_priced(net, table) & (numbers(net[table], "max_p_mw") > numbers(net[table], "min_p_mw", 0.0))
        text = "its P is dispatched and has no cost, so plans take its energy as free. See create_poly_cost."
        notes += _named(table, net[table].index[rows[is_free[rows]]], text)
    if roles.prices_generation:
        absorbs = _is_set(net.gen, "slack") & _priced(net, "gen") & np.isnan(numbers(net.gen, "min_p_mw"))
        text = "this slack has no min_p_mw, so it may take up a surplus and be paid for it. Give its minimum load."
        notes += _named("gen", net.gen.index[absorbs & _is_set(net.gen, "in_service")], text)
    return notes


def taps_without_changer(net: Net) -> list[str]:
    notes = []
    for table, tap in _TAPS:
        rows = net[table]
        off_neutral = np.abs(numbers(rows, f"{tap}_pos") - numbers(rows, f"{tap}_neutral")) > 0
        has_steps = _is_set(rows, f"{tap}_step_percent") | _is_set(rows, f"{tap}_step_degree")
        kinds = rows.get(f"{tap}_changer_type", pd.Series(None, rows.index, object))
        applied = kinds.isin(["Ratio", "Symmetrical", "Ideal"]).to_numpy(bool) | _is_set(
            rows, f"{tap}_dependency_table"
        )
        notes += _named(
            table,
            rows.index[off_neutral & has_steps & ~applied & _is_set(rows, "in_service")],
            f"{tap}_pos is off neutral, but with no {tap}_changer_type pandapower ignores it, and so does the plan. "
            'Set that to "Ratio", or give cases.simbench_grid apply_taps=True.',
        )
    return notes


def _phase_rating_mva(net: Net, buses: pd.Series) -> float:
    """One phase's rating in the weakest line or transformer at any of the buses."""
    lines = net.line[net.line.from_bus.isin(buses) | net.line.to_bus.isin(buses)]
    line_mva = numbers(lines, "max_i_ka") * numbers(net.bus.reindex(lines.from_bus), "vn_kv") / np.sqrt(3)
    trafo_mva = numbers(net.trafo[net.trafo.lv_bus.isin(buses)], "sn_mva") / 3
    return float(np.fmin.reduce(np.r_[line_mva, trafo_mva], initial=np.inf))


def unbalanced(net: Net, batteries: pd.Index, driven: set[tuple[str, str]]) -> list[str]:
    """Notes on the unbalance that a balanced run cannot see.

    `driven` are the tables and columns that profiles write. An asymmetric table among them always gets a note.
    """
    spread_evenly = (
        "the balanced load flow spreads its power evenly, so single phases may pass limits unseen. "
        "Give three_phase=True and run=runpp_3ph to see them."
    )
    notes = _named("storage", batteries[np.isin(phase_of(net.storage.loc[batteries]), PHASES)], spread_evenly)
    has_limit = np.isfinite(numbers(net.bus, UNBALANCE))
    notes += _named("bus", net.bus.index[has_limit], f"{UNBALANCE} is held and checked only with three_phase=True.")
    for table in ("asymmetric_load", "asymmetric_sgen"):
        rows = net[table][_is_set(net[table], "in_service")]
        if rows.empty:
            continue
        phases = np.array([numbers(rows, f"p_{one}_mw") + 1j * numbers(rows, f"q_{one}_mvar") for one in PHASES])
        spread = np.abs(phases - np.roll(phases, 1, axis=0)).max(axis=0) * numbers(rows, "scaling", 1.0)
        load = np.abs(numbers(net.load, "p_mw", 0.0)).sum() + np.abs(phases).sum()
        slight = min(_UNBALANCE_OF_BRANCH * _phase_rating_mva(net, rows.bus), _UNBALANCE_OF_LOAD * load)
        profiled = any(name == table for name, _ in driven)
        notes += _named(
            table,
            rows.index[profiled | ((spread > 0) & (spread.sum() > slight))],
            spread_evenly,
        )
    return notes


@dataclass(frozen=True)
class _Bound:
    """A column of limits, and the result columns whose value it bounds. Several count by their magnitude."""

    table: str
    column: str
    results: tuple[str, ...]

    @property
    def sign(self) -> float:
        return -1.0 if self.column.startswith("min_") else 1.0

    def values(self, flows: LoadFlows) -> Floats:
        """Indexed [step, row]."""
        parts = np.array([flows.result(self.table, name) for name in self.results])
        if self.table == "dcline" and self.column.endswith("_mvar"):
            return -parts[0]  # Its limits count as a generator's, and its results as a branch's.
        is_magnitude = len(parts) > 1 or self.table == "dcline"
        return np.linalg.norm(parts, axis=0) if is_magnitude else parts[0]


_UNHELD = (
    *(_Bound(table, f"{end}_q_mvar", ("q_mvar",)) for table in ("ext_grid", "gen") for end in ("min", "max")),
    *(_Bound("gen", f"{end}_p_mw", ("p_mw",)) for end in ("min", "max")),
    _Bound("gen", "sn_mva", ("p_mw", "q_mvar")),
    _Bound("switch", "in_ka", ("i_ka",)),
    _Bound("dcline", "max_p_mw", ("p_from_mw",)),
    *(
        _Bound("dcline", f"{end}_q_{side}_mvar", (f"q_{side}_mvar",))
        for end in ("min", "max")
        for side in ("from", "to")
    ),
)


class UnheldLimits:
    """Limits that the net states and no plan holds. One that is never passed needs no note."""

    def __init__(self, net: Net) -> None:
        self._limits: dict[_Bound, Floats] = {}
        for bound in (bound for bound in _UNHELD if len(net[bound.table])):
            limit = bound.sign * numbers(net[bound.table], bound.column)
            if bound.table == "gen" and bound.column.endswith("p_mw"):
                limit[_is_set(net.gen, "slack")] = np.nan  # Plans hold these.
            if np.isfinite(limit).any():
                self._limits[bound] = limit + _PASSED_SHARE * np.abs(limit) + _PASSED_LEAST

    def passed(self, flows: LoadFlows) -> list[str]:
        """Notes on the rows that pass one for the first time in these load flows."""
        net, notes = flows.columns.net, []
        for bound, limit in self._limits.items():
            if len(limit) != len(net[bound.table]):
                continue
            if (over := (bound.sign * bound.values(flows) > limit).any(axis=0)).any():
                over &= _is_set(net[bound.table], "closed" if bound.table == "switch" else "in_service")
                if bound.table == "gen":  # One that is cut off gives nothing.
                    over &= flows.result("bus", "vm_pu")[0, net["bus"].index.get_indexer(net["gen"]["bus"])] > 0
                limit[over] = np.nan
                text = f"{bound.column} is passed. Plans do not hold this limit, and it counts as no violation."
                if bound.table in ("gen", "ext_grid") and bound.column != "sn_mva":
                    text = f"{bound.column} is passed. Plans hold it, and report a violation, only with dispatch."
                notes += _named(bound.table, net[bound.table].index[over], text)
        return notes
