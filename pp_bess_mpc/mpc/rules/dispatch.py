"""Dispatch without optimisation, for the baselines and for the fallback."""

from collections.abc import Container

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.devices.cuts import CURTAILED, SHED, Curtailment, Cuts
from pp_bess_mpc.devices.flexible_loads import SHIFT, FlexibleLoads
from pp_bess_mpc.devices.formulation import Values
from pp_bess_mpc.devices.generators import Generators
from pp_bess_mpc.devices.voltage_holders import VoltageHolders
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.rules.load_following import MeritOrder, hold_voltages
from pp_bess_mpc.physics.fleet import PowerRule, StoredEnergy
from pp_bess_mpc.physics.local_control import Setpoints, share_power

_ROUNDS = 60
_SETTLED, _NO_CUT = 2e-10, 1e-7
_NEXT_TO_NOTHING = 1e-6
"""In per unit. Asking an island's sets for this much keeps one of them running."""


def split(total: float, stored: StoredEnergy, members: Mask) -> Floats:
    """Share a power among some batteries, in proportion to what each can still take or give."""
    able = (stored.max_p if total > 0 else stored.min_p)[members]
    return able * (total / able.sum()) if abs(total) < abs(able.sum()) else able


def self_consumption(problem: Problem) -> PowerRule:
    """The battery powers that store each connected area's surplus and cover its deficit, as far as they can."""
    network, injections, area = problem.flow.network, problem.injections, problem.batteries.connection.area
    surpluses = []
    for here in np.unique(area[area >= 0]):
        generation = injections.generation[:, network.area == here].sum(axis=1)
        demand = injections.demand[:, network.port_area[:-1] == here].real.sum(axis=1)
        surpluses.append((area == here, (generation - demand).tolist()))

    def rule(step: int, stored: StoredEnergy) -> Floats:
        p = np.zeros(len(area))
        for members, surplus in surpluses:
            p[members] = split(surplus[step], stored, members)
        return p

    return rule


def cut(problem: Problem, controls: Values, island: int, surplus: float) -> float:
    """Curtail an island's surplus or shed its deficit, and return how much of it that removes."""
    removed = 0.0
    for cuts in problem.all_of(Cuts):
        order = cuts.order()
        for turn in np.unique(order):
            here = (cuts.area == island) & (order == turn)
            able = cuts.most[0, here] * (isinstance(cuts, Curtailment) == (surplus >= 0))
            amount = min(abs(surplus - removed), able.sum())
            controls[cuts.name][here] = able * amount / able.sum() if amount else 0.0
            removed += np.sign(surplus) * amount
    return removed


def _curtailable(problem: Problem, area: int) -> float:
    return float(sum(cuts.most[0, cuts.area == area].sum() for cuts in problem.all_of(Curtailment)))


def _balance(
    problem: Problem, wanted: Floats, v: Complexes, on_sets_alone: Container[int] = ()
) -> tuple[Setpoints, Indices]:
    """Apply the controls, except that the batteries which hold an island balance it.

    What they cannot balance is curtailed or shed. In the islands `on_sets_alone`, a surplus is curtailed first.
    Returns the setpoints and the islands that cannot be held.
    """
    flow, network, batteries = problem.flow, problem.flow.network, problem.batteries
    stored, connection, grid_forming = batteries.stored, batteries.connection, batteries.connection.grid_forming
    u = wanted.copy()
    controls = flow.controls.split(u)
    controls[P][:] = np.where(grid_forming | ~connection.live, 0.0, stored.clip(controls[P]))
    weights = np.zeros(len(network.sources))
    weights[connection.converter[grid_forming]] = batteries.fleet.rating[grid_forming]
    removed = dict.fromkeys(network.islands, 0.0)
    unsettled = np.zeros(0, int)
    for _ in range(_ROUNDS):
        setpoints = share_power(flow, v, problem.present, u.copy(), weights)
        if not setpoints.solved or not grid_forming.any():
            return setpoints, network.islands
        v, actual = setpoints.v, controls[P].copy()
        actual[grid_forming] = -network.converter_power(v).real[connection.converter[grid_forming]]
        unsettled = np.unique(connection.area[np.abs(actual - controls[P]) > 1e-9])
        for island in unsettled:
            members = grid_forming & (connection.area == island)
            # The surplus that the island would have with nothing cut, as far as this round can tell.
            surplus = actual[members].sum() + removed[island]
            left = surplus - np.clip(surplus, 0, _curtailable(problem, island) * (island in on_sets_alone))
            controls[P][members] = split(left, stored, members)
            absorbed = np.clip(left, stored.min_p[members].sum(), stored.max_p[members].sum())
            removed[island] = cut(problem, controls, island, surplus - absorbed)
        if np.abs(u - setpoints.u).max() < 1e-12:
            break
    return setpoints, unsettled


class _LoadFollowing:
    """The rule for each area that has a dispatched unit, or whose voltage a slack gen holds.

    Its *need* is what its batteries, generators and slacks must supply together with nothing cut or delayed.
    """

    def __init__(self, problem: Problem, uses_batteries: bool, wanted_p: Floats, sets_alone: bool = False) -> None:
        """Unless it `uses_batteries` before generators, those also supply the batteries' `wanted_p`."""
        self._wanted_p = problem.batteries.stored.clip(wanted_p) * (not uses_batteries)
        self._problem, self._uses_batteries = problem, uses_batteries
        self._generators = [one for one in problem.all_of(Generators) if one.table != "load"]
        self._flexible, port_area = problem.all_of(FlexibleLoads), problem.flow.network.port_area
        self._sources = sources = MeritOrder.of(problem, self._generators)
        with_loads = [port_area[loads.port] for loads in self._flexible]
        self.areas = np.setdiff1d(np.concatenate([sources.area[~sources.is_grid], *with_loads]), [-1])
        self.on_sets_alone = set(sources.area.tolist()) & set(problem.flow.network.islands.tolist() * sets_alone)

    def at_rest(self, u: Floats) -> Complexes:
        """Each unit as near its given power as it may be, and each flexible load served at once. Returns as `meet`."""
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
        """By area. Without voltages, losses are left out."""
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
        without_batteries = need + export + _curtailable(problem, area) * is_island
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
            left = loads.at_once(served * (1 - delayed / max(served.sum(), _SETTLED)))
            controls[SHIFT][served > 0] = (left - loads.asked[0])[served > 0]
            surplus += (served - left).sum()
        if helping.any():
            controls[P][helping] = split(surplus, stored, helping)
        if is_island and area not in network.islands:
            cut(problem, controls, area, surplus - np.clip(surplus, -can_give, can_take + export))
        return power


def is_grid_fed(problem: Problem) -> bool:
    """Whether external grids make up every area's balance, so that a rule sets only the batteries."""
    if len(problem.flow.network.sources):
        return False
    idle = np.zeros(len(problem.batteries.fleet))
    return not problem.all_of(VoltageHolders) or not len(_LoadFollowing(problem, False, idle).areas)


def dispatch_by_rule(
    problem: Problem, p: Floats, uses_batteries: bool = False, sets_alone: bool = False
) -> tuple[Setpoints, Indices]:
    """Apply the battery powers `p`, and let generators follow the load: after the batteries, if it `uses_batteries`.

    With `sets_alone`, an island that has sets is run as if it had no battery: one set always runs, and a surplus is
    curtailed. Its batteries take up only what is still left.
    What an island cannot balance is curtailed or shed. Returns the setpoints and the islands that cannot be held.
    """
    flow, u = problem.flow, np.zeros(problem.flow.controls.size)
    flow.controls.split(u)[P][:] = p
    if not problem.all_of(VoltageHolders):
        return _balance(problem, u, flow.network.flat)
    rule = _LoadFollowing(problem, uses_batteries, p, sets_alone)
    v = rule.at_rest(u)
    as_given = u.copy(), v
    needs = rule.needs(u, None)
    for _ in range(_ROUNDS):
        v = rule.meet(needs, u, v)
        setpoints, de_energised = _balance(problem, u, v, rule.on_sets_alone)
        if not setpoints.solved:  # The merit order knows no network, and may ask too much of a large one.
            return _balance(problem, *as_given)
        if not len(rule.areas):
            return setpoints, de_energised
        v, before, needs = setpoints.v, needs, rule.needs(setpoints.u, setpoints.v)
        if np.abs(needs - before)[rule.areas].max() < _SETTLED:
            break
    for name in (CURTAILED, SHED):
        amounts = flow.controls.split(setpoints.u)[name]
        amounts[amounts < _NO_CUT] = 0
    return setpoints, de_energised
