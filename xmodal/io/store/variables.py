"""Every labelled variable, declared once: its dimensions, meaning and units."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import xarray as xr

from xmodal.errors import InputError

Labelled = xr.Dataset | xr.DataTree
_Data = TypeVar("_Data", xr.Dataset, xr.DataArray)

MODE_DIMS = ("parity", "triplet", "mode")
_PAIR = (*MODE_DIMS, "triplet2", "mode2")
_PARTS = ("template", "part", "template2", "part2")
_PRODUCTS = ("product", "product2")
_ELLS = ("triplet", "ell1", "ell2", "ell3")

ESTIMATORS = {
    "": (("template",), "one amplitude for all triplets"),
    "_by_triplet": (("template", "triplet"), "one free amplitude per triplet"),
    "_alone": (("template", "triplet"), "one triplet, the others taken as zero"),
    "_marginal": (("template",), "all templates fitted together"),
}

_VARIABLES: dict[str, tuple[tuple[str, ...], str, str]] = {
    "signal": (("ell", "field", "field2"), "signal spectra C_ell", "uK2"),
    "noise": (("ell", "field"), "mean noise power, beam deconvolved", "uK2"),
    "power": (("field", "ell"), "power of the map over the sky fraction, beam deconvolved", "uK2"),
    "sky_fraction": (("triplet",), "mean product of the three masks", "1"),
    "patch_area": (("patch",), "weight of a representative patch of sky", "1"),
    "patch_mask": (("patch", "field"), "mask value in a patch", "1"),
    "patch_noise": (("patch", "field"), "noise power in a patch over the mean", "1"),
    "typical_noise": (("field",), "noise over the mean that the basis is made for", "1"),
    "signal_level": ((), "signal in the skies over that in the weights", "1"),
    "q": (("field", "function", "ell"), "basis functions", "1"),
    "gamma": ((*MODE_DIMS, "mode2"), "overlaps of the modes of one triplet", "1"),
    "tau": (_PAIR, "covariance of beta on the full sky, over 6", "1"),
    "tau_observed": (_PAIR, "covariance of beta on the observed sky, over 6", "1"),
    "function1": (("triplet", "mode"), "function on the first leg; -1 for padding", "1"),
    "function2": (("triplet", "mode"), "function on the second leg; -1 for padding", "1"),
    "function3": (("triplet", "mode"), "function on the third leg; -1 for padding", "1"),
    "padding": (MODE_DIMS, "entries that are no measured mode, and hold zero", "1"),
    "basis_id": (("mode",), "identity of the basis", "1"),
    "has_basis_id": (("mode",), "true; a mixture of bases keeps it, and loses basis_id", "1"),
    "alm": (("field", "lm"), "multipoles in healpy's order, beam deconvolved", "uK"),
    "bispectrum": (_ELLS, "bispectrum", "uK3"),
    "alpha": (("template", *MODE_DIMS), "mode coefficients of the template", "1"),
    "alpha_by_triplet": (
        ("template", "part", *MODE_DIMS),
        "mode coefficients of one triplet's part of the template",
        "1",
    ),
    "alpha_orthonormal": (("template", *MODE_DIMS), "alpha in the orthonormal basis R", "1"),
    "alpha_whitened": (("template", *MODE_DIMS), "mean of beta_whitened at unit amplitude", "1"),
    "fisher": (_PARTS, "Fisher matrix of the expansions on the full sky", "1"),
    "response": (_PARTS, "mean score per unit amplitude on the observed sky", "1"),
    "score_covariance": (_PARTS, "covariance of the scores on the observed sky", "1"),
    "correlation": (("template",), "correlation of the expansion with the exact template", "1"),
    "correlation_by_triplet": (("template", "triplet"), "correlation of one triplet's part", "1"),
    "primordial_correlation": (("template",), "correlation of the expansion in wavenumber", "1"),
    "solver_residual": ((), "relative residual of the optimal weighting", "1"),
    "beta": (MODE_DIMS, "mode amplitudes, cubic minus linear", "1"),
    "beta_cubic": (MODE_DIMS, "cubic term of the mode amplitudes", "1"),
    "beta_linear": (MODE_DIMS, "linear term of the mode amplitudes", "1"),
    "beta_lensing": (MODE_DIMS, "mean of beta that lensing causes", "1"),
    "beta_whitened": (MODE_DIMS, "uncorrelated mode amplitudes of unit variance", "1"),
    "chi2": ((), "sum of the squares of beta_whitened", "1"),
    "chi2_dof": ((), "number of independent modes", "1"),
    "chi2_probability": ((), "probability of a larger chi2, by the chi-squared law", "1"),
    "chi2_probability_simulated": ((), "probability of a larger chi2, by the simulations", "1"),
    "mask_response": (("template",), "response on the masked sky over the sky fraction's", "1"),
    "mask_response_error": (("template",), "standard error of mask_response", "1"),
    "response_accuracy": (("template", "part"), "relative error of one part's response", "1"),
    "injected_correlation": (("template",), "of the simulated with the exact template", "1"),
    "sigma_accuracy": (("template",), "relative standard error of sigma", "1"),
    "mode_variance": (MODE_DIMS, "variance of each whitened mode over that by tau_observed", "1"),
    "chi2_spread": ((), "variance of chi2 over that by the chi-squared law", "1"),
    "template_key": (("template",), "digest of what defines the template and its projection", "1"),
    "leg_response": (("field", "ell"), "response of one leg beyond the sky fraction", "1"),
    "fnl_simulated": ((), "amplitude in each simulation", "1"),
    "sigma_shift": (("cut", "template"), "predicted error of fnl less the whole analysis's", "1"),
    "scatter_shift": (("cut", "template"), "standard deviation of that shift in simulations", "1"),
    "response_error": (("cut", "template"), "relative standard error of the normalisation", "1"),
    "k_functions": (("k_function", "k"), "functions of k that shapes are expanded in", "1"),
    "primordial_power": (("k",), "power spectrum of zeta", "Mpc3"),
    "shape_scores": (("product",), "score of each product of three functions of k", "1"),
    "simulated_scores": (("product",), "score of each product in each simulation", "1"),
    "lensing_scores": (("product",), "mean score of each product that lensing causes", "1"),
    "shape_fisher": (_PRODUCTS, "Fisher matrix of the products' expansions on the full sky", "1"),
    "shape_loss": (_PRODUCTS, "Fisher matrix of what those expansions miss", "1"),
    "shape_response": (_PRODUCTS, "mean score per unit amplitude on the observed sky", "1"),
    "shape_covariance": (_PRODUCTS, "covariance of the scores on the observed sky", "1"),
    "covariance": (("bin", "bin2"), "covariance of the amplitudes of the bins", "1"),
    "k": (("k",), "wavenumber", "Mpc-1"),
    "fnl_other": (("template",), "amplitude in the second store", "1"),
    "difference": (("template",), "amplitude in the first store less that in the second", "1"),
    "difference_simulated": (("template",), "that difference in each pair of simulations", "1"),
    "mean_difference": (("template",), "mean difference in the simulations", "1"),
    "significance": ((), "value over its standard deviation", "1"),
    "probability": ((), "share of simulations with a difference as large", "1"),
    "peak_significance": ((), "largest |fnl| / sigma in the scan", "1"),
    "peak_probability": ((), "share of simulations with a higher peak anywhere", "1"),
    "corrected_significance": (
        (),
        "peak significance after the look-elsewhere effect; a lower limit if above all simulations",
        "1",
    ),
}
for _suffix, (_dims, _meaning) in ESTIMATORS.items():
    _VARIABLES[f"fnl{_suffix}"] = _dims, f"amplitude: {_meaning}", "1"
    _VARIABLES[f"sigma{_suffix}"] = _dims, f"predicted error: {_meaning}", "1"
    _VARIABLES[f"scatter{_suffix}"] = _dims, f"standard deviation in simulations: {_meaning}", "1"
    _VARIABLES[f"lensing_bias{_suffix}"] = _dims, f"bias from lensing: {_meaning}", "1"

_COORDINATES = {
    "field": "field",
    "ell": "multipole",
    "function": "index of the basis function",
    "parity": "parity of ell1 + ell2 + ell3",
    "triplet": "fields of the three legs",
    "mode": "index of the mode within its triplet",
    "template": "label of the template",
    "part": "triplet whose part of the template is expanded",
    "cut": "how the analysis is narrowed",
    "map": "name of the map",
    "sim": "number of the simulation",
    "file": "name of the simulation's file",
    "m": "azimuthal order",
}


def variable(name: str, data: Any, leading: Sequence[str] = ()) -> xr.Variable:
    """`data` as the declared variable `name`, with further `leading` dimensions."""
    dims, long_name, units = _VARIABLES[name]
    return xr.Variable((*leading, *dims), data, {"long_name": long_name, "units": units})


def declared_dims(name: str) -> tuple[str, ...]:
    """The dimensions of a variable, in the order that the numerics expect."""
    return _VARIABLES[name][0]


def in_order(data: _Data, name: str, **labels: Iterable[Any]) -> _Data:
    """`data` with these labels along each dimension, which it must hold once each, in any order.

    A dimension without a coordinate is taken to be in order.
    """
    for dim, own in labels.items():
        wanted: list[Any] = list(own)
        if dim not in data.dims:
            raise InputError(f"{name} must keep the dimension {dim}")
        found = data[dim].values.tolist() if dim in data.coords else None
        if data.sizes[dim] != len(wanted) or (found and set(found) != set(wanted)):
            shown = ", ".join(map(str, wanted if len(wanted) <= 10 else [*wanted[:3], "..."]))
            raise InputError(f"{name} must hold each {dim} once ({shown}), in any order")
        if found and found != wanted:
            data = data.sel({dim: wanted})
    return data


def require_order(dataset: xr.Dataset, name: str, **labels: Iterable[Any]) -> None:
    """Refuse a dataset whose dimensions do not hold just these labels, in this order."""
    for dim, wanted in labels.items():
        is_kept = dim in dataset.dims or dim in dataset.coords
        if is_kept and dataset[dim].values.tolist() != list(wanted):
            raise InputError(
                f"{name} cannot be cut or reordered by {dim}; pass it whole, as it was made"
            )


def is_in_scans(name: str) -> bool:
    """Whether a variable or a dimension of a scan's group has this name."""
    starts = "fnl", "sigma", "scatter", "lensing_bias", "correlation", "peak_"
    others = "primordial_correlation", "corrected_significance"
    dims = "template", "triplet", "map", "sim"
    return name in (*others, *dims) or (name in _VARIABLES and name.startswith(starts))


def as_dataset(group: Labelled) -> xr.Dataset:
    """A dataset as it is, or a group of a store as one."""
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def beta_of(beta: xr.DataArray | Labelled) -> xr.DataArray:
    """β, given as it is or in its dataset."""
    if isinstance(beta, xr.DataArray):
        return beta
    if "beta" not in getattr(beta, "data_vars", ()):
        raise InputError("beta must be the result of measure, or a store's group that holds it")
    return as_dataset(beta)["beta"]


def described(dataset: xr.Dataset) -> xr.Dataset:
    """Return `dataset` with the declared `long_name` and `units` on its variables.

    A data variable that is not declared here is a mistake in the code, and a `LookupError`. A
    coordinate that is not declared is the user's own, and is left as it is.
    """
    dataset = dataset.copy()
    for key, item in dataset.variables.items():
        name = str(key)
        axis = name.rstrip("123")  # `ell1` and `field2` mean what `ell` and `field` do
        if name in _VARIABLES:
            _, long_name, units = _VARIABLES[name]
            item.attrs.update(long_name=long_name, units=units)
        elif key in dataset.data_vars:
            raise LookupError(f"declare the variable '{name}' in xmodal/io/store/variables.py")
        elif axis in _COORDINATES:
            item.attrs = {"long_name": _COORDINATES[axis], "units": "1", **item.attrs}
    return dataset
