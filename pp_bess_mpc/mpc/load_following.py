"""Generators without a plan: they supply what the rest cannot, the cheapest first, and never charge on purpose."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.generators import Generators
from pp_bess_mpc.devices.voltage_holders import VoltageHolders
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.physics.load_flow import LoadFlow

_NEEDED = 1e-7


@dataclass(frozen=True, eq=False)
class MeritOrder:
    """The generators of all tables in turn, then the slacks. Each array has an entry for each, for the present step."""

    area: Indices
    least: Floats
    """While it runs. A slack that may export has 0."""
    most: Floats
    export: Floats
    can_stop: Mask
    is_slack: Mask
    is_grid: Mask
    order: Indices

    @classmethod
    def of(cls, problem: Problem, generators: list[Generators]) -> "MeritOrder":
        """At equal prices those that run anyway come first, and a grid last."""
        network, holders = problem.flow.network, problem.all_of(VoltageHolders)[0]
        slack = holders.is_slack
        units = sum(len(one.port) for one in generators)
        area = [np.where(one.available[0], network.port_area[one.port], -1) for one in generators]
        least = np.concatenate([*(one.p.least[0] for one in generators), np.maximum(holders.least[slack], 0)])
        can_stop = np.concatenate([*(one.can_stop for one in generators), np.zeros(slack.sum(), bool)])
        is_grid = np.r_[np.zeros(units, bool), holders.is_grid[slack]]
        price = np.concatenate([*(one.full_load_price() for one in generators), holders.full_load_price()[slack]])
        return cls(
            area=np.concatenate([*area, network.area[holders.nodes[slack]]]),
            least=least,
            most=np.maximum(np.concatenate([*(one.p.most[0] for one in generators), holders.most[slack]]), least),
            export=np.r_[np.zeros(units), np.maximum(-holders.least[slack], 0)],
            can_stop=can_stop,
            is_slack=np.arange(len(least)) >= units,
            is_grid=is_grid,
            order=np.lexsort((can_stop, is_grid, price.round(9))),
        )

    def share(self, area: int, wanted: float, at_most: float, running: Mask, barred: Mask) -> Floats:
        """Each source's power, so that together they give `wanted`, as far as they can.

        It marks the units that it starts in `running`. None runs whose minimum load takes the sum above `at_most`. If
        that shows only once it runs, since it saves losses, it is marked in `barred` and not started again.
        """
        in_turn = self.order[self.area[self.order] == area]
        for source in in_turn[(self.can_stop & running)[in_turn]][::-1]:
            if self.least[in_turn] @ running[in_turn] > at_most:
                running[source], barred[source] = False, True
        headroom = 0.0
        for source in in_turn[~barred[in_turn]]:
            least = self.least[in_turn] @ running[in_turn]
            if wanted > least + headroom + _NEEDED and least + self.least[source] <= at_most:
                running[source] = True
            if running[source]:
                headroom += self.most[source] - self.least[source]
        power = np.where(running & (self.area == area), self.least, 0.0)
        for source in in_turn[running[in_turn]]:
            power[source] += np.clip(wanted - power.sum(), 0, self.most[source] - self.least[source])
        return power


@lru_cache(maxsize=4)
def _with_held_voltages(flow: LoadFlow, nodes: tuple[int, ...]) -> LoadFlow:
    return LoadFlow(replace(flow.network, gens=np.r_[flow.network.gens, nodes].astype(int)), flow.controls)


def hold_voltages(problem: Problem, gens: Generators, running: Mask, u: Floats, v: Complexes) -> Complexes:
    """Set each gen's Q in `u` so that it holds its `vm_pu`, or is at a limit. Returns a start for the load flow.

    Where converters hold the voltage, or another element holds that of its node, a gen's Q stays as it is.
    """
    flow, network, q = problem.flow, problem.flow.network, problem.flow.controls.split(u)[gens.q_name]
    holds = running & ~np.isin(gens.port, np.r_[network.slack, network.gens])
    holds &= ~np.isin(network.port_area[gens.port], network.islands)
    while holds.any():
        nodes, first, node_of = np.unique(gens.port[holds], return_index=True, return_inverse=True)
        vm_pu = np.hstack([problem.present.gen_vm, gens.vm_pu[None, holds][:, first]])
        injections = replace(problem.present, gen_vm=vm_pu)
        demand = flow.demand(injections, u[None])
        held, _, solved = _with_held_voltages(flow, tuple(nodes.tolist())).solve(v[None], injections, demand, 1e-8)
        if not solved:
            break
        missing = (held * network.current(held).conj() + flow.drawn(held, injections, demand))[0, nodes].imag
        wanted, v = q.copy(), held[0]
        wanted[holds] += (missing / np.bincount(node_of))[node_of]
        q[:] = gens.q.clip(wanted[None], running)[0]
        if (q == wanted).all():
            break
        holds &= q == wanted
    return v
