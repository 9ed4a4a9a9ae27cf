"""CAR maps in FITS images or in memory."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from xmodal.core.grids.pixels import Car, Pixelisation
from xmodal.core.types import Floats
from xmodal.io.fits import Hdu, escape, number, open_fits, write_images
from xmodal.io.maps.pixel_table import Blocks, PixelTable, shared_unit, stated_frame
from xmodal.io.maps.wcs import read_wcs, wcs_cards
from xmodal.storage.files import Origin

_BLOCK = 2**19
_PLANES = {
    (2,): ("Q", "U"),
    (3,): ("I", "Q", "U"),
    (3, 3): tuple(map("".join, itertools.product("IQU", repeat=2))),
}
_STOKES_CODES: dict[float, str] = {1: "I", 2: "Q", 3: "U", 4: "V"}


def describe_images(hdus: Sequence[Hdu], origin: Origin) -> PixelTable:
    """The planes of the first HDU; or, if it has only one, all HDUs of the same pixels."""
    first, shape = hdus[0], _shape(hdus[0])
    car, frame = read_wcs(first.header, shape, origin)
    names, places = _plane_names(first, shape), [(first, n) for n in range(math.prod(shape[:-2]))]
    if len(places) == 1:
        alike = [own for own in hdus if _shape(own) == shape]
        alike = [own for own in alike if read_wcs(own.header, shape, origin) == (car, frame)]
        places = [(own, 0) for own in alike]
        names = tuple(own.keyword("EXTNAME", "DESCR") for own in alike)
        names = tuple("" if name.upper() == "PRIMARY" else name for name in names)
    elif names in _PLANES.values():
        origin.note(f"its planes are read as {', '.join(names)}.")
    units = tuple(shared_unit(own) for own, _ in places)
    blocks = partial(_file_blocks, origin, places)
    return PixelTable(
        origin, car, names, units, blocks, first, stated_frame(first, origin) or frame
    )


def describe_enmap(image: Any, origin: Origin) -> PixelTable:
    """An array (..., row, column) with an astropy WCS as its attribute `wcs`."""
    if image.ndim < 2 or image.dtype.kind not in "fiub":
        raise origin.error("a CAR map must be a real array of shape (..., row, column)")
    car, frame = read_wcs(wcs_header(image), image.shape, origin)
    planes, leading = np.asarray(image).reshape(-1, *image.shape[-2:]), _leading(image.shape)

    def blocks(columns: Sequence[int], target: Pixelisation) -> Blocks:
        step = max(_BLOCK // planes.shape[2], 1)
        for column in columns:
            parts = (planes[column, n : n + step].astype(float) for n in range(0, car.rows, step))
            yield from _placed(column, parts, car, target)

    names = _PLANES.get(leading, ("",) * len(planes))
    return PixelTable(origin, car, names, ("",) * len(planes), blocks, coordinates=frame)


def wcs_header(image: Any) -> dict[str, str]:
    """The keywords of an array's `wcs`."""
    return {key: str(value) for key, value in image.wcs.to_header().items()}


def write_car(
    url: str, car: Car, maps: Mapping[str, tuple[Floats, str]], frame: str | None
) -> None:
    """Write maps with their units: T, QU or TQU as one image, and others as an HDU each."""
    keywords = wcs_cards(car, frame) | {"POLCCONV": "COSMO"}
    images = [
        (car.to_image(values), keywords | {"BUNIT": unit, "EXTNAME": escape(name)})
        for name, (values, unit) in maps.items()
    ]
    if "".join(maps) in ("QU", "TQU"):
        images = [(np.stack([own for own, _ in images]), keywords | {"BUNIT": maps["Q"][1]})]
    write_images(url, images)


def _shape(hdu: Hdu) -> tuple[int, ...]:
    count = int(hdu.header["NAXIS"])
    return (1, *(int(hdu.header[f"NAXIS{axis}"]) for axis in range(count, 0, -1)))


def _leading(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(size for size in shape[:-2] if size > 1)


def _plane_names(hdu: Hdu, shape: Sequence[int]) -> tuple[str, ...]:
    """By a Stokes axis, or by their number. Those of any other axis are named for it."""
    leading, unnamed = _leading(shape), ("",) * math.prod(shape[:-2])
    axes = [n for n, size in enumerate(shape[::-1], 1) if n > 2 and size > 1]
    kinds = {hdu.keyword(f"CTYPE{n}").upper() for n in axes}
    if kinds == {"STOKES"} and len(axes) == 1 and hdu.keyword(f"CRVAL{axes[0]}"):
        start, pixel, step = (
            number(hdu.keyword(f"{key}{axes[0]}"), 1) for key in ("CRVAL", "CRPIX", "CDELT")
        )
        codes = (start + (n + 1 - pixel) * step for n in range(leading[0]))
        return tuple(_STOKES_CODES.get(code, f"Stokes {code:g}") for code in codes)
    if others := sorted(kinds - {"", "STOKES"}):
        return tuple(f"{others[0]}{n + 1}" for n in range(len(unnamed)))
    return _PLANES.get(leading, unnamed)


def _file_blocks(
    origin: Origin, places: Sequence[tuple[Hdu, int]], columns: Sequence[int], target: Pixelisation
) -> Blocks:
    with open_fits(origin) as file:
        for column in sorted(columns):
            hdu, plane = places[column]
            rows, width = _shape(hdu)[-2:]
            parts = file.blocks(hdu, hdu.columns, first_row=plane * rows, count=rows)
            images = (values.reshape(-1, width) for (values,) in parts)
            yield from _placed(
                column, images, read_wcs(hdu.header, (rows, width), origin)[0], target
            )
        file.verify(*(places[column][0] for column in columns))


def _placed(
    column: int, parts: Iterable[Floats], car: Car, target: Pixelisation
) -> Iterator[tuple[int, Any, Floats]]:
    """Consecutive `parts` (row, column) of an image, at their pixels on the `target`'s grid."""
    assert isinstance(target, Car)
    starts, places = target.indices(car)
    for values in parts:
        own, starts = starts[: len(values)], starts[len(values) :]
        yield column, own[own >= 0, None] + places, values[own >= 0, : car.columns]
