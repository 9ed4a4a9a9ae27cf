"""Templates as lazy labelled arrays over (triplet, ell1, ell2, ell3), and back."""

import uuid
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from xmodal.core.geometry import geometric_weight, is_triangle
from xmodal.core.modes import all_triplets
from xmodal.core.types import PARITIES
from xmodal.errors import InputError
from xmodal.modal.layout import triplet_labels
from xmodal.modal.spectra import Ranges
from xmodal.modal.variables import described, variable
from xmodal.theory.given import SelectedTemplate
from xmodal.theory.inspector import Form
from xmodal.theory.tabulated import DIMS, TabulatedTemplate
from xmodal.theory.template import Template

CHUNK = 128


def bispectrum_array(
    template: Delayed, fields: tuple[str, ...], ranges: Ranges, *, odd: bool, form: Form
) -> xr.DataArray:
    """A lazy `Template` as a lazy array in µK³, zero off the triangles and ranges in use.

    It is complex if it is angle-averaged and may have `odd` parity.
    """
    if form not in ("angle-averaged", "reduced"):
        raise InputError(f'form must be "angle-averaged" or "reduced", not {form!r}')
    size, labels = max(high for _, high in ranges) + 1, triplet_labels(fields)
    dtype = np.dtype(complex if odd and form == "angle-averaged" else float)
    token = tokenize(template.key, fields, ranges, dtype, form)
    # `template_of` finds the template again under this key.
    anchor = delayed(_held_part)(
        template, dtype.kind == "c", dask_key_name=_anchor_key(token, fields, ranges, form)
    )
    axes = [da.arange(size, chunks=CHUNK, dtype=int)] * 3
    data = da.blockwise(
        bispectrum_chunk, "tijk", da.arange(len(labels), chunks=1), "t", axes[0], "i", axes[1], "j",
        axes[2], "k", anchor, None, ranges=ranges, form=form, kind=dtype,
        meta=np.empty((0,) * 4, dtype), name=f"bispectrum-{token}", align_arrays=False,
    )  # fmt: skip
    coords = {"triplet": labels, **{dim: np.arange(size) for dim in DIMS[1:]}}
    dataset = described(xr.Dataset({"bispectrum": variable("bispectrum", data)}, coords))
    lmin, lmax = map(list, zip(*ranges, strict=True))
    return dataset["bispectrum"].assign_attrs(form=form, fields=list(fields), lmin=lmin, lmax=lmax)


def template_of(
    array: xr.DataArray, label: str, fields: tuple[str, ...], ranges: Ranges
) -> Delayed:
    """The lazy `Template` behind an untouched `bispectrum_array`, else one that reads `array`."""
    tabulated = TabulatedTemplate.from_array(array, label, fields, ranges)
    if array.chunks and array.data.name.startswith("bispectrum-"):
        token = array.data.name.removeprefix("bispectrum-")
        key = _anchor_key(token, fields, ranges, array.attrs["form"])
        unmoved = list(array["triplet"].values) == triplet_labels(fields) and all(
            array[dim].values[0] == 0 for dim in DIMS[1:]
        )
        if unmoved and array.dims == DIMS and key in array.data.dask.layers:
            return Delayed(key, array.data.dask.cull_layers([key]))
    # The token of an array without chunks would take all its values, even from a file.
    token = tokenize(array, label, fields, ranges) if array.chunks else uuid.uuid4().hex
    return delayed(tabulated, name=f"table-{token}", traverse=False)


def _anchor_key(token: str, fields: tuple[str, ...], ranges: Ranges, form: str) -> str:
    return f"template-{tokenize(token, fields, ranges, form)}"


def _held_part(template: Template, odd: bool) -> Template:
    """The template without any odd part that its array leaves out."""
    even = frozenset(sector for sector in template.support if sector[0] == "even")
    return template if odd or even == template.support else SelectedTemplate(template, even)


def bispectrum_chunk(
    *axes_and_template: Any, ranges: Ranges, form: Form, kind: np.dtype
) -> NDArray[Any]:
    """One triplet's values, given [its index], three runs of multipoles and the template."""
    row, *axes, template = axes_and_template
    triplet = all_triplets(len(ranges))[row[0]]
    chunk = np.zeros((1, *map(len, axes)), kind)
    ells = [
        ell[(ranges[x][0] <= ell) & (ell <= ranges[x][1])]
        for x, ell in zip(triplet, axes, strict=True)
    ]
    if not all(ell.size for ell in ells):
        return chunk
    top = sum(ell[-1] for ell in ells)
    if any(ell[0] > top - ell[-1] for ell in ells):
        return chunk
    window = chunk[0][
        tuple(slice(e[0] - a[0], e[-1] + 1 - a[0]) for e, a in zip(ells, axes, strict=True))
    ]
    for parity in PARITIES[: 2 if kind.kind == "c" else 1]:
        if (parity, triplet) in template.support:
            reduced = form == "reduced"
            weight = (
                is_triangle(parity, *np.ix_(*ells)) if reduced else geometric_weight(parity, *ells)
            )
            part = window.real if parity == "even" else window.imag
            np.multiply(template.block(triplet, parity, *ells), weight, out=part)
    return chunk
