"""A controller's arguments, checked and in the form that a run uses."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError, number
from pp_bess_mpc.forecasting.forecasters import Forecaster
from pp_bess_mpc.forecasting.regulation import Regulation
from pp_bess_mpc.grid.rows.dispatch import Choice
from pp_bess_mpc.mpc.problem import Options
from pp_bess_mpc.mpc.terms import Term

MAX_BLOCKS = 20_000
MAX_SIZE = 3_000_000
"""The most blocks times (buses + batteries) in one problem: about 2,000 buses and 1,000 batteries at 1,000 blocks."""


@dataclass(frozen=True, eq=False)
class Settings:
    step_minutes: float
    objective: Term
    storage: list[int] | None
    plans: bool = False
    """True for the MPC and a schedule. A baseline or a rule makes no plan, and may have nothing to control."""
    blocks: tuple[int, ...] = (1,)
    """The lengths of the horizon's blocks, in time steps."""
    replan_steps: int = 1
    forecaster: Forecaster = field(default_factory=Forecaster)
    frames: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)
    """The user's own forecasts, by table and column."""
    curtail: bool | list[int] = False
    dispatch: Choice = field(default_factory=dict)
    foresee_schedules: bool = True
    stored_value: float | None = None
    explain: bool = False
    three_phase: bool = False
    whole_period: bool = False
    """Whether the run is planned as a whole. All its prices are then known, and nothing after it is looked at."""
    regulation: Regulation | None = None
    """What such a run expects of the net's own tap and shunt controllers."""
    hosted: dict[str, list[int]] = field(default_factory=dict)
    """By table, the rows whose hosting capacity is sought."""
    options: Options = field(default_factory=Options)

    @property
    def has_perfect_forecast(self) -> bool:
        return type(self.forecaster) is Forecaster and not self.frames


def as_minutes(step_minutes: Any) -> float:
    return number("step_minutes", step_minutes, 1e-3, 1e6, "the length of a time step in minutes")


def as_blocks(horizon_steps: Any) -> tuple[int, ...]:
    """The present step is always a block of its own, since only it is known exactly."""
    several = pd.api.types.is_list_like(horizon_steps)
    lengths = list(horizon_steps) if several else [horizon_steps]
    if not lengths or not all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) > 0 for n in lengths):
        raise BessError(f"horizon_steps is {horizon_steps!r}. Give a whole number above 0, or a list of block lengths.")
    if (len(lengths) if several else lengths[0]) > MAX_BLOCKS or np.sum(lengths, dtype=float) > 100 * MAX_BLOCKS:
        raise BessError(
            f"horizon_steps has more than {MAX_BLOCKS} blocks. Shorten it, or give longer blocks as a list."
        )
    if not several:
        return (1,) * int(lengths[0])
    return tuple(int(length) for length in (1, lengths[0] - 1, *lengths[1:]) if length)


def as_replan_steps(steps: Any) -> int:
    if not isinstance(steps, Integral) or isinstance(steps, bool) or int(steps) < 1:
        raise BessError(f"replan_steps is {steps!r}. Give a whole number above 0, or 1 for a plan in each step.")
    return int(steps)


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise BessError(f"{name} is {value!r}. Give True or False.")
    return bool(value)


def as_objective(objective: Any) -> Term:
    if not isinstance(objective, Term):
        raise BessError(f"objective is {objective!r}. Give terms joined with +, such as EnergyCost(300) + Wear(20).")
    return objective
