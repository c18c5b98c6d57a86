"""Stating different equations for different steps of one program."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from pp_bess_mpc._arrays import Floats, Mask, Numbers, Pattern
from pp_bess_mpc.solvers.compiling import Compiled
from pp_bess_mpc.solvers.linear import Constraint, Group, Linear, Variables
from pp_bess_mpc.solvers.program import Functions, Program


class Restricted(Program):
    """A view of a program, through which all that is stated holds only in some of its steps.

    The views of one program share each variable whose name and size they agree on, so a state runs on from the steps
    of one into those of the next. What exists once for the horizon is taken from the first view alone.
    """

    def __init__(self, whole: Program, number: int, active: Mask, stated: dict[Group, Mask]) -> None:
        self._whole, self._number, self._active, self._stated = whole, number, active[:, None], stated
        self.steps, self.named = whole.steps, {}

    def variables(self, name: Hashable, count: int, *, start: Numbers | None = None, once: bool = False) -> Variables:
        whole = self._whole
        shared = (name, count) if name in whole.named and whole.named[name].height != count else name
        variables = whole.named[shared] if shared in whole.named else whole.variables(shared, count, once=once)
        self.named[name] = variables
        if not once:
            self._stated[variables.columns] = self._stated.get(variables.columns, False) | self._active
        if start is not None:
            whole.starts.append((variables.columns, start, True if once else self._active))
        return variables

    def _within(self, once: bool, where: Mask | bool | None) -> Mask:
        mine = np.full((1, 1), self._number == 0) if once else self._active
        return mine if where is None else mine & where

    def row_name(self, name: Hashable) -> Hashable:
        return (self._number, name) if self._number else name

    def hold_at_zero(self, variables: Variables, where: Mask | bool = True) -> None:
        self._whole.hold_at_zero(variables, self._within(variables.columns.once, where))

    def require_binary(self, name: str, variables: Variables, where: Mask | bool, worth: Numbers) -> None:
        _, elsewhere, worth_there = self._whole.binaries.get(name, (variables, False, 0.0))
        here = self._within(False, where)
        self._whole.require_binary(name, variables, elsewhere | here, np.where(here, worth, worth_there))

    def count_as_penalty(self, variables: Variables, priority: int) -> None:
        self._whole.count_as_penalty(variables, priority)

    def require(self, name: Hashable, constraint: Constraint, where: Mask | None = None) -> None:
        self._whole.require(self.row_name(name), constraint, self._within(constraint.expression.once, where))

    def require_circle(
        self, name: Hashable, d: Linear, q: Linear, radius: Linear | Numbers, where: Mask | None = None
    ) -> None:
        self._whole.require_circle(self.row_name(name), d, q, radius, self._within(d.once, where))

    def add_cost(self, variables: Variables, slope: Numbers) -> None:
        self._whole.add_cost(variables, np.where(self._within(variables.columns.once, None), slope, 0.0))

    def add_curvature(self, variables: Variables, entries: Numbers, pattern: Pattern | None = None) -> None:
        mine = self._within(variables.columns.once, None)
        self._whole.add_curvature(variables, np.where(mine, entries, 0.0), pattern)

    def define(self, functions: Functions) -> None:
        self._whole.define(functions)

    def attach(
        self, name: Hashable, compiled: Compiled, shared: Sequence[Variables], parameters: Floats, weight: float
    ) -> None:
        if not self._number:
            self._whole.attach(name, compiled, shared, parameters, weight)


@contextmanager
def in_parts(program: Program, parts: Sequence[Mask]) -> Iterator[Sequence[Program]]:
    """A view for each mask over the steps. Afterwards a variable is zero in the steps of views that never named it."""
    if len(parts) == 1:
        yield [program]
        return
    stated: dict[Group, Mask] = {}
    yield [Restricted(program, number, active, stated) for number, active in enumerate(parts)]
    program.zeros += [(columns, ~where) for columns, where in stated.items()]
