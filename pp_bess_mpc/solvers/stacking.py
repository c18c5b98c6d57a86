"""Stacking a program's steps into the standard form that solvers take.

    minimise    cost @ x + x @ hessian @ x / 2
    subject to  matrix @ x + offset in the cones

`x` holds each step's variables in turn, then those that exist once, then each attachment's own. The rows are sorted
by their kind of cone, and the entries of both matrices by column.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Array, Floats, Indices, Mask
from pp_bess_mpc.solvers.linear import Cone, Group, Variables, positions, selector
from pp_bess_mpc.solvers.program import Attachment, Program, Rows

Places = dict[Hashable, Indices]
"""Where each named group stands in a vector, indexed [step, member], with one row if it does not repeat."""
_NO_LIMIT = 1e9
"""A row with a larger offset is left out. It cannot bind, and would spoil the solver's accuracy."""


@dataclass(frozen=True, eq=False)
class StandardForm:
    """One program's numbers, in the order of its `Stacking`."""

    entries: Floats
    offset: Floats
    cost: Floats
    hessian: Floats
    row_on: Mask
    column_on: Mask


class Sparsity:
    """The distinct places of a matrix's entries, sorted by column. An entry in column -1 is dropped."""

    def __init__(self, rows: Indices, columns: Indices, height: int) -> None:
        keys = np.where(columns < 0, np.iinfo(np.int64).max, columns.astype(np.int64) * height + rows)
        distinct, self._place = np.unique(keys, return_inverse=True)
        self.columns, self.rows = np.divmod(distinct[: len(distinct) - int((columns < 0).any())], max(height, 1))

    def add_up(self, values: Floats) -> Floats:
        return np.bincount(self._place, values, len(self.rows))[: len(self.rows)].astype(float, copy=False)


class _Buffer:
    """A vector that is filled piece by piece, each piece in its own shape."""

    def __init__(self, pieces: list[Indices]) -> None:
        self.values = np.zeros(sum(piece.size for piece in pieces))
        parts = np.split(self.values, np.cumsum([piece.size for piece in pieces], dtype=int))
        self.pieces = [part.reshape(piece.shape) for part, piece in zip(parts, pieces, strict=False)]


def _flat(pieces: list[Indices]) -> Indices:
    return np.concatenate([np.zeros(0, int), *(piece.ravel() for piece in pieces)])


def _by_step(first: int, count: int, steps: int) -> Indices:
    """The places of a run of cvxpy's variables or rows. If it has a row for each step, cvxpy stores it by column."""
    places = first + np.arange(count)
    return places.reshape(-1, steps).T if count % steps == 0 else places[None]


def _on_states(program: Program) -> set[Hashable]:
    products = {
        name: [product for one in rows.expressions for product in one.products]
        for name, rows in program.constraints.items()
    }
    states = {product.columns for its in products.values() for product in its if product.lag}
    return {name for name, its in products.items() if any(product.columns in states for product in its)}


class Stacking:
    """Where everything stands, for all programs of one structure."""

    def __init__(self, program: Program) -> None:
        self.steps, self._width = program.steps, program.width[False]
        self._per_step = self.steps * self._width
        self.size = self._per_step + program.width[True]
        self.variables: Places = {name: self.places(group.columns) for name, group in program.named.items()}
        self.constraints: Places = {}
        self.attached_columns: dict[Hashable, Indices] = {}
        """For each attachment, where its variables stand in `x`."""
        self._height = 0
        self._row_pieces: list[Indices] = []
        self._entry_rows: list[Indices] = []
        self._entry_columns: list[Indices] = []
        self._cones: list[Indices] = []
        self._heads: list[Indices] = []
        for name, rows in program.constraints.items():
            self._stack_rows(name, rows)
        self.on_states = _on_states(program)
        """The names of the rows with a variable that carries over from step to step."""
        repeated = self._height
        for name, attachment in program.attachments.items():
            self._stack_attachment(name, attachment)

        cone = _flat(self._cones)
        self._order = np.argsort(cone, kind="stable")
        rank = np.argsort(self._order)
        self.cone: Indices = cone[self._order]
        self.head: Indices = rank[_flat(self._heads)][self._order]
        """For each row, the first row of its cone."""
        self.attached: Mask = self._order >= repeated
        self.only_circles = bool((self.cone[self.attached] <= Cone.NONNEGATIVE).all())
        """Whether it has no other cone than its own circles. Those of an attachment can be anything."""
        self.constraints = {name: rank[places] for name, places in self.constraints.items()}
        self.matrix = Sparsity(rank[_flat(self._entry_rows)], _flat(self._entry_columns), self._height)
        self._entries, self._offset = _Buffer(self._entry_rows), _Buffer(self._row_pieces)
        self._stack_hessian(program)
        del self._row_pieces, self._entry_rows, self._entry_columns, self._cones, self._heads

    def places(self, columns: Group) -> Indices:
        """Where these variables stand in `x`, indexed [step, variable]."""
        if columns.once:
            return self._per_step + positions(columns)[None]
        return self._width * np.arange(self.steps)[:, None] + positions(columns)

    def _stack_rows(self, name: Hashable, rows: Rows) -> None:
        once = rows.expressions[-1].once
        shape = 1 if once else self.steps, rows.expressions[0].height, len(rows.expressions)
        places = self._height + np.arange(np.prod(shape)).reshape(shape)
        self._height += places.size
        self.constraints[name] = places.reshape(len(places), shape[1] * shape[2])
        self._row_pieces.append(places)
        self._cones.append(np.full(places.size, rows.cone))
        self._heads.append(np.broadcast_to(places[:, :, :1], shape))
        for number, expression in enumerate(rows.expressions):
            for columns, pattern, lag, _ in expression.products:
                at_row, at_column = places[:, :, number], self.places(columns) - lag * self._width
                if pattern is not None:
                    at_row, at_column = at_row[:, pattern.rows], at_column[:, pattern.columns]
                self._entry_rows.append(at_row)
                self._entry_columns.append(np.broadcast_to(at_column, at_row.shape))

    def _stack_attachment(self, name: Hashable, attachment: Attachment) -> None:
        compiled = attachment.compiled
        columns = [self.places(variables.columns).T for variables in attachment.shared]
        for number, count in enumerate(compiled.own_variables):
            self.variables[name, number] = _by_step(self.size, count, self.steps)
            columns.append(self.size + np.arange(count))
            self.size += count
        self.attached_columns[name] = _flat(columns)
        self._row_pieces.append(self._height + np.arange(compiled.height))
        self._cones.append(compiled.cone)
        self._heads.append(self._height + compiled.head)
        self._entry_rows.append(self._height + compiled.rows)
        self._entry_columns.append(self.attached_columns[name][compiled.columns])
        for number, count in enumerate(compiled.constraints):
            self.constraints[name, number] = _by_step(self._height, count, self.steps)
            self._height += count

    def _stack_hessian(self, program: Program) -> None:
        """The upper triangle, with the whole diagonal."""
        rows, columns = [], []
        for variables, pattern, _ in program.curvatures:
            places = self.places(variables)
            ends = (places, places) if pattern is None else (places[:, pattern.rows], places[:, pattern.columns])
            rows.append(np.minimum(*ends))
            columns.append(np.maximum(*ends))
        diagonal = np.arange(self.size)
        self.hessian = Sparsity(_flat([*rows, diagonal]), _flat([*columns, diagonal]), self.size)
        self._curvatures = _Buffer([*rows, diagonal])

    def of(self, vector: Array, columns: Group) -> tuple[Array, tuple[slice, slice | Indices]]:
        """A view of a vector over `x`, and the index into it that gives these variables as [step, variable]."""
        view = (
            vector[None, self._per_step :]
            if columns.once
            else vector[: self._per_step].reshape(self.steps, self._width)
        )
        return view, (slice(None), selector(columns))

    def started(self, program: Program, x: Floats) -> Floats:
        """`x`, with the start of each variable that has one written into it."""
        for columns, values, where in program.starts:
            view, index = self.of(x, columns)
            view[index] = values if where is True else np.where(where, values, view[index])
        return x

    def standard_form(self, program: Program) -> StandardForm:
        entries, offsets = iter(self._entries.pieces), iter(self._offset.pieces)
        for _, expressions, where in program.constraints.values():
            offset = next(offsets)
            for number, expression in enumerate(expressions):
                offset[:, :, number] = expression.constant
                for product in expression.products:
                    next(entries)[:] = product.entries
            if where is not None:
                np.copyto(offset[:, :, 0], np.inf, where=~where)

        cost, column_on = np.zeros(self.size), np.ones(self.size, bool)
        for columns, slope in program.costs:
            view, index = self.of(cost, columns)
            view[index] += slope
        for columns, zero in program.zeros:
            view, index = self.of(column_on, columns)
            view[index] &= np.logical_not(zero)
        for name, attachment in program.attachments.items():
            next(entries)[:], next(offsets)[:], slopes = attachment.compiled.numbers(attachment.parameters)
            cost[self.attached_columns[name]] += attachment.weight * slopes
        for piece, (_, _, values) in zip(self._curvatures.pieces, program.curvatures, strict=False):
            piece[:] = values

        offset = self._offset.values[self._order]
        return StandardForm(
            entries=self.matrix.add_up(self._entries.values),
            offset=offset,
            cost=cost,
            hessian=self.hessian.add_up(self._curvatures.values),
            row_on=~(offset[self.head] > _NO_LIMIT),
            column_on=column_on,
        )


@dataclass(frozen=True, eq=False)
class Solution:
    stacking: Stacking
    x: Floats
    duals: Floats

    def __getitem__(self, variables: Variables) -> Floats:
        """Indexed [step, variable]."""
        view, index = self.stacking.of(self.x, variables.columns)
        return view[index]

    def pull(self, program: Program) -> Floats:
        """By how much one more of each variable would lower the cost through the rows that it eases."""
        matrix, entries = self.stacking.matrix, self.stacking.standard_form(program).entries
        return np.bincount(matrix.columns, entries * self.duals[matrix.rows], self.stacking.size).astype(float)

    def multipliers(self, name: Hashable) -> Floats:
        """How much the cost would fall if each named row were eased by 1, indexed [step, row]. Zero if none has it."""
        places = self.stacking.constraints.get(name)
        return np.zeros((self.stacking.steps, 1)) if places is None else self.duals[places]
