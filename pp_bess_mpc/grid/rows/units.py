"""What each dispatched row is to the plan, and which islands a slack generator holds."""

from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.grid.changes.profile_sources import controllers, targets, writes_once
from pp_bess_mpc.grid.model.converters import MARK
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import Net, floats, numbers

NO_ROWS: Indices = np.zeros(0, int)
PRIORITY, DELAY = "shed_priority", "max_delay_hours"
CAN_STOP, START_COST, RUNNING = "can_stop", "start_cost", "running"
MIN_UP, MIN_DOWN, SINCE_SWITCH = "min_up_hours", "min_down_hours", "hours_since_switch"


class Unit(NamedTuple):
    """A row of a table, by its position."""

    table: str
    row: int

    def label(self, net: Net) -> str:
        return f"{self.table} {net[self.table].index[self.row]}"


def is_set(net: Net, table: str, name: str) -> Mask:
    return numbers(net[table], name, 0.0) != 0


def can_stop(net: Net, table: str) -> Mask:
    return is_set(net, table, CAN_STOP) & (table != "load")


def was_running(net: Net, table: str) -> Mask:
    """Whether each row ran in the last step. Until a run has written `running`, that means a P above 0."""
    running = numbers(net[table], RUNNING)
    given = floats(net[table], "p_mw") * floats(net[table], "scaling") * floats(net[table], "in_service")
    return np.where(np.isnan(running), given, running) > 0


def age_run_times(net: Net, hours: float) -> None:
    """Let so many hours pass, in which each unit stays as it is."""
    for table in ("gen", "sgen"):
        if SINCE_SWITCH in net[table]:
            net[table][SINCE_SWITCH] = numbers(net[table], SINCE_SWITCH) + hours


def has_free_power(net: Net, table: str) -> Mask:
    """The sgens or loads that have both P limits, and whose P no other controller writes."""
    free = np.isfinite(numbers(net[table], "min_p_mw")) & np.isfinite(numbers(net[table], "max_p_mw"))
    for _, controller in controllers(net) if free.any() else ():
        written_table, labels = targets(controller)
        if written_table == table and (not writes_once(controller) or controller.variable in ("p_mw", "scaling")):
            free &= ~net[table].index.isin(labels)
    return free


def flexible_loads(net: Net, dispatched: Mapping[str, Indices]) -> Indices:
    rows = dispatched.get("load", NO_ROWS)
    return rows[~np.isnan(numbers(net.load, DELAY)[rows])] if len(rows) else rows


def chosen_power(net: Net, dispatched: Mapping[str, Indices], table: str) -> Indices:
    """The rows whose P the plan chooses from a range. A slack's P follows from the balance."""
    rows = dispatched.get(table, NO_ROWS)
    if not len(rows):
        return rows
    if table == "gen":
        return rows[~is_set(net, "gen", "slack")[rows]]
    if table == "load":
        return np.setdiff1d(rows, flexible_loads(net, dispatched))
    return rows[has_free_power(net, table)[rows]]


def marks_microgrid(net: Net, roles: Roles) -> bool:
    """Whether a slack gen is a machine. Where nothing is dispatched, priced or ranked, it stands for a grid."""
    return bool(roles.dispatched) or roles.prices_generation or PRIORITY in {*net.load, *net.asymmetric_load}


def has_external_grid(net: Net, driven: Container[tuple[str, str]]) -> bool:
    """Whether one is in service, or a profile may put it there. A converter's source does not count."""
    may_work = is_set(net, "ext_grid", "in_service") | (("ext_grid", "in_service") in driven)
    return bool((may_work & ~is_set(net, "ext_grid", MARK)).any())


def generator_islands(net: Net, topology: Topology) -> Indices:
    """The areas whose voltage only slack gens hold."""
    if not marks_microgrid(net, topology.roles):
        return NO_ROWS
    with_gen = topology.area("gen")[is_set(net, "gen", "slack") & is_set(net, "gen", "in_service")]
    is_grid = is_set(net, "ext_grid", "in_service") & np.isin(topology.port["ext_grid"], topology.network.slack)
    return np.setdiff1d(with_gen, np.r_[topology.area("ext_grid")[is_grid], -1])


def in_an_island(net: Net, topology: Topology, table: str) -> Mask:
    """By row, whether converters or slack gens hold its voltage."""
    return topology.islanded(table) | np.isin(topology.area(table), generator_islands(net, topology))


def shedding_levels(net: Net) -> tuple[Indices, int]:
    """Each load's place in the order of shedding, from 0, and the number of places.

    The asymmetric loads come after the others. An empty priority is 0.
    """
    given = np.concatenate([numbers(net[table], PRIORITY, 0.0) for table in ("load", "asymmetric_load")])
    priorities, level = np.unique(given, return_inverse=True)
    return level, max(len(priorities), 1)
