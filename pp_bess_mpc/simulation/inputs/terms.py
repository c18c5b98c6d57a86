"""The objective's terms in a run: checking them first, and reporting the constraints that a plan passes."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import BessError, Fault
from pp_bess_mpc.forecasting.time_axis import Timeline
from pp_bess_mpc.mpc.clock import as_times
from pp_bess_mpc.mpc.objective.compiled_term import CompiledTerm, Passed
from pp_bess_mpc.mpc.objective.hindsight import holds_step_by_step
from pp_bess_mpc.mpc.objective.written_term import Site, WrittenTerm
from pp_bess_mpc.mpc.terms import EnergyCost, Peak, Price, Term
from pp_bess_mpc.mpc.terms.arguments import GRID, HIGHEST_MW, At
from pp_bess_mpc.mpc.terms.contracts import paid_reserves
from pp_bess_mpc.results.events import Event


class _SeriesFinder:
    """An outlook that notes which Series the terms ask for."""

    def __init__(self, hours: Floats) -> None:
        self.found: dict[int, pd.Series] = {}
        self.hours = hours

    def values(self, data: Price, published: int | None = None) -> Floats:
        if isinstance(data, pd.Series):
            self.found[id(data)] = data
        return np.ones(len(self.hours))

    def peak(self, price: Price, meter: str) -> float:
        return 0.0

    def past(self) -> None:
        return None


def constraint_event(term: Term, passed: Passed) -> Event:
    name = type(term).__name__
    return "constraint", name, passed.constraint, passed.size, "", f"Constraint {passed.constraint} of {name}."


class CheckedTerms:
    """Compiles each term once before the run. That finds the Series that it reads, and whether cvxpy can take it."""

    def __init__(self, objective: Term, storage: pd.Index, hours: Floats) -> None:
        """`hours` are the lengths of the horizon's blocks."""
        self._terms, self._site = objective._parts(), Site(storage, np.ones(len(storage)), 1.0)
        self._paid, self._horizon_hours = list(paid_reserves(objective).values()), float(hours.sum())
        self.faults: list[Fault] = []
        self.series: dict[str, pd.Series] = {}
        """All that the terms read, each under a description."""
        self.targets: list[pd.Series] = []
        """Those that constraints read. A block must not average over a change in one."""
        self.meters: dict[At, None] = {}
        """The meters that the terms read, as an ordered set."""
        self.elements: dict[tuple[str, int], None] = {}
        """The same for elements, by table and index."""
        self.reads_grid = False
        for term in self._terms:
            self._check(term, hours)
        self._holds_step_by_step = cache(lambda term, number: holds_step_by_step(self._terms[term], self._site, number))

    def _check(self, term: Term, hours: Floats) -> None:
        finder = _SeriesFinder(hours)
        try:
            written = WrittenTerm(term, self._site, hours)
            CompiledTerm(written, grid_size=1.0).refresh(finder, dict.fromkeys(written.metered, 0 * hours))
            term._loss_price(finder)
            self.meters |= dict.fromkeys([*written.meters.values(), *term._meters()])
            self.reads_grid |= GRID in written.metered or None in term._meters()
            self.elements |= dict.fromkeys(written.elements.values())
            for price in term._prices_read():
                finder.values(price)
            self.targets += written.constraint_series()
        except BessError as error:
            problem, _, remedy = str(error).rstrip(".").rpartition(". ")
            self.faults.append(Fault("objective", None, type(term).__name__, problem, remedy))
        for series in finder.found.values():
            name = "" if series.name is None else f" {series.name!r}"
            self.series[f"price series {len(self.series) + 1}{name} of {type(term).__name__}"] = series
        for limit in (one for one in term._limits() if isinstance(one, pd.Series)):
            # An infinite limit is no gap.
            self.series[f"series {len(self.series) + 1} of {type(term).__name__}"] = limit.clip(upper=HIGHEST_MW)

    def calendar_faults(self, steps: pd.Index | None, timed: bool, step_minutes: float) -> list[Fault]:
        """Periods that do not fit the time steps. `steps` and `timed` are as for `Setup`."""
        faults, lacks_times = [], not timed or (steps is not None and as_times(steps) is None)
        for peak in (term for term in self._terms if isinstance(term, Peak)):
            if isinstance(peak.period, str) and lacks_times:
                problem = f"period={peak.period!r} needs a calendar, but the time steps are not Timestamps"
                faults.append(Fault("objective", None, "Peak", problem, "Give the period as a number of steps"))
            in_steps = (peak.average_minutes or 0) / step_minutes
            if in_steps > 1 and abs(in_steps - round(in_steps)) > 1e-9:
                problem = (
                    f"average_minutes={peak.average_minutes:g} is no whole number of {step_minutes:g}-minute steps"
                )
                faults.append(Fault("objective", None, "Peak", problem, "Choose a step that divides it"))
        for reserve in self._paid:
            in_steps = 60 * (reserve.block_hours or 0) / step_minutes
            if abs(in_steps - round(in_steps)) > 1e-9:
                problem = f"block_hours={reserve.block_hours:g} is no whole number of {step_minutes:g}-minute steps"
                faults.append(Fault("objective", None, "Reserve", problem, "Choose a step that divides it"))
        return faults

    def reserve_notes(self) -> list[str]:
        """Only a closed loop needs them, since a schedule sees each reserve block to its end."""
        longest = max((reserve.block_hours or 0.0 for reserve in self._paid), default=0.0)
        note = (
            f"Reserve: its blocks of {longest:g} hours are longer than the horizon, so a plan may offer what cannot be "
            "held to a block's end. Give a longer horizon."
        )
        return [note] * (longest > self._horizon_hours + 1e-9)

    def notes(self, steps: pd.Index | None, timeline: Timeline) -> list[str]:
        """Say where midnight is assumed, if `published` needs it. A run that starts at midnight gets no note."""
        published = any(isinstance(term, EnergyCost) and term.published for term in self._terms)
        if not published or steps is None or as_times(steps) is not None:
            return []
        if steps.dtype.kind in "iu" and steps[0] % (timeline.steps_per_day * timeline.stride) == 0:
            return []
        origin = "the time step 0" if steps.dtype.kind in "iu" else "the first row of the data"
        return [f"EnergyCost: published needs a time of day, so {origin} is taken to begin at midnight."]

    def report(self, passed: Sequence[Passed]) -> tuple[list[Event], list[str]]:
        """Events and notes for the passed constraints that bind a whole plan, such as one on its last block.

        Those that hold step by step are left out here, since the result judges them on what the plant did.
        """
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
