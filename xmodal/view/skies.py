"""Which coordinates of a group of results tell its skies apart.

In a store, the maps lie along `map` and the simulations along `sim`. The results of the stages may
have any dimensions, which `as_store` records in the attributes that are named here.
"""

import xarray as xr

SKY_LABELS = "sky_labels"
"""The attribute with the names of the coordinates that label the skies of a group."""
ENSEMBLE_DIM = "ensemble_dim"
"""The attribute of the group `simulations` with the dimension that statistics are taken along."""


def sky_labels(group: xr.Dataset) -> list[str]:
    """Return the names of the coordinates that label the skies of `group`, if it has any."""
    return [name for name in group.attrs.get(SKY_LABELS, ["map"]) if name in group.coords]


def ensemble_dim(simulations: xr.Dataset) -> str:
    """Return the dimension along which the skies of the group `simulations` are a sample."""
    return simulations.attrs.get(ENSEMBLE_DIM, "sim")


def is_own_ensemble(tree: xr.DataTree) -> bool:
    """Return whether the skies of the group `results` are those of the group `simulations`."""
    if "simulations" not in tree.children:
        return False
    dim = ensemble_dim(tree["simulations"].to_dataset())
    return any(dim in array.dims for array in tree["results"].data_vars.values())
