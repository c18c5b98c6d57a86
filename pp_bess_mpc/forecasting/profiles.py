"""The profiles over the horizon, checked in each step against what the net's controllers really write."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.forecasting.forecasters import Forecaster
from pp_bess_mpc.forecasting.time_axis import Timeline, block_means
from pp_bess_mpc.grid.changes.profile_sources import Profile
from pp_bess_mpc.grid.inventory import Column
from pp_bess_mpc.grid.model.demand import TRACKED, Forecast
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.grid.tables import Net, floats

_SAME = 1e-6
"""Values that differ by less than this share are the same. It allows for columns in single precision."""
_REMEDY = 'Give your own forecast, such as forecast={{"{}.{}": frame}}.'


def forecast_at(profiles: list[Profile], places: Indices, keep_gaps: bool = False) -> Forecast:
    """The profiles' own values at these places, as the later blocks of a forecast. A gap counts as 0 unless kept."""
    forecast: Forecast = {}
    for profile in profiles:
        values = profile.read(places)
        entry = profile.rows, values if keep_gaps else np.nan_to_num(values)
        forecast.setdefault((profile.table, profile.column), []).append(entry)
    return forecast


class ProfileForecast:
    """Forecasts each value from its profile, for as long as the net holds what that profile says.

    Any other value is *held*: the plan expects it to stay as it is now. A note tells the user of each.
    """

    def __init__(
        self,
        net: Net,
        forecasts: list[tuple[Profile, Forecaster]],
        timeline: Timeline,
        explained: list[tuple[str, str, Indices]],
        note: Callable[[str], None],
    ) -> None:
        """`explained` are the tables, columns and rows whose changes need no note, such as a regulator's."""
        self._forecasts, self._timeline, self._note = forecasts, timeline, note
        columns = [(table, name) for table, names in TRACKED.items() for name in names if len(net[table])]
        self._may_change = {(table, name): np.zeros(len(net[table]), bool) for table, name in columns}
        """The rows whose changes are expected, or have been noted already."""
        self._refuted = {column: rows.copy() for column, rows in self._may_change.items()}
        """The rows in which the net has not held what the profiles say."""
        self._confirmed = {column: rows.copy() for column, rows in self._may_change.items()}
        """The rows in which the net has held a value other than 0."""
        self._given = {column: rows.copy() for column, rows in self._may_change.items()}
        """The rows for which the user has given a forecast."""
        self._written: dict[Column, list[Profile]] = {}
        self._last_seen: dict[Column, Floats] = {}
        for table, name, rows in explained + [(one.table, one.column, one.rows) for one, _ in forecasts]:
            if (table, name) in self._may_change:
                self._may_change[table, name][rows] = True
        for profile, _ in forecasts:
            if profile.is_written:
                self._written.setdefault((profile.table, profile.column), []).append(profile)
            else:
                self._given[profile.table, profile.column][profile.rows] = True

    def start_step(self, label: Any, places: Indices | None, blocks: Sequence[int]) -> None:
        """`places` are those of the horizon's steps on the time axis."""
        self._label, self._places, self._blocks = label, places, blocks
        self._forecast: Forecast | None = None

    def forecast(self, net: Net) -> Forecast:
        """The values in the blocks after the first. Call before each plan, once our overrides are given back."""
        if len(self._blocks) == 1:
            return {}
        self._notice_changes(net)
        if self._places is None:
            return {}
        refuted = [self._refutes_profiles(net, column, self._places[:1]) for column in self._written]
        if self._forecast is None or any(refuted):
            self._forecast = self._look_ahead(net, self._places)
        return self._forecast

    def _look_ahead(self, net: Net, places: Indices) -> Forecast:
        forecast: Forecast = {}
        for profile, forecaster in self._forecasts:
            column = profile.table, profile.column
            if profile.is_written and self._refuted[column][profile.rows].all():
                continue
            later = forecaster.later(profile, places, self._timeline)
            if not np.isfinite(later.sum()):
                raise BessError(
                    f"The forecast of {profile.table}.{profile.column} from {profile.origin} at time step "
                    f"{self._label} holds NaN. Fill the gaps in the profile or the forecast."
                )
            rows, held = profile.rows, self._held(net, profile, later)
            if held.any():
                rows, later = rows[~held], later[:, ~held]
            forecast.setdefault(column, []).append((rows, block_means(later, self._blocks[1:])))
        return forecast

    def _refutes_profiles(self, net: Net, column: Column, present: Indices) -> bool:
        """Whether the net differs from the profiles in a row that agreed so far. Such rows are held from now on."""
        (table, name), refuted = column, self._refuted[column]
        real = floats(net[table], name)
        foreseen = real.copy()
        for profile in self._written[column]:
            if profile.is_a_target:
                foreseen[profile.rows] = real[profile.rows]
            elif not refuted[profile.rows].all():
                foreseen[profile.rows] = profile.read(present)[0]
        wrong = (np.abs(real - foreseen) > _SAME * np.abs(foreseen)) & ~refuted
        self._confirmed[column] |= real != 0
        if wrong.any():
            refuted |= wrong
            problem = "the net does not hold what the profile says, so each plan holds the present value"
            self._note_rows(net, column, wrong, problem)
        return bool(wrong.any())

    def _held(self, net: Net, profile: Profile, later: Floats) -> Mask:
        """Which of the profile's rows keep their present value in the plan.

        A controller with code of its own may convert its data. A 0 would not show that, so its rows are held
        until it has written another value.
        """
        column = profile.table, profile.column
        if not profile.is_written:
            return np.zeros(len(profile.rows), bool)
        held = self._refuted[column][profile.rows]
        if profile.may_be_altered:
            unproven = ~held & ~self._confirmed[column][profile.rows] & later.any(axis=0)
            if (unproven & ~self._given[column][profile.rows]).any():
                self._note(
                    f"{profile.origin} has its own way of writing its profile, so plans hold each 0 that it writes "
                    f"until another value has shown that it follows the profile. {_REMEDY.format(*column)}"
                )
            held = held | unproven
        return held

    def _notice_changes(self, net: Net) -> None:
        """Name the values that have changed since the last plan held them."""
        for column, may_change in self._may_change.items():
            now = floats(net[column[0]], column[1])
            before = self._last_seen.get(column)
            if before is not None and now.tobytes() == before.tobytes():
                continue
            self._last_seen[column] = now.copy()
            if before is not None and (changed := (np.abs(now - before) > 0) & ~may_change).any():
                may_change |= changed
                problem = "it changes with no profile to foresee it by, so each plan holds the present value"
                self._note_rows(net, column, changed, problem)

    def _note_rows(self, net: Net, column: Column, rows: Mask, problem: str) -> None:
        table, name = column
        if len(labels := net[table].index[rows & ~self._given[column]]):
            self._note(f"{table} {listed(labels)}, {name}: {problem}. {_REMEDY.format(*column)}")
