"""The entry point to any file or array of pixels, which chooses a reader by the content."""

from typing import Any

from xmodal.core.grids.pixels import Healpix
from xmodal.io.arrays import is_file, origin_of, peek_array
from xmodal.io.fits import open_fits
from xmodal.io.maps.car import describe_enmap, describe_images
from xmodal.io.maps.healpix import describe_array, describe_table
from xmodal.io.maps.ordering import is_power_of_two
from xmodal.io.maps.pixel_table import PixelTable
from xmodal.io.units import check_choice
from xmodal.storage.files import Origin


def open_pixels(
    source: Any,
    *,
    key: str,
    hdu: int | str | None = None,
    ordering: str | None = None,
    need_ordering: bool = True,
) -> PixelTable:
    """Describe the columns of a map, without reading its pixels.

    Parameters
    ----------
    source
        A HEALPix array, an enmap of pixell, or the path or URL of a HEALPix table, a CAR image
        or a .npy file.
    key
        The key of the analysis file that names it, for messages.
    hdu
        The number or name of an HDU. By default the first table, or image with a WCS, is used.
    ordering
        "ring" or "nested", where the source does not say. Arrays are RING by default.
    need_ordering
        Whether to refuse a HEALPix table of unknown ordering. Pass False only if its pixels are
        not going to be read.
    """
    origin = origin_of(source, key)
    check_choice(ordering, ("ring", "nested"), "ordering", origin)
    array = peek_array(origin) if is_file(source) else source
    if array is None:
        table = _describe_fits(origin, hdu, ordering, need_ordering=need_ordering)
    elif hdu is not None:
        raise origin.error("it is not a FITS file, so it has no HDUs; remove hdu")
    elif hasattr(array, "wcs"):
        table = describe_enmap(array, origin)
    else:
        table = describe_array(array, origin, ordering, is_npy_file=is_file(source))

    if isinstance(table.pixelisation, Healpix) and table.ordering == "nested":
        nside = table.pixelisation.nside
        if not is_power_of_two(nside):
            raise origin.error(f"NESTED needs a power of 2 for nside, not {nside}; check ordering")
    return table


def _describe_fits(
    origin: Origin, hdu_choice: int | str | None, ordering: str | None, *, need_ordering: bool
) -> PixelTable:
    """Describe a FITS file as a HEALPix table or as CAR images, whichever comes first in it."""
    with open_fits(origin) as file:
        hdus = [hdu for hdu in file.chosen(hdu_choice) if hdu.is_table or hdu.keyword("CTYPE1")]
    if not hdus:
        raise origin.error("it contains no HEALPix table, and no image with a WCS (CTYPE1)")
    if not hdus[0].is_table:
        return describe_images([hdu for hdu in hdus if not hdu.is_table], origin)
    table = describe_table(hdus[0], origin, ordering)
    if need_ordering and not table.ordering:
        option = origin.option("ordering")
        raise origin.error(f'its header has no ORDERING; set {option} to "ring" or "nested"')
    return table
