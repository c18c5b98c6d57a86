"""What all solvers share: they stack each structure once, and start from the last solution."""

from collections.abc import Hashable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc._recent import recall
from pp_bess_mpc.solvers.program import Program
from pp_bess_mpc.solvers.stacking import Places, Solution, Stacking

_Prepared = TypeVar("_Prepared")
_KEPT, _KEPT_CARRIES = 3, 8


class Shift(NamedTuple):
    """How a program's steps map onto those of the last program."""

    source: Indices
    """For each step, the last program's step that covered the same time."""
    stretch: Floats
    """Each step's length, divided by that of its source."""

    def key(self) -> bytes:
        return self.source.tobytes() + self.stretch.tobytes()


class Carry:
    """Moves values from one stacking to another by their names. What is new starts at zero."""

    def __init__(self, old: Stacking, new: Stacking, shift: Shift | None) -> None:
        self.is_shifted = shift is not None
        source = np.arange(new.steps) if shift is None else shift.source
        self._variables = _sources(old.variables, new.variables, source, new.size)
        self._rows = _sources(old.constraints, new.constraints, source, len(new.cone))
        # A limit on a power is worth more, the longer its step lasts. One on a state, such as stored energy, is not.
        self._stretch = np.ones(len(new.cone))
        for name, places in new.constraints.items():
            if shift is not None and name not in new.on_states and len(places) == new.steps:
                self._stretch[places] = shift.stretch[:, None]

    def variables(self, values: Floats) -> Floats:
        return np.append(values, 0.0)[self._variables]

    def rows(self, values: Floats) -> Floats:
        return np.append(values, 0.0)[self._rows] * self._stretch


def _sources(old: Places, new: Places, shift: Indices, size: int) -> Indices:
    """A group that has grown keeps the values of its first members."""
    sources = np.full(size, -1)
    for name in new.keys() & old.keys():
        before = old[name].take(shift[: len(new[name])], axis=0, mode="clip")
        members = min(before.shape[1], new[name].shape[1])
        sources[new[name][:, :members]] = before[:, :members]
    return sources


class Solver(Generic[_Prepared]):
    """Solves one program after another. `solve` raises `Infeasible`, or another `SolverFailure`."""

    def __init__(self, warm_start: bool) -> None:
        self._warm_start = warm_start
        self._last: Solution | None = None
        self._structures: dict[Hashable, tuple[Stacking, _Prepared]] = {}
        self._structure: Hashable = None
        self._carries: dict[Hashable, Carry] = {}

    def solve(self, program: Program, shift: Shift | None = None, seconds: float = np.inf) -> Solution:
        """`shift` is None if the horizon is that of the last program."""

        def prepare() -> tuple[Stacking, _Prepared]:
            stacking = Stacking(program)
            return stacking, self._prepare(stacking)

        structure = program.structure()
        if structure != self._structure:  # Comparing is much quicker than hashing.
            self._structure, self._stacked = structure, recall(self._structures, structure, prepare, _KEPT)
        stacking, prepared = self._stacked
        carry = None
        start: Floats = np.zeros(stacking.size)
        duals: Floats = np.zeros(len(stacking.cone))
        if self._last is not None:
            old = self._last.stacking
            key = old, stacking, None if shift is None else shift.key()
            carry = recall(self._carries, key, lambda: Carry(old, stacking, shift), _KEPT_CARRIES)
            start, duals = carry.variables(self._last.x), carry.rows(self._last.duals)
        first_guess = Solution(stacking, stacking.started(program, start), duals)
        if carry is not None:
            # If this solve fails, the next is for the same horizon, and must not be shifted again.
            self._last = first_guess
        self._last = self._solve(program, prepared, first_guess, carry, seconds)
        return self._last

    def start_from(self, solution: Solution) -> None:
        """Another solver's solution of a program whose parts have the same names."""
        self.forget()
        self._last = solution

    def forget(self) -> None:
        """The next program has nothing in common with the last."""
        self._last = None
        self._carries.clear()

    def _prepare(self, stacking: Stacking) -> _Prepared:
        raise NotImplementedError

    def _solve(
        self, program: Program, prepared: _Prepared, start: Solution, carry: Carry | None, seconds: float
    ) -> Solution:
        """`carry` is None if there is no last solution."""
        raise NotImplementedError
