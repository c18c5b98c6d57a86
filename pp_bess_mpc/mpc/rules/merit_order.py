"""The merit order: which sets run and what each gives, so that together they supply a power at the least cost."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.generators import Generators
from pp_bess_mpc.devices.unit_costs import CostCurves
from pp_bess_mpc.devices.voltage_holders import VoltageHolders
from pp_bess_mpc.mpc.problem import Problem

_NEEDED = 1e-7
_CHORDS = 32
"""A quadratic cost counts as so many straight pieces."""
_MOST_COMBINED = 10
"""With up to so many sets that can stop, every combination is priced."""
HOURS_OF_A_START = 4.0
"""A start's cost is spread over this time, so that sets are not swapped for a gain that would never repay it."""


@dataclass(frozen=True, eq=False)
class Offer:
    """What a running source costs in the present step. Powers are in per unit."""

    least: float
    cost_at_least: float
    """Per hour."""
    widths: Floats
    prices: Floats
    """Of each straight piece above `least`, per hour and unit of power."""

    @classmethod
    def of_each(cls, curves: CostCurves | None, least: Floats, most: Floats, size: float) -> list["Offer"]:
        """`size` is about the most that is ever needed. The last piece goes on from there to `most`."""
        most = np.maximum(most, least)
        top = np.minimum(most, least + size)
        ends = np.linspace(least, top, _CHORDS + 1 if curves and curves.quadratic.any() else 2)
        cost = np.zeros_like(ends)
        if curves is not None:
            knees = [np.clip(np.atleast_2d(knee)[0] / curves.base_mva, least, top) for knee in curves.knees]
            ends = np.sort(np.vstack([ends, *knees]), axis=0)
            cost = np.array([np.atleast_2d(curves.per_hour(end * curves.base_mva))[0] for end in ends])
        widths = np.diff(ends, axis=0)
        prices = np.diff(cost, axis=0) / np.maximum(widths, _NEEDED)
        last = len(widths) - 1 - np.argmax(widths[::-1] > _NEEDED, axis=0)
        widths[last, np.arange(len(least))] += most - top
        return [cls(least[unit], cost[0, unit], widths[:, unit], prices[:, unit]) for unit in range(len(least))]


@dataclass(eq=False)
class MeritOrder:
    """The generators of all tables in turn, then the slacks. Each array has an entry for each, for the present step."""

    area: Indices
    offers: list[Offer]
    start_cost: Floats
    """Per hour. It is 0 for a unit that ran in the step before."""
    export: Floats
    can_stop: Mask
    rest_hours: Floats
    """For how long it could not restart if it stopped now. It is 0 if it is off, or could start in the next step."""
    is_grid: Mask
    running: Mask
    """As `share` last chose."""
    _chosen: set[int] = field(default_factory=set)
    """The areas whose sets have been chosen."""
    _barred: dict[int, list[Mask]] = field(default_factory=dict)
    """By area, the combinations whose minimum load proved too much."""

    @classmethod
    def of(cls, problem: Problem, generators: list[Generators]) -> "MeritOrder":
        network, holders = problem.flow.network, problem.all_of(VoltageHolders)[0]
        slack = holders.is_slack
        offers, areas, start_cost, rest_hours = [], [], [], []
        for units in generators:
            costs = units.costs
            offers += Offer.of_each(costs.p if costs else None, units.p.least[0], units.p.most[0], holders.size)
            areas.append(np.where(units.available[0], network.port_area[units.port], -1))
            start_cost.append(~units.run_times.was_running * (np.atleast_2d(costs.start)[0] if costs else 0.0))
            rest = units.run_times.least_down
            rest_hours.append(rest * (units.run_times.was_running & (rest > problem.horizon.hours[0])))
        no_units, no_slacks = np.zeros(len(offers)), np.zeros(slack.sum())
        curves = holders.costs[0] if holders.costs else None
        of_holders = Offer.of_each(curves, np.maximum(holders.least, 0), holders.most, holders.size)
        area = np.concatenate([*areas, network.area[holders.nodes[slack]]])
        can_stop = np.concatenate([*(units.is_open[0] for units in generators), no_slacks]).astype(bool)
        return cls(
            area=area,
            offers=offers + [of_holders[holder] for holder in np.flatnonzero(slack)],
            start_cost=np.concatenate([*start_cost, no_slacks]) / HOURS_OF_A_START,
            export=np.r_[no_units, np.maximum(-holders.least[slack], 0)],
            can_stop=can_stop,
            rest_hours=np.concatenate([*rest_hours, no_slacks]),
            is_grid=np.r_[no_units, holders.is_grid[slack]].astype(bool),
            running=~can_stop & (area >= 0),
        )

    def least_load(self, area: int) -> float:
        """The least that the area's sources can give while one of them runs."""
        here = np.flatnonzero(self.area == area)
        least, must_run = np.array([self.offers[source].least for source in here]), ~self.can_stop[here]
        return float(least[must_run].sum() if must_run.any() else least.min(initial=np.inf))

    def share(self, area: int, wanted: float, at_most: float, wanted_for: Callable[[Floats], Floats]) -> Floats:
        """Each source's power, so that together they give `wanted` at the least cost, as far as they can.

        No set is started whose minimum load takes the sum above `at_most`. A second call, as when the losses are
        known, keeps the sets that are `running` if they still fit.
        `wanted_for(hours)` is what the sources would have to give if the batteries had to last so long. A set is not
        stopped if the others could not give that through its rest.
        """
        here, power = np.flatnonzero(self.area == area), np.zeros(len(self.area))
        if not len(here):
            return power
        least = np.array([self.offers[source].least for source in here])
        running, barred = self.running[here], self._barred.setdefault(area, [])
        is_too_much = (running & self.can_stop[here]).any() and least @ running > at_most
        if is_too_much:
            barred.append(running)
        power[here] = self._dispatch(here, running[None], wanted)[0][0]
        if area in self._chosen and not is_too_much and power.sum() >= wanted - _NEEDED:
            return power

        combinations = self._combinations(here)
        fits = combinations @ least <= at_most
        for one in barred:
            fits &= (combinations != one).any(axis=1)
        fits[0] = True
        combinations = combinations[fits]
        powers, cost = self._dispatch(here, combinations, wanted)
        short = np.maximum(wanted - powers.sum(axis=1), 0)
        covers = short <= short.min() + _NEEDED
        lasts = self._last_through_rests(here, combinations, wanted_for)
        best = np.lexsort((combinations.sum(axis=1), cost.round(9), ~lasts, ~covers))[0]
        self.running[here], power[here] = combinations[best], powers[best]
        self._chosen.add(area)
        return power

    def _last_through_rests(self, sources: Indices, running: Mask, wanted_for: Callable[[Floats], Floats]) -> Mask:
        """By combination: whether the other sources could carry the present load while the stopped sets rest."""
        rests = self.rest_hours[sources] * ~running
        most = np.array([self.offers[source].least + self.offers[source].widths.sum() for source in sources])
        longest, left = rests.max(axis=1), np.where(rests > 0, 0.0, most).sum(axis=1)
        return (longest == 0) | (left >= wanted_for(np.maximum(longest, _NEEDED)) - _NEEDED)

    def _combinations(self, sources: Indices) -> Mask:
        """Which of these run, indexed [combination, source]. In the first, all that can stop are off.

        Of many sets, the cheapest few at full load are tried, each time with any one more.
        """
        free = np.flatnonzero(self.can_stop[sources])
        count = len(free)
        if count <= _MOST_COMBINED:
            is_on = np.arange(2**count)[:, None] >> np.arange(count) & 1
        else:
            alone = (self._dispatch(sources[[one]], np.ones((1, 1), bool), 1 / _NEEDED) for one in free)
            free = free[np.argsort([cost[0] / max(power.sum(), _NEEDED) for power, cost in alone], kind="stable")]
            cheapest, one_more = np.tri(count, k=-1, dtype=int), np.eye(count + 1, count, k=-1, dtype=int)
            is_on = (cheapest[:, None] | one_more).reshape(-1, count)
        combinations = np.ones((len(is_on), len(sources)), bool)
        combinations[:, free] = is_on
        return combinations

    def _dispatch(self, sources: Indices, running: Mask, wanted: float) -> tuple[Floats, Floats]:
        """The powers, indexed [combination, source] as `running` is, and each combination's cost per hour.

        The cheapest pieces are used first. At equal prices those that run anyway come first, and a grid last.
        """
        offers = [self.offers[source] for source in sources]
        owner = np.repeat(np.arange(len(offers)), [len(offer.widths) for offer in offers])
        prices = np.concatenate([offer.prices for offer in offers])
        order = np.lexsort((self.can_stop[sources][owner], self.is_grid[sources][owner], prices.round(9)))
        owner, prices, widths = owner[order], prices[order], np.concatenate([offer.widths for offer in offers])[order]

        at_least = running * np.array([offer.least for offer in offers])
        rest = np.maximum(wanted - at_least.sum(axis=1, keepdims=True), 0)
        offered = np.minimum(widths, rest) * running[:, owner]
        taken = np.clip(rest - (offered.cumsum(axis=1) - offered), 0, offered)
        fixed = np.array([offer.cost_at_least for offer in offers]) + self.start_cost[sources] * self.can_stop[sources]
        return at_least + taken @ np.eye(len(offers))[owner], running @ fixed + taken @ prices
