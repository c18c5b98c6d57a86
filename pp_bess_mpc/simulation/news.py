"""Noticing what a plan that is being followed did not know: a written SoC or backlog, a new cost, a failed step."""

import numpy as np

from pp_bess_mpc._arrays import leading
from pp_bess_mpc.grid.changes.watch import Watch
from pp_bess_mpc.grid.inventory import Use, columns
from pp_bess_mpc.grid.tables import Net, floats
from pp_bess_mpc.simulation.steps import Span


class News:
    """For `replan_steps`. A change in the network or its limits is noticed elsewhere, as another switching state."""

    def __init__(self, net: Net, foreseen: set[tuple[str, str]]) -> None:
        """`foreseen` are the tables and columns whose profiles each plan knows."""
        self._columns = columns(Use.COSTS | Use.STATE) - foreseen
        self._watch = Watch(net, self._columns)
        self._after_last_step: object = None

    def remember(self, net: Net, has_converged: bool) -> None:
        """Call once a step is recorded. A failed load flow is news too, since the batteries then stood still."""
        self._after_last_step = self._watch.snapshot(net) if has_converged else None

    def steps_without(self, net: Net, span: Span) -> int:
        """How many of the span's first steps bring no news."""
        if self._watch.snapshot(net) != self._after_last_step:
            return 0
        is_same = np.ones(len(span) - 1, bool)
        for table, name in self._columns & span.powers.keys():
            for rows, later in span.powers[table, name]:
                is_same &= (later == floats(net[table], name)[rows]).all(axis=1)
        return 1 + leading(is_same)
