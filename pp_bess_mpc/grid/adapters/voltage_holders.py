"""The costs and the Q limits of external grids and slack gens, and the cost of other undispatched gens' Q."""

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.devices.device import LimitName
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.devices.voltage_holders import VoltageHolders
from pp_bess_mpc.grid.adapters.adapter import Adapter, Figures, Order, Present
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.model.supply import SupplyReader, undispatched_holders
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.readings import LoadFlows
from pp_bess_mpc.grid.rows.costs import CostReader
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.rows.units import NO_ROWS
from pp_bess_mpc.grid.tables import Net, Overrides, floats
from pp_bess_mpc.mpc.limits.network_limits import Limit, ReactiveLimit
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Injections
from pp_bess_mpc.results.events import StepEvent

_NEAR, _TOLERANCE, _VIOLATED = 0.3, 1e-3, 5e-3
"""In per unit: how near a Q limit gets a constraint, what a setpoint may pass it by, and what is a violation."""


class VoltageHolderAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        roles, own = topology.roles, undispatched_holders(net, topology)
        self._nodes = nodes = np.array([topology.port[table][row] for table, row in own], int)
        self._supply = supply = SupplyReader(net, topology, nodes)
        self._units = units = supply.units
        """The undispatched grids and gens, and then whatever else shares their nodes' Q."""
        self._is_grid = np.array([table == "ext_grid" for table, _ in own], bool)
        self._meters = [
            topology.meter_of_slack(node) if supply.is_slack[holder] else None for holder, node in enumerate(nodes)
        ]
        self._holds_q = np.array([row in roles.dispatched.get(table, NO_ROWS) for table, row in units], bool)
        self._costs = [CostReader(net, own, power, self.base_mva) for power in "pq" if roles.prices_generation]

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return roles.prices_generation or bool(roles.dispatched)

    def _limit(self, columns: Columns, name: str, none: float) -> Floats:
        """In per unit, indexed [block, holder]."""
        return self._supply.column(columns, name, none) / self.base_mva

    def read(self, net: Net, present: Present) -> VoltageHolders:
        columns, own = present.demand.columns, slice(len(self._nodes))
        self._device = VoltageHolders(
            meters=self._meters,
            nodes=self._nodes,
            is_grid=self._is_grid,
            least=self._limit(columns, "min_p_mw", -np.inf)[0, own],
            most=self._limit(columns, "max_p_mw", np.inf)[0, own],
            size=max(float(np.abs(present.demand.injections.demand.real).sum(axis=1).max()), 1.0),
            costs=(self._costs[0].read(columns), self._costs[1].read(columns)) if self._costs else None,
        )
        self._most_q: dict[float, Floats] = {}
        for sign, name in ((1.0, "max_q_mvar"), (-1.0, "min_q_mvar")) if self._holds_q.any() else ():
            self._most_q[sign] = np.where(self._holds_q, sign * self._limit(columns, name, sign * np.inf), np.inf)
        return self._device

    def limits(self, present: Present, flow: LoadFlow, injections: Injections) -> list[Limit]:
        supply = self._supply.read(present.demand.columns, flow, injections)
        self._device.share(supply)
        limits: list[Limit] = []
        for (sign, most), column in zip(self._most_q.items(), ("max_q_mvar", "min_q_mvar"), strict=False):
            if np.isfinite(most := np.where(supply.holders.running, most, np.inf)).any():
                names = self._names(present, column)
                limits.append(ReactiveLimit(column, Rank.CONTRACTS, _NEAR, _TOLERANCE, supply, sign, most, names))
        return limits

    def _names(self, present: Present, column: str) -> list[LimitName]:
        net, base = present.demand.columns.net, self.base_mva
        return [
            LimitName(column, table, int(net[table].index[row]), "Mvar", base, np.nan) for table, row in self._units
        ]

    def write(self, net: Net, order: Order) -> Figures:
        return {}

    def advance(self, flows: LoadFlows, undo: Overrides) -> list[StepEvent]:
        net, events = flows.columns.net, list[StepEvent]()
        for sign, most in self._most_q.items():
            for holder in np.flatnonzero(self._holds_q):
                table, row = self._units[holder]
                if not floats(net[table], "in_service")[row]:
                    continue
                q_mvar, label = flows.result(table, "q_mvar")[:, row], int(net[table].index[row])
                above = sign * q_mvar - self.base_mva * most[: len(q_mvar), holder]
                for step in np.flatnonzero(above > _VIOLATED * self.base_mva).tolist():
                    events.append((step, "reactive_limit", table, label, float(above[step]), "Mvar", ""))
        return events
