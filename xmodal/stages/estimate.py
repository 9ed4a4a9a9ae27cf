"""From β and α to amplitudes."""

from collections.abc import Callable
from typing import Any

import xarray as xr
from scipy import special

from xmodal.engine.cache import active_cache
from xmodal.errors import InputError
from xmodal.io.store.identity import is_of_basis
from xmodal.io.store.variables import (
    ESTIMATORS,
    MODE_DIMS,
    Labelled,
    as_dataset,
    beta_of,
    described,
    in_order,
)
from xmodal.modal.estimators import amplitudes, errors
from xmodal.remarks import warning

_PARTS = ["template", "part", "template2", "part2"]


def estimate(beta: xr.DataArray | Labelled, templates: Labelled) -> xr.Dataset:
    """Amplitudes of templates in maps, by all four estimators, with their predicted errors.

    The score of one triplet's part I of a template is S_I = Σ α_I β / 6, over all parities, modes
    and orderings of the modes' triplets. Each estimator inverts the response of the scores to
    the amplitudes that it leaves free: Eqs. (3.19), (4.17), (5.10) and (5.14).

    Parameters
    ----------
    beta
        From `measure`, or a store's group `data` or `simulations`.
    templates
        From `project` with the same basis, or a store's group `templates`. Under a mask, pass them
        through `calibrate` first; there is a warning otherwise.

    Returns
    -------
    results
        `fnl` and `sigma`, each also `_by_triplet`, `_alone` and `_marginal`, and `correlation`;
        after `calibrate`, any `lensing_bias` too, which is subtracted from maps if it says so.
        An amplitude without information is NaN, as is the marginal one of a template that is
        a combination of the others to within the accuracy of templates.

    Examples
    --------
    >>> results = xm.estimate(tree["data"], tree["templates"])
    >>> results["fnl"].dims
    ('map', 'template')
    """
    beta, templates = beta_of(beta), aligned_templates(as_dataset(templates))
    scores = part_scores(beta, templates)
    is_masked = "masked" in (beta.attrs.get("sky"), templates["alpha_by_triplet"].attrs.get("sky"))
    if is_masked and "mask_response" not in templates:
        remark = warning(
            "uncalibrated-templates",
            "the sky is masked or filtered, but these templates allow for the sky fraction alone, "
            "which can put fNL off by tens of per cent; use calibrate(templates, basis, analysis)",
        )
        active_cache().warn([remark], stacklevel=2)
    chosen = templates[["response", "score_covariance"]].sel(template2=templates["template"].values)
    matrices = [chosen[name].reset_coords(drop=True) for name in ("response", "score_covariance")]
    results: dict[str, xr.DataArray] = {}
    lensing = (
        part_scores(templates["beta_lensing"], templates) if "beta_lensing" in templates else None
    )
    is_subtracted = templates.attrs.get("lensing_bias") == "subtract" and "map" in beta.coords
    if lensing is not None and is_subtracted:
        scores = scores - lensing
    for suffix in ESTIMATORS:
        results[f"fnl{suffix}"] = _by_estimator(amplitudes, suffix, *matrices, scores)
        results[f"sigma{suffix}"] = _by_estimator(errors, suffix, *matrices)
        if lensing is not None:
            results[f"lensing_bias{suffix}"] = _by_estimator(amplitudes, suffix, *matrices, lensing)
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
    labels: dict[str, Any] = dict.fromkeys(["part", "part2"], triplets) | {"mode": range(modes)}
    labels |= {dim: dict.fromkeys(templates[dim].values.tolist()) for dim in ("parity", "triplet")}
    return in_order(templates, "templates", **labels)


def part_scores(beta: xr.DataArray, templates: xr.Dataset) -> xr.DataArray:
    """S_I = Σ α_I β / 6, Eq. (5.6), over (..., template, part), for `aligned_templates`."""
    alpha = templates["alpha_by_triplet"]
    identity = alpha.attrs.get("basis", "")
    same_basis = all(is_of_basis(own, str(own.name), identity) for own in (alpha, beta))
    if not same_basis or any(beta.sizes.get(dim) != alpha.sizes[dim] for dim in MODE_DIMS):
        raise InputError("beta and the templates were not made with the same basis")
    beta = in_order(beta, "beta", **{dim: alpha[dim].values.tolist() for dim in MODE_DIMS})
    weights = score_weights(templates).reset_coords(drop=True)
    return xr.dot(beta.reset_coords(drop=True), weights, dim=MODE_DIMS)


def score_weights(templates: xr.Dataset) -> xr.DataArray:
    """α / 6, times the number of orderings of each mode's triplet."""
    alpha, labels = templates["alpha_by_triplet"], templates["triplet"].values
    orderings = [(1, 3, 6)[len(set(t.split("-") if "-" in t else t)) - 1] for t in labels]
    return alpha * xr.DataArray(orderings, {"triplet": labels}) / 6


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


def _by_estimator(function: Callable[..., Any], suffix: str, *arrays: xr.DataArray) -> xr.DataArray:
    """`function` of arrays that are whole along templates and parts."""
    core = [[dim for dim in _PARTS if dim in array.dims] for array in arrays]
    own = _PARTS[: len(ESTIMATORS[suffix][0])]
    found = xr.apply_ufunc(
        function,
        *arrays,
        kwargs={"suffix": suffix},
        input_core_dims=core,
        output_core_dims=[own],
        dask="parallelized",
        dask_gufunc_kwargs={"allow_rechunk": True},
        output_dtypes=[float],
        keep_attrs=False,
    )
    return found.rename({"part": "triplet"} if "part" in own else {})
