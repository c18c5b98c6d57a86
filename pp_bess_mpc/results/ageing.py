"""How long batteries last, from their cycles in a run and from the calendar."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
import rainflow

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import BessError, number
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.finance import as_life
from pp_bess_mpc.results.yearly import years_of

_SOC_DECIMALS = 3
"""The SoC in percent is rounded to these. A `depth_exponent` below 1 would count a solver's noise as wear."""


@dataclass(frozen=True)
class Ageing:
    """How batteries wear out, for `Result.ageing`, `Result.appraise` and `size_batteries`.

    Cycles and time each use up a share of a battery's life, and the two add up. Ageing does not steer the dispatch.
    `Wear` does, and is a cost of the run, so an appraisal with both pays for cycling twice. See docs/guides/finance.md.

    Args:
        cycles: The full cycles that a battery would last if time did not age it, 1 or more.
        calendar_years: How long it would last if it were never used. With `math.inf`, only cycles count.
        end_percent: The capacity at the end of its life, from 0 to 100. It falls to that linearly.
        depth_exponent: A rainflow cycle of depth d, as a share of `max_e_mwh`, uses `d ** depth_exponent / cycles` of
            the life. Above 1, shallow cycles do less harm. It is above 0 and at most 10.
    """

    cycles: float = 6000
    calendar_years: float = 20
    _: KW_ONLY
    end_percent: float = 80
    depth_exponent: float = 1

    def __post_init__(self) -> None:
        number("cycles", self.cycles, 1, np.inf, "a number of full cycles, such as 6000")
        if self.calendar_years != np.inf:
            as_life(self.calendar_years, "calendar_years")
        number("end_percent", self.end_percent, 0, 100, "the percentage of the capacity that is left, such as 80")
        number("depth_exponent", self.depth_exponent, 1e-3, 10, "a number above 0 and up to 10, such as 1.5")


def _cycles(soc_percent: Floats) -> tuple[Floats, Floats]:
    """The depth of each rainflow cycle, and its count: 1, or 0.5 for a half cycle."""
    known = soc_percent[np.isfinite(soc_percent)].round(_SOC_DECIMALS) / 100
    cycles = np.array([(depth, count) for depth, _, count, *_ in rainflow.extract_cycles(known.tolist())])
    depth, count = cycles.reshape(-1, 2).T
    return depth, count


def battery_ageing(result: RunData, model: Ageing) -> pd.DataFrame:
    """By battery, if every year were like the run. `cycles_per_year` counts equivalent full cycles."""
    if not isinstance(model, Ageing):
        raise BessError(f"The ageing model is {model!r}. Give an Ageing, such as Ageing(cycles=6000).")
    years, rows = years_of(len(result.steps), result.settings["step_minutes"]), []
    for battery, start_percent in result.batteries.start_soc_percent.items():
        depth, count = _cycles(np.r_[start_percent, result.soc_percent[battery].to_numpy(float)])
        life_used_a_year = count @ depth**model.depth_exponent / model.cycles / years + 1 / model.calendar_years
        life_years = 1 / life_used_a_year if life_used_a_year else np.inf
        rows.append([count @ depth / years, (100 - model.end_percent) * life_used_a_year, life_years])
    return pd.DataFrame(rows, result.batteries.index, ["cycles_per_year", "fade_percent_per_year", "life_years"], float)
