"""Any file or array of pixels, opened by what it holds."""

from typing import Any

from xmodal.core.grids.pixels import Healpix
from xmodal.io.arrays import is_file, origin_of, peek_array
from xmodal.io.fits import open_fits
from xmodal.io.maps.car import describe_enmap, describe_images
from xmodal.io.maps.healpix import describe_array, describe_table
from xmodal.io.maps.pixel_table import PixelTable
from xmodal.io.units import check_choice


def open_pixels(
    source: Any,
    *,
    key: str,
    hdu: int | str | None = None,
    ordering: str | None = None,
    need_ordering: bool = True,
) -> PixelTable:
    """Describe a HEALPix table, a CAR image, an enmap of pixell, or an array or its .npy file.

    Arrays are RING by default. A table must have its ordering stated if pixels are to be read.
    """
    origin = origin_of(source, key)
    check_choice(ordering, ("ring", "nested"), "ordering", origin)
    array = peek_array(origin) if is_file(source) else source
    if array is not None and hdu is not None:
        raise origin.error("it is not a FITS file, so it has no HDUs; remove hdu")
    if hasattr(array, "wcs"):
        return describe_enmap(array, origin)
    if array is not None:
        table = describe_array(array, origin, ordering, is_saved=is_file(source))
    else:
        with open_fits(origin) as file:
            hdus = [own for own in file.chosen(hdu) if own.is_table or own.keyword("CTYPE1")]
        if not hdus:
            raise origin.error("it holds no HEALPix table, and no image with a WCS (CTYPE1)")
        if not hdus[0].is_table:
            return describe_images([own for own in hdus if not own.is_table], origin)
        table = describe_table(hdus[0], origin, ordering)
        if need_ordering and not table.ordering:
            option = origin.option("ordering")
            raise origin.error(f'its header has no ORDERING; set {option} to "ring" or "nested"')
    assert isinstance(table.pixelisation, Healpix)
    if table.ordering == "nested" and (nside := table.pixelisation.nside) & (nside - 1):
        raise origin.error(f"NESTED needs a power of 2 for nside, not {nside}; check ordering")
    return table
