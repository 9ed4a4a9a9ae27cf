"""Bispectra that arise after last scattering: lensing and point sources."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.modes import sort_triplet
from xmodal.core.types import PARITIES, Floats, Parity, Triplet
from xmodal.errors import InputError
from xmodal.theory.cosmology import Cosmology, Spectra, cmb_spectra, potential_spectra
from xmodal.theory.coupling import coupling_polynomial, spin_norm, times_gradients
from xmodal.theory.template import Factors, SeparableTemplate, permutation_sign

_SPINS = {"T": 0, "E": 2, "B": 2}

# Lensing turns a source field into an observed one: (observed, source, sign), in healpy's signs.
_CONVERSIONS = {
    "even": (("T", "T", 1), ("E", "E", 1), ("B", "B", 1)),
    "odd": (("B", "E", 1), ("E", "B", -1)),
}


class _Leg(NamedTuple):
    """The function C_ℓ^{partner, field} Λ^power / N_spin; C_ℓ = 1 where there is no partner."""

    field: str
    partner: str
    spin: int
    power: int


class _LensingTemplate(SeparableTemplate):
    """A template whose polynomials grow by many orders of magnitude off the triangles."""

    def factors(self) -> Factors:
        """The even part, without two short sides beside a long one.

        Quadrature cancels such false triangles only to rounding error, which at lmax 5000 would
        exceed the signal. Splitting each function into three bands of ℓ lets the cores drop them.
        """
        part = self.parts["even"]
        ell = np.arange(part.functions[0].shape[1])
        short = ell[-1] // 10
        bands = np.eye(3)[:, np.searchsorted([short, 2 * short], ell)]
        kept = np.ones((3, 3, 3))
        kept[0, 0, 2] = kept[0, 2, 0] = kept[2, 0, 0] = 0.0
        return Factors(
            tuple((bands[:, None] * own).reshape(-1, ell.size) for own in part.functions),
            {triplet: np.kron(kept, core) for triplet, core in part.cores.items()},
            swells=True,
        )


def point_source_template(fields: Sequence[str], lmax: int) -> SeparableTemplate:
    """Unresolved Poisson sources: b^TTT = 1 µK³.

    An amplitude A is the dimensionless b_ps = A / (2.7255 × 10⁶)³ = 4.939 × 10⁻²⁰ A.
    """
    if "T" not in fields:
        raise InputError(f"point sources need the field T, but [fields] has {', '.join(fields)}")
    functions = tuple(np.ones((int(field == "T"), lmax + 1)) for field in fields)
    index = fields.index("T")
    return SeparableTemplate({"even": Factors(functions, {(index,) * 3: np.ones((1, 1, 1))})})


def lensing_template(cosmology: Cosmology, fields: Sequence[str], lmax: int) -> SeparableTemplate:
    """The bispectrum from the correlation of the lensing potential with T and E."""
    _check_lensing_fields(fields)
    spectra = cmb_spectra(cosmology, lmax, lensed=True)
    return lensing_from_spectra(spectra, potential_spectra(cosmology, lmax), fields)


def lensing_from_spectra(
    spectra: Spectra, potential: Mapping[str, Floats], fields: Sequence[str]
) -> SeparableTemplate:
    """The lensing bispectrum for given spectra, all of shape (lmax + 1,).

    It is the sum over the six orderings of the legs of

        B^{XYZ} = ½ (Λ₂ + Λ₃ − Λ₁) h^{s,0,−s} C^{Yφ}_{ℓ₂} C^{X'Z}_{ℓ₃},

    with s the spin of X. On even triangles X' = X; on odd ones X' = iE for B and −iB for E.

    Parameters
    ----------
    spectra
        Lensed C_ℓ in µK², as `cmb_spectra` gives them.
    potential
        C_ℓ^{Tφ} and C_ℓ^{Eφ} in µK, by field.
    fields
        The analysis's fields; only T, E and B have legs.
    """
    _check_lensing_fields(fields)
    pairs = {
        **spectra,
        **{(y, x): spectrum for (x, y), spectrum in spectra.items()},
        **{("phi", x): spectrum for x, spectrum in potential.items()},
        **{("", x): np.ones_like(potential["T"]) for x in _SPINS},
    }
    terms = {parity: list(_lensing_terms(pairs, fields, parity)) for parity in PARITIES}
    return _LensingTemplate(
        {parity: _factors(part, pairs, fields, parity) for parity, part in terms.items() if part}
    )


def _check_lensing_fields(fields: Sequence[str]) -> None:
    if "T" not in fields and "E" not in fields:
        raise InputError(f"lensing needs the field T or E, but [fields] has {', '.join(fields)}")


def _lensing_terms(
    pairs: Spectra, fields: Sequence[str], parity: Parity
) -> Iterator[tuple[float, tuple[_Leg, _Leg, _Leg]]]:
    """Monomials of b, with the lensed leg first and the one that traces the potential second."""
    for (x, source, sign), y, z in itertools.product(_CONVERSIONS[parity], fields, fields):
        if x in fields and ("phi", y) in pairs and (source, z) in pairs:
            spin = _SPINS[x]
            polynomial = sign * times_gradients(coupling_polynomial((spin, 0, -spin), parity), 0)
            for a, b, c in np.argwhere(polynomial).tolist():
                legs = _Leg(x, "", spin, a), _Leg(y, "phi", 0, b), _Leg(z, source, spin, c)
                yield polynomial[a, b, c], legs


def _factors(
    terms: Sequence[tuple[float, tuple[_Leg, _Leg, _Leg]]],
    pairs: Spectra,
    fields: Sequence[str],
    parity: Parity,
) -> Factors:
    """Sum `terms` over the orderings of their legs.

    The monomials cancel on squeezed triangles. They are not orthogonalised, so that each value
    keeps its full relative precision.
    """
    used = sorted({leg for _, legs in terms for leg in legs}, key=lambda leg: (leg.power, leg))
    by_field = {field: [leg for leg in used if leg.field == field] for field in fields}
    cores: dict[Triplet, Floats] = {}
    for (weight, legs), order in itertools.product(terms, itertools.permutations(range(3))):
        ordered = [legs[position] for position in order]
        triplet = tuple(fields.index(leg.field) for leg in ordered)
        if triplet == sort_triplet(triplet):
            shape = [len(by_field[leg.field]) for leg in ordered]
            core = cores.setdefault(sort_triplet(triplet), np.zeros(shape))
            sign = permutation_sign(np.array(order)) if parity == "odd" else 1
            core[tuple(by_field[leg.field].index(leg) for leg in ordered)] += sign * weight
    return Factors(tuple(_tabulate(by_field[field], pairs) for field in fields), cores)


def _tabulate(legs: Sequence[_Leg], pairs: Spectra) -> Floats:
    """The functions of `legs`, shape (leg, lmax + 1); zero below ℓ = 2."""
    table = np.zeros((len(legs), len(pairs["T", "T"])))
    ell = np.arange(2, table.shape[1])
    for row, leg in zip(table, legs, strict=True):
        spectrum = pairs[leg.partner, leg.field][2:]
        row[2:] = spectrum * (ell * (ell + 1.0)) ** leg.power / spin_norm(leg.spin, ell)
    return table
