"""Templates of the CMB bispectrum from primordial scalar shapes."""

from collections.abc import Sequence

import numpy as np

from xmodal.core.modes import all_triplets, sort_triplet
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.theory.cache import Arrays, cached
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.radial import every_multipole, radial_transform
from xmodal.theory.separable import reduced_bispectrum
from xmodal.theory.shapes import STANDARD, power_legs
from xmodal.theory.template import Factors, SeparableTemplate
from xmodal.theory.transfer import DEFAULT_RESOLUTION, SCALAR_FIELDS, scalar_transfers

_REVISION = 1


def standard_template(
    name: str, cosmology: Cosmology, fields: Sequence[str], lmax: int
) -> SeparableTemplate:
    """The local, equilateral or orthogonal template at fNL = 1, for the analysis's `fields`."""
    seen = _scalar_fields(fields)

    def compute() -> Arrays:
        transfers = scalar_transfers(cosmology, lmax)
        return _pack(reduced_bispectrum(STANDARD[name], transfers, seen, DEFAULT_RESOLUTION))

    key = {**cosmology.key, "shape": name, "fields": seen, "lmax": lmax, "revision": _REVISION}
    return _unpack(cached("scalar", key, compute), fields)


def radial_functions(cosmology: Cosmology, field: str, lmax: int) -> Floats:
    """The local shape's α_ℓ (µK/Mpc³) and β_ℓ (µK) at last scattering, shape (2, lmax + 1).

    They are (2/π) ∫ k² dk P^p Δ_ℓ(k) j_ℓ(kr) for p = 0 and 1, and b = (6/5) ∫ r² dr (αββ + 2 perms).
    """
    transfers = scalar_transfers(cosmology, lmax)
    legs, r = power_legs(transfers)[[0, 3]], np.array([transfers.distance])
    radial = radial_transform(transfers, _scalar_fields([field]), legs, r)
    return every_multipole(radial[0, 0], transfers.ell, lmax)


def _scalar_fields(fields: Sequence[str]) -> list[str]:
    if seen := [field for field in SCALAR_FIELDS if field in fields]:
        return seen
    raise InputError(
        f"a primordial scalar shape has signal only in T and E, and the fields are "
        f"{', '.join(fields)}. Add T or E to [fields], or give the bispectrum as a table."
    )


def _pack(factors: Factors) -> Arrays:
    functions = {f"functions{x}": values for x, values in enumerate(factors.functions)}
    return functions | {f"core{x}{y}{z}": core for (x, y, z), core in factors.cores.items()}


def _unpack(arrays: Arrays, fields: Sequence[str]) -> SeparableTemplate:
    """The template of the packed T and E factors, with fields numbered as in `fields`."""
    places = [list(fields).index(field) for field in _scalar_fields(fields)]
    functions = [arrays["functions0"][:0]] * len(fields)
    for x, place in enumerate(places):
        functions[place] = arrays[f"functions{x}"]
    cores = {}
    for x, y, z in all_triplets(len(places)):
        triplet = places[x], places[y], places[z]
        cores[sort_triplet(triplet)] = (
            arrays[f"core{x}{y}{z}"].transpose(np.argsort(triplet)).copy()
        )
    return SeparableTemplate({"even": Factors(tuple(functions), dict(sorted(cores.items())))})
