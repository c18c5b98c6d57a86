"""Laying a run's profiles and prices on one time axis, and finding their gaps."""

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import Fault
from pp_bess_mpc.forecasting.forecasters import Cautious, Forecaster, Persistence
from pp_bess_mpc.forecasting.past_days import PastDays
from pp_bess_mpc.forecasting.schedules import schedule_faults
from pp_bess_mpc.forecasting.time_axis import Timeline
from pp_bess_mpc.grid.changes.profile_sources import FrameProfile, Profile
from pp_bess_mpc.grid.changes.scheduled_columns import SCHEDULED
from pp_bess_mpc.grid.model.demand import TRACKED
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.simulation.inputs.settings import Settings


class Alignment:
    """What is wrong goes into `faults`, and what is assumed into `notes`."""

    def __init__(
        self,
        net: Net,
        settings: Settings,
        profiles: list[Profile],
        series: dict[str, pd.Series],
        steps: pd.Index | None,
    ) -> None:
        """`profiles` are the net's, and `series` the terms' prices and limits. Without `steps`, none is read."""
        self.faults: list[Fault] = []
        self.notes: list[str] = []
        self.profiles = profiles if steps is None else self._repeatable(profiles, steps)
        self.schedules: list[Profile] = []
        """The profiles of limits, availability, switching and costs."""
        self.forecasts: list[tuple[Profile, Forecaster]] = []
        """The profiles of powers and voltages, and the user's forecast frames, each with its way to be forecast."""
        frames = self._forecast_frames(net, settings)
        if steps is None:
            self.timeline = Timeline(pd.Index([]), {}, settings.step_minutes, 1)
            return

        indexes = {profile.origin: profile.labels(steps) for profile in self.profiles + frames}
        indexes |= {origin: values.index for origin, values in series.items()}
        self.timeline = timeline = Timeline(steps, indexes, settings.step_minutes, sum(settings.blocks))
        self.faults += timeline.faults
        if settings.whole_period:
            timeline.course = timeline.run
        if isinstance(settings.forecaster, Persistence | Cautious) and not _is_whole(timeline.steps_per_day):
            kind = type(settings.forecaster).__name__.lower()
            problem = f"{kind} needs a whole number of steps a day, not {timeline.steps_per_day:g}"
            self.faults.append(Fault("the controller", None, "forecast", problem, "Choose another step or forecast"))
        if timeline.axis is None:
            return

        refused = {fault.table for fault in timeline.faults}
        for profile in self.profiles:
            if (profile.table, profile.column) in SCHEDULED and profile.origin not in refused:
                profile.align(timeline.axis, steps)
                self.schedules.append(profile)
                self.faults += schedule_faults(net, profile, timeline.course)

        foreseen = set(self.schedules if settings.foresee_schedules else ())
        powers = [one for one in self.profiles if is_power(one) and one not in foreseen]
        self.forecasts = [(one, settings.forecaster) for one in powers] + [(one, Forecaster()) for one in frames]
        for profile, forecaster in self.forecasts:
            if profile.origin not in refused:
                profile.align(timeline.axis, steps)
                needed = forecaster.needs(profile, timeline)
                self.faults += profile.gaps(needed[needed >= profile.first])
        if frames and not _cells(powers) <= _cells(frames):
            self.notes.append("Profiles that the forecast frames leave out are forecast perfectly.")

        for origin, values in series.items():
            if origin not in refused:
                self.faults += _gaps(origin, values, timeline.axis[timeline.course])

    def past_days(self, net: Net) -> PastDays | None:
        """Call only if the input has no faults. None without a time axis."""
        if self.timeline.axis is None:
            return None
        return PastDays(net, [profile for profile, _ in self.forecasts], self.timeline)

    def _repeatable(self, profiles: list[Profile], steps: pd.Index) -> list[Profile]:
        """Those that can be read ahead without changing what the run then gets."""
        kept = []
        for profile in profiles:
            if profile.is_repeatable(steps[0]):
                kept.append(profile)
            else:
                self.notes.append(
                    f"{profile.origin}: its data source answers differently each time that it is asked, so it is not "
                    "asked ahead, and each plan holds the present value."
                )
        return kept

    def _forecast_frames(self, net: Net, settings: Settings) -> list[Profile]:
        """The user's own forecasts, as profiles that no controller writes."""
        profiles: list[Profile] = []
        for (table, name), frame in settings.frames.items():
            origin = f"the forecast frame for {table}.{name}"
            if name not in TRACKED.get(table, ()):
                self.faults.append(Fault(origin, None, "", "this cannot be forecast", 'Use a key such as "load.p_mw"'))
            elif len(unknown := frame.columns.difference(net[table].index, sort=False)):
                problem = f"net.{table} has no index {listed(unknown)}"
                self.faults.append(Fault(origin, None, "columns", problem, "Label the columns by element index"))
            elif not frame.empty:
                rows = net[table].index.get_indexer(frame.columns)
                about = origin, table, name, frame.columns, rows
                profiles.append(FrameProfile(*about, frame, np.arange(len(rows)), is_written=False))
        return profiles


def is_power(profile: Profile) -> bool:
    """Whether it drives a power or a voltage that the load flow is given."""
    return profile.column in TRACKED.get(profile.table, ())


def _cells(profiles: list[Profile]) -> set[tuple[str, str, int]]:
    return {(one.table, one.column, row) for one in profiles for row in one.rows}


def _gaps(origin: str, values: pd.Series, needed: pd.Index) -> list[Fault]:
    gaps = needed[~np.isfinite(numbers(values.reindex(needed).to_frame("value"), "value"))]
    return [Fault(origin, None, "", f"it is NaN at time step {listed(gaps, 3)}", "Fill the gaps")] if len(gaps) else []


def _is_whole(number: float) -> bool:
    return number >= 1 and abs(number - round(number)) < 1e-9
