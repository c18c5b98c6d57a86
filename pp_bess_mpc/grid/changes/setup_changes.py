"""Whether a net has changed so much that its run must be set up, and checked, again."""

from collections.abc import Container
from typing import Any

import numpy as np

from pp_bess_mpc.grid.changes.scheduled_columns import PRICES, SCHEDULED
from pp_bess_mpc.grid.changes.watch import Rows, Watch
from pp_bess_mpc.grid.inventory import REFUSED_TABLES, Column, Use, columns
from pp_bess_mpc.grid.model.converters import find_converters
from pp_bess_mpc.grid.rows.costs import PRICED_TABLES, has_cost_row
from pp_bess_mpc.grid.rows.dispatch import TABLES, Choice, Dispatch
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.rows.units import chosen_power, flexible_loads, is_set
from pp_bess_mpc.grid.tables import Net

_TABLES = sorted({*(table for table, _ in columns(~Use(0))), *REFUSED_TABLES})


class Changes:
    """A new setup is needed when rows come or go, when a row takes another role, or when a new value is a fault.

    Any other change is read in each step, or makes another switching state.
    """

    def __init__(
        self, net: Net, roles: Roles, dispatch: Choice, takes_all_storage: bool, driven: Container[Column]
    ) -> None:
        """`driven` are the columns that profiles write. Their prices have been checked ahead."""
        self._roles, self._dispatch, self._takes_all_storage = roles, dispatch, takes_all_storage
        watched = columns(Use.ROLES) | {price for price in PRICES if price not in driven}
        if not (dispatch or roles.prices_generation or roles.converters):
            watched = frozenset(place for place in watched if place[0] in ("storage", "ext_grid"))
        self._rows, self._watch = Rows(net, _TABLES), Watch(net, watched)
        self._seen, self._duties = self._watch.snapshot(net), self._who_does_what(net, roles.dispatched)

    def need_new_setup(self, net: Net) -> bool:
        if not self._rows.are_the_same(net):
            return True
        if (snapshot := self._watch.snapshot(net)) is self._seen:
            return False
        converters, faults = find_converters(net)
        dispatch = Dispatch(net, self._dispatch, converters, self._roles.prices_generation, SCHEDULED)
        # A limit may shut a unit out for a while, though no run could begin with it.
        faults += [fault for fault in dispatch.faults if (fault.table, fault.column) not in SCHEDULED - PRICES]
        if faults or converters != self._roles.converters or self._who_does_what(net, dispatch.rows) != self._duties:
            return True
        self._seen = snapshot
        return False

    def _who_does_what(self, net: Net, dispatched: dict[str, Any]) -> list[Any]:
        rows = [*dispatched.values(), flexible_loads(net, dispatched)]
        rows += [chosen_power(net, dispatched, table) for table in TABLES]
        if self._roles.prices_generation:
            rows += [has_cost_row(net, table) for table in PRICED_TABLES]
        if self._takes_all_storage:
            rows.append(np.union1d(self._roles.batteries, np.flatnonzero(is_set(net, "storage", "in_service"))))
        return [list(dispatched), *(one.tolist() for one in rows)]
