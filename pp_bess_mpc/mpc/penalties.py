"""The prices that keep the order of priority. docs/method/priorities.md lists them all.

They are multiples of `penalty`, a price per MWh that outweighs every real cost. It is the price of losses, or five
times the sum of the terms' highest prices if that is more.
The devices hold the multiples for their own last resorts.
"""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.devices.formulation import Formulation, Prices, Rank

SPREAD = 5.0
"""Passing a voltage or a current by e costs as e + SPREAD e^2, so many small excesses are preferred to a large one."""
_CONTRACT, _LIFTED_CONTRACT = 30.0, 0.3
"""In multiples of `penalty`: the price of passing a contract. The second applies if holding it means a blackout."""
_SOONER = 1.05
"""Passing a contract now is dearer than passing it later, by this factor."""
_ABOVE_HIGHEST_PRICES = 5.0
_TIE_BREAK = 1e-3
"""The least price of losses, as a share of the user's smallest price."""
_BEYOND_BATTERIES = 10.0
"""Once the net's power is more than so many times the batteries' total, a voltage's price grows with it."""


@dataclass(frozen=True, eq=False)
class PriceLevels:
    """What the objective's terms pay per MWh."""

    loss: Floats
    """In each block."""
    energy: Floats
    """About what the meters bill for a MWh in each block, in either direction."""
    highest_prices: list[float]
    """For each term that is not about losses, the most that one MWh can change it."""
    may_be_negative: Mask
    """The blocks in which more demand may lower the cost."""
    beyond_batteries: float
    """The net's largest power, divided by the batteries' total power."""

    @property
    def ordinary(self) -> float:
        """The size of the smallest price that the user gave."""
        smallest = min([*self.highest_prices, float(self.loss.max()) or np.inf])
        return smallest if np.isfinite(smallest) else 1.0

    @property
    def penalty(self) -> float:
        return max(float(self.loss.max()), _ABOVE_HIGHEST_PRICES * sum(self.highest_prices), self.ordinary)

    def prices(self, hours: Floats, soft_rank: Rank, losses_penalised: Mask | bool, contracts_lifted: bool) -> Prices:
        """Losses always cost a little, which settles what the terms leave open, such as reactive power.

        In the blocks of `losses_penalised`, a lost MWh costs as much as one thrown away, whatever the objective.
        """
        ordinary, penalty = self.ordinary, self.penalty
        loss = np.where(losses_penalised, penalty, np.maximum(self.loss, _TIE_BREAK * ordinary))
        # The solver is to see costs of about 1.
        weight = hours / ((penalty if soft_rank else ordinary) * hours.mean())
        contracts = penalty * (_LIFTED_CONTRACT / max(hours.sum(), 1.0) if contracts_lifted else _CONTRACT)
        voltages = penalty * max(self.beyond_batteries / _BEYOND_BATTERIES, 1.0)
        return Prices(loss[:, None], ordinary, penalty, voltages, contracts, contracts_lifted, weight[:, None])


def contract_cost(formulation: Formulation) -> Floats:
    """The solver's cost of passing a contract by one unit in each block, indexed [block, 1].

    The unit may be one of energy, so a step of less than an hour counts as a whole one.
    """
    cost = formulation.prices.contracts * formulation.prices.weight / min(formulation.hours[0, 0], 1.0)
    cost[0] *= _SOONER
    return cost
