"""The types of array that the packages hand to each other, and what all do with them. Docstrings name the axes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Indices = NDArray[np.integer[Any]]
"""Positions in another array."""
Mask = NDArray[np.bool_]
Array = NDArray[Any]
"""Values of any kind, such as a column of a user's table."""
Numbers = Floats | float
"""An array, or one number that stands for all its entries."""


def leading(is_so: Mask) -> int:
    """How many entries are true before the first that is false."""
    return int(np.argmin(np.r_[is_so, False]))


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of a sparse matrix stand. Their values are kept apart, and entries at one place add up."""

    height: int
    rows: Indices
    columns: Indices

    @cached_property
    def _content(self) -> tuple[int, bytes, bytes]:
        return self.height, self.rows.tobytes(), self.columns.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)
