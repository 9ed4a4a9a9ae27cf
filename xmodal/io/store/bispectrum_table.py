"""A user's tabulated template: a variable of a zarr group, of a Dataset, or a DataArray."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import dask
import numpy as np
import xarray as xr

from xmodal.core.digest import digest
from xmodal.core.modes import parse_triplet
from xmodal.core.observables import Observables
from xmodal.errors import InputError
from xmodal.io.store.field_units import (
    FIELD_UNITS,
    TEMPERATURE_UNIT,
    product_of_units,
    units_by_field,
)
from xmodal.io.store.variables import sizes_as_text
from xmodal.io.units import is_other_product, is_stated
from xmodal.io.zarr_groups import open_group
from xmodal.storage.files import expand
from xmodal.storage.fingerprints import fingerprint, fingerprint_members
from xmodal.storage.urls import is_http, redact
from xmodal.storage.zarr_reader import member_names
from xmodal.theory.user.tabulated import DIMS

_USUAL_NAME = "bispectrum"
_HASHED_BLOCK = {"triplet": 1, **dict.fromkeys(DIMS[1:], 128)}
_SAMPLE_WIDTH = 4  # multipoles, which gives triangles of both parities


@dataclass(frozen=True, eq=False, repr=False)
class LabelledBispectra:
    """Tabulated templates that are given as an xarray object, in memory or lazy.

    Attributes
    ----------
    digests
        The digest of each variable that has been read for `fingerprint_bispectrum`, by its name.
    """

    dataset: xr.Dataset
    digests: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, labelled: xr.DataArray | xr.Dataset) -> Self:
        """Wrap a DataArray or a Dataset, reading none of its values."""
        if isinstance(labelled, xr.DataArray):
            return cls(labelled.to_dataset(name=_USUAL_NAME))
        return cls(labelled)

    def as_written(self) -> str:
        """Return what a store records in place of the tables."""
        return sizes_as_text(self.dataset)


@dataclass(frozen=True, eq=False, repr=False)
class TableContent:
    """The tabulated bispectrum that an entry reads, equal to any other with the same content.

    Tables from different sources are read in full only if a sample of their values agrees.

    Attributes
    ----------
    source, key, label
        As in `open_bispectrum`.
    """

    source: str | LabelledBispectra
    key: str
    label: str

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TableContent):
            return NotImplemented
        if self.fingerprint == other.fingerprint:
            return True
        return self._sample_digest == other._sample_digest and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._sample_digest)

    @cached_property
    def fingerprint(self) -> Any:
        """The result of `fingerprint_bispectrum`, which differs between stores of one table."""
        return fingerprint_bispectrum(self.source, key=self.key, label=self.label)

    @cached_property
    def _sample_digest(self) -> str:
        """A digest of a small cube in the middle of the table."""
        table = self._open()
        middles = {dim: table.sizes[dim] // 2 for dim in DIMS[1:]}
        cube = {dim: slice(middle, middle + _SAMPLE_WIDTH) for dim, middle in middles.items()}
        return _digest_of_table(table.isel(cube))

    @cached_property
    def _digest(self) -> str:
        return _digest_of_table(self._open())

    def _open(self) -> xr.DataArray:
        return open_bispectrum(self.source, key=self.key, label=self.label)


def locate_bispectrum(file: str | LabelledBispectra) -> str | LabelledBispectra:
    """Return the source that a template's `file` names, which for a glob is its first match."""
    return expand(file)[0] if isinstance(file, str) and not is_http(file) else file


def open_bispectrum(source: str | LabelledBispectra, *, key: str, label: str = "") -> xr.DataArray:
    """Open a tabulated template, reading only its labels. Messages begin with the analysis's `key`.

    It is the variable `bispectrum`, or else that which is named like the template's `label`, or
    else the only one. Its attribute `form` is that of the variable or of its group, or None.
    """
    try:
        dataset = open_group(source) if isinstance(source, str) else source.dataset
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    place = redact(source) if isinstance(source, str) else "the dataset"
    bispectrum = dataset[_variable_name(dataset, label, f"{key}: {place}")]
    forms = {attrs["form"] for attrs in (dataset.attrs, bispectrum.attrs) if "form" in attrs}
    if len(forms) > 1:
        raise InputError(f"{key}: {place} and its variable give different attributes 'form'")
    if "units" in dataset.attrs and "units" not in bispectrum.attrs:
        bispectrum = bispectrum.assign_attrs(units=dataset.attrs["units"])
    return bispectrum.assign_attrs(form=forms.pop() if forms else None)


def check_table_units(
    table: xr.DataArray, fields: Sequence[str], observables: Observables, *, key: str
) -> None:
    """Refuse a table whose attributes give it other units than the analysis's `fields` have.

    A table that xmodal made has the unit of each field. Any other may have `units`, which must suit
    one of its triplets, if any of them has a field with a declared unit.
    """
    parsed = (parse_triplet(fields, str(name)) for name in np.atleast_1d(table["triplet"].values))
    triplets = [[fields[index] for index in triplet] for triplet in parsed if triplet is not None]
    legs = list(dict.fromkeys(itertools.chain(*triplets)))
    wanted = {leg: observables.of(leg).unit or TEMPERATURE_UNIT for leg in legs}
    remedy = "Nothing is converted, so convert the table and correct its attribute"

    if FIELD_UNITS in table.attrs and "fields" in table.attrs:
        for leg, unit in units_by_field(table.attrs, legs).items():
            if is_other_product(unit, [wanted[leg]]):
                raise InputError(
                    f"{key}: it was made for {leg} in {unit!r}, but the analysis has {leg} in "
                    f"{wanted[leg]!r}. {remedy} {FIELD_UNITS}"
                )
    elif any(observables.units(legs)):
        stated = str(table.attrs.get("units", ""))
        factors = [[wanted[leg] for leg in triplet] for triplet in triplets]
        if is_stated(stated) and all(is_other_product(stated, units) for units in factors):
            raise InputError(
                f"{key}: its units are {stated!r}, but the analysis has {'-'.join(triplets[0])} in "
                f"{product_of_units(factors[0])!r}. {remedy} units"
            )


def fingerprint_bispectrum(source: str | LabelledBispectra, *, key: str, label: str = "") -> Any:
    """Return a JSON-like value that identifies the content of the result of `open_bispectrum`.

    For an xarray object, all values are read once.
    """
    bispectrum = open_bispectrum(source, key=key, label=label)
    name = str(bispectrum.name)
    if not isinstance(source, str):
        if name not in source.digests:
            source.digests[name] = _digest_of_table(bispectrum)
        return source.digests[name]
    if is_http(source):
        # A web server may not list the chunks, but their names follow from zarr's metadata.
        arrays = [name, *map(str, bispectrum.coords)]
        content = fingerprint_members(source, member_names(source, arrays))
    else:
        content = fingerprint(source)
    return content if name == _USUAL_NAME else [content, name]


def _variable_name(dataset: xr.Dataset, label: str, subject: str) -> str:
    """Return the name of the variable that holds the template `label`. Errors name `subject`."""
    tables = [str(name) for name, array in dataset.items() if set(DIMS) <= set(array.dims)]
    if _USUAL_NAME in dataset:
        return _USUAL_NAME
    if label in tables:
        return label
    if len(tables) == 1:
        return tables[0]
    present = ", ".join(map(str, dataset.data_vars)) or "none"
    raise InputError(
        f"{subject} has no variable '{_USUAL_NAME}', nor one named like the template; "
        f"it has {present}"
    )


def _digest_of_table(table: xr.DataArray) -> str:
    """Return a digest of a table's values, labels and form, whatever its chunks."""
    blocks = table.variable.transpose(*DIMS).chunk(_HASHED_BLOCK).data.to_delayed().ravel()
    scheduler = None if table.chunks else "synchronous"  # values in memory are sent nowhere
    digests = dask.compute(*map(dask.delayed(digest), blocks), scheduler=scheduler)
    labels = [table[dim].values.astype(str).tolist() for dim in DIMS]
    return digest(digests, labels, table.attrs["form"])
