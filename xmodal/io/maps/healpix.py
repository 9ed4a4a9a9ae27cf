"""HEALPix maps in FITS tables or in arrays."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import ducc0
import numpy as np

from xmodal.core.grids.pixels import Healpix, Pixelisation
from xmodal.core.types import Floats, Ints
from xmodal.io.arrays import array_rows, load_array
from xmodal.io.fits import Hdu, number, open_fits, write_tables
from xmodal.io.maps.pixel_table import FRAME_CODES, Blocks, PixelTable, shared_unit, stated_frame
from xmodal.io.units import is_stated
from xmodal.storage.files import Origin

_BLOCK = 2**19
_UNSEEN = -1.6375e30
_COLUMN_NAMES = {"T": "I_STOKES", "Q": "Q_STOKES", "U": "U_STOKES"}
_MOST_COLUMNS = 11  # of an array (pixel, column); nside 1 has more pixels


def describe_array(
    source: Any, origin: Origin, ordering: str | None, *, is_saved: bool
) -> PixelTable:
    """An array (pixel,), (column, pixel) or (pixel, column). If it `is_saved`, only its shape."""
    names, rows = _columns_of(source)
    kinds = {row.dtype.kind for row in rows}
    if kinds == {"c"}:
        raise origin.error("it is complex, as a_ℓm are; list it under alms")
    if len({row.shape for row in rows}) != 1 or rows[0].ndim != 1 or not kinds <= set("fiub"):
        raise origin.error(
            "a map must be a real array of shape (pixel,) or (component, pixel); a CAR map needs "
            "its WCS, so give it as a FITS image or as pixell's enmap"
        )
    nside = _nside_of(len(rows[0]), origin)
    units = tuple(str(getattr(row, "unit", "")) for row in rows)  # astropy quantities

    def blocks(columns: Sequence[int], _: Pixelisation) -> Blocks:
        stored = _columns_of(load_array(origin))[1] if is_saved else rows
        for start in range(0, len(rows[0]), _BLOCK):
            block = slice(start, min(start + _BLOCK, len(rows[0])))
            pixels = _in_rings(block, nside, ordering)
            for column in columns:
                values = getattr(stored[column], "value", stored[column])[block]
                yield column, pixels, np.ma.filled(values.astype(np.float64), np.nan)

    return PixelTable(origin, Healpix(nside), names, units, blocks, ordering=ordering)


def describe_table(hdu: Hdu, origin: Origin, ordering: str | None) -> PixelTable:
    """A FITS table of the whole sky, or of the pixels that its first column lists."""
    if hdu.keyword("ZIMAGE"):
        raise origin.error("it is a tile-compressed image; unpack it with funpack")
    if not (columns := hdu.columns[_is_indexed(hdu) :]):
        raise origin.error("its table has no column of numbers")
    if [column.name.lower() for column in columns[-2:]] == ["real", "imag"]:
        raise origin.error("it holds a_ℓm, not a map; list it under alms")
    nside, ordering = _checked_nside(hdu, origin), _ordering(hdu, ordering, origin)
    units = tuple(own.unit if is_stated(own.unit) else shared_unit(hdu) for own in columns)
    names, frame = tuple(column.name for column in columns), stated_frame(hdu, origin)
    blocks = partial(_file_blocks, origin, hdu, nside, ordering)
    return PixelTable(origin, Healpix(nside), names, units, blocks, hdu, frame, ordering)


def write_healpix(
    url: str, nside: int, maps: Mapping[str, tuple[Floats, str]], frame: str | None
) -> None:
    """Write RING maps with their units, with NaN as UNSEEN."""
    columns = {
        _COLUMN_NAMES.get(name, name): (np.where(np.isfinite(values), values, _UNSEEN), unit)
        for name, (values, unit) in maps.items()
    }
    keywords = {
        "PIXTYPE": "HEALPIX",
        "ORDERING": "RING",
        "NSIDE": nside,
        "FIRSTPIX": 0,
        "LASTPIX": 12 * nside**2 - 1,
        "INDXSCHM": "IMPLICIT",
        "OBJECT": "FULLSKY",
        "POLCCONV": "COSMO",
        "BAD_DATA": _UNSEEN,
    }
    write_tables(url, [(columns, keywords | ({"COORDSYS": FRAME_CODES[frame]} if frame else {}))])


def _columns_of(source: Any) -> tuple[tuple[str, ...], list[Any]]:
    """The names and the values of an array's columns."""
    if isinstance(source, np.ndarray):
        if names := source.dtype.names:
            return names, [source[name].reshape(-1) for name in names]
        if source.ndim == 2 and source.shape[1] <= _MOST_COLUMNS < len(source):
            source = source.T
    rows = array_rows(source)
    return ("",) * len(rows), rows


def _in_rings(pixels: Ints | slice, nside: int, ordering: str | None) -> Ints | slice:
    if ordering != "nested":
        return pixels
    index = np.arange(pixels.start, pixels.stop) if isinstance(pixels, slice) else pixels
    return ducc0.healpix.Healpix_Base(nside, "NEST").nest2ring(index, nthreads=1)


def _nside_of(size: int, origin: Origin) -> int:
    nside = math.isqrt(size // 12)
    if nside == 0 or 12 * nside**2 != size:
        raise origin.error(f"{size} pixels is not 12 nside²; give a whole HEALPix map")
    return nside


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


def _ordering(hdu: Hdu, ordering: str | None, origin: Origin) -> str | None:
    written, option = hdu.keyword("ORDERING").upper(), origin.option("ordering")
    stated = {"RING": "ring", "NEST": "nested", "NESTED": "nested"}.get(written)
    if stated is None and is_stated(written):
        raise origin.error(f"ORDERING = {written} is not read; save the map as RING or NESTED")
    if stated and ordering and stated != ordering:
        raise origin.error(
            f'{option} is "{ordering}" but the header says {written}; remove the key'
        )
    return stated or ordering


def _file_blocks(
    origin: Origin,
    hdu: Hdu,
    nside: int,
    ordering: str | None,
    columns: Sequence[int],
    _: Pixelisation,
) -> Blocks:
    is_indexed, size, start = _is_indexed(hdu), 12 * nside**2, 0
    listed = np.zeros(size * is_indexed, bool)
    stored = [hdu.columns[n + is_indexed] for n in (*columns, *[-1] * is_indexed)]
    with open_fits(origin) as file:
        for block in file.blocks(hdu, stored):
            pixels: Ints | slice = slice(start, start := start + len(block[0]))
            if is_indexed:
                index = block.pop()
                if not ((index >= 0) & (index < size) & (index == np.round(index))).all():
                    raise origin.error("its first column is not pixel numbers at this NSIDE")
                pixels = index.astype(np.int64)
                listed[pixels] = True
            pixels = _in_rings(pixels, nside, ordering)
            for column, values in zip(columns, block, strict=True):
                yield column, pixels, values
        if is_indexed and listed.sum() != start:
            raise origin.error("it lists a pixel more than once; give one row per pixel")
        file.verify(hdu)
