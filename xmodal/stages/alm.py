"""Multipoles with labels, and the `Skies` behind them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xmodal.analysis.inputs import Analysis
from xmodal.core.alm import alm_indices, alm_lmax, alm_size, resize_alm
from xmodal.core.cubic.form import best_batch
from xmodal.core.types import Arrays, Complexes, Ints
from xmodal.engine.cache import StepResults, task
from xmodal.errors import InputError
from xmodal.io.store.variables import described, variable
from xmodal.planning.activities import Counted
from xmodal.stages.labels import origin_of


@dataclass(frozen=True)
class Skies:
    """Skies that are made in batches, within the tasks that measure them.

    Parameters
    ----------
    keys
        Of each sky in order. Equal keys stand for equal skies.
    sources
        By key, what a sky is made from.
    make, inputs
        `make(sources, *inputs, threads=…)` yields each one's "alm" (field, lm), and any records.
    title
        What the user calls them.
    analysis
        If they come from one.
    kept
        In place of `sources`: the results of a step that has kept each one's "alm".
    """

    keys: Sequence[str]
    sources: Mapping[str, Any]
    make: Callable[..., Iterable[Arrays]]
    inputs: tuple[Any, ...]
    title: Counted = Counted.MAPS
    analysis: Analysis | None = None
    kept: StepResults | None = None


def label_alm(data: da.Array, fields: Sequence[str], dim: str, labels: Any) -> xr.DataArray:
    """Multipoles of shape (map, field, lm) with their coordinates, ℓ and m among them."""
    ell, m = alm_indices(alm_lmax(data.shape[-1]))
    coords = {dim: labels, "field": list(fields), "ell": ("lm", ell), "m": ("lm", m)}
    return described(xr.Dataset({"alm": variable("alm", data, [dim])}, coords))["alm"]


def skies_of(alm: xr.DataArray, fields: Sequence[str], lmax: int) -> Skies:
    """The skies of labelled multipoles: these fields in this order, up to `lmax`."""
    is_labelled = isinstance(alm, xr.DataArray) and {"field", "lm"} <= set(alm.dims)
    if not is_labelled or any(list(alm["field"].values).count(name) != 1 for name in fields):
        raise InputError(
            f"alm must be a DataArray over field and lm, with the fields {list(fields)}"
        )
    try:
        available = alm_lmax(alm.sizes["lm"])
    except ValueError as error:
        raise InputError(f"alm: {error}") from None
    if available < lmax:
        raise InputError(f"alm ends at ell = {available}, but the basis runs to {lmax}")
    labels = {name: alm[name].data for name in ("ell", "m") if name in alm.coords}
    is_lazy = any(map(dask.is_dask_collection, labels.values()))
    order = (task(_healpy_order) if is_lazy else _healpy_order)(available, **labels)
    is_as_made = alm.dims[1:] == ("field", "lm") and list(alm["field"].values) == list(fields)
    if alm.chunks and is_as_made and order is None and available == lmax and origin_of(alm.data):
        return origin_of(alm.data)
    data = da.asarray(alm.sel(field=list(fields)).transpose(..., "field", "lm").data)
    data = data.reshape(-1, *data.shape[-2:]).rechunk((best_batch(lmax), -1, -1))
    blocks = zip(data.to_delayed(optimize_graph=False).ravel(), data.chunks[0], strict=True)
    rows = [block[row] for block, count in blocks for row in range(count)]
    sources = {f"{data.name}-{number}": row for number, row in enumerate(rows)}
    return Skies(list(sources), sources, _finite_resized, (order, lmax))


def _healpy_order(lmax: int, ell: Ints | None = None, m: Ints | None = None) -> Ints | None:
    """The indices that put multipoles with these labels in healpy's order, unless they are."""
    pairs = zip((ell, m), alm_indices(lmax), strict=True)
    if all(own is None or np.array_equal(own, wanted) for own, wanted in pairs):
        return None
    if ell is not None and m is not None and np.shape(ell) == np.shape(m) == (alm_size(lmax),):
        order = np.lexsort((ell, m))
        if np.array_equal([ell[order], m[order]], alm_indices(lmax)):
            return order
    raise InputError(
        f"alm: its coordinates ell and m must hold each 0 <= m <= ell <= {lmax} once along lm"
    )


def _finite_resized(
    skies: Sequence[Complexes], order: Ints | None, lmax: int, threads: int
) -> Iterable[Arrays]:
    for alm in skies:
        resized = resize_alm(np.asarray(alm if order is None else alm[:, order], complex), lmax)
        if not np.isfinite(resized).all():
            raise InputError("alm holds NaN or infinite values")
        yield {"alm": resized}
