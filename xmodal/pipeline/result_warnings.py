"""Warnings that the amplitudes or errors of a finished run may be less accurate than they seem."""

from collections.abc import Iterator

import xarray as xr

from xmodal.analysis.channel_keys import remarks_of_channel
from xmodal.analysis.inputs import Analysis
from xmodal.analysis.templates import TemplateEntry
from xmodal.io.store.variables import declared_dims
from xmodal.modal.beta import same_realisation
from xmodal.modal.errors import ErrorModel
from xmodal.modal.parts import template_totals
from xmodal.pipeline.error_warnings import error_warnings
from xmodal.pipeline.results import RunResults
from xmodal.remarks import Remark, warning
from xmodal.stages.labels import sky_coverage_of
from xmodal.stages.survey import workload_of

_FEW_SIMULATIONS = 50
_POOR_CORRELATION = 0.9
_POOR_ACCURACY = 0.05  # a relative standard error of the Monte Carlo calibration
_POOR_INJECTION = 0.98  # a correlation of the injected bispectrum with the exact template


def result_warnings(results: RunResults) -> Iterator[Remark]:
    """Yield all warnings on the resolution, the linear term, the basis and the calibration."""
    for observer in results.analysis.observers:
        yield from remarks_of_channel(_resolution_warnings(observer), observer.channel)
    yield from _linear_term_warnings(results)
    yield from _correlation_warnings(results)
    yield from _response_warnings(results)
    yield from error_warnings(results)
    if "mask_response" in results.templates:
        yield from _accuracy_warnings(results)
        yield from _injection_warnings(results)
    elif results.beta and sky_coverage_of(results.basis) == "masked":
        yield warning(
            "calibration-off",
            "With simulations.response_rounds = 0, fNL and sigma allow for a mask by its sky "
            "fraction alone, and not at all for a filter. Remove that key to calibrate them.",
        )


def count_repeats(results: RunResults, table: str) -> list[int]:
    """Count, for each sky of `table`, the simulations that are the same realisation as it is.

    `table` is "data" or "simulations". A simulation counts itself. The list is empty if the table
    has no skies, or if there is no linear term.
    """
    if table not in results.records or not _has_linear_term(results):
        return []
    skies = [record.signature for record in results.sky_records[table]]
    simulations = [record.signature for record in results.sky_records["simulations"]]
    return list(same_realisation(skies, simulations).sum(axis=1))


def _simulation_count(results: RunResults) -> int:
    return len(results.records.get("simulations", ()))


def _has_linear_term(results: RunResults) -> bool:
    return workload_of(results.analysis).computes_linear_term


def _resolution_warnings(analysis: Analysis) -> Iterator[Remark]:
    """Yield a warning for each field that is used above ℓ = 2 nside of its HEALPix maps."""
    if not (analysis.has_maps and analysis.mapped_on):
        return
    for field, limits in analysis.keys.fields.items():
        nside = analysis.mapped_on.of(field).grid.nside  # zero for other pixels than HEALPix's
        if nside > 0 and limits.lmax > 2 * nside:
            yield warning(
                "maps-too-coarse",
                f"Maps of nside {nside} give only approximate alms above ell = {2 * nside}, which "
                "can shift fNL by a few tenths of sigma. Use finer maps, or a lower lmax.",
            )


def _linear_term_warnings(results: RunResults) -> Iterator[Remark]:
    """Yield a warning if the linear term is missing, or is made from too few distinct skies."""
    if not _has_linear_term(results):
        if results.beta and results.basis.attrs["sky"] != "full":
            yield warning(
                "no-linear-term",
                "There is no linear term, so on this anisotropic sky fNL may scatter by much more "
                "than sigma. Add simulations, and do not set simulations.linear_term = false.",
            )
        return
    count = _simulation_count(results)
    if sum(count_repeats(results, "simulations")) > count:
        yield warning(
            "repeated-simulations",
            "Some simulations are nearly the same realisation, which spoils the linear term. Use "
            "independent ones.",
        )
    if count < _FEW_SIMULATIONS:
        added_scatter = ErrorModel(linear_term_simulations=count).predicted(1.0) - 1
        yield warning(
            "few-simulations",
            f"The linear term is estimated from only {count} simulations, which adds about "
            f"{added_scatter:.0%} to the error of fNL; sigma does not include that. Use "
            f"{_FEW_SIMULATIONS} or more.",
        )


def _correlation_warnings(results: RunResults) -> Iterator[Remark]:
    """Yield a warning for each template or scan that the basis represents poorly."""
    poor = _lowest_below(results.analysis, results.templates["correlation"], _POOR_CORRELATION)
    for subject, correlation in poor.items():
        if correlation > 0:
            consequence = f"sigma is {1 / correlation - 1:.0%} above the optimum"
        else:
            consequence = "its amplitude cannot be measured"
        yield warning(
            "poor-correlation",
            f"its correlation with the modal expansion is only {correlation:.2f}, so "
            f"{consequence}. Raise basis.size or basis.correlation, or use another basis.kind.",
            subject,
        )


def _response_warnings(results: RunResults) -> Iterator[Remark]:
    """Yield a warning for each template or scan whose response is negative, and so of no use."""
    templates = results.templates
    response = templates["response"].transpose(*declared_dims("response")).values
    totals = xr.DataArray(template_totals(response))
    for subject in _lowest_below(results.analysis, totals, 0):
        yield warning(
            "negative-response",
            "its response on this sky is negative, so it has no amplitude (NaN). Strongly "
            "correlated fields with different masks can cause that; give them one mask, or set "
            'experiment.weighting = "optimal". So can too few simulations.response_rounds.',
            subject,
        )


def _accuracy_warnings(results: RunResults) -> Iterator[Remark]:
    """Yield a warning wherever the Monte Carlo calibration has left a large error."""
    templates = results.templates
    if results.analysis.keys.simulations.response_rounds:
        remedy = "Raise simulations.response_rounds, or remove that key."
    else:
        remedy = "Set simulations.response_rounds to a large number."

    errors = {
        "its normalisation": templates["mask_response_error"] / abs(templates["mask_response"])
    }
    if templates.sizes["part"] > 1:
        worst_triplet = templates["response_accuracy"].max("part")
        errors["the normalisation of one of its triplets"] = worst_triplet
    errors["its sigma"] = templates["sigma_accuracy"]
    for quantity, by_template in errors.items():
        for label, error in by_template.to_series().items():
            if error > _POOR_ACCURACY:
                yield warning(
                    "calibration-inaccurate",
                    f"{quantity} has a Monte Carlo error of {error:.0%}. {remedy}",
                    subject=str(label),
                )

    if "response_error" in results.cuts:
        for (cut, label), error in results.cuts["response_error"].to_series().items():
            if error > _POOR_ACCURACY:
                yield warning(
                    "cut-calibration-inaccurate",
                    f"its normalisation has a Monte Carlo error of {error:.0%}. {remedy}",
                    subject=f"{label} with {cut}",
                )


def _injection_warnings(results: RunResults) -> Iterator[Remark]:
    """Yield a warning for each template or scan whose response is simulated with a rough copy."""
    correlations = results.templates["injected_correlation"]
    poor = _lowest_below(results.analysis, correlations, _POOR_INJECTION)
    for subject, correlation in poor.items():
        yield warning(
            "poor-injection",
            "its response to the mask is simulated with a bispectrum that has a correlation of "
            f"only {correlation:.3f} with it, so fNL may be off by a few per cent. To check that, "
            "measure non-Gaussian maps of your own.",
            subject,
        )


def _lowest_below(analysis: Analysis, values: xr.DataArray, threshold: float) -> dict[str, float]:
    """Return, by subject, the `values` (template) below `threshold`; of a scan, only the lowest."""
    lowest: dict[str, float] = {}
    for entry, value in zip(analysis.templates, values.values, strict=True):
        subject = f"{_subject(entry)} at its worst point" if entry.point else entry.label
        if value < lowest.get(subject, threshold):
            lowest[subject] = value
    return lowest


def _subject(entry: TemplateEntry) -> str:
    """Return what a warning calls a template: its label, or its scan if it is a point of one."""
    return f"the scan {entry.entry}" if entry.point else entry.label
