"""What the controller expects the profiles to do. The present step is always known exactly."""

import zlib
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Array, Indices
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.forecasting.past_days import DAYS, PastDays
from pp_bess_mpc.forecasting.time_axis import Timeline
from pp_bess_mpc.grid.changes.profile_sources import Profile


class Forecaster:
    """The perfect forecast, and the base of the others."""

    def later(self, profile: Profile, places: Array, timeline: Timeline) -> Array:
        """The values at `places[1:]` as they are expected at `places[0]`, indexed [step, element]."""
        return profile.read(places[1:])

    def needs(self, profile: Profile, timeline: Timeline) -> Array:
        """The places that a run reads, to be checked for gaps."""
        return timeline.course

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"


class MovingAverage(Forecaster):
    """A `forecast` that takes each later step as the centred mean of the true profile, as the paper does.

    It reads the future, so it flatters a controller. `"persistence"` does not.

    Args:
        window: The number of steps in the mean. It must be odd, so that it has a centre.
    """

    def __init__(self, window: int = 5) -> None:
        if not isinstance(window, Integral) or window < 1 or window % 2 == 0:
            raise BessError(
                f"MovingAverage: window is {window!r}. Give an odd number of steps, so that it has a centre."
            )
        self.window: int = int(window)

    def later(self, profile: Profile, places: Array, timeline: Timeline) -> Array:
        around = places[1:, None] + self._offsets(timeline)
        if around.min() >= profile.first and around.max() < len(profile.axis):
            return profile.read(around.ravel()).reshape(*around.shape, -1).sum(axis=1) / self.window
        inside = (around >= profile.first) & (around < len(profile.axis))
        values = profile.read(np.where(inside, around, places[1:, None]).ravel()).reshape(*around.shape, -1)
        return (inside[:, :, None] * values).sum(axis=1) / inside.sum(axis=1, keepdims=True)

    def _offsets(self, timeline: Timeline) -> Array:
        reach = self.window // 2 * timeline.stride
        return np.arange(-reach, reach + 1, timeline.stride)

    def needs(self, profile: Profile, timeline: Timeline) -> Array:
        around = np.union1d(timeline.course[1:, None] + self._offsets(timeline), timeline.run)
        return around[around < len(profile.axis)]


class Persistence(Forecaster):
    """The same time on the latest day that has already happened. Where the profile has none, the present value."""

    def later(self, profile: Profile, places: Array, timeline: Timeline) -> Array:
        day, now = round(timeline.steps_per_day) * timeline.stride, places[0]
        days_back = np.maximum(-((now - places[1:]) // day), 1)
        past = places[1:] - days_back * day
        return profile.read(np.where(past >= profile.first, past, now))

    def needs(self, profile: Profile, timeline: Timeline) -> Array:
        return _past(timeline.run, timeline, 1)


class Cautious(Forecaster):
    """Each later step is as on the hardest of the last days: that with the largest import or export at its time."""

    past_days: PastDays
    """The run sets this, since the choice depends on all profiles together."""
    _chosen: tuple[bytes, Indices] = b"", np.zeros(0, int)
    """The last horizon that was asked for, and the past places that stand in for it in every profile."""

    def later(self, profile: Profile, places: Array, timeline: Timeline) -> Array:
        if self._chosen[0] != places.tobytes():
            highest, lowest = self.past_days.extremes(places[0], places[1:])
            imports_more = self.past_days.net_demand_mw(highest) >= -self.past_days.net_demand_mw(lowest)
            self._chosen = places.tobytes(), np.where(imports_more, highest, lowest)
        return profile.read(self._chosen[1])

    def needs(self, profile: Profile, timeline: Timeline) -> Array:
        return _past(timeline.run, timeline, DAYS)


class NoisyForecast(Forecaster):
    """A `forecast` that takes each later power as the true one times 1 plus a normal error.

    The error is drawn anew for each plan, step and element. It never turns a power's sign.

    Args:
        error: The error's standard deviation, as a fraction: 0.1 is 10 %.
        seed: A whole number, 0 or more. The draw depends only on it, the profile and the time step, so a run can be
            repeated or resumed.
    """

    def __init__(self, error: float = 0.1, seed: int = 0) -> None:
        if not isinstance(error, Real) or not 0 <= float(error) < np.inf:
            raise BessError(f"NoisyForecast: error is {error!r}. Give a fraction such as 0.1 for 10 %.")
        if not isinstance(seed, Integral) or seed < 0:
            raise BessError(f"NoisyForecast: seed is {seed!r}. Give a whole number, 0 or more.")
        self.error: float = float(error)
        self.seed: int = int(seed)

    def later(self, profile: Profile, places: Array, timeline: Timeline) -> Array:
        values = profile.read(places[1:])
        if not profile.column.endswith(("_mw", "_mvar", "scaling", "loading_percent")):
            return values
        name = zlib.crc32(f"{profile.table} {profile.column} {profile.elements[0]}".encode())
        draw = np.random.default_rng([self.seed, name, places[0]]).standard_normal(values.shape)
        return values * np.maximum(1 + self.error * draw, 0.0)


class _Function(Forecaster):
    """Calls `function(table, column, past, steps)`, where `past` ends with the present step."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def later(self, profile: Profile, places: Array, timeline: Timeline) -> Array:
        before = _past(places[:1], timeline, DAYS)
        before = before[before >= profile.first]
        past = pd.DataFrame(profile.read(before), profile.axis[before], profile.elements)
        steps = profile.axis[places[1:]]
        answer = self.function(profile.table, profile.column, past, steps)
        try:
            if isinstance(answer, pd.DataFrame | pd.Series):
                answer = answer.loc[profile.elements] if answer.ndim == 1 else answer.loc[steps, profile.elements]
            return np.broadcast_to(np.asarray(answer, float), (len(steps), len(profile.elements)))
        except (KeyError, TypeError, ValueError) as error:
            raise BessError(
                f"The forecast function's answer for {profile.table}.{profile.column} does not fit ({error}). "
                "Return a row for each of `steps` and a column for each of `past.columns`."
            ) from error

    def needs(self, profile: Profile, timeline: Timeline) -> Array:
        return _past(timeline.run, timeline, DAYS)


def _past(run: Array, timeline: Timeline, days: int) -> Array:
    """These places, and those of so many days before them, in order."""
    reach = round(days * timeline.steps_per_day) * timeline.stride
    return np.union1d(np.arange(run.max(), max(run.min() - reach, 0) - 1, -timeline.stride), run)


_NAMED = {"perfect": Forecaster, "moving_average": MovingAverage, "persistence": Persistence, "cautious": Cautious}


def as_forecaster(forecast: Any) -> tuple[Forecaster, dict[tuple[str, str], pd.DataFrame]]:
    """The forecaster, and the user's own frames by table and column."""
    if isinstance(forecast, Forecaster):
        return forecast, {}
    if isinstance(forecast, str) and forecast in _NAMED:
        return _NAMED[forecast](), {}
    if isinstance(forecast, Mapping) and all(isinstance(frame, pd.DataFrame) for frame in forecast.values()):
        keys: list[Any] = [tuple(key.split(".")) if isinstance(key, str) else key for key in forecast]
        if all(isinstance(key, tuple) and len(key) == 2 for key in keys):
            return Forecaster(), dict(zip(keys, forecast.values(), strict=True))
    if callable(forecast) and not isinstance(forecast, type):
        return _Function(forecast), {}
    shown = repr(forecast) if isinstance(forecast, str | type) else f"a {type(forecast).__name__}"
    raise BessError(
        f"forecast is {shown}. Give one of {', '.join(map(repr, _NAMED))}, MovingAverage(...), NoisyForecast(...), "
        'a dict such as {"load.p_mw": frame}, or a function.'
    )
