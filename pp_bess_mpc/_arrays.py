"""Names for the array types in annotations. Docstrings name the axes."""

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
