"""Tile-compressed FITS images, as fpack and astropy's `CompImageHDU` write them.

Such an image is stored as a binary table with one row for each tile. Keywords that begin with Z
describe the image that it unpacks to.
"""

import io
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmodal.storage.files import Origin

_BLOCK_PIXELS = 2**19  # unpacked at a time, unless a row of tiles has more


def image_header(table_header: Mapping[str, str]) -> dict[str, str]:
    """Return the header of the image that a table of compressed tiles stands for."""
    header = dict(table_header) | {"XTENSION": "IMAGE"}
    for keyword, value in table_header.items():
        if re.fullmatch(r"Z(?:BITPIX|NAXIS\d*)", keyword):
            header[keyword[1:]] = value
    if header.get("EXTNAME") == "COMPRESSED_IMAGE":  # given to any image that has no name
        del header["EXTNAME"]
    if "ZBLANK" in header and int(header["BITPIX"]) > 0:
        header.setdefault("BLANK", header["ZBLANK"])
    return header


def unpack_rows(extension: bytes, rows: range, origin: Origin) -> Iterator[NDArray[Any]]:
    """Yield `rows` of a compressed image in strips (row, column), without BSCALE and BZERO.

    `extension` is the header and the data of its HDU. Rows are counted through all its planes.
    """
    from astropy.io import fits

    content = io.BytesIO(fits.PrimaryHDU().header.tostring().encode() + extension)
    try:
        with fits.open(content, do_not_scale_image_data=True, uint=False) as hdus:
            image = hdus[1]
            *stacking, height, width = image.shape
            tile_height = int(image.tile_shape[-2])
            strip_height = tile_height * max(_BLOCK_PIXELS // (width * tile_height), 1)
            row = rows.start
            while row < rows.stop:
                plane, start = divmod(row, height)
                stop = min(start + strip_height, start + rows.stop - row, height)
                plane_index = map(int, np.unravel_index(plane, stacking)) if stacking else ()
                yield image.section[(*plane_index, slice(start, stop))]
                row += stop - start
    except MemoryError:
        raise
    except Exception as error:  # each of astropy's codecs has errors of its own
        raise origin.error(
            f"its tile-compressed image cannot be unpacked ({error}); copy or download it again, "
            "or unpack it with funpack"
        ) from None
