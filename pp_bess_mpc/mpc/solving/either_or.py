"""The either-or choices of one time step: a unit on or off, importing or exporting, charging or discharging.

solvers/search.py makes them on the linearised problem. They are then fixed, and the problem is solved with them.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from pp_bess_mpc._arrays import Mask
from pp_bess_mpc.devices.formulation import Values
from pp_bess_mpc.solvers.search import Choices

_MOST_BINARIES = 600
"""With more of a device's choices than this, each keeps the side that it leans to."""
_NEIGHBOURS = 8
"""The blocks on each side of a fractional choice that are made binary with it."""
_DOUBTFUL_GAP = 2e-3
"""A search that ends with a wider gap leaves its choices in doubt."""


@dataclass(eq=False)
class EitherOr:
    """`made_binary` and `decisions` are as in `Formulation`."""

    made_binary: Values = field(default_factory=dict)
    decisions: Values = field(default_factory=dict)
    throughout: bool = False
    """Whether the whole plan will be carried out, and not only its first block."""
    last: Choices | None = None
    """What the last search decided. The next search must do at least as well."""
    are_stale: bool = False
    """Whether the search decided at an earlier operating point."""
    _skipped_search: bool = False
    _searched: set[str] = field(default_factory=set)

    @property
    def gap(self) -> float:
        """Of the last search, as a share of what its choices are worth. NaN if there has been none."""
        return np.nan if self.last is None else self.last.gap

    @property
    def in_doubt(self) -> bool:
        """Whether other choices may be noticeably better."""
        return self._skipped_search or self.gap > _DOUBTFUL_GAP

    @property
    def were_searched(self) -> bool:
        return bool(self._searched)

    def take(self, choices: Choices) -> None:
        self.decisions |= choices.values
        self._searched |= choices.values.keys()
        self.last = choices

    def reopen(self, only_narrowed: bool = False) -> None:
        """The problem has changed, so what the search decided is to be decided again.

        If it has only gained constraints, the search's bound still holds, and may spare a new one.
        """
        if self.last is not None and (self.are_stale or not only_narrowed):
            self.last = replace(self.last, bound=-np.inf)
        self.decisions = {name: sides for name, sides in self.decisions.items() if name not in self._searched}
        self.are_stale = False

    def searched_only(self) -> "EitherOr":
        """The choices to keep for the next operating point: those that took a search. The rest are quickly found."""
        made_binary, decisions = (
            {name: sides for name, sides in values.items() if name in self._searched}
            for values in (self.made_binary, self.decisions)
        )
        return replace(
            self, made_binary=made_binary, decisions=decisions, are_stale=bool(decisions), _searched=set(self._searched)
        )

    def settle(self, fractional: dict[str, tuple[Mask, Mask]], negative_price: Mask) -> bool:
        """Answer a plan that does both sides of some choices, and say whether it must be made again.

        Doing both, such as charging and discharging at once, burns energy. There are three cases:

        - At a negative price, burning pays. Then the best sides take a search.
        - So they do if other choices were searched. A set may have been started only because its surplus could burn.
        - Otherwise the plan burns only to ease a limit. Once that reaches a block which will be carried out, each
          choice is fixed at the side that it leans to.
        """
        changed = False
        for name, (both, leaning) in fractional.items():
            before = self.made_binary.get(name, np.full(both.shape, np.nan))
            pays = bool(both[negative_price].any())
            worth_a_search = pays or self.were_searched
            made_binary = both | (negative_price[:, None] & pays) | ~np.isnan(before)
            if self.were_searched:
                made_binary |= _with_neighbours(both)
            if worth_a_search and made_binary.sum() <= _MOST_BINARIES:
                self.made_binary[name] = np.where(made_binary, leaning, np.nan)
                self._searched.add(name)
                self.reopen(only_narrowed=True)
                changed = True
            elif worth_a_search or self.throughout or both[0].any():
                if self.throughout:
                    both = _with_neighbours(both) & np.isnan(before)
                self.made_binary[name] = np.where(both, leaning, before)
                self.decisions[name] = np.where(both, leaning, self.decisions.get(name, before))
                self._skipped_search |= worth_a_search
                changed = True
        return changed


def _with_neighbours(both: Mask) -> Mask:
    """Add the nearby blocks and all elements. Otherwise the burning would move there, and cost a solve each time."""
    return np.asarray(maximum_filter1d(both.any(axis=1), 2 * _NEIGHBOURS + 1))[:, None]
