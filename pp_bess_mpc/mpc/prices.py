"""The order of priority, as prices. All are multiples of `waste`, the price of a wasted MWh.

`waste` is the price of losses, or five times what a MWh can earn the other terms if that is more.
"""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.mpc.situation import Options, Situation

RECOVERY = 1.0
"""A MWh outside the SoC band, on average over the horizon, or short of the final floor."""
SHED = (4.0, 2.0)
"""In this step and in later ones. This step is dearer, so nothing is cut that a better forecast could still save."""
BLACKOUT = (8.0, 3.0)
SPREAD = 5.0
"""Passing a limit by e costs its penalty times e + SPREAD e^2, so many small excesses are preferred to one large."""
_ABOVE_STAKES = 5.0
_TIE_BREAK = 1e-3


@dataclass(frozen=True, eq=False)
class Prices:
    """Per MWh, in the user's currency."""

    loss: Array
    waste: float
    ordinary: float
    """The size of the smallest price that the user gave."""
    bang_bang: bool
    """Whether linear terms will drive the batteries to their limits."""


def set_prices(loss: Array, stakes: list[float]) -> Prices:
    """Losses always cost a little. That settles what the user's terms leave open, such as reactive power."""
    ordinary = min([*stakes, loss.max() or np.inf])
    ordinary = ordinary if np.isfinite(ordinary) else 1.0
    waste = max(loss.max(), _ABOVE_STAKES * sum(stakes), ordinary)
    return Prices(np.maximum(loss, _TIE_BREAK * ordinary), waste, ordinary, bool(stakes))


def now_and_later(steps: int, levels: tuple[float, float]) -> Array:
    prices = np.full((steps, 1), levels[1])
    prices[0] = levels[0]
    return prices


def cut_prices(now: Situation, options: Options, waste: float, allowed: Array) -> Array:
    """The price of each cut in each step: the user's if there is one, else that of a last resort where `allowed`.

    A curtailed MWh costs a little less than a lost one, or the plan would burn a surplus in the network. It costs more
    than what storing and carrying a MWh loses, or the plan would curtail to save losses.
    """
    steps, sheds = len(now.hours), now.system.controls.sheds
    if options.curtail_price is None and options.shed_price is None and not allowed.any():
        return np.full(len(sheds), np.inf)
    round_trip = (now.fleet.eta_charge * now.fleet.eta_discharge).min()
    curtail = now_and_later(steps, (1 - 0.03 * round_trip, 1 - 0.4 * round_trip))
    prices = np.where(allowed[:, None], waste * np.where(sheds, now_and_later(steps, SHED), curtail), np.inf)
    for priced, price in ((~sheds, options.curtail_price), (sheds, options.shed_price)):
        if price is not None:
            prices[:, priced] = price
    return np.where(now.case.max_cut.max(axis=0) > 1e-9, prices, np.inf)
