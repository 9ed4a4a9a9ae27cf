"""The checks on the values of a bispectrum that a user gives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from xmodal.core.covariance import Covariance
from xmodal.core.expansion.geometry import geometric_weight, is_triangle
from xmodal.core.modes import triplet_label
from xmodal.core.types import Bools, Floats, Form, Ints, Parity, Ranges, Triplet
from xmodal.errors import InputError
from xmodal.theory.template import permutation_sign

Values = NDArray[Any]
Grid = Sequence[Ints]

_TOLERANCE = 1e-4  # relative; tables made by numerical integration are symmetric to about this
_FLOOR = 1e-6  # of the largest value nearby, since a bispectrum crosses zero
_ROUNDING = 1e-13  # of the largest value of all, since whole rows of an odd part vanish
_HARMLESS = 1e-8  # of the largest signal to noise: the most that may pass for rounding in µK³
_PARITY_RULE = (
    "B is real where ell1 + ell2 + ell3 is even and imaginary where it is odd; "
    'for b, give form = "reduced"'
)


class SymmetryError(InputError):
    """A broken symmetry or forbidden signal, which larger values elsewhere may show to be noise."""


@dataclass(frozen=True)
class Inspector:
    """The checks on the values of one template, made only where the analysis uses them.

    Rounding noise has no symmetry, and can fill a tile or a triplet. It is told from a signal that
    is small in µK³ by its signal to noise.

    Parameters
    ----------
    weight
        1 / √C, shape (field, ℓ), where the spectra are known.
    largest, strongest
        The template's largest known value, and the largest times the weights of its legs.
    """

    label: str
    form: Form
    fields: tuple[str, ...]
    ranges: Ranges
    weight: Floats | None = None
    largest: float = 0.0
    strongest: float = 0.0

    def for_spectra(self, covariance: Covariance) -> Self:
        """With the weights of these spectra."""
        weight = np.sqrt(covariance.diagonal_inverse.sum(axis=2)).T
        return replace(self, weight=weight, strongest=0.0)

    def sized(self, samples: Iterable[tuple[Triplet, Grid, Values]]) -> Self:
        """Aware of the size of these values too, which need not be clean."""
        largest, strongest = self.largest, self.strongest
        for triplet, ells, values in samples:
            size = np.abs(np.where(self.used(triplet, ells) & np.isfinite(values), values, 0.0))
            largest = max(largest, float(size.max()))
            strongest = max(strongest, float(self._weigh(triplet, ells, size).max()))
        return replace(self, largest=largest, strongest=strongest)

    def used(self, triplet: Triplet, ells: Grid) -> Bools:
        """Where the grid `ells` has triangles in range, of a parity that this form can hold."""
        grid = np.ix_(*ells)
        closed = is_triangle("even", *grid)
        if self.form != "reduced":
            closed |= is_triangle("odd", *grid)
        for x, ell in zip(triplet, grid, strict=True):
            closed &= (self.ranges[x][0] <= ell) & (ell <= self.ranges[x][1])
        return closed

    def clean(self, triplet: Triplet, ells: Grid, values: Values) -> Values:
        """`values` where they are used and zero elsewhere, if finite and of legal parity."""
        used = self.used(triplet, ells)
        if (bad := used & ~np.isfinite(values)).any():
            raise InputError(self._message(bad, triplet, ells, "is NaN or infinite"))
        kept = np.where(used, values, 0)
        if self.form == "reduced":
            if np.iscomplexobj(kept):
                self._refuse_signal(kept.imag, kept, triplet, ells, "is complex, but b is real,")
            return kept.real
        first, second, third = (ell % 2 == 1 for ell in np.ix_(*ells))
        forbidden = np.where((first ^ second) == third, kept.imag, kept.real)
        fault = "has signal where parity forbids it"
        self._refuse_signal(forbidden, kept, triplet, ells, fault, _PARITY_RULE)
        return kept

    def check_symmetry(
        self, triplet: Triplet, ells: Grid, values: Values, swapped: Values, order: Triplet
    ) -> None:
        """Compare clean `values` with those read with their legs in `order`, on the same grid."""
        # An exchange reverses the sign of the odd, imaginary, part.
        expected = swapped.conj() if permutation_sign(order) < 0 else swapped
        names = ", ".join(f"ell{axis + 1}" for axis in order)
        fault = "breaks the permutation symmetry"
        hint = (
            f"it must equal its value at ({names}) with the fields permuted alike, but for the "
            "sign of an odd-parity part"
        )
        self._refuse_signal(values - expected, values, triplet, ells, fault, hint)

    def reduce(self, parity: Parity, ells: Grid, values: Values) -> Floats:
        """The b of one parity, from clean values: Eq. (3.2), or B / iG on odd triangles."""
        if self.form == "reduced":
            return values
        weight = geometric_weight(parity, *ells)
        part = values.real if parity == "even" else values.imag
        return np.divide(part, weight, out=np.zeros_like(weight), where=weight != 0)

    def _refuse_signal(
        self, wrong: Values, values: Values, triplet: Triplet, ells: Grid, *message: str
    ) -> None:
        size = np.abs(values)
        suspect = np.abs(wrong) > _TOLERANCE * size
        if suspect.any():
            first, second, third = (size.max(axis=axis, keepdims=True) for axis in range(3))
            # The middle one of the three rows' maxima.
            nearby = np.clip(third, np.minimum(first, second), np.maximum(first, second))
            suspect &= np.abs(wrong) > _FLOOR * nearby + _ROUNDING * size.max()
            if suspect.any():
                # Either the value is itself no more than noise, or it is wrong by far less.
                at_stake = size.clip(np.abs(wrong), 100 * np.abs(wrong))
                suspect &= ~self._is_noise(triplet, ells, at_stake)
        if suspect.any():
            raise SymmetryError(self._message(suspect, triplet, ells, *message))

    def _is_noise(self, triplet: Triplet, ells: Grid, size: Floats) -> Bools:
        tiny, weighted = size <= _ROUNDING * self.largest, self._weigh(triplet, ells, size)
        return weighted <= np.where(tiny, _HARMLESS, _ROUNDING) * self.strongest

    def _weigh(self, triplet: Triplet, ells: Grid, size: Floats) -> Floats:
        if self.weight is None:
            return size
        first, second, third = (
            self.weight[x].take(ell, mode="clip")
            for x, ell in zip(triplet, np.ix_(*ells), strict=True)
        )
        return size * (first * second * third)

    def _message(self, bad: Bools, triplet: Triplet, ells: Grid, fault: str, hint: str = "") -> str:
        index = np.unravel_index(bad.argmax(), bad.shape)
        where = tuple(int(ell[i]) for ell, i in zip(ells, index, strict=True))
        return (
            f"templates.{self.label}: the triplet {triplet_label(self.fields, triplet)} "
            f"{fault} at (ell1, ell2, ell3) = {where}{hint and ': '}{hint}"
        )
