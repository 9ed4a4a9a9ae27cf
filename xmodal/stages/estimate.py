"""The last stage: amplitudes and their errors, from the β of maps and the α of templates."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy import special

from xmodal.core.types import Floats
from xmodal.engine.cache import active_cache
from xmodal.engine.tasks import task
from xmodal.errors import InputError
from xmodal.io.store.identity import is_of_basis
from xmodal.io.store.variables import (
    ESTIMATORS,
    MODE_DIMS,
    Labelled,
    as_dataset,
    beta_of,
    described,
    fields_of_triplet,
    in_order,
)
from xmodal.modal.errors import ErrorModel
from xmodal.modal.fit import Estimator, LinearModel, Roles
from xmodal.remarks import warning
from xmodal.stages.coordinates import TABLES, joined_coords, passed_on, sky_dims, table_coordinate
from xmodal.stages.errors import with_errors
from xmodal.stages.labels import require_choice
from xmodal.stages.whole_beta import refuse_blanks, refuse_selection

_RESPONSE_DIMS = ("template", "part", "template2", "part2")
_ORDERINGS_BY_DISTINCT_FIELDS = {1: 1, 2: 3, 3: 6}
_TRIPLET_REMEDY = "select the triplet from fnl_alone or fnl_by_triplet"
_RESERVED_NAMES = frozenset(
    {"template2", "part", "part2", "correlation", "correlation_by_triplet"}
    | {
        quantity + suffix
        for quantity in ("fnl", "sigma", "error", "scatter", "lensing_bias")
        for suffix in ESTIMATORS
    }
)


def estimate(beta: xr.DataArray | Labelled, templates: Labelled) -> xr.Dataset:
    """Estimate the amplitudes of templates in maps, and their errors, with all four estimators.

    A template has one part I for each triplet of fields. The score of a part is S_I = Σ α_I β / 6,
    summed over all parities, modes and orderings of the modes' triplets. Each estimator inverts the
    response of the scores to the amplitudes that it leaves free: Eqs. (3.19), (4.17), (5.10) and
    (5.14).

    Parameters
    ----------
    beta
        The mode amplitudes over (..., parity, triplet, mode): the result of `measure`, or a store's
        group `data` or `simulations`. Skies may be selected, but not triplets, parities or modes.
    templates
        The result of `project` with the same basis, or a store's group `templates`. For a masked or
        filtered sky, pass them through `calibrate` first.

    Returns
    -------
    results
        All variables are dimensionless, and `...` stands for the leading dimensions of `beta`.
        The coordinates of the skies, the templates and the triplets are kept.

        - `fnl` (..., template) and its error `sigma` (template): each template by itself.
        - `fnl_marginal` and `sigma_marginal`, likewise: all templates fitted together.
        - `fnl_by_triplet` (..., template, triplet) and `sigma_by_triplet` (template, triplet): one
          free amplitude for each triplet.
        - `fnl_alone` and `sigma_alone`, likewise: one triplet, with the others taken as zero.
        - `error`, with the suffixes and dimensions of `sigma`: σ with the noise of the linear term.
          A run raises it to the scatter of its simulations where they call for that.
        - `correlation` (template) and `correlation_by_triplet` (template, triplet), of the modal
          expansion with the exact template.
        - `lensing_bias`, with the suffixes and dimensions of `sigma`, if `calibrate` has computed
          it. It is subtracted from the `fnl` of maps if the analysis asks for that, but never from
          that of simulations, nor from a fit in which the template `lensing` is free. The attribute
          `table` of `beta`, "data" or "simulations", tells the two apart; without it, maps are
          skies with the coordinate `map`. The result's attribute `lensing_bias` is "subtract" if
          it has been subtracted, and otherwise "report".

        An amplitude about which there is no information is NaN. So is the marginal amplitude of a
        template that is a combination of the others, to within the accuracy of templates.

    Raises
    ------
    InputError
        If `beta` and `templates` were not made with the same basis, if `beta` lacks some modes, or
        if a dimension or a coordinate of either has a name that the result needs.

    Warns
    -----
    ResultWarning
        If the sky is masked or filtered, and the templates are not calibrated. If the lensing bias
        is to be subtracted from maps, and nothing tells whether `beta` is of maps.

    Examples
    --------
    >>> results = xm.estimate(tree["data"], tree["templates"])
    >>> results["fnl"].dims
    ('map', 'template')
    """
    beta = beta_of(beta)
    templates = aligned_templates(as_dataset(templates))
    beta = aligned_beta(beta, templates)
    coords = amplitude_coords(beta, templates, by_triplet=True, reserved=_RESERVED_NAMES)
    scores = part_scores(beta, templates)
    _warn_if_uncalibrated(beta, templates)

    _warn_if_not_marginalised(templates)
    scores = scores.transpose(..., "template", "part")

    lensing_scores = None
    if "beta_lensing" in templates:
        lensing = part_scores(templates["beta_lensing"], templates)
        lensing_scores = lensing.transpose("template", "part").data
    subtracts_lensing = templates.attrs.get("lensing_bias") == "subtract" and _is_of_data(beta)
    subtracted_scores = lensing_scores if subtracts_lensing else None

    model = linear_model(templates)
    covariance = _square(templates, "score_covariance")
    sky_sizes = {dim: scores.sizes[dim] for dim in scores.dims[:-2]}
    results = xr.Dataset(coords={dim: templates[dim].variable for dim in ("template", "triplet")})
    for suffix, declared in ESTIMATORS.items():
        estimator = _apply(LinearModel.standard_fit, model, suffix)
        sizes = {dim: templates.sizes[dim] for dim in declared.dims}
        fnl = _apply(Estimator.amplitudes, estimator, scores.data, subtracted_scores)
        results[f"fnl{suffix}"] = _labelled(fnl, {**sky_sizes, **sizes})
        results[f"sigma{suffix}"] = _labelled(_apply(Estimator.sigma, estimator, covariance), sizes)
        if lensing_scores is not None:
            bias = _apply(Estimator.amplitudes, estimator, lensing_scores)
            results[f"lensing_bias{suffix}"] = _labelled(bias, sizes)
    for name in ("correlation", "correlation_by_triplet"):
        results[name] = templates[name].variable
    if lensing_scores is not None:
        results.attrs["lensing_bias"] = "subtract" if subtracts_lensing else "report"
    results = with_errors(results, ErrorModel.from_attrs(beta.attrs))
    return described(results.assign_coords(coords))


def amplitude_coords(
    beta: xr.DataArray, templates: xr.Dataset, *, by_triplet: bool, reserved: Collection[str]
) -> xr.Coordinates:
    """Return the coordinates that amplitudes take from the skies of β and from the templates.

    With `by_triplet`, those along `triplet` are included, which must be in the same order in both.
    A name that is `reserved`, or that clashes with another, raises an `InputError`.
    """
    triplet_dims = ["triplet"] if by_triplet else []
    of_beta = passed_on(
        beta, "beta", [*sky_dims(beta), *triplet_dims], reserved={*reserved, "template"}
    )
    of_templates = passed_on(templates, "templates", ["template", *triplet_dims], reserved=reserved)
    return joined_coords(of_beta, of_templates, sky_dims(beta))


def linear_model(templates: xr.Dataset) -> LinearModel | Delayed:
    """Return the `LinearModel` of the result of `aligned_templates`; a task if they are lazy."""
    roles = Roles.plain(templates.sizes["template"])._asdict()
    for name in roles.keys() & templates.data_vars.keys():
        roles[name] = _square(templates, name) if name == "orthogonal_to" else templates[name].data
    response = _square(templates, "response")
    covariance = _square(templates, "score_covariance")
    return _apply(LinearModel, response, covariance, _apply(Roles, *roles.values()))


def aligned_templates(templates: xr.Dataset) -> xr.Dataset:
    """Check a result of `project`, and return it with its labels in the order of the numerics.

    The user may have selected some templates, or reordered any dimension, but may not have left out
    any parity, triplet, part or mode. In the result the parts are in the order of the triplets.
    """
    if "alpha_by_triplet" not in getattr(templates, "data_vars", ()):
        raise InputError("templates must be the result of project, or a store's group 'templates'")
    parity_count, triplet_count, mode_count = templates["alpha_by_triplet"].attrs["basis_shape"]
    full_sizes = {
        "parity": parity_count,
        "mode": mode_count,
        "triplet": triplet_count,
        "part": triplet_count,
        "part2": triplet_count,
    }
    if any(templates.sizes.get(dim) != size for dim, size in full_sizes.items()):
        raise InputError(
            "templates can be selected by label only, as the normalisation is that of all modes; "
            "for one triplet read fnl_alone, or give the template's keys triplets and parity"
        )

    if "template" not in templates.dims:
        raise InputError("select templates with a list, as in .sel(template=['local'])")
    extra_dims = set(templates["alpha_by_triplet"].dims) - {"template", "part", *MODE_DIMS}
    if extra_dims:
        raise InputError(
            f"templates cannot be joined along '{min(map(str, extra_dims))}' once they are "
            "projected; join their bispectra, and pass those to project"
        )
    rows = templates["template"].values.tolist()
    columns = templates["template2"].values.tolist() if "template2" in templates.dims else []
    missing = set(rows) - set(columns)
    if missing:
        raise InputError(
            f"templates: template2 lacks '{min(missing)}'; select and relabel it as template"
        )

    triplets = templates["triplet"].values.tolist()
    return in_order(
        templates,
        "templates",
        part=triplets,
        part2=triplets,
        mode=range(mode_count),
        # These two keep their order. Without repeats they are too short if a label occurs twice.
        parity=dict.fromkeys(templates["parity"].values.tolist()),
        triplet=dict.fromkeys(triplets),
    )


def aligned_beta(beta: xr.DataArray, templates: xr.Dataset) -> xr.DataArray:
    """Return β with (parity, triplet, mode) last and ordered as in the templates, or refuse it."""
    alpha = templates["alpha_by_triplet"]
    identity = alpha.attrs.get("basis", "")
    mode_labels = {dim: alpha[dim].values.tolist() for dim in MODE_DIMS}
    is_same_basis = all(is_of_basis(array, str(array.name), identity) for array in (alpha, beta))
    if is_same_basis:
        refuse_selection(beta, mode_labels, remedy=_TRIPLET_REMEDY)
    if not is_same_basis or any(beta.sizes.get(dim) != alpha.sizes[dim] for dim in MODE_DIMS):
        raise InputError("beta and the templates were not made with the same basis")
    return in_order(beta, "beta", **mode_labels).transpose(..., *MODE_DIMS)


def part_scores(beta: xr.DataArray, templates: xr.Dataset) -> xr.DataArray:
    """Return the scores S_I = Σ α_I β / 6 of Eq. (5.6), over (..., template, part).

    `beta` is over (..., parity, triplet, mode), and `templates` is from `aligned_templates`. The
    scores have no coordinates.
    """
    beta = refuse_blanks(aligned_beta(beta, templates), remedy=_TRIPLET_REMEDY)
    weights = score_weights(templates)
    return xr.dot(xr.DataArray(beta.variable), xr.DataArray(weights.variable), dim=MODE_DIMS)


def score_weights(templates: xr.Dataset) -> xr.DataArray:
    """Return the weights n α / 6 of β in the scores, over (template, part, parity, triplet, mode).

    n is the number of orderings of the fields in a mode's triplet: 1, 3 or 6.
    """
    labels = templates["triplet"].values
    orderings = xr.DataArray([_ordering_count(label) for label in labels], {"triplet": labels})
    return templates["alpha_by_triplet"] * orderings / 6


def tail_probability(observed: xr.DataArray, simulated: xr.DataArray) -> xr.DataArray:
    """Return the Monte Carlo p-value (1 + k) / (1 + N), where k of N simulations reach `observed`.

    `simulated` has the dimension `sim`.
    """
    reaching = (simulated >= observed).sum("sim")
    return (1 + reaching) / (1 + simulated.sizes["sim"])


def look_elsewhere(
    fnl: xr.DataArray, simulated: xr.DataArray | None, error: xr.DataArray
) -> dict[str, xr.DataArray]:
    """Find the highest peak of a scan, and correct its significance for the look-elsewhere effect.

    Parameters
    ----------
    fnl, simulated
        The amplitudes in the maps, and in Gaussian simulations if there are any.
    error
        Their error. Its dimensions are the scanned parameters.

    Returns
    -------
    variables
        `peak_significance`, the largest |fnl| / error of each map. With simulations, also the
        `peak_probability` of as high a peak anywhere in the scan, and the `corrected_significance`,
        which is that probability as a two-sided number of σ.
    """
    peak = abs(fnl / error).max(error.dims)
    if simulated is None:
        return {"peak_significance": peak}
    simulated_peaks = abs(simulated / error).max(error.dims)
    probability = tail_probability(peak, simulated_peaks)
    return {
        "peak_significance": peak,
        "peak_probability": probability,
        "corrected_significance": abs(special.ndtri(probability / 2)),
    }


def _is_of_data(beta: xr.DataArray) -> bool:
    """Return whether β is of data, not simulations. Warn the caller of `estimate` if in doubt."""
    if "table" in beta.attrs:
        require_choice("the attribute table of beta", beta.attrs["table"], TABLES)
        return bool(beta.attrs["table"] == "data")
    if table := table_coordinate(beta):
        return table == "data"
    if "map" not in beta.coords and "sim" not in (*beta.coords, *beta.dims):
        remark = warning(
            "lensing-bias-not-subtracted",
            "nothing says whether beta is of data or of simulations, so the lensing bias is not "
            'subtracted; pass beta.assign_attrs(table="data"), or table="simulations"',
        )
        active_cache().warn([remark], stacklevel=3)
    return "map" in beta.coords


def _warn_if_uncalibrated(beta: xr.DataArray, templates: xr.Dataset) -> None:
    """Warn the caller of `estimate` if the sky is masked but the response is not simulated."""
    skies = (beta.attrs.get("sky"), templates["alpha_by_triplet"].attrs.get("sky"))
    if "masked" in skies and "mask_response" not in templates:
        remark = warning(
            "uncalibrated-templates",
            "the sky is masked or filtered, but these templates allow for the sky fraction alone, "
            "which can put fNL off by tens of per cent; use calibrate(templates, basis, analysis)",
        )
        active_cache().warn([remark], stacklevel=3)


def _ordering_count(triplet_label: str) -> int:
    """Count the distinct orderings of the fields in a label such as "TTE" or "T-T-mu"."""
    return _ORDERINGS_BY_DISTINCT_FIELDS[len(set(fields_of_triplet(triplet_label)))]


def _warn_if_not_marginalised(templates: xr.Dataset) -> None:
    """Warn the caller of `estimate` if a template is selected without those it is orthogonal to."""
    if "orthogonal_to" not in templates:
        return
    left_out = ~np.isin(templates["template2"], templates["template"])
    if templates["orthogonal_to"].isel(template2=left_out).values.any():
        remark = warning(
            "orthogonal-template-alone",
            "a template is selected without those that it is orthogonal_to, so under a mask its "
            "amplitude responds to theirs; select them as well",
        )
        active_cache().warn([remark], stacklevel=3)


def _square(templates: xr.Dataset, name: str) -> Any:
    """Return the plain or lazy array of a matrix over templates, with its columns as its rows.

    The user may have selected or reordered `template` alone, so the columns are made to follow.
    """
    matrix = templates[name].sel(template2=templates["template"].values)
    return matrix.transpose(*_RESPONSE_DIMS, missing_dims="ignore").data


def _apply(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` at once, or return the task of that call if any argument is lazy."""
    if any(dask.is_dask_collection(argument) for argument in arguments):
        return task(function)(*arguments)
    return function(*arguments)


def _labelled(values: Floats | Delayed, sizes: Mapping[Any, int]) -> xr.Variable:
    """Give dimensions to an array, or to the task of one, which stays lazy."""
    if isinstance(values, Delayed):
        return xr.Variable(list(sizes), da.from_delayed(values, tuple(sizes.values()), float))
    return xr.Variable(list(sizes), values)
