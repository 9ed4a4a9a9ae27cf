"""What a run assumed, and what its user should be wary of."""

from collections.abc import Iterable

import numpy as np

from xmodal.modal.measurement import find_twins
from xmodal.pipeline.measuring import Measuring
from xmodal.pipeline.results import Results

_FEW_SIMULATIONS = 50
_POOR_CORRELATION = 0.9
_MOST_REPEATS = 3


def remarks(results: Results) -> tuple[list[str], list[str]]:
    """The notes and the warnings of a finished run."""
    measuring = results.measuring
    plan, sky = measuring.plan, measuring.sky
    data, sims, repeated = measuring.results
    notes, warnings = sky.leakage_report()
    saved = [*data.saved, *sims.saved]
    notes += sky.notes + [note for recipe in plan.recipes for note in recipe.notes]
    notes += [note for own in (*plan.maps, *plan.sims) for note in own.notes]
    notes += [str(note) for own in saved for note in own.get("notes", ())]
    notes += [
        f"{own.label} is kept from an earlier run." for own in plan.maps if own.source is None
    ]
    notes += [
        f"{label} is one of the simulations, and is left out of its own linear term."
        for label in repeated
    ]
    if plan.pixels["mask"] and any(own.kind == "alms" for own in plan.maps):
        notes.append("The alms are taken to be of the whole sky, and the mask is applied to them.")
    if plan.lensing_bias == "subtract":
        notes.append(
            "The lensing bias is subtracted from the data's amplitudes, not the simulations'."
        )
    if "mask_response" in (templates := results.calibrated):
        columns = (
            templates[n].values for n in ("template", "mask_response", "mask_response_error")
        )
        listed = ", ".join(f"{t} {r:.3f} ± {e:.3f}" for t, r, e in zip(*columns, strict=True))
        notes.append(f"The mask's effect beyond the sky fraction is divided out ({listed}).")
    if "sigma_marginal" in (found := results.estimates[0]):
        notes += [
            f"{label}: it is a combination of other templates, so it has no marginal amplitude."
            for label in found["template"].values[found["sigma_marginal"].isnull().values]
        ]
    if plan.analysis.data.check_power:
        warnings += [str(text) for own in saved for text in own.get("warnings", ())]
    return _condense(notes), _condense(
        [*warnings, *_statistical_warnings(measuring), *_scatter_warnings(results)]
    )


def _statistical_warnings(measuring: Measuring) -> Iterable[str]:
    plan, count = measuring.plan, measuring.count
    if plan.has_maps and plan.nside and plan.analysis.lmax > 2 * plan.nside:
        yield (
            f"Maps of nside {plan.nside} give multipoles above {2 * plan.nside} only roughly, "
            "which can move fNL by a few tenths of sigma; use finer maps or a lower lmax."
        )
    uneven = not measuring.sky.spectra.coverage.is_ideal
    if uneven and (plan.maps or count) and not measuring.has_linear:
        yield "There is no linear term, so on this sky the scatter may be well above sigma."
    if measuring.has_linear:
        signatures = np.array([own["signature"] for own in measuring.results[1].saved])
        if find_twins(signatures, signatures).sum() > count:
            yield "Some simulations are nearly the same sky, which spoils the linear term."
    if measuring.has_linear and count < _FEW_SIMULATIONS:
        yield (
            f"The linear term is from only {count} simulations, which adds about "
            f"{np.sqrt(1 + 3 / count) - 1:.0%} or more to the scatter; sigma does not include that."
        )
    for recipe, correlation in zip(
        plan.recipes, measuring.expansion.arrays["correlation"], strict=True
    ):
        if correlation < _POOR_CORRELATION:
            yield f"{recipe.label}: the basis holds it poorly, so its error is far from the best."


def _scatter_warnings(results: Results) -> Iterable[str]:
    """Where the simulations' scatter is further from sigma than their number can explain."""
    found, count = results.estimates[0], results.measuring.count
    if "scatter" not in found or count < 10:
        return
    cause = (
        "a strong injection adds variance of its own, most of all at low multipoles"
        if results.plan.injected.any()
        else "quote the scatter, and check that the spectra describe the simulations"
    )
    ratios = (found["scatter"] / found["sigma"]).values
    for label, ratio in zip(found["template"].values, ratios, strict=True):
        if abs(ratio - 1) > max(0.15, 3.5 / np.sqrt(2 * count)):
            yield f"{label}: the simulations scatter by {ratio:.2f} sigma; {cause}."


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
