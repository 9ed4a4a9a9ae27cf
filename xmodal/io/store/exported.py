"""A store's group `likelihood` as one file of plain arrays, for others to fit their shapes to."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xmodal.io.store.hierarchy import require_replaceable
from xmodal.io.store.variables import declared_dims
from xmodal.storage.files import Origin, open_binary, write_bytes
from xmodal.storage.npz import read_npz, write_npz
from xmodal.storage.urls import resolve

_MARK, _VERSION = "xmodal_likelihood", 1
_ATTRS = "horizon", "knee", "lensing_bias"
_LEADING = {"shape_scores": ("map",), "simulated_scores": ("sim",)}
_FORMS = "shape_fisher", "shape_loss", "shape_response", "shape_covariance"
_NEEDED = "k", "k_functions", "primordial_power", *_FORMS, "horizon", "knee"


def write_exported(group: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write it, unless that would replace a file of another kind."""
    url = resolve(path, Path.cwd())
    if not url.partition("?")[0].endswith(".npz"):
        raise Origin(url).error("the name of a likelihood's file must end in .npz")
    require_replaceable(url, _MARK, "likelihood")
    arrays = {
        str(name): np.array(own.values.tolist()) if own.dtype.kind in "OT" else own.values
        for name, own in group.variables.items()
    }
    arrays |= {name: np.array(group.attrs[name]) for name in _ATTRS}
    file = io.BytesIO()
    write_npz(file, {_MARK: np.array(_VERSION), **arrays})
    write_bytes(url, file.getbuffer())


def read_exported(path: str | os.PathLike[str]) -> xr.Dataset:
    """What `write_exported` wrote. Nothing in it is executed."""
    origin = Origin(resolve(path, Path.cwd()))
    with open_binary(origin) as file:
        content = file.read()
    try:
        arrays = read_npz(io.BytesIO(content))
        group = _labelled(arrays) if arrays.pop(_MARK) <= _VERSION else None
    except (KeyError, TypeError, ValueError):
        raise origin.error("it is damaged, or is no likelihood that xmodal has saved") from None
    if group is None:
        raise origin.error("a newer xmodal has written this likelihood; upgrade xmodal")
    return group


def _labelled(arrays: dict[str, Any]) -> xr.Dataset:
    if not all(np.isfinite(arrays[name]).all() for name in _NEEDED):
        raise ValueError("it holds NaN")
    attrs = {name: arrays.pop(name).item() for name in _ATTRS}
    coords = {name: arrays.pop(name) for name in ("k", "map", "sim") if name in arrays}
    dims = {name: (*_LEADING.get(name, ()), *declared_dims(name)) for name in arrays}
    return xr.Dataset({name: (dims[name], own) for name, own in arrays.items()}, coords, attrs)
