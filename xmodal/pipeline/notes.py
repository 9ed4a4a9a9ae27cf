"""What a run assumed, and what its user should be wary of."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from xmodal.analysis.inputs import Analysis
from xmodal.engine.cache import Step, active_cache, call
from xmodal.modal.beta import same_realisation
from xmodal.modal.estimators import contradicts
from xmodal.pipeline.advice import weighting_advice
from xmodal.pipeline.results import Results
from xmodal.planning import activities
from xmodal.remarks import Level, Remark, note, remarks_from_array, warning
from xmodal.sky.checks.leakage import leakage_ratio
from xmodal.sky.optimal.solver import Plan
from xmodal.stages.estimate import part_scores
from xmodal.stages.labels import sky_of
from xmodal.stages.references import anisotropy_warnings
from xmodal.stages.survey import survey_of, workload_of

_FEW_SIMULATIONS = 50
_POOR_CORRELATION = 0.9
_NOTABLE_LEAKAGE = 0.1  # of the B power in use
_POOR_ACCURACY = 0.05
_POOR_INJECTION = 0.98
_MOST_REPEATS = 3


def remarks_on(results: Results) -> list[Remark]:
    """Return all notes and warnings on a finished run."""
    analysis = results.analysis
    records = [record for of_table in results.records.values() for record in of_table]
    leakage = _leakage(analysis)
    remarks = [*_input_notes(analysis), *leakage, *_result_notes(results)]
    remarks += weighting_advice(analysis, results.basis, results.templates)
    for record in records:
        remarks += remarks_from_array(record.get("remarks", ()))
    if analysis.keys.data.check_power:
        for record in records:
            remarks += remarks_from_array(record.get("check_remarks", ()))
    remarks += _statistical_warnings(results)
    remarks += _scatter_warnings(results)
    remarks += _accuracy_warnings(results)
    remarks += anisotropy_warnings(analysis, results.records)
    return remarks


def remarks_as_attrs(remarks: Sequence[Remark]) -> dict[str, list[str]]:
    """Return the attributes `notes` and `warnings` of a store, which are lists of sentences."""
    return {
        "notes": _condense(remark for remark in remarks if remark.level is Level.NOTE),
        "warnings": _condense(remark for remark in remarks if remark.level is Level.WARNING),
    }


def _leakage(analysis: Analysis) -> list[Remark]:
    """A note or a warning on how much the mask leaks from E into B."""
    keys, cache, survey = analysis.keys, active_cache(), survey_of(analysis)
    if (
        "B" not in keys.names
        or workload_of(analysis).is_uniform
        or analysis.is_optimal
        or keys.data.null
    ):
        return []
    work = call(leakage_ratio, survey.instrument, survey.isotropic)
    (found,) = cache.compute(
        cache.checkpoint(Step("leakage", activities.LEAKAGE, [survey.settings]), work)
    )
    ratio, low = found["ratio"], keys.fields["B"].lmin
    text = (
        f"The mask leaks E into B: {np.median(ratio):.2g} of the B power in use at the median "
        f"multipole, and at most {ratio.max():.2g} of it (ell = {low + ratio.argmax()})"
    )
    if ratio.max() < _NOTABLE_LEAKAGE:
        return [note("e-to-b-leakage", f"{text}.")]
    remedy = "apodise the mask" if keys.experiment.purify_b else "set experiment.purify_b = true"
    return [
        warning(
            "e-to-b-leakage",
            f"{text}; {remedy} or raise lmin of B, and take errors from the simulations. Or else "
            'set experiment.weighting = "optimal".',
        )
    ]


def _input_notes(analysis: Analysis) -> Iterator[Remark]:
    survey = survey_of(analysis)
    yield from survey.remarks()
    if survey.plan is not None:
        plan, model = active_cache().compute(survey.plan, survey.model)
        yield note("solver-iterations", f"The optimal weights take {Plan.from_arrays(plan)}.")
        if analysis.keys.experiment.filter:
            yield note(
                "weights-ignore-filter",
                "The weights ignore the filter, so fNL is unbiased but not quite optimal.",
            )
        for field, noise in zip(analysis.keys.names, model["noise"].T, strict=False):
            if not noise.any():
                yield note(
                    "weights-without-noise",
                    "it has no noise, so the weights take its finest signal for noise.",
                    str(field),
                )
    yield from (remark for entry in analysis.templates for remark in entry.notes)
    for sky in analysis.maps:
        if sky.source is None:
            yield note("map-from-earlier-run", f"{sky.label} is kept from an earlier run.")
    if analysis.pixels["mask"] and any(sky.kind == "alms" for sky in analysis.maps):
        yield note(
            "alms-masked",
            "The alms are taken to be of the whole sky, and the mask is applied to them.",
        )
    if analysis.keys.data.null:
        yield note(
            "null-test",
            "A null test: fNL is normalised as for the sky, and sigma is that of noise alone.",
        )
    if analysis.lensing_bias == "subtract":
        yield note(
            "lensing-subtracted",
            "The lensing bias is subtracted from the data's amplitudes, not the simulations'.",
        )


def _result_notes(results: Results) -> Iterator[Remark]:
    for sky, count in zip(results.analysis.maps, _repeats(results, "data"), strict=False):
        if count:
            yield note(
                "map-among-simulations",
                f"{sky.label} is one of the simulations, and is left out of its own linear term.",
            )
    if "mask_response" not in (templates := results.unscanned):
        if not results.beta and sky_of(results.basis) == "masked":
            way = (
                "patches of even depth" if "typical_noise" in results.basis else "the sky fraction"
            )
            yield note(
                "forecast-not-simulated",
                f"The forecast is by {way}; simulations.response_rounds simulates it.",
            )
    elif templates.sizes["template"] and "typical_noise" in results.basis:
        response = templates["mask_response_error"] / templates["mask_response"]
        accuracy = np.hypot(templates["sigma_accuracy"].values, response.values)
        pairs = zip(templates["template"].values, accuracy, strict=True)
        listed = ", ".join(f"{own:.1%} for {label}" for label, own in pairs)
        yield note(
            "sigma-simulated",
            f"sigma is simulated for these weights, with a standard error of {listed}.",
        )
    elif templates.sizes["template"]:
        names = "template", "mask_response", "mask_response_error"
        rows = zip(*(templates[name].values for name in names), strict=True)
        listed = ", ".join(f"{label} {ratio:.3f} ± {error:.3f}" for label, ratio, error in rows)
        yield note(
            "mask-response", f"The mask's effect beyond the sky fraction is divided out ({listed})."
        )
    if "sigma_marginal" in (found := results.estimates[0]):
        for label in found["template"].values[found["sigma_marginal"].isnull().values]:
            yield note(
                "no-marginal-amplitude",
                "it is a combination of other templates, so has no marginal amplitude.",
                str(label),
            )


def _repeats(results: Results, table: str) -> Iterable[int]:
    """How many of the simulations in the linear term are the same realisation as each sky."""
    if not (
        {table, "simulations"} <= set(results.records)
        and workload_of(results.analysis).has_linear_term
    ):
        return []
    skies, sims = ([own["signature"] for own in results.records[t]] for t in (table, "simulations"))
    return list(same_realisation(skies, sims).sum(axis=1))


def _statistical_warnings(results: Results) -> Iterator[Remark]:
    analysis, count = results.analysis, len(results.records.get("simulations", ()))
    has_linear = count and workload_of(analysis).has_linear_term
    for field, own in analysis.keys.fields.items():
        nside = analysis.mapped_on.of(field).grid.nside if analysis.mapped_on else 0
        if analysis.has_maps and own.lmax > 2 * nside > 0:
            yield warning(
                "maps-too-coarse",
                f"Maps of nside {nside} give multipoles above {2 * nside} only roughly, which can "
                "move fNL by a few tenths of sigma; use finer maps or a lower lmax.",
            )
    if results.basis.attrs["sky"] != "full" and results.beta and not has_linear:
        yield warning(
            "no-linear-term",
            "There is no linear term, so on this sky the scatter may be well above sigma.",
        )
    if sum(_repeats(results, "simulations")) > count:
        yield warning(
            "repeated-simulations",
            "Some simulations are nearly the same sky, which spoils the linear term.",
        )
    if has_linear and count < _FEW_SIMULATIONS:
        yield warning(
            "few-simulations",
            f"The linear term is from only {count} simulations, which adds about "
            f"{np.sqrt(1 + 3 / count) - 1:.0%} or more to the scatter; sigma does not include "
            "that.",
        )
    correlation = results.templates["correlation"]
    for label in correlation["template"].values[correlation.values < _POOR_CORRELATION]:
        yield warning(
            "poor-correlation",
            "the basis holds it poorly, so its error is far from the best.",
            str(label),
        )


def _scatter_warnings(results: Results) -> Iterator[Remark]:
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
        yield warning(
            "scatter-contradicts-sigma",
            f"the simulations scatter by {ratio:.2f} sigma; {cause}.",
            str(name),
        )


def _accuracy_warnings(results: Results) -> Iterator[Remark]:
    """Where the simulations of `calibrate` have fallen short."""
    templates, asked = results.templates, results.analysis.keys.simulations.response_rounds
    if "mask_response" not in templates:
        if results.beta and sky_of(results.basis) == "masked":
            yield warning(
                "calibration-off",
                "With simulations.response_rounds = 0, fNL and sigma allow for a mask by its sky "
                "fraction alone, and for a filter not at all.",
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
            yield warning(
                "calibration-inaccurate",
                f"{what} is known only to {own:.0%}; {remedy} "
                "simulations.response_rounds to improve it.",
                str(label),
            )
    if "response_error" in results.cuts:
        for (cut, label), own in results.cuts["response_error"].to_series().items():
            if own > _POOR_ACCURACY:
                yield warning(
                    "cut-calibration-inaccurate",
                    f"its normalisation is known only to {own:.0%}; {remedy} "
                    "simulations.response_rounds to improve it.",
                    f"{label} with {cut}",
                )
    correlation = templates["injected_correlation"]
    for label in correlation["template"].values[correlation.values < _POOR_INJECTION]:
        yield warning(
            "poor-injection",
            "simulations hold it only roughly, so its response may be off by a few %.",
            str(label),
        )


def _condense(remarks: Iterable[Remark]) -> list[str]:
    """Return a sentence for each distinct fact, which names all the subjects that it is true of."""
    subjects_by_fact: dict[str, dict[str, None]] = {}
    for remark in remarks:
        subjects_by_fact.setdefault(remark.fact, {})[remark.subject] = None
    sentences = []
    for fact, distinct in subjects_by_fact.items():
        subjects = [subject for subject in distinct if subject]
        if len(subjects) > _MOST_REPEATS:
            sentences.append(f"{subjects[0]} and {len(subjects) - 1} more: {fact}")
        elif subjects:
            sentences.append(f"{', '.join(subjects)}: {fact}")
        else:
            sentences.append(fact)
    return sentences
