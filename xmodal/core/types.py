"""Names for the types that all layers share."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

Parity = Literal["even", "odd"]
Precision = Literal["double", "single"]
Triplet = tuple[int, int, int]
"""Three indices into the analysis's fields."""
Spins = tuple[int, int, int]

PARITIES: tuple[Parity, Parity] = ("even", "odd")
