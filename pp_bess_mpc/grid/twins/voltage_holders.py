"""The costs and the Q limits of external grids and slack gens, and the cost of other undispatched gens' Q."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices
from pp_bess_mpc.devices.device import LimitName
from pp_bess_mpc.devices.formulation import Formulation, Rank, Values
from pp_bess_mpc.devices.voltage_holders import ReactiveSupply, VoltageHolders
from pp_bess_mpc.grid.costs import CostReader
from pp_bess_mpc.grid.demand import Columns
from pp_bess_mpc.grid.roles import Roles
from pp_bess_mpc.grid.tables import Net, Overrides, floats
from pp_bess_mpc.grid.topology import Topology
from pp_bess_mpc.grid.twins.twin import Figures, Order, Present, Twin
from pp_bess_mpc.grid.units import NO_ROWS, Unit, chosen_power, is_set
from pp_bess_mpc.mpc.limits import Limit
from pp_bess_mpc.mpc.prices import contract_cost
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Injections, Probe
from pp_bess_mpc.results.events import Event

_NEAR, _TOLERANCE, _VIOLATED = 0.3, 1e-3, 5e-3
"""In per unit, as for the limits on P."""


@dataclass(frozen=True, eq=False)
class ReactiveLimit(Limit):
    """`sign` times each holder's Q is at most `most`, which is indexed [block, holder]."""

    supply: ReactiveSupply
    sign: float
    most: Floats
    names: Sequence[LimitName]

    def excess(self, values: Values, v: Complexes) -> Floats:
        return self.sign * self.supply.exact(values, v) - self.most[: len(v)]

    def formulate(self, formulation: Formulation, rows: Indices, v: Complexes) -> None:
        program, included = formulation.program, formulation.included[self.name]
        excess = formulation.excess(self.name, self.rank, self.most.shape[1])
        program.hold_at_zero(excess, ~included)
        program.add_cost(excess, contract_cost(formulation))
        program.require(self.name, self.sign * self.supply.planned(formulation) <= excess + self.most, included)

    def named_excesses(self, rows: Indices) -> dict[Hashable, Sequence[LimitName]]:
        return {self.name: self.names}


def _holders(net: Net, topology: Topology) -> list[Unit]:
    grids = is_set(net, "ext_grid", "in_service") & np.isin(topology.port["ext_grid"], topology.network.slack)
    gens = is_set(net, "gen", "in_service") & (topology.port["gen"] >= 0)
    gens[chosen_power(net, topology.roles.dispatched, "gen")] = False
    return [Unit(table, int(row)) for table, rows in (("ext_grid", grids), ("gen", gens)) for row in rows.nonzero()[0]]


class VoltageHolderTwin(Twin):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        network, roles = topology.network, topology.roles
        self._units = units = _holders(net, topology)
        self._nodes = nodes = np.array([topology.port[table][row] for table, row in units], int)
        self._is_grid = np.array([table == "ext_grid" for table, _ in units], bool)
        is_slack = self._is_grid | np.array([table == "gen" and net.gen.slack.iat[row] for table, row in units], bool)
        beside = nodes[:, None] == nodes
        self._p_share, self._q_share = is_slack / np.maximum((beside & is_slack).sum(axis=1), 1), 1 / beside.sum(axis=1)
        self._meters = [
            topology.meter_of_slack(node) if slack else None for node, slack in zip(nodes, is_slack, strict=True)
        ]
        self._probes = network.voltage_at(nodes), Probe(1j * network.y[nodes])
        self._holds_q = np.array([row in roles.dispatched.get(table, NO_ROWS) for table, row in units], bool)
        self._costs = [CostReader(net, units, power, self.base_mva) for power in "pq" if roles.prices_generation]

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return roles.prices_generation or bool(roles.dispatched)

    def _limit(self, columns: Columns, name: str, none: float) -> Floats:
        """In per unit, indexed [block, holder]."""
        by_table = {table: columns.limit(table, name, none) for table in {table for table, _ in self._units}}
        limit = np.empty((columns.blocks, len(self._units)))
        for holder, (table, row) in enumerate(self._units):
            limit[:, holder] = by_table[table][..., row]
        return limit / self.base_mva

    def read(self, net: Net, present: Present) -> VoltageHolders:
        columns = present.demand.columns
        self._device = VoltageHolders(
            meters=self._meters,
            nodes=self._nodes,
            share=self._p_share,
            is_grid=self._is_grid,
            least=self._limit(columns, "min_p_mw", -np.inf)[0],
            most=self._limit(columns, "max_p_mw", np.inf)[0],
            size=max(float(np.abs(present.demand.injections.demand.real).sum(axis=1).max()), 1.0),
            costs=(self._costs[0].read(columns), self._costs[1].read(columns)) if self._costs else None,
        )
        self._most_q: dict[float, Floats] = {}
        for sign, name in ((1.0, "max_q_mvar"), (-1.0, "min_q_mvar")) if self._holds_q.any() else ():
            self._most_q[sign] = np.where(self._holds_q, sign * self._limit(columns, name, sign * np.inf), np.inf)
        return self._device

    def limits(self, present: Present, flow: LoadFlow, injections: Injections) -> list[Limit]:
        supply = self._device.reactive = ReactiveSupply(self._nodes, self._q_share, *self._probes, flow, injections)
        return [
            ReactiveLimit(column, Rank.CONTRACTS, _NEAR, _TOLERANCE, supply, sign, most, self._names(present, column))
            for (sign, most), column in zip(self._most_q.items(), ("max_q_mvar", "min_q_mvar"), strict=False)
            if np.isfinite(most).any()
        ]

    def _names(self, present: Present, column: str) -> list[LimitName]:
        net, base = present.demand.columns.net, self.base_mva
        return [
            LimitName(column, table, int(net[table].index[row]), "Mvar", base, np.nan) for table, row in self._units
        ]

    def write(self, net: Net, order: Order) -> Figures:
        return {}

    def advance(self, net: Net, undo: Overrides) -> list[Event]:
        events: list[Event] = []
        for sign, most in self._most_q.items():
            for holder, (table, row) in enumerate(self._units):
                above = sign * floats(net[f"res_{table}"], "q_mvar")[row] - self.base_mva * most[0, holder]
                if above > _VIOLATED * self.base_mva:
                    events.append(("reactive_limit", table, int(net[table].index[row]), float(above), "Mvar", ""))
        return events
