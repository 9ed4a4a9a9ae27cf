"""The cuts of a run: stability tests that repeat the analysis with fewer multipoles or fields.

Each cut has the basis that a run of its own would have, but measures the whole analysis's skies. So
the scatter of its shift from the whole analysis's amplitude is known too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import getitem
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.cuts import Cut
from xmodal.analysis.inputs import Analysis
from xmodal.analysis.roles import roles_in
from xmodal.core.types import Floats, Ints
from xmodal.engine.cache import active_cache
from xmodal.engine.step import Step
from xmodal.engine.tasks import call, task
from xmodal.errors import InputError
from xmodal.io.store.variables import described
from xmodal.modal.calibration.aims import Aim
from xmodal.modal.calibration.cuts import (
    AmplitudeWeights,
    predicted_covariance,
    sigma_of_shift,
    simulated_covariance,
)
from xmodal.modal.calibration.response_matrix import (
    StatisticsOfRows,
    WholeResponses,
    whole_responses,
)
from xmodal.modal.fisher import information
from xmodal.modal.fit import Estimator, LinearModel, Roles
from xmodal.planning import activities
from xmodal.stages.basis import lazy_basis, make_basis
from xmodal.stages.bispectra import load_templates, templates_of
from xmodal.stages.calibrate import Calibration
from xmodal.stages.estimate import linear_model, part_scores
from xmodal.stages.injection import InjectionSource, orthogonal_sources
from xmodal.stages.lensing_bias import LensingBias
from xmodal.stages.measure import Measurement, measure_cut
from xmodal.stages.monte_carlo import MonteCarlo
from xmodal.stages.project import expansion_keys_by_label, project
from xmodal.stages.projected import ProjectedAnalysis
from xmodal.stages.response_rounds import SourceRounds
from xmodal.stages.spectra import lazy_spectra, load_spectra
from xmodal.stages.survey import survey_of, workload_of

_SHIFT_REVISION = {"shift_revision": 2}  # raise it when the content of that checkpoint changes


def prepare_cuts(analysis: Analysis) -> list[ProjectedAnalysis]:
    """Make the basis, and project the templates, of each cut that leaves something out."""
    prepared = []
    for narrowed in analysis.narrowed:
        label = _cut_of(narrowed).label
        try:
            with active_cache().side_analysis(label):
                prepared.append(_project_cut(narrowed))
        except InputError as error:
            raise InputError(f"cuts: with {label}: {error}") from None
    return prepared


def measure_cuts(
    calibration: Calibration, calibrated: xr.Dataset, measurements: Mapping[str, Measurement]
) -> xr.Dataset:
    """Return the results of all cuts over (cut, template); NaN where a template has no signal.

    Each point of a scan counts as a template.

    Parameters
    ----------
    calibration, calibrated
        The calibration of the whole analysis, and the templates that it has given.
    measurements
        What the whole analysis has measured, by table: "data" or "simulations".
    """
    analysis = calibration.projected.analysis
    if not analysis.cuts:
        return xr.Dataset()
    (calibrated,) = active_cache().compute(calibrated)
    whole_model = linear_model(calibrated)
    assert isinstance(whole_model, LinearModel)  # the templates are loaded
    whole_fit = whole_model.standard_fit("")
    whole = _WholeFit(calibrated, whole_fit, whole_fit.sigma(whole_model.covariance))
    cuts = [
        _CutMeasurement(calibration, whole, projected, index)
        for index, projected in enumerate(calibration.monte_carlo.cuts)
    ]
    rounds = _rounds_for_cuts(calibration, cuts)
    if calibration.is_simulated and cuts:
        _ = calibration.pool_steps.samples_for_cuts  # now, since they belong to no single cut
    results = {_cut_of(cut.cut.analysis).label: cut.results(measurements, rounds) for cut in cuts}
    leaving_nothing_out = [cut.label for cut in analysis.cuts if cut.is_whole]
    if leaving_nothing_out:
        beta = {table: measurement.beta for table, measurement in measurements.items()}
        results |= dict.fromkeys(leaving_nothing_out, _whole_results(whole, beta, analysis))

    labels = [cut.label for cut in analysis.cuts]
    rows = [results[label].reindex(template=calibrated["template"].values) for label in labels]
    joined = xr.concat(rows, xr.DataArray(labels, dims="cut", name="cut"), data_vars="all")
    return described(joined.transpose(..., "cut", "template"))


def _rounds_for_cuts(
    calibration: Calibration, cuts: Sequence["_CutMeasurement"]
) -> list[SourceRounds]:
    """Return the whole analysis's rounds, with any more that the responses of its `cuts` need.

    The whole analysis does not use the further ones, so its results do not depend on its cuts.
    """
    if not (calibration.is_simulated and cuts):
        return []

    def demands(rounds: SourceRounds) -> list[Delayed]:
        by_cut = [cut.reused_statistics(rounds) for cut in cuts]
        return [reused.statistics for reused in by_cut if reused]

    return calibration.round_steps.run(
        "response", activities.RESPONSE_OF_CUTS, calibration.response_rounds, demands=demands
    )


def _cut_of(narrowed: Analysis) -> Cut:
    assert narrowed.cut is not None
    return narrowed.cut


def _project_cut(cut: Analysis) -> ProjectedAnalysis:
    """Make the basis of one cut, and project those of its templates that have signal in it."""
    spectra = load_spectra(cut)
    bispectra = load_templates(cut)
    try:
        basis = make_basis(spectra, bispectra, analysis=cut)
    except InputError:
        # Only now is it worth finding out which templates are zero.
        empty = _templates_without_signal(spectra, bispectra, cut)
        if not empty or len(empty) == len(bispectra):
            raise
        bispectra = bispectra.drop_vars(empty)
        basis = make_basis(spectra, bispectra, analysis=cut)
    templates = project(bispectra, basis, projection=cut.keys.basis.projection)
    return ProjectedAnalysis.of(templates, basis, cut)


def _templates_without_signal(
    spectra: xr.Dataset, bispectra: xr.Dataset, cut: Analysis
) -> list[str]:
    """Return the labels of the templates whose Fisher information in a cut is zero."""
    cache = active_cache()
    covariance = lazy_spectra(spectra).covariance
    templates = templates_of(bispectra, cut.keys.names, cut.keys.ranges)
    tasks = {
        template.key: task(dict)(fisher=task(information)(template.task, covariance))
        for template in templates.values()
    }
    step = Step("norms", None, survey_of(cut).settings)
    (norms,) = cache.compute(cache.checkpoint_each(step, tasks))
    return [label for label, template in templates.items() if not norms[template.key]["fisher"]]


class _WholeFit(NamedTuple):
    """The whole analysis's calibrated `templates`, the `estimator` of their amplitudes, and σ."""

    templates: xr.Dataset
    estimator: Estimator
    sigma: Floats


class _ReusedStatistics(NamedTuple):
    """The task of a source's `statistics` in a cut, and the `rows` of the cut's templates in it."""

    rows: list[int]
    statistics: Delayed


class _CutFit(NamedTuple):
    """How the amplitudes of a cut follow from its scores, and how well they are known.

    Attributes
    ----------
    estimator
        Takes scores by part, or whole-template scores as a single part.
    covariance
        The covariance of each template's two amplitudes, as in `modal.calibration.cuts`.
    response_error
        The relative Monte Carlo error of each template's response; None if it is not simulated.
    """

    estimator: Estimator
    covariance: Floats
    response_error: Floats | None


@dataclass(frozen=True)
class _CutMeasurement:
    """The amplitudes and the errors of one cut that leaves something out.

    Attributes
    ----------
    calibration, whole
        The calibration and the fit of the whole analysis.
    cut, cut_index
        The cut, and its place among those that measure the calibration's skies.
    """

    calibration: Calibration
    whole: _WholeFit
    cut: ProjectedAnalysis
    cut_index: int

    def results(
        self, whole: Mapping[str, Measurement], rounds: Sequence[SourceRounds]
    ) -> xr.Dataset:
        """Measure the `whole` analysis's skies again; return the cut's variables by template.

        `rounds` are those of `_rounds_for_cuts`.
        """
        cache = active_cache()
        cut = self.cut
        analysis = self.calibration.projected.analysis
        has_linear_term = workload_of(analysis).has_linear_term
        simulations = whole.get("simulations") if has_linear_term else None
        templates = cut.templates[["alpha_by_triplet", "correlation"]]
        with cache.side_analysis(_cut_of(cut.analysis).label):
            beta = {
                table: measure_cut(measured, cut.basis, cut.analysis, simulations=simulations)
                for table, measured in whole.items()
            }
            if analysis.lensing_bias != "ignore":
                templates["beta_lensing"] = cut.beta_variable("beta_lensing", self._lensing_beta())
            lazy_fit = self._fit(rounds)
        templates, fit, beta = cache.compute(templates, lazy_fit, beta)
        return _results_dataset(templates, fit, beta, analysis)

    def reused_statistics(self, rounds: SourceRounds) -> _ReusedStatistics | None:
        """Return what `rounds` of the whole analysis say of the cut's templates, if anything."""
        orthogonal = {entry.label for entry in self.cut.analysis.templates if entry.others}
        row_by_whole_row = {
            self._whole_rows[row]: row
            for row, label in enumerate(self._labels)
            if label not in orthogonal
        }
        row_by_index_in_source = {
            index: row_by_whole_row[whole_row]
            for index, whole_row in enumerate(rounds.source.rows)
            if whole_row in row_by_whole_row
        }
        if not row_by_index_in_source:
            return None
        aim = self._aim(rounds.source, row_by_index_in_source)
        statistics = rounds.statistics_for(aim, self.cut_index)
        return _ReusedStatistics(list(row_by_index_in_source.values()), statistics)

    @cached_property
    def _labels(self) -> list[str]:
        """The labels of the cut's templates, which may be fewer than the whole analysis's."""
        return self.cut.templates["template"].values.tolist()

    @cached_property
    def _whole_rows(self) -> Ints:
        """The row of each of the cut's templates among those of the whole analysis."""
        return self.whole.templates.get_index("template").get_indexer(self._labels)

    def _fit(self, rounds: Sequence[SourceRounds]) -> Delayed:
        """Return the task of the `_CutFit`."""
        calibration = self.calibration
        cut = self.cut
        predicted_response = _between_templates(cut.templates, "response")
        if calibration.is_simulated:
            response = task(whole_responses)(
                self._response_statistics(rounds), *cut.scores, predicted_response
            )
        else:
            response = task(WholeResponses)(predicted_response)
        score_covariance = _between_templates(cut.templates, "score_covariance")
        roles = roles_in(cut.analysis, self._labels)
        estimator = task(_estimator_of_cut)(response, score_covariance, task(Roles)(*roles))

        whole_weights = task(_weights_of_rows)(
            self.whole.estimator.weights[self._whole_rows], calibration.projected.scores.weights
        )
        cut_weights = task(Estimator.composed)(estimator, task(_as_one_part)(cut.scores.weights))
        if calibration.is_simulated:
            covariance = task(simulated_covariance)(
                calibration.pool_steps.samples_for_cuts, self.cut_index, whole_weights, cut_weights
            )
        else:
            cut_sigma = task(Estimator.sigma)(estimator, score_covariance[:, None, :, None])
            covariance = self._predicted_covariance(whole_weights, cut_weights, cut_sigma)
        return task(_CutFit)(estimator, covariance, task(getattr)(response, "relative_error"))

    def _response_statistics(self, whole_rounds: Sequence[SourceRounds]) -> list[Delayed]:
        """Return the tasks of some `StatisticsOfRows`, which together cover the cut's templates.

        Most use the rounds of the whole analysis. But a template that is made orthogonal to others
        is another shape in the cut, and needs rounds of its own.
        """
        whole_basis = self.calibration.projected.basis
        orthogonal = [
            SourceRounds(source, self._aim(source, dict(enumerate(source.rows))))
            for source in orthogonal_sources(self._labels, self.cut.analysis, whole_basis)
        ]
        new_rounds = self.calibration.round_steps.measured_by(self.cut).run(
            "response", activities.RESPONSE, orthogonal
        )
        tasks = [
            task(StatisticsOfRows)(rounds.source.rows, rounds.statistics()) for rounds in new_rounds
        ]
        for reused in filter(None, map(self.reused_statistics, whole_rounds)):
            tasks.append(task(StatisticsOfRows)(reused.rows, reused.statistics))
        return tasks

    def _aim(self, source: InjectionSource, rows: Mapping[int, int]) -> Delayed:
        weights, fisher = self.cut.scores
        return task(Aim.of_whole_templates)(source.probes, weights, fisher, rows)

    def _predicted_covariance(
        self, whole_weights: Delayed, cut_weights: Delayed, cut_sigma: Delayed
    ) -> Delayed:
        """Return the task of the two amplitudes' covariance without simulations. A run saves it."""
        whole = self.calibration.projected
        cut = self.cut
        covariance = task(predicted_covariance)(
            _weights_task(whole, whole_weights, self.whole.sigma[self._whole_rows]),
            _weights_task(cut, cut_weights, cut_sigma),
            list(_cut_of(cut.analysis).rows),
        )
        key = [
            [MonteCarlo(side).key, expansion_keys_by_label(side.templates)] for side in (whole, cut)
        ]
        step = Step("shift", activities.SHIFT_ERROR, [key, _SHIFT_REVISION])
        saved = active_cache().checkpoint(step, task(dict)(covariance=covariance))
        return task(getitem)(saved, "covariance")

    def _lensing_beta(self) -> Delayed:
        """Return the task of the mean β that lensing causes in the cut."""
        if not {"T", "E"} & set(self.cut.labels.fields):
            return call(np.zeros, shape=self.cut.labels.shape)
        bias = LensingBias.predict(self.cut)
        if not self.calibration.is_simulated:
            return bias.predicted
        return bias.simulated_beta(self.calibration.lensing_rounds, self.cut.scores, self.cut_index)


def _whole_results(
    whole: _WholeFit, beta: Mapping[str, xr.Dataset], analysis: Analysis
) -> xr.Dataset:
    """Return the variables of a cut that leaves nothing out, and so has no shift."""
    templates = whole.templates
    covariance = np.multiply.outer(whole.sigma**2, np.ones((2, 2)))
    response_error = None
    if "mask_response" in templates:
        response_error = (templates["mask_response_error"] / templates["mask_response"]).values
    (beta,) = active_cache().compute(beta)
    fit = _CutFit(whole.estimator, covariance, response_error)
    return _results_dataset(templates, fit, beta, analysis)


def _results_dataset(
    templates: xr.Dataset, fit: _CutFit, beta: Mapping[str, xr.Dataset], analysis: Analysis
) -> xr.Dataset:
    """Apply a cut's `fit` to its `beta`, and label the amplitudes and their σ by template."""
    estimator = fit.estimator

    def scores(measured: xr.DataArray) -> Floats:
        by_part = part_scores(measured, templates).transpose(..., "template", "part").values
        takes_parts = estimator.weights.shape[-1] > 1
        return by_part if takes_parts else by_part.sum(axis=-1, keepdims=True)

    results = xr.Dataset()
    if fit.response_error is not None:
        results["response_error"] = ("template", fit.response_error)
    results["sigma"] = ("template", np.sqrt(fit.covariance[:, 1, 1]))
    results["sigma_shift"] = ("template", sigma_of_shift(fit.covariance))
    results["correlation"] = templates["correlation"].reset_coords(drop=True)

    subtracted_scores = None
    if "beta_lensing" in templates:
        lensing_scores = scores(templates["beta_lensing"])
        results["lensing_bias"] = ("template", estimator.amplitudes(lensing_scores))
        if analysis.lensing_bias == "subtract":
            subtracted_scores = lensing_scores
    if "data" in beta:
        maps = beta["data"]
        fnl = estimator.amplitudes(scores(maps["beta"]), subtracted_scores)
        results = results.assign(fnl=(("map", "template"), fnl), map=maps["map"].variable)
    if "simulations" in beta:
        sims = beta["simulations"]
        fnl = estimator.amplitudes(scores(sims["beta"]))
        results = results.assign(fnl_simulated=(("sim", "template"), fnl), sim=sims["sim"].variable)
    return results


def _estimator_of_cut(response: WholeResponses, covariance: Floats, roles: Roles) -> Estimator:
    """Return the estimator of each template by itself, from the scores of whole templates."""
    return LinearModel.of_whole_templates(response.value, covariance, roles).standard_fit("")


def _weights_task(
    projected: ProjectedAnalysis, weights: Delayed, sigma: Floats | Delayed
) -> Delayed:
    """Return the task of the `AmplitudeWeights` of the whole analysis or of a cut."""
    basis = projected.basis
    return task(AmplitudeWeights)(
        projected.labels, lazy_basis(basis), lazy_spectra(basis), weights, sigma
    )


def _between_templates(templates: xr.Dataset, name: str) -> Floats:
    """Compute the matrix over parts `name`, summed to one of shape (template, template)."""
    matrix = templates[name].transpose("template", "part", "template2", "part2")
    (values,) = active_cache().compute(matrix.data)
    return values.sum(axis=(1, 3))


def _as_one_part(weights: Floats) -> Floats:
    """Turn the `weights` (template, part, β) into those of whole templates, (template, 1, β)."""
    return weights.sum(axis=1, keepdims=True)


def _weights_of_rows(estimator_weights: Floats, score_weights: Floats) -> Floats:
    """Return the weights (amplitude, β) that give some of an estimator's amplitudes from β."""
    return np.tensordot(estimator_weights, score_weights, 2)
