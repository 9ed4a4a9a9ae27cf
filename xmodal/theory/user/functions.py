"""Bispectra that users give as functions of ℓ, and selections from any template."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from xmodal.core.covariance import Covariance
from xmodal.core.modes import sort_triplet, triplet_label
from xmodal.core.types import Floats, Ints, Parity, Ranges, Support, Triplet
from xmodal.errors import InputError
from xmodal.theory.template import Factors, Template, permutation_sign
from xmodal.theory.user.inspector import Grid, Inspector, Values

_SPOT_CHECK_STRIDE = 5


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
            ranges = tuple(self.inspector.ranges[x] for x in triplet)
            for axis, ells in [(0, coarse), *_lines(ranges)]:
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
        return replace(factors, cores=cores) if factors and cores else None

    def directions(self, covariance: Covariance, index: int) -> Floats | None:
        return self.whole.directions(covariance, index)

    @property
    def accuracy(self) -> Mapping[str, float]:
        return self.whole.accuracy


def _in_pairs(points: Floats, low: int, high: int) -> Ints:
    """The multipoles at and just below `points`, which give triangles of both parities."""
    ell = points.astype(int)
    return np.unique(np.clip([ell - 1, ell], low, high))


@lru_cache(maxsize=64)  # for the many points of a scan
def _lines(ranges: Ranges) -> list[tuple[int, Grid]]:
    return [(axis, ells) for axis in range(3) for ells in _through_all(ranges, axis)]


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
