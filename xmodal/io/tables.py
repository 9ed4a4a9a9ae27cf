"""Tables of numbers, from text in any common dialect or from FITS."""

import io
import math
from dataclasses import dataclass

import numpy as np

from xmodal.core.types import Floats
from xmodal.io.delimited import parse_table
from xmodal.io.files import Origin, read_unzipped
from xmodal.io.fits import FITS_MAGIC, FitsFile, Hdu
from xmodal.io.text import decode


@dataclass(frozen=True)
class Table:
    """Numbers, shape (row, column), NaN in empty cells, and what the file says about them."""

    rows: Floats
    names: tuple[str, ...] | None
    comments: str = ""
    """Titles, comments and header lines."""
    units: tuple[str, ...] | None = None
    """Each column's unit in a FITS file; None for text."""
    notes: tuple[str, ...] = ()

    @property
    def is_fits(self) -> bool:
        return self.units is not None


def read_table(url: str, *, key: str) -> Table:
    """The table in a text or FITS file, which may be gzipped."""
    origin = Origin(url, key)
    content = read_unzipped(origin)
    if content.startswith(FITS_MAGIC):
        return _fits_table(FitsFile(io.BytesIO(content), origin))
    rows, names, comments = parse_table(decode(content, origin), origin)
    return Table(rows, names, comments, notes=tuple(origin.notes))


def _fits_table(file: FitsFile) -> Table:
    """The one table that is not a map: Planck's maps carry their beam in a second extension."""
    hdus = [hdu for hdu in file.hdus() if hdu.columns and not _is_map(hdu)]
    if len(hdus) != 1:
        held = f"{len(hdus)} tables" if hdus else "a map or nothing, not a table by multipole"
        raise file.origin.error(f"it holds {held}; give a file with just the table to use")
    hdu = hdus[0]
    values = [np.concatenate(parts) for parts in zip(*file.blocks(hdu, hdu.columns), strict=True)]
    comments = f"{hdu.comments}\nCREATOR {hdu.keyword('CREATOR')}"
    if not hdu.is_table:
        image = values[0].reshape(hdu.rows, -1)
        image = image.T if image.shape[0] < image.shape[1] else image
        return Table(image, None, comments, (hdu.columns[0].unit,) * image.shape[1])
    if len({len(column) for column in values}) > 1:
        raise file.origin.error("its columns differ in length; give a plain table")
    names, units = zip(*((column.name, column.unit) for column in hdu.columns), strict=True)
    return Table(np.column_stack(values), names, comments, units)


def _is_map(hdu: Hdu) -> bool:
    """ORDERING alone does not tell: a spectrum may inherit the keywords of its map."""
    is_whole = math.sqrt(hdu.rows * hdu.columns[0].repeat / 12).is_integer()
    return bool(hdu.keyword("ORDERING")) and (is_whole or hdu.keyword("INDXSCHM") == "EXPLICIT")
