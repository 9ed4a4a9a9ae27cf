"""Which basis an array over modes belongs to, in a form that survives arithmetic and joining.

Attributes cannot record this safely: xarray keeps those of the first array when it joins several,
and may drop them in arithmetic. It does compare coordinates, so these are used:

- `basis_id` is a number that identifies the basis. It gains a dimension if arrays of two bases are
  joined, and is dropped if they are added.
- `has_basis_id` is always true. It stays behind, and so shows that `basis_id` was dropped.
- `map_basis_id` and `sim_basis_id` are copies along `map` and `sim`. They outlive a concatenation
  that is told not to compare coordinates.

All run along `mode`, so that only arrays over modes have them.
"""

import numpy as np
import xarray as xr

from xmodal.core.digest import digest
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.io.store.variables import variable

_ID_COORDINATES = ("basis_id", "map_basis_id", "sim_basis_id")
_ID_DIGITS = 12  # hexadecimal; few enough for the number to stay exact as a float
_ID_TOLERANCE = 1e-10  # relative; `coarsen` averages the copies, which rounds them


def with_basis_id(dataset: xr.Dataset, identity: str) -> xr.Dataset:
    """Return `dataset` with the coordinates that tie it to the basis with this `identity`."""
    mode_count = dataset.sizes["mode"]
    ids = np.full(mode_count, _basis_id(identity))
    coords = {}
    for dim in ("map", "sim"):
        if dim in dataset.sizes:
            copies = np.tile(ids, (dataset.sizes[dim], 1))
            coords[f"{dim}_basis_id"] = variable("basis_id", copies, [dim])
    coords["has_basis_id"] = variable("has_basis_id", np.ones(mode_count, bool))
    coords["basis_id"] = variable("basis_id", ids)
    return dataset.assign_coords(coords)


def is_of_basis(array: xr.DataArray, name: str, identity: str) -> bool:
    """Return False if the labels of `array` name another basis than `identity`, and else True.

    An array that mixes several bases raises an `InputError`, which calls it `name`.
    """
    id_arrays = [np.ravel(array.coords.get(coordinate, ())) for coordinate in _ID_COORDINATES]
    ids = np.unique(np.concatenate(id_arrays))
    lost_coordinate = "has_basis_id" in array.coords and "basis_id" not in array.coords
    lost_attribute = "basis_shape" in array.attrs and "basis" not in array.attrs
    is_mixed = ids.size > 1 and not _are_equal(ids, ids[0])
    if is_mixed or lost_coordinate or lost_attribute:
        raise InputError(
            f"{name} is a mixture of values from different bases, whose modes are not the same; "
            "measure all maps with the same basis, or estimate each with its own and join those"
        )
    return array.attrs.get("basis", identity) == identity and _are_equal(ids, _basis_id(identity))


def _are_equal(ids: Floats, expected: float) -> bool:
    return np.allclose(ids, expected, rtol=_ID_TOLERANCE, atol=0)


def _basis_id(identity: str) -> int:
    return int(digest(identity)[:_ID_DIGITS], 16)
