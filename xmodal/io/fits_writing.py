"""Writers of FITS tables and images, through astropy."""

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xmodal.storage.files import write_bytes


class ValuesWithUnit(NamedTuple):
    """The values of one column or map, and the unit to write in the header."""

    values: NDArray[Any]
    unit: str


class TableHdu(NamedTuple):
    """A binary table to write: its columns by name, and further header keywords."""

    columns: Mapping[str, ValuesWithUnit]
    keywords: Mapping[str, Any]


class ImageHdu(NamedTuple):
    """An image to write, and its header keywords."""

    values: NDArray[Any]
    keywords: Mapping[str, Any]


def escape_name(name: str) -> str:
    """Spell a name in the characters that FITS allows: μ becomes _x3bc_, by its code point.

    The reader in `xmodal.io.fits` undoes this.
    """
    return re.sub(r"\W", lambda match: f"_x{ord(match[0]):x}_", name, flags=re.ASCII)


def write_tables(url: str, tables: Sequence[TableHdu]) -> None:
    """Write a FITS file atomically, with binary tables after an empty primary HDU."""
    from astropy.io import fits

    hdus = fits.HDUList([fits.PrimaryHDU()])
    for table in tables:
        arrays = [column.values for column in table.columns.values()]
        dtype = [(escape_name(name), column.values.dtype) for name, column in table.columns.items()]
        units = {f"TUNIT{n}": column.unit for n, column in enumerate(table.columns.values(), 1)}
        hdu = fits.BinTableHDU(np.rec.fromarrays(arrays, dtype))
        hdu.header.update(units)
        hdu.header.update(table.keywords)
        hdus.append(hdu)
    _write_hdus(url, hdus)


def write_images(url: str, images: Sequence[ImageHdu]) -> None:
    """Write a FITS file of images atomically. The first image is the primary HDU."""
    from astropy.io import fits

    hdus = fits.HDUList()
    for index, image in enumerate(images):
        hdu_class = fits.PrimaryHDU if index == 0 else fits.ImageHDU
        hdus.append(hdu_class(image.values))
        hdus[-1].header.update(image.keywords)
    _write_hdus(url, hdus)


def _write_hdus(url: str, hdus: Any) -> None:
    """Serialise an astropy `HDUList` in memory, and write it to `url` in one atomic step."""
    content = io.BytesIO()
    hdus.writeto(content)
    write_bytes(url, content.getbuffer())
