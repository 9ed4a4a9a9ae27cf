"""Opening a user's zarr group as an xarray Dataset, wherever it is."""

import contextlib
import re
from functools import partial
from typing import Any

import xarray as xr

from xmodal.errors import InputError, StorageError
from xmodal.storage.urls import is_http, redact
from xmodal.storage.zarr_reader import zarr_source

_ZARR_NAME = re.compile(r"\.zarr(?:$|[/?.:])")


def is_zarr(url: str) -> bool:
    """Tell whether a path or a URL is named as a zarr store, or as a group within one."""
    return bool(_ZARR_NAME.search(url))


def open_group(url: str, *, chunks: Any = None) -> xr.Dataset:
    """Open a zarr group, reading only its labels. `chunks` is as for `xarray.open_zarr`."""
    try:
        return _decode(_open_undecoded(url, chunks))
    except Exception as error:  # zarr, xarray and each file system have exceptions of their own
        cause = f"{type(error).__name__}: {error}"
        raise InputError(redact(f"{url} cannot be opened as zarr ({cause})")) from None


def _open_undecoded(url: str, chunks: Any) -> xr.Dataset:
    """Open a zarr group as it is stored, without applying the CF conventions.

    Consolidated metadata may be out of date, so they are used only where a web server does not list
    the group's members.
    """
    open_zarr = partial(xr.open_zarr, zarr_source(url), chunks=chunks, decode_cf=False)
    if not is_http(url):
        return open_zarr(consolidated=False)
    with contextlib.suppress(StorageError):
        dataset = open_zarr(consolidated=False)
        if dataset.data_vars:
            return dataset
    return open_zarr(consolidated=True)


def _decode(dataset: xr.Dataset) -> xr.Dataset:
    """Apply the CF conventions, except that zero, zarr's default fill value, is not missing."""
    for variable in dataset.variables.values():
        if "_FillValue" in variable.attrs and not variable.attrs["_FillValue"]:
            del variable.attrs["_FillValue"]
    return xr.decode_cf(dataset)
