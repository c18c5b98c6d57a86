"""The whole horizon's problem: the compiled step, repeated, joined with the objective's compiled terms."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.mpc.block import Block
from pp_bess_mpc.mpc.objective import Objective
from pp_bess_mpc.mpc.step import Step
from pp_bess_mpc.physics.linearisation import Pattern


@dataclass(frozen=True, eq=False)
class Piece:
    """A block with its parameters. `place[j, k]` is the program's variable for column j of copy k, or -1 for zero."""

    block: Block
    place: Array
    theta: Array


@dataclass(frozen=True, eq=False)
class Solution:
    z: Array
    """The variables of each step."""
    duals: Array
    """The multipliers of the step's rows, indexed [row, step]."""


class Program:
    """Minimise `cost @ x + x @ hessian @ x / 2` with `matrix @ x + offset` in the cones.

    The variables are each step's in turn, then the terms' own. The rows are each piece's in turn, row by row, with
    the copies of one row together.
    """

    def __init__(self, step: Step, steps: int, hessian: Pattern, objective: Objective) -> None:
        self.step, self.steps = step, steps
        own = np.arange(step.width)[:, None] + step.width * np.arange(steps)
        before = np.maximum(own[step.at["energy"]] - step.width, -1)
        self.pieces = [Piece(step.block, np.vstack([own, before]), step.block.new_theta(steps))]
        self.size = own.size
        if objective.block is not None:
            shared = np.concatenate([own[step.at[name]].ravel() for name in objective.variables])
            extra = objective.block.width - len(shared)
            place = np.r_[shared, self.size + np.arange(extra)][:, None]
            self.pieces.append(Piece(objective.block, place, objective.theta))
            self.size += extra

        parts, height = [], 0
        for piece in self.pieces:
            block, copies = piece.block, piece.place.shape[1]
            row = height + np.arange(block.height * copies).reshape(block.height, copies)
            parts.append((row[block.rows], piece.place[block.columns], block.cone.repeat(copies), row[block.head]))
            height += row.size
        self.rows, self.columns, self.cone, self.head = (
            np.concatenate([array.ravel() for array in part]) for part in zip(*parts, strict=True)
        )
        self.squared = diagonal = np.r_[step.shape.controls, step.at["excess"]]
        """The variables whose squares have a price."""
        self.hessian_rows = own[np.r_[hessian.rows, diagonal]].T.ravel()
        self.hessian_columns = own[np.r_[hessian.columns, diagonal]].T.ravel()
        self.hessian = np.zeros((steps, len(hessian.rows) + len(diagonal)))
        """Each step's entries of the network's pattern, then one for each of `squared`. They add up."""
        self.diagonal = self.hessian[:, len(hessian.rows) :]
        self.term_weight = 1.0

    def __setitem__(self, name: str, values: Array) -> None:
        """Set a parameter of the step from an array indexed [step, entry], or [entry] if all steps are alike."""
        slot = self.step.slots.get(name)
        if slot is not None:
            self.pieces[0].theta[slot] = values.T if values.ndim == 2 else values[:, None]

    def data(self) -> tuple[Array, Array, Array]:
        """The matrix's entries at `rows` and `columns`, the offset and the cost."""
        step = self.pieces[0]
        entries, offset, cost = step.block.split(step.block.tensor @ step.theta)
        entries, offset, cost = entries.ravel(), offset.ravel(), cost[: self.step.width].T.ravel()
        for terms in self.pieces[1:]:
            more_entries, more_offset, more_cost = terms.block.split(terms.block.tensor @ terms.theta[:, 0])
            cost = np.r_[cost, np.zeros(self.size - len(cost))]
            cost[terms.place[:, 0]] += self.term_weight * more_cost
            entries, offset = np.r_[entries, more_entries], np.r_[offset, more_offset]
        return entries, offset, cost

    def shifted_variables(self, values: Array, shift: Array | None) -> Array:
        """A value for each variable, moved on with the horizon. A term's own mostly stand step by step too."""
        if shift is None:
            return values.copy()
        own = self.steps * self.step.width
        return np.concatenate(
            [values[:own].reshape(self.steps, -1).take(shift, 0, mode="clip").ravel(), _one_on(values[own:])]
        )

    def shifted_rows(self, values: Array, shift: Array | None) -> Array:
        if shift is None:
            return values
        own = self.steps * self.step.block.height
        return np.concatenate(
            [values[:own].reshape(-1, self.steps).take(shift, 1, mode="clip").ravel(), _one_on(values[own:])]
        )

    def solution(self, x: Array, duals: Array) -> Solution:
        step = self.step
        return Solution(
            x[: self.steps * step.width].reshape(self.steps, step.width),
            duals[: step.block.height * self.steps].reshape(-1, self.steps),
        )


def _one_on(values: Array) -> Array:
    return np.concatenate([values[1:], values[-1:]])
