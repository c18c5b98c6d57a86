"""What each dispatched or priced unit gave and cost in a step, by the load flow."""

from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.unit_costs import GivenUnits, PricedRows
from pp_bess_mpc.grid.adapters.adapter import Adapter, Figures, Order, Present
from pp_bess_mpc.grid.model.converters import positions
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.readings import LoadFlows
from pp_bess_mpc.grid.rows.costs import PRICED_TABLES, CostReader, has_cost_row
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.rows.units import (
    NO_ROWS,
    RUNNING,
    SINCE_SWITCH,
    START_COST,
    Unit,
    can_stop,
    chosen_power,
    was_running,
)
from pp_bess_mpc.grid.tables import Net, Overrides, numbers
from pp_bess_mpc.results.events import StepEvent


def _recorded(net: Net, roles: Roles) -> dict[str, Indices]:
    """The dispatched or priced rows, by table. Converters' sources are left out."""
    recorded: dict[str, Indices] = {}
    for table in PRICED_TABLES:
        chosen = has_cost_row(net, table) & roles.prices_generation
        chosen[roles.dispatched.get(table, NO_ROWS) if table == "gen" else NO_ROWS] = True
        if table == "ext_grid":
            chosen[positions(roles.converters, "source")] = False
        else:
            chosen[chosen_power(net, roles.dispatched, table)] = True
        if chosen.any():
            recorded[table] = np.flatnonzero(chosen)
    return recorded


def _units(rows: dict[str, Indices]) -> list[Unit]:
    return [Unit(table, row) for table in rows for row in rows[table].tolist()]


class UnitCostAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        roles, self._rows = topology.roles, _recorded(net, topology.roles)
        self._costs = [
            CostReader(net, _units(self._rows), power, self.base_mva) for power in "pq" if roles.prices_generation
        ]
        self._given: dict[str, tuple[Indices, CostReader]] = {}
        self._stopping: dict[str, Indices] = {}
        for table in (table for table in self._rows if table != "ext_grid"):
            chosen = chosen_power(net, roles.dispatched, table)
            if len(stopping := chosen[can_stop(net, table)[chosen]]):
                self._stopping[table] = stopping
            if table != "gen" and len(rows := np.setdiff1d(self._rows[table], chosen)):
                self._given[table] = rows, CostReader(net, _units({table: rows}), "p", self.base_mva)

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return roles.prices_generation or bool(roles.dispatched)

    @staticmethod
    def result_columns(net: Net, roles: Roles) -> dict[str, list[Any]]:
        labels = [unit.label(net) for unit in _units(_recorded(net, roles))]
        return {"unit_p_mw": labels, "unit_cost": labels if roles.prices_generation else []}

    def read(self, net: Net, present: Present) -> GivenUnits:
        demand, self._hours = present.demand, present.step_hours
        self._was_running = {table: was_running(net, table) for table in self._stopping}
        return GivenUnits(
            [
                PricedRows(table, rows, getattr(demand, table)[:, rows].real / self.base_mva, cost.read(demand.columns))
                for table, (rows, cost) in self._given.items()
            ]
        )

    def write(self, net: Net, order: Order) -> Figures:
        return {}

    def _running(self, columns: Columns, table: str) -> Mask:
        """Indexed [step, row], from the tables with the setpoints in them."""
        running = (columns.by_block(table, "in_service") > 0) & (self.topology.port[table] >= 0)
        return running if table == "ext_grid" else running & (columns(table, "scaling") != 0)

    def _results(self, flows: LoadFlows, name: str) -> Floats:
        return np.nan_to_num(np.hstack([flows.result(table, name)[:, rows] for table, rows in self._rows.items()]))

    def measure(self, flows: LoadFlows) -> Figures:
        if not self._rows:
            return {}
        columns, p_mw = flows.columns, self._results(flows, "p_mw")
        sign = np.concatenate([np.full(len(rows), -1 if table == "load" else 1) for table, rows in self._rows.items()])
        if not self._costs:
            return {"unit_p_mw": sign * p_mw}
        p_cost, q_cost = (reader.read(columns) for reader in self._costs)
        per_hour = p_cost.per_hour(p_mw) + q_cost.per_hour(self._results(flows, "q_mvar"))
        running, starts = [], []
        for table, rows in self._rows.items():
            runs = self._running(columns, table)
            start_cost = np.zeros(runs.shape)
            if table in self._stopping:
                stopping, started = self._stopping[table], runs & ~np.vstack([self._was_running[table], runs[:-1]])
                start_cost[:, stopping] = (started * columns.limit(table, START_COST, 0.0))[:, stopping]
            running.append(runs[:, rows])
            starts.append(start_cost[:, rows])
        cost = self._hours * per_hour * np.hstack(running) + np.hstack(starts)
        return {"unit_p_mw": sign * p_mw, "unit_cost": cost}

    def advance(self, flows: LoadFlows, undo: Overrides) -> list[StepEvent]:
        net = flows.columns.net
        for table, rows in self._stopping.items():
            running = self._running(flows.columns, table)[-1, rows]
            has_switched = running != self._was_running[table][rows]
            since_switch = np.where(has_switched, 0.0, numbers(net[table], SINCE_SWITCH)[rows]) + self._hours
            for name, values in ((RUNNING, running.astype(float)), (SINCE_SWITCH, since_switch)):
                if name not in net[table]:
                    net[table][name] = np.nan
                undo.overwrite(net, table, name, rows, values)
        return []
