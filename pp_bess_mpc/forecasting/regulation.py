"""What the net's own tap and shunt controllers will do, as an earlier run of the same steps has shown it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.forecasting.time_axis import block_means
from pp_bess_mpc.grid.inventory import Column
from pp_bess_mpc.grid.model.demand import Forecast
from pp_bess_mpc.grid.model.taps import TAP_POS, TAPPED, Tap
from pp_bess_mpc.grid.tables import Net, Overrides, floats

REGULATED: tuple[Column, ...] = (*((table, TAP_POS) for table in TAPPED), ("shunt", "step"))


@dataclass(frozen=True, eq=False)
class Regulation:
    courses: dict[Column, pd.DataFrame]
    """The tap or step at the end of each time step. A frame has a column for each row that moved, by row number."""

    @property
    def taps(self) -> list[Tap]:
        return [Tap(table, row, False) for table in TAPPED for row in self.courses.get((table, TAP_POS), ())]

    def is_like(self, other: "Regulation") -> bool:
        """Whether the same rows move in the same way. A stepless tap may differ by 0.02 of a position."""
        return self.courses.keys() == other.courses.keys() and all(
            course.columns.equals(theirs.columns) and np.allclose(course, theirs, rtol=0, atol=0.02)
            for course, theirs in ((course, other.courses[column]) for column, course in self.courses.items())
        )


class ForeseenRegulation:
    """In a run, a step is first decided as if the controllers had already moved as foreseen.

    Otherwise the batteries would answer a voltage that the tap is about to correct, and so keep it from moving.
    Once the controllers have come to rest, their real positions count.
    """

    def __init__(self, regulation: Regulation | None, steps: pd.Index | None) -> None:
        self._courses: dict[Column, tuple[Indices, Floats]] = {
            column: (course.columns.to_numpy(int), course.reindex(steps).to_numpy(float))
            for column, course in (regulation.courses.items() if regulation else ())
        }
        self.places = [(table, name, rows) for (table, name), (rows, _) in self._courses.items()]
        """The tables, columns and rows that are foreseen."""
        self._last_seen, self._are_at_rest = b"", False

    def notice(self, net: Net, is_again: bool) -> None:
        """Call before each decision, with `is_again` if this step has been decided before.

        The controllers are at rest if none has moved since that decision.
        """
        seen = b"".join(floats(net[table], name).tobytes() for table, name in self._courses)
        self._are_at_rest = is_again and (self._are_at_rest or seen == self._last_seen)
        self._last_seen = seen

    def forecast(self, number: int | None, blocks: tuple[int, ...]) -> Forecast:
        """The mean positions in the later blocks of a horizon that begins with the run's step of this `number`."""
        if number is None or len(blocks) == 1:
            return {}
        return {
            column: [(rows, block_means(values[number + 1 : number + sum(blocks)], blocks[1:]))]
            for column, (rows, values) in self._courses.items()
        }

    @contextmanager
    def assumed(self, net: Net, number: int | None) -> Iterator[None]:
        """Within this block, the net has the positions that the step is to be decided with."""
        assumptions = Overrides()
        if number is not None and not self._are_at_rest:
            for (table, name), (rows, values) in self._courses.items():
                assumptions.overwrite(net, table, name, rows, values[number])
        try:
            yield
        finally:
            assumptions.give_back(net)
