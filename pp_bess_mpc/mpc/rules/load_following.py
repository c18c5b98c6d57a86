"""Generators without a plan: the cheapest sets supply what the rest cannot, and never charge a battery on purpose."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.devices.cuts import Curtailment, Cuts
from pp_bess_mpc.devices.flexible_loads import SHIFT, FlexibleLoads
from pp_bess_mpc.devices.formulation import Values
from pp_bess_mpc.devices.generators import Generators
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.rules.balancing import curtailable, cut, split
from pp_bess_mpc.mpc.rules.merit_order import MeritOrder
from pp_bess_mpc.physics.load_flow import LoadFlow

SETTLED = 2e-10
"""In per unit. A power that changes by less has settled."""
_NEXT_TO_NOTHING = 1e-6
"""In per unit. Asking an island's sets for this much keeps one of them running."""


class LoadFollowing:
    """The rule for each area that has a dispatched unit, or whose voltage a slack gen holds.

    Its *need* is what its batteries, generators and slacks must supply together with nothing cut or delayed.
    """

    def __init__(self, problem: Problem, uses_batteries: bool, wanted_p: Floats, sets_alone: bool = False) -> None:
        """With `uses_batteries`, the batteries supply the load before the sets do. Otherwise they get `wanted_p`."""
        self._wanted_p = problem.batteries.stored.clip(wanted_p) * (not uses_batteries)
        self._problem, self._uses_batteries = problem, uses_batteries
        self._generators = [one for one in problem.all_of(Generators) if one.table != "load"]
        self._flexible, port_area = problem.all_of(FlexibleLoads), problem.flow.network.port_area
        self._sources = sources = MeritOrder.of(problem, self._generators)
        with_loads = [port_area[loads.port] for loads in self._flexible]
        self.areas = np.setdiff1d(np.concatenate([sources.area[~sources.is_grid], *with_loads]), [-1])
        self.on_sets_alone = set(sources.area.tolist()) & set(problem.flow.network.islands.tolist() * sets_alone)

    def at_rest(self, u: Floats) -> Complexes:
        """Set `u` so that each unit is as near its given power as it may be, and each flexible load is served at once.

        Returns a start for the load flow.
        """
        controls, v = self._problem.flow.controls.split(u), self._problem.flow.network.flat
        for units in self._problem.all_of(Generators):
            given = units.given[:1]
            self._set(controls, units.controls(given.real, given.imag, units.available[:1]))
        for loads in self._flexible:
            controls[SHIFT][:] = loads.at_once() - loads.asked[0]
        for gens in (units for units in self._generators if units.table == "gen"):
            v = hold_voltages(self._problem, gens, gens.available[0], u, v)
        return v

    @staticmethod
    def _set(controls: Values, first: Values) -> None:
        for name, values in first.items():
            controls[name][:] = values[0]

    def needs(self, u: Floats, v: Complexes | None) -> Floats:
        """Each area's need. Without voltages, losses are left out."""
        problem, flow, network = self._problem, self._problem.flow, self._problem.flow.network
        controls, areas = flow.controls.split(u), network.area.max() + 1

        def by_area(area: Indices, power: Floats) -> Floats:
            return np.bincount(area + 1, power, areas + 1)[1:].astype(float)

        demand = flow.demand(problem.present, u[None])
        connection, battery_p = problem.batteries.connection, controls[P].copy()
        grid_forming = connection.grid_forming
        need: Floats
        if v is None:
            need = by_area(network.port_area[:-1], demand[0].real) - by_area(
                network.area, problem.present.generation[0]
            )
        else:
            supplied = v * network.current(v).conj() + flow.drawn(v[None], problem.present, demand)[0]
            need = by_area(network.area[network.slack], supplied[network.slack].real)
            # A battery that holds an island takes what is left, whatever it was told.
            battery_p[grid_forming] = -network.converter_power(v).real[connection.converter[grid_forming]]
        need = need - by_area(connection.area, battery_p)
        for units in self._generators:
            need += by_area(network.port_area[units.port], controls[units.p_name] + units.given[0].real)
        for loads in self._flexible:
            need += by_area(network.port_area[loads.port], loads.at_once() - loads.asked[0] - controls[SHIFT])
        for cuts in problem.all_of(Cuts):
            need += by_area(cuts.area, controls[cuts.name]) * (-1 if isinstance(cuts, Curtailment) else 1)
        return need

    def meet(self, needs: Floats, u: Floats, v: Complexes) -> Complexes:
        """Set the controls `u`, and return a start for the load flow. Sets that were chosen stay while they fit."""
        controls, first, gens = self._problem.flow.controls.split(u), 0, None
        running = self._sources.running
        power = sum((self._meet(area, needs[area], controls) for area in self.areas), np.zeros(len(running)))
        for units in self._generators:
            own = slice(first, first := first + len(units.port))
            self._set(controls, units.controls(power[None, own], units.given[:1].imag, running[None, own]))
            if units.table == "gen":
                gens = units, running[own]
        return v if gens is None else hold_voltages(self._problem, *gens, u, v)

    def _meet(self, area: int, need: float, controls: Values) -> Floats:
        """Set an area's batteries, flexible loads and cuts, and return the power of each source."""
        problem, sources, network = self._problem, self._sources, self._problem.flow.network
        stored, connection = problem.batteries.stored, problem.batteries.connection
        here = sources.area == area
        helping = (connection.area == area) & (connection.grid_forming | self._uses_batteries)
        can_give, can_take = -stored.min_p[helping].sum(), stored.max_p[helping].sum()
        is_island = not sources.is_grid[here].any()
        export = sources.export[here].sum()
        need += self._wanted_p[(connection.area == area) & ~helping].sum()
        without_batteries = need + export + curtailable(problem, area) * is_island
        wanted = need + self._wanted_p[helping].sum() - can_give * self._uses_batteries
        at_most = without_batteries + can_take
        if area in self.on_sets_alone:
            wanted = max(wanted, _NEXT_TO_NOTHING)
            at_most = without_batteries if sources.least_load(area) <= without_batteries else at_most
        fleet = problem.batteries.fleet
        usable = (np.maximum(stored.energy - fleet.min_energy, 0) * fleet.eta_discharge)[helping].sum()
        power = sources.share(area, wanted, at_most, lambda hours: np.maximum(wanted, need - usable / hours))
        surplus = power.sum() - need
        for loads in self._flexible if is_island else ():
            served = loads.at_once() * (network.port_area[loads.port] == area)
            delayed = np.clip(-surplus - can_give, 0, served.sum())
            left = loads.at_once(served * (1 - delayed / max(served.sum(), SETTLED)))
            controls[SHIFT][served > 0] = (left - loads.asked[0])[served > 0]
            surplus += (served - left).sum()
        if helping.any():
            controls[P][helping] = split(surplus, stored, helping)
        if is_island and area not in network.islands:
            cut(problem, controls, area, surplus - np.clip(surplus, -can_give, can_take + export))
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
