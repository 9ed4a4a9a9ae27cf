"""Bispectra that users give as values: checked, and turned into templates."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from xmodal.core.covariance import Covariance
from xmodal.core.geometry import geometric_weight, is_triangle
from xmodal.core.modes import sort_triplet, triplet_label
from xmodal.core.types import Bools, Floats, Ints, Parity, Triplet
from xmodal.errors import InputError
from xmodal.theory.template import Factors, Support, Template, permutation_sign

Form = Literal["angle-averaged", "reduced"]
Values = NDArray[Any]
Grid = Sequence[Ints]

_TOLERANCE = 1e-4  # relative; tables made by numerical integration are symmetric to about this
_FLOOR = 1e-6  # of the largest value nearby, since a bispectrum crosses zero
_ROUNDING = 1e-13  # of the largest value of all, since whole rows of an odd part vanish
_HARMLESS = 1e-8  # of the largest signal to noise: the most that may pass for rounding in µK³
_SPOT_CHECK_STRIDE = 5


class FlawError(InputError):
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
    ranges: tuple[tuple[int, int], ...]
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

    def in_range(self, triplet: Triplet, ells: Grid) -> Bools:
        """Where each multipole of the grid `ells` lies within its field's range."""
        first, second, third = (
            (self.ranges[x][0] <= ell) & (ell <= self.ranges[x][1])
            for x, ell in zip(triplet, np.ix_(*ells), strict=True)
        )
        return first & second & third

    def used(self, triplet: Triplet, ells: Grid) -> Bools:
        """Where the grid `ells` has triangles in range, of a parity that this form can hold."""
        grid = np.ix_(*ells)
        closed = is_triangle("even", *grid)
        if self.form != "reduced":
            closed |= is_triangle("odd", *grid)
        return closed & self.in_range(triplet, ells)

    def clean(self, triplet: Triplet, ells: Grid, values: Values) -> Values:
        """`values` where they are used and zero elsewhere, if finite and of legal parity."""
        used = self.used(triplet, ells)
        self._refuse(used & ~np.isfinite(values), triplet, ells, "is NaN or infinite")
        kept = np.where(used, values, 0)
        if self.form == "reduced":
            if np.iscomplexobj(kept):
                self._refuse_signal(kept.imag, kept, triplet, ells, "is complex, but b is real,")
            return kept.real
        first, second, third = (ell % 2 == 1 for ell in np.ix_(*ells))
        even = (first ^ second) == third
        rule = "B is real where ell1 + ell2 + ell3 is even and imaginary where it is odd; "
        self._refuse_signal(
            np.where(even, kept.imag, kept.real), kept, triplet, ells,
            "has signal where parity forbids it", rule + 'for b, give form = "reduced"',
        )  # fmt: skip
        return kept

    def check_symmetry(
        self, triplet: Triplet, ells: Grid, values: Values, swapped: Values, order: Triplet
    ) -> None:
        """Compare clean `values` with those read with their legs in `order`, on the same grid."""
        # An exchange reverses the sign of the odd, imaginary, part.
        expected = swapped.conj() if permutation_sign(order) < 0 else swapped
        names = ", ".join(f"ell{axis + 1}" for axis in order)
        self._refuse_signal(
            values - expected, values, triplet, ells, "breaks the permutation symmetry",
            f"it must equal its value at ({names}) with the fields permuted alike, but for the "
            "sign of an odd-parity part",
        )  # fmt: skip

    def reduce(self, parity: Parity, ells: Grid, values: Values) -> Floats:
        """The reduced bispectrum of one parity, from clean values."""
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
                self._refuse(suspect, triplet, ells, *message, error=FlawError)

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

    def _refuse(
        self, bad: Bools, triplet: Triplet, ells: Grid, fault: str, hint: str = "",
        *, error: type[InputError] = InputError,
    ) -> None:  # fmt: skip
        if bad.any():
            index = np.unravel_index(bad.argmax(), bad.shape)
            where = tuple(int(ell[i]) for ell, i in zip(ells, index, strict=True))
            raise error(
                f"templates.{self.label}: the triplet {triplet_label(self.fields, triplet)} "
                f"{fault} at (ell1, ell2, ell3) = {where}{hint and ': '}{hint}"
            )


@dataclass(frozen=True)
class FunctionTemplate(Template):
    """A bispectrum computed by `function(triplet, ell1, ell2, ell3)`.

    The function is given a triplet's label, with its fields in the analysis's order, and three
    integer arrays that broadcast together. What it returns off the triangles is ignored.
    """

    function: Callable[..., Any]
    inspector: Inspector
    sectors: Support

    @property
    def support(self) -> Support:
        return self.sectors

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        order = np.argsort(triplet, kind="stable")
        fields, ells = sort_triplet(triplet), [(ell1, ell2, ell3)[axis] for axis in order]
        values = self._evaluate(fields, ells)
        # Nothing below changes a finite real b, and these passes would cost more than the function.
        if self.inspector.form != "reduced" or values.dtype.kind != "f" or not _finite(values):
            values = self.inspector.reduce(parity, ells, self.inspector.clean(fields, ells, values))
        self._check_symmetry(fields, [ell[::_SPOT_CHECK_STRIDE] for ell in ells])
        block = values.transpose(np.argsort(order))
        return block * permutation_sign(order) if parity == "odd" else block

    def for_spectra(self, covariance: Covariance) -> Template:
        return replace(self, inspector=self.inspector.for_spectra(covariance)).probed()

    def probed(self) -> "FunctionTemplate":
        """Check the function on a coarse grid; the template returned is aware of its size."""
        grids = self._coarse_grids()
        cubes = ((triplet, ells, self._evaluate(triplet, ells)) for triplet, ells in grids.items())
        probed = replace(self, inspector=self.inspector.sized(cubes))
        for triplet, ells in grids.items():
            probed._check_symmetry(triplet, ells)
        return probed

    def samples(self) -> Iterator[Values]:
        """Values that tell it from other functions, in arrays with one row for each multipole.

        They hold the coarse grid, and triangles through every multipole of every leg.
        """
        for triplet, coarse in self._coarse_grids().items():
            ranges = [self.inspector.ranges[x] for x in triplet]
            lines = [(axis, ells) for axis in range(3) for ells in _through_all(ranges, axis)]
            for axis, ells in [(0, coarse), *lines]:
                used = self.inspector.used(triplet, ells)
                values = np.where(used, self._evaluate(triplet, ells), 0)
                yield np.moveaxis(values, axis, 0).reshape(len(ells[axis]), -1)

    def _coarse_grids(self) -> dict[Triplet, Grid]:
        """For each triplet, pairs of neighbouring multipoles that span the ranges."""
        axes = [_in_pairs(np.geomspace(*own, 12) + 1, *own) for own in self.inspector.ranges]
        return {triplet: [axes[x] for x in triplet] for _, triplet in sorted(self.sectors)}

    def _check_symmetry(self, triplet: Triplet, ells: Grid) -> None:
        """Check, on the grid `ells`, every exchange of two legs of one field."""
        orders = [(1, 0, 2), (0, 2, 1)]
        orders = [order for order in orders if tuple(triplet[axis] for axis in order) == triplet]
        values = self.inspector.clean(triplet, ells, self._evaluate(triplet, ells))
        for order in orders:
            turned = [ells[axis] for axis in order]
            swapped = self.inspector.clean(triplet, turned, self._evaluate(triplet, turned))
            self.inspector.check_symmetry(triplet, ells, values, swapped.transpose(order), order)

    def _evaluate(self, triplet: Triplet, ells: Grid) -> Values:
        label, shape = triplet_label(self.inspector.fields, triplet), tuple(map(len, ells))
        # Beyond a field's range the values carry no weight, and the function may not reach there.
        clipped = (
            ell.clip(*self.inspector.ranges[x]) for x, ell in zip(triplet, ells, strict=True)
        )
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(label, *np.ix_(*clipped)))
            return np.broadcast_to(values + 0.0 if values.dtype.kind != "f" else values, shape)
        except Exception as error:
            raise InputError(
                f"templates.{self.inspector.label}: function('{label}', ell1, ell2, ell3) fails on "
                f"integer arrays that broadcast to {shape}: {type(error).__name__}: {error}"
            ) from error


@dataclass(frozen=True)
class SelectedTemplate(Template):
    """A template cut down to some of its parities and triplets."""

    whole: Template
    sectors: Support

    @property
    def support(self) -> Support:
        return self.whole.support & self.sectors

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        return self.whole.block(triplet, parity, ell1, ell2, ell3)

    def tile_shape(self, lmax: int) -> tuple[int, int, int]:
        return self.whole.tile_shape(lmax)

    def for_spectra(self, covariance: Covariance) -> Template:
        return replace(self, whole=self.whole.for_spectra(covariance))

    def load(self, tile: tuple[range, range, range]) -> Template:
        return self.whole.load(tile)

    def factors(self) -> Factors | None:
        factors = self.whole.factors()
        cores = factors and {t: c for t, c in factors.cores.items() if ("even", t) in self.sectors}
        return Factors(factors.functions, cores) if factors and cores else None

    def directions(self, covariance: Covariance, index: int) -> Floats | None:
        return self.whole.directions(covariance, index)

    @property
    def accuracy(self) -> Mapping[str, float]:
        return self.whole.accuracy


def sectors_of(parities: Sequence[Parity], triplets: Sequence[Triplet]) -> Support:
    """Every pair of one of the parities and one of the triplets."""
    return frozenset(itertools.product(parities, triplets))


def _in_pairs(points: Floats, low: int, high: int) -> Ints:
    """The multipoles at and just below `points`, which give triangles of both parities."""
    ell = points.astype(int)
    return np.unique(np.clip([ell - 1, ell], low, high))


def _through_all(ranges: Sequence[tuple[int, int]], axis: int) -> Iterator[Grid]:
    """Thin grids with triangles through each multipole of one leg that has any."""
    (ell, last), others = ranges[axis], [own for leg, own in enumerate(ranges) if leg != axis]
    (low1, high1), (low2, high2) = others
    ell, last = max(ell, low1 - high2, low2 - high1), min(last, high1 + high2)
    while ell <= last:
        # The longest other sides that close a triangle with this multipole also serve the next.
        tops = min(high1, high2 + ell), min(high2, high1 + ell)
        end = min(sum(tops), last) + 1
        grid = [
            _in_pairs(np.linspace(low + 1, top, 3), low, top)
            for (low, _), top in zip(others, tops, strict=True)
        ]
        grid.insert(axis, np.arange(ell, end))
        yield grid
        ell = end


def _finite(values: Values) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isfinite(values.sum()))
