"""What goes into a plan, and what comes out."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.mpc.terms import Outlook
from pp_bess_mpc.physics.fleet import Fleet, Stored
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Case, System

FORMULATIONS = ("convex", "paper", "nonconvex")


@dataclass(frozen=True)
class Options:
    formulation: str = "convex"
    constant_efficiency: bool = False
    final_soc_percent: float | None = None
    curtail_price: float | None = None
    shed_price: float | None = None
    time_limit_s: float | None = None
    warm_start: bool = True


@dataclass(frozen=True, eq=False)
class Situation:
    """The present state and the forecast. The horizon is cut into `blocks` of whole steps; the first is this step."""

    system: System
    flow: LoadFlow
    fleet: Fleet
    stored: Stored
    case: Case
    blocks: tuple[int, ...]
    hours: Array
    outlook: Outlook
    last_p: Array


class Relief(IntEnum):
    """How much the problem had to be relaxed."""

    NONE = 0
    CUTS = 1
    """Generation may be curtailed, and an island's load shed."""
    SOFT = 2
    """Voltage and current limits may be passed as well."""


@lru_cache(maxsize=16)
def shift_index(old: tuple[int, ...], new: tuple[int, ...], steps: int) -> Array:
    """For each new block, the old block that held its middle, `steps` steps ago."""
    middle = np.cumsum(new) - np.array(new) / 2 + steps
    return np.minimum(np.searchsorted(np.cumsum(old), middle, side="right"), len(old) - 1)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A plan over the horizon. It is the next plan's operating point, and all that one step hands to the next."""

    blocks: tuple[int, ...]
    relief: int
    v: Array
    u: Array
    discharge: Array
    energy: Array
    marginal_price: Array
    """What a MWh more of demand would cost in each block, beyond the price of losses."""

    def arrays(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)[2:]}

    def shifted(self, blocks: tuple[int, ...], steps: int) -> "Trajectory":
        index = shift_index(self.blocks, blocks, steps)
        return replace(self, blocks=blocks, **{name: values[index] for name, values in self.arrays().items()})
