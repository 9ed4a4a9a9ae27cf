"""Between a FITS header's world coordinates and a `Car` pixelisation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from xmodal.core.grids.pixels import Car
from xmodal.io.fits import number
from xmodal.storage.files import Origin

_AXES = {
    ("RA", "DEC"): "equatorial",
    ("GLON", "GLAT"): "galactic",
    ("ELON", "ELAT"): "ecliptic",
}
_DEGREES = {
    "": 1,
    "deg": 1,
    "degree": 1,
    "arcmin": 1 / 60,
    "arcsec": 1 / 3600,
    "rad": 180 / math.pi,
}
_SLIP = 0.05  # of a pixel, that the rounding of a header's numbers may move one by
_FINEST = 0.1 / 60  # degrees


def read_wcs(header: Mapping[str, str], shape: Sequence[int], origin: Origin) -> tuple[Car, str]:
    """The pixels and the frame of an image. A last column that repeats the first is left out."""
    frame, (rows, columns) = _frame(header, origin), shape[-2:]
    (ra, ra_pixel, ra_step), (dec, dec_pixel, dec_step) = (_axis(header, n, origin) for n in "12")
    if abs(dec) > 1e-9 or number(header.get("LATPOLE", ""), 90) <= 0 or _is_turned(header):
        raise origin.error(
            "its rows are not rings of constant declination, which needs CRVAL2 = 0 and the usual "
            "LONPOLE and LATPOLE; reproject it, or correct the header if it is meant so"
        )
    size = round(360 / abs(ra_step))
    if columns > size + 1 or size < 4 or columns * abs(size * abs(ra_step) / 360 - 1) > _SLIP:
        raise origin.error(
            f"its {columns} columns of {abs(ra_step):.8g}° are not part of a ring with a whole "
            "number of pixels; reproject it to pixels that divide 360°"
        )
    step, count = abs(dec_step), max(round(360 / abs(dec_step)), 1)
    step = 360 / count if rows * abs(count * step / 360 - 1) <= _SLIP else float(f"{step:.9g}")
    columns = min(columns, size)
    middle = ra + ((columns + 1) / 2 - ra_pixel) * ra_step
    first, offset = divmod(_snapped(middle * size / 360 - (columns - 1) / 2), 1)
    middle = ((rows + 1) / 2 - dec_pixel) * dec_step
    north = _snapped((90 - middle) / step - (rows - 1) / 2)
    if rows < 2 or north < 0 or north + rows - 1 > 180 / step + 1e-3:
        raise origin.error("its rows must be two or more, and lie between the poles; check CRPIX2")
    first = int(first) % size
    first, roll = (0, first) if columns == size else (first, 0)
    lattice = step, north, rows, size, round(offset, 4), first, columns
    return Car(*lattice, roll, dec_step > 0, ra_step < 0, ra), frame


def wcs_cards(car: Car, frame: str | None) -> dict[str, Any]:
    """The inverse of `read_wcs`."""
    names = next(own for own, name in _AXES.items() if name == (frame or "equatorial"))
    ra_step = 360 / car.size * (-1 if car.runs_west else 1)
    dec_step = car.step * (1 if car.runs_north else -1)
    # Readers take the middle of an image to lie within half a turn of CRVAL1.
    half = (car.columns - 1) / 2
    away = (car.longitudes[0] + half * ra_step - car.reference + 180) % 360 - 180
    axes: dict[str, list[Any]] = {
        "CTYPE": [f"{name:-<5}CAR" for name in names],
        "CUNIT": ["deg", "deg"],
        "CRVAL": [car.reference, 0.0],
        "CRPIX": [round(1 + half - away / ra_step, 6), round(1 - car.latitudes[0] / dec_step, 6)],
        "CDELT": [ra_step, dec_step],
    }
    cards = {f"{key}{n}": value for key, own in axes.items() for n, value in enumerate(own, 1)}
    return {"WCSAXES": 2, **cards, **({"RADESYS": "ICRS"} if names[0] == "RA" else {})}


def _frame(header: Mapping[str, str], origin: Origin) -> str:
    kinds = [header.get(f"CTYPE{n}", "").upper() for n in "12"]
    names = tuple(own[:4].rstrip("-") for own in kinds)
    if names[::-1] in _AXES:
        raise origin.error("its first axis is latitude; transpose it, so that rows are rings")
    if names not in _AXES or any(own[4:] != "-CAR" for own in kinds):
        raise origin.error(
            f"its axes are {kinds[0]!r} and {kinds[1]!r}; of images, only the plate carrée "
            "projection (RA---CAR, DEC--CAR) is read, so reproject it to that or to HEALPix"
        )
    return _AXES[names[0], names[1]]


def _axis(header: Mapping[str, str], n: str, origin: Origin) -> tuple[float, float, float]:
    """The reference value and pixel, and the step; in degrees."""

    def value(key: str, default: float) -> float:
        return number(header[key], math.nan) if key in header else default

    other, unit = "21"[n == "2"], header.get(f"CUNIT{n}", "").lower().removesuffix("s")
    if any(value(key, 0) for key in (f"CD{n}_{other}", f"PC{n}_{other}", f"CROTA{n}")):
        raise origin.error("its axes are rotated, so that its rows are not rings; reproject it")
    if unit not in _DEGREES:
        raise origin.error(f"CUNIT{n} = {unit!r} is not a known angle; give it in deg")
    step = value(f"CD{n}_{n}", value(f"CDELT{n}", math.nan) * value(f"PC{n}_{n}", 1))
    found = value(f"CRVAL{n}", 0) * _DEGREES[unit], value(f"CRPIX{n}", 0), step * _DEGREES[unit]
    if not (all(abs(own) < 1e9 for own in found) and _FINEST <= abs(found[2]) <= 90):
        raise origin.error(
            f"CRVAL{n}, CRPIX{n} and CDELT{n} must be numbers, for pixels from 0.1 arcmin to 90°"
        )
    return found


def _is_turned(header: Mapping[str, str]) -> bool:
    keys = "LONPOLE", "PV1_1", "PV1_2", "PV1_3"
    return any(number(header.get(key, ""), 0) % 360 for key in keys)


def _snapped(position: float) -> float:
    """In pixels, as a whole or a half one if it is that but for rounding."""
    half = round(2 * position) / 2
    return half if abs(position - half) <= _SLIP else round(position, 4)
