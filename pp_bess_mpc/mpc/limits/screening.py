"""Which limits a program includes. Most are slack most of the time, and each one costs the solver time.

A limit is included where the last plan came near it. Each solution is then checked against all of them.
"""

from collections.abc import Sequence

import numpy as np

from pp_bess_mpc._arrays import Complexes, Indices, Mask
from pp_bess_mpc.devices.device import Screened
from pp_bess_mpc.devices.formulation import Values

_LONGEST_KEPT = 30
"""After so many operating points the choice is made anew, which drops the limits that are no longer near."""


def _spread(near: Mask) -> Mask:
    """Extend a mask indexed [..., block, row], so that it will do for the next plans too."""
    blocks = near.shape[-2]
    block, ahead = np.arange(blocks), max(blocks // 8, 1)
    so_far = np.cumsum(near, axis=-2)
    before: Indices = so_far - near
    count = so_far[..., -1:, :]
    soon = so_far[..., np.minimum(block + ahead, blocks - 1), :] > before[..., np.maximum(block - 1, 0), :]
    at_either_end = (count > 0) & ((block == 0) | (block >= blocks - ahead))[:, None]
    throughout = 2 * count > blocks
    return soon | at_either_end | throughout


def _shapes(masks: dict[str, Mask]) -> list[tuple[str, tuple[int, ...]]]:
    return [(name, mask.shape) for name, mask in masks.items()]


class Screening:
    def __init__(self) -> None:
        self.included: dict[str, Mask] = {}
        """For each kind of limit, a mask like its `excess`."""
        self._stated: dict[str, tuple[Mask, Indices]] = {}
        self._age = 0
        self._active: Mask | bool = True

    def begin(
        self, limits: Sequence[Screened], values: Values, v: Complexes, has_prices: bool, active: Mask | None
    ) -> None:
        """Choose the limits for a new operating point. They hold in the `active` blocks, or in all.

        The last choice is kept while it will do, since a new one costs the solver a new factorisation.
        """
        near = {limit.name: limit.excess(values, v) > -limit.near for limit in limits}
        if has_prices:
            near = {limit.name: near[limit.name] | limit.bind_with_prices for limit in limits}
        self._active = True if active is None else active[:, None]
        if active is not None:
            near = {name: mask & self._active for name, mask in near.items()}
        same_limits = _shapes(near) == _shapes(self.included)
        will_do = same_limits and not any((mask > self.included[name]).any() for name, mask in near.items())
        if will_do and self._age < _LONGEST_KEPT:
            self._age += 1
        else:
            self.included, self._age = {name: _spread(mask) for name, mask in near.items()}, 0

    def add_missed(self, limits: Sequence[Screened], values: Values, v: Complexes) -> bool:
        """Whether a plan passes a limit that was left out. If so, all that it comes near are included from now on."""
        excesses = [(limit, limit.excess(values, v)) for limit in limits]
        if self._active is not True:
            excesses = [(limit, np.where(self._active, excess, -np.inf)) for limit, excess in excesses]
        missed = {limit.name: (excess > limit.tolerance) > self.included[limit.name] for limit, excess in excesses}
        if not any(mask.any() for mask in missed.values()):
            return False
        for limit, excess in excesses:
            # Include the same limit of all batteries. Otherwise the next would pass it, and each would cost a solve.
            alike = missed[limit.name].any(axis=-1, keepdims=True) & limit.bind_with_prices
            self.included[limit.name] = self.included[limit.name] | _spread((excess > -limit.near) | alike)
        self._age = 0
        return True

    def rows(self, name: str) -> Indices:
        """The rows to state: those included now or before, the oldest first, so that the program seldom changes."""
        needed = np.asarray(self.included[name].any(axis=0))
        stated, rows = self._stated.get(name, (needed[:0], np.zeros(0, int)))
        if stated.shape != needed.shape:
            stated, rows = np.zeros_like(needed), rows[:0]
        if (needed > stated).any():
            stated, rows = stated | needed, np.r_[rows, np.flatnonzero(needed > stated)]
        self._stated[name] = stated, rows
        return rows
