"""The four estimators of amplitudes, from sections 5.1 and 5.2 of the paper.

A template is split into *parts*, one for each triplet of fields, and each part has a score in a
map. Every estimator is linear in the scores. It is named by the suffix of its stored variables:

| suffix          | free amplitudes                                   | on the full sky     |
|-----------------|---------------------------------------------------|---------------------|
| `""`            | one for the whole of one template                 | 1/F, Eq. (3.19)     |
| `"_by_triplet"` | one for each part of one template                 | F⁻¹, Eq. (5.10)     |
| `"_alone"`      | one for one part, with the others taken as zero   | 1/F_II, Eq. (5.14)  |
| `"_marginal"`   | one for each template, with all fitted together   | F⁻¹ over templates  |

On the observed sky the `response`, the mean score per unit amplitude, takes the place of the Fisher
matrix F. It and the `covariance` of the scores have shape (template, part, template, part).
"""

from typing import Any

import numpy as np

from xmodal.core.linalg import estimable_inverse, marginal_inverse
from xmodal.core.types import Floats

# A scatter contradicts σ if it is off both by this fraction and by this many standard errors.
_SCATTER_TOLERANCE = 0.15
_SCATTER_STANDARD_ERRORS = 3.5
# With fewer simulations than this, it does so only if it exceeds σ by the gross factor.
_FEW_SIMULATIONS = 10
_GROSS_SCATTER = 4.0


def amplitudes(response: Floats, covariance: Floats, scores: Floats, suffix: str) -> Floats:
    """Estimate fNL from `scores` (..., template, part), with the estimator that `suffix` names.

    The result has shape (..., template), or (..., template, part) if each part has an amplitude.
    It is NaN where the scores do not determine an amplitude.
    """
    shape = response.shape[-4:]  # without the axes of length 1 that broadcasting adds
    matrix = _estimator_matrix(response.reshape(shape), covariance.reshape(shape), suffix)
    return np.tensordot(scores, matrix, ((-2, -1), (-2, -1)))


def errors(response: Floats, covariance: Floats, suffix: str) -> Floats:
    """Return the standard deviation of `amplitudes`, with shape (template,) or (template, part).

    For an estimator M it is √diag(M · covariance · Mᵀ): Eqs. (5.4) and (5.12) on the full sky.
    """
    matrix = _estimator_matrix(response, covariance, suffix)
    variance = (np.tensordot(matrix, covariance, 2) * matrix).sum(axis=(-2, -1))
    return np.sqrt(variance)


def contradicts(ratio: Any, count: int) -> Any:
    """Return whether `count` simulations that scatter by `ratio` times σ show σ to be wrong.

    `ratio` is a number or an array, labelled or not, and the result is of the same kind.
    """
    if count < _FEW_SIMULATIONS:
        return ratio > _GROSS_SCATTER
    within_chance = _SCATTER_STANDARD_ERRORS / np.sqrt(2 * count)
    return abs(ratio - 1) > max(_SCATTER_TOLERANCE, within_chance)


def _estimator_matrix(response: Floats, covariance: Floats, suffix: str) -> Floats:
    """Return the linear map from scores to amplitudes, shape (template[, part], template, part)."""
    template_count, part_count = response.shape[:2]
    if suffix == "_marginal":
        inverse = marginal_inverse(response.sum(axis=(1, 3)), covariance.sum(axis=(1, 3)))
        return np.repeat(inverse[:, :, None], part_count, axis=2)

    # The other estimators treat each template by itself.
    shape = (template_count, template_count, part_count) if suffix == "" else response.shape
    matrix = np.zeros(shape)
    for template in range(template_count):
        between_parts = response[template, :, template]
        if suffix == "":
            matrix[template, template] = _reciprocal_or_nan(between_parts.sum())
        elif suffix == "_alone":
            reciprocals = _reciprocal_or_nan(between_parts.diagonal())
            # A part without information gets a whole row of NaN.
            matrix[template, :, template] = np.eye(part_count) * reciprocals[:, None]
        else:
            matrix[template, :, template] = estimable_inverse(between_parts)
    return matrix


def _reciprocal_or_nan(values: Floats) -> Floats:
    """Return 1 / `values` where they are positive, and NaN elsewhere."""
    return np.divide(1.0, values, out=np.full(np.shape(values), np.nan), where=values > 0)
