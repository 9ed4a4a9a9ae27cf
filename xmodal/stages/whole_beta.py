"""The refusal of β from which triplets, parities or modes have been selected or blanked out.

Each leg of a mode carries the inverse covariance of all fields, so the signal of one triplet of
fields is spread over all triplets of β. No stage can make do with some of them.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xmodal.core.types import Bools, Floats
from xmodal.errors import InputError
from xmodal.io.store.identity import is_of_basis
from xmodal.io.store.variables import MODE_DIMS, Labelled, beta_of, listed_labels
from xmodal.stages.labels import ModeLabels

_REASONS = {
    "triplet": "the fields are weighted together, so every triplet of beta enters the result",
    "parity": "the result is normalised for all parities of the basis",
    "mode": "the result is normalised for all modes of the basis",
}
_OTHER_ANALYSES = {
    "triplet": "To leave a field out altogether, use cuts.fields or an analysis without it",
    "parity": "To measure only one parity, make a basis with that parity",
    "mode": "To use fewer modes, make a smaller basis",
}
_AXES_OF_ONE_SKY = (-3, -2, -1)


def whole_beta(
    beta: xr.DataArray | Labelled, layout: ModeLabels, *, remedy: str, name: str = "beta"
) -> xr.DataArray:
    """Return β with (parity, triplet, mode) last and in order, if it has all modes of a basis.

    Otherwise an `InputError` is raised, which calls it `name`. If triplets are missing, it
    suggests the `remedy`, which says how to select them from the stage's result.
    """
    beta = beta_of(beta)
    if is_of_basis(beta, name, layout.identity):
        refuse_selection(beta, layout.mode_labels, remedy=remedy, name=name)
    beta = layout.check(beta, name)
    return refuse_blanks(beta, remedy=remedy, name=name, is_read=~layout.padding)


def refuse_selection(
    beta: xr.DataArray, labels: Mapping[str, Sequence[Any]], *, remedy: str, name: str = "beta"
) -> None:
    """Raise an `InputError` if β has only some of the `labels` of its parities, triplets or modes.

    `remedy` and `name` are as in `whole_beta`.
    """
    for dim in MODE_DIMS:
        if dim not in beta.coords:
            continue
        present = np.ravel(beta[dim].values).tolist()
        missing = [label for label in labels[dim] if label not in present]
        if missing and len(present) < len(labels[dim]) and set(present) <= set(labels[dim]):
            fault = f"{name} has been cut by {dim}, and lacks {listed_labels(missing)}"
            raise _selection_error(fault, dim, remedy)
        if dim not in beta.dims and not missing:
            raise InputError(
                f"{name} must keep the dimension {dim}; select with a list, as in "
                f".sel({dim}={present})"
            )


def refuse_blanks(
    beta: xr.DataArray, *, remedy: str, name: str = "beta", is_read: Bools | bool = True
) -> xr.DataArray:
    """Return β (..., parity, triplet, mode), unless a sky is NaN in some modes but not in all.

    That is what `where` leaves. A lazy β is checked when it is computed. `is_read` marks the
    entries that count, and `remedy` and `name` are as in `whole_beta`.
    """
    check = partial(_without_blanks, is_read=is_read, remedy=remedy, name=name)
    if not beta.chunks:
        check(beta.values)
        return beta
    by_sky = beta.data.rechunk(dict.fromkeys(_AXES_OF_ONE_SKY, -1))
    return beta.copy(data=da.map_blocks(check, by_sky, meta=by_sky))


def _without_blanks(beta: Floats, *, is_read: Bools | bool, remedy: str, name: str) -> Floats:
    """Return β (..., parity, triplet, mode) as it is, or raise the error of `refuse_blanks`."""
    has_blanks = (np.isnan(beta) & is_read).any(axis=_AXES_OF_ONE_SKY)
    has_values = (~np.isnan(beta) & is_read).any(axis=_AXES_OF_ONE_SKY)
    if (has_blanks & has_values).any():
        fault = f"{name} is NaN in some modes of a sky, as after selecting triplets with where"
        raise _selection_error(fault, "triplet", remedy)
    return beta


def _selection_error(fault: str, dim: str, remedy: str) -> InputError:
    """Return the error for β that is incomplete along `dim`."""
    advice = f"Pass it whole, and {remedy}" if dim == "triplet" else "Pass it whole"
    return InputError(f"{fault}; but {_REASONS[dim]}. {advice}. {_OTHER_ANALYSES[dim]}")
