"""What a run with a primordial basis stores for `likelihood`."""

from collections.abc import Mapping
from dataclasses import replace
from operator import getitem
from typing import Any

import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.file import plain, require_cosmology
from xmodal.analysis.memory import shapes_memory
from xmodal.engine.cache import Step, active_cache, call, task
from xmodal.io.store.variables import described, variable
from xmodal.modal.calibration.rounds import Aim, Rounds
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
from xmodal.stages.reconstruct import response_gram

_KEPT = {"k_functions": "k_functions", "primordial_power": "primordial_power"}
_KEPT |= {"shape_fisher": "fisher", "shape_loss": "loss"}


def likelihood_group(
    calibration: Calibration, calibrated: xr.Dataset, beta: Mapping[str, xr.Dataset]
) -> xr.Dataset:
    """That group of the store; empty for any other kind of basis.

    `calibrated` are the templates that `calibration` gives, and `beta` is by table.
    """
    analysis, labels, cache = calibration.analysis, calibration.labels, active_cache()
    if analysis.keys.basis.kind != "primordial":
        return xr.Dataset()
    basis, cosmology = calibration.basis, require_cosmology(analysis.keys, "a primordial basis")
    tau, observed = (_even(labels.unpad_matrix(basis[name])) for name in ("tau", "tau_observed"))
    key = [labels.identity, plain(analysis.keys.theory.cosmology)]
    step = Step(
        "shapes", activities.PRIMORDIAL_SHAPES, key, memory=lambda *_: shapes_memory(labels)
    )
    shapes = cache.checkpoint(
        step, call(shape_arrays, labels, lazy_basis(basis), tau, cosmology=cosmology)
    )

    lensing = calibrated["beta_lensing"].data if "beta_lensing" in calibrated else None
    pools, means, is_measured = [], [], calibration.is_measured
    if is_measured:
        (standard,) = cache.compute(task(as_templates)(shapes, labels, tau))
        pools, means = (
            calibration.pools,
            _standard_means(calibration, cache.checkpoint_small(standard)),
        )
        if lensing is not None and not analysis.templates:
            lensing = _lensing(calibration, cache.checkpoint_small(standard))
    gram, fraction = response_gram(basis, calibrated if is_measured else None)
    forms = {
        "shape_response": task(shape_response)(shapes, labels, _even(gram), fraction, means),
        "shape_covariance": task(shape_covariance)(shapes, labels, observed, pools),
    }
    key += calibration.rounds_key * is_measured
    step = replace(step, kind="forms", activity=activities.LIKELIHOOD, key=key)
    shapes, forms, lensing, beta = cache.compute(
        shapes, cache.checkpoint(step, task(dict)(forms)), lensing, beta
    )

    arrays = {name: shapes[own] for name, own in _KEPT.items()} | forms
    if lensing is not None:
        arrays["lensing_scores"] = shape_scores(shapes, labels, lensing)
    group = xr.Dataset(
        {name: variable(name, own) for name, own in arrays.items()}, {"k": shapes["k"]}
    )
    for name, table in (("shape_scores", "data"), ("simulated_scores", "simulations")):
        if table in beta:
            own, dim = beta[table]["beta"], str(beta[table]["beta"].dims[0])
            group[name] = variable(name, shape_scores(shapes, labels, own.values), [dim])
            group = group.assign_coords({dim: own[dim].variable})
    attrs = {name: float(shapes[name]) for name in ("horizon", "knee")}
    return described(group).assign_attrs(attrs, lensing_bias=analysis.lensing_bias)


def _standard_means(calibration: Calibration, standard: Any) -> list[Delayed]:
    """⟨β⟩ of the standard shapes on the observed sky."""
    sources = named_sources(STANDARD_SHAPES, calibration.basis, calibration.analysis)
    inputs = standard["weights"], standard["fisher"]
    aims = [task(Aim.of_wholes)(own.probes, *inputs, {0: row}) for row, own in enumerate(sources)]
    results = replace(calibration, cuts=()).rounds(
        "standard", activities.RESPONSE_OF_SHAPES, sources, aims
    )
    rounds = map(task(Rounds.of), (own.probes for own in sources), aims, results)
    return [task(Rounds.mean_beta)(own, standard["beta"][row]) for row, own in enumerate(rounds)]


def _lensing(calibration: Calibration, standard: Any) -> Delayed:
    """⟨β⟩ of lensing, where there are no templates to say how well it must be known."""
    (source,) = named_sources(["lensing"], calibration.basis, calibration.analysis)
    full = calibration.lensing_by_fraction[1]
    aim = task(Aim.of_bias)(source.probes, standard["weights"], standard["fisher"], full)
    (results,) = calibration.rounds("bias", activities.SIMULATED_LENSING_BIAS, [source], [aim])
    return task(Rounds.mean_beta)(task(Rounds.of)(source.probes, aim, results), full)


def _even(by_parity: Any) -> Delayed:
    return task(getitem)(by_parity, "even")
