"""The amplitude estimators of the paper's sections 5.1 and 5.2."""

from typing import Any

import numpy as np

from xmodal.core.linalg import estimable_inverse, marginal_inverse
from xmodal.core.types import Floats

_SCATTER_TOLERANCE = 0.15
_FEW_SIMULATIONS, _GROSS_SCATTER = 10, 4.0


def _estimator(response: Floats, covariance: Floats, suffix: str) -> Floats:
    """The linear map from scores to amplitudes, shape (template[, part], template, part).

    It is 1/F of Eq. (3.19) for one amplitude, F⁻¹ of Eq. (5.10) for one per triplet, and 1/F_II of
    Eq. (5.14) for a triplet alone, with the `response` on the observed sky in place of F.
    """
    count, parts = response.shape[:2]
    if suffix == "_marginal":
        inverse = marginal_inverse(response.sum(axis=(1, 3)), covariance.sum(axis=(1, 3)))
        return np.repeat(inverse[:, :, None], parts, axis=2)
    matrix = np.zeros((count, count, parts) if suffix == "" else response.shape)
    for index in range(count):
        own = response[index, :, index]
        if suffix == "":
            matrix[index, index] = _reciprocal(own.sum())
        elif suffix == "_alone":
            matrix[index, :, index] = np.eye(parts) * _reciprocal(own.diagonal())[:, None]
        else:
            matrix[index, :, index] = estimable_inverse(own)
    return matrix


def amplitudes(response: Floats, covariance: Floats, scores: Floats, suffix: str) -> Floats:
    """fNL from `scores` (..., template, part), by the estimator that `suffix` names."""
    shape = response.shape[-4:]
    matrix = _estimator(response.reshape(shape), covariance.reshape(shape), suffix)
    return np.tensordot(scores, matrix, ((-2, -1), (-2, -1)))


def errors(response: Floats, covariance: Floats, suffix: str) -> Floats:
    """The standard deviation of `amplitudes`; Eqs. (5.4) and (5.12) on the full sky."""
    matrix = _estimator(response, covariance, suffix)
    return np.sqrt((np.tensordot(matrix, covariance, 2) * matrix).sum(axis=(-2, -1)))


def contradicts(ratio: Any, count: int) -> Any:
    """Whether `count` simulations that scatter by `ratio` times σ show σ to be wrong."""
    if count < _FEW_SIMULATIONS:
        return ratio > _GROSS_SCATTER
    return abs(ratio - 1) > max(_SCATTER_TOLERANCE, 3.5 / np.sqrt(2 * count))


def _reciprocal(values: Any) -> Floats:
    return np.divide(1.0, values, out=np.full(np.shape(values), np.nan), where=values > 0)
