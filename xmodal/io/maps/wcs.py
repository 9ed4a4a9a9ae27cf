"""Conversion between the world coordinate system (WCS) of a FITS header and a `Car` pixelisation.

Angles are in degrees. FITS counts pixels from 1; its axis 1 is longitude, and its axis 2 latitude.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from xmodal.core.grids.pixels import Car
from xmodal.io.fits import number
from xmodal.storage.files import Origin

_AXIS_NAMES_OF_FRAME = {
    "equatorial": ("RA", "DEC"),
    "galactic": ("GLON", "GLAT"),
    "ecliptic": ("ELON", "ELAT"),
}
_FRAME_OF_AXIS_NAMES = {names: frame for frame, names in _AXIS_NAMES_OF_FRAME.items()}
_DEGREES_PER_UNIT = {
    "": 1,
    "deg": 1,
    "degree": 1,
    "arcmin": 1 / 60,
    "arcsec": 1 / 3600,
    "rad": 180 / math.pi,
}
_ROUNDING_PIXELS = 0.05  # how far the rounding of a header's numbers may move a pixel
_FINEST_STEP = 0.1 / 60
_COARSEST_STEP = 90
_LARGEST_VALUE = 1e9  # of CRVAL, CRPIX or CDELT
_FEWEST_PIXELS_IN_RING = 4


class ImageGeometry(NamedTuple):
    """The pixelisation of an image, and the name of its coordinate system."""

    car: Car
    frame: str


class _Axis(NamedTuple):
    """A linear axis of an image: CRVAL, CRPIX and CDELT, with angles in degrees."""

    reference_angle: float
    reference_pixel: float
    step: float

    def offset_of_middle(self, length: int) -> float:
        """Return the angle from the reference pixel to the middle of the first `length` pixels."""
        return ((length + 1) / 2 - self.reference_pixel) * self.step


def read_wcs(header: Mapping[str, str], shape: Sequence[int], origin: Origin) -> ImageGeometry:
    """Return the pixelisation and the frame of an image of `shape` (..., row, column).

    An image is refused unless its rows are parts of rings of constant latitude, each with a whole
    number of pixels. A last column that repeats the first is left out.
    """
    frame = _read_frame(header, origin)
    longitude = _read_axis(header, 1, origin)
    latitude = _read_axis(header, 2, origin)
    _require_rows_along_rings(header, latitude, origin)
    rows, columns = shape[-2:]

    ring_size = _ring_size(longitude, columns, origin)
    columns = min(columns, ring_size)
    middle_longitude = longitude.reference_angle + longitude.offset_of_middle(columns)
    west_position = _snap_to_half_pixel(middle_longitude * ring_size / 360 - (columns - 1) / 2)
    whole_pixels, pixel_fraction = divmod(west_position, 1)
    west_pixel = int(whole_pixels) % ring_size
    has_whole_rings = columns == ring_size

    step = _ring_spacing(latitude, rows)
    middle_colatitude = 90 - latitude.offset_of_middle(rows)
    north = _snap_to_half_pixel(middle_colatitude / step - (rows - 1) / 2)
    south = north + rows - 1  # both are colatitudes, in steps
    if rows < 2 or north < 0 or south > 180 / step + 1e-3:
        raise origin.error("its rows must be two or more, and lie between the poles; check CRPIX2")

    car = Car(
        step=step,
        north=north,
        rows=rows,
        size=ring_size,
        offset=round(pixel_fraction, 4),
        first=0 if has_whole_rings else west_pixel,
        columns=columns,
        roll=west_pixel if has_whole_rings else 0,
        runs_north=latitude.step > 0,
        runs_west=longitude.step < 0,
        reference=longitude.reference_angle,
    )
    return ImageGeometry(car, frame)


def wcs_cards(car: Car, frame: str | None) -> dict[str, Any]:
    """Return the header keywords from which `read_wcs` recovers `car` and `frame`.

    Without a `frame` they are equatorial.
    """
    frame = frame or "equatorial"
    longitude_name, latitude_name = _AXIS_NAMES_OF_FRAME[frame]
    longitude_step = -360 / car.size if car.runs_west else 360 / car.size
    latitude_step = car.step if car.runs_north else -car.step
    # Readers take the middle of an image to lie within half a turn of CRVAL1.
    half_width = (car.columns - 1) / 2
    middle_longitude = car.longitudes[0] + half_width * longitude_step
    middle_from_reference = (middle_longitude - car.reference + 180) % 360 - 180
    cards = {
        "WCSAXES": 2,
        "CTYPE1": f"{longitude_name:-<5}CAR",
        "CTYPE2": f"{latitude_name:-<5}CAR",
        "CUNIT1": "deg",
        "CUNIT2": "deg",
        "CRVAL1": car.reference,
        "CRVAL2": 0.0,
        "CRPIX1": round(1 + half_width - middle_from_reference / longitude_step, 6),
        "CRPIX2": round(1 - car.latitudes[0] / latitude_step, 6),
        "CDELT1": longitude_step,
        "CDELT2": latitude_step,
    }
    if frame == "equatorial":
        cards["RADESYS"] = "ICRS"
    return cards


def _read_frame(header: Mapping[str, str], origin: Origin) -> str:
    """Return the coordinate system of an image. Refuse all but CAR with longitude first."""
    # A CTYPE is four characters for the coordinate and four for the projection: RA---CAR.
    first_type = header.get("CTYPE1", "").upper()
    second_type = header.get("CTYPE2", "").upper()
    names = (first_type[:4].rstrip("-"), second_type[:4].rstrip("-"))
    if names[::-1] in _FRAME_OF_AXIS_NAMES:
        raise origin.error("its first axis is latitude; transpose it, so that rows are rings")
    is_car = first_type[4:] == second_type[4:] == "-CAR"
    if names not in _FRAME_OF_AXIS_NAMES or not is_car:
        raise origin.error(
            f"its axes are {first_type!r} and {second_type!r}; of images, only the plate carrée "
            "projection (RA---CAR, DEC--CAR) is read, so reproject it to that or to HEALPix"
        )
    return _FRAME_OF_AXIS_NAMES[names]


def _read_axis(header: Mapping[str, str], n: int, origin: Origin) -> _Axis:
    """Read axis `n`, which is 1 or 2, from CD or from CDELT and PC. Refuse one that is rotated."""

    def value(keyword: str, default: float) -> float:
        """Return `default` for an absent keyword, and NaN for one that is not a number."""
        return number(header[keyword], math.nan) if keyword in header else default

    other = 2 if n == 1 else 1
    rotation_keywords = (f"CD{n}_{other}", f"PC{n}_{other}", f"CROTA{n}")
    if any(value(keyword, 0) != 0 for keyword in rotation_keywords):
        raise origin.error("its axes are rotated, so that its rows are not rings; reproject it")
    unit = header.get(f"CUNIT{n}", "").lower().removesuffix("s")
    if unit not in _DEGREES_PER_UNIT:
        raise origin.error(f"CUNIT{n} = {unit!r} is not a known angle; give it in deg")

    step_by_cdelt = value(f"CDELT{n}", math.nan) * value(f"PC{n}_{n}", 1)
    axis = _Axis(
        reference_angle=value(f"CRVAL{n}", 0) * _DEGREES_PER_UNIT[unit],
        reference_pixel=value(f"CRPIX{n}", 0),
        step=value(f"CD{n}_{n}", step_by_cdelt) * _DEGREES_PER_UNIT[unit],
    )
    are_numbers = all(abs(parameter) < _LARGEST_VALUE for parameter in axis)
    if not (are_numbers and _FINEST_STEP <= abs(axis.step) <= _COARSEST_STEP):
        raise origin.error(
            f"CRVAL{n}, CRPIX{n} and CDELT{n} must be numbers, for pixels from 0.1 arcmin to 90°"
        )
    return axis


def _require_rows_along_rings(header: Mapping[str, str], latitude: _Axis, origin: Origin) -> None:
    """Refuse an oblique or turned projection, whose pole is not that of the coordinate system."""
    is_off_equator = abs(latitude.reference_angle) > 1e-9
    is_pole_flipped = number(header.get("LATPOLE", ""), 90) <= 0
    turning_keywords = ("LONPOLE", "PV1_1", "PV1_2", "PV1_3")
    is_turned = any(number(header.get(keyword, ""), 0) % 360 for keyword in turning_keywords)
    if is_off_equator or is_pole_flipped or is_turned:
        raise origin.error(
            "its rows are not rings of constant declination, which needs CRVAL2 = 0 and the usual "
            "LONPOLE and LATPOLE; reproject it, or correct the header if it is meant so"
        )


def _ring_size(longitude: _Axis, columns: int, origin: Origin) -> int:
    """Return the number of pixels in a whole ring. Refuse pixels that do not divide 360°."""
    step = abs(longitude.step)
    ring_size = round(360 / step)
    drift_pixels = columns * abs(ring_size * step / 360 - 1)  # across the image
    overlaps_itself = columns > ring_size + 1
    if overlaps_itself or ring_size < _FEWEST_PIXELS_IN_RING or drift_pixels > _ROUNDING_PIXELS:
        raise origin.error(
            f"its {columns} columns of {step:.8g}° are not part of a ring with a whole "
            "number of pixels; reproject it to pixels that divide 360°"
        )
    return ring_size


def _ring_spacing(latitude: _Axis, rows: int) -> float:
    """Return the spacing of the rows, as an exact divisor of 360° if it is one but for rounding."""
    step = abs(latitude.step)
    steps_per_turn = max(round(360 / step), 1)
    drift_pixels = rows * abs(steps_per_turn * step / 360 - 1)  # across the image
    if drift_pixels <= _ROUNDING_PIXELS:
        return 360 / steps_per_turn
    return float(f"{step:.9g}")


def _snap_to_half_pixel(position: float) -> float:
    """Round a position to a whole or half pixel if it is close to one, and else to 4 decimals."""
    nearest = round(2 * position) / 2
    return nearest if abs(position - nearest) <= _ROUNDING_PIXELS else round(position, 4)
