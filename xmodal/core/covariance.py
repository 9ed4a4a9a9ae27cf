"""The covariance of the fields, and the weights that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmodal.core.types import Bools, Floats, Ranges
from xmodal.errors import InputError

_SMALLEST_EIGENVALUE = 1e-10  # of the correlation matrix; below it the inverse is rounding noise


@dataclass(frozen=True)
class Covariance:
    """Signal plus beam-deconvolved noise of fields that each have their own range of multipoles.

    Parameters
    ----------
    fields
        Their names.
    ranges
        (lmin, lmax) of each field.
    matrix
        C_ℓ in µK², shape (ℓ, field, field), from ℓ = 0 to the largest lmax. It must be positive
        definite over the fields in use at each ℓ; its other entries do not enter the weights.
    """

    fields: tuple[str, ...]
    ranges: Ranges
    matrix: Floats

    def __post_init__(self) -> None:
        for index, field in enumerate(self.fields):
            power = self.matrix[:, index, index]
            if (bad := self.used[:, index] & ~(np.isfinite(power) & (power > 0))).any():
                raise InputError(
                    f"the covariance is not positive definite: signal plus noise of {field} is "
                    f"{power[bad][0]:g} at ell = {bad.argmax()}. Check the spectra, give "
                    f"experiment.noise, or narrow the range of {field}"
                )
        lowest = np.linalg.eigvalsh(np.nan_to_num(self._correlation, nan=2.0, posinf=2.0))[:, 0]
        if (bad := lowest < _SMALLEST_EIGENVALUE).any():
            raise InputError(
                f"the covariance of {', '.join(self.fields)} is not positive definite at ell = "
                f"{bad.argmax()}: a cross spectrum is too large for its auto spectra. Check the "
                "order of the columns of the spectra"
            )

    @property
    def lmax(self) -> int:
        """The largest multipole in use."""
        return len(self.matrix) - 1

    @cached_property
    def used(self) -> Bools:
        """Whether a field is in use, shape (ℓ, field)."""
        ell, (low, high) = np.arange(self.lmax + 1)[:, None], np.transpose(self.ranges)
        return (low <= ell) & (ell <= high)

    @cached_property
    def scale(self) -> Floats:
        """√C^XX / v with v = (2ℓ+1)^(1/6), shape (field, ℓ), zero out of range.

        A basis function q stands for the factor q × scale of a reduced bispectrum, by Eq. (3.7).
        """
        return (self._deviation * self.used).T / (2 * np.arange(self.lmax + 1) + 1) ** (1 / 6)

    @cached_property
    def inverse(self) -> Floats:
        """W_ℓ, the C⁻¹ of Eq. (2.2), over the fields in use at ℓ, else zero; (ℓ, field, field)."""
        return np.linalg.inv(self._correlation) * self.pair_used / _outer(self._deviation)

    @cached_property
    def diagonal_inverse(self) -> Floats:
        """1 / C^XX on the diagonal: the weight that gives γ, Eq. (3.8); (ℓ, field, field)."""
        return np.eye(len(self.fields)) * self.pair_used / _outer(self._deviation)

    @property
    def pair_used(self) -> Bools:
        """Whether both fields are in use, shape (ℓ, field, field)."""
        return self.used[:, :, None] & self.used[:, None, :]

    @cached_property
    def _deviation(self) -> Floats:
        return np.sqrt(np.where(self.used, self.matrix.diagonal(axis1=1, axis2=2), 1.0))

    @cached_property
    def _correlation(self) -> Floats:
        return np.where(self.pair_used, self.matrix, np.eye(len(self.fields))) / _outer(
            self._deviation
        )


def square_root(matrix: Floats) -> Floats:
    """S with S Sᵀ = `matrix`, for positive semi-definite matrices of shape (ℓ, field, field).

    It takes the place of L⁻¹ in Eq. (2.5), but is not triangular as Eq. (2.6) is.
    """
    deviation, correlation = _standardise(matrix)
    values, vectors = np.linalg.eigh(correlation)
    # The symmetric root does not depend on the signs that LAPACK gives the eigenvectors.
    return deviation[:, :, None] * ((vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT)


def triangular_root(matrix: Floats) -> Floats:
    """R with R Rᵀ = `matrix` (ℓ, field, field), in which the last field depends on no other.

    Where `matrix` is not positive, the least variance that makes it so is added to earlier fields.
    """
    root, left = np.zeros_like(matrix), matrix.copy()
    for k in reversed(range(matrix.shape[1])):
        is_positive = left[:, k, k] > _SMALLEST_EIGENVALUE * abs(matrix[:, k, k])
        pivot = np.sqrt(np.where(is_positive, left[:, k, k], np.inf))
        root[:, : k + 1, k] = left[:, : k + 1, k] / pivot[:, None]
        left -= _outer(root[:, :, k])
    return root


def pseudo_inverse(matrix: Floats) -> Floats:
    """W with C W C = C, for positive semi-definite C of shape (ℓ, field, field) in any units."""
    deviation, correlation = _standardise(matrix)
    inverse = np.linalg.pinv(correlation, rtol=_SMALLEST_EIGENVALUE / 100, hermitian=True)
    return inverse * _outer(np.divide(1, deviation, out=0 * deviation, where=deviation > 0))


def _standardise(matrix: Floats) -> tuple[Floats, Floats]:
    """Standard deviations, and correlations that are zero for a field without power."""
    deviation = np.sqrt(matrix.diagonal(axis1=1, axis2=2).clip(0))
    size = _outer(deviation)
    return deviation, np.divide(matrix, size, out=np.zeros_like(size), where=size > 0)


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None, :]
