"""Conversion between the world coordinate system (WCS) of a FITS header and a `Car` pixelisation.

Angles are in degrees. FITS counts pixels from 1; its axis 1 is longitude, and its axis 2 latitude.
"""

import math
import re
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
_SAME_NUMBER = 1e-6  # the relative difference up to which two cards agree

# An element of a matrix or a parameter, as PC1_2, PC01_02 or PC001002. The groups are the letters,
# and the two indices in either spelling.
_INDEXED_KEYWORD = re.compile(r"(PC|CD|PV)(?:(\d+)_(\d+)|(\d{3})(\d{3}))")
_DISTORTION_KEYWORD = re.compile(r"[AB]_ORDER|(?:CP|CQ|D2IM)DIS[12]|D2IMFILE")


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
    header = _with_standard_indices(header, origin)
    _require_one_linear_map(header, origin)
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


def _with_standard_indices(header: Mapping[str, str], origin: Origin) -> dict[str, str]:
    """Return a header in which old spellings, such as PC001001, also appear as PC1_1.

    Refuse one that changes where the pixels lie, since some programs read it and others do not.
    """
    standard = dict(header)
    for keyword, text in header.items():
        match = _INDEXED_KEYWORD.fullmatch(keyword)
        if match is None:
            continue
        letters = match[1]
        i, j = (int(index) for index in match.groups()[1:] if index)
        name = f"{letters}{i}_{j}"
        if name == keyword or i > 2:
            continue
        if letters != "PV":  # those are checked under their standard names
            implied = _implied_element(header, letters, i, j)
            if not math.isclose(number(text, math.nan), implied, rel_tol=_SAME_NUMBER):
                raise origin.error(
                    f"its WCS has {keyword} = {text}, an old spelling that programs read "
                    f"differently; write it as {name}, or remove it"
                )
        elif number(header.get(name, text), 0) != number(text, 0):
            raise origin.error(f"its WCS cards {keyword} and {name} conflict; remove one of them")
        standard.setdefault(name, text)
    return standard


def _implied_element(header: Mapping[str, str], matrix: str, i: int, j: int) -> float:
    """Return the element (i, j) of the `matrix` "PC" or "CD" that the standard cards imply."""
    if f"{matrix}{i}_{j}" in header:
        return number(header[f"{matrix}{i}_{j}"], math.nan)
    element = number(header.get(f"PC{i}_{j}", ""), 1 if i == j else 0)
    return element if matrix == "PC" else element * number(header.get(f"CDELT{i}", ""), 1)


def _require_one_linear_map(header: Mapping[str, str], origin: Origin) -> None:
    """Refuse a WCS that is distorted, or whose PC and CD cards can be read in two ways.

    Where a header has both matrices, some programs take PC with CDELT, and others CD.
    """
    for keyword, text in header.items():
        is_polynomial = re.fullmatch(r"PV[12]_(?:[5-9]|[1-9]\d+)", keyword) and number(text, 1)
        if is_polynomial or _DISTORTION_KEYWORD.fullmatch(keyword):
            raise origin.error(f"its WCS has a distortion ({keyword}); reproject it to plain CAR")

    matrices = {keyword[:2] for keyword in header if re.fullmatch(r"(?:PC|CD)\d_\d", keyword)}
    if "CD" not in matrices:
        return
    for n in (1, 2):
        step_by_pc = number(header.get(f"CDELT{n}", ""), 1) * _implied_element(header, "PC", n, n)
        if f"CD{n}_{n}" not in header:
            if "PC" not in matrices:
                raise origin.error(
                    f"its WCS has CD cards, which replace CDELT{n}, but no CD{n}_{n}; add that "
                    "card, or remove the others"
                )
            continue
        step_by_cd = _implied_element(header, "CD", n, n)
        if "PC" in matrices and not math.isclose(step_by_cd, step_by_pc, rel_tol=_SAME_NUMBER):
            raise origin.error(
                f"its WCS cards conflict: CD{n}_{n} is {step_by_cd:.8g}, but CDELT{n} × PC{n}_{n} "
                f"is {step_by_pc:.8g}; remove either the CD or the PC cards"
            )


def _read_axis(header: Mapping[str, str], n: int, origin: Origin) -> _Axis:
    """Read axis `n`, which is 1 or 2, from CD or from CDELT and PC. Refuse one that is rotated."""

    def value(keyword: str, default: float) -> float:
        """Return `default` for an absent keyword, and NaN for one that is not a number."""
        return number(header[keyword], math.nan) if keyword in header else default

    mixing_keyword = re.compile(rf"(?:CD|PC){n}_(?!{n})\d|CROTA{n}")
    for keyword in filter(mixing_keyword.fullmatch, header):
        if value(keyword, 0) != 0:
            raise origin.error(
                f"its axes are rotated ({keyword}), so that its rows are not rings; reproject it"
            )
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
    # PV1_1 and PV1_2 move the reference point. PV1_3 and PV1_4 stand for LONPOLE and LATPOLE.
    unusual = ["CRVAL2"] if abs(latitude.reference_angle) > 1e-9 else []
    unusual += [name for name in ("PV1_1", "PV1_2") if number(header.get(name, ""), 0)]
    unusual += [name for name in ("LONPOLE", "PV1_3") if number(header.get(name, ""), 0) % 360]
    unusual += [name for name in ("LATPOLE", "PV1_4") if number(header.get(name, ""), 90) <= 0]
    if unusual:
        raise origin.error(
            f"with {unusual[0]} = {header[unusual[0]]} its rows are not rings of constant "
            "declination, which needs CRVAL2 = 0 and the usual LONPOLE and LATPOLE; reproject it, "
            "or correct the header if it is meant so"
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
