"""The store's group `likelihood`, which a run with a primordial basis writes for `xm.likelihood`.

Any smooth scalar shape is a sum of *products* of three functions of k. The group holds the score of
each product in each sky, and their response and covariance, so that a model can be fitted later.
"""

from collections.abc import Mapping, Sequence
from operator import getitem
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.file import plain, require_cosmology
from xmodal.analysis.memory import shapes_memory
from xmodal.core.digest import digest
from xmodal.core.types import Arrays, Floats
from xmodal.engine.activity import Activity
from xmodal.engine.cache import active_cache
from xmodal.engine.step import Step
from xmodal.engine.tasks import call, task
from xmodal.io.store.variables import described, variable
from xmodal.modal.calibration.aims import Aim
from xmodal.modal.layout import Layout
from xmodal.modal.likelihood import (
    aim_at_rests,
    approximate_response,
    as_templates,
    shape_covariance,
    shape_scores,
    simulated_response,
)
from xmodal.modal.primordial import shape_arrays
from xmodal.modal.simulated_shapes import STANDARD_SHAPES, further_shapes, standard_coefficients
from xmodal.planning import activities
from xmodal.stages.basis import lazy_basis
from xmodal.stages.calibrate import Calibration
from xmodal.stages.injection import named_sources, source_of_shapes
from xmodal.stages.mode_response import mode_response
from xmodal.stages.projected import LazyScores, ProjectedAnalysis
from xmodal.stages.response_rounds import SourceRounds
from xmodal.theory.primordial.shape_basis import ShapeBasis

# The variables of the group that are copied from `shape_arrays`, with their names there.
_COPIED_ARRAYS = {
    "k_functions": "k_functions",
    "primordial_power": "primordial_power",
    "shape_fisher": "fisher",
    "shape_loss": "loss",
}
_SCORES_BY_TABLE = {"data": "shape_scores", "simulations": "simulated_scores"}

# Raise this when the further shapes, or the way that their rounds enter the response, change.
_FURTHER_SHAPES_KEY = "further-shapes-1"


class _SimulatedShapes(NamedTuple):
    """Shapes whose response is simulated.

    Attributes
    ----------
    coefficients
        Their coefficients, shape (shape, product).
    statistics
        The task of the `RoundStatistics` of each of their sources, in the same order.
    """

    coefficients: Floats
    statistics: Sequence[Delayed]


def likelihood_group(
    calibration: Calibration, calibrated: xr.Dataset, beta: Mapping[str, xr.Dataset]
) -> xr.Dataset:
    """Return the store's group `likelihood`, which is empty unless the basis is primordial.

    Parameters
    ----------
    calibration, calibrated
        The calibration of the analysis, and the templates that it has given.
    beta
        What the analysis has measured, by table: "data" or "simulations".
    """
    projected = calibration.projected
    analysis = projected.analysis
    if analysis.keys.basis.kind != "primordial":
        return xr.Dataset()
    lazy_shapes = _expand_products(projected)
    lensing_beta = calibrated["beta_lensing"].data if "beta_lensing" in calibrated else None
    simulated = None
    if calibration.is_simulated:
        (standard,) = active_cache().compute(task(standard_coefficients)(lazy_shapes))
        simulated = _simulate_shapes(calibration, lazy_shapes, standard)
        if lensing_beta is not None and not analysis.templates:
            # Without templates, the standard shapes say how well the bias must be known.
            scores = _lazy_scores(projected, lazy_shapes, standard)
            bias = calibration.lensing_bias
            (rounds,) = calibration.round_steps.run(
                "bias", activities.RESPONSE_OF_SHAPES, [bias.no_rounds(projected, scores)]
            )
            lensing_beta = bias.simulated_beta(rounds, scores)
    lazy_forms = _response_and_covariance(calibration, calibrated, lazy_shapes, simulated)

    shapes, forms, lensing_beta, beta = active_cache().compute(
        lazy_shapes, lazy_forms, lensing_beta, beta
    )
    group = _labelled_group(projected.labels, shapes, forms, lensing_beta, beta)
    return group.assign_attrs(lensing_bias=analysis.lensing_bias)


def _expand_products(projected: ProjectedAnalysis) -> Delayed:
    """Return the task of the `shape_arrays` of an analysis. A run saves them."""
    cosmology = require_cosmology(projected.analysis.keys, "a primordial basis")
    tau = _even_block(projected, "tau")
    basis = lazy_basis(projected.basis)
    work = call(shape_arrays, projected.labels, basis, tau, cosmology=cosmology)
    step = _step("shapes", activities.PRIMORDIAL_SHAPES, projected)
    return active_cache().checkpoint(step, work)


def _lazy_scores(projected: ProjectedAnalysis, shapes: Delayed, coefficients: Floats) -> LazyScores:
    """Compute the scores of shapes (shape, product), and hand them on as small inputs of tasks."""
    cache = active_cache()
    (arrays,) = cache.compute(task(as_templates)(shapes, projected.labels, coefficients))
    saved = cache.checkpoint_small(arrays)
    return LazyScores(task(getitem)(saved, "weights"), task(getitem)(saved, "fisher"))


def _simulate_shapes(
    calibration: Calibration, shapes: Delayed, standard: Floats
) -> _SimulatedShapes:
    """Run the rounds of the `standard` shapes and of the further ones. No cut measures these.

    Each standard shape has rounds of its own. The further shapes share theirs, as a scan's do.
    """
    projected = calibration.projected
    basis = projected.basis
    analysis = projected.analysis
    sources = named_sources(STANDARD_SHAPES, basis, analysis)
    weights, fisher = _lazy_scores(projected, shapes, standard)
    aims = [
        task(Aim.of_whole_templates)(source.probes, weights, fisher, {0: row})
        for row, source in enumerate(sources)
    ]

    ((further, rests),) = active_cache().compute(task(further_shapes)(shapes))
    if len(further):
        shape_basis = task(ShapeBasis.from_arrays)(shapes)
        key = digest(_FURTHER_SHAPES_KEY, plain(analysis.keys.theory.cosmology))
        source = source_of_shapes(key, shape_basis, further, basis, analysis)
        weights, fisher = _lazy_scores(projected, shapes, further)
        sources.append(source)
        aims.append(task(aim_at_rests)(source.probes, weights, fisher, rests))

    rounds_by_source = calibration.round_steps.measured_by(projected).run(
        "standard", activities.RESPONSE_OF_SHAPES, list(map(SourceRounds, sources, aims))
    )
    statistics = [rounds.statistics() for rounds in rounds_by_source]
    return _SimulatedShapes(np.vstack([standard, further]), statistics)


def _response_and_covariance(
    calibration: Calibration,
    calibrated: xr.Dataset,
    shapes: Delayed,
    simulated: _SimulatedShapes | None,
) -> Delayed:
    """Return the task of the variables `shape_response` and `shape_covariance`. A run saves them.

    If any shapes are `simulated`, it has the variables of `ResponseErrors` too.
    """
    projected = calibration.projected
    labels = projected.labels
    gram, sky_fraction = mode_response(projected.basis, calibrated if simulated else None)
    even_gram = task(getitem)(gram, "even")
    approximate = task(approximate_response)(shapes, labels, even_gram, sky_fraction)
    if simulated:
        response = task(simulated_response)(
            shapes, labels, approximate, simulated.coefficients, *simulated.statistics
        )
    else:
        response = task(dict)(shape_response=approximate)

    tau_observed = _even_block(projected, "tau_observed")
    pools = calibration.pool_steps.samples if simulated else None
    covariance = task(shape_covariance)(shapes, labels, tau_observed, pools)
    simulations_key = []
    if simulated:
        pool_count = calibration.pool_steps.count
        simulations_key = [*calibration.monte_carlo.key, pool_count, _FURTHER_SHAPES_KEY]
    step = _step("forms", activities.LIKELIHOOD, projected, simulations_key)
    return active_cache().checkpoint(step, task(dict)(response, shape_covariance=covariance))


def _labelled_group(
    layout: Layout,
    shapes: Arrays,
    forms: Arrays,
    lensing_beta: Floats | None,
    beta: Mapping[str, xr.Dataset],
) -> xr.Dataset:
    """Label the computed arrays, and add the products' scores for lensing and for each sky."""
    arrays = {name: shapes[saved_name] for name, saved_name in _COPIED_ARRAYS.items()}
    arrays.update(forms)
    if lensing_beta is not None:
        arrays["lensing_scores"] = shape_scores(shapes, layout, lensing_beta)
    variables = {name: variable(name, values) for name, values in arrays.items()}
    group = xr.Dataset(variables, {"k": shapes["k"]})
    for table, name in _SCORES_BY_TABLE.items():
        if table not in beta:
            continue
        measured = beta[table]["beta"]
        sky_dim = str(measured.dims[0])
        group[name] = variable(name, shape_scores(shapes, layout, measured.values), [sky_dim])
        group = group.assign_coords({sky_dim: measured[sky_dim].variable})
    return described(group).assign_attrs(
        horizon=float(shapes["horizon"]), knee=float(shapes["knee"])
    )


def _step(
    kind: str, activity: Activity, projected: ProjectedAnalysis, extra_key: Sequence[object] = ()
) -> Step:
    """Describe a step over all products, which depends on the basis and the cosmology."""
    labels = projected.labels
    key = [labels.identity, plain(projected.analysis.keys.theory.cosmology), *extra_key]
    return Step(kind, activity, key, task_bytes=lambda *_: shapes_memory(labels))


def _even_block(projected: ProjectedAnalysis, name: str) -> Delayed:
    """Return the task of the basis's matrix `name` over the even modes, shape (mode, mode)."""
    return task(getitem)(projected.labels.unpad_matrix(projected.basis[name]), "even")
