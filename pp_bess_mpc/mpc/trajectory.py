"""A plan's values over the horizon, and moving them on in time."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices
from pp_bess_mpc.devices.formulation import Rank, Values


@lru_cache(maxsize=16)
def shift_index(old: tuple[int, ...], new: tuple[int, ...], steps: int) -> Indices:
    """For each new block, the old block that held its middle, `steps` time steps ago."""
    middle = np.cumsum(new) - np.array(new) / 2 + steps
    return np.minimum(np.searchsorted(np.cumsum(old), middle, side="right"), len(old) - 1)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """It is the next plan's operating point, and all that one time step hands to the next."""

    blocks: tuple[int, ...]
    relaxation: Rank
    """The highest rank that had to give way."""
    v: Complexes
    """Indexed [block, node]."""
    values: Values
    marginal_price: Floats
    """What a MWh more of demand would cost in each block, beyond the price of losses."""

    def shifted(self, blocks: tuple[int, ...], steps: int) -> "Trajectory":
        index = shift_index(self.blocks, blocks, steps)
        values = {name: planned[index] for name, planned in self.values.items()}
        return Trajectory(blocks, self.relaxation, self.v[index], values, self.marginal_price[index])

    def of_blocks(self, at: slice) -> "Trajectory":
        """A plan of those blocks alone."""
        values = {name: planned[at] for name, planned in self.values.items()}
        return Trajectory(self.blocks[at], self.relaxation, self.v[at], values, self.marginal_price[at])

    def first(self) -> Values:
        """The values in the first block, indexed [1, element]."""
        return {name: planned[:1] for name, planned in self.values.items()}


class AtRest(Trajectory):
    """Stands in for a last plan, where there is none."""
