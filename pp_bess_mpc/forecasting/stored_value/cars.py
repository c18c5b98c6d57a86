"""Cars: batteries whose energy is not all of use later.

Either they cannot discharge, or they leave, and a profile writes their SoC anew when they come back.
"""

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.forecasting.profiles import forecast_at
from pp_bess_mpc.forecasting.time_axis import Timeline
from pp_bess_mpc.grid.changes.profile_sources import FrameProfile, Profile, Sources
from pp_bess_mpc.grid.changes.scheduled_columns import ARRIVAL_SOC, SCHEDULED
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.physics.fleet import Fleet


def storage_schedules(net: Net, timeline: Timeline) -> list[Profile]:
    """The schedules of `net.storage` that are frames, and that pandapower's own code writes.

    Only those can safely be read a day beyond the horizon.
    """
    if timeline.axis is None:
        return []
    profiles = (one for one in Sources(net).profiles if isinstance(one, FrameProfile) and not one.may_be_altered)
    found: list[Profile] = [one for one in profiles if one.table == "storage" and ("storage", one.column) in SCHEDULED]
    for profile in found:
        profile.align(timeline.axis, timeline.axis[timeline.run])
    return found


class Cars:
    """What the schedules of `net.storage` say of the steps ahead. Arrays are in per unit, indexed [step, battery]."""

    def __init__(self, net: Net, schedules: list[Profile], rows: Indices, fleet: Fleet, ahead: Indices | None) -> None:
        """`rows` are the batteries in `net.storage`. `ahead` are the places of the horizon and the day after it."""
        steps = 1 if ahead is None else len(ahead)
        columns = Columns(net, {} if ahead is None else forecast_at(schedules, ahead[1:], keep_gaps=True), steps)
        by_step, self._fleet = np.zeros((steps, 1)), fleet

        def read(name: str, none: float) -> Floats:
            return columns.limit("storage", name, none)[..., rows] + by_step

        rating, least, most = read("sn_mva", np.inf), read("min_p_mw", -np.inf), read("max_p_mw", np.inf)
        is_there = (read("in_service", 1) != 0) & ((least != 0) | (most != 0))
        self._can_give = np.minimum(-least, rating) * is_there / fleet.base_mva
        self._can_take = np.minimum(most, rating) * is_there / fleet.base_mva
        self._floor = read("min_e_mwh", 0) * is_there / fleet.base_mva
        self._only_charges: Mask = (least >= 0).all(axis=0) & is_there.any(axis=0)

        soc_percent = np.full((steps, len(net["storage"])), np.nan)
        for written, values in columns.forecast.get(ARRIVAL_SOC, ()):
            soc_percent[1:, written] = values
        self._is_reset = ~np.isnan(soc_percent[:, rows]) & ~(is_there & np.roll(is_there, 1, axis=0))
        """Where a profile's SoC takes the place of the battery's own."""
        self.is_car: Mask = self._only_charges | self._is_reset.any(axis=0)

    def use_of_energy(
        self, later: slice, step_hours: float, energy: Floats, deficit: Floats, buying: Floats
    ) -> tuple[Floats, Floats]:
        """By battery: how much of its energy at the horizon's end can be used, and the price of buying it later.

        Both are infinite for a battery that is no car. `later` selects the steps after the horizon.
        By battery, `energy` is what it holds now, and `deficit` the load that it could cover.
        `buying` is the price per MWh, indexed [step, battery].
        """
        fleet, is_kept = self._fleet, np.cumsum(self._is_reset[later], axis=0) == 0
        floor = self._floor[later] * is_kept
        given = np.minimum(self._can_give[later], deficit) * is_kept * step_hours / fleet.eta_discharge
        usable, price = np.full((2, len(fleet)), np.inf)
        for battery in np.flatnonzero(self._only_charges | ~is_kept.all(axis=0)):
            usable[battery] = (floor + given.cumsum(axis=0))[:, battery].max(initial=0.0)
            until_due = slice(floor[:, battery].argmax() + 1) if floor[:, battery].any() else slice(None)
            taken = (self._can_take[later] * is_kept)[until_due, battery] * step_hours * fleet.eta_charge[battery]
            prices = buying[later][until_due, battery]
            cheapest_first = np.argsort(prices)
            missing = max(floor[:, battery].max(initial=0.0) - energy[battery], 0.0)
            last_needed = np.searchsorted(taken[cheapest_first].cumsum(), missing, side="right")
            price[battery] = np.r_[prices[cheapest_first], np.inf][last_needed]
        return usable, price
