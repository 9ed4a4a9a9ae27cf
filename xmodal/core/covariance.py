"""The covariance C_ℓ of the fields, its inverse, and square roots of such matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmodal.core.types import Bools, Floats, Ranges
from xmodal.errors import InputError

_SMALLEST_EIGENVALUE = 1e-10  # of the correlation matrix; below it the inverse is rounding noise
_IMPOSSIBLE_CORRELATION = 2.0  # replaces NaN and infinity, so that they fail the check too


@dataclass(frozen=True)
class Covariance:
    """Signal plus beam-deconvolved noise of fields that each have their own range of multipoles.

    Parameters
    ----------
    fields
        The names of the fields.
    ranges
        (lmin, lmax) of each field. A field is *in use* at the multipoles of its range.
    matrix
        C_ℓ in µK², shape (ℓ, field, field), from ℓ = 0 to the largest lmax. It must be positive
        definite over the fields in use at each ℓ; its other entries do not enter the weights.
    """

    fields: tuple[str, ...]
    ranges: Ranges
    matrix: Floats

    def __post_init__(self) -> None:
        self._check_auto_spectra()
        self._check_cross_spectra()

    def _check_auto_spectra(self) -> None:
        """Raise an `InputError` unless each field has finite, positive power where it is in use."""
        for index, field in enumerate(self.fields):
            power = self.matrix[:, index, index]
            is_valid = np.isfinite(power) & (power > 0)
            is_bad = self.used[:, index] & ~is_valid
            if is_bad.any():
                ell = is_bad.argmax()
                raise InputError(
                    f"the covariance is not positive definite: signal plus noise of {field} is "
                    f"{power[ell]:g} at ell = {ell}. Check the spectra, give "
                    f"experiment.noise, or narrow the range of {field}"
                )

    def _check_cross_spectra(self) -> None:
        """Raise an `InputError` unless the correlation matrix is positive definite at every ℓ."""
        correlation = np.nan_to_num(
            self._correlation, nan=_IMPOSSIBLE_CORRELATION, posinf=_IMPOSSIBLE_CORRELATION
        )
        lowest_eigenvalue = np.linalg.eigvalsh(correlation)[:, 0]
        is_bad = lowest_eigenvalue < _SMALLEST_EIGENVALUE
        if is_bad.any():
            raise InputError(
                f"the covariance of {', '.join(self.fields)} is not positive definite at ell = "
                f"{is_bad.argmax()}: a cross spectrum is too large for its auto spectra. Check the "
                "order of the columns of the spectra"
            )

    @property
    def lmax(self) -> int:
        """The largest multipole in use."""
        return len(self.matrix) - 1

    @cached_property
    def used(self) -> Bools:
        """True where a multipole lies in a field's range, shape (ℓ, field)."""
        ell = np.arange(self.lmax + 1)[:, None]
        field_lmin, field_lmax = np.transpose(self.ranges)
        return (field_lmin <= ell) & (ell <= field_lmax)

    @cached_property
    def scale(self) -> Floats:
        """The factor √C^XX / v, with v = (2ℓ+1)^(1/6); shape (field, ℓ), and zero out of range.

        A basis function q stands for the factor q × scale of a reduced bispectrum, by Eq. (3.7).
        """
        v = (2 * np.arange(self.lmax + 1) + 1) ** (1 / 6)
        return (self._deviation * self.used).T / v

    @cached_property
    def inverse(self) -> Floats:
        """The weight W_ℓ, which is the C⁻¹ of Eq. (2.2); shape (ℓ, field, field), in µK⁻².

        The inverse is taken over the fields in use at each ℓ. The other entries are zero.
        """
        return np.linalg.inv(self._correlation) * self.pair_used / _outer_squares(self._deviation)

    @cached_property
    def diagonal_inverse(self) -> Floats:
        """The weight with 1 / C^XX on its diagonal, which gives γ, Eq. (3.8); (ℓ, field, field)."""
        return np.eye(len(self.fields)) * self.pair_used / _outer_squares(self._deviation)

    @property
    def pair_used(self) -> Bools:
        """True where both fields of a pair are in use, shape (ℓ, field, field)."""
        return self.used[:, :, None] & self.used[:, None, :]

    @property
    def matrix_in_use(self) -> Floats:
        """C_ℓ in µK², with zeros where either field is not in use; shape (ℓ, field, field)."""
        return np.where(self.pair_used, self.matrix, 0.0)

    @cached_property
    def _deviation(self) -> Floats:
        """√C^XX, shape (ℓ, field), with 1 where a field is not in use."""
        power = self.matrix.diagonal(axis1=1, axis2=2)
        return np.sqrt(np.where(self.used, power, 1.0))

    @cached_property
    def _correlation(self) -> Floats:
        """C^XY / √(C^XX C^YY), padded with the identity so that unused fields decouple."""
        padded = np.where(self.pair_used, self.matrix, np.eye(len(self.fields)))
        return padded / _outer_squares(self._deviation)


def square_root(matrix: Floats) -> Floats:
    """Return S with S Sᵀ = `matrix`, for positive semi-definite matrices (ℓ, field, field).

    S takes the place of L⁻¹ in Eq. (2.5), but is not triangular as Eq. (2.6) is.
    """
    deviation, correlation = _standardise(matrix)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    # The symmetric root does not depend on the signs that LAPACK gives the eigenvectors.
    symmetric_root = (eigenvectors * np.sqrt(eigenvalues.clip(0))[:, None]) @ eigenvectors.mT
    return deviation[:, :, None] * symmetric_root


def triangular_root(matrix: Floats) -> Floats:
    """Return the upper triangular R with R Rᵀ = `matrix`, both of shape (ℓ, field, field).

    This is a Cholesky factorisation from the last field backwards, so the last field depends on no
    other. Where `matrix` is not positive, the least variance that makes it so is added to earlier
    fields.
    """
    root = np.zeros_like(matrix)
    remainder = matrix.copy()
    for k in reversed(range(matrix.shape[1])):
        is_positive = remainder[:, k, k] > _SMALLEST_EIGENVALUE * abs(matrix[:, k, k])
        # An infinite pivot sets the column to zero.
        pivot = np.sqrt(np.where(is_positive, remainder[:, k, k], np.inf))
        root[:, : k + 1, k] = remainder[:, : k + 1, k] / pivot[:, None]
        remainder -= _outer_squares(root[:, :, k])
    return root


def pseudo_inverse(matrix: Floats) -> Floats:
    """Return W with C W C = C, for a positive semi-definite C of shape (ℓ, field, field).

    The rank is judged on the correlation matrix, so the fields may have any units.
    """
    deviation, correlation = _standardise(matrix)
    inverse = np.linalg.pinv(correlation, rtol=_SMALLEST_EIGENVALUE / 100, hermitian=True)
    inverse_deviation = np.divide(1, deviation, out=0 * deviation, where=deviation > 0)
    return inverse * _outer_squares(inverse_deviation)


def _standardise(matrix: Floats) -> tuple[Floats, Floats]:
    """Split covariances into standard deviations (ℓ, field) and correlations (ℓ, field, field).

    The correlations of a field without power are zero.
    """
    deviation = np.sqrt(matrix.diagonal(axis1=1, axis2=2).clip(0))
    norm = _outer_squares(deviation)
    correlation = np.divide(matrix, norm, out=np.zeros_like(norm), where=norm > 0)
    return deviation, correlation


def _outer_squares(vectors: Floats) -> Floats:
    """Return the outer product v vᵀ of each row v of `vectors`."""
    return vectors[:, :, None] * vectors[:, None, :]
