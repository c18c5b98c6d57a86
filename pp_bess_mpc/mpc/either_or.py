"""The either-or choices of one time step: a unit on or off, importing or exporting, charging or discharging.

HiGHS makes them on the linearised problem. They are then fixed, and the convex problem is solved with them.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import maximum_filter1d

from pp_bess_mpc._arrays import Mask
from pp_bess_mpc.devices.formulation import Values
from pp_bess_mpc.solvers.highs import Choices

_MOST_CONTESTED = 600
"""With more of a device's choices than this, each keeps the side that it leans to."""
_NEIGHBOURS = 8


@dataclass(eq=False)
class EitherOr:
    """`contested` and `decisions` are as in `Formulation`."""

    contested: Values = field(default_factory=dict)
    decisions: Values = field(default_factory=dict)
    in_doubt: bool = False
    """Whether the search ended before it had proved its choices best."""
    throughout: bool = False
    """Whether the whole plan will be carried out, and not only its first block."""
    are_stale: bool = False
    """Whether limits have been added since HiGHS decided."""
    _searched: set[str] = field(default_factory=set)

    def take(self, choices: Choices) -> None:
        self.decisions |= choices.values
        self._searched |= choices.values.keys()
        self.in_doubt = choices.in_doubt

    def reopen(self) -> None:
        """The problem has changed, so what HiGHS decided is to be decided again."""
        self.decisions = {name: sides for name, sides in self.decisions.items() if name not in self._searched}
        self.are_stale = False

    def keep(self) -> None:
        """The problem has gained limits. What HiGHS decided stands, unless it then proves impossible."""
        self.are_stale = bool(self._searched & self.decisions.keys())

    def searched_only(self) -> "EitherOr":
        """For the next operating point. A side that was merely kept is cheap to find again."""
        contested, decisions = (
            {name: sides for name, sides in values.items() if name in self._searched}
            for values in (self.contested, self.decisions)
        )
        return EitherOr(contested, decisions, self.in_doubt, self.throughout, self.are_stale, set(self._searched))

    def settle(self, torn: dict[str, tuple[Mask, Mask]], waste_pays: Mask) -> bool:
        """Answer a plan that does both sides of some choices, and say whether it must be made again.

        Where wasting energy pays, the best pattern of sides takes a search. Elsewhere the plan wastes only to ease a
        limit, and each choice keeps the side that it leans to, once the present step is concerned.
        """
        changed = False
        for name, (both, leaning) in torn.items():
            before = self.contested.get(name, np.full(both.shape, np.nan))
            worth_a_search = bool(both[waste_pays].any())
            contested = both | (waste_pays[:, None] & worth_a_search) | ~np.isnan(before)
            if worth_a_search and contested.sum() <= _MOST_CONTESTED:
                self.contested[name] = np.where(contested, leaning, np.nan)
                self._searched.add(name)
                self.reopen()
                changed = True
            elif worth_a_search or self.throughout or both[0].any():
                if self.throughout:
                    # The waste would only move to the next block or battery, at the cost of one more solve each time.
                    both = maximum_filter1d(both.any(axis=1), 2 * _NEIGHBOURS + 1)[:, None] & np.isnan(before)
                self.contested[name] = np.where(both, leaning, before)
                self.decisions[name] = np.where(both, leaning, self.decisions.get(name, before))
                self.in_doubt |= worth_a_search
                changed = True
        return changed
