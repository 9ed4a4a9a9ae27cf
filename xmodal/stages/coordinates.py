"""The user's own dimensions and coordinates, which a stage passes on from its input to its result.

A stage computes with xmodal's labels alone, and attaches the others at the end. So the name of a
user's coordinate can never change a number.
"""

from collections.abc import Collection, Hashable
from typing import Any

import xarray as xr

from xmodal.engine.connect import active_client
from xmodal.errors import InputError
from xmodal.io.store.variables import MODE_DIMS, TRIPLET_FIELDS, is_declared_label

TABLES = ("data", "simulations")
"""The values of the attribute or coordinate `table`, which says what kind some skies are."""


def table_coordinate(skies: xr.DataArray) -> str | None:
    """Return the one of `TABLES` that a scalar coordinate `table` names; None if none does."""
    is_scalar = "table" in skies.coords and not skies["table"].ndim
    return str(skies["table"].item()) if is_scalar and skies["table"].item() in TABLES else None


def sky_dims(beta: xr.DataArray) -> tuple[Hashable, ...]:
    """Return the dimensions of β that count skies, which are all but (parity, triplet, mode)."""
    return tuple(dim for dim in beta.dims if dim not in MODE_DIMS)


def coords_along(data: xr.DataArray | xr.Dataset, dims: Collection[Hashable]) -> xr.Coordinates:
    """Return the coordinates of `data` that have no dimension but `dims`, with their indexes.

    Scalar coordinates are among them. The fields of triplets are not, since `described` works those
    out from the labels of the triplets.
    """
    unwanted = [
        name
        for name, coordinate in data.coords.items()
        if not set(coordinate.dims) <= set(dims) or _is_triplet_field(name, coordinate)
    ]
    return data.coords.to_dataset().drop_vars(unwanted).coords


def with_loaded_coords(labels: xr.Dataset, *, apart_from: Any = None) -> xr.Dataset:
    """Load the lazy coordinates in `labels`, since xarray cannot group by a lazy one.

    One that is computed from the skies in `apart_from` stays lazy, so that no sky is read.
    """
    arrays = apart_from.values() if isinstance(apart_from, xr.Dataset) else [apart_from]
    lazy_skies = [array.data for array in arrays if getattr(array, "chunks", None)]
    sky_layers = {layer for skies in lazy_skies if skies.ndim for layer in skies.dask.layers}
    loaded = {}
    for name, coordinate in labels.variables.items():
        if coordinate.chunks is not None and sky_layers.isdisjoint(coordinate.data.dask.layers):
            scheduler = None if _is_on_cluster(coordinate) else "synchronous"
            loaded[name] = coordinate.compute(scheduler=scheduler)
    return labels.assign_coords(loaded)


def passed_on(
    data: xr.DataArray | xr.Dataset,
    name: str,
    dims: Collection[Hashable],
    *,
    reserved: Collection[Hashable],
) -> xr.Coordinates:
    """Return the coordinates along `dims` that a stage passes on from an input to its result.

    Parameters
    ----------
    data, name
        The input, and what messages call it.
    dims
        The dimensions of the input that the result has too.
    reserved
        The names that the stage needs for itself. An `InputError` is raised if one of `dims` or a
        coordinate has such a name, unless it is only the label that is left of selecting one of
        xmodal's own, as by `alpha.sel(template="local")`. That is dropped.
    """
    coords = coords_along(data, dims).to_dataset()
    leftovers = [
        key
        for key, coordinate in coords.coords.items()
        if key in reserved and coordinate.ndim == 0 and is_declared_label(coordinate)
    ]
    coords = coords.drop_vars(leftovers)
    for key in (*dims, *coords.coords):
        if key in reserved or key in TRIPLET_FIELDS:
            kind = "dimension" if key in dims else "coordinate"
            raise InputError(
                f"{name} has a {kind} '{key}', but xmodal needs that name for the result; give it "
                f"another, as with .rename({key}='my_{key}')"
            )
    return coords.coords


def joined_coords(
    of_beta: xr.Coordinates, of_templates: xr.Coordinates, dims: Collection[Hashable]
) -> xr.Coordinates:
    """Join the coordinates from β, whose skies run along `dims`, with those from the templates.

    A name that both have must have the same values in both, or else an `InputError` is raised.
    """
    for key, coordinate in of_templates.variables.items():
        if key in dims or (key in of_beta and not coordinate.equals(of_beta.variables[key])):
            raise InputError(
                f"beta and the templates both have '{key}', with different meanings or values; "
                f"give one of them another name, as with .rename({key}='my_{key}')"
            )
    return of_beta.to_dataset().assign_coords(of_templates).coords


def _is_on_cluster(coordinate: xr.Variable) -> bool:
    """Tell whether a lazy coordinate rests on data that have been persisted on a cluster."""
    client = active_client()
    return client is not None and bool(client.futures_of(coordinate.data))


def _is_triplet_field(name: Hashable, coordinate: xr.DataArray) -> bool:
    return name in TRIPLET_FIELDS and coordinate.dims == ("triplet",)
