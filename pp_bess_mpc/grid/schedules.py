"""The columns whose profiles are schedules, and the net as foreseen switching will leave it."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Mask
from pp_bess_mpc.grid.converters import ELEMENTS, Converter
from pp_bess_mpc.grid.demand import Columns
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, shallow_copy, write

Column = tuple[str, str]
"""A table's name and a column's."""

_P_AND_Q = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_LIMITS = {
    "bus": ("min_vm_pu", "max_vm_pu", "max_unbalance_percent"),
    "line": ("max_i_ka", "max_loading_percent"),
    "trafo": ("max_loading_percent",),
    "trafo3w": ("max_loading_percent",),
    "ext_grid": _P_AND_Q,
    "gen": _P_AND_Q,
    "sgen": (*_P_AND_Q, "sn_mva"),
    "load": ("max_p_mw",),
}
BATTERY_RATINGS = ("in_service", "min_e_mwh", "sn_mva", *_P_AND_Q)
ARRIVAL_SOC = ("storage", "soc_percent")
_SWITCHED_TABLES = ("bus", "line", "trafo", "trafo3w", "impedance", "dcline", "ext_grid", "gen", "shunt", "xward")
_SWITCHES = {
    ("switch", "closed"),
    ("trafo", "tap_pos"),
    ("trafo3w", "tap_pos"),
    *((table, "in_service") for table in _SWITCHED_TABLES),
}
SCHEDULED: set[Column] = {
    *((table, name) for table, names in _LIMITS.items() for name in names),
    *(("storage", name) for name in BATTERY_RATINGS),
    *((table, "in_service") for table in (*ELEMENTS, "motor", "ward", *ASYMMETRIC.values())),
    *_SWITCHES,
    ARRIVAL_SOC,
}
MOST_CONFIGURATIONS = 5
"""A plan models so many switching states beyond the present one. Each costs about as much time as the first."""


@dataclass(frozen=True, eq=False)
class Switched:
    net: Net
    """A copy that shares all tables which are the same."""
    active: Mask
    """The blocks in which the net is so."""


def foreseen_nets(columns: Columns, converters: list[Converter]) -> tuple[list[Switched], bool]:
    """The switching states that later blocks have and the present one has not, and whether there were too many.

    If so, each of the last ones is taken for the one before it.
    """
    courses = {}
    for table, name in columns.forecast.keys() & SCHEDULED:
        values = columns(table, name)
        rows = np.flatnonzero((np.nan_to_num(values) != np.nan_to_num(values[0])).any(axis=0))
        if (table, name) not in _SWITCHES:
            # A converter goes out of service with its element.
            rows = np.intersect1d(rows, [one.row for one in converters if (one.element, "in_service") == (table, name)])
        if len(rows):
            courses[table, name] = rows.astype(int), values[:, rows.astype(int)]
    if not courses:
        return [], False
    by_block = np.nan_to_num(np.hstack([values for _, values in courses.values()]))
    _, first_blocks, state = np.unique(by_block, axis=0, return_index=True, return_inverse=True)
    first_block = first_blocks[state.ravel()]
    modelled = np.sort(first_blocks)[: 1 + MOST_CONFIGURATIONS]
    for block in np.flatnonzero(~np.isin(first_block, modelled)):
        first_block[block] = first_block[block - 1]

    nets = []
    for block in modelled[1:]:
        net = shallow_copy(columns.net)
        # Switching a converter off writes to its parts.
        for table in {table for table, _ in courses} | ({"impedance", "shunt", "ext_grid"} if converters else set()):
            net[table] = net[table].copy()
        for (table, name), (rows, values) in courses.items():
            write(net[table], name, rows, values[block] if name == "tap_pos" else values[block] != 0)
        nets.append(Switched(net, first_block == block))
    return nets, len(first_blocks) > len(modelled)
