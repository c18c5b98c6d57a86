"""Whether a step of a user's own loop repeats the last one, follows it, or comes after a gap."""

import datetime
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import Fault, InputError
from pp_bess_mpc.grid.changes.profile_sources import controllers
from pp_bess_mpc.grid.tables import Net

_TIMES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64


def is_same_step(label: Any, last: Any) -> bool:
    return bool(label == last)


def comes_after(label: Any, labels: list[Any]) -> bool:
    """Texts have no order in time, so any that is new comes next."""
    try:
        return label not in labels if isinstance(label, str) else bool(label > labels[-1])
    except TypeError:
        return False


def skipped_steps(net: Net, last: Any, label: Any, step_minutes: float) -> float:
    """How many steps lie between the two. Raises `InputError` if they are less than a step apart.

    Timestamps are compared by the clock. For numbers, the rows between them in a profile are counted.
    If no profile has both, whole numbers are taken to count the steps.
    """
    if isinstance(label, pd.Period):
        last, label = last.start_time, label.start_time
    if isinstance(label, _TIMES):
        times = pd.to_timedelta if isinstance(label, datetime.timedelta | np.timedelta64) else pd.Timestamp
        minutes = (times(label) - times(last)).total_seconds() / 60
        if np.isclose(minutes, step_minutes):
            return 0
        if minutes < step_minutes:
            problem = f"it is {step_minutes:g}, but the time steps are {minutes:g} minutes apart"
            remedy = f"Make the two agree, or give the time step {last} again to decide it anew"
            raise InputError([Fault("the controller", None, "step_minutes", problem, remedy)])
        return minutes / step_minutes - 1
    if not isinstance(label, Real) or (isinstance(label, Integral) and label - last == 1):
        return 0
    for _, controller in controllers(net):
        index = getattr(getattr(getattr(controller, "data_source", None), "df", None), "index", None)
        if index is not None and last in index and label in index:
            return int(((index > last) & (index < label)).sum())
    return int(label - last - 1) if isinstance(label, Integral) else 0
