"""The prices of the benchmarks, and the four ways of control that they time."""

from typing import Any

import numpy as np
import pandas as pd

import pp_bess_mpc as bess

DAY, YEAR = 96, 35136
_QUARTERS = np.arange(YEAR)
BUY = pd.Series(200 + 60 * np.sin(2 * np.pi * _QUARTERS / DAY) + 20 * np.sin(0.37 * _QUARTERS))
"""A daily swing, with a ripple that never repeats."""
SELL = 40

CASES: dict[str, dict[str, Any]] = {
    "losses": {},
    "persistence": {"forecast": "persistence"},
    "prices and wear": {"objective": bess.EnergyCost(BUY, SELL) + bess.Wear(10)},
    "prices and a peak": {"objective": bess.EnergyCost(BUY, SELL) + bess.Peak(10_000)},
}
