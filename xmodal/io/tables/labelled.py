"""Spectra, beams and noise curves that are labelled by xarray, as columns with names.

Their attributes `units`, `form` and `long_name` take the place of a file's header.
"""

import posixpath
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xmodal.core.digest import digest
from xmodal.core.types import CMB_FIELDS
from xmodal.errors import InputError, StorageError
from xmodal.io.store.variables import sizes_as_text, variable
from xmodal.io.tables.column_names import named_pairs, pair_label
from xmodal.io.units import squared_unit
from xmodal.io.zarr_groups import is_zarr, open_group
from xmodal.storage.files import Origin
from xmodal.storage.folder import Folder
from xmodal.storage.urls import is_http, is_url

MULTIPOLE_NAMES = ("ell", "l", "L", "multipole")

_QUANTITIES = ("signal", "noise", "beam", "pixel_window")  # the variables that keys look for
_HEADER_ATTRIBUTES = ("units", "form", "long_name")
_FIELD_DIMS = ("field", "field1", "field2")
_UNNAMED = "values"
_FORMS = ("Cl", "Dl")
_ZARR_METADATA = {".zgroup", "zarr.json"}
_SYMMETRY_TOLERANCE = 1e-10  # relative


class NamedColumns(NamedTuple):
    """Labelled curves as a table.

    Attributes
    ----------
    values, names, units
        The values, the name and the unit of each column. That of ℓ is first, if there is one.
        `names` is None for an array that labels neither its multipoles nor its columns.
    form
        The attribute of that name: "Cl", "Dl" or None.
    comments, asides
        What the labels say of the values, and what they may say only of their past.
    """

    values: list[NDArray[Any]]
    names: tuple[str, ...] | None
    units: tuple[str, ...]
    form: str | None
    comments: str
    asides: str


@dataclass(frozen=True, eq=False, repr=False)
class LabelledCurves:
    """The variables over multipoles of a DataArray, a Dataset or a zarr group, in memory.

    Attributes
    ----------
    dataset
        The variables, each with its multipoles along the dimension `ell`.
    is_lone
        True for a DataArray. Its name then says little, since arithmetic keeps a name.
    """

    dataset: xr.Dataset
    is_lone: bool

    @classmethod
    def of(cls, labelled: xr.DataArray | xr.Dataset) -> Self:
        """Load the variables over multipoles of an object that has a `multipole_axis`."""
        axis = multipole_axis(labelled)
        if isinstance(labelled, xr.DataArray):
            is_spectrum = named_pairs(str(labelled.name), tuple(CMB_FIELDS))
            dataset = labelled.to_dataset(name=labelled.name if is_spectrum else _UNNAMED)
        else:
            dataset = labelled
        if axis not in dataset.dims:
            dataset = dataset.swap_dims({dataset[axis].dims[0]: axis})
        dataset = dataset[[name for name, array in dataset.items() if axis in array.dims]]
        if axis != "ell":
            dataset = dataset.rename({axis: "ell"})
        return cls(dataset.compute(), isinstance(labelled, xr.DataArray))

    @classmethod
    def from_zarr(cls, origin: Origin) -> Self:
        """Load the variables over multipoles of the zarr group at `origin.url`."""
        if is_http(origin.url):
            raise origin.error("a web server cannot show that such a store is unchanged; copy it")
        try:
            dataset = open_group(origin.url)
        except InputError as error:
            raise InputError(f"{origin.key}: {error}") from None
        if multipole_axis(dataset) is None:
            raise origin.error("it has no dimension ell, along which to read its variables")
        with Folder(origin.url).reporting():
            return cls.of(dataset)

    @property
    def key(self) -> str:
        """A digest of the values, the labels and the attributes that are read."""
        variables = {
            str(name): [array.dims, array.values.tolist(), _header(array.attrs)]
            for name, array in self.dataset.variables.items()
            if array.dtype.kind in "iufSUO"
        }
        return digest(str(sorted(variables.items())), _header(self.dataset.attrs), self.is_lone)

    def as_written(self) -> str:
        """Return what a store records in place of the curves."""
        return sizes_as_text(self.dataset)

    def columns(self, quantity: str | None, origin: Origin) -> NamedColumns:
        """Return the curves of a `quantity`, such as "noise", as a table; or refuse ambiguous ones.

        They are the variable of that name if there is one, and otherwise all variables.
        """
        arrays = self._arrays_of(quantity, origin)
        names: list[str] = []
        values: list[NDArray[Any]] = []
        units: list[str] = []
        for array in arrays:
            curves = _curves_by_name(array, origin, are_spectra=quantity == "signal")
            names += [name for name, _ in curves]
            values += [_without_padding(curve, array) for _, curve in curves]
            units += [self._attribute(array, "units", origin)] * len(curves)

        form = _common_form({self._attribute(array, "form", origin) for array in arrays}, origin)
        has_other_units = any(unit and squared_unit(unit) != "uK" for unit in units)
        if quantity == "signal" and has_other_units and "" in units:
            raise origin.error("only some of its spectra have the attribute units; give it to all")
        comments, asides = self._descriptions(arrays, quantity)

        if "ell" in self.dataset.coords:
            values = [self.dataset["ell"].values, *values]
            return NamedColumns(values, ("ell", *names), ("", *units), form, comments, asides)
        has_names = any(array.coords for array in arrays) or not self.is_lone
        known_names = tuple(names) if has_names else None
        return NamedColumns(values, known_names, tuple(units), form, comments, asides)

    def _arrays_of(self, quantity: str | None, origin: Origin) -> list[xr.DataArray]:
        """Return the variables that contain a `quantity`."""
        if quantity in self.dataset.data_vars:
            return [self.dataset[quantity]]
        arrays = list(self.dataset.values())
        has_other_quantity = any(array.name in _QUANTITIES for array in arrays)
        has_several_tables = len(arrays) > 1 and any(array.ndim > 1 for array in arrays)
        if not arrays or has_other_quantity or has_several_tables:
            present = ", ".join(map(str, self.dataset)) or "none"
            wanted = f"no variable '{quantity}'" if quantity else "no single table"
            raise origin.error(f"it has {wanted}; give the one that is meant, among: {present}")
        return arrays

    def _attribute(self, array: xr.DataArray, name: str, origin: Origin) -> str:
        """Return the `units` or the `form` that a variable or its dataset states, or else ""."""
        stated = {_header(attrs).get(name, "") for attrs in (array.attrs, self.dataset.attrs)}
        stated.discard("")
        if len(stated) > 1:
            raise origin.error(f"it and its variable {array.name} differ in the attribute {name}")
        return stated.pop() if stated else ""

    def _descriptions(self, arrays: list[xr.DataArray], quantity: str | None) -> tuple[str, str]:
        """Return the `comments` and the `asides` of `NamedColumns`."""
        long_names = "\n".join(_header(array.attrs).get("long_name", "") for array in arrays)
        if quantity != "signal":
            # A lone array keeps the words "beam deconvolved" when it is multiplied by a beam.
            return ("", long_names) if self.is_lone else (long_names, "")
        is_like_healpy = all(array.ndim == 1 and _starts_at_zero(array) for array in arrays)
        return (f"{long_names}\nC_l" if is_like_healpy else long_names), ""


def multipole_axis(labelled: xr.DataArray | xr.Dataset) -> Hashable | None:
    """Return the name of the dimension or the coordinate that gives the ℓ of curves, or None."""
    for name in MULTIPOLE_NAMES:
        is_coordinate = name in labelled.coords and labelled[name].ndim == 1
        if name in labelled.dims or (is_coordinate and labelled[name].dims != ("lm",)):
            return name
    return None


def needs_its_labels(labelled: xr.DataArray | xr.Dataset) -> bool:
    """Return whether curves would lose some of their meaning as a table of plain arrays."""
    axis = multipole_axis(labelled)
    if axis is None:
        return False
    if isinstance(labelled, xr.Dataset):
        return is_one_table(labelled) or any(
            needs_its_labels(array) or not _starts_at_zero(array) for array in labelled.values()
        )
    has_pairs = len(labelled.indexes) > labelled.ndim or labelled.ndim > 2
    return bool(_header(labelled.attrs)) or has_pairs or axis not in labelled.dims


def is_one_table(value: Any) -> bool:
    """Tell a Dataset of curves for all fields from one with a variable for each field."""
    if isinstance(value, xr.DataTree):
        value = value.to_dataset()
    if not isinstance(value, xr.Dataset) or multipole_axis(value) is None:
        return False
    return bool(_header(value.attrs)) or any(
        array.ndim > 1 or name in (*_QUANTITIES, "TT", "EE", "BB") for name, array in value.items()
    )


def is_zarr_group(url: str) -> bool:
    """Return whether a path or a URL is that of a zarr group, rather than of a file."""
    if not is_url(url):
        return any((Path(url) / name).is_file() for name in _ZARR_METADATA)
    if is_zarr(url) and posixpath.splitext(url.rstrip("/"))[1] in ("", ".zarr", ".zip"):
        return True
    if is_http(url) or posixpath.splitext(url)[1]:
        return False
    try:
        return not _ZARR_METADATA.isdisjoint(Folder(url).names())
    except StorageError:  # it is a file, or else reading it as one will explain the failure
        return False


def _header(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Return the attributes that say what values are; none if there is neither unit nor form.

    The unit "1" does not count, since any curve that is computed from `ell` inherits it.
    """
    header = {name: str(attrs[name]) for name in _HEADER_ATTRIBUTES if attrs.get(name)}
    if header.get("units") == "1":
        del header["units"]
    return header if header.keys() & {"units", "form"} else {}


def _common_form(forms: set[str], origin: Origin) -> str | None:
    """Return the one form among the `forms` of some variables, in which "" stands for none."""
    stated = forms - {""}
    if len(stated) > 1 or not stated <= set(_FORMS):
        listed = " and ".join(map(repr, sorted(stated)))
        raise origin.error(f'its attribute form must be either "Cl" or "Dl", not {listed}')
    if forms == {"", "Dl"}:
        raise origin.error("only some of its variables have the attribute form; give it to all")
    return stated.pop() if stated else None


def _starts_at_zero(array: xr.DataArray) -> bool:
    """Return whether the multipoles of an array, if it has any, are just 0, 1, 2 and so on."""
    axis = multipole_axis(array)
    return axis is None or np.array_equal(array[axis], np.arange(array[axis].size))


def _curves_by_name(
    array: xr.DataArray, origin: Origin, *, are_spectra: bool
) -> list[tuple[str, NDArray[Any]]]:
    """Split a variable into its curves over ℓ, and name each by its labels.

    With `are_spectra`, a lone field stands for its auto spectrum, as "TT" does.
    """
    if len(array.indexes) > array.ndim:
        array = array.unstack()
    if are_spectra and array.name in ("signal", _UNNAMED):
        # One spectrum that has been selected from a matrix is still known by its fields.
        selected = [name for name in _FIELD_DIMS if name in array.coords and not array[name].ndim]
        array = array.expand_dims(selected)
    dims = [dim for dim in array.dims if dim != "ell"]
    array = array.transpose(*dims, "ell")
    if not dims:
        return [(str(array.name), array.values)]
    if len(dims) == 1:
        labels = _labels(array, dims[0])
        if are_spectra and dims[0] in _FIELD_DIMS:
            labels = [pair_label((label, label)) for label in labels]
        return list(zip(labels, array.values, strict=True))
    if len(dims) > 2 or not all(dim in _FIELD_DIMS and dim in array.coords for dim in dims):
        raise origin.error(
            f"besides ell it has the dimensions {tuple(dims)}; it may have one that names its "
            "curves, or field and field2 with their coordinates. Select from any other"
        )
    return _curves_of_matrix(array, origin)


def _curves_of_matrix(matrix: xr.DataArray, origin: Origin) -> list[tuple[str, NDArray[Any]]]:
    """Return each spectrum of a symmetric `matrix` (field, field2, ell) once, with its name.

    One of the two halves may be NaN.
    """
    rows, columns = (_labels(matrix, dim) for dim in matrix.dims[:2])
    curves: dict[frozenset[str], tuple[str, NDArray[Any]]] = {}
    for row, column in np.ndindex(matrix.shape[:2]):
        pair = (rows[row], columns[column])
        curve = matrix.values[row, column]
        if np.isnan(curve).all():
            continue
        name, first = curves.setdefault(frozenset(pair), (pair_label(pair), curve))
        if not np.allclose(curve, first, rtol=_SYMMETRY_TOLERANCE, atol=0, equal_nan=True):
            raise origin.error(
                f"it has two different spectra for {name}; give a symmetric matrix, with each "
                "field once"
            )
    return list(curves.values())


def _labels(array: xr.DataArray, dim: Hashable) -> list[str]:
    """Return the labels along a dimension as text, even if a file has them as bytes."""
    labels = array[dim].values.tolist()
    return [label.decode() if isinstance(label, bytes) else str(label) for label in labels]


def _without_padding(curve: NDArray[Any], array: xr.DataArray) -> NDArray[Any]:
    """Return a `curve` of an `array`, with NaN for the zeros that pad xmodal's own noise.

    `load_spectra` gives the noise of a field only within its range of ℓ.
    """
    long_name = variable("noise", np.zeros((0, 0))).attrs["long_name"]
    if array.attrs.get("long_name") != long_name or not curve.any():
        return curve
    nonzero = np.flatnonzero(curve)
    position = np.arange(curve.size)
    return np.where((nonzero[0] <= position) & (position <= nonzero[-1]), curve, np.nan)
