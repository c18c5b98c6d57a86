"""A user's own rule as a policy. It reads the net, and gives each battery's MW."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.adapters.batteries import set_power
from pp_bess_mpc.grid.changes.watch import Rows, Watch
from pp_bess_mpc.grid.inventory import Use, columns
from pp_bess_mpc.grid.rows.batteries import by_battery
from pp_bess_mpc.grid.tables import Net, floats, write
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.physics.fleet import StoredEnergy
from pp_bess_mpc.simulation.policies.policy import Decision, Now, Policy
from pp_bess_mpc.simulation.policies.rules import by_rule

Rule = Callable[[Net, Any], Any]

_INPUTS = columns(~Use(0))


class NeedsPandapower(BaseException):
    """The rule does what only works with pandapower as the plant. No `except Exception` in the rule may catch this."""


class OwnRule(Policy):
    """Asks the rule once in each time step, also if another controller makes us set the batteries again.

    With the built-in plant, it is asked for all steps of a span before any load flow has run. So a rule that reads
    results or changes the net raises `NeedsPandapower`, and the run begins again with pandapower.
    """

    def __init__(self, net: Net, rule: Rule, storage: pd.Index) -> None:
        self._rule, self._storage = rule, storage
        self._rows: Indices = net["storage"].index.get_indexer(storage)
        self._tables, self._watch = Rows(net, {table for table, _ in _INPUTS}), Watch(net, _INPUTS)
        self._answer: tuple[object, Floats] = None, np.zeros(0)
        """The span that it was last asked in, and what it gave there in MW."""

    def decide(self, problem: Problem, now: Now) -> Decision:
        net, span, fleet = now.columns.net, now.span, problem.batteries.fleet
        if span.has_result_tables:
            if self._answer[0] is not span:
                self._answer = span, self._ask(net, span.labels[0])
            return by_rule(problem, lambda step, stored: self._answer[1] / fleet.base_mva)

        def ask_in_turn(step: int, stored: StoredEnergy) -> Floats:
            """The rule's power in per unit. It is shown the net's profiles and SoC as they will be in that step."""
            if stored.last_p is not None:
                for (table, name), courses in span.powers.items():
                    for rows, later in courses:
                        write(net[table], name, rows, later[step - 1])
                write(net["storage"], "soc_percent", self._rows, 100 * stored.energy / fleet.capacity)
                set_power(net, self._rows, fleet.base_mva * stored.last_p, np.zeros(len(fleet)))
            before = self._watch.snapshot(net)
            mw = self._ask(net, span.labels[step])
            if not self._tables.are_the_same(net) or self._watch.snapshot(net) is not before:
                raise NeedsPandapower("the rule changes the net")
            return mw / fleet.base_mva

        changed = [*span.powers, *(("storage", name) for name in ("soc_percent", "p_mw", "q_mvar"))]
        with _without_results(net), _put_back(net, changed):
            return by_rule(problem, ask_in_turn)

    def _ask(self, net: Net, label: Any) -> Floats:
        answer = self._rule(net, label)
        mw = by_battery(answer, self._storage, f"At time step {label}, the rule's answer", missing=0.0)
        if not np.isfinite(mw).all():
            raise BessError(
                f"At time step {label}, the rule's answer is {answer!r}. Return a finite MW for each battery. "
                "Before the first load flow, the net's result tables are empty."
            )
        return mw


class _NoResults:
    """Stands in for a result table, which the built-in plant does not write."""

    def __init__(self, table: str) -> None:
        self._table = table

    def _refuse(self, *_: Any) -> NoReturn:
        raise NeedsPandapower(f"the rule reads net.{self._table}")

    __getattr__ = __getitem__ = __setitem__ = __len__ = __iter__ = __contains__ = __repr__ = _refuse


@contextmanager
def _without_results(net: Net) -> Iterator[None]:
    results = {name: table for name, table in net.items() if name.startswith("res_")}
    dict.update(net, {name: _NoResults(name) for name in results})
    try:
        yield
    finally:
        dict.update(net, results)


@contextmanager
def _put_back(net: Net, changed: list[tuple[str, str]]) -> Iterator[None]:
    before = {(table, name): floats(net[table], name).copy() for table, name in changed}
    yield
    for (table, name), values in before.items():
        write(net[table], name, np.arange(len(values)), values)
