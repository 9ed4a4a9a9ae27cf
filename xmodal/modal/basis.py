"""A basis with labels: q, γ and τ, beside the spectra that they were made for."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from xmodal.core.basis import Basis
from xmodal.core.modes import all_triplets
from xmodal.core.types import Floats, Parity
from xmodal.modal.layout import Layout
from xmodal.modal.spectra import Spectra, lazy_spectra, spectra_of
from xmodal.modal.variables import described, variable


def pad_functions(basis: Basis) -> Floats:
    """q, shape (field, function, ℓ), with zeros where a field has fewer functions."""
    longest = max(basis.sizes)
    return np.stack([np.pad(q, ((0, longest - len(q)), (0, 0))) for q in basis.functions])


def unpad_functions(spectra: Spectra, q: Floats) -> Basis:
    """The inverse of `pad_functions`."""
    return Basis(spectra.covariance, tuple(own[own.any(axis=1)] for own in np.asarray(q)))


def lazy_basis(basis: xr.Dataset) -> Delayed:
    """The plain `Basis` of a labelled one, as a task."""
    q = basis["q"].transpose("field", "function", "ell").data
    return delayed(unpad_functions, pure=True)(lazy_spectra(basis), q)


def all_tau(layout: Layout, basis: Basis) -> dict[Parity, Floats]:
    """τ of each parity, shape (mode, mode)."""
    return {parity: basis.tau(modes) for parity, modes in layout.modes.items()}


def all_observed_tau(
    layout: Layout, basis: Basis, spectra: Spectra, tau: Mapping[Parity, Floats]
) -> dict[Parity, Floats]:
    """`Coverage.observed_tau` of each parity."""
    return {
        parity: spectra.coverage.observed_tau(basis, spectra.noise, modes, tau[parity])
        for parity, modes in layout.modes.items()
    }


def padded_gamma(layout: Layout, basis: Basis) -> Floats:
    """γ, shape (parity, triplet, mode, mode2)."""
    gamma = np.zeros((*layout.shape, layout.shape[2]))
    for index, (parity, modes) in enumerate(layout.modes.items()):
        for triplet in modes.triplets:
            own = basis.gamma(parity, triplet)
            row = all_triplets(len(layout.fields)).index(triplet)
            gamma[index, row, : len(own), : len(own)] = own
    return gamma


def label_basis(
    layout: Layout,
    spectra: xr.Dataset,
    q: Any,
    gamma: Delayed,
    tau: Delayed,
    tau_observed: Delayed,
) -> xr.Dataset:
    """The group `basis`, from the array `q` and the tasks of the functions above."""
    lazy_gamma = da.from_delayed(gamma, (*layout.shape, layout.shape[2]), float)
    variables = {
        "q": variable("q", q),
        "gamma": variable("gamma", lazy_gamma.rechunk({0: 1, 1: 1, 2: "auto"})),
        "tau": variable("tau", layout.pad_matrix(tau)),
        "tau_observed": variable("tau_observed", layout.pad_matrix(tau_observed)),
    }
    coords = layout.coords
    coords |= {"triplet2": coords["triplet"], "mode2": coords["mode"]}
    coords["function"] = np.arange(max(layout.sizes))
    dataset = spectra_of(spectra).assign(variables).assign_coords(coords)
    return described(dataset.assign_attrs(layout.attrs))


def label_beta(layout: Layout, cubic: Any, linear: Any, leading: Sequence[Any]) -> xr.Dataset:
    """β and its two terms, from arrays of shape (*leading, parity, triplet, mode)."""
    arrays = {"beta": cubic - linear, "beta_cubic": cubic, "beta_linear": linear}
    variables = {name: variable(name, array, leading) for name, array in arrays.items()}
    return layout.dataset(variables)
