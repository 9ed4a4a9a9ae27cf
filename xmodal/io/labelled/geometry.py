"""What the last dimensions of a labelled array are: HEALPix pixels, a CAR image, or a_ℓm."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmodal.core.alm import alm_indices, alm_lmax
from xmodal.core.grids.pixels import Car
from xmodal.core.types import Floats, Ints
from xmodal.io.maps.wcs import read_wcs
from xmodal.storage.files import Origin

PIXEL_DIMS = ("pixel", "cells")
IMAGE_DIMS = ("dec", "ra")
ALM_DIM = "lm"

_HIGHEST_LEVEL = 14
_FEWEST_PIXELS = 12
_ORDERINGS = {"ring": "ring", "nest": "nested", "nested": "nested"}
# The attributes of xmodal, of xdggs and of the CF conventions, in lower case.
_ORDERING_ATTRIBUTES = ("ordering", "indexing_scheme", "healpix_order")
_NSIDE_ATTRIBUTES = ("nside", "healpix_nside")
_LEVEL_ATTRIBUTES = ("level", "refinement_level")
_GRID_ATTRIBUTES = ("grid_name", "grid_mapping_name")
_MISPLACEMENT = 0.02  # the largest departure from even spacing, in pixels


@dataclass(frozen=True)
class HealpixGeometry:
    """HEALPix pixels at this `nside`, in this `ordering`; None if the labels do not state one."""

    nside: int
    ordering: str | None
    needs_ordering: bool = False


@dataclass(frozen=True)
class ImageGeometry:
    """A CAR image, and the indices that put the `rows` and `columns` in its order, if needed."""

    car: Car
    rows: Ints | None
    columns: Ints | None


@dataclass(frozen=True)
class AlmGeometry:
    """Harmonic coefficients with 0 ≤ m ≤ ℓ ≤ `lmax`."""

    lmax: int


Geometry = HealpixGeometry | ImageGeometry | AlmGeometry


class Placement(NamedTuple):
    """The `geometry` of the last dimensions, and the coordinates that say where each value goes.

    `labels` is empty if the values are complete and in order. Otherwise it has the numbers of the
    pixels, or else ℓ and m. They may be lazy, and so are checked only when they are read.
    """

    geometry: Geometry
    labels: list[xr.Variable]


def named_plane_dims(labelled: xr.DataArray | xr.Dataset) -> tuple[str, ...]:
    """Return the dimensions of a map or of a_ℓm, if they have their usual names; or else none."""
    if set(IMAGE_DIMS) <= set(labelled.dims):
        return IMAGE_DIMS
    return tuple(name for name in (*PIXEL_DIMS, ALM_DIM) if name in labelled.dims)[:1]


def find_plane_dims(labelled: xr.DataArray | xr.Dataset, origin: Origin) -> tuple[Hashable, ...]:
    """Return the dimensions of a map or of a_ℓm: by their names, or else by their length."""
    names = [name for name in (*PIXEL_DIMS, ALM_DIM, IMAGE_DIMS[0]) if name in labelled.dims]
    if len(names) > 1:
        raise origin.error(f"it has both of the dimensions {names[0]} and {names[1]}; keep one")
    if named := named_plane_dims(labelled):
        return named

    arrays = labelled.data_vars.values() if isinstance(labelled, xr.Dataset) else [labelled]
    if any(array.dtype.kind == "c" for array in arrays):
        candidates = [dim for dim, size in labelled.sizes.items() if size > 5 and _is_alm(size)]
    else:
        candidates = [dim for dim, size in labelled.sizes.items() if _whole_nside(size)]
    if len(candidates) != 1:
        sizes = ", ".join(f"{dim} ({size})" for dim, size in labelled.sizes.items()) or "none"
        raise origin.error(
            f"its dimensions are {sizes}; name that of its HEALPix pixels `pixel` or `cells`, "
            "those of a CAR image `dec` and `ra`, or that of its a_ℓm `lm`"
        )
    return tuple(candidates)


def find_placement(dataset: xr.Dataset, dims: tuple[Hashable, ...], origin: Origin) -> Placement:
    """Read the labels along the `dims` of the planes. All variables of `dataset` have those."""
    are_complex = {array.dtype.kind == "c" for array in dataset.data_vars.values()}
    if dims == (ALM_DIM,) or True in are_complex:
        if are_complex != {True} or dims[0] in (*PIXEL_DIMS, *IMAGE_DIMS):
            raise origin.error("a map must be real, and a_ℓm must be complex and lie along `lm`")
        return _place_alm(dataset, dims[0], origin)
    if any(array.dtype.kind not in "fiub" for array in dataset.data_vars.values()):
        raise origin.error("its values are not numbers")
    if dims == IMAGE_DIMS:
        return Placement(_image_geometry(dataset, origin), [])
    return _place_healpix(dataset, dims[0], origin)


def stated_values(
    attribute_sets: list[Mapping[Any, Any]], names: tuple[str, ...]
) -> Iterator[tuple[str, Any]]:
    """Yield the name and the value of each attribute that has one of these `names`, in any case."""
    for attrs in attribute_sets:
        for name, value in attrs.items():
            if str(name).lower() in names:
                yield str(name), value


def _place_healpix(dataset: xr.Dataset, dim: Hashable, origin: Origin) -> Placement:
    """Find the nside, the ordering and any numbers of the pixels along `dim`."""
    numbers = _pixel_numbers(dataset, dim)
    attribute_sets = _grid_attributes(dataset, numbers)
    for name, grid in stated_values(attribute_sets, _GRID_ATTRIBUTES):
        if str(grid).lower() != "healpix":
            raise origin.error(f"its {name} is {grid!r}; of such grids, only HEALPix is read")

    size = dataset.sizes[dim]
    stated_nside = _stated_nside(attribute_sets, origin)
    nside = stated_nside or _whole_nside(size)
    is_whole = 12 * nside**2 == size
    if not is_whole and not (stated_nside and numbers is not None and size < 12 * nside**2):
        expected = f"the {12 * nside**2} of nside {nside}" if stated_nside else "12 nside²"
        raise origin.error(
            f"{size} pixels is not {expected}; give a whole HEALPix map, or a part of one with the "
            f"attribute nside and the numbers of its pixels as the coordinate {dim}"
        )

    # xdggs's default ordering is not healpy's, so for its cells neither may be assumed.
    is_from_xdggs = dim != "pixel" and (dim == "cells" or "cell_ids" in dataset.coords)
    is_from_xdggs |= any(stated_values(attribute_sets, _GRID_ATTRIBUTES))
    ordering = _stated_ordering(attribute_sets, origin)
    geometry = HealpixGeometry(nside, ordering, needs_ordering=is_from_xdggs)
    if numbers is None or (is_whole and _is_known_to_equal(numbers, np.arange(size))):
        return Placement(geometry, [])
    return Placement(geometry, [numbers.variable])


def _pixel_numbers(dataset: xr.Dataset, dim: Hashable) -> xr.DataArray | None:
    """Return the coordinate that numbers the pixels along `dim`, if there is one."""
    along_dim = {name: coord for name, coord in dataset.coords.items() if coord.dims == (dim,)}
    for name, coord in along_dim.items():
        is_cell_index = coord.attrs.get("standard_name") == "healpix_index"
        is_decoded = hasattr(dataset.xindexes.get(name), "grid_info")
        if name == "cell_ids" or "grid_name" in coord.attrs or is_cell_index or is_decoded:
            return coord
    return along_dim.get("pixel", along_dim.get(dim))


def _grid_attributes(dataset: xr.Dataset, numbers: xr.DataArray | None) -> list[Mapping[Any, Any]]:
    """Return every set of attributes that may describe a HEALPix grid."""
    attribute_sets: list[Mapping[Any, Any]] = []
    # `level` is too common a word to be believed unless a grid is named beside it.
    for attrs in (dataset.attrs, *(array.attrs for array in dataset.data_vars.values())):
        names_grid = any(stated_values([attrs], _GRID_ATTRIBUTES))
        attribute_sets.append(attrs if names_grid else attrs | {"level": None})
    if numbers is not None:
        attribute_sets.append(numbers.attrs)
        # xdggs moves the attributes into its index when it decodes them.
        grid_info = getattr(dataset.xindexes.get(numbers.name), "grid_info", None)
        if grid_info is not None:
            attribute_sets.append(grid_info.to_dict())
    for coord in dataset.coords.values():
        if not coord.dims and "grid_mapping_name" in coord.attrs:
            attribute_sets.append(coord.attrs)
    zarr_convention = dataset.attrs.get("dggs")
    if isinstance(zarr_convention, Mapping):
        attribute_sets.append({**zarr_convention, "grid_name": zarr_convention.get("name")})
    return attribute_sets


def _stated_nside(attribute_sets: list[Mapping[Any, Any]], origin: Origin) -> int:
    """Return the nside that the attributes state, or else 0. Refuse them if they disagree."""
    nsides = set()
    for name, value in stated_values(attribute_sets, _NSIDE_ATTRIBUTES + _LEVEL_ATTRIBUTES):
        if value is None:
            continue
        is_level = name.lower() in _LEVEL_ATTRIBUTES
        allowed = range(_HIGHEST_LEVEL + 1) if is_level else range(1, 2**_HIGHEST_LEVEL + 1)
        if not (str(value).isdecimal() and int(value) in allowed):
            raise origin.error(f"its attribute {name} = {value!r} is no HEALPix resolution")
        nsides.add(2 ** int(value) if is_level else int(value))
    if len(nsides) > 1:
        raise origin.error(f"its attributes state both nside {min(nsides)} and {max(nsides)}")
    return nsides.pop() if nsides else 0


def _stated_ordering(attribute_sets: list[Mapping[Any, Any]], origin: Origin) -> str | None:
    """Return "ring" or "nested", if the attributes state one. Refuse them if they disagree."""
    orderings = set()
    for name, value in stated_values(attribute_sets, _ORDERING_ATTRIBUTES):
        if str(value).lower() not in _ORDERINGS:
            raise origin.error(
                f'its attribute {name} is {value!r}; only "ring" or "nested" is read'
            )
        orderings.add(_ORDERINGS[str(value).lower()])
    for name, value in stated_values(attribute_sets, ("nest", "nested")):
        if value not in (True, False):
            raise origin.error(f"its attribute {name} is {value!r}, which is not true or false")
        orderings.add("nested" if value else "ring")
    if len(orderings) > 1:
        raise origin.error("its attributes state both RING and NESTED; correct one of them")
    return orderings.pop() if orderings else None


def _place_alm(dataset: xr.Dataset, dim: Hashable, origin: Origin) -> Placement:
    """Find the lmax of the a_ℓm along `dim`, and their ℓ and m if not in healpy's order."""
    try:
        lmax = alm_lmax(dataset.sizes[dim])
    except ValueError as error:
        raise origin.error(f"{error}; pad it with healpy.resize_alm") from None
    healpy_labels = dict(zip(("ell", "m"), alm_indices(lmax), strict=True))
    given = [name for name in healpy_labels if name in dataset.coords]
    if not given and not dataset.get_index(dim).is_monotonic_increasing:
        raise origin.error(f"its coordinate {dim} is out of order; sort it, or drop it")
    if all(_is_known_to_equal(dataset[name], healpy_labels[name]) for name in given):
        return Placement(AlmGeometry(lmax), [])
    if len(given) < 2 or any(dataset[name].dims != (dim,) for name in given):
        raise origin.error(
            f"its a_ℓm are not known to be in healpy's order; give both of the coordinates ell and "
            f"m along {dim}"
        )
    return Placement(AlmGeometry(lmax), [dataset[name].variable for name in given])


def _image_geometry(dataset: xr.Dataset, origin: Origin) -> ImageGeometry:
    """Find the CAR pixels that the coordinates `dec` and `ra` are the centres of."""
    dec, ra = (_degrees(dataset, name, origin) for name in IMAGE_DIMS)
    is_like_radians = np.abs(dec).max() < 1.571 and abs(np.ptp(ra) / (2 * np.pi) - 1) < 0.05
    if is_like_radians and "units" not in dataset["ra"].attrs:
        raise origin.error(
            'its dec and ra look like radians; give them the attribute units = "rad" or "deg"'
        )

    rows = None if _is_evenly_spaced(dec) else np.argsort(dec)
    columns = None
    if not _is_evenly_spaced(np.unwrap(ra, period=360)):
        by_longitude = np.argsort(ra % 360)
        longitudes = ra[by_longitude] % 360
        widest_gap = np.argmax(np.diff(longitudes, append=longitudes[0] + 360))
        columns = np.roll(by_longitude, -1 - int(widest_gap))
    dec = dec if rows is None else dec[rows]
    ra = np.unwrap(ra if columns is None else ra[columns], period=360)

    steps = {}
    for name, angles in (("dec", dec), ("ra", ra)):
        if not _is_evenly_spaced(angles):
            raise origin.error(f"its {name} is not evenly spaced, as that of a CAR image is")
        steps[name] = (angles[-1] - angles[0]) / (len(angles) - 1)
    header = {
        "CTYPE1": "RA---CAR",
        "CTYPE2": "DEC--CAR",
        "CRVAL1": (ra[0] + ra[-1]) / 2,
        "CRPIX1": (len(ra) + 1) / 2,
        "CDELT1": steps["ra"],
        "CRVAL2": 0,
        "CRPIX2": 1 - dec[0] / steps["dec"],
        "CDELT2": steps["dec"],
    }
    cards = {keyword: str(value) for keyword, value in header.items()}
    return ImageGeometry(read_wcs(cards, (len(dec), len(ra)), origin).car, rows, columns)


def _degrees(dataset: xr.Dataset, name: str, origin: Origin) -> Floats:
    """Return the coordinate `name` of an image in degrees."""
    has_numbers = name in dataset.coords and dataset[name].dtype.kind in "fiu"
    if not (has_numbers and dataset.sizes[name] > 1 and np.isfinite(dataset[name]).all()):
        raise origin.error(
            f"a CAR image needs the coordinate {name}: two or more angles in degrees"
        )
    angles = dataset[name].values.astype(float)
    unit = str(dataset[name].attrs.get("units", "deg")).lower()
    if unit.startswith("rad"):
        return np.degrees(angles)
    if not unit.startswith(("deg", "°")):
        raise origin.error(f"its {name} is in {unit!r}; give it in degrees")
    return angles


def _is_evenly_spaced(angles: Floats) -> bool:
    even, step = np.linspace(angles[0], angles[-1], len(angles), retstep=True)
    return bool(np.abs(angles - even).max() < _MISPLACEMENT * abs(step))


def _is_known_to_equal(coord: xr.DataArray, expected: Ints) -> bool:
    """Tell whether a coordinate has the `expected` values, unless that would take a computation."""
    return coord.chunks is None and np.array_equal(coord.values, expected)


def _whole_nside(pixel_count: int) -> int:
    """Return the nside of a whole HEALPix map with so many pixels, or 0 if there is none."""
    nside = math.isqrt(pixel_count // _FEWEST_PIXELS)
    return nside if _FEWEST_PIXELS * nside**2 == pixel_count else 0


def _is_alm(size: int) -> bool:
    """Tell whether a set of a_ℓm with mmax = lmax can have this `size`."""
    return math.isqrt(8 * size + 1) ** 2 == 8 * size + 1
