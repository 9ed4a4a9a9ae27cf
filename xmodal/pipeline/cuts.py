"""The cuts of a run: stability tests that repeat the analysis with fewer multipoles or fields.

Each cut has the basis that a run of its own would have, but measures the whole analysis's skies. So
the scatter of its shift from the whole analysis's amplitude is known too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import getitem

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.cuts import Cut
from xmodal.analysis.inputs import Analysis
from xmodal.core.types import Floats, Ints
from xmodal.engine.cache import active_cache
from xmodal.engine.step import Step
from xmodal.engine.tasks import call, task
from xmodal.errors import InputError
from xmodal.io.store.variables import described
from xmodal.modal.calibration.aims import Aim
from xmodal.modal.calibration.cuts import (
    CutErrors,
    Scores,
    cut_errors,
    predicted_covariance,
    simulated_covariance,
)
from xmodal.modal.calibration.response_matrix import (
    StatisticsOfRows,
    WholeResponses,
    whole_responses,
)
from xmodal.modal.fisher import information
from xmodal.modal.parts import template_totals
from xmodal.planning import activities
from xmodal.stages.basis import lazy_basis, make_basis
from xmodal.stages.bispectra import load_templates, templates_of
from xmodal.stages.calibrate import Calibration
from xmodal.stages.estimate import part_scores
from xmodal.stages.injection import InjectionSource, orthogonal_sources
from xmodal.stages.lensing_bias import LensingBias
from xmodal.stages.measure import Measurement, measure_cut
from xmodal.stages.monte_carlo import MonteCarlo
from xmodal.stages.project import expansion_keys_by_label, project
from xmodal.stages.projected import ProjectedAnalysis
from xmodal.stages.spectra import lazy_spectra, load_spectra
from xmodal.stages.survey import survey_of, workload_of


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
    results = {}
    for index, projected in enumerate(calibration.monte_carlo.cuts):
        label = _cut_of(projected.analysis).label
        cut_measurement = _CutMeasurement(calibration, calibrated, projected, index)
        results[label] = cut_measurement.results(measurements)
    leaving_nothing_out = [cut.label for cut in analysis.cuts if cut.is_whole]
    if leaving_nothing_out:
        beta = {table: measurement.beta for table, measurement in measurements.items()}
        results |= dict.fromkeys(leaving_nothing_out, _whole_results(calibrated, beta, analysis))

    labels = [cut.label for cut in analysis.cuts]
    rows = [results[label].reindex(template=calibrated["template"].values) for label in labels]
    joined = xr.concat(rows, xr.DataArray(labels, dims="cut", name="cut"), data_vars="all")
    return described(joined.transpose(..., "cut", "template"))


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


@dataclass(frozen=True)
class _CutMeasurement:
    """The amplitudes and the errors of one cut that leaves something out.

    Attributes
    ----------
    calibration, calibrated
        The calibration of the whole analysis, and the templates that it has given.
    cut, cut_index
        The cut, and its place among those that measure the calibration's skies.
    """

    calibration: Calibration
    calibrated: xr.Dataset
    cut: ProjectedAnalysis
    cut_index: int

    def results(self, whole: Mapping[str, Measurement]) -> xr.Dataset:
        """Measure the `whole` analysis's skies again; return the cut's variables by template."""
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
            lazy_errors = self._errors()
        templates, errors, beta = cache.compute(templates, lazy_errors, beta)
        return _results_dataset(templates, errors, beta, analysis)

    @cached_property
    def _labels(self) -> list[str]:
        """The labels of the cut's templates, which may be fewer than the whole analysis's."""
        return self.cut.templates["template"].values.tolist()

    @cached_property
    def _whole_rows(self) -> Ints:
        """The row of each of the cut's templates among those of the whole analysis."""
        return self.calibrated.get_index("template").get_indexer(self._labels)

    def _errors(self) -> Delayed:
        """Return the task of the `CutErrors`."""
        calibration = self.calibration
        whole_weights = task(_sum_over_parts)(
            calibration.projected.scores.weights, self._whole_rows
        )
        cut_weights = task(_sum_over_parts)(self.cut.scores.weights)
        predicted_response = _totals(self.cut.templates, "response")
        if calibration.is_simulated:
            response = task(whole_responses)(self._response_statistics(), predicted_response)
            covariance = task(simulated_covariance)(
                calibration.monte_carlo.pools, self.cut_index, whole_weights, cut_weights
            )
        else:
            response = task(WholeResponses)(predicted_response)
            covariance = self._predicted_covariance(whole_weights, cut_weights)
        whole_response = _totals(self.calibrated, "response")[self._whole_rows]
        return task(cut_errors)(covariance, whole_response, response)

    def _response_statistics(self) -> list[Delayed]:
        """Return the tasks of some `StatisticsOfRows`, which together cover the cut's templates.

        Most use the rounds of the whole analysis. But a template that is made orthogonal to others
        is another shape in the cut, and needs rounds of its own.
        """
        whole_basis = self.calibration.projected.basis
        orthogonal = orthogonal_sources(self._labels, self.cut.analysis, whole_basis)
        rows_with_new_rounds = {row for source in orthogonal for row in source.rows}
        other_rows = [row for row in range(len(self._labels)) if row not in rows_with_new_rounds]
        return self._run_new_rounds(orthogonal) + self._reuse_whole_rounds(other_rows)

    def _run_new_rounds(self, sources: Sequence[InjectionSource]) -> list[Delayed]:
        """Run rounds for sources of the cut alone; return the tasks of their statistics."""
        if not sources:
            return []
        aims = [self._aim(source, dict(enumerate(source.rows))) for source in sources]
        all_rounds = MonteCarlo(self.cut).run_rounds("response", activities.RESPONSE, sources, aims)
        return [
            task(StatisticsOfRows)(rounds.source.rows, rounds.statistics()) for rounds in all_rounds
        ]

    def _reuse_whole_rounds(self, rows: Sequence[int]) -> list[Delayed]:
        """Return the tasks of the statistics of these `rows`, from the whole analysis's rounds."""
        row_by_whole_row = {self._whole_rows[row]: row for row in rows}
        tasks = []
        for rounds in self.calibration.response_rounds:
            row_by_index_in_source = {
                index: row_by_whole_row[whole_row]
                for index, whole_row in enumerate(rounds.source.rows)
                if whole_row in row_by_whole_row
            }
            if not row_by_index_in_source:
                continue
            aim = self._aim(rounds.source, row_by_index_in_source)
            statistics = rounds.statistics_for(aim, self.cut_index)
            tasks.append(task(StatisticsOfRows)(list(row_by_index_in_source.values()), statistics))
        return tasks

    def _aim(self, source: InjectionSource, rows: Mapping[int, int]) -> Delayed:
        weights, fisher = self.cut.scores
        return task(Aim.of_whole_templates)(source.probes, weights, fisher, rows)

    def _predicted_covariance(self, whole_weights: Delayed, cut_weights: Delayed) -> Delayed:
        """Return the task of the two scores' covariance without simulations. A run saves it."""
        whole = self.calibration.projected
        cut = self.cut
        whole_variance = _totals(self.calibrated, "score_covariance")[self._whole_rows]
        cut_variance = _totals(cut.templates, "score_covariance")
        covariance = task(predicted_covariance)(
            _scores_task(whole, whole_weights, whole_variance),
            _scores_task(cut, cut_weights, cut_variance),
            list(_cut_of(cut.analysis).rows),
        )
        key = [
            [MonteCarlo(side).key, expansion_keys_by_label(side.templates)] for side in (whole, cut)
        ]
        step = Step("shift", activities.SHIFT_ERROR, key)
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
    calibrated: xr.Dataset, beta: Mapping[str, xr.Dataset], analysis: Analysis
) -> xr.Dataset:
    """Return the variables of a cut that leaves nothing out, and so has no shift."""
    response = _totals(calibrated, "response")
    covariance = np.multiply.outer(_totals(calibrated, "score_covariance"), np.ones((2, 2)))
    errors = cut_errors(covariance, response, WholeResponses(response))
    (beta,) = active_cache().compute(beta)
    results = _results_dataset(calibrated, errors, beta, analysis)
    if "mask_response" in calibrated:
        results["response_error"] = calibrated["mask_response_error"] / calibrated["mask_response"]
    return results.reset_coords(drop=True)


def _results_dataset(
    templates: xr.Dataset, errors: CutErrors, beta: Mapping[str, xr.Dataset], analysis: Analysis
) -> xr.Dataset:
    """Fit one cut's `templates` to its `beta`, and label the amplitudes with their `errors`."""
    results = xr.Dataset()
    if errors.response.relative_error is not None:
        results["response_error"] = ("template", errors.response.relative_error)
    results["sigma"] = ("template", errors.sigma)
    results["sigma_shift"] = ("template", errors.sigma_shift)
    results["correlation"] = templates["correlation"].reset_coords(drop=True)
    response = xr.DataArray(errors.response.value, dims="template")

    def amplitude(measured: xr.DataArray) -> xr.DataArray:
        return part_scores(measured, templates).sum("part") / response

    if "beta_lensing" in templates:
        results["lensing_bias"] = amplitude(templates["beta_lensing"])
    if "data" in beta:
        results["fnl"] = amplitude(beta["data"]["beta"])
        if analysis.lensing_bias == "subtract":
            results["fnl"] = results["fnl"] - results["lensing_bias"]
    if "simulations" in beta:
        results["fnl_simulated"] = amplitude(beta["simulations"]["beta"])
    return results.reset_coords(drop=True)


def _scores_task(projected: ProjectedAnalysis, weights: Delayed, variance: Floats) -> Delayed:
    basis = projected.basis
    return task(Scores)(projected.labels, lazy_basis(basis), lazy_spectra(basis), weights, variance)


def _totals(templates: xr.Dataset, name: str) -> Floats:
    """Compute the entry of each whole template with itself, in the matrix over parts `name`."""
    matrix = templates[name].transpose("template", "part", "template2", "part2")
    (values,) = active_cache().compute(matrix.data)
    return template_totals(values)


def _sum_over_parts(weights: Floats, rows: Ints | slice = slice(None)) -> Floats:
    """Turn the `weights` (template, part, β) into those of the whole templates in these `rows`."""
    return weights[rows].sum(axis=1)
