"""How far inside its inequalities a warm start is put.

The *gap* of an inequality is its slack times its multiplier, and is zero at a solution. Newton steps from there are
stuck as soon as another set of inequalities binds. A wider gap frees them, but takes more steps to close again.
"""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats

NARROWEST, WIDEST, FROM_SCRATCH = 1e-8, 1e-2, 0.3
_SHARE_OF_MOVE = 0.3
_WIDER, _NARROWER = 1e3, 1e-2


@dataclass
class Centring:
    """The gap to start from. It is learnt over a series of solves, each about as hard as the one before."""

    gap: float = NARROWEST

    def move_inside(self, room: Floats, price: Floats) -> Floats:
        """Return positive slacks, and make `price` positive in place. The smaller of each pair is raised."""
        least = np.sqrt(self.gap)
        slack = np.maximum(room, np.where(price > room, self.gap / np.maximum(price, least), least))
        np.maximum(price, self.gap / slack, out=price)
        return slack

    def widen(self) -> None:
        self.gap = min(_WIDER * self.gap, max(self.gap, WIDEST))

    def narrower(self) -> "Centring":
        return Centring(max(_NARROWER * self.gap, NARROWEST))

    def learn(self, slack_moved: Floats, price_moved: Floats) -> None:
        """Both move far only where an inequality has come to bind or ceased to. The farthest sets the next gap."""
        move = np.abs(slack_moved * price_moved).max(initial=0.0)
        self.gap = min(max(_SHARE_OF_MOVE * move, NARROWEST), WIDEST)
