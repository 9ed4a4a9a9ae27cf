"""The store's group `likelihood`, which a run with a primordial basis writes for `xm.likelihood`.

Any smooth scalar shape is a sum of *products* of three functions of k. The group holds the score of
each product in each sky, and their response and covariance, so that a model can be fitted later.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import getitem

import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.file import plain, require_cosmology
from xmodal.analysis.memory import shapes_memory
from xmodal.core.types import Arrays, Floats
from xmodal.engine.activity import Activity
from xmodal.engine.cache import active_cache
from xmodal.engine.step import Step
from xmodal.engine.tasks import call, task
from xmodal.io.store.variables import described, variable
from xmodal.modal.calibration.aims import Aim
from xmodal.modal.calibration.samples import PoolSamples
from xmodal.modal.calibration.statistics import RoundStatistics
from xmodal.modal.layout import Layout
from xmodal.modal.likelihood import (
    STANDARD_SHAPES,
    as_templates,
    shape_covariance,
    shape_response,
    shape_scores,
)
from xmodal.modal.primordial import shape_arrays
from xmodal.planning import activities
from xmodal.stages.basis import lazy_basis
from xmodal.stages.calibrate import Calibration
from xmodal.stages.injection import named_sources
from xmodal.stages.mode_response import mode_response
from xmodal.stages.monte_carlo import MonteCarlo
from xmodal.stages.projected import LazyScores, ProjectedAnalysis

# The variables of the group that are copied from `shape_arrays`, with their names there.
_COPIED_ARRAYS = {
    "k_functions": "k_functions",
    "primordial_power": "primordial_power",
    "shape_fisher": "fisher",
    "shape_loss": "loss",
}
_SCORES_BY_TABLE = {"data": "shape_scores", "simulations": "simulated_scores"}


@dataclass(frozen=True)
class _StandardShapes:
    """The `STANDARD_SHAPES` as templates: their `scores`, and the task of each full-sky ⟨β⟩."""

    scores: LazyScores
    full_sky_beta: Sequence[Delayed]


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
    if calibration.is_simulated:
        standard = _standard_shapes(projected, lazy_shapes)
        standard_beta = _simulate_standard_shapes(projected, standard)
        if lensing_beta is not None and not analysis.templates:
            # Without templates, the standard shapes say how well the bias must be known.
            bias = calibration.lensing_bias
            rounds = bias.run_rounds(calibration.monte_carlo, standard.scores)
            lensing_beta = bias.simulated_beta(rounds, standard.scores)
    else:
        standard_beta = []
    lazy_forms = _response_and_covariance(calibration, calibrated, lazy_shapes, standard_beta)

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


def _standard_shapes(projected: ProjectedAnalysis, shapes: Delayed) -> _StandardShapes:
    """Compute the expansions of the standard shapes, and hand them on as small inputs of tasks."""
    cache = active_cache()
    tau = _even_block(projected, "tau")
    (arrays,) = cache.compute(task(as_templates)(shapes, projected.labels, tau))
    saved = cache.checkpoint_small(arrays)
    scores = LazyScores(task(getitem)(saved, "weights"), task(getitem)(saved, "fisher"))
    beta = task(getitem)(saved, "beta")
    beta_by_shape = [task(getitem)(beta, row) for row in range(len(STANDARD_SHAPES))]
    return _StandardShapes(scores, beta_by_shape)


def _simulate_standard_shapes(
    projected: ProjectedAnalysis, standard: _StandardShapes
) -> list[Delayed]:
    """Return the task of each standard shape's ⟨β⟩ on the observed sky. No cut measures these."""
    sources = named_sources(STANDARD_SHAPES, projected.basis, projected.analysis)
    weights, fisher = standard.scores
    aims = [
        task(Aim.of_whole_templates)(source.probes, weights, fisher, {0: row})
        for row, source in enumerate(sources)
    ]
    rounds_by_shape = MonteCarlo(projected).run_rounds(
        "standard", activities.RESPONSE_OF_SHAPES, sources, aims
    )
    return [
        task(RoundStatistics.mean_beta)(rounds.statistics(), full_sky)
        for rounds, full_sky in zip(rounds_by_shape, standard.full_sky_beta, strict=True)
    ]


def _response_and_covariance(
    calibration: Calibration,
    calibrated: xr.Dataset,
    shapes: Delayed,
    standard_beta: Sequence[Delayed],
) -> Delayed:
    """Return the task of the variables `shape_response` and `shape_covariance`. A run saves them.

    `standard_beta` is the simulated ⟨β⟩ of each standard shape, or empty without simulations.
    """
    projected = calibration.projected
    labels = projected.labels
    monte_carlo = calibration.monte_carlo
    is_simulated = calibration.is_simulated
    gram, sky_fraction = mode_response(projected.basis, calibrated if is_simulated else None)
    even_gram = task(getitem)(gram, "even")
    tau_observed = _even_block(projected, "tau_observed")
    pools = monte_carlo.pools if is_simulated else []
    forms = {
        "shape_response": task(shape_response)(
            shapes, labels, even_gram, sky_fraction, standard_beta
        ),
        "shape_covariance": task(_shape_covariance)(shapes, labels, tau_observed, pools),
    }
    simulations_key = monte_carlo.rounds_key if is_simulated else []
    step = _step("forms", activities.LIKELIHOOD, projected, simulations_key)
    return active_cache().checkpoint(step, task(dict)(forms))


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


def _shape_covariance(
    shapes: Arrays, layout: Layout, tau: Floats, pools: Sequence[PoolSamples]
) -> Floats:
    return shape_covariance(shapes, layout, tau, [pool.to_arrays() for pool in pools])
