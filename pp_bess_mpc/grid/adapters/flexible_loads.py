"""Dispatched rows of `net.load` that have a `max_delay_hours`. Their backlog is kept in the same table."""

from typing import Any

import numpy as np

from pp_bess_mpc.devices.cuts import later_shedding_price
from pp_bess_mpc.devices.flexible_loads import SHIFT, Backlog, FlexibleLoads
from pp_bess_mpc.devices.formulation import USED
from pp_bess_mpc.grid.adapters.adapter import Adapter, Figures, Order, Present
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.readings import LoadFlows
from pp_bess_mpc.grid.rows.backlogs import read_backlogs, write_backlogs
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.rows.units import DELAY, flexible_loads, shedding_levels
from pp_bess_mpc.grid.tables import Net, Overrides
from pp_bess_mpc.physics.network import Links
from pp_bess_mpc.results.events import StepEvent

_ROUNDING = 1e-12
_TOO_LITTLE = "It is owed less than min_p_mw serves in one step. Shorter steps can serve smaller amounts."


class FlexibleLoadAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        self._rows = rows = flexible_loads(net, topology.roles.dispatched)
        self._port = topology.port["load"][rows]
        self._live = live = np.flatnonzero(self._port >= 0)
        self.links = {SHIFT: Links(len(rows), live, self._port[live], "load", rows[live])}
        level, levels = shedding_levels(net)
        self._shedding_price = later_shedding_price(level[rows], levels)

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return "load" in roles.dispatched

    @staticmethod
    def result_columns(net: Net, roles: Roles) -> dict[str, list[Any]]:
        labels = net.load.index[flexible_loads(net, roles.dispatched)].tolist()
        return {"flexible_load_mw": labels, "backlog_mwh": labels}

    def read(self, net: Net, present: Present) -> FlexibleLoads:
        """What a load asks for while it is cut off counts as unsupplied, and is not owed."""
        columns, rows, is_live = present.demand.columns, self._rows, self._port >= 0
        self._given = given = present.demand.load[:, rows] / self.base_mva * is_live
        asked = given * (given.real > 0)
        backlogs = read_backlogs(net, rows, self.base_mva, present.step_hours)
        owed = np.array([one.energy.sum() + 1j * one.reactive.sum() for one in backlogs], complex)
        to_serve = owed + present.step_hours * asked.sum(axis=0)
        self._q_per_p = to_serve.imag / np.maximum(to_serve.real, _ROUNDING)
        is_supplied = is_live & (columns("load", "in_service")[..., rows] > 0) & (given.real >= 0)
        least = np.maximum(columns.limit("load", "min_p_mw", 0.0)[..., rows], 0.0) / self.base_mva
        most = columns.limit("load", "max_p_mw", np.inf)[..., rows] / self.base_mva
        # One that is derated to below its least power cannot run.
        is_supplied = is_supplied & (least <= most)
        self._device = FlexibleLoads(
            asked=asked.real,
            least=np.where(is_supplied, least, 0.0),
            most=np.where(is_supplied, most, 0.0),
            delay_hours=np.atleast_2d(columns.limit("load", DELAY, 0.0))[0, rows],
            backlogs=backlogs,
            step_hours=present.step_hours,
            gain=1 + 1j * self._q_per_p[self._live],
            shedding_price=self._shedding_price,
            port=self._port,
        )
        return self._device

    def write(self, net: Net, order: Order) -> Figures:
        self._shift = shift = order.first[SHIFT]
        power = self.base_mva * (self._given[0] + shift * (1 + 1j * self._q_per_p))
        changed = self._live[shift[self._live] != 0]
        for name, values in (("p_mw", power.real), ("q_mvar", power.imag), ("scaling", np.ones(len(shift)))):
            order.overrides.overwrite(net, "load", name, self._rows[changed], values[changed])
        owed = self._device.owed - self._device.step_hours * shift
        self._owed = owed * (owed > _ROUNDING)
        return {"flexible_load_mw": power.real[None], "backlog_mwh": self.base_mva * self._owed[None]}

    def advance(self, flows: LoadFlows, undo: Overrides) -> list[StepEvent]:
        net, device, hours, after = flows.columns.net, self._device, self._device.step_hours, []
        events: list[StepEvent] = []
        for load, backlog in enumerate(device.backlogs):
            asked = hours * self._given[0, load]
            left = backlog.with_newest(0.0, max(asked.real, 0.0), asked.imag).newest(self._owed[load])
            overdue = left.energy[left.steps_left(device.delay_hours[load], hours) <= 0].sum()
            if overdue > 10 * USED * hours:
                label = int(net["load"].index[self._rows[load]])
                note = _TOO_LITTLE * bool(self._owed[load] < hours * device.least[0, load])
                events.append((0, "overdue", "load", label, float(self.base_mva * overdue), "MWh", note))
            after.append(Backlog(left.waited + hours, left.energy, left.reactive))
        write_backlogs(net, undo, self._rows, after, self.base_mva)
        return events
