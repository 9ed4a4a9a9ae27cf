"""An estimate of what a run with isotropic weighting would gain from optimal weighting."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xmodal.analysis.inputs import Analysis
from xmodal.analysis.memory import tau_memory
from xmodal.core.basis import Basis
from xmodal.core.spectra import Spectra
from xmodal.core.types import Arrays, Floats
from xmodal.engine.cache import active_cache
from xmodal.engine.step import Step
from xmodal.engine.tasks import call
from xmodal.modal.layout import Layout
from xmodal.modal.parts import template_totals
from xmodal.planning import activities
from xmodal.remarks import Remark, note
from xmodal.sky.footprint import Footprint
from xmodal.stages.basis import lazy_basis
from xmodal.stages.labels import ModeLabels
from xmodal.stages.project import expansion_keys_by_label
from xmodal.stages.spectra import lazy_spectra
from xmodal.stages.survey import survey_of, workload_of

_NOTABLE_GAIN = 0.1  # as a fraction of σ
_PATCH_COUNT = 4  # each patch is as expensive as τ
_MOST_TEMPLATES_NAMED = 3


def weighting_advice(
    analysis: Analysis, basis: xr.Dataset, templates: xr.Dataset
) -> Iterator[Remark]:
    """Yield a note if optimal weighting would reduce the σ of some template notably."""
    if not (templates.sizes["template"] and _can_estimate_gain(analysis)):
        return
    ratios = _sigma_ratios(templates, _optimal_fisher(analysis, basis, templates))
    labels = templates["template"].values
    gains = [
        f"{1 - ratios[index]:.0%} for {labels[index]}"
        for index in np.argsort(ratios)[:_MOST_TEMPLATES_NAMED]
        if ratios[index] < 1 - _NOTABLE_GAIN
    ]
    if gains:
        yield note(
            "optimal-weighting-would-gain",
            'Setting experiment.weighting = "optimal" (a Wiener filter) would reduce sigma by '
            f"roughly {', '.join(gains)}.",
        )


def _can_estimate_gain(analysis: Analysis) -> bool:
    """Return whether optimal weighting would differ from the analysis's in a predictable way."""
    if analysis.is_optimal or analysis.keys.data.null or workload_of(analysis).is_uniform:
        return False
    # What a filter removes is lost to any weighting, and is not known here.
    return not analysis.keys.experiment.filter


def _sigma_ratios(templates: xr.Dataset, optimal_fisher: Floats) -> Floats:
    """Return each template's optimal σ over its present σ; 1 where either is unknown."""
    response = template_totals(templates["response"].values)
    variance = template_totals(templates["score_covariance"].values)
    is_known = (response > 0) & (variance > 0) & (optimal_fisher > 0)
    ratios = np.ones(len(response))
    # The present σ is √variance / response, and the optimal one is 1 / √F.
    ratios[is_known] = response[is_known] / np.sqrt(variance[is_known] * optimal_fisher[is_known])
    return ratios


def _optimal_fisher(analysis: Analysis, basis: xr.Dataset, templates: xr.Dataset) -> Floats:
    """Compute or load each template's Fisher information under optimal weighting."""
    cache = active_cache()
    survey = survey_of(analysis)
    layout = ModeLabels.of(basis)
    key = [layout.identity, list(expansion_keys_by_label(templates).values()), survey.settings]
    step = Step("advice", activities.WEIGHTING_GAIN, key, task_bytes=lambda *_: tau_memory(layout))
    inputs = (survey.footprint, lazy_basis(basis), lazy_spectra(basis))
    alpha = cache.checkpoint_small({"alpha": layout.check(templates["alpha"], "alpha").values})
    work = call(_fisher_by_patches, *inputs, alpha, layout=layout)
    (arrays,) = cache.compute(cache.checkpoint(step, work))
    return arrays["fisher"]


def _fisher_by_patches(
    footprint: Footprint, basis: Basis, spectra: Spectra, arrays: Arrays, layout: Layout
) -> Arrays:
    """Return "fisher" (template), F = Σ nα τ nα / 6, for the "alpha" in `arrays`.

    τ is that of optimal weighting, with the sky approximated by a few patches of equal depth. n is
    the number of orderings of a mode's triplet.
    """
    coverage = footprint.optimal_coverage(_PATCH_COUNT)
    alpha = layout.unpad(arrays["alpha"])
    fisher: Floats = np.zeros(len(arrays["alpha"]))
    for parity, modes in layout.modes.items():
        amplitudes = alpha[parity] * modes.multiplicity
        tau = coverage.optimal_tau(basis, spectra, modes)
        fisher += np.einsum("tm,tm->t", amplitudes @ tau, amplitudes) / 6
    return {"fisher": fisher}
