"""Tables of numbers, from text in any common dialect, from FITS, from zarr or from arrays."""

import io
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmodal.core.types import Floats
from xmodal.io.arrays import NPY_MAGIC, is_file, numpy_file_error, origin_of
from xmodal.io.fits import FITS_MAGIC, FitsFile, Hdu, number
from xmodal.io.store.bispectrum_table import LabelledBispectra
from xmodal.io.tables.column_names import has_multipole_name
from xmodal.io.tables.delimited import parse_table
from xmodal.io.tables.fits_asides import read_asides
from xmodal.io.tables.labelled import LabelledCurves, NamedColumns, is_zarr_group
from xmodal.io.text import decode_text
from xmodal.remarks import Remark
from xmodal.storage.files import Origin, read_unzipped
from xmodal.storage.npz import read_npy, read_npz

_ZIP_MAGIC = b"PK\x03\x04"  # a .npz file is a zip archive

ArrayTable = NDArray[Any] | Mapping[Any, NDArray[Any]]
"""A table in memory: a plain or structured array, or its columns by name."""


class TableKind(Enum):
    """What a table was read from. Files in numpy's formats, and zarr, count as arrays."""

    TEXT = auto()
    FITS = auto()
    ARRAY = auto()


@dataclass(frozen=True)
class ParsedTable:
    """The numbers of an input table as they are written, and what its header says about them.

    Attributes
    ----------
    rows
        The numbers, shape (row, column), with NaN in empty cells.
    names
        The name of each column, or None if the table has no names.
    comments
        Titles, comments and header lines.
    units
        The unit of each column of a FITS file or an astropy quantity; None for text.
    notes
        The remarks that were made while reading.
    asides, column_asides
        The rest of a file's text, which may tell how the table was made rather than what it is:
        the lines below the first row, or the other cards of a FITS header. The cards that describe
        one column are kept apart, by its name.
    form
        "Cl" or "Dl" if a labelled array has that attribute, and otherwise None.
    """

    kind: TableKind
    rows: Floats
    names: tuple[str, ...] | None
    comments: str = ""
    units: tuple[str, ...] | None = None
    notes: tuple[Remark, ...] = ()
    asides: str = ""
    column_asides: Mapping[str, str] = field(default_factory=dict)
    form: str | None = None


def read_table(
    source: Any, *, hdu: str | int | None = None, quantity: str | None = None, key: str
) -> ParsedTable:
    """Return the table in an array or zarr, or in a text, FITS or numpy file, perhaps gzipped.

    Parameters
    ----------
    source
        A path or URL, an array, a mapping from column names to arrays, or `LabelledCurves`.
    hdu
        The number or name of a FITS extension, which is needed if several contain tables.
    quantity
        The variable to read from a Dataset or a zarr group that has it, such as "noise".
    key
        The analysis key that names the source, for messages.
    """
    origin = origin_of(source, key)
    if is_file(source) and is_zarr_group(os.fspath(source)):
        source = LabelledCurves.from_zarr(origin)
    content = read_unzipped(origin) if is_file(source) else b""
    if content.startswith(FITS_MAGIC):
        return _read_fits(content, origin, hdu)
    if hdu is not None:
        raise origin.error("it is not a FITS file, so hdu has no meaning")
    if isinstance(source, LabelledCurves):
        return _labelled_table(source.columns(quantity, origin), origin)
    if isinstance(source, LabelledBispectra):
        raise origin.error("it is a bispectrum, not a table by multipole")
    if not is_file(source):
        return _array_table(source, origin)
    if content.startswith((NPY_MAGIC, _ZIP_MAGIC)):
        return _array_table(_load_numpy_file(content, origin), origin)
    text = parse_table(decode_text(content, origin), origin)
    notes = tuple(origin.notes)
    return ParsedTable(
        TableKind.TEXT, text.rows, text.names, text.comments, notes=notes, asides=text.later_text
    )


def _load_numpy_file(content: bytes, origin: Origin) -> ArrayTable:
    """Return the array in the `content` of a .npy file, or the named arrays of a .npz file."""
    try:
        if content.startswith(_ZIP_MAGIC):
            return read_npz(io.BytesIO(content))
        return read_npy(io.BytesIO(content), len(content))
    except ValueError as error:
        raise numpy_file_error(origin, error) from None


def _array_table(source: ArrayTable, origin: Origin) -> ParsedTable:
    """Return an array, or columns by name, as a table. A 2-D array's longer axis runs over rows."""
    names = None
    if isinstance(source, Mapping):
        names = tuple(map(_column_name, source))
        columns = list(source.values())
    elif source.dtype.names:
        names = source.dtype.names
        columns = [source[name] for name in names]
    elif source.ndim == 2:
        columns = list(source if source.shape[0] <= source.shape[1] else source.T)
    else:
        columns = [source]

    have_one_shape = len({column.shape for column in columns}) == 1
    if not (have_one_shape and all(map(_is_real_vector, columns))):
        raise origin.error("give real numbers of shape (ell,), (column, ell) or (ell, column)")
    units = tuple(str(getattr(column, "unit", "")) for column in columns)  # of astropy quantities
    rows = np.column_stack([_plain_floats(column) for column in columns])
    return ParsedTable(TableKind.ARRAY, rows, names, units=units)


def _labelled_table(columns: NamedColumns, origin: Origin) -> ParsedTable:
    """Return labelled curves as a table, with their attributes as its header."""
    table = _array_table(dict(enumerate(columns.values)), origin)
    return replace(
        table,
        names=columns.names,
        units=columns.units,
        form=columns.form,
        comments=columns.comments,
        asides=columns.asides,
    )


def _column_name(key: object) -> str:
    """Return the column name for a mapping's key; a pair such as ("T", "E") becomes T-E."""
    return "-".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _is_real_vector(column: NDArray[Any]) -> bool:
    """Return whether an array is one-dimensional, with two or more floats or integers."""
    return column.ndim == 1 and column.size >= 2 and column.dtype.kind in "fiu"


def _plain_floats(column: NDArray[Any]) -> Floats:
    """Return an array as floats, without any astropy unit, and with NaN where it is masked."""
    without_unit = getattr(column, "value", column)
    return np.ma.filled(without_unit.astype(float), np.nan)


def _read_fits(content: bytes, origin: Origin, choice: str | int | None) -> ParsedTable:
    """Return the table in the chosen HDU of a FITS `content`, or in its only one but maps."""
    file = FitsFile(io.BytesIO(content), origin)
    hdu = _choose_hdu(file, choice)
    asides = read_asides(content, hdu, is_alone=len(file.chosen(None)) == 1)
    return replace(_fits_table(file, hdu), asides=asides.general, column_asides=asides.by_column)


def _fits_table(file: FitsFile, hdu: Hdu) -> ParsedTable:
    """Return the table or the image in one HDU of a FITS file.

    If the keyword LMIN is positive and no column is named ℓ, a column `ell` is added in front.
    """
    blocks_by_column = zip(*file.blocks(hdu, hdu.columns), strict=True)
    columns = [np.concatenate(blocks) for blocks in blocks_by_column]
    file.verify(hdu)
    notes = tuple(file.origin.notes)
    comments = _header_as_comments(hdu)

    if not hdu.is_table:
        image = columns[0].reshape(hdu.rows, -1)
        if image.shape[0] < image.shape[1]:  # the longer axis runs over ℓ
            image = image.T
        units = (hdu.columns[0].unit,) * image.shape[1]
        return ParsedTable(TableKind.FITS, image, None, comments, units, notes)

    if len({len(column) for column in columns}) > 1:
        raise file.origin.error("its columns differ in length; give a plain table")
    names = tuple(column.name for column in hdu.columns)
    units = tuple(column.unit for column in hdu.columns)
    lmin = number(hdu.keyword("LMIN"), 0)
    if lmin > 0 and not has_multipole_name(names):
        columns = [lmin + np.arange(len(columns[0])), *columns]
        names = ("ell", *names)
        units = ("", *units)
    return ParsedTable(TableKind.FITS, np.column_stack(columns), names, comments, units, notes)


def _choose_hdu(file: FitsFile, choice: str | int | None) -> Hdu:
    """Return the one HDU, of those that `choice` allows, that has data and is not a map.

    Maps are skipped because Planck's carry their beam in a second extension.
    """
    hdus = [hdu for hdu in file.chosen(choice) if hdu.columns and not _is_map(hdu)]
    if not hdus:
        raise file.origin.error("it holds a map or nothing, not a table by multipole")
    if len(hdus) > 1:
        listed = ", ".join(f"{hdu.number} {hdu.keyword('EXTNAME')}".strip() for hdu in hdus)
        option = file.origin.option("hdu")
        raise file.origin.error(f"it holds {len(hdus)} tables; set {option} to one of: {listed}")
    return hdus[0]


def _header_as_comments(hdu: Hdu) -> str:
    """Return a FITS header's comments, and the keywords that describe the values, as lines."""
    lines = [hdu.comments]
    for keyword, value in hdu.header.items():
        if "DECONV" in keyword or "DEBEAM" in keyword:
            lines.append(f"deconvolved = {value}")
    lines.append(hdu.keyword("EXTNAME"))
    lines.append(f"CREATOR {hdu.keyword('CREATOR')}")
    return "\n".join(lines)


def _is_map(hdu: Hdu) -> bool:
    """Return whether an HDU contains a HEALPix map, or an image in a sky projection.

    ORDERING alone does not tell, since a spectrum may inherit the keywords of its map.
    """
    nside = math.sqrt(hdu.rows * hdu.columns[0].repeat / 12)
    is_projection = hdu.keyword("CTYPE1")[4:5] == "-"  # as in RA---CAR
    if is_projection:
        return True
    lists_its_pixels = hdu.keyword("INDXSCHM") == "EXPLICIT"
    return bool(hdu.keyword("ORDERING")) and (nside.is_integer() or lists_its_pixels)
