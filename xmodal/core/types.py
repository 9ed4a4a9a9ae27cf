"""Names for the types and constants that all layers share."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Arrays = Mapping[str, NDArray[Any]]
"""A value in the form in which it can be saved."""

Parity = Literal["even", "odd"]
Precision = Literal["double", "single"]
Triplet = tuple[int, int, int]
"""Three indices into the analysis's fields."""
Spins = tuple[int, int, int]
Ranges = tuple[tuple[int, int], ...]
"""(lmin, lmax) of each field."""
Support = frozenset[tuple[Parity, Triplet]]
"""The parities and sorted triplets in which a bispectrum may be non-zero."""
Form = Literal["angle-averaged", "reduced"]

PARITIES: tuple[Parity, Parity] = ("even", "odd")
CMB_FIELDS = ("T", "E", "B")
"""Those of the CMB, all of which gravitational waves reach."""
POLARISATION = ("E", "B")
DTYPES: dict[Precision, type] = {"double": np.float64, "single": np.float32}
COMPLEX_DTYPES: dict[Precision, type] = {"double": np.complex128, "single": np.complex64}
