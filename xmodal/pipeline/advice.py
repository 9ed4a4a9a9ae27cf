"""What a run with isotropic weights would gain from optimal ones."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xmodal.analysis.inputs import Analysis
from xmodal.analysis.memory import tau_memory
from xmodal.core.basis import Basis
from xmodal.core.spectra import Spectra
from xmodal.core.types import Arrays, Floats
from xmodal.engine.cache import Step, active_cache, call
from xmodal.modal.layout import Layout
from xmodal.planning import activities
from xmodal.remarks import Remark, note
from xmodal.sky.footprint import Footprint
from xmodal.stages.basis import lazy_basis
from xmodal.stages.labels import ModeLabels
from xmodal.stages.project import keys_of
from xmodal.stages.spectra import lazy_spectra
from xmodal.stages.survey import survey_of, workload_of

_NOTABLE_GAIN = 0.1
_PATCHES = 4  # each costs as much as τ
_MOST_NAMED = 3


def weighting_advice(
    analysis: Analysis, basis: xr.Dataset, templates: xr.Dataset
) -> Iterator[Remark]:
    """A note, if optimal weighting would cut the σ of some template notably."""
    experiment, cache, survey = analysis.keys.experiment, active_cache(), survey_of(analysis)
    is_moot = analysis.is_optimal or analysis.keys.data.null or workload_of(analysis).is_uniform
    if is_moot or not templates.sizes["template"]:
        return
    if experiment.filter:  # what that removes is lost to any weighting, and is not known here
        return
    labels = ModeLabels.of(basis)
    key = [labels.identity, list(keys_of(templates).values()), survey.settings]
    step = Step("advice", activities.WEIGHTING_GAIN, key, memory=lambda *_: tau_memory(labels))
    inputs = survey.footprint, lazy_basis(basis), lazy_spectra(basis)
    alpha = cache.checkpoint_small({"alpha": labels.check(templates["alpha"], "alpha").values})
    (found,) = cache.compute(
        cache.checkpoint(step, call(_best_fisher, *inputs, alpha, layout=labels))
    )

    response, variance = (
        np.einsum("titj->t", templates[name].values) for name in ("response", "score_covariance")
    )
    is_known = (response > 0) & (variance > 0) & (found["fisher"] > 0)
    ratio = np.ones(len(response))
    ratio[is_known] = response[is_known] / np.sqrt((variance * found["fisher"])[is_known])
    worst = [k for k in np.argsort(ratio)[:_MOST_NAMED] if ratio[k] < 1 - _NOTABLE_GAIN]
    if worst:
        names = templates["template"].values
        listed = ", ".join(f"{1 - ratio[k]:.0%} for {names[k]}" for k in worst)
        yield note(
            "optimal-weighting-would-gain",
            f'With experiment.weighting = "optimal", sigma would fall by roughly {listed}.',
        )


def _best_fisher(
    footprint: Footprint, basis: Basis, spectra: Spectra, arrays: Arrays, layout: Layout
) -> Arrays:
    coverage, alpha = footprint.optimal_coverage(_PATCHES), layout.unpad(arrays["alpha"])
    fisher: Floats = np.zeros(len(arrays["alpha"]))
    for parity, modes in layout.modes.items():
        amplitudes = alpha[parity] * modes.multiplicity
        tau = coverage.optimal_tau(basis, spectra, modes)
        fisher += np.einsum("tm,tm->t", amplitudes @ tau, amplitudes) / 6
    return {"fisher": fisher}
