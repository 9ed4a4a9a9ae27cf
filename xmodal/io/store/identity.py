"""Which basis an array over modes belongs to, in a form that survives arithmetic and joining.

xarray keeps the first array's attributes when it joins several, and may drop them in arithmetic.
It does compare coordinates: `basis_id` gains a dimension if two bases are joined, and is dropped if
they are added, which leaves `has_basis_id` behind. A copy along `map` or `sim` outlives a
concatenation that is told not to compare. All run along `mode`, so that no other array has them.
"""

import numpy as np
import xarray as xr

from xmodal.core.digest import digest
from xmodal.errors import InputError
from xmodal.io.store.variables import variable


def with_basis_id(dataset: xr.Dataset, identity: str) -> xr.Dataset:
    """`dataset` with those coordinates."""
    number, sizes = np.full(dataset.sizes["mode"], _number(identity)), dataset.sizes
    coords = {
        f"{dim}_basis_id": variable("basis_id", np.tile(number, (sizes[dim], 1)), [dim])
        for dim in ("map", "sim")
        if dim in sizes
    }
    coords["has_basis_id"] = variable("has_basis_id", np.ones(number.size, bool))
    return dataset.assign_coords(coords | {"basis_id": variable("basis_id", number)})


def is_of_basis(array: xr.DataArray, name: str, identity: str) -> bool:
    """Whether nothing says that `array` is of another basis; an `InputError` for a mixture."""
    ids = (array.coords.get(f"{dim}basis_id", ()) for dim in ("", "map_", "sim_"))
    found = np.unique(np.concatenate([np.ravel(own) for own in ids]))
    is_lost = "has_basis_id" in array.coords and "basis_id" not in array.coords
    if found.size > 1 or is_lost or ("basis_shape" in array.attrs and "basis" not in array.attrs):
        raise InputError(
            f"{name} is a mixture of values from different bases, whose modes are not the same; "
            "measure all maps with the same basis, or estimate each with its own and join those"
        )
    return array.attrs.get("basis", identity) == identity and all(found == _number(identity))


def _number(identity: str) -> int:
    """Short enough to stay exact as a float."""
    return int(digest(identity)[:12], 16)
