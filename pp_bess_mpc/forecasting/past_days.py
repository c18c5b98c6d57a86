"""The last several days of the profiles, ranked by how much the net drew."""

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.forecasting.time_axis import Timeline
from pp_bess_mpc.grid.changes.profile_sources import Profile
from pp_bess_mpc.grid.model.demand import PHASE_P
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, numbers

DAYS = 7
"""How far back a forecast may look."""
_SIGN = {"load": 1.0, "sgen": -1.0, "gen": -1.0, "asymmetric_load": 1.0, "asymmetric_sgen": -1.0}


def _powers(table: str) -> list[str]:
    return PHASE_P if table in ASYMMETRIC.values() else ["p_mw"]


class PastDays:
    """Finds the hardest of the last days for each time of day. It never reads a place after the present one."""

    def __init__(self, net: Net, profiles: list[Profile], timeline: Timeline) -> None:
        assert timeline.axis is not None
        self.profiles = [one for one in profiles if one.is_written]
        self._day = timeline.whole_steps_per_day * timeline.stride
        self.first = max((profile.first for profile in self.profiles), default=0)
        """The first place at which every profile has values."""
        powers = {(table, name): numbers(net[table], name, 0.0) for table in _SIGN for name in _powers(table)}
        scaling = {table: numbers(net[table], "scaling", 0.0) for table in _SIGN}
        signed = {table: sign * numbers(net[table], "in_service", 0.0) for table, sign in _SIGN.items()}
        self._weights: list[tuple[Profile, Floats]] = []
        """For each profile, the MW of net demand that a unit of each of its values gives."""
        driven = [one for one in self.profiles if one.table in _SIGN and one.column in (*_powers(one.table), "scaling")]
        for one in driven:
            total = sum(powers[one.table, name] for name in _powers(one.table))
            other = total if one.column == "scaling" else scaling[one.table]
            self._weights.append((one, (signed[one.table] * other)[one.rows]))
        for one in driven:
            for name in _powers(one.table) if one.column == "scaling" else [one.column]:
                powers[one.table, name][one.rows] = 0.0
        self._constant_mw = sum(mw @ (signed[table] * scaling[table]) for (table, _), mw in powers.items())
        self._net_mw, self._is_read = np.zeros(len(timeline.axis)), np.zeros(len(timeline.axis), bool)

    def net_demand_mw(self, places: Indices) -> Floats:
        """Load less generation, roughly: enough to rank days by. NaN where a profile has a gap."""
        new = np.unique(places[~self._is_read[places]])
        if len(new):
            self._net_mw[new] = self._constant_mw + sum(profile.read(new) @ weight for profile, weight in self._weights)
            self._is_read[new] = True
        return self._net_mw[places]

    def same_time(self, now: int, places: Indices) -> Indices:
        """For each place, those at its time of day on the last days, indexed [day, place], the latest first.

        Where the profiles do not reach back so far, a later day stands in, or else the present.
        """
        latest = places - self._day * -((now - places) // self._day)
        past = latest - self._day * np.arange(DAYS)[:, None]
        return np.where(past >= self.first, past, np.where(latest >= self.first, latest, now))

    def extremes(self, now: int, places: Indices) -> tuple[Indices, Indices]:
        """For each place: where its time of day had the highest net demand, and where the lowest."""
        past = self.same_time(now, places)
        demand, each = self.net_demand_mw(past), np.arange(len(places))
        highest = np.where(np.isnan(demand), -np.inf, demand).argmax(axis=0)
        lowest = np.where(np.isnan(demand), np.inf, demand).argmin(axis=0)
        return past[highest, each], past[lowest, each]
