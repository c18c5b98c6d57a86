"""How much of each paid reserve the plan offers. mpc/limits/power_reserve.py makes sure that it can be delivered."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import USED, Formulation, Values
from pp_bess_mpc.physics.network import Links

OFFER = "reserve offered"
"""A group of controls that draw no power."""


def offer_links(products: int) -> dict[str, Links]:
    nowhere = np.zeros(0, int)
    return {OFFER: Links(products, nowhere, nowhere, "storage", nowhere)} if products else {}


@dataclass(eq=False)
class ReserveOffers(Device):
    """An offer stays the same through each of its product's periods. Arrays are indexed [block, product]."""

    most: Floats
    """In per unit."""
    price: Floats
    """For each MW and hour."""
    owed: Floats
    """The share of an offer that has to be held and is paid, indexed [block, 1]. An outage releases the rest."""
    opens_period: Mask
    """True in the first block, and in each block that begins one of a product's periods."""
    committed: Floats
    """By product: the offer for a period that began before now, or else NaN."""
    highest_price: float = 0.0
    name = "reserve offers"
    is_priced = True

    def __post_init__(self) -> None:
        self._opening = np.maximum.accumulate(np.arange(len(self.most))[:, None] * self.opens_period)
        """For each block, the block in which its period begins."""
        self._lowest, self._highest = np.zeros(self.most.shape), np.full(self.most.shape, np.inf)
        """The bounds on each period's offer. They stand in the block in which it begins."""
        np.minimum.at(self._highest, (self._opening, np.arange(self.most.shape[1])), self.most)
        is_committed = ~np.isnan(self.committed)
        self._lowest[0, is_committed] = self._highest[0, is_committed] = self.committed[is_committed]
        self.may_be_offered: Mask = np.take_along_axis(self._highest, self._opening, axis=0) > 0

    def formulate(self, formulation: Formulation) -> None:
        program, offer = formulation.program, formulation.planned[OFFER]
        is_open = self.opens_period & (self._lowest < self._highest)
        program.require((self.name, "same in a period"), offer == offer.before(), ~self.opens_period)
        program.require((self.name, "fixed"), offer == self._lowest, self.opens_period & ~is_open)
        program.require((self.name, "least"), offer >= 0, is_open)
        program.require((self.name, "most"), offer <= self._highest, is_open)
        formulation.pay(offer, -self.price * self.owed)

    def operable(self, values: Values) -> Values:
        blocks, offer = slice(len(values[OFFER])), values[OFFER]
        offer = np.clip(offer * (offer > USED), self._lowest[blocks], self._highest[blocks])
        return {OFFER: np.take_along_axis(offer, self._opening[blocks], axis=0)}
