"""Linear algebra for Gram matrices, which are singular by construction, and for 3-index tensors."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import linalg

from xmodal.core.types import Floats, Ints

DEPENDENT_EIGENVALUE = 3e-6
"""An eigenvalue of the templates' correlation matrix counts as zero below this. Templates are
accurate to about 1e-3 of their norm, so one that should vanish can come near the square of that."""

# Quadrature leaves errors near 1e-13 of the largest entry; smaller pivots would be noise.
_PIVOT_TOLERANCE = 1e-11
# Orthonormal functions give entries near this, so a matrix of pure rounding noise has rank zero.
_TYPICAL_ENTRY = 1e-3
# A row is dependent if Gram–Schmidt leaves less than this fraction of its length.
_DEPENDENT_ROW_LENGTH = 1e-9
# A template with this much of its squared norm in vanishing combinations is never estimable.
_LARGEST_NULL_SHARE = 1e-3
# Singular values of a normalised response below this fraction of the largest count as zero.
_RESPONSE_RCOND = 1e-10
# An amplitude is estimable if its estimator responds to it with 1, to within this.
_UNIT_RESPONSE_TOLERANCE = 1e-5


class GramSolver:
    """A rank-revealing Cholesky factorisation of the Gram matrix of some modes.

    The triangle and parity rules make the modes of a rich basis linearly dependent. Dependent modes
    are left out of the factorisation.

    Parameters
    ----------
    gram
        Symmetric and positive semi-definite, shape (mode, mode).
    scale
        If `gram` is part of a larger matrix, the largest entry of that. Pivots are judged against
        it, or else against the largest entry of `gram`.

    Attributes
    ----------
    size
        The number of modes.
    kept
        The indices of the independent modes, in the order of the pivots.
    factor
        Its lower triangle is L, with gram[kept][:, kept] = L Lᵀ.
    """

    def __init__(self, gram: Floats, scale: float = 0.0) -> None:
        self.size = len(gram)
        self.kept: Ints = np.empty(0, int)
        self.factor: Floats = np.empty((0, 0))
        largest = gram.diagonal().max(initial=0.0)
        tolerance = _PIVOT_TOLERANCE * max(largest, scale, _TYPICAL_ENTRY)
        if largest > tolerance:
            factor, pivots, rank, _ = linalg.lapack.dpstrf(gram.T, tol=tolerance, lower=True)
            self.kept = pivots[:rank] - 1  # LAPACK counts from 1
            self.factor = np.asfortranarray(factor[:rank, :rank])

    def solve(self, overlaps: Floats) -> Floats:
        """Solve gram · x = `overlaps`, which applies the γ⁻¹ of Eq. (3.10) or (4.8).

        `overlaps` and x have shape (..., mode). x is zero for the modes that are left out.
        """
        rows = overlaps.reshape(-1, self.size)
        solution = np.zeros(rows.shape)
        if self.kept.size:
            right_sides = rows[:, self.kept].T
            solved = linalg.cho_solve((self.factor, True), right_sides, check_finite=False)
            solution[:, self.kept] = solved.T
        return solution.reshape(overlaps.shape)


def solve_in_blocks(gram: Floats, overlaps: Floats, blocks: Collection[slice]) -> Floats:
    """Solve gram · x = `overlaps` as `GramSolver.solve` does, but block by block where possible.

    `blocks` partition the modes. If `gram` couples any two of them, it is factorised whole.
    """
    is_coupled = any(gram[block, block.stop :].any() for block in blocks)
    if is_coupled:
        return GramSolver(gram).solve(overlaps)
    solution = np.zeros(overlaps.shape)
    largest = gram.diagonal().max(initial=0.0)
    for block in blocks:
        solution[..., block] = GramSolver(gram[block, block], largest).solve(overlaps[..., block])
    return solution


def whiten(gram: Floats, overlaps: Floats, rank: Floats | Ints) -> Floats:
    """Convert overlaps with the modes Q to overlaps with the orthonormal modes R = λ Q.

    R is the basis of Eqs. (3.11) and (3.12), and the result is λ · overlaps.

    Parameters
    ----------
    gram
        The inner products of the Q, shape (mode, mode).
    overlaps
        Shape (..., mode).
    rank
        A sort key, shape (mode,). Gram–Schmidt takes the modes in its increasing order.

    Returns
    -------
    whitened
        Shape (..., mode), with NaN for the modes that depend linearly on the others.
    """
    kept, factor = ordered_factor(gram, rank)
    rows = overlaps.reshape(-1, len(gram))
    whitened = np.full(rows.shape, np.nan)
    if kept.size:
        whitened[:, kept] = linalg.solve_triangular(factor, rows[:, kept].T, lower=True).T
    return whitened.reshape(overlaps.shape)


def ordered_factor(gram: Floats, rank: Floats | Ints) -> tuple[Ints, Floats]:
    """Return the independent modes, sorted by the key `rank`, and their lower Cholesky factor."""
    kept = np.sort(GramSolver(gram).kept)
    kept = kept[np.argsort(rank[kept], kind="stable")]
    factor = linalg.cholesky(gram[np.ix_(kept, kept)], lower=True, overwrite_a=True)
    return kept, factor


def orthonormal_rows(rows: Floats) -> Floats:
    """Orthonormalise `rows` by Gram–Schmidt, dropping each that lies in the span of those above."""
    basis = np.empty((0, rows.shape[1]))
    for row in rows:
        residual = row - (basis @ row) @ basis
        residual -= (basis @ residual) @ basis  # projecting twice is enough to reach rounding error
        length = np.linalg.norm(residual)
        if length > _DEPENDENT_ROW_LENGTH * np.linalg.norm(row):
            basis = np.vstack([basis, residual / length])
    return basis


def transform_axes(core: Floats, matrices: Sequence[Floats]) -> Floats:
    """Apply one of `matrices` (A, B, C) to each axis of a tensor: Σ_abc A_ia B_jb C_kc core_abc."""
    for matrix in matrices:
        # Each pass sums over the first axis and appends the new one, so the order is restored.
        other_axes = core.shape[1:]
        core = (core.reshape(len(core), -1).T @ matrix.T).reshape(*other_axes, -1)
    return core


def estimable_inverse(response: Floats) -> Floats:
    """Invert a small response matrix, with rows of NaN for amplitudes that it does not determine.

    An amplitude is not determined if its template is zero, or is a combination of the others. The
    other rows are those of the pseudo-inverse, taken after scaling the diagonal to ±1.
    """
    scale = _reciprocal_or_zero(np.sqrt(np.abs(response.diagonal())))
    normalised = response * np.outer(scale, scale)
    inverse = np.linalg.pinv(normalised, rcond=_RESPONSE_RCOND)
    is_estimable = np.abs((inverse @ normalised).diagonal() - 1) < _UNIT_RESPONSE_TOLERANCE
    return np.where(is_estimable[:, None], inverse * np.outer(scale, scale), np.nan)


def marginal_inverse(response: Floats, covariance: Floats) -> Floats:
    """Invert the response of templates that may be linearly dependent to within their accuracy.

    As in `estimable_inverse`, the rows of amplitudes that are not determined are NaN. A measured
    `response` is noisy, so dependence is judged by the `covariance` of the templates' scores. Both
    have shape (template, template).
    """
    deviation = np.sqrt(covariance.diagonal().clip(0))
    scale = _reciprocal_or_zero(deviation)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    kept = eigenvalues > DEPENDENT_EIGENVALUE
    if kept.sum() == np.count_nonzero(deviation):  # all non-zero templates are independent
        return estimable_inverse(response)

    # Invert within the span of the combinations that do not vanish.
    span = eigenvectors[:, kept] * scale[:, None]
    inverse = span @ estimable_inverse(span.T @ response @ span) @ span.T
    # The errors of the templates give even an independent one a share in a vanishing combination:
    # up to their square times the variance of its amplitude.
    null_share = (eigenvectors[:, ~kept] ** 2).sum(axis=1)
    variance = eigenvectors[:, kept] ** 2 @ (1 / eigenvalues[kept])
    is_estimable = null_share < np.minimum(DEPENDENT_EIGENVALUE * variance, _LARGEST_NULL_SHARE)
    return np.where(is_estimable[:, None], inverse, np.nan)


def _reciprocal_or_zero(values: Floats) -> Floats:
    """Return 1 / `values` where they are positive, and zero elsewhere."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)
