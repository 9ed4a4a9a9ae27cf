"""The amplitude estimators of the paper's sections 5.1 and 5.2."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xmodal.core.linalg import estimable_inverse, marginal_inverse
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.modal.variables import (
    ESTIMATORS,
    MODE_DIMS,
    Labelled,
    as_dataset,
    beta_of,
    described,
    in_order,
)

_PARTS = ["template", "part", "template2", "part2"]


def estimate(beta: xr.DataArray | Labelled, templates: Labelled) -> xr.Dataset:
    """Amplitudes of templates in maps, by all four estimators, with their predicted errors.

    The score of one triplet's part I of a template is S_I = Σ α_I β / 6, over all parities, modes
    and orderings of the modes' triplets. Each estimator inverts the response of the scores to
    the amplitudes that it leaves free.

    Parameters
    ----------
    beta
        From `measure`, or a store's group `data` or `simulations`.
    templates
        From `project` with the same basis, or a store's group `templates`.

    Returns
    -------
    results
        `fnl` and `sigma`, each also `_by_triplet`, `_alone` and `_marginal`, and `correlation`.
        An amplitude without information is NaN, as is the marginal one of a template that is
        a combination of the others to within the accuracy of templates.
    """
    templates = aligned_templates(as_dataset(templates))
    scores = part_scores(beta_of(beta), templates)
    chosen = templates[["response", "score_covariance"]].sel(template2=templates["template"].values)
    matrices = chosen["response"], chosen["score_covariance"]
    steps: list[tuple[Any, Any, list[list[str]]]] = [
        (_amplitudes, (*matrices, scores), [_PARTS, _PARTS, _PARTS[:2]]),
        (_errors, matrices, [_PARTS, _PARTS]),
    ]
    results: dict[str, xr.DataArray] = {}
    for suffix, (dims, _) in ESTIMATORS.items():
        own = ["template", "part"][: len(dims)]
        fnl, sigma = (
            xr.apply_ufunc(
                function, *(_whole(array) for array in arrays), kwargs={"suffix": suffix},
                input_core_dims=core, output_core_dims=[own], dask="parallelized",
                output_dtypes=[float], keep_attrs=False,
            ).rename({"part": "triplet"} if "part" in own else {})
            for function, arrays, core in steps
        )  # fmt: skip
        results |= {f"fnl{suffix}": fnl, f"sigma{suffix}": sigma}
    for name in ("correlation", "correlation_by_triplet"):
        results[name] = templates[name].reset_coords(drop=True)
    return described(xr.Dataset(results))


def aligned_templates(templates: xr.Dataset) -> xr.Dataset:
    """The result of `project`, with all its modes, and its parts in the order of its triplets."""
    if "alpha_by_triplet" not in getattr(templates, "data_vars", ()):
        raise InputError("templates must be the result of project, or a store's group 'templates'")
    parities, parts, modes = templates["alpha_by_triplet"].attrs["basis_shape"]
    whole = {
        "parity": parities,
        "mode": modes,
        **dict.fromkeys(["triplet", "part", "part2"], parts),
    }
    if any(templates.sizes.get(dim) != size for dim, size in whole.items()):
        raise InputError(
            "templates can be selected by label only, as the normalisation is that of all modes; "
            "for one triplet read fnl_alone, or give the template's keys triplets and parity"
        )
    if "template" not in templates.dims:
        raise InputError("select templates with a list, as in .sel(template=['local'])")
    columns = templates["template2"].values.tolist() if "template2" in templates.dims else []
    if missing := set(templates["template"].values.tolist()).difference(columns):
        raise InputError(
            f"templates: template2 lacks '{min(missing)}'; select and relabel it as template"
        )
    triplets = templates["triplet"].values.tolist()
    return in_order(
        templates, "templates", parity=dict.fromkeys(templates["parity"].values.tolist()),
        triplet=dict.fromkeys(triplets), part=triplets, part2=triplets, mode=range(modes),
    )  # fmt: skip


def part_scores(beta: xr.DataArray, templates: xr.Dataset) -> xr.DataArray:
    """S_I = Σ α_I β / 6, over (..., template, part), for `aligned_templates`."""
    alpha = templates["alpha_by_triplet"]
    same_basis = beta.attrs.get("basis", alpha.attrs.get("basis")) == alpha.attrs.get("basis")
    if not same_basis or any(beta.sizes.get(dim) != alpha.sizes[dim] for dim in MODE_DIMS):
        raise InputError("beta and the templates were not made with the same basis")
    beta = in_order(beta, "beta", **{dim: alpha[dim].values.tolist() for dim in MODE_DIMS})
    labels = alpha["triplet"].values
    orderings = [(1, 3, 6)[len(set(t.split("-") if "-" in t else t)) - 1] for t in labels]
    weights = alpha * xr.DataArray(orderings, {"triplet": labels}) / 6
    return xr.dot(beta.reset_coords(drop=True), weights.reset_coords(drop=True), dim=MODE_DIMS)


def tail_probability(observed: xr.DataArray, simulated: xr.DataArray) -> xr.DataArray:
    """(1 + the number of simulations that reach `observed`) / (1 + their number)."""
    return (1 + (simulated >= observed).sum("sim")) / (1 + simulated.sizes["sim"])


def look_elsewhere(
    fnl: xr.DataArray, simulated: xr.DataArray | None, sigma: xr.DataArray
) -> dict[str, xr.DataArray]:
    """The highest peak of a scan over the dimensions of `sigma`, and its true significance.

    The probability is that of a peak as high anywhere in the scan, in Gaussian simulations.
    """
    peak = abs(fnl / sigma).max(sigma.dims)
    if simulated is None:
        return {"peak_significance": peak}
    probability = tail_probability(peak, abs(simulated / sigma).max(sigma.dims))
    return {
        "peak_significance": peak,
        "peak_probability": probability,
        "corrected_significance": abs(special.ndtri(probability / 2)),
    }


def _whole(array: xr.DataArray) -> xr.DataArray:
    """`array` with one chunk along templates and parts."""
    return array.chunk({dim: -1 for dim in _PARTS if dim in array.dims}) if array.chunks else array


def _estimator(response: Floats, covariance: Floats, suffix: str) -> Floats:
    """The linear map from scores to amplitudes, shape (template[, part], template, part)."""
    count, parts = response.shape[:2]
    if suffix == "_marginal":
        inverse = marginal_inverse(response.sum(axis=(1, 3)), covariance.sum(axis=(1, 3)))
        return np.repeat(inverse[:, :, None], parts, axis=2)
    matrix = np.zeros((count, count, parts) if suffix == "" else response.shape)
    for index in range(count):
        own = response[index, :, index]
        if suffix == "":
            matrix[index, index] = _reciprocal(own.sum())
        elif suffix == "_alone":
            matrix[index, :, index] = np.eye(parts) * _reciprocal(own.diagonal())[:, None]
        else:
            matrix[index, :, index] = estimable_inverse(own)
    return matrix


def _amplitudes(response: Floats, covariance: Floats, scores: Floats, suffix: str) -> Floats:
    shape = response.shape[-4:]
    matrix = _estimator(response.reshape(shape), covariance.reshape(shape), suffix)
    return np.tensordot(scores, matrix, ((-2, -1), (-2, -1)))


def _errors(response: Floats, covariance: Floats, suffix: str) -> Floats:
    matrix = _estimator(response, covariance, suffix)
    return np.sqrt((np.tensordot(matrix, covariance, 2) * matrix).sum(axis=(-2, -1)))


def _reciprocal(values: Any) -> Floats:
    return np.divide(1.0, values, out=np.full(np.shape(values), np.nan), where=values > 0)
