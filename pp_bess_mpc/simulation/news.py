"""Noticing what a plan that is being followed did not know: a written SoC or backlog, a new cost, a failed step."""

import numpy as np

from pp_bess_mpc.grid.changes.watch import Watch
from pp_bess_mpc.grid.inventory import Use, columns
from pp_bess_mpc.grid.tables import Net, floats
from pp_bess_mpc.simulation.steps import Span


class News:
    """A change in the network or its limits is no concern of this: it gives another switching state."""

    def __init__(self, net: Net, foreseen: set[tuple[str, str]]) -> None:
        """`foreseen` are the tables and columns whose profiles each plan knows."""
        self._columns = columns(Use.COSTS | Use.STATE) - foreseen
        self._watch = Watch(net, self._columns)
        self._after_last_step: object = None

    def remember(self, net: Net, has_converged: bool) -> None:
        """Call once a step is recorded. The batteries have stood still in one whose load flow failed."""
        self._after_last_step = self._watch.snapshot(net) if has_converged else None

    def steps_without(self, net: Net, span: Span) -> int:
        """How many of the span's first steps bring none."""
        if self._watch.snapshot(net) != self._after_last_step:
            return 0
        is_same = np.ones(len(span) - 1, bool)
        for table, name in self._columns & span.powers.keys():
            for rows, later in span.powers[table, name]:
                is_same &= (later == floats(net[table], name)[rows]).all(axis=1)
        return 1 + int(np.argmin(np.r_[is_same, False]))
