"""For the built-in plant: writing each step's profiles into the net, and finding the steps that form a span."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Indices
from pp_bess_mpc.grid.changes.profile_sources import Profile, controllers, targets
from pp_bess_mpc.grid.changes.scheduled_columns import ARRIVAL_SOC
from pp_bess_mpc.grid.inventory import Use, columns
from pp_bess_mpc.grid.model.demand import Forecast
from pp_bess_mpc.grid.rows.dispatch import TABLES
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.rows.units import chosen_power, flexible_loads
from pp_bess_mpc.grid.tables import Net, write
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.steps import Span

_POWERS = columns(Use.DEMAND) - columns(Use.NETWORK | Use.DEVICES | Use.ROLES | Use.SCHEDULE)
_READ_BY_STEP = _POWERS | {column for column in columns(Use.COSTS) if column[0] == "poly_cost"}
"""The columns that may change within a span."""
_VALUES = 200_000
"""A span's steps times its buses and elements are at most this, so that its arrays fit the processor's cache."""
_GROWTH = 8
"""A span is at most so many times as long as the decided part of the one before. So little is read in vain."""


class Spans:
    """All controllers but the `owner` must be pandapower's own ConstControls."""

    def __init__(self, net: Net, owner: object, setup: Setup, steps: Sequence[Any]) -> None:
        self._steps, self._places = steps, setup.timeline.run
        profiles = {profile.writer: profile for profile in setup.profiles}
        self._writers: list[tuple[Any, Profile | None]] = [
            (controller, profiles.get(index))
            for index, controller in controllers(net)
            if controller is not owner and controller.data_source is not None and len(targets(controller)[1])
        ]
        self._by_step = [one for one in profiles.values() if (one.table, one.column) in _READ_BY_STEP]
        self._ends = self._changes([one for one in profiles.values() if one not in self._by_step])
        size = (3 if setup.roles.three_phase else 1) * len(net["bus"]) + len(net["load"]) + len(net["sgen"])
        self._longest = max(_VALUES // size, 1)
        # Steps go one by one if a profile writes an SoC, or if a controller's data cannot be read ahead.
        is_unforeseen = ARRIVAL_SOC in setup.driven or any(profile is None for _, profile in self._writers)
        if is_unforeseen or _depends_on_the_last_step(net, setup.roles):
            self._longest = 1

    def _changes(self, profiles: list[Profile]) -> Indices:
        """The numbers of the steps in which any of these profiles takes another value, and the run's end."""
        changed = np.zeros(len(self._steps) - 1, bool)
        for profile in profiles:
            values = profile.read(self._places)
            changed |= ((values[1:] != values[:-1]) & ~(np.isnan(values[1:]) & np.isnan(values[:-1]))).any(axis=1)
        return np.r_[1 + np.flatnonzero(changed), len(self._steps)]

    def write_profiles(self, net: Net, number: int) -> None:
        """Write what the controllers would in this step. Powers are written directly, which is much faster."""
        for controller, profile in self._writers:
            if profile is not None and (profile.table, profile.column) in _POWERS:
                write(net[profile.table], profile.column, profile.rows, profile.read(self._places[[number]])[0])
            else:
                controller.time_step(net, self._steps[number])

    def starting_at(self, number: int, most: int, last_decided: int) -> Span:
        """A span of at `most` so many steps. `last_decided` is how many the policy decided of the span before."""
        next_change = self._ends[np.searchsorted(self._ends, number, side="right")]
        end = min(next_change, number + min(most, self._longest, _GROWTH * last_decided))
        powers: Forecast = {}
        for profile in self._by_step if end > number + 1 else ():
            later = profile.read(self._places[number + 1 : end])
            powers.setdefault((profile.table, profile.column), []).append((profile.rows, later))
        return Span(self._steps[number:end], number, powers, has_result_tables=False)


def _depends_on_the_last_step(net: Net, roles: Roles) -> bool:
    """Whether a step's setpoints wait for the load flow or the accounts of the one before."""
    units = [chosen_power(net, roles.dispatched, table) for table in TABLES]
    return bool(roles.converters) or any(map(len, [*units, flexible_loads(net, roles.dispatched)]))
