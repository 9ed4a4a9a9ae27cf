"""The cuts of a run. Each measures the same skies with the basis of a run of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import getitem

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.inputs import Analysis
from xmodal.core.types import Arrays, Floats, Ints
from xmodal.engine.cache import Step, active_cache, call, task
from xmodal.errors import InputError
from xmodal.io.store.variables import described
from xmodal.modal.calibration.cuts import (
    Scores,
    predicted_covariance,
    shift_errors,
    simulated_covariance,
)
from xmodal.modal.calibration.rounds import Aim, Rounds, whole_responses
from xmodal.modal.fisher import information
from xmodal.planning import activities
from xmodal.stages.basis import lazy_basis, make_basis
from xmodal.stages.bispectra import load_templates, templates_of
from xmodal.stages.calibrate import Calibration
from xmodal.stages.estimate import part_scores
from xmodal.stages.injection import Source, orthogonal_sources
from xmodal.stages.measure import measure_again
from xmodal.stages.project import keys_of, project
from xmodal.stages.spectra import lazy_spectra, load_spectra
from xmodal.stages.survey import survey_of, workload_of


def prepare_cuts(analysis: Analysis) -> list[Calibration]:
    """The basis and the projected templates of each cut that leaves something out."""
    prepared = []
    for own in analysis.narrowed:
        assert own.cut is not None
        try:
            with active_cache().side_analysis(own.cut.label):
                prepared.append(_prepare(own))
        except InputError as error:
            raise InputError(f"cuts: with {own.cut.label}: {error}") from None
    return prepared


def _prepare(cut: Analysis) -> Calibration:
    spectra, bispectra = load_spectra(cut), load_templates(cut)
    try:
        basis = make_basis(spectra, bispectra, analysis=cut)
    except InputError:  # which templates are zero is worth finding out only now
        if not (empty := _empty_templates(spectra, bispectra, cut)) or len(empty) == len(bispectra):
            raise
        basis = make_basis(spectra, bispectra := bispectra.drop_vars(empty), analysis=cut)
    return Calibration.of(
        project(bispectra, basis, projection=cut.keys.basis.projection), basis, cut
    )


def _empty_templates(spectra: xr.Dataset, bispectra: xr.Dataset, cut: Analysis) -> list[str]:
    cache, covariance = active_cache(), lazy_spectra(spectra).covariance
    templates = templates_of(bispectra, cut.keys.names, cut.keys.ranges)
    tasks = {
        t.key: task(dict)(fisher=task(information)(t.task, covariance)) for t in templates.values()
    }
    (found,) = cache.compute(
        cache.checkpoint_each(Step("norms", None, survey_of(cut).settings), tasks)
    )
    return [label for label, own in templates.items() if not found[own.key]["fisher"]]


def measure_cuts(
    whole: Calibration, calibrated: xr.Dataset, beta: Mapping[str, xr.Dataset]
) -> xr.Dataset:
    """The results of all cuts over (cut, template), scans included; NaN where there is no signal.

    `calibrated` are the templates of the `whole` analysis, and `beta` what it has measured.
    """
    analysis, cache = whole.analysis, active_cache()
    if not analysis.cuts:
        return xr.Dataset()
    (calibrated,) = cache.compute(calibrated)
    found = {}
    for index, own in enumerate(whole.cuts):
        assert own.analysis.cut is not None
        found[own.analysis.cut.label] = _Cut(whole, calibrated, own, index).results(beta)
    if any(cut.is_whole for cut in analysis.cuts):
        response = _diagonal(calibrated, "response")
        covariance = np.multiply.outer(_diagonal(calibrated, "score_covariance"), np.ones((2, 2)))
        arrays = {"response": response, **shift_errors(covariance, response, response)}
        same = _amplitudes(calibrated, arrays, cache.compute(beta)[0], analysis)
        found |= {cut.label: same for cut in analysis.cuts if cut.is_whole}
    labels = [cut.label for cut in analysis.cuts]
    rows = [found[label].reindex(template=calibrated["template"].values) for label in labels]
    joined = xr.concat(rows, xr.DataArray(labels, dims="cut", name="cut"), data_vars="all")
    return described(joined.transpose(..., "cut", "template"))


@dataclass(frozen=True)
class _Cut:
    """The cut number `index` of the `whole` analysis, whose templates are `calibrated`."""

    whole: Calibration
    calibrated: xr.Dataset
    own: Calibration
    index: int

    def results(self, whole_beta: Mapping[str, xr.Dataset]) -> xr.Dataset:
        """Its amplitudes and errors."""
        cache, own, analysis = active_cache(), self.own, self.whole.analysis
        assert own.analysis.cut is not None
        linear = whole_beta.get("simulations") if workload_of(analysis).has_linear_term else None
        templates = own.templates[["alpha_by_triplet", "correlation"]]
        with cache.side_analysis(own.analysis.cut.label):
            beta = {
                table: measure_again(skies, own.basis, own.analysis, simulations=linear)
                for table, skies in whole_beta.items()
            }
            if analysis.lensing_bias != "ignore":
                templates["beta_lensing"] = own.labelled("beta_lensing", self._lensing())
            arrays = self._errors()
        templates, errors, beta = cache.compute(templates, arrays, beta)
        return _amplitudes(templates, errors, beta, analysis)

    def _errors(self) -> Delayed:
        """The "response" of its scores and its "response_accuracy", with their `shift_errors`."""
        whole, own, name = self.whole, self.own, f"cut {self.index}"
        labels = own.templates["template"].values.tolist()
        places = self.calibrated.get_index("template").get_indexer(labels)
        whole_weights, guess = task(_summed)(whole.weights, places), _diagonal(own.templates)
        if whole.is_measured:
            response = task(whole_responses)(self._rounds(labels, places), guess)
            weights = whole_weights, task(_summed)(own.weights)
            covariance = task(simulated_covariance)(whole.pools, name, *weights)
        else:
            response = {"response": guess}
            covariance = self._predicted_covariance(whole_weights, places)
        return task(_with_errors)(response, covariance, _diagonal(self.calibrated)[places])

    def _rounds(self, labels: list[str], places: Ints) -> list[tuple[list[int], Delayed]]:
        """The rows of some of its templates, each with their `Rounds`."""
        whole, own, found = self.whole, self.own, []

        def aim(source: Source, rows: Mapping[int, int]) -> Delayed:
            return task(Aim.of_wholes)(source.probes, own.weights, own.fisher, rows)

        # What is orthogonal to other templates is another shape here, and needs rounds of its own.
        sources = orthogonal_sources(labels, own.analysis, whole.basis)
        aims = [aim(source, dict(enumerate(source.rows))) for source in sources]
        results = own.rounds("response", activities.RESPONSE, sources, aims) if sources else []
        for source, *inputs in zip(sources, aims, results, strict=True):
            found.append((list(source.rows), task(Rounds.of)(source.probes, *inputs)))
        apart = {row for source in sources for row in source.rows}
        shared = {place: row for row, place in enumerate(places) if row not in apart}
        for source, done in zip(*whole.response_rounds, strict=True):
            if rows := {k: shared[place] for k, place in enumerate(source.rows) if place in shared}:
                rounds = task(Rounds.of)(
                    source.probes, aim(source, rows), done, f"cut {self.index}"
                )
                found.append((list(rows.values()), rounds))
        return found

    def _predicted_covariance(self, whole_weights: Delayed, places: Ints) -> Delayed:
        whole, own = self.whole, self.own
        variances = (_diagonal(t, "score_covariance") for t in (self.calibrated, own.templates))
        sides = [
            task(Scores)(side.labels, lazy_basis(side.basis), lazy_spectra(side.basis), *more)
            for side, *more in (
                (whole, whole_weights, next(variances)[places]),
                (own, task(_summed)(own.weights), next(variances)),
            )
        ]
        assert own.analysis.cut is not None
        work = task(_named)(task(predicted_covariance)(*sides, list(own.analysis.cut.rows)))
        key = [[side.key, keys_of(side.templates)] for side in (whole, own)]
        saved = active_cache().checkpoint(Step("shift", activities.SHIFT_ERROR, key), work)
        return task(getitem)(saved, "covariance")

    def _lensing(self) -> Delayed:
        if not {"T", "E"} & set(self.own.labels.fields):
            return call(np.zeros, shape=self.own.labels.shape)
        by_fraction, full_sky = self.own.lensing_by_fraction
        if not self.whole.is_measured:
            return by_fraction
        source, results = self.whole.lensing_rounds
        aim = task(Aim.of_bias)(source.probes, self.own.weights, self.own.fisher, full_sky)
        rounds = task(Rounds.of)(source.probes, aim, results, f"cut {self.index}")
        return task(Rounds.mean_beta)(rounds, full_sky)


def _amplitudes(
    templates: xr.Dataset, arrays: Arrays, beta: Mapping[str, xr.Dataset], analysis: Analysis
) -> xr.Dataset:
    found = xr.Dataset({name: ("template", own) for name, own in arrays.items()})
    found["correlation"] = templates["correlation"].reset_coords(drop=True)

    def amplitude(own: xr.DataArray) -> xr.DataArray:
        return part_scores(own, templates).sum("part") / found["response"]

    if "beta_lensing" in templates:
        found["lensing_bias"] = amplitude(templates["beta_lensing"])
    if "data" in beta:
        found["fnl"] = amplitude(beta["data"]["beta"])
        if analysis.lensing_bias == "subtract":
            found["fnl"] = found["fnl"] - found["lensing_bias"]
    if "simulations" in beta:
        found["fnl_simulated"] = amplitude(beta["simulations"]["beta"])
    if "mask_response" in templates:
        found["response_error"] = templates["mask_response_error"] / templates["mask_response"]
    return found.drop_vars("response").reset_coords(drop=True)


def _diagonal(templates: xr.Dataset, name: str = "response") -> Floats:
    """Of each whole template with itself."""
    matrix = templates[name].transpose("template", "part", "template2", "part2")
    return np.einsum("titj->t", *active_cache().compute(matrix.data))


def _summed(weights: Floats, rows: Sequence[int] | slice = slice(None)) -> Floats:
    return weights[rows].sum(axis=1)


def _named(covariance: Floats) -> Arrays:
    return {"covariance": covariance}


def _with_errors(response: Arrays, covariance: Floats, whole_response: Floats) -> Arrays:
    return {**response, **shift_errors(covariance, whole_response, response["response"])}
