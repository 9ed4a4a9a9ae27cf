"""A bispectrum tabulated over (triplet, ell1, ell2, ell3), read one tile at a time."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, get_args

import numpy as np
import xarray as xr

from xmodal.core.covariance import Covariance
from xmodal.core.modes import PERMUTATIONS, parse_triplet, sectors_of, sort_triplet
from xmodal.core.types import PARITIES, Floats, Form, Ints, Parity, Ranges, Support, Triplet
from xmodal.errors import InputError
from xmodal.theory.template import Template, permutation_sign
from xmodal.theory.user.inspector import Grid, Inspector, SymmetryError, Values

DIMS = ("triplet", "ell1", "ell2", "ell3")

_MARGIN = 8  # multipoles about a tile or a point, among which the size of a table is sought
_SAMPLE_POINTS = 8


@dataclass(frozen=True)
class TabulatedTemplate(Template):
    """A table, on disk or lazy, that need not fit in memory.

    `rows` gives the fields of each row that the analysis uses, in the order of the table's axes.
    Every value in use is checked as it is read.
    """

    table: xr.DataArray
    inspector: Inspector
    rows: Mapping[int, Triplet]

    @classmethod
    def from_array(
        cls, table: xr.DataArray, label: str, fields: tuple[str, ...], ranges: Ranges
    ) -> Self:
        """Check all that the labels of `table` can show, without reading its values."""
        key, form = f"templates.{label}", table.attrs.get("form", "missing")
        if set(table.dims) != set(DIMS) or not set(DIMS) <= set(table.coords):
            raise InputError(
                f"{key}: a bispectrum needs the dimensions {DIMS}, each with its coordinate; this "
                f"one has dimensions {table.dims} and coordinates {tuple(table.coords)}. Add any "
                "that is missing with assign_coords"
            )
        if form not in get_args(Form):
            raise InputError(
                f'{key}: the attribute form must be "angle-averaged" (B) or "reduced" (b), '
                f"but is {form!r}"
            )
        if re.fullmatch(
            r"[\[(]?(m?K|(milli)?kelvin)(_?CMB)?[\])]?\W*[3³]?",
            units := str(table.attrs.get("units")),
            re.I,
        ):
            raise InputError(f"{key}: its units are {units}; convert it to uK3")
        names = _labels(table)
        folded = [name.casefold() for name in fields]
        for name in names:
            if not parse_triplet(fields, name) and parse_triplet(
                folded, "".join(name.split()).casefold()
            ):
                raise InputError(f"{key}: spell the triplet '{name}' with {', '.join(fields)}")
        rows = {i: t for i, name in enumerate(names) if (t := parse_triplet(fields, name))}
        if not rows:
            raise InputError(
                f"{key}: none of its triplets ({', '.join(names)}) is made of the analysis's "
                f"fields ({', '.join(fields)})"
            )
        for row, triplet in rows.items():
            for dim, index in zip(DIMS[1:], triplet, strict=True):
                _check_axis(key, names[row], table[dim], fields[index], ranges[index])
        _check_filled(key, table, {fields[x]: ranges[x] for t in rows.values() for x in t})
        return cls(table.transpose(*DIMS), Inspector(label, form, fields, ranges), rows)

    @property
    def unused(self) -> list[str]:
        """The labels of the rows that have other fields than the analysis's."""
        return [name for row, name in enumerate(_labels(self.table)) if row not in self.rows]

    @property
    def support(self) -> Support:
        triplets = [sort_triplet(triplet) for triplet in self.rows.values()]
        return sectors_of(PARITIES if may_be_odd(self.table) else ["even"], triplets)

    def tile_shape(self, lmax: int) -> tuple[int, int, int]:
        # Each tile is read in all six orientations, so it is a cube; large chunks want large ones.
        chunks = self.table.encoding.get("preferred_chunks") or {
            dim: max(sizes) for dim, sizes in self.table.chunksizes.items()
        }
        side = 128 if max(chunks.values(), default=0) > 64 and len(self.rows) <= 4 else 64
        return side, side, side

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        first, second, third = (range(ell[0], ell[-1] + 1) for ell in (ell1, ell2, ell3))
        return self.load((first, second, third)).block(triplet, parity, ell1, ell2, ell3)

    def for_spectra(self, covariance: Covariance) -> Template:
        return replace(self, inspector=self.inspector.for_spectra(covariance))

    def load(self, tile: tuple[range, range, range]) -> Template:
        # The table's size tells noise from a flaw, but takes more reading, so it is found at need.
        with contextlib.suppress(SymmetryError):
            return self._load(tile, self.inspector)
        with contextlib.suppress(SymmetryError):
            return self._load(tile, self._sampled)
        wider: list[Ints] = [
            np.arange(max(own[0] - _MARGIN, 0), own[-1] + 1 + _MARGIN) for own in tile
        ]
        grids = ([wider[axis] for axis in order] for order in PERMUTATIONS)
        return self._load(tile, self._sampled.sized(self._samples(grids)))

    @cached_property
    def _sampled(self) -> Inspector:
        """The inspector, aware of the table's size near some equilateral triangles."""
        lows, highs = zip(*self.inspector.ranges, strict=True)
        starts = {*lows, *np.linspace(min(lows), max(highs), _SAMPLE_POINTS, False, dtype=int)}
        grids = ([np.arange(start, start + 2 * _MARGIN)] * 3 for start in starts)
        return self.inspector.sized(self._samples(grids))

    def _samples(self, grids: Iterable[list[Ints]]) -> Iterator[tuple[Triplet, Grid, Values]]:
        for ells in grids:
            for triplet, values in zip(self.rows.values(), self._read(ells), strict=True):
                yield triplet, ells, values

    def _load(self, tile: tuple[range, range, range], inspector: Inspector) -> Template:
        ells = [np.array(axis) for axis in tile]
        values: dict[Triplet, Values] = {}
        origins: dict[Triplet, tuple[int, ...]] = {}
        for order in PERMUTATIONS:
            back = np.argsort(order)
            turned = [ells[axis] for axis in order]
            for stored, raw in zip(self.rows.values(), self._read(turned), strict=True):
                clean = inspector.clean(stored, turned, raw)
                triplet = stored[back[0]], stored[back[1]], stored[back[2]]
                if triplet not in values:
                    upright = clean.transpose(back)
                    values[triplet] = upright.conj() if permutation_sign(back) < 0 else upright
                    origins[triplet] = order
                    continue
                # The same configuration was read before, with its legs in another order.
                first = values[triplet].transpose(order)
                relative = tuple(int(back[axis]) for axis in origins[triplet])
                if permutation_sign(back) != permutation_sign(relative):  # type: ignore[arg-type]
                    first = first.conj()
                inspector.check_symmetry(stored, turned, clean, first, relative)  # type: ignore[arg-type]
        return _LoadedTile(self.inspector, self.support, tile, values)

    def _read(self, ells: list[Ints]) -> Values:
        """The rows in use on a grid of consecutive multipoles; zero where the table ends."""
        window, padding = {}, [(0, 0)]
        for dim, ell in zip(DIMS[1:], ells, strict=True):
            start = int(self.table[dim].values[0])
            low, high = np.clip([ell[0] - start, ell[-1] + 1 - start], 0, self.table.sizes[dim])
            before = min(max(start - ell[0], 0), len(ell))
            window[dim] = slice(low, high)
            padding.append((before, len(ell) - before - (high - low)))
        piece = self.table.isel(triplet=list(self.rows), **window)  # type: ignore[arg-type]
        values = self._compute(piece)
        return np.pad(values, padding) if np.any(padding) else values

    def _compute(self, piece: xr.DataArray) -> Values:
        try:
            return piece.compute(scheduler="synchronous").values
        except Exception as error:
            if piece.chunks or isinstance(error, MemoryError):
                raise
            cause = type(error).__name__  # the storage's own message may hold credentials
        raise InputError(
            f"templates.{self.inspector.label}: its table cannot be read ({cause}); check the file "
            "and its storage, and run again"
        )


@dataclass(frozen=True)
class _LoadedTile(Template):
    inspector: Inspector
    sectors: Support
    tile: tuple[range, range, range]
    values: Mapping[Triplet, Values]

    @property
    def support(self) -> Support:
        return self.sectors

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        ells = ell1, ell2, ell3
        index = np.ix_(*(ell - axis[0] for ell, axis in zip(ells, self.tile, strict=True)))
        return self.inspector.reduce(parity, ells, self.values[triplet][index])


def may_be_odd(table: xr.DataArray) -> bool:
    """Whether a table can hold odd parity, found without reading it."""
    return table.attrs.get("form") == "angle-averaged" and table.dtype.kind == "c"


def _labels(table: xr.DataArray) -> list[str]:
    return [n.decode() if isinstance(n, bytes) else str(n) for n in table["triplet"].values]


def _check_filled(key: str, table: xr.DataArray, wanted: Mapping[str, tuple[int, int]]) -> None:
    """xmodal's own arrays are zero outside the ranges that they were made for, and record them."""
    recorded = (np.atleast_1d(table.attrs.get(name, [])) for name in ("fields", "lmin", "lmax"))
    for field, low, high in zip(*recorded, strict=False):
        if field in wanted and not low <= wanted[field][0] <= wanted[field][1] <= high:
            raise InputError(
                f"{key}: the table is too short: it was made for {field} from ell = {low} to "
                f"{high}, but {field} is used from {wanted[field][0]} to {wanted[field][1]}"
            )


def _check_axis(
    key: str, triplet: str, axis: xr.DataArray, field: str, wanted: tuple[int, int]
) -> None:
    ell = axis.values
    if ell.dtype.kind == "f" and np.isnan(ell).any():
        raise InputError(
            f"{key}: {axis.name} holds NaN; if the file's fill value is 0, open it with "
            "mask_and_scale=False"
        )
    if not ell.size or ell.dtype.kind not in "iuf" or ell[0] % 1 or (np.diff(ell) != 1).any():
        raise InputError(f"{key}: {axis.name} must hold consecutive integers, in increasing order")
    if ell[0] > wanted[0] or ell[-1] < wanted[1]:
        raise InputError(
            f"{key}: the table is too short for the triplet {triplet}: {axis.name} runs from "
            f"{ell[0]:g} to {ell[-1]:g}, but {field} is used from ell = {wanted[0]} to {wanted[1]}"
        )
