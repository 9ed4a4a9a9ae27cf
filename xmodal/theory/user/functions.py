"""Bispectra that users give as functions of ℓ, and selections from any template."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from xmodal.core.covariance import Covariance
from xmodal.core.modes import sort_triplet, triplet_label
from xmodal.core.types import Floats, Ints, Parity, Ranges, Support, Triplet
from xmodal.errors import InputError
from xmodal.theory.template import Factors, Template, Tile, permutation_sign
from xmodal.theory.user.inspector import Grid, Inspector, Sample, Values

_SPOT_CHECK_STRIDE = 5  # the symmetry of a block is checked at every fifth multipole
_COARSE_POINTS = 12  # along each axis of the grid on which a function is first checked
_LATTICE_POINTS = 64  # the most along each axis of the even grid on which a function is sampled
_DIAGONAL_RUN = 8  # consecutive multipoles in each of the grids along the diagonal
_EXCHANGES = ((1, 0, 2), (0, 2, 1))  # of neighbouring legs; they generate all permutations


class _ScanLine(NamedTuple):
    """A grid `ells` with consecutive multipoles along `axis`, and only a few along the others."""

    axis: int
    ells: Grid


@dataclass(frozen=True)
class FunctionTemplate(Template):
    """A bispectrum computed by a user's `function(triplet, ell1, ell2, ell3)`.

    Attributes
    ----------
    function
        Is given a triplet's label, with its fields in the analysis's order, and three integer
        arrays that broadcast together. What it returns off the triangles is ignored.
    inspector
        Checks its values, and knows their form.
    sectors
        The pairs (parity, sorted triplet) for which it is called.
    """

    function: Callable[..., Any]
    inspector: Inspector
    sectors: Support

    @property
    def support(self) -> Support:
        """The pairs (parity, sorted triplet) for which the function is called."""
        return self.sectors

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """Return b on the grid ell1 × ell2 × ell3, after a spot check of its symmetry.

        The function is called with the fields sorted, and its result is permuted back.
        """
        order = np.argsort(triplet, kind="stable")
        sorted_triplet = sort_triplet(triplet)
        ells = [(ell1, ell2, ell3)[axis] for axis in order]
        values = self._evaluate(sorted_triplet, ells)

        # A finite real b needs no cleaning, which would cost more than the function itself.
        is_ready = (
            self.inspector.form == "reduced" and values.dtype.kind == "f" and _all_finite(values)
        )
        if not is_ready:
            values = self.inspector.to_reduced(
                parity, ells, self.inspector.clean(sorted_triplet, ells, values)
            )
        self._check_symmetry(sorted_triplet, [ell[::_SPOT_CHECK_STRIDE] for ell in ells])

        block = values.transpose(np.argsort(order))
        return block * permutation_sign(order) if parity == "odd" else block

    def for_spectra(self, covariance: Covariance) -> Template:
        """Return the template with its values checked in terms of signal to noise."""
        return replace(self, inspector=self.inspector.for_spectra(covariance)).checked()

    def checked(self) -> "FunctionTemplate":
        """Check the function on a coarse grid, and return a template that knows its largest values.

        Later checks need those values to tell rounding noise from a fault.
        """
        grids = self._coarse_grids()
        samples = (
            Sample(triplet, ells, self._evaluate(triplet, ells)) for triplet, ells in grids.items()
        )
        template = replace(self, inspector=self.inspector.with_scale_of(samples))
        for triplet, ells in grids.items():
            template._check_symmetry(triplet, ells)
        return template

    def identifying_values(self) -> Iterator[Values]:
        """Yield values that tell this function from others, with one row for each multipole.

        For each triplet they cover the coarse grid, and triangles through every multipole of every
        leg. Values that the analysis does not use are set to zero.
        """
        for triplet, coarse_grid in self._coarse_grids().items():
            leg_ranges = tuple(self.inspector.ranges[field] for field in triplet)
            for axis, ells in [(0, coarse_grid), *_scan_lines(leg_ranges)]:
                yield self._rows_in_use(triplet, ells, axis)

    def values_between_lines(self) -> Iterator[Values]:
        """Yield values that complete `identifying_values`, in the same form.

        They are on all triangles if no leg has more than 64 multipoles. Otherwise they are on an
        even lattice, and on all triangles that are nearly equilateral or most squeezed.
        """
        for triplet in self._coarse_grids():
            leg_ranges = tuple(self.inspector.ranges[field] for field in triplet)
            for ells in _filling_grids(leg_ranges):
                yield self._rows_in_use(triplet, ells, axis=0)

    def _rows_in_use(self, triplet: Triplet, ells: Grid, axis: int) -> Values:
        """Return the values in use on the grid `ells`, or zero; a row for each ℓ along `axis`."""
        in_use = self.inspector.in_use(triplet, ells)
        values = np.where(in_use, self._evaluate(triplet, ells), 0)
        return np.moveaxis(values, axis, 0).reshape(len(ells[axis]), -1)

    def _coarse_grids(self) -> dict[Triplet, Grid]:
        """Return for each triplet a grid of pairs of neighbouring multipoles, spaced in log ℓ."""
        ells_by_field = [
            _neighbouring_pairs(np.geomspace(lmin, lmax, _COARSE_POINTS) + 1, lmin, lmax)
            for lmin, lmax in self.inspector.ranges
        ]
        grids: dict[Triplet, Grid] = {}
        for _, triplet in sorted(self.sectors):
            grids[triplet] = [ells_by_field[field] for field in triplet]
        return grids

    def _check_symmetry(self, triplet: Triplet, ells: Grid) -> None:
        """Check on the grid `ells` that the function is symmetric in legs of the same field."""
        values = self.inspector.clean(triplet, ells, self._evaluate(triplet, ells))
        for order in _EXCHANGES:
            if tuple(triplet[axis] for axis in order) != triplet:
                continue  # the two legs have different fields
            swapped_ells = [ells[axis] for axis in order]
            swapped = self.inspector.clean(
                triplet, swapped_ells, self._evaluate(triplet, swapped_ells)
            )
            self.inspector.check_symmetry(triplet, ells, values, swapped.transpose(order), order)

    def _evaluate(self, triplet: Triplet, ells: Grid) -> Values:
        """Call the function on the grid `ells`, and return its unchecked float or complex values.

        Any exception that it raises becomes an `InputError` that names the template.
        """
        label = triplet_label(self.inspector.fields, triplet)
        shape = tuple(len(ell) for ell in ells)
        # Beyond a field's range the values carry no weight, and the function may not reach there.
        clipped = [
            ell.clip(*self.inspector.ranges[field])
            for field, ell in zip(triplet, ells, strict=True)
        ]
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(label, *np.ix_(*clipped)))
            if values.dtype.kind != "f":
                values = values + 0.0  # integers and booleans become floats
            return np.broadcast_to(values, shape)
        except Exception as error:
            raise InputError(
                f"templates.{self.inspector.label}: function('{label}', ell1, ell2, ell3) fails on "
                f"integer arrays that broadcast to {shape}: {type(error).__name__}: {error}"
            ) from error


@dataclass(frozen=True)
class SelectedTemplate(Template):
    """The template `whole`, restricted to the pairs (parity, sorted triplet) in `sectors`."""

    whole: Template
    sectors: Support

    @property
    def support(self) -> Support:
        """The selected pairs (parity, sorted triplet) in which the whole template has signal."""
        return self.whole.support & self.sectors

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """Return the whole template's b on the grid ell1 × ell2 × ell3."""
        return self.whole.block(triplet, parity, ell1, ell2, ell3)

    def tile_shape(self, lmax: int) -> tuple[int, int, int]:
        """Return the shape of the tiles in which the whole template is best visited."""
        return self.whole.tile_shape(lmax)

    def for_spectra(self, covariance: Covariance) -> Template:
        """Return the selection with its values checked in terms of signal to noise."""
        return replace(self, whole=self.whole.for_spectra(covariance))

    def load(self, tile: Tile) -> Template:
        """Return the whole template, without the selection, ready to give blocks within `tile`."""
        return self.whole.load(tile)

    def factors(self) -> Factors | None:
        """Return the factors of the selected even triplets, or None if there are none."""
        factors = self.whole.factors()
        if factors is None:
            return None
        kept = factors.only_in([triplet for parity, triplet in self.sectors if parity == "even"])
        return kept if kept.cores else None

    def directions(self, covariance: Covariance, index: int) -> Floats | None:
        """Return functions that span the whole template's legs of the field `index`, if known."""
        return self.whole.directions(covariance, index)

    @property
    def accuracy(self) -> Mapping[str, float]:
        """The figures of merit of the whole template."""
        return self.whole.accuracy


def _neighbouring_pairs(points: Floats, lmin: int, lmax: int) -> Ints:
    """Return the multipoles at and just below `points`, which give triangles of both parities."""
    ell = points.astype(int)
    return np.unique(np.clip([ell - 1, ell], lmin, lmax))


@lru_cache(maxsize=64)  # for the many points of a scan
def _scan_lines(leg_ranges: Ranges) -> list[_ScanLine]:
    """Return thin grids that together have triangles through every multipole of all three legs."""
    return [_ScanLine(axis, ells) for axis in range(3) for ells in _grids_along(leg_ranges, axis)]


def _grids_along(leg_ranges: Ranges, axis: int) -> Iterator[Grid]:
    """Yield thin grids with triangles through each multipole of the leg `axis` that has any.

    `leg_ranges` are the (lmin, lmax) of the three legs. Each grid has a run of consecutive
    multipoles along `axis`, and up to three pairs of neighbours along each other leg.
    """
    lmin, lmax = leg_ranges[axis]
    (lmin1, lmax1), (lmin2, lmax2) = (leg_ranges[leg] for leg in range(3) if leg != axis)
    start = max(lmin, lmin1 - lmax2, lmin2 - lmax1)
    last = min(lmax, lmax1 + lmax2)
    while start <= last:
        # The longest other sides that close a triangle with `start` also do so up to their sum.
        longest1 = min(lmax1, lmax2 + start)
        longest2 = min(lmax2, lmax1 + start)
        stop = min(longest1 + longest2, last) + 1
        grid = [
            _neighbouring_pairs(np.linspace(lmin1 + 1, longest1, 3), lmin1, longest1),
            _neighbouring_pairs(np.linspace(lmin2 + 1, longest2, 3), lmin2, longest2),
        ]
        grid.insert(axis, np.arange(start, stop))
        yield grid
        start = stop


def _filling_grids(leg_ranges: Ranges) -> Iterator[Grid]:
    """Yield a lattice over the (lmin, lmax) of three legs and, if it has gaps, a chain of grids.

    Each grid of the chain has a run of consecutive multipoles and the two lowest on every leg.
    """
    all_ells = [np.arange(lmin, lmax + 1) for lmin, lmax in leg_ranges]
    # An odd stride gives multipoles of both parities.
    strides = [math.ceil(len(ell) / _LATTICE_POINTS) | 1 for ell in all_ells]
    yield [ell[::stride] for ell, stride in zip(all_ells, strides, strict=True)]
    if max(strides) == 1:
        return
    lowest = min(lmin for lmin, _ in leg_ranges)
    highest = max(lmax for _, lmax in leg_ranges)
    for start in range(lowest, highest + 1, _DIAGONAL_RUN):
        run = np.arange(start, start + _DIAGONAL_RUN)
        yield [np.union1d(ell[:2], run.clip(ell[0], ell[-1])) for ell in all_ells]


def _all_finite(values: Values) -> bool:
    """Return whether the sum of `values` is finite: a quick proof that each of them is."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(values.sum()))
