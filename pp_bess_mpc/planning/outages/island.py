"""One step of many outages at once, by the load-following rule of mpc/rules/load_following.py, on the AC net.

Batteries supply first, then the sets. A surplus that nothing takes is curtailed. A deficit delays the flexible loads,
and then sheds the others in the order of their priority.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.devices.cuts import SHED, Curtailment, Cuts, Shedding
from pp_bess_mpc.devices.flexible_loads import SHIFT, FlexibleLoads
from pp_bess_mpc.devices.formulation import Values
from pp_bess_mpc.mpc.limits.network_limits import PhasorLimit
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.physics.fleet import Ratings, StoredEnergy
from pp_bess_mpc.physics.island_flows import IslandFlows
from pp_bess_mpc.planning.outages.sets import Call, Sets

_ROUNDS, _FREE_ROUNDS = 30, 2
"""Rounds of dispatch and load flow in a step. After the free ones, a started set stays on, so that they settle."""
_SETTLED = 2e-5
"""A step has settled once no power or voltage changes by this much in a round, in per unit."""
_NOTHING = 1e-7
_VIOLATED = 5
"""In multiples of a limit's tolerance."""


@dataclass(frozen=True, eq=False)
class State:
    """What a step leaves for the next, in per unit. Each array is indexed [outage, element]."""

    energy: Floats
    backlog: Floats
    """Of each flexible load."""
    running: Mask
    """Of each dispatched set."""
    since_switch: Floats
    """The hours since each started or stopped."""

    def __getitem__(self, outages: Indices | Mask) -> "State":
        return State(*(values[outages] for values in vars(self).values()))

    def __setitem__(self, outages: Indices | Mask, state: "State") -> None:
        for name, values in vars(self).items():
            values[outages] = getattr(state, name)


@dataclass(frozen=True, eq=False)
class _Dispatch:
    """The controls of one step, with a row for each outage."""

    u: Floats
    running: Mask
    is_de_energised: Mask
    """Indexed [outage, area]: where even cutting cannot make up the balance."""

    def __setitem__(self, outages: Indices, dispatch: "_Dispatch") -> None:
        for name, values in vars(self).items():
            values[outages] = getattr(dispatch, name)


class Island:
    """The net without its grid, in one switching state. The problem's blocks are all the steps that outages reach.

    Outages that began at different times meet the same step with much the same setpoints. So the last load flow of
    each step is kept, and is solved again only if the setpoints differ.
    """

    def __init__(self, problem: Problem, least_level: int) -> None:
        """Only the shedding of loads at `least_level` or later in the order of shedding counts."""
        self._problem, self._hours = problem, float(problem.horizon.hours[0])
        flow, network, batteries = problem.flow, problem.flow.network, problem.batteries
        self._sets, self._flexible = Sets(problem), problem.all_of(FlexibleLoads)
        self._shedding = problem.all_of(Shedding)[0]
        self._counts = self._shedding.level >= least_level
        weights, grid_forming = np.zeros(len(network.sources)), batteries.connection.grid_forming
        weights[batteries.connection.converter[grid_forming]] = batteries.fleet.rating[grid_forming]
        self._flows = IslandFlows(flow, weights)

        steps, self._areas = len(problem.horizon), np.arange(network.area.max() + 1)
        self._need = problem.injections.demand.real @ (network.port_area[:-1, None] == self._areas)
        self._need -= problem.injections.generation @ (network.area[:, None] == self._areas)
        for units in self._sets.units:
            self._need += units.given.real @ (network.port_area[units.port][:, None] == self._areas)

        self._u = np.full((steps, flow.controls.size), np.inf)
        self._v = np.tile(network.flat, (steps, 1))
        self._losses = np.zeros(self._need.shape)
        self._is_known, self._has_settled = np.zeros(steps, bool), np.zeros(steps, bool)
        self._is_served = np.zeros(steps, bool)

    def step(self, steps: Indices, state: State) -> tuple[State, Mask]:
        """`steps` has each outage's step, all different. Returns the next state, and where a counted load is shed."""
        stored = self._stored(steps, state.energy)
        dispatch, unsettled = self._dispatch(steps, state), np.arange(len(steps))
        for number in range(_ROUNDS):
            at = steps[unsettled]
            moved = np.abs(dispatch.u[unsettled] - self._u[at]).max(axis=1, initial=0.0) > _SETTLED
            unsettled = unsettled[moved | ~self._has_settled[at]]
            if not len(unsettled):
                break
            self._load_flow(steps[unsettled], dispatch.u[unsettled])
            given = state[unsettled]
            if number >= _FREE_ROUNDS:  # A set may be needed only for the losses that running it would save.
                started = dispatch.running[unsettled, : self._sets.dispatched]
                given.running[started], given.since_switch[started] = True, -np.inf
            dispatch[unsettled] = self._dispatch(steps[unsettled], given)

        is_de_energised = dispatch.is_de_energised | ~self._is_known[steps, None]
        controls, shedding = self._problem.flow.controls.split(dispatch.u), self._shedding
        shed = np.where(is_de_energised[:, shedding.area], shedding.most[steps], controls[SHED])
        is_shed = np.asarray((shed[:, self._counts] > _NOTHING).any(axis=1))
        self._is_served[steps] = ~is_shed & ~is_de_energised.any(axis=1)

        energy = stored.after(controls[P] * ~is_de_energised[:, self._problem.batteries.connection.area])
        backlog = state.backlog - self._hours * controls[SHIFT] if self._flexible else state.backlog
        running = dispatch.running[:, : self._sets.dispatched]
        since_switch = np.where(running == state.running, state.since_switch, 0.0) + self._hours
        return State(energy, backlog, running, since_switch), is_shed

    def limits_passed(self) -> dict[str, int]:
        """By kind, the number of steps whose last load flow served the load but passed a limit."""
        limits = (limit for limit in self._problem.limits if isinstance(limit, PhasorLimit))
        passed = {one.name: (one.excess({}, self._v) > _VIOLATED * one.tolerance).any(axis=1) for one in limits}
        return {name: int((steps & self._is_served).sum()) for name, steps in passed.items()}

    def _stored(self, steps: Indices, energy: Floats) -> StoredEnergy:
        batteries = self._problem.batteries
        fleet, ratings = batteries.fleet, batteries.limits.ratings
        if ratings is not fleet:
            fleet = replace(fleet, **{one.name: getattr(ratings, one.name)[steps] for one in fields(Ratings)})
        return StoredEnergy(fleet, energy, self._hours)

    def _load_flow(self, steps: Indices, u: Floats) -> None:
        injections, before = self._problem.injections[steps], self._v[steps]
        demand = self._problem.flow.demand(injections, u)
        v, solved = self._flows.improve(before, self._is_known[steps], injections, demand)
        v = np.where(solved[:, None], v, before)
        losses = self._flows.losses(v, injections, demand) * solved[:, None]
        change = np.hstack([np.abs(v - before), np.abs(losses - self._losses[steps])]).max(axis=1)
        self._has_settled[steps] = (change < _SETTLED) & (self._is_known[steps] == solved)
        self._u[steps], self._v[steps], self._losses[steps], self._is_known[steps] = u, v, losses, solved

    def _dispatch(self, steps: Indices, state: State) -> _Dispatch:
        """Apply the rule, taking each step's losses from its last load flow."""
        layout, sets, stored = self._problem.flow.controls, self._sets, self._stored(steps, state.energy)
        u, power = np.zeros((len(steps), layout.size)), np.zeros((len(steps), len(sets.area)))
        running, is_de_energised = np.zeros(power.shape, bool), np.zeros((len(steps), len(self._areas)), bool)
        controls = layout.split(u)
        for area in self._areas.tolist():
            is_de_energised[:, area] = (
                np.abs(self._balance(area, steps, state, stored, controls, running, power)) > _SETTLED
            )
        first = 0
        for units in sets.units:
            own, given = slice(first, first := first + len(units.port)), units.given[steps]
            controls[units.p_name][:] = power[:, own] - given.real
            controls[units.q_name][:] = -given.imag * ~running[:, own]
        return _Dispatch(u, running, is_de_energised)

    def _balance(
        self,
        area: int,
        steps: Indices,
        state: State,
        stored: StoredEnergy,
        controls: Values,
        running: Mask,
        power: Floats,
    ) -> Floats:
        """Set an area's `controls`, and its sets' `running` and `power`. Returns the surplus that is left over."""
        problem, sets, connection = self._problem, self._sets, self._problem.batteries.connection
        need, helping = self._need[steps, area] + self._losses[steps, area], connection.area == area
        least: Floats = np.zeros((len(steps), 0))
        flexible = least
        for loads in self._flexible:
            here, asked = problem.flow.network.port_area[loads.port] == area, loads.asked[steps]
            flexible = np.minimum(loads.most[steps], asked + state.backlog / self._hours) * here
            least = loads.least[steps]
            flexible *= flexible >= least - _NOTHING
            controls[SHIFT] += flexible - asked * here
            need += (flexible - asked * here).sum(axis=1)
        has_sets = bool((sets.area == area).any())
        if not has_sets and not self._flexible and (plain := helping & ~connection.grid_forming).any():
            # The batteries that hold no voltage know nothing of the losses.
            controls[P] += _split(-self._need[steps, area], stored, helping) * plain
            need, helping = need + controls[P] @ plain, helping & ~plain

        can_give, can_take = -stored.min_p @ helping, stored.max_p @ helping
        surplus, can_absorb = -need, sets.can_absorb[sets.area == area].sum()
        if has_sets:
            curtailment = problem.all_of(Curtailment)[0]
            at_most = need + can_take + can_absorb + curtailment.most[steps] @ (curtailment.area == area)
            fleet = problem.batteries.fleet
            usable = (np.maximum(stored.energy - fleet.min_energy, 0) * fleet.eta_discharge) @ helping
            choice = sets.choose(
                area, steps, Call(need, need - can_give, at_most, usable), state.running, state.since_switch
            )
            running |= choice.running
            power += choice.power
            surplus += choice.power.sum(axis=1)
        if self._flexible:
            delayed = np.clip(-surplus - can_give, 0, flexible.sum(axis=1))
            left = flexible - _pro_rata(delayed, flexible)
            waiting = flexible - left * (left >= least - _NOTHING)
            controls[SHIFT] -= waiting
            surplus += waiting.sum(axis=1)
        controls[P] += _split(surplus, stored, helping)
        surplus -= np.clip(surplus, -can_give, can_take + can_absorb)

        for cuts in problem.all_of(Cuts):
            sign, order = 1 if isinstance(cuts, Curtailment) else -1, cuts.order()
            for turn in np.unique(order[cuts.area == area]):
                cut = _pro_rata(
                    np.maximum(sign * surplus, 0), cuts.most[steps] * ((cuts.area == area) & (order == turn))
                )
                controls[cuts.name] += cut
                surplus -= sign * cut.sum(axis=1)
        return surplus


def _pro_rata(total: Floats, able: Floats) -> Floats:
    """Each outage's total in proportion to what its elements are `able` to do, and no more than that."""
    together = able.sum(axis=1)
    return able * np.minimum(np.divide(total, together, out=np.zeros(len(total)), where=together != 0), 1)[:, None]


def _split(total: Floats, stored: StoredEnergy, members: Mask) -> Floats:
    return _pro_rata(total, np.where(total[:, None] > 0, stored.max_p, stored.min_p) * members)
