"""The coefficients of iterations that solve a positive definite system."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal


def chebyshev_steps(lowest: float, highest: float) -> Iterator[tuple[float, float]]:
    """(a, b) of each step s ← a s + b z, where z is the preconditioned residual.

    After any number of steps, the largest error between the two eigenvalues is the least possible.
    The coefficients do not depend on the right-hand side, so the solution is linear in it.
    """
    centre, radius = (highest + lowest) / 2, (highest - lowest) / 2
    gain = radius / centre
    yield 0.0, 1 / centre
    while True:
        before, gain = gain, 1 / (2 * centre / radius - gain)
        yield gain * before, 2 * gain / radius


def chebyshev_error(lowest: float, highest: float, steps: int) -> float:
    """That largest error, as a share of the first."""
    return 1 / math.cosh(min(steps * math.acosh((highest + lowest) / (highest - lowest)), 700))


def ritz_range(lengths: Sequence[float], ratios: Sequence[float]) -> tuple[float, float]:
    """The extreme eigenvalues that conjugate gradients have met.

    `lengths` are those of the steps, and `ratios` those of each residual's square to the last.
    """
    alpha, beta = np.array(lengths), np.array(ratios[: len(lengths) - 1])
    diagonal = 1 / alpha + np.r_[0, beta / alpha[:-1]]
    values = eigvalsh_tridiagonal(diagonal, np.sqrt(beta) / alpha[:-1])
    return float(values[0]), float(values[-1])
