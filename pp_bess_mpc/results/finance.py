"""The cash flow of an investment, and the figures by which it is judged."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyxirr

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import BessError, number

_ROUNDING_YEARS = 1e-9
MOST_YEARS = 200


def as_life(life_years: Any, name: str = "life_years") -> float:
    return number(name, life_years, 1e-3, 1e3, "a number of years above 0")


@dataclass(frozen=True)
class Finance:
    """The terms on which an investment is judged, for `Result.appraise` and `size_batteries`.

    Assets are bought at the start. Savings and upkeep fall at each year's end. What wears out is bought again at its
    first price, at the end of that year. The life that is left at the end is credited pro rata. There are no taxes,
    loans or subsidies. Only the savings escalate, so give real rates, without inflation. See docs/guides/finance.md.

    Args:
        discount_percent: The yearly discount rate, from 0 to 100: 6 is 6 %.
        years: How many whole years are looked at, from 1 to 200.
        upkeep_percent: A year's upkeep as a share of the investment, from 0 to 100.
        escalation_percent: By how much the savings grow each year from the second on, from -50 to 100.
    """

    discount_percent: float
    years: int
    _: KW_ONLY
    upkeep_percent: float = 0
    escalation_percent: float = 0

    def __post_init__(self) -> None:
        for name in ("discount_percent", "upkeep_percent"):
            number(name, getattr(self, name), 0, 100, "a percentage from 0 to 100, such as 6 for 6 %")
        number("escalation_percent", self.escalation_percent, -50, 100, "a percentage from -50 to 100")
        whole_years = f"a whole number of years from 1 to {MOST_YEARS}"
        if number("years", self.years, 1, MOST_YEARS, whole_years) % 1:
            raise BessError(f"years is {self.years!r}. Give {whole_years}.")
        object.__setattr__(self, "years", int(self.years))

    def annual_share(self, life_years: float) -> float:
        """The first year's saving at which an investment of 1 just pays, upkeep and replacements included.

        A purchase price times this is an annual price. The sizes with the least yearly cost then have the best NPV.

        Args:
            life_years: After so long the asset is bought again.
        """
        costs = sum(_costs(self, 1.0, life_years).values())
        return float(-(costs * _discount(self)).sum() / (_growth(self) @ _discount(self)))


def _discount(finance: Finance) -> Floats:
    """What 1 at the end of each year is worth now. Here and below, arrays are indexed by year, and 0 is the start."""
    return (1 + finance.discount_percent / 100) ** -np.arange(finance.years + 1.0)


def _growth(finance: Finance) -> Floats:
    """Each year's saving, as a multiple of the first's."""
    return np.r_[0.0, (1 + finance.escalation_percent / 100) ** np.arange(float(finance.years))]


def _costs(finance: Finance, investment: float, life_years: float) -> dict[str, Floats]:
    """What owning one asset adds to the cash flow. Payments are negative."""
    year = np.arange(finance.years + 1)
    purchases = math.ceil(finance.years / life_years - _ROUNDING_YEARS)
    worn_out = np.minimum(np.floor(year / life_years + _ROUNDING_YEARS), purchases - 1)
    return {
        "investment": -investment * (year == 0),
        "upkeep": -investment * finance.upkeep_percent / 100 * (year > 0),
        "replacement": -investment * np.diff(worn_out, prepend=0.0),
        "residual": investment * max(purchases - finance.years / life_years, 0.0) * (year == finance.years),
    }


def _mean_age(finance: Finance, life_years: float) -> Floats:
    """The mean age in each year of an asset that is replaced whenever it is `life_years` old."""
    lives, age = np.divmod(np.arange(finance.years + 1.0), life_years)
    age_summed_over_time = (lives * life_years**2 + age**2) / 2
    return np.diff(age_summed_over_time, prepend=0.0)


def asset_table(
    names: Sequence[str], investment: Any, life_years: Any, fade_percent_per_year: Any = 0.0, saving_share: Any = 0.0
) -> pd.DataFrame:
    """What is bought. Each argument is a number, or has one for each name.

    `saving_share` is the part of the saving that fades as the asset's capacity does.
    """
    columns = {
        "investment": investment,
        "life_years": life_years,
        "fade_percent_per_year": fade_percent_per_year,
        "saving_share": saving_share,
    }
    filled = {name: np.zeros(len(names)) + np.asarray(values, float) for name, values in columns.items()}
    return pd.DataFrame(filled, pd.Index(names, name="asset", dtype=object))


@dataclass(frozen=True, eq=False, repr=False)
class Appraisal:
    """What `Result.appraise` returns, and a sizing's `appraisal`. Printing it shows the main figures.

    Money is in the objective's currency, and payments are negative.

    Attributes:
        table: A DataFrame by year, with 0 as the start. It has `investment`, `saving`, `upkeep`, `replacement` and
            `residual`, which is the credit for the life left at the end. `net` is their sum, and `discounted` its
            present value.
        yearly_saving: The saving in a year, with new assets and at the run's prices.
        notes: What the figures rest on, such as a saving that is scaled up from less than a year.
    """

    table: pd.DataFrame
    yearly_saving: float
    notes: list[str]

    @property
    def investment(self) -> float:
        """What is paid at the start, as a positive number."""
        return float(-self.table.investment.sum())

    @property
    def cash_flow(self) -> pd.Series:
        """The net amount as a Series by year, not discounted."""
        return self.table.net.rename("cash_flow")

    @property
    def npv(self) -> float:
        """The net present value."""
        return float(self.table.discounted.sum())

    @property
    def irr_percent(self) -> float:
        """The discount rate at which the NPV is 0. NaN if there is none."""
        rate = pyxirr.irr(self.table.net.to_numpy(), silent=True)
        return np.nan if rate is None else 100 * rate

    @property
    def payback_years(self) -> float:
        """When the savings less the upkeep first cover all that has been bought, with no discounting.

        It is infinite if they do not within the years looked at. The credit for the life left is no income.
        """
        earned = (self.table.saving + self.table.upkeep).to_numpy()
        owed = -(self.table.net - self.table.residual).cumsum().to_numpy()
        if owed[0] <= 0 <= earned[1]:
            return 0.0
        covered = np.flatnonzero((earned[1:] >= owed[:-1]) & (earned[1:] > 0))
        return float(covered[0] + owed[covered[0]] / earned[covered[0] + 1]) if len(covered) else np.inf

    def __repr__(self) -> str:
        years = len(self.table) - 1
        irr = "none" if np.isnan(self.irr_percent) else f"{self.irr_percent:.1f} %"
        payback = f"{self.payback_years:.1f} years" if np.isfinite(self.payback_years) else f"not in {years} years"
        figures = {
            "Investment": f"{self.investment:,.0f}",
            "Yearly saving": f"{self.yearly_saving:,.0f}",
            f"NPV over {years} years": f"{self.npv:,.0f}",
            "IRR": irr,
            "Payback": payback,
        }
        return "\n".join([*(f"{name}: {value}" for name, value in figures.items()), *self.notes])


def appraise(assets: pd.DataFrame, yearly_saving: float, finance: Finance, notes: Sequence[str] = ()) -> Appraisal:
    """`assets` is an `asset_table`."""
    columns = ["investment", "saving", "upkeep", "replacement", "residual"]
    table = pd.DataFrame(0.0, pd.RangeIndex(finance.years + 1, name="year"), columns)
    kept = np.ones(finance.years + 1)
    for asset in assets.itertuples():
        for name, amounts in _costs(finance, asset.investment, asset.life_years).items():
            table[name] += amounts
        kept -= asset.saving_share * asset.fade_percent_per_year / 100 * _mean_age(finance, asset.life_years)
    table["saving"] += yearly_saving * _growth(finance) * kept
    table["net"] = table.sum(axis=1)
    table["discounted"] = table.net * _discount(finance)
    return Appraisal(table, float(yearly_saving), list(notes))
