"""The net's limits on voltage, current and import, by element for reporting and by node for planning."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array, Floats, Indices, Mask, Numbers
from pp_bess_mpc.devices.device import LimitName
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.grid import inventory
from pp_bess_mpc.grid.internals import InternalCase
from pp_bess_mpc.grid.model.converters import MARK, Converter, positions
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.model.supply import SupplyReader
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.units import Unit
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.mpc.limits.network_limits import (
    Limit,
    PhasorLimit,
    PowerLimit,
    RatioLimit,
    SharedPowerLimit,
    power_names,
)
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Injections, Probe
from pp_bess_mpc.physics.phases import NEGATIVE, POSITIVE, each_phase, sequence_voltage

RATED = ("line", "trafo", "trafo3w")
_VOLTAGE_UNIT = 0.1
"""Voltage rows count in tenths of a per unit, so that they are as large as the others."""
_PENALTY = {"converter": 1e4, "branch": 3e3, "voltage": 3e2, "unbalance": 3e2}
"""The penalty for an excess of 100 % or 1 pu: so many times the batteries' total power, at the penalty price."""
_NEAR = {"converter": 0.15, "branch": 0.15, "voltage": 0.005, "unbalance": 0.002}
"""A plan that comes this near to a limit gets a constraint for it. As a share of the rating, or in pu."""
_TOLERANCE = {"converter": 1e-3, "branch": 1e-3, "voltage": 2e-4, "unbalance": 2e-5}
"""What a first move may pass a limit by. A converter's plan stays this far inside, so it never passes its rating."""
_LEAD = 1e-5
"""In pu. A bus between two others gets a constraint only if it passes its limit by this much more than they do."""
UNBALANCE = "max_unbalance_percent"
_P_LIMITS = ("min_p_mw", "max_p_mw")
_POWER_NEAR, _POWER_TOLERANCE = 0.3, 1e-3
"""As `_NEAR` and `_TOLERANCE`, for a slack's P limits. In per unit."""


def voltage_band(net: Net, converters: list[Converter], columns: Columns | None = None) -> tuple[Floats, Floats]:
    """The lowest and highest voltage in pu, by row of `net.bus`, and by block if `columns` foresee a change.

    A converter's bridge has no band, since its voltage is far from 1 pu.
    pandapower fills in 0 and 2 for the other buses when one is given a band, so these mean that none was given.
    """
    columns = columns or Columns(net, {}, 1)
    low, high = columns.limit("bus", "min_vm_pu", 0.9), columns.limit("bus", "max_vm_pu", 1.1)
    low[low == 0], high[high == 2] = 0.9, 1.1
    bridges = positions(converters, "bridge_bus")
    low[..., bridges] = high[..., bridges] = np.nan
    return low, high


def loading_limit(net: Net, kind: str, columns: Columns | None = None) -> Floats:
    """pandapower fills in 0 for the other rows when one row is given a limit, so 0 means that none was given."""
    limit = (columns or Columns(net, {}, 1)).limit(kind, "max_loading_percent", 100.0)
    return np.where(limit == 0, 100.0, limit)


def _ampacity(columns: Columns, kind: str) -> Floats:
    """The part of each branch's rating that a schedule can change."""
    limit = loading_limit(columns.net, kind, columns) * columns.limit(kind, "df", 1.0)
    return limit * columns.limit("line", "max_i_ka", np.inf) if kind == "line" else limit


@dataclass
class _Rows:
    """Limits of one kind. `matrix` gives their voltages or currents. Most other fields are as in `PhasorLimit`."""

    kind: str
    matrix: sp.sparray
    sign: Numbers
    bound: Numbers
    names: Callable[[], list[LimitName]]
    at_converter: Mask | bool = False
    size: Numbers = 0.0
    """The rating, per unit."""
    rivals: Indices | None = None
    """Counted within these rows."""
    lead: Numbers = 0.0
    power_node: Indices | int = -1
    scheduled: Callable[[Columns], Floats] | None = None
    """Gives the bound by block."""


def _bus_rows(
    net: Net, topology: Topology, sign: float, column: str, given: Callable[[Columns], Floats], matrix: sp.csr_array
) -> tuple[_Rows, Indices]:
    """The rows for one kind of limit on the buses, and their places in `matrix`.

    `matrix` gives the limited voltages, with the same number of rows for each bus. `given` reads the limit in pu.
    Buses that switches join take their tightest limit. A bus whose voltage a slack or a gen holds gets no row.
    """
    case, at = topology.case, topology.case.bus_row
    each = matrix.shape[0] // max(len(case.bus), 1)

    def by_case_bus(columns: Columns) -> Floats:
        """The bound times the sign."""
        limit = sign * given(columns)
        bound = np.full((*limit.shape[:-1], len(case.bus)), np.inf)
        np.fmin.at(bound.T, at[at >= 0], limit.T[at >= 0])
        return bound

    present = Columns(net, {}, 1)
    limited = np.isfinite(by_case_bus(present))
    limited[case.nodes_of_type(slack=True)] = limited[case.nodes_of_type(slack=False)] = False
    buses = np.flatnonzero(limited)

    def bound(columns: Columns) -> Floats:
        return sign * by_case_bus(columns)[..., buses.repeat(each)] / _VOLTAGE_UNIT

    def names() -> list[LimitName]:
        """Fused buses go by the one with the tightest limit."""
        unit, per_pu = ("%", 100) if column == UNBALANCE else ("pu", 1)
        limit = per_pu * given(present)
        tightest_last = np.argsort(-sign * np.nan_to_num(limit, nan=sign * np.inf), kind="stable")
        row_at = dict(zip(at[tightest_last].tolist(), tightest_last.tolist(), strict=True))
        rows = [row_at[one] for one in buses.repeat(each).tolist()]
        per_row = per_pu * _VOLTAGE_UNIT
        return [LimitName(column, "bus", int(net.bus.index[row]), unit, per_row, limit[row]) for row in rows]

    # A bus along a feeder is compared with the two ends of its stretch. If one end has no row, the other counts twice.
    # If neither has, the bus is compared with itself.
    own, place = np.arange(len(buses)), np.where(limited, limited.cumsum() - 1, -1)
    ends = place[topology.stretch_ends[:, buses]]
    ends = np.where(ends >= 0, ends, ends.max(axis=0))
    ends = np.where(ends >= 0, ends, own)
    places = each_phase(buses, each)
    rows = _Rows(
        "unbalance" if column == UNBALANCE else "voltage",
        matrix[places] / _VOLTAGE_UNIT,
        sign,
        bound(present),
        names,
        at_converter=np.isin(places, topology.network.sources),
        rivals=np.array([each_phase(end, each) for end in ends]),
        lead=(ends[0] != own).repeat(each) * _LEAD / _VOLTAGE_UNIT,
        scheduled=bound,
    )
    return rows, places


def _voltage_rows(net: Net, topology: Topology, sign: float) -> _Rows:
    def given(columns: Columns) -> Floats:
        return voltage_band(columns.net, topology.on, columns)[sign > 0]

    return _bus_rows(net, topology, sign, "max_vm_pu" if sign > 0 else "min_vm_pu", given, topology.bus_voltage)[0]


def _unbalance_limit(net: Net, topology: Topology) -> tuple[PhasorLimit, list[_Rows]]:
    """The negative-sequence voltage as a share of the positive. Each row stands even while its bus has no limit."""
    negative, positive = (
        sp.csr_array(sequence_voltage(sequence, len(topology.case.bus)) @ topology.bus_voltage)
        for sequence in (NEGATIVE, POSITIVE)
    )

    def given(columns: Columns) -> Floats:
        return columns.limit("bus", UNBALANCE, 100.0) / 100

    rows, places = _bus_rows(net, topology, 1.0, UNBALANCE, given, negative)
    fields = _fields("unbalance", Rank.VOLTAGES, [rows], len(topology.roles.batteries))
    return RatioLimit(**fields, is_circle=True, reference=Probe(positive[places])), [rows]


def _share_of_present(kind: str, rows: Indices, present: Floats, columns: Columns) -> Floats:
    """Each block's rating as a share of the present one, to which the rows are scaled. It is never quite 0."""
    return np.clip(_ampacity(columns, kind)[..., rows] / present, 1e-6, 1e6)


def rated_ends(net: Net, case: InternalCase, kind: str) -> list[tuple[Indices, int, Floats, Floats]]:
    """For each end that `loading_percent` looks at: branch rows, which end, rated MVA, and the kV that it holds at."""
    table, rows = net[kind], case.branch_row[kind]
    share = numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0)
    if kind == "line":
        return [(rows, end, np.sqrt(3) * numbers(table, "max_i_ka") * share, np.ones(len(rows))) for end in (0, 1)]
    if kind == "trafo":
        rating = numbers(table, "sn_mva") * share
        return [(rows, end, rating, numbers(table, f"vn_{side}_kv")) for end, side in enumerate(("hv", "lv"))]
    return [
        (part, int(side != "hv"), numbers(table, f"sn_{side}_mva"), numbers(table, f"vn_{side}_kv"))
        for part, side in zip(np.split(rows, 3), ("hv", "mv", "lv"), strict=True)
    ]


def _rating_names(column: str, table: str, elements: Any, unit: str, ratings: Floats) -> list[LimitName]:
    """The names of limits whose rows are scaled to their ratings, for an explanation."""
    rows = zip(elements.tolist(), ratings.tolist(), strict=True)
    return [LimitName(column, table, element, unit, rating, rating) for element, rating in rows]


def _branch_rows(net: Net, topology: Topology) -> list[_Rows]:
    """A row for each end and phase. A phase has its share of the rating."""
    case, phases, found = topology.case, topology.phases, []
    for kind in (kind for kind in RATED if kind in case.branch_row):
        allowed = loading_limit(net, kind) / 100
        ends = [(rows, end, allowed * mva, kv) for rows, end, mva, kv in rated_ends(net, case, kind)]
        usable = np.all([(rows >= 0) & (mva > 0) & (mva < np.inf) for rows, _, mva, _ in ends], axis=0)
        of_row = np.flatnonzero(usable).repeat(phases)
        count = len(of_row)
        share = partial(_share_of_present, kind, of_row, _ampacity(Columns(net, {}, 1), kind)[of_row])
        limits = loading_limit(net, kind)[of_row]
        names = partial(_rating_names, "max_loading_percent", kind, net[kind].index[of_row], "%", limits)
        on_power = topology.options["trafo_loading"] == "power" and kind != "line"
        for rows, end, mva, kv in ends if count else ():
            buses = case.ends[end, rows[of_row]]
            rating = mva[of_row] / phases / topology.roles.base_mva * (1.0 if on_power else case.kv[buses] / kv[of_row])
            matrix = sp.diags_array(1 / rating) @ topology.branch_currents[end][each_phase(rows[usable], phases)]
            other_end = None if kind == "trafo3w" else np.arange(count)[None] + (-count if end else count)
            found.append(
                _Rows(
                    "branch",
                    matrix,
                    1.0,
                    1.0,
                    names,
                    size=rating,
                    rivals=other_end,
                    power_node=buses if on_power else -1,
                    scheduled=share,
                )
            )
    return found


def _fields(name: str, rank: Rank, groups: list[_Rows], batteries: int) -> dict[str, Any]:
    """The arguments for one `PhasorLimit` that has all these rows."""
    columns: dict[str, list[Array]] = {}
    rivals, start = [], 0
    for group in groups:
        count, unit = group.matrix.shape[0], 1.0 if rank == Rank.CURRENTS else _VOLTAGE_UNIT
        values = {
            "sign": group.sign,
            "bound": group.bound,
            # A large branch needs a larger penalty, or relieving it would be worth less than the energy that it takes.
            "severity": np.maximum(_PENALTY[group.kind] * unit * max(batteries, 1), 100 * group.size),
            "near": _NEAR[group.kind] / unit,
            "tolerance": _TOLERANCE[group.kind] / unit,
            "lead": group.lead,
            "power_node": group.power_node,
            "at_converter": group.at_converter,
        }
        for column, value in values.items():
            columns.setdefault(column, []).append(np.broadcast_to(value, count))
        rivals.append(start + (np.arange(count)[None] if group.rivals is None else group.rivals))
        start += count
    probe = Probe(sp.csr_array(sp.vstack([group.matrix for group in groups]), dtype=complex))
    by_row = {column: np.concatenate(parts) for column, parts in columns.items()}
    names = cache(lambda: [one for group in groups for one in group.names()])
    return {"name": name, "rank": rank, "probe": probe, "rivals": np.hstack(rivals), "names": names, **by_row}


def _bounds_by_block(groups: list[_Rows], columns: Columns) -> Floats:
    bounds = (group.bound if group.scheduled is None else group.scheduled(columns) for group in groups)
    shapes = ((columns.blocks, group.matrix.shape[0]) for group in groups)
    return np.hstack(list(map(np.broadcast_to, bounds, shapes)))


def _converter_rows(net: Net, topology: Topology) -> _Rows:
    network = topology.network
    max_i_ka = numbers(net.ext_grid, MARK)[positions(topology.on, "source")]
    rating = np.sqrt(3) * max_i_ka * topology.case.kv[network.sources] / topology.roles.base_mva
    matrix = sp.diags_array(1 / rating, shape=(len(rating),) * 2) @ network.inductor_current.matrix
    names = partial(
        _rating_names, MARK, "ext_grid", net.ext_grid.index[positions(topology.on, "source")], "kA", max_i_ka
    )
    return _Rows("converter", matrix, 1.0, 1 - _TOLERANCE["converter"], names, at_converter=True)


class NetLimits:
    """All limits that the net states in one switching state."""

    def __init__(self, net: Net, topology: Topology) -> None:
        roles, batteries = topology.roles, len(topology.roles.batteries)
        self._topology = topology
        self.band = voltage_band(net, roles.converters)
        self.max_loading = {kind: loading_limit(net, kind) for kind in RATED if len(net[kind])}
        self.max_i_ka = numbers(net.ext_grid, MARK)[positions(roles.converters, "source")]
        currents = [_converter_rows(net, topology), *_branch_rows(net, topology)]
        voltages = [_voltage_rows(net, topology, sign) for sign in (-1.0, 1.0)]
        self._on_phasors: list[tuple[PhasorLimit, list[_Rows], tuple[str, ...]]] = [
            (
                PhasorLimit(**_fields("voltage", Rank.VOLTAGES, voltages, batteries), is_circle=False),
                voltages,
                ("bus",),
            ),
            (PhasorLimit(**_fields("current", Rank.CURRENTS, currents, batteries), is_circle=True), currents, RATED),
        ]
        self.max_unbalance = numbers(net.bus, UNBALANCE)
        if topology.phases > 1 and UNBALANCE in net.bus:
            self._on_phasors.append((*_unbalance_limit(net, topology), ("bus",)))

        self._supply = supply = SupplyReader(net, topology, topology.network.slack)
        self._slacks = {supply.units[holder]: holder for holder in np.flatnonzero(supply.is_slack).tolist()}
        """Each slack's place in the supply's `units`."""
        self._is_shared = np.bincount(supply.nodes[supply.is_slack]) > 1
        """By node, whether it has several slacks."""
        self._limited = self._limited_slacks(Columns(net, {}, 1))
        self._meters = {node: topology.meter_of_slack(node) for node in topology.network.slack.tolist()}

    def _limited_slacks(self, columns: Columns) -> list[Unit]:
        limits = [self._supply.column(columns, name, np.inf) for name in _P_LIMITS]
        has_limit = np.asarray(np.isfinite(limits).any(axis=(0, 1)))
        return [unit for unit, holder in self._slacks.items() if has_limit[holder]]

    def limited_slacks(self, columns: Columns) -> list[Unit]:
        """The external grids and slack gens that have a P limit in any block."""
        is_scheduled = any((table, name) in columns.forecast for table, _ in self._slacks for name in _P_LIMITS)
        return self._limited_slacks(columns) if is_scheduled else self._limited

    def for_plan(self, columns: Columns, flow: LoadFlow, injections: Injections) -> list[Limit]:
        scheduled = {table for table, _ in columns.forecast.keys() & inventory.columns(inventory.Use.LIMITS)}
        limits: list[Limit] = [
            replace(limit, bound=_bounds_by_block(groups, columns)) if scheduled.intersection(tables) else limit
            for limit, groups, tables in self._on_phasors
        ]
        base, supply = self._topology.roles.base_mva, cache(partial(self._supply.read, columns, flow, injections))
        for table, row in self.limited_slacks(columns):
            node = self._topology.port[table][row]
            most = np.empty((columns.blocks, 2))
            most[:, 0], most[:, 1] = (mw[..., row] for mw in most_import_and_export(columns, table))
            names = power_names(_P_LIMITS[::-1], table, int(columns.net[table].index[row]), base, most[0])
            kind = f"power of {table} row {row}", Rank.CONTRACTS, _POWER_NEAR, _POWER_TOLERANCE
            fields = *kind, self._meters[node], most / base, flow, injections, names
            if self._is_shared[node]:
                limits.append(SharedPowerLimit(*fields, supply(), self._slacks[Unit(table, row)]))
            else:
                limits.append(PowerLimit(*fields))
        return limits


def most_import_and_export(columns: Columns, table: str) -> tuple[Floats, Floats]:
    """In MW, for each row of `net.ext_grid` or `net.gen`; infinite where none is given."""
    return columns.limit(table, "max_p_mw", np.inf), -columns.limit(table, "min_p_mw", -np.inf)
