"""Generation or load whose size the plan chooses: as large as the limits allow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats
from pp_bess_mpc.devices.battery import ENERGY
from pp_bess_mpc.devices.converter import MISSING, SURPLUS
from pp_bess_mpc.devices.cuts import CURTAILED, Cuts
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.flexible_loads import MISSED
from pp_bess_mpc.devices.formulation import LEAST_RANGE, USED, Formulation, Rank, Values
from pp_bess_mpc.solvers.linear import Linear

GROWTH = "growth"
"""The share by which the hosted rows are larger than the net has them. It is the same in all blocks."""
REWARD = 50.0
"""In multiples of `penalty`, for each MWh that is hosted. It outweighs any losses that come with it."""
_MOST_GROWTH_A_ROUND = 2.0
"""One linearisation is trusted up to so many times the size at its operating point."""


@dataclass(eq=False)
class Growth(Device):
    """The hosted rows. They keep their size, unless `Hosting` takes this device's place."""

    gain: Complexes
    """The demand that they add, indexed [block, link]."""
    power: Floats
    """Their active power together, by block and with their own sign, where that is positive."""
    cut_name: str
    """The control that cuts them."""
    cuttable: Floats
    """Their part of what each of those controls can cut, indexed [block, control]."""
    name = GROWTH

    def gains(self) -> dict[str, Complexes | complex]:
        return {GROWTH: self.gain}

    def formulate(self, formulation: Formulation) -> None:
        formulation.program.hold_at_zero(formulation.planned[GROWTH])


@dataclass(eq=False)
class Hosting(Device):
    """It takes the place of `Growth` and of all `Cuts`, and is stated after all other devices."""

    growth: Growth
    cuts: Sequence[Cuts]
    share: float
    """The share of the hosted energy that may be cut."""
    end_energy: Floats
    """What each battery must hold at the horizon's end, or NaN."""
    reward: float = 0.0
    """The reward for each MWh hosted, in the last program."""
    most_growth: float = np.inf
    """The bound on the growth, in the last program."""
    name = "hosting"
    is_priced = True

    def formulate(self, formulation: Formulation) -> None:
        program, growth = formulation.program, formulation.planned[GROWTH]
        self.most_growth = _MOST_GROWTH_A_ROUND * max(1 + formulation.guess[GROWTH][0, 0], 1.0) - 1
        program.require("same growth", growth == growth.before(), ~formulation.is_first)
        program.require("least growth", growth >= -1, formulation.is_first)
        program.require("most growth", growth <= self.most_growth, formulation.is_first)
        at_end = formulation.is_last & ~np.isnan(self.end_energy)
        program.require("ends as it began", formulation.planned[ENERGY] == np.nan_to_num(self.end_energy), at_end)
        for cuts in self.cuts:
            self.cut_within_share(formulation, cuts, growth + 1)

        # Nothing is hosted at the price of a limit or a last resort. Those give way only if no size at all can hold.
        self.reward = REWARD * formulation.prices.penalty * (formulation.soft_rank <= Rank.LAST_RESORTS)
        formulation.pay(growth, -self.reward * self.growth.power[:, None])
        for name in (MISSING, SURPLUS, MISSED) if self.reward else ():
            if name in formulation.planned:
                program.hold_at_zero(formulation.planned[name])

    def cut_within_share(self, formulation: Formulation, cuts: Cuts, size: Linear) -> None:
        """While load is hosted, an island may curtail as it needs to. No other load is ever shed."""
        program, cut, hosted = formulation.program, formulation.planned[cuts.name], self.growth
        is_hosted = cuts.name == hosted.cut_name
        may_cut = (cuts.most > USED) & (self.share > 0 if is_hosted else cuts.name == CURTAILED)
        program.hold_at_zero(cut, ~may_cut)
        if not may_cut.any():
            return
        program.require(f"least {cuts.name}", cut >= 0, may_cut)
        formulation.pay(cut, formulation.prices.penalty)
        if not is_hosted:
            program.require(f"most {cuts.name}", cut <= cuts.most, may_cut)
            return
        grown = formulation.planned[GROWTH].picked(np.zeros(cut.height, int), hosted.cuttable)
        program.require(f"most {cuts.name}", cut <= grown + cuts.most + LEAST_RANGE, may_cut)
        # The allowance adds up the energy that may be cut, less what is cut.
        allowance = program.variables("allowance", 1)
        added = size * (self.share * hosted.power[:, None]) - cut.total()
        program.require("allowance", allowance == allowance.before() + added * formulation.hours)
        program.require("share that may be cut", allowance >= 0, formulation.is_last)

    def is_held_back(self, values: Values) -> bool:
        """Whether the plan would have grown further than one linearisation is trusted."""
        return bool(values[GROWTH][0, 0] > self.most_growth - 1e-3)
