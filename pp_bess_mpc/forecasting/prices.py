"""The terms' view of the present horizon: its prices and limits, its calendar, and the run so far."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices, leading
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.forecasting.history import History, Past
from pp_bess_mpc.forecasting.time_axis import block_means
from pp_bess_mpc.mpc.clock import DAY, MINUTE, Clock, as_times
from pp_bess_mpc.mpc.terms import Price


class PriceOutlook:
    """Reads a number or a Series over the horizon. Call `move_to` for each new horizon.

    Prices are known in advance, unless a term says when they are published.
    """

    def __init__(self, axis: pd.Index | None, history: History, step_minutes: float, stride: int = 1) -> None:
        """`stride` is the number of places on the axis from one time step to the next."""
        self.history, self.step_minutes = history, step_minutes
        self._axis, self._stride = axis, stride
        self._aligned: dict[int, tuple[pd.Series, Floats]] = {}
        """Each Series on the time axis, by its id. The Series is kept too, so that no other can take that id."""
        self._filled: dict[int, Floats] = {}
        """The same, with the gaps filled."""
        self._peaks: dict[object, tuple[int, float]] = {}
        """By meter and price: how many steps have been looked through, and the highest charge in them."""

    def move_to(self, label: Any, places: Indices | None, blocks: tuple[int, ...]) -> None:
        """`places` are those of the horizon's steps on the axis, and `label` is the first step's."""
        self._label, self.places, self.blocks = label, places, blocks
        self._clock: Clock | None = None

    @property
    def hours(self) -> Floats:
        return np.array(self.blocks) * (self.step_minutes / 60)

    def values(self, data: Price, published: int | None = None) -> Floats:
        """Its mean in each block. `published` is the minute of the day at which tomorrow's values come out."""
        if not isinstance(data, pd.Series):
            return np.full(len(self.blocks), float(data))
        return block_means(self.by_step(data) if published is None else self._known(data, published), self.blocks)

    def by_step(self, data: Price) -> Floats:
        """Its value in each time step of the horizon."""
        if not isinstance(data, pd.Series):
            return np.full(sum(self.blocks), float(data))
        return self._on_axis(data)[self.places]

    def in_the_past(self, data: Price, first: int) -> Floats:
        """Its value in each step that has been run, leaving out the `first` so many."""
        if not isinstance(data, pd.Series):
            return np.full(len(self.history) - first, float(data))
        return data.reindex(self.history.labels()[first:]).to_numpy(float)

    def _on_axis(self, data: pd.Series) -> Floats:
        if self.places is None or self._axis is None:
            raise BessError("A Series needs a time step, and run_control alone has none. Give a number instead.")
        if id(data) not in self._aligned:
            self._aligned[id(data)] = data, data.reindex(self._axis).to_numpy(float)
        return self._aligned[id(data)][1]

    def _known(self, data: pd.Series, published: int) -> Floats:
        """By time step. Where a price is not yet out, that at the same time of the last known day stands in."""
        if id(data) not in self._filled:
            self._filled[id(data)] = pd.Series(self._on_axis(data)).ffill().bfill().to_numpy()
        assert self.places is not None
        local, in_order = self._local_times
        day, time = np.divmod(local[self.places], DAY)
        last_day = day[0] + (time[0] >= published * MINUTE)
        stand_in = np.searchsorted(in_order, last_day * DAY + time)
        last_known = np.searchsorted(in_order, (last_day + 1) * DAY) - 1
        return self._filled[id(data)][np.where(day > last_day, np.minimum(stand_in, last_known), self.places)]

    def steps_until_published(self, minute: int) -> int:
        """How many steps of the horizon pass before new prices come out, at this minute of the day."""
        if self.places is None:
            return sum(self.blocks)
        last_known_day = (self._local_times[0][self.places] - minute * MINUTE) // DAY
        return leading(last_known_day == last_known_day[0])

    def steps_on_the_clock(self) -> int:
        """How many time steps after some midnight the present one begins."""
        if self.places is None:
            return len(self.history)
        return round(self._local_times[0][self.places[0]] / (self.step_minutes * MINUTE))

    @cached_property
    def _local_times(self) -> tuple[Indices, Indices]:
        """The wall clock in milliseconds at each place of the axis, and a copy that can be searched.

        The copy stands still where the clock is put back, so it never falls.
        Without Timestamps, the time step 0 begins at midnight, or else the axis does.
        """
        assert self._axis is not None
        local = self._axis_clock.local
        if local is None:
            count = self._axis.to_numpy() if self._axis.dtype.kind in "iu" else np.arange(len(self._axis))
            step = count[self._stride] - count[0] if len(count) > self._stride else 1
            local = np.rint(count / step * self.step_minutes * MINUTE).astype(np.int64)
        return local, np.maximum.accumulate(local)

    @cached_property
    def _axis_clock(self) -> Clock:
        """The calendar is that of the run's own time zone, whichever the profiles and prices have."""
        assert self._axis is not None
        axis, zone = self._axis, getattr(self._label, "tzinfo", None)
        if zone is not None and isinstance(axis, pd.DatetimeIndex):
            axis = axis.tz_convert(zone)
        return Clock.of(axis, self.step_minutes)

    @property
    def clock(self) -> Clock:
        """The calendar of the horizon's time steps."""
        if self._clock is None:
            self._clock = self._read_clock(len(self.history) + np.arange(sum(self.blocks)))
        return self._clock

    def _read_clock(self, count: Indices) -> Clock:
        minutes = self.step_minutes
        if self.places is not None:
            local, utc = self._axis_clock.local, self._axis_clock.utc
            if local is not None and utc is not None:
                return Clock(count, minutes, local[self.places], utc[self.places])
        elif (now := as_times(pd.Index([self._label]))) is not None:
            return Clock.of(
                pd.date_range(now[0], periods=len(count), freq=f"{round(minutes * MINUTE)}ms"), minutes, count[0]
            )
        return Clock(count, minutes)

    def peak(self, price: Price, meter: str) -> float:
        """The highest price times import at this meter in the run so far, and at least 0."""
        key = meter, id(price) if isinstance(price, pd.Series) else price
        seen, peak = self._peaks.get(key, (0, 0.0))
        if seen < len(self.history):
            paid = self.in_the_past(price, seen) * self.history.meter_mw(meter)[seen:]
            peak = float(np.fmax.reduce(paid, initial=peak))
            self._peaks[key] = len(self.history), peak
        return peak

    def past(self) -> Past:
        return Past(self.history, self._label, is_empty=False)


class PerfectOutlook(PriceOutlook):
    """All prices are known, whenever they are published."""

    def values(self, data: Price, published: int | None = None) -> Floats:
        return super().values(data)


class WholeRun(PerfectOutlook):
    """A finished run as one horizon. Nothing came before it."""

    def __init__(self, steps: pd.Index, history: History, step_minutes: float) -> None:
        axis = steps.unique()
        super().__init__(axis, history, step_minutes)
        self.move_to(steps[0], axis.get_indexer(steps), (1,) * len(steps))

    def peak(self, price: Price, meter: str) -> float:
        return 0.0

    def past(self) -> Past:
        return Past(self.history, self._label, is_empty=True)
