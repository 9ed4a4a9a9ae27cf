"""The checks on the values of a bispectrum that a user gives as a function or a table."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from xmodal.core.covariance import Covariance
from xmodal.core.expansion.geometry import geometric_weight, is_triangle
from xmodal.core.modes import triplet_label
from xmodal.core.types import Bools, Floats, Form, Ints, Parity, Ranges, Triplet
from xmodal.errors import InputError
from xmodal.theory.template import permutation_sign

Grid = Sequence[Ints]
"""The multipoles along the three axes of a grid ℓ₁ × ℓ₂ × ℓ₃."""

Values = NDArray[Any]
"""A user's bispectrum on a `Grid`, real or complex, in µK³."""

_RELATIVE_TOLERANCE = 1e-4  # tables made by numerical integration are symmetric to about this
_TOLERANCE_OF_NEARBY = 1e-6  # of the largest value nearby, since a bispectrum crosses zero
_ROUNDING = 1e-13  # of the largest value of all, since whole rows of an odd part vanish
_HARMLESS = 1e-8  # of the largest signal to noise: the most that may pass for rounding in µK³
_SAFETY_FACTOR = 100  # how far below rounding noise the error of a larger value must be

_PARITY_RULE = (
    "B is real where ell1 + ell2 + ell3 is even and imaginary where it is odd; "
    'for b, give form = "reduced"'
)


class SymmetryError(InputError):
    """A broken symmetry or forbidden signal, which larger values elsewhere may show to be noise."""


class Sample(NamedTuple):
    """The `values` of one `triplet` of a bispectrum on the grid `ells`, as the user gives them."""

    triplet: Triplet
    ells: Grid
    values: Values


@dataclass(frozen=True)
class Inspector:
    """The checks on the values of one template, made only where the analysis uses them.

    Rounding noise has no symmetry, and can fill a tile or a triplet. It is told from a signal that
    is small in µK³ by its signal to noise.

    Attributes
    ----------
    label
        The template's label in [templates], for error messages.
    form
        Whether the values are the angle-averaged B or the reduced b.
    fields, ranges
        The names of the analysis's fields, and the (lmin, lmax) of each.
    weight
        1 / √C_ℓ, shape (field, ℓ); None if the spectra are not known.
    largest_value
        The largest absolute value of the template that has been seen.
    largest_weighted
        The largest absolute value times the weights of its three legs that has been seen.
    """

    label: str
    form: Form
    fields: tuple[str, ...]
    ranges: Ranges
    weight: Floats | None = None
    largest_value: float = 0.0
    largest_weighted: float = 0.0

    def for_spectra(self, covariance: Covariance) -> Self:
        """Return an inspector that judges values by their signal to noise for these spectra."""
        weight = np.sqrt(covariance.diagonal_inverse.sum(axis=2)).T
        return replace(self, weight=weight, largest_weighted=0.0)

    def with_scale_of(self, samples: Iterable[Sample]) -> Self:
        """Return an inspector whose largest values take in `samples`, which need not be clean."""
        largest_value = self.largest_value
        largest_weighted = self.largest_weighted
        for triplet, ells, values in samples:
            size = np.abs(np.where(self.in_use(triplet, ells) & np.isfinite(values), values, 0.0))
            largest_value = max(largest_value, float(size.max()))
            largest_here = float(self._weighted(triplet, ells, size).max())
            largest_weighted = max(largest_weighted, largest_here)
        return replace(self, largest_value=largest_value, largest_weighted=largest_weighted)

    def in_use(self, triplet: Triplet, ells: Grid) -> Bools:
        """Return where the grid `ells` has triangles with each leg in the range of its field.

        Odd triangles count only for the angle-averaged form, since a reduced one has no odd part.
        """
        grid = np.ix_(*ells)
        in_use = is_triangle("even", *grid)
        if self.form != "reduced":
            in_use |= is_triangle("odd", *grid)
        for field, ell in zip(triplet, grid, strict=True):
            lmin, lmax = self.ranges[field]
            in_use &= (lmin <= ell) & (ell <= lmax)
        return in_use

    def clean(self, triplet: Triplet, ells: Grid, values: Values) -> Values:
        """Return `values` on the triangles in use, and zero elsewhere on the grid `ells`.

        Raises
        ------
        InputError
            If a value in use is not finite.
        SymmetryError
            If b is complex, or B is not real on even triangles and imaginary on odd ones.
        """
        in_use = self.in_use(triplet, ells)
        not_finite = in_use & ~np.isfinite(values)
        if not_finite.any():
            raise InputError(self._message(not_finite, triplet, ells, "is NaN or infinite"))
        kept = np.where(in_use, values, 0)

        if self.form == "reduced":
            if np.iscomplexobj(kept):
                fault = "is complex, but b is real,"
                self._require_negligible(kept.imag, kept, triplet, ells, fault)
            return kept.real

        is_odd1, is_odd2, is_odd3 = (ell % 2 == 1 for ell in np.ix_(*ells))
        # The sum of the three multipoles is even where the third is as odd as the first two's sum.
        forbidden = np.where((is_odd1 ^ is_odd2) == is_odd3, kept.imag, kept.real)
        fault = "has signal where parity forbids it"
        self._require_negligible(forbidden, kept, triplet, ells, fault, _PARITY_RULE)
        return kept

    def check_symmetry(
        self, triplet: Triplet, ells: Grid, values: Values, permuted: Values, order: Sequence[int]
    ) -> None:
        """Raise a `SymmetryError` if a permutation of the legs changes the bispectrum.

        Parameters
        ----------
        values
            Clean values of `triplet` on the grid `ells`.
        permuted
            Clean values that were read with the legs in `order`, and transposed to the same grid.
        """
        # An exchange of two legs reverses the sign of the odd part, which is the imaginary one.
        expected = permuted.conj() if permutation_sign(order) < 0 else permuted
        permuted_names = ", ".join(f"ell{axis + 1}" for axis in order)
        fault = "breaks the permutation symmetry"
        hint = (
            f"it must equal its value at ({permuted_names}) with the fields permuted alike, but "
            "for the sign of an odd-parity part"
        )
        self._require_negligible(values - expected, values, triplet, ells, fault, hint)

    def to_reduced(self, parity: Parity, ells: Grid, values: Values) -> Floats:
        """Return the reduced bispectrum b of one parity, from clean values in the user's form.

        With the geometric weight G, b = B / G on even triangles, Eq. (3.2), and B / iG on odd ones.
        """
        if self.form == "reduced":
            return values
        weight = geometric_weight(parity, *ells)
        part = values.real if parity == "even" else values.imag
        return np.divide(part, weight, out=np.zeros_like(weight), where=weight != 0)

    def _require_negligible(
        self,
        error: Values,
        values: Values,
        triplet: Triplet,
        ells: Grid,
        fault: str,
        hint: str = "",
    ) -> None:
        """Raise a `SymmetryError` unless `error`, which ought to be zero, is negligible everywhere.

        An error is negligible if it is small beside the value at the same place, or beside the
        values nearby, or if it is rounding noise on the scale of the whole template. The cheapest
        test comes first. `fault` and `hint` go into the message.
        """
        size = np.abs(values)
        suspect = np.abs(error) > _RELATIVE_TOLERANCE * size
        if not suspect.any():
            return

        suspect &= np.abs(error) > (
            _TOLERANCE_OF_NEARBY * _largest_nearby(size) + _ROUNDING * size.max()
        )
        if not suspect.any():
            return

        # Either the value is itself no more than noise, or its error is far less than noise.
        at_stake = size.clip(np.abs(error), _SAFETY_FACTOR * np.abs(error))
        suspect &= ~self._is_rounding_noise(triplet, ells, at_stake)
        if suspect.any():
            raise SymmetryError(self._message(suspect, triplet, ells, fault, hint))

    def _is_rounding_noise(self, triplet: Triplet, ells: Grid, size: Floats) -> Bools:
        """Return where the signal to noise of `size` is negligible beside the template's largest.

        The limit is looser where `size` is also at the level of rounding error in µK³.
        """
        is_tiny = size <= _ROUNDING * self.largest_value
        weighted = self._weighted(triplet, ells, size)
        return weighted <= np.where(is_tiny, _HARMLESS, _ROUNDING) * self.largest_weighted

    def _weighted(self, triplet: Triplet, ells: Grid, size: Floats) -> Floats:
        """Return `size` / √(C_ℓ₁ C_ℓ₂ C_ℓ₃), or `size` itself if the spectra are not known."""
        if self.weight is None:
            return size
        weight1, weight2, weight3 = (
            self.weight[field].take(ell, mode="clip")
            for field, ell in zip(triplet, np.ix_(*ells), strict=True)
        )
        return size * (weight1 * weight2 * weight3)

    def _message(
        self, is_bad: Bools, triplet: Triplet, ells: Grid, fault: str, hint: str = ""
    ) -> str:
        """Return an error message that names the template, and the first triangle that is bad."""
        position = np.unravel_index(is_bad.argmax(), is_bad.shape)
        triangle = tuple(int(ell[i]) for ell, i in zip(ells, position, strict=True))
        message = (
            f"templates.{self.label}: the triplet {triplet_label(self.fields, triplet)} "
            f"{fault} at (ell1, ell2, ell3) = {triangle}"
        )
        return f"{message}: {hint}" if hint else message


def _largest_nearby(size: Floats) -> Floats:
    """Return, for each point of a cube, the median of the maxima of the three rows through it."""
    first, second, third = (size.max(axis=axis, keepdims=True) for axis in range(3))
    return np.clip(third, np.minimum(first, second), np.maximum(first, second))
