"""Linear expressions that hold in every step of a horizon, written with +, -, *, ==, <= and >=.

They carry this solve's numbers, so an equation is written beside its data. cvxpy does the same far more generally,
but building a horizon's problem anew in it takes many times as long as solving it.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Numbers, Pattern

_NO_CONSTANT, _ONE = 0.0, 1.0
"""Known by their identity, which spares the array operations on them."""


class Cone(IntEnum):
    """What a row, or a few rows together, must lie in."""

    ZERO = 0
    NONNEGATIVE = 1
    SECOND_ORDER = 2
    EXPONENTIAL = 3


class Group(NamedTuple):
    """Which variables: runs of (first, count) among those of one step, or if `once` among those of the horizon."""

    runs: tuple[tuple[int, int], ...]
    once: bool


@lru_cache(maxsize=256)
def positions(columns: Group) -> Indices:
    return np.concatenate([np.arange(first, first + count) for first, count in columns.runs])


def selector(columns: Group) -> slice | Indices:
    """The same as `positions`, as a slice where that will do."""
    if len(columns.runs) > 1:
        return positions(columns)
    first, count = columns.runs[0]
    return slice(first, first + count)


class Product(NamedTuple):
    """A sparse matrix times the variables of `lag` steps ago. Those before the first step count as zero."""

    columns: Group
    pattern: Pattern | None
    """None for a diagonal matrix."""
    lag: int
    entries: Numbers
    """Indexed [step, entry], or anything that broadcasts to that."""

    def scaled(self, factor: Numbers) -> "Product":
        if self.pattern is not None and isinstance(factor, np.ndarray) and factor.shape[-1:] not in ((), (1,)):
            factor = np.take(factor, self.pattern.rows, axis=-1)
        return Product(self.columns, self.pattern, self.lag, factor if self.entries is _ONE else self.entries * factor)


def _sum(first: Numbers, second: Numbers) -> Numbers:
    return second if first is _NO_CONSTANT else first if second is _NO_CONSTANT else first + second


class Constraint(NamedTuple):
    cone: Cone
    expression: "Linear"


class Linear:
    """`height` rows in each step. The numbers that it meets are indexed [step, row], or broadcast to that."""

    __array_ufunc__ = None  # So that numpy leaves `array * expression` to this class.

    def __init__(self, height: int, products: Sequence[Product] = (), constant: Numbers = _NO_CONSTANT) -> None:
        self.height, self.products, self.constant = height, products, constant

    @property
    def once(self) -> bool:
        """Whether it is one set of rows for the whole horizon, since all its variables are."""
        return bool(self.products) and all(product.columns.once for product in self.products)

    def __add__(self, other: "Linear | Numbers") -> "Linear":
        if isinstance(other, Linear):
            return Linear(self.height, [*self.products, *other.products], _sum(self.constant, other.constant))
        return Linear(self.height, self.products, _sum(self.constant, other))

    def __mul__(self, factor: Numbers) -> "Linear":
        constant = _NO_CONSTANT if self.constant is _NO_CONSTANT else self.constant * factor
        return Linear(self.height, [product.scaled(factor) for product in self.products], constant)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Linear":
        negated = [Product(columns, pattern, lag, -entries) for columns, pattern, lag, entries in self.products]
        return Linear(self.height, negated, _NO_CONSTANT if self.constant is _NO_CONSTANT else -self.constant)

    def __sub__(self, other: "Linear | Numbers") -> "Linear":
        return self if isinstance(other, int) and not other else self + -other

    def __rsub__(self, other: Numbers) -> "Linear":
        return -self + other

    def __ge__(self, other: "Linear | Numbers") -> Constraint:
        return Constraint(Cone.NONNEGATIVE, self - other)

    def __le__(self, other: "Linear | Numbers") -> Constraint:
        return Constraint(Cone.NONNEGATIVE, -self + other)

    def __eq__(self, other: "Linear | Numbers") -> Constraint:  # type: ignore[override]
        return Constraint(Cone.ZERO, self - other)

    def gathered(self, into: Indices, height: int) -> "Linear":
        """An expression of `height` rows, to whose row `into[i]` this one's row `i` is added."""
        products = []
        for product in self.products:
            diagonal = np.arange(self.height)
            pattern = product.pattern or Pattern(self.height, diagonal, diagonal)
            products.append(product._replace(pattern=Pattern(height, into[pattern.rows], pattern.columns)))
        constant = np.atleast_2d(self.constant + np.zeros(self.height))
        total = np.zeros((len(constant), height))
        np.add.at(total.T, into, constant.T)
        return Linear(height, products, total)

    def total(self) -> "Linear":
        """The sum of the rows in each step."""
        return self if self.height == 1 else self.gathered(np.zeros(self.height, int), 1)


class Variables(Linear):
    def __init__(self, columns: Group, count: int) -> None:
        super().__init__(count, [Product(columns, None, 0, _ONE)])
        self.columns = columns

    @classmethod
    def joined(cls, groups: "Sequence[Variables]") -> "Variables":
        runs: list[tuple[int, int]] = []
        for first, count in (run for group in groups for run in group.columns.runs):
            if runs and sum(runs[-1]) == first:
                runs[-1] = runs[-1][0], runs[-1][1] + count
            else:
                runs.append((first, count))
        return cls(Group(tuple(runs), groups[0].columns.once), sum(group.height for group in groups))

    def before(self, lag: int = 1) -> Linear:
        """Their values so many steps earlier, which are zero before the first step. See `Formulation.before`."""
        return Linear(self.height, [Product(self.columns, None, lag, _ONE)])

    def picked(self, which: Indices, factors: Floats | float) -> Linear:
        """Row i is the variable `which[i]` times its factor. `factors` is indexed [step, row]."""
        return self.times(Pattern(len(which), np.arange(len(which)), which), factors)

    def times(self, pattern: Pattern, entries: Floats | float) -> Linear:
        """A sparse matrix times these variables. `entries` is indexed [step, entry of the pattern]."""
        return Linear(pattern.height, [Product(self.columns, pattern, 0, entries)])
