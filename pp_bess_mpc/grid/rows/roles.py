"""What the controller may do to which rows of a net."""

from dataclasses import dataclass, field

import numpy as np

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.grid.model.converters import Converter
from pp_bess_mpc.grid.model.meters import Place
from pp_bess_mpc.grid.model.taps import Tap
from pp_bess_mpc.grid.rows.slack_gens import SlackGens
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, numbers
from pp_bess_mpc.mpc.problem import Options
from pp_bess_mpc.physics.phases import PHASES

_SIZED, _LEAST_BASE_MVA = ("load", "sgen", "gen"), 1e-3


@dataclass(frozen=True, eq=False)
class Roles:
    """Rows are positions in the net's tables."""

    base_mva: float
    """The power that counts as 1 per unit: the mean rating of what is controlled."""
    batteries: Indices
    curtailable: Mask
    """By row of `net.sgen`, then of `net.asymmetric_sgen`. Those behind a converter or in an island always are."""
    cut_by_scaling: Mask
    """By row of `net.sgen`: those whose `p_mw` a controller of a higher level rewrites after us."""
    converters: list[Converter]
    options: Options = field(default_factory=Options)
    prices_generation: bool = False
    """Whether the objective holds `GenerationCost`."""
    dispatched: dict[str, Indices] = field(default_factory=dict)
    """By table, for the tables that have any."""
    taps: list[Tap] = field(default_factory=list)
    """The taps that may move from block to block of a plan. The dispatched ones come first."""
    hosted: dict[str, Indices] = field(default_factory=dict)
    """The rows of one table whose hosting capacity is sought. They may be curtailed or shed as a last resort."""
    meters: list[Place] = field(default_factory=list)
    """The meters that the objective names."""
    watched: list[Place] = field(default_factory=list)
    """The elements whose power the objective reads."""
    paid_reserves: int = 0
    """How many paid reserves the objective has."""
    three_phase: bool = False
    explains: bool = False
    """Whether the run needs a price at each bus."""
    slack_gens: SlackGens = field(default_factory=SlackGens)


def base_power(net: Net) -> float:
    """For a net with no battery: a tenth of its largest total of load or generation, in MVA."""
    sizes = [np.fmax(np.abs(numbers(net[table], "p_mw", 0.0)), numbers(net[table], "sn_mva")) for table in _SIZED]
    for table in ASYMMETRIC.values():
        sizes.append(np.abs([numbers(net[table], f"p_{phase}_mw", 0.0) for phase in PHASES]))
    return max(max(float(size.sum()) for size in sizes) / 10, _LEAST_BASE_MVA)
