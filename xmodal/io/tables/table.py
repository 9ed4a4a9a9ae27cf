"""Tables of numbers, from text in any common dialect, from FITS or from arrays."""

import io
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from xmodal.core.types import Floats
from xmodal.io.arrays import NPY_MAGIC, is_file, origin_of, unreadable
from xmodal.io.fits import FITS_MAGIC, FitsFile, Hdu, number
from xmodal.io.tables.delimited import MULTIPOLE_NAME, parse_table
from xmodal.io.text import decode
from xmodal.remarks import Remark
from xmodal.storage.files import Origin, read_unzipped
from xmodal.storage.npz import read_npy, read_npz


@dataclass(frozen=True)
class Table:
    """Numbers, shape (row, column), NaN in empty cells, and what the file says about them."""

    rows: Floats
    names: tuple[str, ...] | None
    comments: str = ""
    """Titles, comments and header lines."""
    units: tuple[str, ...] | None = None
    """Each column's unit in a FITS file; None for text."""
    notes: tuple[Remark, ...] = ()
    kind: Literal["text", "fits", "array"] = "text"


def read_table(source: Any, *, hdu: str | int | None = None, key: str) -> Table:
    """The table in an array, or in a text, FITS or numpy file, which may be gzipped."""
    origin = origin_of(source, key)
    content = read_unzipped(origin) if is_file(source) else b""
    if content.startswith(FITS_MAGIC):
        return _fits_table(FitsFile(io.BytesIO(content), origin), hdu)
    if hdu is not None:
        raise origin.error("it is not a FITS file, so hdu has no meaning")
    if content.startswith((NPY_MAGIC, b"PK\x03\x04")):
        try:
            stream = io.BytesIO(content)
            source = read_npz(stream) if content[:2] == b"PK" else read_npy(stream, len(content))
        except ValueError as error:
            raise unreadable(origin, error) from None
    if not is_file(source):
        return _array_table(source, origin)
    rows, names, comments = parse_table(decode(content, origin), origin)
    return Table(rows, names, comments, notes=tuple(origin.notes))


def _array_table(source: Any, origin: Origin) -> Table:
    """The longer axis of an array runs over the rows. Columns may also come by name."""
    if not isinstance(source, Mapping) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    names = tuple(map(_column_name, source)) if isinstance(source, Mapping) else None
    if names is None and source.ndim == 2:
        columns = list(source if len(source) <= source.shape[1] else source.T)
    else:
        columns = [source] if names is None else list(source.values())
    shapes = {own.shape for own in columns}
    if len(shapes) != 1 or any(
        c.ndim != 1 or c.size < 2 or c.dtype.kind not in "fiu" for c in columns
    ):
        raise origin.error("give real numbers of shape (ell,), (column, ell) or (ell, column)")
    units = tuple(str(getattr(own, "unit", "")) for own in columns)  # astropy quantities
    plain = (np.ma.filled(getattr(own, "value", own).astype(float), np.nan) for own in columns)
    return Table(np.column_stack(list(plain)), names, "", units, kind="array")


def _column_name(key: Any) -> str:
    return "-".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _fits_table(file: FitsFile, choice: str | int | None) -> Table:
    """The one table that is not a map: Planck's maps carry their beam in a second extension."""
    hdus = [hdu for hdu in file.chosen(choice) if hdu.columns and not _is_map(hdu)]
    if not hdus:
        raise file.origin.error("it holds a map or nothing, not a table by multipole")
    if len(hdus) > 1:
        listed = ", ".join(f"{own.number} {own.keyword('EXTNAME')}".strip() for own in hdus)
        option = file.origin.option("hdu")
        raise file.origin.error(f"it holds {len(hdus)} tables; set {option} to one of: {listed}")
    hdu = hdus[0]
    values = [np.concatenate(parts) for parts in zip(*file.blocks(hdu, hdu.columns), strict=True)]
    file.verify(hdu)
    notes = tuple(file.origin.notes)
    said = (
        f"deconvolved = {value}"
        for name, value in hdu.header.items()
        if re.search("DECONV|DEBEAM", name)
    )
    comments = "\n".join(
        [hdu.comments, *said, hdu.keyword("EXTNAME"), f"CREATOR {hdu.keyword('CREATOR')}"]
    )
    if not hdu.is_table:
        image = values[0].reshape(hdu.rows, -1)
        image = image.T if image.shape[0] < image.shape[1] else image
        return Table(image, None, comments, (hdu.columns[0].unit,) * image.shape[1], notes, "fits")
    if len({len(column) for column in values}) > 1:
        raise file.origin.error("its columns differ in length; give a plain table")
    names, units = zip(*((column.name, column.unit) for column in hdu.columns), strict=True)
    first = number(hdu.keyword("LMIN"), 0)
    if first > 0 and not any(map(MULTIPOLE_NAME.fullmatch, names)):
        values = [first + np.arange(len(values[0])), *values]
        names, units = ("ell", *names), ("", *units)
    return Table(np.column_stack(values), names, comments, units, notes, "fits")


def _is_map(hdu: Hdu) -> bool:
    """ORDERING alone does not tell: a spectrum may inherit the keywords of its map."""
    is_whole = math.sqrt(hdu.rows * hdu.columns[0].repeat / 12).is_integer()
    if hdu.keyword("CTYPE1")[4:5] == "-":  # a projection
        return True
    return bool(hdu.keyword("ORDERING")) and (is_whole or hdu.keyword("INDXSCHM") == "EXPLICIT")
