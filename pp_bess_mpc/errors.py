"""The errors and the warning that the package raises on purpose, and the commonest check."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any


class BessError(Exception):
    """The base of every error that the package raises on purpose. Its message names the cause and the remedy."""


class BessWarning(UserWarning):
    """Something was assumed or is suspect. The run goes on, and its result keeps the text in `notes`."""


class SolverFailure(BessError):
    """No usable plan. The controller answers it with the fallback, so users never see it raised."""


class Infeasible(SolverFailure):
    """The problem as posed has no solution, though one with soft limits may."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input: where it is, what it is, and what to do."""

    table: str
    index: Any
    column: str
    problem: str
    remedy: str

    def __str__(self) -> str:
        row = "" if self.index is None else f" {self.index}"
        column = f", {self.column}" if self.column else ""
        return f"{self.table}{row}{column}: {self.problem}. {self.remedy}."


class InputError(BessError):
    """A `BessError` that lists everything that keeps a run from starting, so that all can be mended at once.

    Args:
        faults: The attribute `faults` keeps them as a list. Each has the `table`, `index` and `column` where it lies,
            its `problem` and its `remedy`.
    """

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = list(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        count = f"{len(self.faults)} fault{'' if len(self.faults) == 1 else 's'}"
        return "\n- ".join([f"The input has {count}:", *map(str, self.faults)])


def number(name: str, value: Any, low: float, high: float, remedy: str) -> float:
    """The value as a float, if it is from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise BessError(f"{name} is {value!r}. Give {remedy}.")
    return float(value)
