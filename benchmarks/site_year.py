"""A made-up commercial site's year of quarter-hours. The year begins on a Monday, as SAM's always does."""

import numpy as np
import pandas as pd

STEPS = pd.date_range("2018-01-01", periods=35_040, freq="15min")
SELL, PEAK = 40.0, 9_000.0
"""Per MWh, and per MW of each month's highest import."""
PV_MW = 0.3

_random = np.random.default_rng(7)
_hour, _day = (STEPS.hour + STEPS.minute / 60).to_numpy(), STEPS.dayofyear.to_numpy() - 1
_summer = -np.cos(2 * np.pi * (_day + 10) / 365)
_open = (STEPS.dayofweek < 5) * np.exp(-(((_hour - 13) / 5) ** 4))
_sun = np.maximum(np.cos((_hour - 12.5) / (12 + 4 * _summer) * np.pi), 0) * (0.65 + 0.25 * _summer)

LOAD = pd.Series((0.08 + 0.25 * _open * (1 - 0.15 * _summer)) * _random.lognormal(0, 0.1, len(STEPS)), STEPS)
PV = pd.Series(PV_MW * _sun * _random.uniform(0.2, 1, 365)[_day], STEPS)
_spikes = np.isin(_day, _random.choice(365, 12, replace=False)) & (_hour >= 17) & (_hour < 19)
BUY = pd.Series(
    130 + 90 * ((_hour >= 7) & (_hour < 21)) + _random.normal(0, 10, 8760).repeat(4) + 2500 * _spikes, STEPS
)
