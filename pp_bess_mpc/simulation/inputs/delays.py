"""Whether each flexible load's power can serve its profile within its delay."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.flexible_loads import least_backlog, not_yet_due, steps_within
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.forecasting.time_axis import Timeline
from pp_bess_mpc.grid.changes.profile_sources import Profile
from pp_bess_mpc.grid.rows.units import DELAY, flexible_loads
from pp_bess_mpc.grid.tables import Net, numbers

_ROUNDING = 1e-6
"""A load is late only by more than this share of the most that one of its steps asks for."""


def delay_faults(
    net: Net,
    dispatched: dict[str, Indices],
    profiles: Sequence[Profile],
    timeline: Timeline,
    steps: pd.Index,
    hours: float,
) -> list[Fault]:
    """`profiles` are aligned with the timeline. `steps` are those of the run, and `hours` the length of each."""
    rows, delay = flexible_loads(net, dispatched), numbers(net.load, DELAY)
    rows = rows[(delay[rows] >= 0) & np.isfinite(delay[rows])]
    if not len(rows):
        return []

    def course(name: str, none: float) -> Floats:
        """A column of `net.load`, indexed [step, flexible load], with `none` in place of NaN."""
        values = np.tile(numbers(net.load, name)[rows], (len(steps), 1))
        for profile in (one for one in profiles if (one.table, one.column) == ("load", name)):
            ours, theirs = np.nonzero(rows[:, None] == profile.rows)
            if len(ours):
                values[:, ours] = profile.read(timeline.run)[:, theirs]
        return np.where(np.isnan(values), none, values)

    asked = hours * np.maximum(course("p_mw", 0.0) * course("scaling", 1.0) * course("in_service", 1.0), 0)
    most = np.minimum(hours * course("max_p_mw", np.inf), asked.sum(axis=0))
    late = least_backlog(np.zeros(len(rows)), asked, most) - not_yet_due(asked, steps_within(delay[rows], hours))
    is_late = late > _ROUNDING * asked.max(axis=0)
    return [
        Fault(
            "load",
            net.load.index[rows[load]],
            DELAY,
            f"max_p_mw cannot serve what is asked for in time: it is first late at time step "
            f"{steps[is_late[:, load].argmax()]}, and by up to {late[:, load].max():.3g} MWh",
            "Raise max_p_mw or the delay",
        )
        for load in np.flatnonzero(is_late.any(axis=0))
    ]
