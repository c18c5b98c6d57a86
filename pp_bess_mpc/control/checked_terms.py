"""The objective's terms in a run: checking them first, and reporting the constraints that a plan passes."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.control.record import Event
from pp_bess_mpc.errors import BessError, Fault
from pp_bess_mpc.mpc.compiled_term import CompiledTerm, Passed
from pp_bess_mpc.mpc.hindsight import holds_step_by_step
from pp_bess_mpc.mpc.terms import Price, Term
from pp_bess_mpc.mpc.written_term import Site, WrittenTerm


class _SeriesFinder:
    """An outlook that notes which Series the terms ask for."""

    def __init__(self, blocks: int) -> None:
        self.found: dict[int, pd.Series] = {}
        self._blocks = blocks

    def values(self, data: Price) -> Floats:
        if isinstance(data, pd.Series):
            self.found[id(data)] = data
        return np.ones(self._blocks)

    def peak(self, price: Price) -> float:
        return 0.0


def constraint_event(term: Term, passed: Passed) -> Event:
    name = type(term).__name__
    return "constraint", name, passed.constraint, passed.size, "", f"Constraint {passed.constraint} of {name}."


class CheckedTerms:
    """Compiling the terms finds their Series, and any term that cvxpy cannot take."""

    def __init__(self, objective: Term, storage: pd.Index, hours: Floats) -> None:
        self._terms, self._site = objective._parts(), Site(storage, np.ones(len(storage)), 1.0)
        self.faults: list[Fault] = []
        self.series: dict[str, pd.Series] = {}
        """All that the terms read, each under a description."""
        self.targets: list[pd.Series] = []
        """Those that constraints read. A block must not average over a change in one."""
        for term in self._terms:
            self._check(term, hours)
        self._holds_step_by_step = cache(lambda term, number: holds_step_by_step(self._terms[term], self._site, number))

    def _check(self, term: Term, hours: Floats) -> None:
        finder = _SeriesFinder(len(hours))
        try:
            written = WrittenTerm(term, self._site, hours)
            CompiledTerm(written, grid_size=1.0).refresh(finder, 0 * hours)
            term._loss_price(finder)
            self.targets += written.constraint_series()
        except BessError as error:
            problem, _, remedy = str(error).rstrip(".").rpartition(". ")
            self.faults.append(Fault("objective", None, type(term).__name__, problem, remedy))
        for series in finder.found.values():
            name = "" if series.name is None else f" {series.name!r}"
            self.series[f"price series {len(self.series) + 1}{name} of {type(term).__name__}"] = series

    def report(self, passed: Sequence[Passed]) -> tuple[list[Event], list[str]]:
        """Events and notes for the constraints that speak of a whole plan. The others are judged on the whole run."""
        events, notes = {}, []
        for one in sorted(passed, key=lambda one: one.size):
            if self._holds_step_by_step(one.term, one.constraint):
                continue
            term = self._terms[one.term]
            if one.first == 0:
                events[one.term, one.constraint] = constraint_event(term, one)
            else:
                notes.append(
                    f"{type(term).__name__}: its constraint {one.constraint} on the later steps of the horizon could "
                    "not always be met. Those plans came as close to it as they could."
                )
        return list(events.values()), notes
