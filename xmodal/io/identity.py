"""Which basis an array over modes belongs to, in a form that survives arithmetic and joining.

xarray keeps the first array's attributes when it joins several, and may drop them in arithmetic.
It does compare coordinates: `basis_id` gains a dimension if two bases are joined, and is dropped if
they are added. An attribute of the coordinate `mode` shows that it was there.
"""

import numpy as np
import xarray as xr

from xmodal.core.digest import digest
from xmodal.errors import InputError


def with_basis_id(dataset: xr.Dataset, identity: str) -> xr.Dataset:
    """`dataset` with the coordinate `basis_id`."""
    attrs = {"long_name": "identity of the basis", "units": "1"}
    mode = dataset["mode"].assign_attrs(belongs_to="basis_id").variable
    return dataset.assign_coords(basis_id=((), _number(identity), attrs), mode=mode)


def is_of_basis(array: xr.DataArray, name: str, identity: str) -> bool:
    """Whether nothing says that `array` is of another basis; an `InputError` for a mixture."""
    found = np.unique(array.coords["basis_id"]) if "basis_id" in array.coords else np.zeros(0)
    is_marked = "padding" in array.coords and "belongs_to" in array["mode"].attrs
    has_lost = not found.size and "basis" not in array.attrs
    if found.size > 1 or (has_lost and (is_marked or "basis_shape" in array.attrs)):
        raise InputError(
            f"{name} is a mixture of values from different bases, whose modes are not the same; "
            "measure all maps with the same basis, or estimate each with its own and join those"
        )
    return array.attrs.get("basis", identity) == identity and all(found == _number(identity))


def _number(identity: str) -> int:
    """Short enough to stay exact as a float."""
    return int(digest(identity)[:12], 16)
