"""Templates with dimensions of parameters, as one template for each point of their grid."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmodal.errors import InputError
from xmodal.io.store.variables import TEMPLATE_NAMES, is_declared_label
from xmodal.stages.coordinates import coords_along, passed_on, with_loaded_coords
from xmodal.theory.user.tabulated import DIMS

Bispectra = xr.Dataset | Mapping[str, xr.DataArray] | xr.DataArray
"""Labelled bispectra by label. An array with dimensions of parameters may also stand alone."""


class Point(NamedTuple):
    """One template's `array` over (triplet, ell1, ell2, ell3), and whether it is one of a grid."""

    array: xr.DataArray
    is_scanned: bool


def split_into_points(bispectra: Bispectra) -> dict[str, Point]:
    """Split labelled bispectra into single templates, by label.

    Any further dimension of an array runs over a parameter. Its points are labelled like those of a
    scan, as in "wave (mu = 2.0)", and keep their parameters as scalar coordinates.
    """
    points: dict[str, Point] = {}
    for label, array in _by_label(bispectra).items():
        for point_label, point in _points_of(str(label), array):
            if point_label in points:
                raise InputError(
                    f"two templates have the label '{point_label}'; the values along a parameter's "
                    "dimension must be distinct"
                )
            points[point_label] = point
    return points


def parameter_coords(bispectra: Bispectra) -> dict[Hashable, xr.Variable]:
    """Return the parameters and the scalar coordinates of labelled bispectra, along `template`.

    A template that lacks one of them gets NaN, or an empty text.
    """
    points = split_into_points(bispectra)
    by_name: dict[Hashable, dict[str, xr.Variable]] = {}
    for label, point in points.items():
        scalars = passed_on(point.array, f"templates.{label}", (), reserved=TEMPLATE_NAMES)
        for name, scalar in scalars.variables.items():
            by_name.setdefault(name, {})[label] = scalar

    coords = {}
    for name, by_label in by_name.items():
        given = xr.Variable.concat(list(by_label.values()), "template")
        fill: dict[str, Any] = {"fill_value": ""} if given.dtype.kind in "UO" else {}
        labelled = xr.DataArray(given, {"template": list(by_label)})
        coords[name] = labelled.reindex(template=list(points), **fill).variable
    return coords


def _by_label(bispectra: Bispectra) -> Mapping[Any, xr.DataArray]:
    """Return the arrays of `bispectra` by label. One that stands alone is known by its name."""
    if isinstance(bispectra, xr.DataArray) and _parameter_dims(bispectra):
        return {bispectra.name or "template": bispectra}
    if not isinstance(bispectra, Mapping) or not all(
        isinstance(array, xr.DataArray) for array in bispectra.values()
    ):
        raise InputError('give bispectra as DataArrays by label, as in {"mine": array}')
    return bispectra


def _parameter_dims(array: xr.DataArray) -> list[Hashable]:
    """Return the dimensions of an array beyond those of a bispectrum; none if it lacks those."""
    if not set(DIMS) <= set(array.dims):
        return []
    return [dim for dim in array.dims if dim not in DIMS]


def _points_of(label: str, array: xr.DataArray) -> Iterator[tuple[str, Point]]:
    """Yield the label and the bispectrum of each point of an array's parameters."""
    # What is left of selecting one map, simulation or template is no parameter.
    leftovers = [
        name
        for name, coordinate in array.coords.items()
        if coordinate.ndim == 0 and is_declared_label(coordinate)
    ]
    array = array.drop_vars(leftovers)
    dims = _parameter_dims(array)
    # Parameters are labels, which are needed at once.
    parameters = with_loaded_coords(coords_along(array, dims).to_dataset())
    array = array.assign_coords(parameters.coords)
    if not dims:
        yield label, Point(array, is_scanned=False)
        return

    passed_on(array, f"templates.{label}", dims, reserved=TEMPLATE_NAMES)  # refuses a clash
    names: list[Hashable] = []
    for dim in dims:
        if not array.sizes[dim]:
            raise InputError(f"templates.{label}: its dimension '{dim}' is empty")
        if dim not in array.coords:
            array = array.assign_coords({dim: np.arange(array.sizes[dim])})
        levels = array.get_index(dim).names  # several, if it was made by `stack`
        if len(levels) > 1:
            array = array.reset_index(dim)
            names += levels
        else:
            names.append(dim)

    for position in np.ndindex(*(array.sizes[dim] for dim in dims)):
        point = array.isel(dict(zip(dims, position, strict=True)))
        values = ", ".join(f"{name} = {point[name].values.tolist()!r}" for name in names)
        yield f"{label} ({values})", Point(point, is_scanned=True)
