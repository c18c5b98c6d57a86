"""A run as an investment: what was bought for it, and the appraisal of a yearly saving.

A result keeps what was bought in `assets`, and the terms in `settings["finance"]`. So a loaded one can be appraised.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError, number
from pp_bess_mpc.results.ageing import Ageing, battery_ageing
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.finance import Appraisal, Finance, appraise, as_life, asset_table
from pp_bess_mpc.results.yearly import years_of

_WHOLE_YEAR = 0.995
_LONGEST_LIFE_YEARS = 1e6
"""It stands for a battery that never wears out."""


def check_terms(finance: Any, ageing: Any) -> None:
    if not isinstance(finance, Finance):
        raise BessError(f"finance is {finance!r}. Give a Finance, such as Finance(discount_percent=6, years=15).")
    if ageing is not None and not isinstance(ageing, Ageing):
        raise BessError(f"ageing is {ageing!r}. Give an Ageing, such as Ageing(cycles=6000), or leave it out.")


def battery_assets(
    result: RunData, investment: pd.Series, life_years: float, ageing: Ageing | None, saving_share: float = 1.0
) -> pd.DataFrame:
    """`investment` is by battery. Each is replaced after `life_years`, or sooner if it has worn out.

    Together they earn `saving_share` of the saving, each in proportion to its capacity.
    """
    names = [f"storage {index}" for index in investment.index]
    if ageing is None:
        return asset_table(names, investment, life_years)
    worn, capacity = battery_ageing(result, ageing).loc[investment.index], result.batteries.max_e_mwh[investment.index]
    life, share = np.minimum(worn.life_years, life_years), saving_share * capacity / capacity.sum()
    return asset_table(names, investment, life, worn.fade_percent_per_year, share)


def run_assets(result: RunData, investment: Any, finance: Any, life_years: Any, ageing: Any) -> pd.DataFrame:
    """For the arguments of `Result.appraise`. With `ageing`, the batteries share the investment by their capacity."""
    check_terms(finance, ageing)
    investment = number("investment", investment, 0, 1e30, "what is paid at the start, as a number of 0 or more")
    life = None if life_years is None else as_life(life_years)
    if ageing is None:
        return asset_table(["investment"], investment, life or finance.years)
    if result.batteries.empty:
        raise BessError("ageing is given, but the run has no battery. Give life_years instead.")
    capacity = result.batteries.max_e_mwh
    return battery_assets(result, investment * capacity / capacity.sum(), life or _LONGEST_LIFE_YEARS, ageing)


def is_sized(result: RunData) -> bool:
    """Whether the result is that of a sizing, even one that built nothing."""
    return "annual_price" in result.sizing


def built_pv(result: RunData) -> pd.DataFrame:
    """The rows of `sized_pv` that got more than nothing."""
    return result.sized_pv[result.sized_pv.mw > 0] if len(result.sized_pv) else result.sized_pv


def keep_terms(result: RunData, assets: pd.DataFrame, finance: Finance) -> None:
    """Leave what was bought and the financial terms in the result, for its report."""
    result.assets = assets
    result.settings = result.settings | {"finance": {name: float(one) for name, one in asdict(finance).items()}}


def appraisal_of(result: RunData, yearly_saving: float | None) -> Appraisal | None:
    """On the terms that the result keeps. None if it keeps none, or the saving is not known."""
    if "finance" not in result.settings or yearly_saving is None or np.isnan(yearly_saving):
        return None
    return appraise(result.assets, yearly_saving, Finance(**result.settings["finance"]), scaling_notes(result))


def scaling_notes(result: RunData) -> list[str]:
    """A warning if the run is shorter than a year."""
    years = years_of(len(result.steps), result.settings["step_minutes"])
    if years >= _WHOLE_YEAR:
        return []
    length = f"{365 * years:.4g} days" if 365 * years >= 2 else f"{8760 * years:.3g} h"
    return [f"The saving is scaled up to a year from {length}, so it holds only if that time is typical."]
