"""Labelled a_ℓm, and the `SkySupply` from which `measure` takes its skies."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from xmodal.analysis.inputs import Analysis
from xmodal.core.alm import alm_indices, alm_lmax, alm_size, resize_alm
from xmodal.core.cubic.form import best_batch
from xmodal.core.types import Arrays, Complexes, Ints
from xmodal.engine.tasks import task
from xmodal.errors import InputError
from xmodal.io.store.variables import described, variable
from xmodal.planning.activities import Counted
from xmodal.stages.labels import attached_origin


class WeightedSky(NamedTuple):
    """One sky that is ready to be measured.

    Attributes
    ----------
    alm
        The result of `Weighting.apply`: beam-deconvolved a_ℓm in µK, shape (row, lm).
    diagnostics
        Small arrays on how the sky was made. They are saved with its β; see `SkyRecord`.
    """

    alm: Complexes
    diagnostics: Arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Split the result of `Weighting.weigh` into the a_ℓm and all other arrays."""
        diagnostics = {name: array for name, array in arrays.items() if name != "alm"}
        return cls(arrays["alm"], diagnostics)


class SkyMaker(Protocol):
    """A function that makes a sky from each source, such as a file or a simulation's number."""

    def __call__(self, sources: Sequence[Any], /, *, threads: int) -> Iterable[WeightedSky]: ...


@dataclass(frozen=True)
class SkySupply:
    """The recipe for some skies, which are made in batches within the tasks that measure them.

    Attributes
    ----------
    keys
        The key of each sky, in order. Equal keys stand for equal skies.
    sources
        By key, what `make` makes the sky from, or a task that gives that.
    make
        A `SkyMaker`, or a task that gives one.
    counted_as
        Whether progress and status count the skies as maps or as simulations.
    analysis
        The analysis that the skies come from, if there is one.
    """

    keys: Sequence[str]
    sources: Mapping[str, Any]
    make: SkyMaker | Delayed
    counted_as: Counted = Counted.MAPS
    analysis: Analysis | None = None


def label_alm(data: da.Array, fields: Sequence[str], dim: str, labels: ArrayLike) -> xr.DataArray:
    """Label a_ℓm of shape (`dim`, field, lm), with the coordinates `ell` and `m` along `lm`."""
    ell, m = alm_indices(alm_lmax(data.shape[-1]))
    coords = {dim: labels, "field": list(fields), "ell": ("lm", ell), "m": ("lm", m)}
    return described(xr.Dataset({"alm": variable("alm", data, [dim])}, coords))["alm"]


def supply_of(alm: xr.DataArray, fields: Sequence[str], lmax: int) -> SkySupply:
    """Return the skies in labelled a_ℓm, with these `fields` in this order, up to `lmax`.

    An untouched result of `load_maps` gives back the supply that it was made from, so that its
    skies are read or drawn in the tasks that measure them.
    """
    given_lmax = _checked_lmax(alm, fields, lmax)
    labels = {name: alm[name].data for name in ("ell", "m") if name in alm.coords}
    if any(map(dask.is_dask_collection, labels.values())):
        order = task(_healpy_order)(given_lmax, **labels)
    else:
        order = _healpy_order(given_lmax, **labels)

    has_wanted_layout = (
        alm.dims[1:] == ("field", "lm")
        and list(alm["field"].values) == list(fields)
        and order is None
        and given_lmax == lmax
    )
    if has_wanted_layout and alm.chunks and attached_origin(alm.data):
        return attached_origin(alm.data)

    data = da.asarray(alm.sel(field=list(fields)).transpose(..., "field", "lm").data)
    data = data.reshape(-1, *data.shape[-2:]).rechunk((best_batch(lmax), -1, -1))
    blocks = data.to_delayed(optimize_graph=False).ravel()
    skies = []
    for block, count in zip(blocks, data.chunks[0], strict=True):
        skies += [block[row] for row in range(count)]
    sources = {f"{data.name}-{number}": sky for number, sky in enumerate(skies)}
    return SkySupply(list(sources), sources, task(_GivenSkies)(order, lmax))


def _checked_lmax(alm: xr.DataArray, fields: Sequence[str], least_lmax: int) -> int:
    """Return the lmax of labelled a_ℓm. Refuse them if they lack a field or a multipole."""
    is_labelled = isinstance(alm, xr.DataArray) and {"field", "lm"} <= set(alm.dims)
    if not is_labelled or any(list(alm["field"].values).count(name) != 1 for name in fields):
        raise InputError(
            f"alm must be a DataArray over field and lm, with the fields {list(fields)}"
        )
    try:
        lmax = alm_lmax(alm.sizes["lm"])
    except ValueError as error:
        raise InputError(f"alm: {error}") from None
    if lmax < least_lmax:
        raise InputError(f"alm ends at ell = {lmax}, but the basis runs to {least_lmax}")
    return lmax


def _healpy_order(lmax: int, ell: Ints | None = None, m: Ints | None = None) -> Ints | None:
    """Return the indices that put a_ℓm with these labels in healpy's order; None if they are."""
    healpy_ell, healpy_m = alm_indices(lmax)
    is_ell_in_order = ell is None or np.array_equal(ell, healpy_ell)
    is_m_in_order = m is None or np.array_equal(m, healpy_m)
    if is_ell_in_order and is_m_in_order:
        return None
    if ell is not None and m is not None and np.shape(ell) == np.shape(m) == (alm_size(lmax),):
        order = np.lexsort((ell, m))
        if np.array_equal(ell[order], healpy_ell) and np.array_equal(m[order], healpy_m):
            return order
    raise InputError(
        f"alm: its coordinates ell and m must hold each 0 <= m <= ell <= {lmax} once along lm"
    )


@dataclass(frozen=True, eq=False)
class _GivenSkies:
    """The `SkyMaker` for arrays of a_ℓm: it reorders them, truncates them and checks them.

    `order` is the result of `_healpy_order`.
    """

    order: Ints | None
    lmax: int

    def __call__(self, skies: Sequence[Complexes], *, threads: int) -> Iterator[WeightedSky]:
        for alm in skies:
            ordered = alm if self.order is None else alm[:, self.order]
            truncated = resize_alm(np.asarray(ordered, complex), self.lmax)
            if not np.isfinite(truncated).all():
                raise InputError("alm holds NaN or infinite values")
            yield WeightedSky(truncated, {})
