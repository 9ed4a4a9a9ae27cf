"""The response of the estimator to each template on the observed sky."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from xmodal.analysis.file import plain, require_cosmology
from xmodal.analysis.inputs import Analysis, AnalysisLike, read_analysis
from xmodal.analysis.limits import batch_memory
from xmodal.core.basis import Basis
from xmodal.core.spectra import Spectra
from xmodal.core.types import Arrays, Floats
from xmodal.engine.cache import Step, active_cache, call, task
from xmodal.io.variables import Labelled, as_dataset, variable
from xmodal.modal.beta import BetaIntegrals
from xmodal.modal.injection import Injection
from xmodal.modal.layout import Layout
from xmodal.modal.projection import mean_beta
from xmodal.modal.response import correct_response, default_rounds, response_round
from xmodal.sky.instrument import Instrument
from xmodal.sky.weighting import Weighting
from xmodal.stages.basis import lazy_basis
from xmodal.stages.estimate import aligned_templates, part_scores
from xmodal.stages.labels import ModeLabels, lazy_arrays
from xmodal.stages.measure import lazy_integrals
from xmodal.stages.project import keys_of
from xmodal.stages.simulate import alpha_of
from xmodal.stages.spectra import lazy_spectra
from xmodal.stages.survey import survey_of
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.secondary import lensing_template

_FEWEST_GROUPS = 4  # of rounds; each is one checkpoint for each template
_GROUP_LMAX = 400  # from here on a round is worth a task of its own


def calibrate(templates: Labelled, basis: Labelled, analysis: AnalysisLike) -> xr.Dataset:
    """The result of `project`, normalised by the response of an analysis's mask and weighting.

    That response takes the place of F in Eqs. (3.19) and (5.10). It is measured by simulation, and
    `mask_response` is its ratio to that by the sky fraction. On the whole sky nothing changes.

    Examples
    --------
    >>> templates = xm.project(xm.load_templates(analysis), tree["basis"])
    >>> xm.calibrate(templates, tree["basis"], analysis)["mask_response"].dims
    ('template',)
    """
    templates, basis = aligned_templates(as_dataset(templates)), as_dataset(basis)
    analysis, labels = read_analysis(analysis, templates=False), ModeLabels.of(basis)
    keys, survey, lmax = keys_of(templates), survey_of(analysis), analysis.keys.lmax
    rounds, precision = analysis.keys.simulations.response_rounds, analysis.keys.compute.precision
    rounds = default_rounds(lmax) if rounds is None else rounds
    if labels.sky != "masked" or not rounds or not keys:
        return templates
    count = min(max(_FEWEST_GROUPS, rounds * lmax // _GROUP_LMAX), rounds)
    items = {
        f"{key}-{group}": (row, range(group, rounds, count))
        for group in range(count)
        for row, key in enumerate(keys.values())
    }
    step = Step(
        "response",
        "Response to the mask",
        [labels.identity, survey.settings, rounds, precision],
        batch=len(keys),
        memory=lambda *_: batch_memory(analysis, labels, 4, injects=True),
        counts="responses to the mask",
    )
    inputs = lazy_integrals(basis, precision), survey.instrument, survey.weighting
    results = active_cache().map(step, _rounds, items, *inputs, alpha_of(templates, labels))
    by_template = [f"{key}-{group}" for key in keys.values() for group in range(count)]
    shape = len(keys), rounds, 2, *labels.shape
    values = da.from_delayed(task(_stacked)(results.load(by_template), shape), shape, float)
    beta = labels.dataset({"beta": variable("beta", values, ["injected", "round", "sky"])})["beta"]
    scores = part_scores(beta, templates).transpose("sky", "round", "template", "part", ...)
    templates = templates.sel(template2=list(keys))
    fisher = templates["fisher"].transpose("template", "part", "template2", "part2").data
    found = task(correct_response)(fisher, basis["sky_fraction"].data, scores.data)
    shapes = dict.fromkeys(["mask_response", "mask_response_error"], (len(keys),))
    arrays = lazy_arrays(found, {"response": fisher.shape, **shapes})
    return templates.assign({name: variable(name, own) for name, own in arrays.items()})


def lensing_beta(analysis: Analysis, basis: xr.Dataset) -> xr.DataArray:
    """The mean β that lensing causes."""
    labels, cosmology = (
        ModeLabels.of(basis),
        require_cosmology(analysis.keys, "theory.lensing_bias"),
    )
    work = call(
        _lensing, lazy_basis(basis), lazy_spectra(basis), layout=labels, cosmology=cosmology
    )
    step = Step("lensing", "Lensing bias", [labels.identity, plain(analysis.keys.theory.cosmology)])
    values = lazy_arrays(active_cache().once(step, work), {"beta": labels.shape})["beta"]
    return labels.dataset({"beta_lensing": variable("beta_lensing", values)})["beta_lensing"]


def _lensing(basis: Basis, spectra: Spectra, layout: Layout, cosmology: Cosmology) -> Arrays:
    template = lensing_template(cosmology, layout.fields, basis.covariance.lmax)
    return {"beta": mean_beta(template, layout, basis, spectra.coverage.sky_fraction)}


def _rounds(
    items: Sequence[tuple[int, range]],
    integrals: BetaIntegrals,
    instrument: Instrument,
    weighting: Weighting,
    alpha: Floats,
) -> Iterator[Arrays]:
    """⟨β⟩ (round, 2, parity, triplet, mode) of each item: a row of `alpha`, and some rounds."""
    whole, modes = np.ones((1, alpha.shape[1])), (integrals.layout, integrals.basis)
    measure = partial(response_round, integrals, instrument, weighting)
    for numbers, group in itertools.groupby(items, key=lambda item: item[1]):
        injections = [Injection.from_alpha(*modes, alpha[[row]], whole) for row, _ in group]
        found = [list(measure(injections, number)) for number in numbers]
        yield from ({"beta": beta} for beta in np.swapaxes(found, 0, 1))


def _stacked(results: Sequence[Arrays], shape: tuple[int, ...]) -> Floats:
    return np.concatenate([arrays["beta"] for arrays in results]).reshape(shape)
