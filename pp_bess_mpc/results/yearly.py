"""A run's money as a yearly figure.

Energy, wear and fuel grow with time. A demand charge does not: it falls once in each billing period, however little of
that period the run covers.
"""

import re

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.results.columns import WHOLE_RUN
from pp_bess_mpc.results.data import RunData

HOURS_A_YEAR = 8760
_CALENDAR = {"day": ("D", 365), "month": ("M", 12), "year": ("Y", 1)}
"""pandas' name for each period, and how many of them a year has."""


def years_of(steps: int, step_minutes: float) -> float:
    return steps * step_minutes / 60 / HOURS_A_YEAR


def times_a_year(steps: pd.Index, step_minutes: float, period: int | str | None) -> Floats:
    """For each step, how often the demand charge of its billing period counts in a year.

    Each period counts by the share of it that the steps cover, and together they make up a year's periods. So two days
    of one month count 12 times, and each month of a whole year once. With no `period`, the run itself is the period.
    """
    times = steps.to_timestamp() if isinstance(steps, pd.PeriodIndex) else steps
    if isinstance(period, str) and isinstance(times, pd.DatetimeIndex):
        frequency, periods_a_year = _CALENDAR[period]
        which, periods = times.tz_localize(None).to_period(frequency).factorize()
        # A day on which the clocks change has 23 or 25 hours.
        start, end = (
            one.start_time.tz_localize(times.tz, ambiguous=np.ones(len(one), bool), nonexistent="shift_forward")
            for one in (periods, periods + 1)
        )
        share = np.bincount(which) * step_minutes / ((end - start).total_seconds().to_numpy() / 60)
        return (periods_a_year * share / share.sum())[which]
    length = len(steps) if period is None or isinstance(period, str) else period
    which = np.arange(len(steps)) // length
    return (np.bincount(which) / length / years_of(len(steps), step_minutes))[which]


def yearly(result: RunData, money: float, bill: pd.DataFrame | None) -> float:
    """What a sum of `money` over the result's steps comes to in a year. The result may have been loaded.

    `bill` is that of the run which paid it: the result's own, or its baseline's. The sum must hold the bill's demand
    charges in full, as `summary["cost"]` does.
    """
    runs_a_year = 1 / years_of(len(result.steps), result.settings["step_minutes"])
    if bill is None or bill.empty:
        return money * runs_a_year
    charges = bill[(bill["item"] == "peak") & (bill.period != WHOLE_RUN)]
    times = charges.times_a_year if "times_a_year" in bill else [_of_format_2(result, one) for one in charges.period]
    return float((money - charges.cost.sum()) * runs_a_year + charges.cost.to_numpy() @ np.array(times, float))


def _of_format_2(result: RunData, name: str) -> float:
    """`times_a_year` for a bill of format 2, which lacks it. The period is read from its name, such as "96 to 191"."""
    steps, period = result.steps.index, {10: "day", 7: "month", 4: "year"}.get(len(name))
    first, is_counted, _ = name.partition(" to ")
    place = int(np.argmax(steps.map(str).str.startswith(first)))
    lengths = [int(one) for one in re.findall(r"period=(\d+)", result.settings["objective"]) if not place % int(one)]
    return times_a_year(steps, result.settings["step_minutes"], lengths[0] if is_counted else period)[place]
