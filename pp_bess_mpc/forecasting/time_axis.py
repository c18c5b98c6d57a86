"""Which time steps lie ahead, and how a horizon is cut into blocks.

A time step's label can be a number, a time or a text. So all arithmetic is on *places*: positions on one time axis.
`blocks` are always the lengths of a horizon's blocks, in time steps.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.errors import BessError, Fault
from pp_bess_mpc.grid.rows.batteries import listed

_LONGEST_PATTERN = 48
"""Blocks are shifted only if their lengths then repeat within so many time steps."""


@lru_cache(maxsize=8)
def cut_short(blocks: tuple[int, ...], steps: int) -> tuple[int, ...]:
    """The blocks that fit into so many steps."""
    ends = np.minimum(np.cumsum(blocks), steps)
    return tuple(length for length in np.diff(ends, prepend=0).tolist() if length)


@lru_cache(maxsize=8)
def _ticks(blocks: tuple[int, ...]) -> tuple[int, ...]:
    """For each block but the last, the multiple on which it ends: its length if a neighbour is as long, and else 1."""
    neighbours = zip((0, *blocks), blocks, blocks[1:], strict=False)
    return tuple(length if length in (before, after) else 1 for before, length, after in neighbours)


def on_the_clock(blocks: tuple[int, ...], now: int) -> tuple[int, ...]:
    """Shift each row of equal blocks so that they end on multiples of their length, such as on the full hour.

    `now` counts the steps since midnight. The number of blocks and of steps stays the same.
    Such blocks stand still while time moves on, so each plan is much like the last and is found sooner.
    Blocks whose lengths would take long to repeat are left alone, since a user's term is compiled for each pattern.
    """
    ticks = _ticks(blocks)
    if not 1 < math.lcm(*ticks) <= _LONGEST_PATTERN:
        return blocks
    ends = np.cumsum(blocks)
    ends[:-1] -= (now + ends[:-1]) % ticks
    return tuple(np.diff(ends, prepend=0).tolist())


def split_at_changes(blocks: tuple[int, ...], courses: Iterable[Floats]) -> tuple[int, ...]:
    """The blocks, cut so that a step in which any of the `courses` changes is a block of its own.

    A block then never averages over a change, and a state is checked at both ends of each level.
    """
    if len(blocks) == sum(blocks):
        return blocks
    for by_step in courses:
        changed = 1 + np.flatnonzero(by_step[1:] != by_step[:-1])
        blocks = split_at(blocks, np.r_[changed, changed + 1])
    return blocks


def split_at(blocks: tuple[int, ...], steps: Indices) -> tuple[int, ...]:
    """The blocks, cut so that one begins at each of these steps of the horizon."""
    return tuple(np.diff(np.union1d(np.cumsum(blocks), steps), prepend=0).tolist())


def block_means(values: Floats, blocks: Sequence[int]) -> Floats:
    """From values indexed [step, ...] to their means, indexed [block, ...]."""
    if len(blocks) == len(values):
        return values
    lengths = np.array(blocks)
    return (np.add.reduceat(values, lengths.cumsum() - lengths, axis=0).T / lengths).T


class Timeline:
    """A run's time axis, and the places of its steps on it.

    The axis holds the labels that all profiles and prices share. Before those comes any past that only some of them
    have, since a forecast may read it. A horizon follows the run's own steps, gaps included, and after the last of
    them it follows the axis. With no profiles or prices there is no axis, and the future never ends.
    """

    def __init__(self, steps: pd.Index, indexes: dict[str, pd.Index], step_minutes: float, reach: int) -> None:
        """`indexes` are the profiles' and prices' labels, by their names. `reach` is the horizon in time steps."""
        self.faults: list[Fault] = []
        self.axis: pd.Index | None = None
        self.stride = 1
        """The places from one time step to the next, such as 4 in an hourly run on quarter-hourly profiles."""
        self.steps_per_day, self._reach = 1440 / step_minutes, reach
        self._check_spacing(steps, step_minutes)
        for origin, index in indexes.items():
            if not index.is_unique:
                problem = f"it repeats the time step {listed(index[index.duplicated()], 3)}"
                self.faults.append(Fault(origin, None, "index", problem, "Give each row its own label"))
            elif len(absent := steps[_places(index, steps) < 0]):
                problem = f"it has no time step {listed(absent, 3)}; its own are {listed(index, 2)}"
                self.faults.append(Fault(origin, None, "index", problem, "Index it by the run's time steps"))
            elif self.axis is None:
                self.axis = index
            elif not self.axis.equals(index):
                self.axis = self.axis[_places(index, self.axis) >= 0]
        self.run = np.zeros(0, int)
        """The places of the run's steps."""
        self.course = self.run
        """The same, followed by those that the last step's horizon reaches."""
        if self.axis is not None:
            usable = [index for index in indexes.values() if index.is_unique]
            self.axis = _with_past(_in_time_order(self.axis, steps), [_in_time_order(one, steps) for one in usable])
            self.run = _places(self.axis, steps)
            strides = np.unique(np.diff(self.run))
            self.stride = int(strides[0]) if len(strides) == 1 and strides[0] > 0 else 1
            self.course = np.r_[self.run, self._onward(self.run[-1])[1:]]

    @property
    def whole_steps_per_day(self) -> int:
        """Rounded, and at least 1."""
        return max(round(self.steps_per_day), 1)

    def _check_spacing(self, steps: pd.Index, step_minutes: float) -> None:
        if isinstance(steps, pd.DatetimeIndex | pd.TimedeltaIndex) and len(steps) > 1:
            closest = np.abs((steps[1:] - steps[:-1]).total_seconds()).min() / 60
            if closest and not np.isclose(closest, step_minutes):
                problem = f"it is {step_minutes:g}, but the time steps are {closest:g} minutes apart"
                self.faults.append(Fault("the controller", None, "step_minutes", problem, "Make the two agree"))

    def _onward(self, place: int) -> Indices:
        assert self.axis is not None
        return np.arange(place, min(len(self.axis), place + self._reach * self.stride), self.stride)

    def ahead(self, label: Any, number: int | None, steps: int) -> Indices | None:
        """The places of up to so many steps, from this one on. `number` counts the steps of the run, if it is known."""
        if self.axis is None:
            return None
        if number is not None:
            return self.course[number : number + steps]
        place = _places(self.axis, pd.Index([label]))[0]
        if place < 0:
            raise BessError(f"The profiles and prices do not all have the time step {label}. Extend them.")
        return self._onward(place)[:steps]

    def follows(self, label: Any, last: Any) -> bool:
        """Whether a run that starts at `label` carries on one that ended at `last`."""
        if self.axis is None:
            try:
                return bool(label > last)
            except TypeError:
                return False
        now, before = _places(self.axis, pd.Index([label, last]))
        return bool(before >= 0 and now - before == self.stride)


def _in_time_order(index: pd.Index, steps: pd.Index) -> pd.Index:
    """Numbers and times count upwards whatever the order of the rows, unless the run itself counts down."""
    ordered = index.dtype.kind in "iufmM" and not (len(steps) > 1 and steps.is_monotonic_decreasing)
    return index.sort_values() if ordered and not index.is_monotonic_increasing else index


def _with_past(shared: pd.Index, indexes: list[pd.Index]) -> pd.Index:
    """Add the longest history that any index has before the shared labels, at their spacing."""
    past = shared[:0]
    for index in indexes:
        places = _places(index, shared)
        if places[0] > len(past) and (np.diff(places) == 1).all():
            past = index[: places[0]]
    return past.append(shared) if len(past) else shared


def _places(index: pd.Index, labels: pd.Index) -> Indices:
    """Where the labels stand in the index, with -1 for each that it lacks."""
    try:
        return index.get_indexer(labels)
    except (TypeError, ValueError):
        return np.full(len(labels), -1)
