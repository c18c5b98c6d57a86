"""Deciding a program's binary variables.

HiGHS proposes a choice on a linear approximation, which also bounds what any choice can cost. Each proposal is priced
on the convex program itself, and the approximation is refined there, until the bound meets the best price.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from time import perf_counter

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc._recent import recall
from pp_bess_mpc.errors import Infeasible, SolverFailure
from pp_bess_mpc.solvers.conic import InUse
from pp_bess_mpc.solvers.highs import Cap, Proposal, propose
from pp_bess_mpc.solvers.polyhedral import LinearProgram, Matrices, OuterApproximation
from pp_bess_mpc.solvers.program import Program
from pp_bess_mpc.solvers.stacking import Stacking

_AIM = 5e-4
"""The gap at which a search ends, as a share of what the smallest element's choices are worth over the horizon."""
_NOISE = 2e-7
"""The share of a cost that the convex solver cannot resolve."""
_PENALTY_NOISE, _SAME_PENALTY = 1e-5, 1e-4
"""Two penalties are equal within so much of their dearest variable, plus this share."""
_WORK = 2_000_000
"""A search ends after so many nodes times rows. A count, unlike a time, gives the same answer on every machine."""
_ROOT_NODES = 30
"""What one call of HiGHS counts as before it branches, and the least that it may branch."""
_PROPOSALS = 25
_WHOLE = 1e-3
"""Fractional choices that are all this close to 0 or 1 are worth pricing."""
_KEPT = 3


@dataclass(frozen=True, eq=False)
class Choices:
    values: dict[str, Floats]
    """For each named group: 0 or 1, indexed [step, variable], and NaN where it is not binary."""
    gap: float
    """The most that better choices could save, as a share of what all the choices are worth."""
    bound: float = -np.inf
    """No choice costs less, even with more constraints. It is minus infinity if the best choice pays a penalty."""


@dataclass(frozen=True, eq=False)
class _Priced:
    """The convex program's optimum for one choice."""

    x: Floats
    cost: float
    penalties: Floats
    """By priority, the highest first. Each counts in units of its dearest variable."""


class Search:
    def __init__(self) -> None:
        self._stackings: dict[Hashable, Stacking] = {}

    def decide(self, program: Program, last: Choices | None, seconds: float = np.inf) -> Choices:
        """The best choices found. They are no worse than the `last`, or without those than the variables' starts.

        Raises `Infeasible`, or another `SolverFailure`.
        """
        stacking = recall(self._stackings, program.structure(), lambda: Stacking(program), _KEPT)
        search = _OneSearch(program, stacking, seconds)
        search.run(last)
        return search.choices()


class _OneSearch:
    """One choice is better than another by its penalties in the order of priority, and only then by its cost."""

    def __init__(self, program: Program, stacking: Stacking, seconds: float) -> None:
        self._program, self._stacking, self._deadline = program, stacking, perf_counter() + seconds
        self._form = form = stacking.standard_form(program)
        self._matrices = Matrices(stacking, form)
        self._places: dict[str, Indices] = {}
        is_binary, worths = np.zeros(stacking.size, bool), []
        for name, (variables, where, worth) in program.binaries.items():
            self._places[name] = places = stacking.places(variables.columns)
            is_binary[places] = where & form.column_on[places]
            worths += (worth * is_binary[places]).sum(axis=0).tolist()
        self._binaries, self._worths = np.flatnonzero(is_binary), [worth for worth in worths if worth > 0] or [1.0]
        self._with_choices_fixed = InUse(stacking, form.row_on, form.column_on & ~is_binary)
        self._penalties, self._dearest = self._penalty_weights()

        self._best: _Priced | None = None
        self._bound = -np.inf
        self._priced: dict[bytes, _Priced | None] = {}
        self._excluded: list[Cap] = []
        self._work, self._proposals = _WORK, _PROPOSALS

    def _penalty_weights(self) -> tuple[Floats, Floats]:
        """Indexed [priority, variable] with a highest weight of 1; and the cost that this 1 stands for."""
        priorities = sorted(set(self._program.penalties.values()))
        weights = np.zeros((len(priorities), self._stacking.size))
        for columns, slope in self._program.costs:
            if columns in self._program.penalties:
                weights[priorities.index(self._program.penalties[columns]), self._stacking.places(columns)] += slope
        weights *= self._form.column_on
        weights = weights[weights.any(axis=1)]
        return weights / weights.max(axis=1, keepdims=True), weights.max(axis=1)

    def run(self, last: Choices | None) -> None:
        """HiGHS is called only if neither the last bound nor the continuous relaxation proves the best choice."""
        self._consider(self._first_choice(last))
        self._bound = -np.inf if last is None else last.bound
        if self._is_done():
            return
        relaxed = self._relaxed
        self._bound = max(self._bound, self._matrices.cost(relaxed))
        if not self._is_done() and np.abs(relaxed - relaxed.round())[self._binaries].max(initial=0.0) < _WHOLE:
            self._consider(relaxed)
        if self._is_done():
            return

        reach = float(np.abs(self._matrices.matrix[:, self._binaries].data).max(initial=1.0))
        self._outer = OuterApproximation(self._matrices, relaxed, reach, self._tolerance())
        if self._best is not None:
            self._outer.refine(self._best.x)
        while self._best is None:
            if not self._lower_cost() and self._best is None:
                raise Infeasible("no either-or choice keeps the limits")
        for priority in range(len(self._penalties)):
            self._lower_penalty(priority)
        while not self._is_proved() and self._lower_cost():
            pass

    def _first_choice(self, last: Choices | None) -> Floats:
        x = self._stacking.started(self._program, np.zeros(self._stacking.size))
        for name, places in self._places.items():
            if last is not None and name in last.values:
                x[places] = np.where(np.isnan(last.values[name]), x[places], last.values[name])
        return x

    def choices(self) -> Choices:
        assert self._best is not None
        x = np.full(self._stacking.size, np.nan)
        x[self._binaries] = self._best.x[self._binaries]
        values = {
            name: np.where(self._program.binaries[name].where, np.nan_to_num(x[places]), np.nan)
            for name, places in self._places.items()
        }
        gap = self._best.cost - self._bound - _NOISE * abs(self._best.cost)
        bound = -np.inf if self._can_lower(self._best).any() else self._bound
        return Choices(values, float(np.clip(gap / sum(self._worths), 0.0, 1.0)), bound)

    @cached_property
    def _relaxed(self) -> Floats:
        """The optimum if choices may be fractions. If there is none, no choice has one."""
        in_use, x = InUse(self._stacking, self._form.row_on, self._form.column_on), np.zeros(self._stacking.size)
        x[in_use.columns], _ = in_use.clarabel.solve(*in_use.numbers(self._form), self._seconds_left())
        return x

    def _seconds_left(self) -> float:
        return max(self._deadline - perf_counter(), 1e-9)

    def _tolerance(self) -> float:
        return _AIM * min(self._worths) + _NOISE * max(abs(self._bound), 1.0)

    def _is_done(self) -> bool:
        return self._best is not None and self._is_proved() and not self._can_lower(self._best).any()

    def _is_proved(self) -> bool:
        return self._best is not None and self._best.cost - self._bound < self._tolerance()

    def _margins(self, priced: _Priced) -> Floats:
        """By how much another choice's penalties must differ from these to count."""
        return _PENALTY_NOISE + _SAME_PENALTY * np.abs(priced.penalties) + _NOISE * abs(priced.cost) / self._dearest

    def _can_lower(self, priced: _Priced) -> Mask:
        return priced.penalties > self._margins(priced)

    def _price(self, choice: Floats) -> _Priced | None:
        """None if no solution has this choice."""
        x, in_use = np.zeros(self._stacking.size), self._with_choices_fixed
        x[self._binaries] = choice
        form = replace(self._form, offset=self._form.offset + self._matrices.matrix @ x)
        try:
            x[in_use.columns], _ = in_use.clarabel.solve(*in_use.numbers(form), self._seconds_left())
        except Infeasible:
            return None
        return _Priced(x, self._matrices.cost(x), self._penalties @ x)

    def _consider(self, x: Floats) -> _Priced | None:
        """Price the choice in `x`, and keep it if it is the best so far. One that comes twice is ruled out."""
        choice = x[self._binaries] > 0.5
        is_new = choice.tobytes() not in self._priced
        if is_new:
            self._priced[choice.tobytes()] = self._price(choice.astype(float))
        priced = self._priced[choice.tobytes()]
        if priced is not None and self._is_better(priced):
            self._best = priced
        elif priced is None or not is_new:
            weights = np.zeros(self._stacking.size)
            weights[self._binaries] = np.where(choice, 1.0, -1.0)
            self._excluded.append((weights, choice.sum() - 1.0))
        return priced

    def _is_better(self, priced: _Priced) -> bool:
        if self._best is None:
            return True
        change = priced.penalties - self._best.penalties
        deciding = change[np.abs(change) > self._margins(self._best)]
        return bool(deciding[0] < 0 if len(deciding) else priced.cost < self._best.cost)

    def _caps(self) -> list[Cap]:
        """For each priority: no more penalty than the best choice has."""
        if self._best is None:
            return []
        most = np.maximum(self._best.penalties, 0) + self._margins(self._best) / 2
        return list(zip(self._penalties, most.tolist(), strict=True))

    def _try(self, linear: LinearProgram, caps: list[Cap], cutoff: float, gap: float) -> Proposal:
        """Let HiGHS propose a choice, price it, and refine the approximation at both."""
        rows, caps = linear.matrix.shape[0], caps + self._excluded
        nodes = max(self._work // (2 * rows), _ROOT_NODES)
        found = propose(linear, self._binaries, caps, cutoff=cutoff, gap=gap, nodes=nodes, seconds=self._seconds_left())
        self._work -= rows * (found.nodes + _ROOT_NODES)
        self._proposals -= 1
        if found.x is not None:
            self._outer.refine(x := found.x[: self._stacking.size])
            if (priced := self._consider(x)) is not None:
                self._outer.refine(priced.x)
        elif self._best is None and perf_counter() > self._deadline:
            raise SolverFailure("HiGHS found no either-or choice within the time limit")
        return found

    def _may_go_on(self) -> bool:
        return self._proposals > 0 and (self._best is None or (self._work > 0 and perf_counter() < self._deadline))

    def _lower_cost(self) -> bool:
        """One proposal. Says whether it is worth asking for another."""
        best, tolerance = self._best, self._tolerance()
        cutoff = np.inf if best is None else best.cost - tolerance / 3
        found = self._try(self._outer.linear_program(), self._caps(), cutoff, tolerance / 10)
        self._bound = max(self._bound, found.bound)
        return found.x is not None and self._may_go_on()

    def _lower_penalty(self, priority: int) -> None:
        """Seek the choice with the least of one penalty, whatever it costs.

        With no squares, linearised losses can seem to remove a penalty. Once a proposal has proved no better, the
        squares count too.
        """
        slope, curved = self._penalties[priority] * self._dearest[priority], False
        while self._best is not None and self._can_lower(best := self._best)[priority]:
            margin = self._margins(best)[priority] * self._dearest[priority]
            linear = self._outer.linear_program(slope, curved)
            found = self._try(linear, self._caps()[:priority], slope @ best.x - margin, margin)
            has_gained = slope @ self._best.x < slope @ best.x - margin
            if found.x is None or (curved and not has_gained) or not self._may_go_on():
                return
            curved |= not has_gained
