"""HEALPix pixel data in a FITS table or in memory, behind one interface."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from xmodal.core.types import Floats, Ints
from xmodal.io.files import Origin
from xmodal.io.fits import Hdu, number, open_fits
from xmodal.io.units import check_choice, is_stated

_BLOCK = 2**19
_SENTINEL = 1e20
"""Larger values are UNSEEN (−1.6375e30), also after rounding or a change of units or sign."""
_FRAMES = {
    "galactic": r"G|GAL.*",
    "equatorial": r"C|Q|CEL.*|EQU.*|ICRS|FK5|J2000",
    "ecliptic": r"E|ECL.*",
}
_STOKES = {
    "T": r"(?:STOKES)?[IT](?:STOKES|MAP)?|TEMP(?:ERATURE)?|INTENSITY|SIGNAL",
    "Q": r"(?:STOKES)?Q(?:STOKES|MAP|POL.*)?",
    "U": r"(?:STOKES)?U(?:STOKES|MAP|POL.*)?",
    "E": r"E(?:MODES?|MAP)?",
    "B": r"B(?:MODES?|MAP)?",
}


@dataclass(frozen=True)
class PixelTable:
    """Columns of pixel values, described but not yet read."""

    origin: Origin
    nside: int
    nested: bool
    names: tuple[str, ...]
    units: tuple[str, ...]
    coordinates: str | None
    data: Hdu | Sequence[Any]
    """The FITS table, or one array per column."""

    def keyword(self, *names: str) -> str:
        """The first of these header keywords that is set, in capitals, or an empty string."""
        return self.data.keyword(*names).upper() if isinstance(self.data, Hdu) else ""

    def matching(self, pattern: str) -> list[int]:
        """The columns whose names, in capitals and without punctuation, match `pattern`."""
        plain = (re.sub(r"[\W_]", "", name.upper()) for name in self.names)
        return [n for n, name in enumerate(plain) if re.fullmatch(pattern, name)]

    def named(self, component: str) -> list[int]:
        """The columns that are named for a Stokes parameter or a field."""
        for fold in (str, str.casefold):
            if found := [n for n, name in enumerate(self.names) if fold(name) == fold(component)]:
                return found
        return self.matching(_STOKES[component]) if component in _STOKES else []

    @property
    def is_unnamed(self) -> bool:
        return len(self.matching(r"(?:COL(?:UMN)?|UNKNOWN|FIELD|F)?\d*")) == len(self.names)

    def listing(self) -> str:
        """The columns, for messages."""
        return ", ".join(f"{n} {name}".strip() for n, name in enumerate(self.names, 1))

    def blocks(self, columns: Sequence[int]) -> Iterator[tuple[Ints | slice, list[Floats]]]:
        """RING pixels and the values of `columns` there, NaN where unobserved, block by block."""
        bad = number(self.keyword("BAD_DATA"), math.nan)
        base = ducc0.healpix.Healpix_Base(self.nside, "NEST") if self.nested else None
        for pixels, block in self._stored(columns):
            for values in block:
                values[~(np.abs(values) < _SENTINEL)] = np.nan
                if abs(bad) < _SENTINEL:
                    values[np.abs(values - bad) <= 1e-6 * abs(bad)] = np.nan
            if base is None:
                yield pixels, block
            else:
                index = (
                    np.arange(pixels.start, pixels.stop) if isinstance(pixels, slice) else pixels
                )
                yield base.nest2ring(index, nthreads=1), block

    def read(self, columns: Sequence[int], scales: Sequence[float], dtype: type) -> list[Floats]:
        """Whole RING maps of `columns`, each times its scale, NaN where unobserved."""
        maps: list[Floats] = [np.full(12 * self.nside**2, np.nan, dtype) for _ in columns]
        for pixels, block in self.blocks(columns):
            for whole, values, scale in zip(maps, block, scales, strict=True):
                whole[pixels] = values * scale
        return maps

    def _stored(self, columns: Sequence[int]) -> Iterator[tuple[Ints | slice, list[Floats]]]:
        size = 12 * self.nside**2
        if isinstance(self.data, Hdu):
            yield from _file_blocks(self.origin, self.data, columns, size)
            return
        for start in range(0, size, _BLOCK):
            pixels = slice(start, min(start + _BLOCK, size))
            parts = (self.data[n][pixels].astype(np.float64) for n in columns)
            yield pixels, [np.ma.filled(part, np.nan) for part in parts]


def open_pixels(
    source: Any, *, ordering: str | None, key: str, need_ordering: bool = True
) -> PixelTable:
    """Describe a HEALPix FITS file or an array of shape (pixel,) or (column, pixel).

    Arrays are RING by default. A file must have its ordering stated if pixels are to be read.
    """
    is_file = isinstance(source, str | os.PathLike)
    origin = Origin(os.fspath(source) if is_file else "the array in memory", key)
    check_choice(ordering, ("ring", "nested"), "ordering", origin)
    table = (
        _describe_file(origin, ordering) if is_file else _describe_array(source, origin, ordering)
    )
    if is_file and need_ordering and not (ordering or is_stated(table.keyword("ORDERING"))):
        option = origin.option("ordering")
        raise origin.error(f'its header has no ORDERING; set {option} to "ring" or "nested"')
    if table.nested and table.nside & (table.nside - 1):
        raise origin.error(
            f"NESTED needs a power of 2 for nside, not {table.nside}; check ordering"
        )
    return table


def array_rows(source: Any) -> list[Any]:
    """The rows of an array or of a list of arrays; anything else is one row."""
    is_list = isinstance(source, list | tuple) and len(source) > 0 and np.ndim(source[0]) == 1
    return [np.asanyarray(row) for row in (source if is_list or np.ndim(source) == 2 else [source])]


def _describe_array(source: Any, origin: Origin, ordering: str | None) -> PixelTable:
    rows = array_rows(source)
    if (
        len({row.shape for row in rows}) != 1
        or rows[0].ndim != 1
        or rows[0].dtype.kind not in "fiub"
    ):
        raise origin.error("a map must be a real array of shape (pixel,) or (component, pixel)")
    nside = _nside_of(len(rows[0]), origin)
    units = tuple(str(getattr(row, "unit", "")) for row in rows)  # astropy quantities
    rows = [getattr(row, "value", row) for row in rows]
    return PixelTable(origin, nside, ordering == "nested", ("",) * len(rows), units, None, rows)


def _nside_of(size: int, origin: Origin) -> int:
    nside = math.isqrt(size // 12)
    if nside == 0 or 12 * nside**2 != size:
        raise origin.error(f"{size} pixels is not 12 nside²; give a whole HEALPix map")
    return nside


def _describe_file(origin: Origin, ordering: str | None) -> PixelTable:
    with open_fits(origin) as file:
        hdu = next((hdu for hdu in file.hdus() if hdu.is_table), None)
    if hdu is None or len(hdu.columns) <= _is_indexed(hdu):
        raise origin.error("it holds no HEALPix table; images and flat-sky maps are not read")
    columns = hdu.columns[_is_indexed(hdu) :]
    if [column.name.lower() for column in columns[-2:]] == ["real", "imag"]:
        raise origin.error("it holds a_ℓm, not a map; list it under alms")
    nside = _checked_nside(hdu, origin)
    shared_unit = hdu.keyword("BUNIT", "UNITS", "UNIT", "TUNIT")
    units = tuple(column.unit if is_stated(column.unit) else shared_unit for column in columns)
    frame = hdu.keyword("COORDSYS", "SKYCOORD", "COORD").upper()
    coordinates = next((name for name, p in _FRAMES.items() if re.fullmatch(p, frame)), None)
    if coordinates is None and is_stated(frame):
        raise origin.error(f"COORDSYS = {frame!r} is not known; set it to G, C or E")
    names = tuple(column.name for column in columns)
    nested = _is_nested(hdu, ordering, origin)
    return PixelTable(origin, nside, nested, names, units, coordinates, hdu)


def _is_indexed(hdu: Hdu) -> bool:
    """Whether the first column lists the pixels of a partial sky."""
    first = hdu.columns[0].name.upper() if hdu.columns else ""
    return hdu.keyword("INDXSCHM").upper() == "EXPLICIT" or first in ("PIXEL", "PIXELS", "PIX")


def _checked_nside(hdu: Hdu, origin: Origin) -> int:
    if len({column.repeat for column in hdu.columns}) > 1:
        raise origin.error("its columns differ in length; save it again as a HEALPix map")
    size = hdu.rows * hdu.columns[0].repeat
    if not hdu.keyword("NSIDE") and not _is_indexed(hdu):
        return _nside_of(size, origin)
    nside = number(hdu.keyword("NSIDE"), 0)
    if not 1 <= nside <= 2**14 or nside % 1:
        raise origin.error(f"NSIDE = {hdu.keyword('NSIDE')!r} is not from 1 to 16384; correct it")
    expected = 12 * int(nside) ** 2
    if size != expected and not _is_indexed(hdu):
        cause = "the file is cut short" if size < expected else "the header is wrong"
        raise origin.error(
            f"it has {size} pixels where NSIDE = {nside:.0f} needs {expected}, so {cause}; "
            "give the whole map, or a partial one with a PIXEL column"
        )
    return int(nside)


def _is_nested(hdu: Hdu, ordering: str | None, origin: Origin) -> bool:
    written, option = hdu.keyword("ORDERING").upper(), origin.option("ordering")
    stated = {"RING": "ring", "NEST": "nested", "NESTED": "nested"}.get(written)
    if stated is None and is_stated(written):
        raise origin.error(f"ORDERING = {written} is not read; save the map as RING or NESTED")
    if stated and ordering and stated != ordering:
        raise origin.error(
            f'{option} is "{ordering}" but the header says {written}; remove the key'
        )
    return (stated or ordering) == "nested"


def _file_blocks(
    origin: Origin, hdu: Hdu, columns: Sequence[int], size: int
) -> Iterator[tuple[Ints | slice, list[Floats]]]:
    with open_fits(origin) as file:
        if not _is_indexed(hdu):
            start = 0
            for block in file.blocks(hdu, [hdu.columns[n] for n in columns]):
                yield slice(start, start + len(block[0])), block
                start += len(block[0])
        else:
            listed = np.zeros(size, bool)
            for index, *block in file.blocks(hdu, [hdu.columns[n + 1] for n in (-1, *columns)]):
                if not ((index >= 0) & (index < size) & (index == np.round(index))).all():
                    raise origin.error("its first column is not pixel numbers at this NSIDE")
                pixels = index.astype(np.int64)
                listed[pixels] = True
                yield pixels, block
            if listed.sum() != hdu.rows * hdu.columns[0].repeat:
                raise origin.error("it lists a pixel more than once; give one row per pixel")
        file.verify()
