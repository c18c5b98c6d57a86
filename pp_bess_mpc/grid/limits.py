"""The net's voltage and current limits, by element for reporting and by node for planning."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.grid.converters import MARK, Converter, positions
from pp_bess_mpc.grid.internals import InternalCase
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.physics.network import Limits, Network

RATED = ("line", "trafo", "trafo3w")
_VOLTAGE_UNIT = 0.1
"""Voltage rows count in tenths of a per unit, so that they are as large as the others."""
_PENALTY = {"converter": 1e4, "branch": 3e3, "voltage": 3e2}
"""Passing a limit by its own size costs as much as wasting this many times the power of all batteries."""
_NEAR = {"converter": 0.15, "branch": 0.15, "voltage": 0.005}
_TOLERANCE = {"converter": 1e-3, "branch": 1e-3, "voltage": 2e-4}
"""What a first move may pass a limit by. A converter's plan stays this far inside, so it never passes its rating."""


def voltage_band(net: Net, converters: list[Converter]) -> tuple[Array, Array]:
    """By row of `net.bus`. A converter's bridge has none: its filter puts it far from 1 pu.

    pandapower fills in 0 and 2 for the other buses when one is given a band, so these mean that none was given.
    """
    low, high = numbers(net.bus, "min_vm_pu", 0.9), numbers(net.bus, "max_vm_pu", 1.1)
    low[low == 0], high[high == 2] = 0.9, 1.1
    bridges = positions(converters, "bridge_bus")
    low[bridges] = high[bridges] = np.nan
    return low, high


def loading_limit(net: Net, kind: str) -> Array:
    """pandapower fills in 0 for the other rows when one row is given a limit, so 0 means that none was given."""
    limit = numbers(net[kind], "max_loading_percent", 100.0)
    return np.where(limit == 0, 100.0, limit)


@dataclass
class _Rows:
    kind: str
    matrix: sp.sparray
    sign: Array | float
    bound: Array | float
    at_converter: Array | bool = False
    size: Array | float = 0.0
    """The rating, per unit."""
    twin: Array | None = None
    power_node: Array | int = -1


def _voltage_rows(net: Net, case: InternalCase, network: Network, converters: list[Converter]) -> list[_Rows]:
    """Fused buses share a node, which takes the tightest band. Nodes whose voltage is held by others get none."""
    rows, live = [], case.bus_row >= 0
    for sign, band in zip((-1.0, 1.0), voltage_band(net, converters), strict=True):
        bound = np.full(network.size, np.inf)
        np.fmin.at(bound, case.bus_row[live], sign * band[live])
        bound[network.slack] = bound[network.gens] = np.inf
        nodes = np.flatnonzero(np.isfinite(bound) & (bound != 0))
        matrix = sp.eye_array(network.size, format="csr")[nodes] / _VOLTAGE_UNIT
        rows.append(
            _Rows("voltage", matrix, sign, sign * bound[nodes] / _VOLTAGE_UNIT, np.isin(nodes, network.sources))
        )
    return rows


def _rated_ends(net: Net, case: InternalCase, kind: str) -> list[tuple[Array, int, Array, Array]]:
    """For each end that `loading_percent` looks at: branch rows, which end, rated MVA, and the kV that it holds at."""
    table, rows = net[kind], case.branch_row[kind]
    share = loading_limit(net, kind) / 100 * numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0)
    if kind == "line":
        return [(rows, end, np.sqrt(3) * numbers(table, "max_i_ka") * share, np.ones(len(rows))) for end in (0, 1)]
    if kind == "trafo":
        rating = numbers(table, "sn_mva") * share
        return [(rows, end, rating, numbers(table, f"vn_{side}_kv")) for end, side in enumerate(("hv", "lv"))]
    share = loading_limit(net, kind) / 100
    return [
        (part, int(side != "hv"), numbers(table, f"sn_{side}_mva") * share, numbers(table, f"vn_{side}_kv"))
        for part, side in zip(np.split(rows, 3), ("hv", "mv", "lv"), strict=True)
    ]


def _branch_rows(net: Net, case: InternalCase, base_mva: float, by_power: bool) -> list[_Rows]:
    currents, found = case.admittances(base_mva)[1:], []
    for kind in (kind for kind in RATED if kind in case.branch_row):
        ends = _rated_ends(net, case, kind)
        usable = np.all([(rows >= 0) & (mva > 0) & (mva < np.inf) for rows, _, mva, _ in ends], axis=0)
        count = int(usable.sum())
        for rows, end, mva, kv in ends if count else ():
            nodes, on_power = case.ends[end, rows[usable]], by_power and kind != "line"
            rating = mva[usable] / base_mva * (1.0 if on_power else case.kv[nodes] / kv[usable])
            matrix = sp.diags_array(1 / rating) @ currents[end][rows[usable]]
            twin = None if kind == "trafo3w" else np.arange(count) + (-count if end else count)
            found.append(
                _Rows("branch", matrix, 1.0, 1.0, size=rating, twin=twin, power_node=nodes if on_power else -1)
            )
    return found


def build_limits(
    net: Net,
    case: InternalCase,
    network: Network,
    base_mva: float,
    converters: list[Converter],
    batteries: int,
    by_power: bool,
) -> Limits:
    """`converters` are those that `network.sources` stand for."""
    rating = numbers(net.ext_grid, MARK)[positions(converters, "source")] * np.sqrt(3) * case.kv[network.sources]
    inductor = sp.diags_array(base_mva / rating, shape=(len(rating),) * 2) @ network.y[network.sources]
    groups = [
        *_voltage_rows(net, case, network, converters),
        _Rows("converter", inductor, 1.0, 1 - _TOLERANCE["converter"], at_converter=True),
        *_branch_rows(net, case, base_mva, by_power),
    ]
    fields: dict[str, list[Array]] = {}
    start = 0
    for group in groups:
        count, unit = group.matrix.shape[0], _VOLTAGE_UNIT if group.kind == "voltage" else 1.0
        values = {
            "sign": group.sign,
            "bound": group.bound,
            "round": group.kind != "voltage",
            # A large branch needs a larger penalty, or relieving it would be worth less than the energy that it takes.
            "penalty": np.maximum(_PENALTY[group.kind] * unit * batteries, 100 * group.size),
            "near": _NEAR[group.kind] / unit,
            "tolerance": _TOLERANCE[group.kind] / unit,
            "twin": start + (np.arange(count) if group.twin is None else group.twin),
            "power_node": group.power_node,
            "at_converter": group.at_converter,
        }
        for name, value in values.items():
            fields.setdefault(name, []).append(np.broadcast_to(value, count))
        start += count
    matrix = sp.csr_array(sp.vstack([group.matrix for group in groups]), dtype=complex)
    return Limits(matrix=matrix, **{name: np.concatenate(parts) for name, parts in fields.items()})
