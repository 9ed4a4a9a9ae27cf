"""Opening a user's tabulated template: a zarr group with the variable `bispectrum`."""

import contextlib
from functools import partial

import xarray as xr

from xmodal.errors import InputError, StorageError
from xmodal.storage.fingerprints import fingerprint, fingerprint_members
from xmodal.storage.urls import is_http, redact
from xmodal.storage.zarr_reader import member_names, zarr_source


def open_bispectrum(url: str, *, key: str) -> xr.DataArray:
    """Open a tabulated template, reading only its labels. Messages begin with the analysis's `key`.

    The attribute `form` of the result is that of the variable or of its group, or else None.
    """
    try:
        dataset = _decode(_open_undecoded(url))
    except Exception as error:  # zarr, xarray and each file system have exceptions of their own
        cause = f"{type(error).__name__}: {error}"
        raise InputError(redact(f"{key}: {url} cannot be opened as zarr ({cause})")) from None
    if "bispectrum" not in dataset:
        present = ", ".join(map(str, dataset.data_vars)) or "none"
        raise InputError(redact(f"{key}: {url} has no variable 'bispectrum'; it has {present}"))
    bispectrum = dataset["bispectrum"]
    forms = {attrs["form"] for attrs in (dataset.attrs, bispectrum.attrs) if "form" in attrs}
    if len(forms) > 1:
        raise InputError(redact(f"{key}: {url} and its variable give different attributes 'form'"))
    return bispectrum.assign_attrs(form=forms.pop() if forms else None)


def fingerprint_bispectrum(url: str, *, key: str) -> str:
    """Return a key that identifies the content of the tabulated template at `url`."""
    if not is_http(url):
        return fingerprint(url)
    # A web server may not list the chunks, but their names follow from zarr's metadata.
    arrays = ["bispectrum", *map(str, open_bispectrum(url, key=key).coords)]
    return fingerprint_members(url, member_names(url, arrays))


def _open_undecoded(url: str) -> xr.Dataset:
    """Open a zarr group as it is stored, without applying the CF conventions.

    Consolidated metadata may be out of date, so they are used only where a web server does not list
    the group's members.
    """
    open_group = partial(xr.open_zarr, zarr_source(url), chunks=None, decode_cf=False)
    if not is_http(url):
        return open_group(consolidated=False)
    with contextlib.suppress(StorageError):
        dataset = open_group(consolidated=False)
        if "bispectrum" in dataset:
            return dataset
    return open_group(consolidated=True)


def _decode(dataset: xr.Dataset) -> xr.Dataset:
    """Apply the CF conventions, except that zero, zarr's default fill value, is not missing."""
    for variable in dataset.variables.values():
        if "_FillValue" in variable.attrs and not variable.attrs["_FillValue"]:
            del variable.attrs["_FillValue"]
    return xr.decode_cf(dataset)
