"""Which planes of a labelled array are components of one sky, and which dimensions count skies."""

from collections import Counter
from collections.abc import Collection, Hashable
from typing import NamedTuple

import xarray as xr

from xmodal.core.types import POLARISATION
from xmodal.io.maps.pixel_table import usual_component
from xmodal.storage.files import Origin

COMPONENT_DIMS = ("stokes", "field")

# Dimensions whose two or three entries are taken for Q, U or I, Q, U even if they have no labels.
_POSITIONAL_DIMS = (
    *("component", "comp", "ncomp", "column", "col", "plane"),
    *("pol", "polarisation", "polarization", "iqu", "tqu", "teb"),
)
_MOST_COMPONENTS = 32  # a longer coordinate is not read to see whether it names components
_UNNAMED_PREFIX = "dim_"  # as xarray names dimensions by default


class Component(NamedTuple):
    """One component of every sky.

    Attributes
    ----------
    name
        Its label, or else the name of its variable; empty if it has neither.
    variable, position
        The variable that has it, and its index along that variable's dimension of components.
    is_label
        True if `name` is a label along that dimension, which can then be read as nothing else.
    """

    name: str
    variable: Hashable
    position: int
    is_label: bool


def with_component_labels(dataset: xr.Dataset, fields: Collection[str]) -> xr.Dataset:
    """Label a dimension by another coordinate along it, if only that one names the components."""
    for name, coord in dataset.coords.items():
        if coord.ndim != 1 or name in dataset.dims or not _has_text_labels(coord, name):
            continue
        (dim,) = coord.dims
        if coord.size > _MOST_COMPONENTS or _has_text_labels(coord, dim):
            continue
        labels = _texts(coord)
        if len(set(labels)) == len(labels) and _are_components(labels, fields):
            dataset = dataset.drop_vars([name]).assign_coords({dim: labels})
    return dataset


def find_component_dim(
    array: xr.DataArray, plane_dims: Collection[Hashable], fields: Collection[str], origin: Origin
) -> Hashable | None:
    """Return the dimension along which the components of a sky lie, if `array` has one."""
    other_dims = [dim for dim in array.dims if dim not in plane_dims]
    dims: list[Hashable] = [dim for dim in other_dims if str(dim).lower() in COMPONENT_DIMS]
    dims = dims or [dim for dim in other_dims if _holds_components(array, dim, fields)]
    if len(dims) > 1:
        raise origin.error(
            f"its components could lie along {dims[0]} or {dims[1]}; call that dimension `stokes` "
            "or `field`, and give the other another name"
        )
    return dims[0] if dims else None


def list_components(
    name: Hashable, array: xr.DataArray, dim: Hashable | None, origin: Origin
) -> list[Component]:
    """Return the components in the variable `name`, which lie along `dim` if there are several."""
    if dim is None:
        return [Component(_name_of_lone_plane(name, array), name, 0, is_label=False)]
    if not _has_text_labels(array, dim):
        count = array.sizes[dim]
        if array[dim].values.tolist() not in (list(range(count)), list(range(1, count + 1))):
            raise origin.error(f'label its {dim} with names, such as "I", "Q", "U" or "T", "E"')
        return [Component("", name, index, is_label=False) for index in range(array.sizes[dim])]
    labels = _texts(array[dim])
    return [Component(label, name, index, is_label=True) for index, label in enumerate(labels)]


def components_for(
    components: list[Component], fields: Collection[str], origin: Origin
) -> list[Component]:
    """Return the `components` that are named for `fields`; or all of them, if none is.

    Two that stand for the same, as I and T do, are refused.
    """
    wanted = set(fields)
    meanings = [_meaning(component.name, fields) for component in components]
    polarised_fields = wanted & set(POLARISATION)
    if not polarised_fields <= set(meanings):
        wanted |= {"Q", "U"}
    for meaning, count in Counter(meanings).items():
        if meaning in wanted and count > 1:
            raise origin.error(f"it has {count} components that could be {meaning}; select one")
    pairs = zip(components, meanings, strict=True)
    return [component for component, meaning in pairs if meaning in wanted] or components


def _meaning(name: str, fields: Collection[str]) -> str:
    """Return the field or the Stokes parameter that a name stands for, or else the name."""
    return name if name in fields else usual_component(name) or name


def _holds_components(array: xr.DataArray, dim: Hashable, fields: Collection[str]) -> bool:
    """Tell whether a dimension that is not called `stokes` or `field` is one all the same."""
    if _has_text_labels(array, dim):
        return _are_components(_texts(array[dim]), fields)
    name = str(dim).lower()
    if name.startswith(_UNNAMED_PREFIX):
        # As in a plain array, the components come just before the pixels.
        is_beside_pixels = array.ndim == 2 or dim == array.dims[-2]
        return is_beside_pixels and array.sizes[dim] <= max(3, len(fields))
    return name in _POSITIONAL_DIMS


def _are_components(labels: Collection[str], fields: Collection[str]) -> bool:
    """Tell whether all `labels` name fields or Stokes parameters."""
    meanings = {_meaning(label, fields) for label in labels}
    # A lone B is as likely to be a split of the data.
    return meanings <= {*fields, "T", "Q", "U", "E", "B", "V", "P"} and meanings != {"B"}


def _name_of_lone_plane(name: Hashable, array: xr.DataArray) -> str:
    """Name a variable without components: by the label that a selection left, or else by `name`."""
    for dim in COMPONENT_DIMS:
        if dim in array.coords and not array[dim].dims:
            (label,) = _texts(array[dim])
            if usual_component(label) and not usual_component(str(name)):
                return label
    return str(name)


def _has_text_labels(array: xr.DataArray, dim: Hashable) -> bool:
    return dim in array.coords and array[dim].dtype.kind in "USOT"


def _texts(coord: xr.DataArray) -> list[str]:
    """Return the values of a coordinate as text, which netCDF files may keep as bytes."""
    values = coord.values.ravel().tolist()
    return [value.decode() if isinstance(value, bytes) else str(value) for value in values]
