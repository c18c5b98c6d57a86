"""A reserve of power: what the batteries could still deliver to the grid. In an island the running sets count too."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.battery import ENERGY, P
from pp_bess_mpc.devices.device import LimitName
from pp_bess_mpc.devices.formulation import Formulation, Values
from pp_bess_mpc.devices.generators import Generators
from pp_bess_mpc.devices.reserve_offers import OFFER
from pp_bess_mpc.devices.sizes import CAPACITY, RATING
from pp_bess_mpc.mpc.limits.bottlenecks import UP, Bottleneck, passing
from pp_bess_mpc.mpc.limits.contracts import BatteryContract
from pp_bess_mpc.mpc.limits.network_limits import PowerLimit
from pp_bess_mpc.solvers.linear import Linear, Variables

_EVEN_SHARES = 1e-3
"""The square of each battery's share of a reserve counts as a loss of this size, so that the shares are unique."""


@dataclass(frozen=True, eq=False)
class PowerReserve(BatteryContract):
    """One row: the power that must be free in one `way`, and can be kept up for `hours`."""

    way: str
    hours: float
    agreed: Floats
    """The part of that power which is fixed, and is no offer of the plan, indexed [block, 1]."""
    per_offer: Floats
    """What a unit of each paid reserve's offer adds to it, indexed [block, product]."""
    able: Mask
    """The batteries that count, indexed [block, battery]."""
    bottlenecks: Sequence[Bottleneck] = ()
    sets: Sequence[Generators] = ()
    slack_sets: Sequence[PowerLimit] = ()
    """In an island, the sets add their headroom. A slack's headroom reaches to its P limits."""

    @property
    def _applies(self) -> Mask:
        return (self.agreed > 0) | self.per_offer.any(axis=1, keepdims=True)

    def offered(self, values: Values, blocks: int) -> Floats:
        """The power that the offers claim in the first blocks."""
        return (self.per_offer[:blocks] * values[OFFER][:blocks]).sum(axis=1) if OFFER in values else np.zeros(blocks)

    def excess(self, values: Values, v: Complexes) -> Floats:
        blocks = len(v)
        needed = self.agreed[:blocks, 0] + self.offered(values, blocks)
        free = self._of_batteries(values, v).sum(axis=1) + self._of_sets(values, v)
        return np.where(self._applies[:blocks], (needed - free)[:, None], -np.inf)

    def _of_batteries(self, values: Values, v: Complexes) -> Floats:
        fleet, ratings, (p, energy) = self.batteries.fleet, self.batteries.limits.ratings, self._course(values, len(v))
        most_down, most_up, least = (
            np.atleast_2d(one)[: len(p)] for one in (ratings.max_charge, ratings.max_discharge, ratings.min_energy)
        )
        if self.way == UP:
            free, free_energy = most_up + p, (energy - least) * fleet.eta_discharge
        else:
            free, free_energy = most_down - p, (fleet.capacity - energy) / fleet.eta_charge
        free = np.maximum(np.minimum(free, free_energy / self.hours) if self.hours else free, 0.0) * self.able[: len(p)]
        if not self.bottlenecks:
            return free
        effect = np.vstack([one.effect(self.way) for one in self.bottlenecks])
        return passing(free, effect, np.hstack([one.room(self.way, values, v) for one in self.bottlenecks]))

    def _of_sets(self, values: Values, v: Complexes) -> Floats:
        free = np.zeros(len(v))
        for units in self.sets:
            free += units.headroom(values, self.way == UP)[: len(v)].sum(axis=1)
        for slack in self.slack_sets:
            room = -slack.excess(values, v)[:, int(self.way != UP)]
            free += np.where(np.isfinite(room), np.maximum(room, 0.0), 0.0)
        return free

    def formulate(self, formulation: Formulation, rows: Indices, v: Complexes) -> None:
        program, applies = formulation.program, self._applies
        short = self._excess(formulation, applies, min(formulation.hours[0, 0], self.hours or np.inf))
        held = self._shares(formulation, short).total() + short
        for units in self.sets:
            held += units.planned_headroom(formulation, self.way == UP).total()
        for slack in self.slack_sets:
            row = int(self.way != UP)
            most, power = slack.most[:, [row]], PowerLimit.DIRECTION[row] * slack.planned(formulation)
            held += np.where(np.isfinite(most), most, 0.0) - power * np.isfinite(most).astype(float)
        if self.per_offer.size:
            held -= (formulation.planned[OFFER] * self.per_offer).total()
        program.require(self.name, held >= self.agreed, applies)

    def _shares(self, formulation: Formulation, short: Variables) -> Linear:
        """Each battery's share of the reserve, within its free power, its energy and the bottlenecks."""
        fleet, program, counts = self.batteries.fleet, formulation.program, self.able & self._applies
        p, energy = formulation.planned[P], formulation.planned[ENERGY]
        ratings, sized = self.batteries.limits.ratings, partial(self.batteries.in_proportion, formulation)
        if self.way == UP:
            free = p + sized(RATING, ratings.max_discharge)
            free_energy = (energy - ratings.min_energy) * fleet.eta_discharge
        else:
            free = -p + sized(RATING, ratings.max_charge)
            free_energy = (-energy + sized(CAPACITY, fleet.capacity)) * (1 / fleet.eta_charge)

        share = program.variables((self.name, "shares"), len(fleet))
        program.hold_at_zero(share, ~counts)
        program.require((self.name, "power"), share <= free, counts)
        if self.hours:
            program.require((self.name, "energy"), self.hours * share <= free_energy, counts)
        for number, bottleneck in enumerate(self.bottlenecks):
            bottleneck.formulate(formulation, (self.name, "bottleneck", number), self.way, share, short, self._applies)
        formulation.pay_for_square(share, _EVEN_SHARES * formulation.prices.loss)
        return share

    def named_excesses(self, rows: Indices) -> dict[Hashable, Sequence[LimitName]]:
        base = self.batteries.fleet.base_mva
        size = base * float(self.agreed.max()) or np.nan
        return {self.name: [LimitName("Reserve", "storage", None, "MW", base, size)]}
