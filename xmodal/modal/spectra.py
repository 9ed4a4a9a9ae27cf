"""The spectra and the sky coverage of an analysis, with and without labels."""

from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from xmodal.core.covariance import Covariance
from xmodal.core.coverage import Coverage
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.modal.layout import fields_of, triplet_labels
from xmodal.modal.variables import declared_dims, described, variable

_COVERAGE = [field.name for field in fields(Coverage)]

Ranges = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Spectra:
    """All that the estimator needs to know of the Gaussian sky.

    `signal` (ℓ, field, field) and the beam-deconvolved `noise` (ℓ, field) are in µK².
    """

    fields: tuple[str, ...]
    ranges: Ranges
    signal: Floats
    noise: Floats
    coverage: Coverage

    @cached_property
    def covariance(self) -> Covariance:
        """Signal plus noise."""
        total = self.signal + np.eye(len(self.fields)) * self.noise[:, None]
        return Covariance(self.fields, self.ranges, total)

    def to_dataset(self) -> xr.Dataset:
        """The labelled form."""
        arrays = {"signal": self.signal, "noise": self.noise, **asdict(self.coverage)}
        names = list(self.fields)
        coords = {"ell": np.arange(len(self.signal)), "field": names, "field2": names}
        lmin, lmax = map(list, zip(*self.ranges, strict=True))
        return described(
            xr.Dataset(
                {name: variable(name, array) for name, array in arrays.items()},
                {**coords, "triplet": triplet_labels(self.fields)},
                {"lmin": lmin, "lmax": lmax, "sky": "full" if self.coverage.is_ideal else "uneven"},
            )
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """The inverse of `to_dataset`; a basis holds the same variables."""
        signal, noise, *coverage = (
            dataset[name].transpose(*declared_dims(name)).values
            for name in ("signal", "noise", *_COVERAGE)
        )
        return cls(*fields_and_ranges(dataset), signal, noise, Coverage(*coverage))


def spectra_of(dataset: xr.Dataset) -> xr.Dataset:
    """The variables of a basis that describe its spectra."""
    fields_and_ranges(dataset)
    return dataset[["signal", "noise", *_COVERAGE]]


def lazy_spectra(dataset: xr.Dataset) -> Delayed:
    """`Spectra.from_dataset` as a task."""
    return delayed(Spectra.from_dataset, pure=True)(spectra_of(dataset))


def fields_and_ranges(dataset: xr.Dataset) -> tuple[tuple[str, ...], Ranges]:
    """The fields of labelled spectra or of a basis, and their (lmin, lmax)."""
    if (
        not isinstance(dataset, xr.Dataset)
        or "signal" not in dataset
        or "lmax" not in dataset.attrs
    ):
        raise InputError("expected the dataset that load_spectra or make_basis returns")
    lmin, lmax = (np.atleast_1d(dataset.attrs[key]).tolist() for key in ("lmin", "lmax"))
    return fields_of(dataset), tuple(zip(lmin, lmax, strict=True))
