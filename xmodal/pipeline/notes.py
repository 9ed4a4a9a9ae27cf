"""What a run assumed, and what its user should be wary of."""

from collections.abc import Iterable, Iterator

import numpy as np

from xmodal.analysis.inputs import Analysis
from xmodal.engine.cache import Step, active_cache, call
from xmodal.errors import split_remarks
from xmodal.modal.beta import same_realisation
from xmodal.modal.estimators import contradicts
from xmodal.pipeline.advice import weighting_advice
from xmodal.pipeline.results import Results
from xmodal.sky.checks.leakage import leakage_ratio
from xmodal.sky.optimal.solver import Plan
from xmodal.stages.estimate import part_scores
from xmodal.stages.labels import sky_of
from xmodal.stages.references import anisotropy_warnings
from xmodal.stages.survey import is_uniform, survey_of, wants_linear_term

_FEW_SIMULATIONS = 50
_POOR_CORRELATION = 0.9
_NOTABLE_LEAKAGE = 0.1  # of the B power in use
_POOR_ACCURACY = 0.05
_POOR_INJECTION = 0.98
_MOST_REPEATS = 3


def notes_and_warnings(results: Results) -> dict[str, list[str]]:
    """Those of a finished run, as attributes of its store."""
    analysis = results.analysis
    notes, warnings = _leakage(analysis)
    records = [record for own in results.records.values() for record in own]
    notes += [*_input_notes(analysis), *_result_notes(results)]
    notes += weighting_advice(analysis, results.basis, results.templates)
    notes += [str(note) for record in records for note in record.get("notes", ())]
    if analysis.keys.data.check_power:
        warnings += [str(text) for record in records for text in record.get("warnings", ())]
    warnings += [*_statistical_warnings(results), *_scatter_warnings(results)]
    warnings += [*_accuracy_warnings(results), *anisotropy_warnings(analysis, results.records)]
    notes, doubts = split_remarks(notes)
    return {"notes": _condense(notes), "warnings": _condense([*doubts, *warnings])}


def _leakage(analysis: Analysis) -> tuple[list[str], list[str]]:
    """A note or a warning on how much the mask leaks from E into B."""
    keys, cache, survey = analysis.keys, active_cache(), survey_of(analysis)
    if "B" not in keys.names or is_uniform(analysis) or analysis.is_optimal or keys.data.null:
        return [], []
    work = call(leakage_ratio, survey.instrument, survey.isotropic)
    (found,) = cache.compute(cache.once(Step("leakage", "E to B leakage", [survey.settings]), work))
    ratio, low = found["ratio"], keys.fields["B"].lmin
    text = (
        f"The mask leaks E into B: {np.median(ratio):.2g} of the B power in use at the median "
        f"multipole, and at most {ratio.max():.2g} of it (ell = {low + ratio.argmax()})"
    )
    if ratio.max() < _NOTABLE_LEAKAGE:
        return [f"{text}."], []
    remedy = "apodise the mask" if keys.experiment.purify_b else "set experiment.purify_b = true"
    return [], [
        f"{text}; {remedy} or raise lmin of B, and take errors from the simulations. Or else set "
        'experiment.weighting = "optimal".'
    ]


def _input_notes(analysis: Analysis) -> Iterator[str]:
    survey = survey_of(analysis)
    yield from survey.remarks()
    if survey.plan is not None:
        plan, model = active_cache().compute(survey.plan, survey.model)
        yield f"The optimal weights take {Plan.from_arrays(plan)}."
        if analysis.keys.experiment.filter:
            yield "The weights ignore the filter, so fNL is unbiased but not quite optimal."
        for field, noise in zip(analysis.keys.names, model["noise"].T, strict=False):
            if not noise.any():
                yield f"{field}: it has no noise, so the weights take its finest signal for noise."
    yield from (note for entry in analysis.templates for note in entry.notes)
    for sky in analysis.maps:
        if sky.source is None:
            yield f"{sky.label} is kept from an earlier run."
    if analysis.pixels["mask"] and any(sky.kind == "alms" for sky in analysis.maps):
        yield "The alms are taken to be of the whole sky, and the mask is applied to them."
    if analysis.keys.data.null:
        yield "A null test: fNL is normalised as for the sky, and sigma is that of noise alone."
    if analysis.lensing_bias == "subtract":
        yield "The lensing bias is subtracted from the data's amplitudes, not the simulations'."


def _result_notes(results: Results) -> Iterator[str]:
    for sky, count in zip(results.analysis.maps, _repeats(results, "data"), strict=False):
        if count:
            yield f"{sky.label} is one of the simulations, and is left out of its own linear term."
    if "mask_response" not in (templates := results.unscanned):
        if not results.beta and sky_of(results.basis) == "masked":
            way = (
                "patches of even depth" if "typical_noise" in results.basis else "the sky fraction"
            )
            yield f"The forecast is by {way}; simulations.response_rounds simulates it."
    elif templates.sizes["template"] and "typical_noise" in results.basis:
        response = templates["mask_response_error"] / templates["mask_response"]
        accuracy = np.hypot(templates["sigma_accuracy"].values, response.values)
        pairs = zip(templates["template"].values, accuracy, strict=True)
        listed = ", ".join(f"{own:.1%} for {label}" for label, own in pairs)
        yield f"sigma is simulated for these weights, with a standard error of {listed}."
    elif templates.sizes["template"]:
        names = "template", "mask_response", "mask_response_error"
        rows = zip(*(templates[name].values for name in names), strict=True)
        listed = ", ".join(f"{label} {ratio:.3f} ± {error:.3f}" for label, ratio, error in rows)
        yield f"The mask's effect beyond the sky fraction is divided out ({listed})."
    if "sigma_marginal" in (found := results.estimates[0]):
        for label in found["template"].values[found["sigma_marginal"].isnull().values]:
            yield f"{label}: it is a combination of other templates, so has no marginal amplitude."


def _repeats(results: Results, table: str) -> Iterable[int]:
    """How many of the simulations in the linear term are the same realisation as each sky."""
    if not ({table, "simulations"} <= set(results.records) and wants_linear_term(results.analysis)):
        return []
    skies, sims = ([own["signature"] for own in results.records[t]] for t in (table, "simulations"))
    return list(same_realisation(skies, sims).sum(axis=1))


def _statistical_warnings(results: Results) -> Iterator[str]:
    analysis, count = results.analysis, len(results.records.get("simulations", ()))
    has_linear = count and wants_linear_term(analysis)
    for field, own in analysis.keys.fields.items():
        nside = analysis.mapped_on.of(field).grid.nside if analysis.mapped_on else 0
        if analysis.has_maps and own.lmax > 2 * nside > 0:
            yield (
                f"Maps of nside {nside} give multipoles above {2 * nside} only roughly, which can "
                "move fNL by a few tenths of sigma; use finer maps or a lower lmax."
            )
    if results.basis.attrs["sky"] != "full" and results.beta and not has_linear:
        yield "There is no linear term, so on this sky the scatter may be well above sigma."
    if sum(_repeats(results, "simulations")) > count:
        yield "Some simulations are nearly the same sky, which spoils the linear term."
    if has_linear and count < _FEW_SIMULATIONS:
        yield (
            f"The linear term is from only {count} simulations, which adds about "
            f"{np.sqrt(1 + 3 / count) - 1:.0%} or more to the scatter; sigma does not include that."
        )
    correlation = results.templates["correlation"]
    for label in correlation["template"].values[correlation.values < _POOR_CORRELATION]:
        yield f"{label}: the basis holds it poorly, so its error is far from the best."


def _scatter_warnings(results: Results) -> Iterator[str]:
    """Where the simulations' scatter is further from sigma than their number can explain."""
    templates, count = results.templates, len(results.records.get("simulations", ()))
    if count < 2 or not templates.sizes["template"]:
        return
    cause = (
        "a strong injection adds variance of its own, most of all at low multipoles"
        if results.analysis.injected.any()
        else "quote the scatter, and check that the spectra describe the simulations"
    )
    scores = part_scores(results.beta["simulations"]["beta"], templates)
    covariance = templates["score_covariance"].transpose("template", "part", "template2", "part2")
    own = np.einsum("titj->tij", covariance.values)
    whole = scores.sum("part").std("sim", ddof=1).values / np.sqrt(own.sum(axis=(1, 2)))
    parts = scores.std("sim", ddof=1) / np.sqrt(np.where(own > 0, own, np.nan).diagonal(0, 1, 2))
    worst: dict[str, float] = {}
    for entry, ratio, row in zip(results.analysis.templates, whole, parts, strict=True):
        named = {f"the scan {entry.entry}" if entry.point else entry.label: ratio}
        if row.size > 1 and not entry.point:
            named |= {f"{entry.label}, {part}": v for part, v in row.to_series().items()}
        for name, value in named.items():
            if contradicts(value, count) and abs(value - 1) > abs(worst.get(name, 1) - 1):
                worst[name] = value
    for name, ratio in worst.items():
        yield f"{name}: the simulations scatter by {ratio:.2f} sigma; {cause}."


def _accuracy_warnings(results: Results) -> Iterator[str]:
    """Where the simulations of `calibrate` have fallen short."""
    templates, asked = results.templates, results.analysis.keys.simulations.response_rounds
    if "mask_response" not in templates:
        if results.beta and sky_of(results.basis) == "masked":
            yield (
                "With simulations.response_rounds = 0, fNL and sigma allow for a mask by its sky "
                "fraction alone, and for a filter not at all."
            )
        return
    remedy = "raise or leave out" if asked else "set a higher"
    errors = {
        "its normalisation": templates["mask_response_error"] / abs(templates["mask_response"]),
        "the normalisation of a triplet": templates["response_accuracy"].max("part"),
        "sigma": templates["sigma_accuracy"],
    }
    if templates.sizes["part"] == 1:
        del errors["the normalisation of a triplet"]
    for what, error in errors.items():
        for label, own in error[error > _POOR_ACCURACY].to_series().items():
            yield (
                f"{label}: {what} is known only to {own:.0%}; {remedy} "
                "simulations.response_rounds to improve it."
            )
    if "response_error" in results.cuts:
        for (cut, label), own in results.cuts["response_error"].to_series().items():
            if own > _POOR_ACCURACY:
                yield (
                    f"{label} with {cut}: its normalisation is known only to {own:.0%}; {remedy} "
                    "simulations.response_rounds to improve it."
                )
    correlation = templates["injected_correlation"]
    for label in correlation["template"].values[correlation.values < _POOR_INJECTION]:
        yield f"{label}: simulations hold it only roughly, so its response may be off by a few %."


def _condense(remarks: Iterable[str]) -> list[str]:
    """Without repeats, and with one line for many files of which the same is said."""
    subjects: dict[str, list[str]] = {}
    for remark in dict.fromkeys(remarks):
        subject, colon, fact = remark.partition(": ")
        subjects.setdefault(fact if colon else remark, []).append(subject if colon else "")
    lines = []
    for fact, names in subjects.items():
        shown = (
            ", ".join(names)
            if len(names) <= _MOST_REPEATS
            else f"{names[0]} and {len(names) - 1} more"
        )
        lines.append(f"{shown}: {fact}" if shown else fact)
    return lines
