"""The remarks on a finished run: notes on what it assumed, gathered with all its warnings."""

from collections.abc import Iterator, Sequence

import numpy as np

from xmodal.analysis.channel_keys import remarks_of_channel
from xmodal.analysis.inputs import Analysis
from xmodal.engine.cache import active_cache
from xmodal.engine.step import Step
from xmodal.engine.tasks import call
from xmodal.pipeline.advice import weighting_advice
from xmodal.pipeline.blind_test import blind_test_notes
from xmodal.pipeline.contaminant_remarks import contaminant_remarks
from xmodal.pipeline.merging import merge_notes, merge_warnings
from xmodal.pipeline.result_warnings import count_repeats, result_warnings
from xmodal.pipeline.results import RunResults
from xmodal.pipeline.sky_warnings import sky_warnings
from xmodal.planning import activities
from xmodal.remarks import Level, Remark, note, remarks_from_array, warning
from xmodal.sky.checks.leakage import leakage_ratio
from xmodal.sky.optimal.solver import Plan
from xmodal.stages.foreground_maps import foreground_remarks
from xmodal.stages.labels import sky_coverage_of
from xmodal.stages.survey import apart_from_whole, survey_of, workload_of
from xmodal.stages.uncovered import uncovered_signal_warnings

_NOTABLE_LEAKAGE = 0.1  # of the B power, signal plus noise


def remarks_on(results: RunResults) -> list[Remark]:
    """Return all notes and warnings on a finished run."""
    analysis = results.analysis
    leakage = [
        remark
        for observer in analysis.observers
        for remark in remarks_of_channel(_leakage_remarks(observer), observer.channel)
    ]
    remarks = [
        *survey_of(analysis).remarks(),
        *_optimal_weighting_notes(analysis),
        *_input_notes(analysis),
        *foreground_remarks(analysis),
        *contaminant_remarks(results),
        *leakage,
        *_repeated_map_notes(results),
        *_normalisation_notes(results),
        *_degeneracy_notes(results),
        *blind_test_notes(results),
        *weighting_advice(analysis),
        *_missing_bins_notes(analysis),
        *_reading_remarks(results),
    ]
    remarks += uncovered_signal_warnings(analysis, results.basis, results.templates)
    remarks += result_warnings(results)
    remarks += sky_warnings(results)
    return remarks


def remarks_as_attrs(remarks: Sequence[Remark]) -> dict[str, list[str]]:
    """Return the attributes `notes` and `warnings` of a store, which are lists of sentences."""
    return {
        "notes": merge_notes(remark for remark in remarks if remark.level is Level.NOTE),
        "warnings": merge_warnings(remark for remark in remarks if remark.level is Level.WARNING),
    }


def _reading_remarks(results: RunResults) -> Iterator[Remark]:
    """Yield the remarks on how each measured sky was read."""
    for records in results.records.values():
        for record in records:
            yield from remarks_from_array(record.get("remarks", ()))


def _missing_bins_notes(analysis: Analysis) -> Iterator[Remark]:
    """Yield a note if a store of an earlier release cannot gain its binned bispectrum."""
    if names := workload_of(analysis).skies_without_bins:
        yield note(
            "bins-not-measured",
            "There is no binned bispectrum, since an earlier release measured skies that are gone "
            f"or not listed, such as {names[0]}. List all {len(names)} again to get it.",
        )


def _leakage_remarks(analysis: Analysis) -> Iterator[Remark]:
    """Yield a remark on each B mode in use into which a mask may leak E modes."""
    keys = analysis.keys
    can_leak = keys.b_modes and not (analysis.is_optimal or keys.data.null)
    if can_leak and not workload_of(analysis).is_uniform:
        for b_mode in keys.b_modes:
            yield from _leakage_into(b_mode, analysis)


def _leakage_into(b_mode: str, analysis: Analysis) -> Iterator[Remark]:
    """Yield a note on how much the mask leaks from E into B, or a warning if that is much."""
    keys = analysis.keys
    cache = active_cache()
    survey = survey_of(analysis)
    # The key for the CMB's B is that of earlier releases.
    key = [survey.settings] if b_mode == "B" else [survey.settings, b_mode]
    step = Step("leakage", activities.LEAKAGE, key)
    work = call(leakage_ratio, survey.instrument, survey.isotropic, b_mode=b_mode)
    with apart_from_whole(analysis):
        (leakage,) = cache.compute(cache.checkpoint(step, work))

    ratio = leakage["ratio"]  # over the range of ℓ of B
    worst_ell = keys.fields[b_mode].lmin + ratio.argmax()
    e_mode, _ = keys.observables.of(b_mode).fields
    fact = (
        f"The mask leaks {e_mode} into {b_mode}. Relative to the signal plus noise in {b_mode}, "
        "the leaked power has a "
        f"median of {np.median(ratio):.2g} and a maximum of {ratio.max():.2g} (ell = {worst_ell})."
    )
    # Leakage adds scatter, but no bias. Errors from simulations include it.
    if ratio.max() < _NOTABLE_LEAKAGE or keys.simulations.errors:
        yield note("e-to-b-leakage", fact)
        return
    remedy = "Apodise the mask" if keys.experiment.purify_b else "Set experiment.purify_b = true"
    yield warning(
        "e-to-b-leakage",
        f"{fact} {remedy} or raise lmin of {b_mode}, and take errors from the simulations. "
        'Alternatively, set experiment.weighting = "optimal".',
    )


def _optimal_weighting_notes(analysis: Analysis) -> Iterator[Remark]:
    """Yield notes on the Wiener filter, if there is one: its accuracy, and what it leaves out."""
    survey = survey_of(analysis)
    if survey.plan is None:
        return
    plan, model = active_cache().compute(survey.plan, survey.model)
    yield note(
        "solver-iterations",
        f"The Wiener filter of the optimal weighting takes {Plan.from_arrays(plan)}.",
    )
    for observer in analysis.observers:
        if observer.keys.experiment.filter:
            fact = (
                "The optimal weights do not allow for experiment.filter, so fNL is unbiased but "
                "its error is somewhat above the optimum."
            )
            yield from remarks_of_channel([note("weights-ignore-filter", fact)], observer.channel)
    # The model's first fields are the analysis's, and it may have more.
    for field, noise in zip(analysis.keys.names, model["noise"].T, strict=False):
        if not noise.any():
            yield note(
                "weights-without-noise",
                "no noise is given, so the optimal weights treat signal beyond their band limit as "
                "white noise. Set experiment.noise if the maps have any.",
                subject=str(field),
            )


def _input_notes(analysis: Analysis) -> Iterator[Remark]:
    """Yield notes on how the templates and the maps of an analysis are interpreted."""
    for entry in analysis.templates:
        yield from entry.notes
    for sky in analysis.maps:
        if sky.source is None:
            yield note(
                "map-from-earlier-run",
                f"The results for {sky.label} are kept from an earlier run.",
            )
    is_masked = any(observer.pixels.mask for observer in analysis.observers)
    if is_masked and any(sky.kind == "alms" for sky in analysis.maps):
        yield note(
            "alms-masked",
            "The alms are assumed to describe the full sky, and the mask is applied to them.",
        )
    if analysis.keys.data.null:
        yield note(
            "null-test",
            "This is a null test: fNL is normalised as for a map with signal, and sigma is the "
            "error from noise alone.",
        )


def _repeated_map_notes(results: RunResults) -> Iterator[Remark]:
    """Yield a note on each map that is the same realisation as a simulation in the linear term."""
    repeats = count_repeats(results, "data")  # empty if there is no linear term
    for sky, count in zip(results.analysis.maps, repeats, strict=False):
        if count:
            yield note(
                "map-among-simulations",
                f"{sky.label} is one of the simulations, and is left out of its own linear term.",
            )


def _normalisation_notes(results: RunResults) -> Iterator[Remark]:
    """Yield a note on how a masked sky is allowed for: approximately, or by simulation."""
    templates = results.unscanned
    has_wiener_filter = "typical_noise" in results.basis
    if "mask_response" not in templates:
        is_forecast = not results.beta
        if is_forecast and sky_coverage_of(results.basis) == "masked":
            method = "patches of equal depth" if has_wiener_filter else "its sky fraction"
            yield note(
                "forecast-not-simulated",
                f"This forecast approximates the observed sky by {method}. To simulate the effect "
                "of the mask, set simulations.response_rounds.",
            )
        return
    if not templates.sizes["template"]:
        return

    labels = templates["template"].values
    responses = templates["mask_response"].values
    errors = templates["mask_response_error"].values
    if has_wiener_filter:
        accuracies = np.hypot(templates["sigma_accuracy"].values, errors / responses)
        listed = ", ".join(
            f"{accuracy:.1%} for {label}"
            for label, accuracy in zip(labels, accuracies, strict=True)
        )
        weighting = "your own" if results.analysis.weighting_function else "optimal"
        yield note(
            "sigma-simulated",
            f"With {weighting} weighting, sigma is a Monte Carlo estimate. Its standard error is "
            f"{listed}.",
        )
    else:
        listed = ", ".join(
            f"{label} {response:.3f} ± {error:.3f}"
            for label, response, error in zip(labels, responses, errors, strict=True)
        )
        yield note(
            "mask-response",
            "fNL and sigma are corrected for the simulated response to the mask, relative to the "
            f"sky fraction ({listed}).",
        )


def _degeneracy_notes(results: RunResults) -> Iterator[Remark]:
    """Yield a note on each template that cannot be fitted together with the others."""
    estimates, _ = results.estimates
    if "sigma_marginal" not in estimates:
        return
    is_degenerate = (estimates["sigma_marginal"].isnull() & estimates["sigma"].notnull()).values
    for label in estimates["template"].values[is_degenerate]:
        yield note(
            "no-marginal-amplitude",
            "it is a combination of other templates, so its marginal amplitude is undefined (NaN). "
            "If the basis has a given size, or was grown for fewer templates, that may be true of "
            "its expansion alone: leave out basis.size, and pass --overwrite.",
            subject=str(label),
        )
