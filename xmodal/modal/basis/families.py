"""The kinds of basis, and the dictionaries within which a basis is grown or adapted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.covariance import Covariance
from xmodal.core.expansion import function_families as functions
from xmodal.core.linalg import orthonormal_rows
from xmodal.core.modes import all_triplets, count_modes, sectors_of
from xmodal.core.types import PARITIES, Floats, Support
from xmodal.errors import InputError
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.primordial.scalar import radial_functions
from xmodal.theory.template import Template

Kind = Literal["adapted", "legendre", "fourier", "bins", "custom"]

MAX_MODES = 16_000  # of one parity: τ then takes 2 GB
MAX_GROWN_SIZE = 32
_DICTIONARY_LEGS = 108  # a template's overlaps with them take 10 MB for each triplet


@dataclass(frozen=True)
class BasisChoice:
    """How a basis is to be made.

    Parameters
    ----------
    size
        Functions per field, or None to grow the basis until every template reaches `correlation`.
    edges
        Of the bins, for that kind.
    parity
        In which all triplets are measured, besides what the templates need.
    custom
        By field, the user's functions q, shape (function, ℓ from 0).
    radial
        The cosmology whose two radial functions of the local shape join a Legendre basis.
    largest
        A size at which to stop growing, and to settle for the correlation that it gives.
    hope
        A higher correlation, for which the basis grows by a few more functions.
    """

    kind: Kind = "adapted"
    size: int | None = None
    correlation: float = 0.99
    edges: tuple[int, ...] | None = None
    parity: str | None = None
    custom: Mapping[str, Floats] = field(default_factory=dict)
    radial: Cosmology | None = None
    largest: int | None = None
    hope: float = 0.0

    def __post_init__(self) -> None:
        if (self.size is not None and self.size < 1) or not 0 < self.correlation <= 1:
            raise InputError("basis: size must be 1 or more, and correlation between 0 and 1")
        if self.edges is not None and (len(self.edges) < 2 or (np.diff(self.edges) <= 0).any()):
            raise InputError("basis.edges: give two or more multipoles, in increasing order")
        if self.edges is not None and (self.kind != "bins" or self.size):
            raise InputError('basis.edges go with kind = "bins", and take the place of size')

    def sizes(self, ranges: Sequence[tuple[int, int]]) -> tuple[int, ...]:
        """The number of functions of each field, where `size` or `edges` are given."""
        if self.edges is not None:
            return tuple(len(functions.bins(low, high, self.edges)) for low, high in ranges)
        return tuple(min(self.size or 1, high - low + 1) for low, high in ranges)

    def sectors(self, fields: int) -> Support:
        """The parities and triplets that `parity` asks for."""
        parities = [own for own in PARITIES if self.parity in (own, "both")]
        return sectors_of(parities, all_triplets(fields))

    @property
    def is_fixed(self) -> bool:
        """Whether the functions are known before any template is looked at."""
        given = self.size is not None or self.edges is not None or self.kind == "custom"
        return given and self.kind != "adapted"


def most_modes(sizes: Sequence[int], sectors: Support) -> int:
    """The number of modes of the parity that has more."""
    return max(count_modes(sizes, [t for p, t in sectors if p == own]) for own in PARITIES)


def require_room(sizes: Sequence[int], sectors: Support) -> None:
    """Refuse a basis whose τ is too large to work with."""
    if (count := most_modes(sizes, sectors)) > MAX_MODES:
        raise InputError(
            f"basis.size: {max(sizes)} functions per field make {count} modes, beyond the limit of "
            f"{MAX_MODES}; their covariance would take {8e-9 * count**2:.0f} GB of memory"
        )


def fixed_basis(covariance: Covariance, choice: BasisChoice, size: int | None = None) -> Basis:
    """A basis of any kind but the adapted one, with `size` or else `choice.size` functions."""
    size = size or choice.size

    def rows(index: int, low: int, high: int) -> Floats:
        name = covariance.fields[index]
        if choice.kind == "custom":
            return orthonormal_rows(choice.custom[name][:size, low : high + 1])
        count = size or MAX_GROWN_SIZE
        if choice.kind == "bins":
            return functions.bins(
                low, high, choice.edges or functions.graded_edges(low, high, count)
            )
        if choice.kind == "fourier":
            return functions.fourier(low, high, count)
        polynomials = functions.legendre(low, high, count)
        if choice.radial is None or name not in ("T", "E") or count < 3:
            return polynomials
        radial = radial_functions(choice.radial, name, covariance.lmax)[:, low : high + 1]
        radial = radial / covariance.scale[index, low : high + 1]
        return orthonormal_rows(np.vstack([polynomials[:1], radial, polynomials[1:]]))[:count]

    return _assemble(covariance, rows)


def make_dictionary(
    covariance: Covariance,
    choice: BasisChoice,
    templates: Sequence[Template],
    guesses: Sequence[Floats] = (),
) -> Basis:
    """Functions whose span holds every basis that `choice` may lead to.

    Templates are projected on them once, and the basis is then found without another pass. The
    leading functions are a good first guess at the basis. `guesses` are functions (any, ℓ) of each
    field for the templates that suggest none.
    """
    if choice.is_fixed:
        return fixed_basis(covariance, choice)
    room = max(_DICTIONARY_LEGS // len(covariance.fields), 16, (choice.size or 0) + 8)
    if choice.kind == "bins":
        return fixed_basis(covariance, choice, min(room, 48))
    if choice.kind != "adapted":
        return fixed_basis(covariance, choice, min(room, MAX_GROWN_SIZE))

    def rows(index: int, low: int, high: int) -> Floats:
        size = max(min(room, 24 + high // 16), (choice.size or 0) + 8)
        suggested = [own.directions(covariance, index) for own in templates]
        known = [own for own in suggested if own is not None]
        leading = _leading_directions(known, high - low + 1, choice)
        if templates and len(known) == len(templates):
            size = min(size, max(len(leading) + 4, (choice.size or 0) + 4))
            return _stack(size, leading, functions.legendre(low, high, size))
        # Templates that suggest nothing are left to smooth functions.
        start = _stack(size // 3, leading[: size // 4], functions.legendre(low, high, 8))
        smooth = functions.splines(low, high, size if size > high - low else size - len(start))
        sharp = orthonormal_rows(guesses[index][:, low : high + 1]) if guesses else start[:0]
        return _stack(size + min(len(sharp), room // 2), sharp[: room // 2], start, smooth)

    return _assemble(covariance, rows)


def _leading_directions(directions: Sequence[Floats], length: int, choice: BasisChoice) -> Floats:
    """The singular vectors that matter for the correlation wanted, the most important first."""
    loss = 1e-5 if choice.size else max(1 - choice.correlation, 1e-12)
    found: Floats = np.empty((0, length))
    # Templates count alike at first; then come the details of those that nearly cancel.
    for own in ([d / (np.linalg.norm(d) or 1.0) for d in directions], directions):
        stacked = np.vstack([np.zeros((1, length)), *own])
        _, strength, vectors = np.linalg.svd(
            stacked - stacked @ found.T @ found, full_matrices=False
        )
        found = orthonormal_rows(np.vstack([found, vectors[strength > 0.01 * loss**0.5]]))
    return found


def _stack(size: int, *rows: Floats) -> Floats:
    return orthonormal_rows(np.vstack(rows))[:size]


def _assemble(covariance: Covariance, rows: Callable[[int, int, int], Floats]) -> Basis:
    padded = []
    for index, (low, high) in enumerate(covariance.ranges):
        own = rows(index, low, high)
        if not len(own):
            raise InputError(
                f"basis: no function is non-zero within the range of {covariance.fields[index]}, "
                f"ell = {low} to {high}"
            )
        padded.append(np.pad(own, ((0, 0), (low, covariance.lmax - high))))
    return Basis(covariance, tuple(padded))
