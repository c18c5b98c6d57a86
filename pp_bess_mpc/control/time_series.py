"""Where in a time series a controller is. pandapower tells it the present label, and nothing else."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Net


@dataclass(eq=False)
class TimeStep:
    """The time step that pandapower has begun. It may call `run_control` for it more than once."""

    label: Any
    number: int | None
    """Its place in the time series. None if it belongs to none, as in a user's own loop."""
    seconds: float = 0.0
    """What the controller spent on finding it."""
    is_recorded: bool = False
    """If so, another `run_control` must first take it out of the record."""
    is_logged: bool = False
    """Whether an `OutputWriter` has had its turn."""


@dataclass(frozen=True, eq=False)
class TimeSeries:
    numbers: dict[Any, int] | None = None
    """By label. It is a new object for each time series, and so tells them apart."""
    labels: Sequence[Any] = ()
    is_ours: bool = False
    """Whether we drive the controllers, so that the net's `OutputWriter` says nothing of it."""

    @classmethod
    def of(cls, labels: Sequence[Any]) -> "TimeSeries":
        return cls({label: number for number, label in enumerate(labels)}, labels, is_ours=True)

    def as_the_net_shows(self, net: Net) -> "TimeSeries":
        """pandapower has no hook for the start of a run, but its writer gets a new look-up table for each."""
        writers = net.get("output_writer")
        writer = writers["object"].values[0] if writers is not None and len(writers) else None
        numbers = getattr(writer, "time_step_lookup", None)
        if self.is_ours or numbers is self.numbers:
            return self
        return TimeSeries(numbers, list(writer.time_steps) if writer and isinstance(numbers, dict) else ())

    def step(self, label: Any, last: TimeStep | None) -> TimeStep:
        """A label may come more than once, so the step after the `last` is tried first."""
        if not isinstance(self.numbers, dict) or label not in self.numbers:
            return TimeStep(label, None)
        following = 0 if last is None or last.number is None else last.number + 1
        is_next = following < len(self.labels) and self.labels[following] == label
        return TimeStep(label, following if is_next else self.numbers[label])

    def goes_on_after(self, step: TimeStep | None) -> bool:
        return step is not None and step.number is not None and step.number + 1 < len(self.labels)


NO_TIME_SERIES = TimeSeries()
USERS_LOOP = TimeSeries(is_ours=True)
"""The steps of `MPCController.step`. Their result carries on even if the arguments change."""


def as_steps(time_steps: Iterable[Any]) -> pd.Index:
    """Time steps as `run_timeseries` reads them: a tuple is the first and the last."""
    try:
        is_range = isinstance(time_steps, tuple)
        steps = pd.Index(range(time_steps[0], time_steps[1] + 1) if is_range else list(time_steps))  # type: ignore[index]
    except (TypeError, IndexError):
        raise BessError(f"time_steps is {time_steps!r}. Give the labels of the steps, such as range(96).") from None
    if steps.empty:
        raise BessError("time_steps is empty. Give at least one time step.")
    return steps
