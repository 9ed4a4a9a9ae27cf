"""The response of the templates' scores, put together from the rounds of all their sources."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.types import Bools, Floats
from xmodal.modal.calibration.statistics import RoundStatistics
from xmodal.modal.parts import part_diagonal, template_totals

_EXPECTED_CHANGE = 0.5  # by how much, relatively, a response may differ from the sky fraction's

# By how many standard errors the shrinking of its parts may move the response of a whole template:
# if that is measured to `_WELL_MEASURED` of itself, and if it is not.
_WELL_MEASURED = 0.2
_MOST_SHIFT_IF_WELL_MEASURED = 2
_MOST_SHIFT = 5


class StatisticsOfRows(NamedTuple):
    """The `statistics` of one source, and the `rows` of its aim's templates among all templates."""

    rows: Sequence[int]
    statistics: RoundStatistics


class ResponseMatrix(NamedTuple):
    """The simulated response and how well it is known, under the names of the stored variables.

    Attributes
    ----------
    response
        The mean score of each part (rows) per unit amplitude of each part in the sky (columns),
        shape (template, part, template, part). It takes the place of F in Eq. (5.11).
    mask_response, mask_response_error
        The response of each whole template to itself over that by the sky fraction, and the
        standard error of this ratio; shape (template,).
    response_accuracy
        The relative error of each part's response to itself, shape (template, part).
    """

    response: Floats
    mask_response: Floats
    mask_response_error: Floats
    response_accuracy: Floats


class WholeResponses(NamedTuple):
    """The response of whole templates, shape (template, template), with scores along the rows.

    If it is simulated, `relative_error` is that of each template's response to itself.
    """

    value: Floats
    relative_error: Floats | None = None


def response_matrix(
    sources: Sequence[StatisticsOfRows], weights: Floats, fisher: Floats, sky_fraction: Floats
) -> ResponseMatrix:
    """Assemble the response of every score to every template.

    Parameters
    ----------
    sources
        The rounds of all templates, each source with an `Aim.of_templates`.
    weights
        The weights of the scores, shape (template, part, β).
    fisher
        The full-sky Fisher matrix, shape (template, part, template, part).
    sky_fraction
        The sky fraction of each triplet.
    """
    template_count, part_count = fisher.shape[:2]
    response = np.zeros_like(fisher)
    errors = np.zeros((template_count, 1 + part_count))
    for rows, statistics in sources:
        excess_by_probe = weights @ statistics.excess_by_probe.T
        excess = np.tensordot(excess_by_probe, statistics.probes.coordinates, (2, 2))
        response[:, :, rows] = statistics.control_slope * fisher[:, :, rows] + excess
        errors[rows] = statistics.mean_scores.error
    template_errors = errors[:, 0]
    part_errors = errors[:, 1:]

    predicted = fisher * sky_fraction
    if _are_predictable(sources):
        noise = np.zeros_like(response)
        noise[:] = _ratio_or_nan(part_errors, part_diagonal(predicted))[:, :, None, None]
        for rows, statistics in sources:
            if statistics.probes.is_split:
                from_strata = _noise_from_strata(statistics, rows, weights, predicted)
                noise[:, :, rows] = np.fmax(noise[:, :, rows], from_strata)
        shrunk = _shrink_to_prediction(response, predicted, noise)
        may_shrink = _agree_as_wholes(shrunk, response, template_errors)
        response[may_shrink] = shrunk[may_shrink]
    predicted_totals = template_totals(predicted)
    return ResponseMatrix(
        response=response,
        mask_response=template_totals(response) / predicted_totals,
        mask_response_error=template_errors / abs(predicted_totals),
        response_accuracy=_ratio_or_nan(part_errors, abs(part_diagonal(response))),
    )


def whole_responses(
    sources: Sequence[StatisticsOfRows], weights: Floats, fisher: Floats, predicted: Floats
) -> WholeResponses:
    """Assemble the response of whole templates, from sources with an `Aim.of_whole_templates`.

    `weights` and `fisher` are as for `response_matrix`. `predicted` is the response without
    simulations, by the sky fraction, with shape (template, template).
    """
    whole_weights = weights.sum(axis=1)
    full_sky = fisher.sum(axis=(1, 3))
    measured = np.zeros_like(predicted)
    error = np.zeros(len(predicted))
    for rows, statistics in sources:
        excess = whole_weights @ statistics.excess_by_probe.T @ statistics.aim.coordinates[:, 0].T
        measured[:, rows] = statistics.control_slope * full_sky[:, rows] + excess
        error[rows] = statistics.mean_scores.error[:, 0]
    noise = _ratio_or_nan(error, predicted.diagonal())
    response = measured
    if _are_predictable(sources):
        response = _shrink_to_prediction(measured, predicted, noise[:, None])
    return WholeResponses(response, error / abs(response.diagonal()))


def _noise_from_strata(
    statistics: RoundStatistics, rows: Sequence[int], weights: Floats, predicted: Floats
) -> Floats:
    """Return the noise of all scores in each stratum of the templates in these `rows`.

    A score that is quiet in its own stratum can be swamped by leakage in the others. The noise is
    the error of its response to a template's stratum, over the most that is predicted for the whole
    template. It is given to each part of that stratum; shape (template, part, row, part).
    """
    probes = statistics.probes
    amplitudes = probes.coordinates.sum(axis=1)  # shape (row, probe)
    variance = np.zeros((*weights.shape[:2], len(rows), weights.shape[1]))
    for has_probe in probes.by_stratum:
        has_part = probes.coordinates[:, :, has_probe].any(axis=(0, 2))
        for probe in np.flatnonzero(has_probe & probes.is_template_probe).tolist():
            of_scores = statistics.variance_of_mean(probe, weights)
            by_row = np.multiply.outer(of_scores, amplitudes[:, probe] ** 2)
            variance[..., has_part] += by_row[..., None]
    most_squared = np.multiply.outer(part_diagonal(predicted), template_totals(predicted)[rows])
    return np.sqrt(_ratio_or_nan(variance, most_squared[..., None]))


def _are_predictable(sources: Sequence[StatisticsOfRows]) -> bool:
    """Return whether the sky fraction gives even a rough prediction of the sources' response."""
    return all(source.statistics.is_predictable for source in sources)


def _shrink_to_prediction(measured: Floats, predicted: Floats, noise: Floats) -> Floats:
    """Return the `measured` response, going over to the `predicted` one where it is too noisy.

    `noise` is the error over the prediction. Where leakage swamps a score, as E does that of BBB,
    the measured response is all noise, and the prediction is better.
    """
    return predicted + (measured - predicted) / (1 + np.nan_to_num(noise / _EXPECTED_CHANGE) ** 4)


def _agree_as_wholes(shrunk: Floats, measured: Floats, error: Floats) -> Bools:
    """Return whether shrinking leaves the response of each whole template within its `error`.

    It does not if the fields are strongly correlated. The scores of the parts are then large and
    nearly cancel, and so does their noise, which shrinking each by its own factor would undo.
    """
    whole = template_totals(measured)
    shift = abs(template_totals(shrunk) - whole)
    is_well_measured = error < _WELL_MEASURED * abs(whole)
    return shift <= np.where(is_well_measured, _MOST_SHIFT_IF_WELL_MEASURED, _MOST_SHIFT) * error


def _ratio_or_nan(numerator: Floats, denominator: Floats) -> Floats:
    """Divide where the denominator is positive, and give NaN elsewhere."""
    undefined = np.full_like(numerator, np.nan)
    return np.divide(numerator, denominator, out=undefined, where=denominator > 0)
