"""A plan's values over the horizon, and moving them on in time."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.battery import ENERGY
from pp_bess_mpc.devices.formulation import Rank, Values

HAS_SURPLUS = "has a surplus"
"""Among a plan's values: 1 in the blocks in which there is more energy than the limits let out, indexed [block, 1]."""


@lru_cache(maxsize=16)
def shift_index(old: tuple[int, ...], new: tuple[int, ...], steps: int) -> Indices:
    """For each new block, the old block that held its middle, `steps` time steps ago."""
    middle = np.cumsum(new) - np.array(new) / 2 + steps
    return np.minimum(np.searchsorted(np.cumsum(old), middle, side="right"), len(old) - 1)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A plan's values by block. It is the next plan's operating point, and all that one step hands to the next."""

    blocks: tuple[int, ...]
    soft_rank: Rank
    """The highest rank that had to give way."""
    v: Complexes
    """Indexed [block, node]."""
    values: Values
    marginal_price: Floats
    """What a MWh more of demand would cost in each block, beyond the price of losses."""

    def shifted(self, blocks: tuple[int, ...], steps: int) -> "Trajectory":
        index = shift_index(self.blocks, blocks, steps)
        values = {name: planned[index] for name, planned in self.values.items()}
        if ENERGY in values and len(blocks) < sum(blocks):
            # The energy is that at a block's end, and a new block may end within an old one.
            ends = np.cumsum(self.blocks)
            place = np.interp(np.cumsum(blocks) + steps, ends, np.arange(len(ends)))
            before, share = place.astype(int), (place % 1)[:, None]
            energy = self.values[ENERGY]
            values[ENERGY] = (1 - share) * energy[before] + share * energy.take(before + 1, axis=0, mode="clip")
        return Trajectory(blocks, self.soft_rank, self.v[index], values, self.marginal_price[index])

    def of_blocks(self, at: slice | Indices) -> "Trajectory":
        """A plan of those blocks alone, or of time steps that lie in the blocks with these numbers."""
        values = {name: planned[at] for name, planned in self.values.items()}
        blocks = self.blocks[at] if isinstance(at, slice) else (1,) * len(at)
        return Trajectory(blocks, self.soft_rank, self.v[at], values, self.marginal_price[at])

    @property
    def surplus(self) -> Mask:
        return self.values[HAS_SURPLUS][:, 0] > 0 if HAS_SURPLUS in self.values else np.zeros(len(self.blocks), bool)

    def first(self) -> Values:
        """The values in the first block, indexed [1, element]."""
        return {name: planned[:1] for name, planned in self.values.items()}


class AtRest(Trajectory):
    """Stands in for a last plan, where there is none."""
