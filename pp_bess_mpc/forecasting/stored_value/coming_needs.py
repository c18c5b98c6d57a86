"""With a perfect forecast: how much energy, and how much room, the day after the horizon needs in the batteries.

The need is the least that holds the limits and the peak so far, if the batteries use every chance to prepare.
So it is zero wherever a later plan can still act in time.
"""

from dataclasses import replace

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.battery import P, Q
from pp_bess_mpc.forecasting.prices import PriceOutlook
from pp_bess_mpc.forecasting.profiles import forecast_at
from pp_bess_mpc.grid.changes.profile_sources import Profile
from pp_bess_mpc.grid.changes.switching_state import SwitchingState
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.objective.demand_charge import DemandCharge
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.terms import GridLimit, Peak, Term
from pp_bess_mpc.mpc.terms.arguments import meter_name

_SHARES = np.linspace(-1, 1, 7)
"""The powers that are tried, as shares of what the batteries can take (above 0) or give."""
_IDLE = len(_SHARES) // 2
_NO_RELIEF = 1e-4
"""If the batteries lessen a limit's excess by less than this, they cannot relieve it."""


class ComingNeeds:
    def __init__(self, profiles: list[Profile], terms: list[Term], step_hours: float) -> None:
        self._profiles, self._step_hours = profiles, step_hours
        self._terms = [term for term in terms if isinstance(term, Peak | GridLimit)]
        self._state: SwitchingState | None = None
        """The one for which the next two hold."""
        self._is_passed: dict[int, bool] = {}
        """By place: whether idle batteries pass one of the net's limits."""
        self._allowed: dict[int, Floats] = {}
        """By place: the lowest and the highest share that hold them."""

    def energy_band(
        self, net: Net, state: SwitchingState, problem: Problem, outlook: PriceOutlook, helping: Mask
    ) -> tuple[Floats, Floats]:
        """The least and the most that each battery should hold at the horizon's end, in per unit.

        The `outlook` covers the horizon and the day after it, step by step. Only the `helping` batteries count.
        """
        assert outlook.places is not None
        fleet, later = problem.batteries.fleet, slice(sum(problem.horizon.blocks), None)
        places, rates = outlook.places[later], helping * np.array([fleet.max_discharge, fleet.max_charge])
        allowed = self._by_terms(net, state, problem, outlook, later, rates)
        if state is not self._state or len(self._is_passed) > 8 * len(outlook.places):
            self._state, self._is_passed, self._allowed = state, {}, {}
        if new := [place for place in places.tolist() if place not in self._is_passed]:
            passed = self._excess(net, state, problem, np.array(new), rates, np.zeros(1))[:, 0] > 0
            self._is_passed.update(zip(new, passed.tolist(), strict=True))
        if allowed[0].max() > 0 or allowed[1].min() < 0 or any(map(self._is_passed.get, places.tolist())):
            if new := [place for place in places.tolist() if place not in self._allowed]:
                ranges = _range_that_holds(self._by_share(net, state, problem, np.array(new), rates))
                self._allowed.update(zip(new, ranges, strict=True))
            # The net's own limits come first.
            allowed = np.clip(allowed, *np.array([self._allowed[place] for place in places.tolist()]).T)

        shares = allowed[..., None]
        stored = np.where(shares > 0, rates[1] * fleet.eta_charge, rates[0] / fleet.eta_discharge)
        least_gain, most_gain = np.cumsum(shares * stored * self._step_hours, axis=1)
        least = fleet.min_energy - np.minimum(most_gain.min(axis=0), 0)
        return least, fleet.capacity - np.maximum(least_gain.max(axis=0), 0)

    def _columns(self, net: Net, places: Indices) -> Columns:
        """The net's tables now, and then at each of these places."""
        return Columns(net, forecast_at(self._profiles, places), 1 + len(places))

    def _by_terms(
        self, net: Net, state: SwitchingState, problem: Problem, outlook: PriceOutlook, later: slice, rates: Floats
    ) -> Floats:
        """The shares that set no peak and hold each `GridLimit`, indexed [lowest or highest, later step].

        `rates` are the batteries' largest powers in per unit, indexed [discharge or charge, battery].
        """
        assert outlook.places is not None
        places, base = outlook.places[later], problem.batteries.fleet.base_mva
        allowed = np.outer([-1.0, 1.0], np.ones(len(places)))
        if not self._terms:
            return allowed
        coming = replace(problem, injections=state.demand.read(self._columns(net, places)).injections)
        reached = {charge.meter.name: charge.reached.level for charge in problem.all_of(DemandCharge)}
        for term in self._terms:
            meter, bounds = problem.meter(meter_name(term.at)), np.outer([-np.inf, np.inf], np.ones(len(places)))
            if isinstance(term, Peak):
                price, name = outlook.by_step(term.price)[later], meter.name
                charge = reached[name] if name in reached else outlook.peak(term.price, name)
                np.divide(charge, price, out=bounds[1], where=price > 0)
                bounds[1] = np.fmax(bounds[1], outlook.by_step(term.reached_mw)[later])
            else:
                for side, sign, most in ((0, -1, term.export_mw), (1, 1, term.import_mw)):
                    bounds[side] = bounds[side] if most is None else sign * outlook.by_step(most)[later]
            can_give, can_take = rates @ problem.share_seen(meter)[problem.batteries.connection.port]
            if min(can_give, can_take) > 0:
                power = bounds / base - coming.idle_import(meter)[1:]
                lowest, highest = np.clip(power / np.where(power > 0, can_take, can_give), -1, 1)
                allowed = np.array([np.fmax(allowed[0], lowest), np.fmin(allowed[1], highest)])
        return allowed

    def _by_share(self, net: Net, state: SwitchingState, problem: Problem, places: Indices, rates: Floats) -> Floats:
        """The worst excess with the batteries' Q at zero or at either end of its range, whichever helps most."""
        by_q = [self._excess(net, state, problem, places, rates, _SHARES, q_sign) for q_sign in (-1, 0, 1)]
        return np.min(by_q, axis=0)

    def _excess(
        self,
        net: Net,
        state: SwitchingState,
        problem: Problem,
        places: Indices,
        rates: Floats,
        shares: Floats,
        q_sign: int = 0,
    ) -> Floats:
        """By how much the worst of the net's limits is passed, indexed [place, share]."""
        columns, flow, fleet = self._columns(net, places.repeat(len(shares))), state.flow, problem.batteries.fleet
        gain = np.tile(problem.injections.gain[0], (columns.blocks, 1))
        injections = replace(state.demand.read(columns).injections, gain=gain)
        u = np.zeros((columns.blocks, flow.controls.size))
        controls, share = flow.controls.split(u), np.tile(shares, len(places))[:, None]
        controls[P][1:] = p = share * np.where(share > 0, rates[1], rates[0])
        free_q = np.sqrt(np.maximum(fleet.rating**2 - p**2, 0))
        controls[Q][1:] = np.clip(q_sign * free_q, fleet.min_q, fleet.max_q)
        flat = np.tile(flow.network.flat, (columns.blocks, 1))
        v, _, _ = flow.solve(flat, injections, flow.demand(injections, u), 1e-3)
        worst = np.full(columns.blocks, -1.0)
        for limit in state.limits.for_plan(columns, flow, injections):
            worst = np.fmax(worst, limit.excess(controls, v).max(axis=1, initial=-np.inf))
        return worst[1:].reshape(len(places), len(shares))


def _range_that_holds(excess: Floats) -> Floats:
    """The range of shares with no excess, or else with the least, indexed [place, lowest or highest].

    `excess` is indexed [place, share].
    """
    ranges = np.tile([-1.0, 1.0], (len(excess), 1))
    for place in np.flatnonzero(excess.max(axis=1) > 0):
        by_share = excess[place]
        best = int(by_share.argmin())
        # A limit that the batteries cannot relieve asks only that they make it no worse.
        level = by_share[_IDLE] + _NO_RELIEF if by_share[best] > by_share[_IDLE] - _NO_RELIEF else by_share[best]
        for side, outwards in enumerate((slice(best, None, -1), slice(best, None))):
            rising = np.maximum.accumulate(by_share[outwards])
            ranges[place, side] = np.interp(max(level, 0.0), rising, _SHARES[outwards])
    return ranges
