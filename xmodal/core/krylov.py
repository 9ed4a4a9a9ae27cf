"""Scalar coefficients of the Chebyshev and conjugate-gradient iterations.

Both iterations solve a positive definite system. Eigenvalues here are those of the system after
preconditioning.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

_LARGEST_COSH_ARGUMENT = 700  # cosh overflows a little above it


def chebyshev_steps(lowest: float, highest: float) -> Iterator[tuple[float, float]]:
    """Yield the coefficients (a, b) of each step of the Chebyshev iteration, without end.

    The step s is updated as s ← a s + b z, where z is the preconditioned residual. After any number
    of steps, the largest error between the eigenvalues `lowest` and `highest` is the least
    possible. The coefficients do not depend on the right-hand side, so the solution is linear in
    it.
    """
    centre = (highest + lowest) / 2
    radius = (highest - lowest) / 2
    gain = radius / centre
    yield 0.0, 1 / centre
    while True:
        previous_gain = gain
        gain = 1 / (2 * centre / radius - previous_gain)
        yield gain * previous_gain, 2 * gain / radius


def chebyshev_error(lowest: float, highest: float, steps: int) -> float:
    """Bound the error after `steps` of the Chebyshev iteration, relative to the initial error.

    The bound is 1 / T_steps((highest + lowest) / (highest − lowest)), where T is the Chebyshev
    polynomial. It is valid for eigenvalues between `lowest` and `highest`.
    """
    rate = math.acosh((highest + lowest) / (highest - lowest))
    return 1 / math.cosh(min(steps * rate, _LARGEST_COSH_ARGUMENT))


def ritz_range(lengths: Sequence[float], ratios: Sequence[float]) -> tuple[float, float]:
    """Estimate the lowest and highest eigenvalue of a system from a run of conjugate gradients.

    The estimates are the extreme Ritz values: eigenvalues of the run's Lanczos tridiagonal matrix.

    Parameters
    ----------
    lengths
        The length α of each step.
    ratios
        The β of each step: the squared norm of its residual over that of the one before.
    """
    alpha = np.array(lengths)
    beta = np.array(ratios[: len(lengths) - 1])
    diagonal = 1 / alpha + np.r_[0, beta / alpha[:-1]]
    off_diagonal = np.sqrt(beta) / alpha[:-1]
    ritz_values = eigvalsh_tridiagonal(diagonal, off_diagonal)
    return float(ritz_values[0]), float(ritz_values[-1])
