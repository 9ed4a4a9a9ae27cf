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
"""Named arrays: the form in which a value is saved."""

Parity = Literal["even", "odd"]
"""The parity of ℓ₁+ℓ₂+ℓ₃."""
Precision = Literal["double", "single"]
"""The floating-point precision of maps and transforms."""
Triplet = tuple[int, int, int]
"""Three indices into the analysis's fields."""
Spins = tuple[int, int, int]
"""The lower row (x, y, z) of the 3j symbol in h^{xyz}, Eq. (4.2)."""
Ranges = tuple[tuple[int, int], ...]
"""(lmin, lmax) of each field."""
Support = frozenset[tuple[Parity, Triplet]]
"""The parities and sorted triplets in which a bispectrum may be non-zero."""
Form = Literal["angle-averaged", "reduced"]
"""A convention for a bispectrum: B, which includes the geometric weight, or b, which does not."""

PARITIES: tuple[Parity, Parity] = ("even", "odd")
"""Both parities, indexed by (ℓ₁+ℓ₂+ℓ₃) mod 2."""
CMB_FIELDS = ("T", "E", "B")
"""The fields of the CMB. Gravitational waves contribute to all three."""
POLARISATION = ("E", "B")
"""The fields that come from the Stokes maps Q and U."""
DTYPES: dict[Precision, type] = {"double": np.float64, "single": np.float32}
COMPLEX_DTYPES: dict[Precision, type] = {"double": np.complex128, "single": np.complex64}
