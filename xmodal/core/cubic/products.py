"""Modes as sums of products of real maps, which is all that the kernels know of parity.

Write M_s = Σ f_ℓ a_ℓm ₛY_ℓm for a filtered map of spin s, so that M₋ₛ = (−1)ˢ M_s*. A term with
spins (x, y, z) is the real part (even parity) or the imaginary part (odd) of ∫ M₋ₓ M₋ᵧ M₋z. The
imaginary part is the sum over a + b + c odd of Eq. (4.18), so the maps are not split into even and
odd ℓ as in Eq. (4.15).

A *row* is the real or imaginary part of one M_s with s ≥ 0, and a *pair* is the real or imaginary
part of a product of two M. Each β is then a linear combination of integrals of a pair times a row.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from xmodal.core.modes import Modes
from xmodal.core.types import Floats, Ints

_REAL = 0
_IMAGINARY = 1
_LARGEST_SPIN = 2


class RowKind(NamedTuple):
    """The spin of a row's filtered map, and the row's part of it: 0 if real, 1 if imaginary."""

    spin: int
    part: int


ROW_KINDS = (
    RowKind(0, _REAL),
    RowKind(1, _REAL),
    RowKind(1, _IMAGINARY),
    RowKind(2, _REAL),
    RowKind(2, _IMAGINARY),
)
"""The five kinds of row. Wherever a `kind` is an integer, it is an index into this tuple."""


class PairRecipes(NamedTuple):
    """How to make pairs from rows. Each pair is a signed sum of two products of two rows:

        pair[p] = Σ_k signs[p, k] × row[factors[p, k, 0]] × row[factors[p, k, 1]],    k = 0, 1.

    Attributes
    ----------
    factors
        Indices of rows, shape (pair, 2, 2).
    signs
        +1 or −1, or 0 for a product that is absent; shape (pair, 2).
    """

    factors: Ints
    signs: Floats

    def select(self, pairs: Ints) -> "PairRecipes":
        """Return the recipes of the pairs with these indices."""
        return PairRecipes(self.factors[pairs], self.signs[pairs])


@dataclass(frozen=True, eq=False)
class Products:
    """The rows and pairs that a set of modes needs, and how their integrals add up to the modes.

    Attributes
    ----------
    kind, leg, field
        For each row, its index into `ROW_KINDS`, and the leg and field of its filtered map. The
        rows are sorted by kind and then by leg.
    recipes
        How each pair is made from the rows.
    matrix
        Takes the integrals of pair × row, flattened from (pair, row), to the modes. Its shape is
        (mode, pair × row).
    """

    kind: Ints
    leg: Ints
    field: Ints
    recipes: PairRecipes
    matrix: csr_array

    @property
    def shape(self) -> tuple[int, int]:
        """The number of pairs and the number of rows."""
        return len(self.recipes.factors), len(self.leg)


class _MapTerms(NamedTuple):
    """Terms as integrals of three filtered maps: term t adds weight[t] ∫ M M M to mode[t].

    `legs` and `spins`, shape (term, 3), identify the three maps. The first two form the pair.
    """

    mode: Ints
    legs: Ints
    spins: Ints
    weight: Floats


class _MapParts(NamedTuple):
    """Complex filtered maps in terms of rows: part k of map i is sign[i, k] × row[i, k].

    Both arrays have shape (map, 2), with the real part first.
    """

    row: Ints
    sign: Floats


@lru_cache(maxsize=32)
def cubic_products(modes: Modes) -> Products:
    """Return the products for the cubic term of β, which needs only one pairing of each term."""
    terms = _list_terms(modes)
    if modes.parity == "even":
        # Split the legs into a lower and an upper half. Two of any three lie in the same half, so
        # pairs across the halves are never needed. A term's legs are sorted, so the middle one
        # tells which two those are.
        used_legs = np.unique(terms.legs)
        is_middle_upper = np.searchsorted(used_legs, terms.legs[:, 1]) >= len(used_legs) // 2
        last_two_first = np.roll(terms.legs, -1, axis=1)
        terms = terms._replace(legs=np.where(is_middle_upper[:, None], last_two_first, terms.legs))
    return _expand_in_rows(modes, terms)


@lru_cache(maxsize=32)
def linear_products(modes: Modes) -> Products:
    """Return the products with all three pairings of each term: (ab)c + (ca)b + (bc)a.

    The linear term, the trilinear form and the gradient need these.
    """
    terms = _list_terms(modes)
    pairings = _MapTerms(
        mode=np.tile(terms.mode, 3),
        legs=np.concatenate([np.roll(terms.legs, shift, axis=1) for shift in range(3)]),
        spins=np.concatenate([np.roll(terms.spins, shift, axis=1) for shift in range(3)]),
        weight=np.tile(terms.weight, 3),
    )
    return _expand_in_rows(modes, pairings)


def _list_terms(modes: Modes) -> _MapTerms:
    """List all terms of `modes`. The spins of a term's maps are minus those of its 3j symbol."""
    groups = modes.terms
    return _MapTerms(
        mode=np.concatenate([group.mode for group in groups]),
        legs=np.concatenate([group.legs for group in groups]),
        spins=np.concatenate([-np.broadcast_to(group.spins, group.legs.shape) for group in groups]),
        weight=np.concatenate([group.weight for group in groups]),
    )


def _expand_in_rows(modes: Modes, terms: _MapTerms) -> Products:
    """Write each term, a product of three complex maps, as real pairs times real rows.

    Distinct maps, rows and pairs are found by packing what identifies each into one integer code.
    """
    leg_count = len(modes.leg_field)
    map_codes, term_maps = np.unique(
        (terms.spins + _LARGEST_SPIN) * leg_count + terms.legs, return_inverse=True
    )
    term_maps = term_maps.reshape(-1, 3)
    shifted_spin, map_leg = np.divmod(map_codes, leg_count)
    row_codes, parts = _split_into_rows(shifted_spin - _LARGEST_SPIN, map_leg, leg_count)

    # Let P be the product of a term's first two maps, and M its third. Odd parity takes
    # Im(P M) = Re P Im M + Im P Re M. The maps of even parity are real, which leaves Re P Re M.
    pair_parts = np.array([_REAL, _IMAGINARY] if modes.parity == "odd" else [_REAL])
    third_parts = pair_parts[::-1]
    third_map = term_maps[:, 2:]
    coefficients = terms.weight[:, None] * parts.sign[third_map, third_parts]  # (term, summand)
    term, summand = np.nonzero(coefficients)
    row = parts.row[third_map, third_parts][term, summand]

    lower_map, upper_map = np.sort(term_maps[:, :2], axis=1).T
    product_codes = lower_map * len(map_codes) + upper_map
    pair_codes, pair = np.unique(2 * product_codes[term] + pair_parts[summand], return_inverse=True)
    first_map, second_map = np.divmod(pair_codes // 2, len(map_codes))
    recipes = _pair_recipes(parts, first_map, second_map, pair_part=pair_codes % 2)

    row_count = len(row_codes)
    matrix = csr_array(
        (coefficients[term, summand], (terms.mode[term], pair * row_count + row)),
        shape=(len(modes), len(pair_codes) * row_count),
    )
    row_kind, row_leg = np.divmod(row_codes, leg_count)
    return Products(row_kind, row_leg, modes.leg_field[row_leg], recipes, matrix)


def _split_into_rows(spin: Ints, leg: Ints, leg_count: int) -> tuple[Ints, _MapParts]:
    """Express filtered maps of any `spin` and `leg`, shape (map,), through rows of spin ≥ 0.

    This uses M₋ₛ = (−1)ˢ M_s*. A map of spin 0 is real, so its imaginary part gets the sign 0.

    Returns
    -------
    row_codes
        The distinct rows in increasing order, each as kind × `leg_count` + leg.
    parts
        The row and sign of the two parts of each map.
    """
    # In `ROW_KINDS`, the two parts of spin s > 0 are at 2s − 1 and 2s.
    kind = np.maximum(2 * abs(spin)[:, None] + np.array([-1, 0]), 0)
    row_codes, row = np.unique(kind * leg_count + leg[:, None], return_inverse=True)
    real_sign = np.where(spin == -1, -1.0, 1.0)
    imaginary_sign = real_sign * np.sign(spin)
    return row_codes, _MapParts(row.reshape(-1, 2), np.stack([real_sign, imaginary_sign], axis=1))


def _pair_recipes(
    parts: _MapParts, first_map: Ints, second_map: Ints, *, pair_part: Ints
) -> PairRecipes:
    """Return the recipes for the real or imaginary parts of products A B of two complex maps.

        Re(A B) = Re A Re B − Im A Im B,    Im(A B) = Re A Im B + Im A Re B.

    `first_map` and `second_map` give A and B as indices into `parts`, and `pair_part` is 0 for the
    real part of the product and 1 for the imaginary. All three have shape (pair,).
    """
    first_part = np.array([_REAL, _IMAGINARY])
    second_part = np.array([[_REAL, _IMAGINARY], [_IMAGINARY, _REAL]])[pair_part]
    first = first_map[:, None], first_part
    second = second_map[:, None], second_part
    both_imaginary = (first_part == _IMAGINARY) & (second_part == _IMAGINARY)
    return PairRecipes(
        factors=np.stack([parts.row[first], parts.row[second]], axis=-1),
        signs=parts.sign[first] * parts.sign[second] * np.where(both_imaginary, -1.0, 1.0),
    )
