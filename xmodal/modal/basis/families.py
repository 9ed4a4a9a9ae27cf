"""The kinds of basis, and the dictionaries within which a basis is grown or adapted.

A *dictionary* is a large set of orthonormal functions of ℓ. Projecting a template is expensive, so
it is done once, on the dictionary, and the basis is then sought within the dictionary's span.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.covariance import Covariance
from xmodal.core.expansion import function_families
from xmodal.core.linalg import orthonormal_rows
from xmodal.core.modes import all_triplets, count_modes, sectors_of
from xmodal.core.types import PARITIES, Floats, Support
from xmodal.errors import InputError
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.primordial.scalar import radial_functions
from xmodal.theory.template import Template

Kind = Literal["adapted", "legendre", "fourier", "bins", "custom"]

MAX_MODES = 16_000
"""The most modes that one parity may have. τ then takes 2 GB."""
MAX_GROWN_SIZE = 32
"""The most functions per field to which a Legendre or Fourier basis grows."""

_GIGABYTES_PER_NUMBER = 8e-9
_FEWEST_WITH_RADIAL = 3  # functions: the constant and the two radial functions

# The size of a dictionary. All but the first count the functions of one field.
_DICTIONARY_LEGS = 108  # a template's overlaps with so many take 10 MB for each triplet
_SMALLEST_CAPACITY = 16
_MAX_GROWN_BINS = 48
_ADAPTED_BASE_SIZE = 24
_MULTIPOLES_PER_EXTRA_FUNCTION = 16
_SPARE_FUNCTIONS = 8  # beyond the size that is asked for
_SPARE_IF_ALL_SUGGEST = 4  # in its place, if every template suggests its own functions
_STARTING_POLYNOMIALS = 8

# A singular vector is kept if its singular value exceeds _SINGULAR_CUTOFF × √(1 − correlation).
_SINGULAR_CUTOFF = 0.01
_LOSS_FOR_GIVEN_SIZE = 1e-5  # stands for 1 − correlation where a size is asked for instead
_LEAST_LOSS = 1e-12


@dataclass(frozen=True)
class BasisChoice:
    """How a basis is to be made.

    Attributes
    ----------
    kind
        The family of the functions.
    size
        Functions per field, or None to grow the basis until every template reaches `correlation`.
    correlation
        The least correlation between a template and its expansion, for a basis that is grown.
    edges
        The edges in ℓ of the bins, for the kind "bins".
    parity
        "even", "odd" or "both": where all triplets are measured, besides what the templates need.
    custom
        By field, the user's functions q, shape (function, ℓ from 0).
    radial
        The cosmology whose two radial functions of the local shape join a Legendre basis.
    largest
        A size at which to stop growing, and to settle for the correlation that it gives.
    preferred_correlation
        A correlation above the required one, for which the basis may grow by a few more functions.
    fitted_together
        The labels of the templates whose joint errors must converge too, in a basis that is grown.
    """

    kind: Kind = "adapted"
    size: int | None = None
    correlation: float = 0.99
    edges: tuple[int, ...] | None = None
    parity: str | None = None
    custom: Mapping[str, Floats] = field(default_factory=dict)
    radial: Cosmology | None = None
    largest: int | None = None
    preferred_correlation: float = 0.0
    fitted_together: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if (self.size is not None and self.size < 1) or not 0 < self.correlation <= 1:
            raise InputError("basis: size must be 1 or more, and correlation between 0 and 1")
        if self.edges is None:
            return
        if len(self.edges) < 2 or (np.diff(self.edges) <= 0).any():
            raise InputError("basis.edges: give two or more multipoles, in increasing order")
        if self.kind != "bins" or self.size:
            raise InputError('basis.edges go with kind = "bins", and take the place of size')

    def sizes(self, ranges: Sequence[tuple[int, int]]) -> tuple[int, ...]:
        """Return the number of functions of each field, for a choice with `size` or `edges`."""
        if self.edges is not None:
            return tuple(
                len(function_families.bins(lmin, lmax, self.edges)) for lmin, lmax in ranges
            )
        return tuple(min(self.size or 1, lmax - lmin + 1) for lmin, lmax in ranges)

    def sectors(self, field_count: int) -> Support:
        """Return the pairs (parity, triplet) that `parity` asks for; none if it is None."""
        parities = [parity for parity in PARITIES if self.parity in (parity, "both")]
        return sectors_of(parities, all_triplets(field_count))

    @property
    def is_fixed(self) -> bool:
        """Whether the functions are known before any template is looked at."""
        has_known_size = self.size is not None or self.edges is not None or self.kind == "custom"
        return has_known_size and self.kind != "adapted"


def most_modes(sizes: Sequence[int], sectors: Support) -> int:
    """Return the number of modes in the parity that has more, for `sizes` functions per field."""
    counts = []
    for parity in PARITIES:
        triplets = [triplet for its_parity, triplet in sectors if its_parity == parity]
        counts.append(count_modes(sizes, triplets))
    return max(counts)


def require_few_enough_modes(sizes: Sequence[int], sectors: Support) -> None:
    """Raise an `InputError` if a basis has so many modes that its τ is too large to work with."""
    count = most_modes(sizes, sectors)
    if count > MAX_MODES:
        gigabytes = _GIGABYTES_PER_NUMBER * count**2
        raise InputError(
            f"basis.size: {max(sizes)} functions per field make {count} modes, beyond the limit of "
            f"{MAX_MODES}; their covariance would take {gigabytes:.0f} GB of memory"
        )


def fixed_basis(covariance: Covariance, choice: BasisChoice, size: int | None = None) -> Basis:
    """Return a basis of any kind but the adapted one, with `size` or else `choice.size` functions.

    A field has fewer functions than that if its range is too short for them.
    """
    functions = [
        _fixed_functions(covariance, index, choice, size or choice.size)
        for index in range(len(covariance.fields))
    ]
    return _basis_from_ranges(covariance, functions)


def make_dictionary(
    covariance: Covariance,
    choice: BasisChoice,
    templates: Sequence[Template],
    guesses: Sequence[Floats] = (),
) -> Basis:
    """Return a dictionary: functions whose span holds every basis that `choice` may lead to.

    Its leading functions are a good first guess at the basis.

    Parameters
    ----------
    templates
        The templates whose `directions` lead the dictionary of an adapted basis.
    guesses
        For each field, functions (any, ℓ) for the templates that suggest no directions.
    """
    if choice.is_fixed:
        return fixed_basis(covariance, choice)
    field_count = len(covariance.fields)
    capacity = max(
        _DICTIONARY_LEGS // field_count, _SMALLEST_CAPACITY, (choice.size or 0) + _SPARE_FUNCTIONS
    )
    if choice.kind == "bins":
        return fixed_basis(covariance, choice, min(capacity, _MAX_GROWN_BINS))
    if choice.kind != "adapted":
        return fixed_basis(covariance, choice, min(capacity, MAX_GROWN_SIZE))
    functions = [
        _adaptable_functions(covariance, index, choice, templates, guesses, capacity)
        for index in range(field_count)
    ]
    return _basis_from_ranges(covariance, functions)


def _fixed_functions(
    covariance: Covariance, index: int, choice: BasisChoice, size: int | None
) -> Floats:
    """Return the functions of the field `index` in a fixed basis, shape (function, ℓ in range)."""
    name = covariance.fields[index]
    lmin, lmax = covariance.ranges[index]
    in_range = slice(lmin, lmax + 1)
    if choice.kind == "custom":
        return orthonormal_rows(choice.custom[name][:size, in_range])

    count = size or MAX_GROWN_SIZE
    if choice.kind == "bins":
        edges = choice.edges or function_families.graded_edges(lmin, lmax, count)
        return function_families.bins(lmin, lmax, edges)
    if choice.kind == "fourier":
        return function_families.fourier(lmin, lmax, count)

    polynomials = function_families.legendre(lmin, lmax, count)
    if choice.radial is None or name not in ("T", "E") or count < _FEWEST_WITH_RADIAL:
        return polynomials
    radial = radial_functions(choice.radial, name, covariance.lmax)[:, in_range]
    radial_q = radial / covariance.scale[index, in_range]
    return _first_independent(count, polynomials[:1], radial_q, polynomials[1:])


def _adaptable_functions(
    covariance: Covariance,
    index: int,
    choice: BasisChoice,
    templates: Sequence[Template],
    guesses: Sequence[Floats],
    capacity: int,
) -> Floats:
    """Return the dictionary of the field `index` for an adapted basis; (function, ℓ in range).

    It has at most `capacity` functions, and up to half as many again from `guesses`.
    """
    lmin, lmax = covariance.ranges[index]
    ell_count = lmax - lmin + 1
    requested_size = choice.size or 0
    size_for_range = _ADAPTED_BASE_SIZE + lmax // _MULTIPOLES_PER_EXTRA_FUNCTION
    size = max(min(capacity, size_for_range), requested_size + _SPARE_FUNCTIONS)

    suggestions = [template.directions(covariance, index) for template in templates]
    directions = [suggestion for suggestion in suggestions if suggestion is not None]
    leading = _leading_directions(directions, ell_count, choice)
    if templates and len(directions) == len(templates):
        size = min(size, max(len(leading), requested_size) + _SPARE_IF_ALL_SUGGEST)
        return _first_independent(size, leading, function_families.legendre(lmin, lmax, size))

    # Templates that suggest nothing are left to smooth functions. Up to a third of the dictionary
    # is a first guess at the basis, and the rest is splines.
    polynomials = function_families.legendre(lmin, lmax, _STARTING_POLYNOMIALS)
    first_guess = _first_independent(size // 3, leading[: size // 4], polynomials)
    can_be_complete = size >= ell_count
    spline_count = size if can_be_complete else size - len(first_guess)
    splines = function_families.splines(lmin, lmax, spline_count)

    sharp: Floats = np.empty((0, ell_count))
    if guesses:
        sharp = orthonormal_rows(guesses[index][:, lmin : lmax + 1])[: capacity // 2]
    return _first_independent(size + len(sharp), sharp, first_guess, splines)


def _leading_directions(
    directions: Sequence[Floats], ell_count: int, choice: BasisChoice
) -> Floats:
    """Return the singular vectors that matter for the wanted correlation, the strongest first.

    `directions` holds each template's `Template.directions`. The result has shape (vector, ℓ).
    """
    loss = _LOSS_FOR_GIVEN_SIZE if choice.size else max(1 - choice.correlation, _LEAST_LOSS)
    least_singular_value = _SINGULAR_CUTOFF * loss**0.5
    normalised = [functions / (np.linalg.norm(functions) or 1.0) for functions in directions]

    leading: Floats = np.empty((0, ell_count))
    # All templates count alike at first. Then come the details of those that nearly cancel on the
    # triangles, whose directions are the largest.
    for weighted in (normalised, directions):
        stacked = np.vstack([np.zeros((1, ell_count)), *weighted])
        residual = stacked - stacked @ leading.T @ leading
        _, singular_values, vectors = np.linalg.svd(residual, full_matrices=False)
        important = vectors[singular_values > least_singular_value]
        leading = orthonormal_rows(np.vstack([leading, important]))
    return leading


def _first_independent(count: int, *groups: Floats) -> Floats:
    """Orthonormalise the rows of all `groups` in order, and return the first `count` of them."""
    return orthonormal_rows(np.vstack(groups))[:count]


def _basis_from_ranges(covariance: Covariance, functions: Sequence[Floats]) -> Basis:
    """Make a basis of functions that cover only each field's range, by padding them with zeros."""
    padded = []
    for name, q, (lmin, lmax) in zip(covariance.fields, functions, covariance.ranges, strict=True):
        if not len(q):
            raise InputError(
                f"basis: no function is non-zero within the range of {name}, ell = {lmin} to {lmax}"
            )
        padded.append(np.pad(q, ((0, 0), (lmin, covariance.lmax - lmax))))
    return Basis(covariance, tuple(padded))
