"""The columns whose profiles are schedules, and the net as foreseen switching will leave it."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Mask
from pp_bess_mpc.grid import inventory
from pp_bess_mpc.grid.inventory import Use
from pp_bess_mpc.grid.model.converters import Converter
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.tables import Net, shallow_copy, write

SCHEDULED = inventory.columns(Use.SCHEDULE)
BATTERY_RATINGS = inventory.by_table(SCHEDULED & inventory.columns(Use.DEVICES))["storage"]
ARRIVAL_SOC = ("storage", "soc_percent")
PRICES = inventory.columns(Use.COSTS)
POINTS = ("pwl_cost", "points")
_SWITCHES = inventory.columns(Use.SWITCH)
Column = inventory.Column
MOST_CONFIGURATIONS = 5
"""A plan models so many switching states beyond the present one. Each costs about as much time as the first."""


@dataclass(frozen=True, eq=False)
class Switched:
    net: Net
    """A copy that shares all tables which are the same."""
    active: Mask
    """The blocks in which the net is switched in this way."""


def foreseen_nets(columns: Columns, converters: list[Converter]) -> tuple[list[Switched], bool]:
    """The switching states that later blocks have and the present one has not, and whether there were too many.

    A block whose state is one too many is planned with the state of the block before it.
    """
    courses = {}
    for table, name in columns.forecast.keys() & SCHEDULED & inventory.columns(Use.NETWORK):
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
            write(net[table], name, rows, values[block] if name.endswith("_pos") else values[block] != 0)
        nets.append(Switched(net, first_block == block))
    return nets, len(first_blocks) > len(modelled)
