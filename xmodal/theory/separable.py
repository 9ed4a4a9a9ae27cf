"""Carry a separable primordial shape through the transfer functions."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xmodal.core.modes import all_triplets
from xmodal.core.types import Floats, Triplet
from xmodal.errors import InputError
from xmodal.theory.compression import FisherGauge, compress
from xmodal.theory.radial import every_multipole, radial_integral, radial_transform, radii
from xmodal.theory.template import Factors
from xmodal.theory.transfer import Resolution, Transfers

TOLERANCE = 1e-3
"""What compression may lose, as a relative norm in the Fisher metric."""

_RADIAL_TOLERANCE = 1e-2  # of every other node; all of them together do far better
_REFINEMENTS = 3
_NEGLIGIBLE = 1e-6  # singular values of radial functions, small enough to survive cancellations


@dataclass(frozen=True)
class SeparableShape:
    """S = (k₁k₂k₃)² B_ζ = Σ core_abc q_a(k₁) q_b(k₂) q_c(k₃), with a symmetric core.

    Parameters
    ----------
    legs
        Gives q, shape (leg, k), at the wavenumbers of the transfer functions.
    delay
        The frequency in Mpc at which q oscillates: it moves signal that far in r.
    """

    legs: Callable[[Transfers], Floats]
    core: Floats
    delay: float = 0.0


def symmetric_core(size: int, entries: Mapping[Triplet, float]) -> Floats:
    """A core that holds each of `entries` at all its permutations."""
    core = np.zeros((size,) * 3)
    for index, value in entries.items():
        for order in itertools.permutations(index):
            core[order] = value
    return core


def fisher_gauge(transfers: Transfers, fields: Sequence[str]) -> FisherGauge:
    """The gauge of a noiseless experiment that sees `fields`."""
    logarithms = np.log([transfers.spectrum(field) for field in fields])
    ell = np.arange(transfers.lmax + 1)
    return FisherGauge(np.exp([np.interp(ell, transfers.ell, row) for row in logarithms]))


def reduced_bispectrum(
    shape: SeparableShape,
    transfers: Transfers,
    fields: Sequence[str],
    resolution: Resolution,
    *,
    tolerance: float = TOLERANCE,
) -> Factors:
    """b = ∫ r² dr Σ core_abc R_a(ℓ₁, r) R_b(ℓ₂, r) R_c(ℓ₃, r) in µK³, compressed over ℓ.

    The grid in r is refined until its even and its odd nodes give the same result.
    """
    gauge = fisher_gauge(transfers, fields)
    legs = shape.legs(transfers)
    for _ in range(_REFINEMENTS + 1):
        r, weight = radii(transfers, resolution, shape.delay)
        whole, half = _integrate(shape.core, legs, transfers, fields, r, weight)
        exact = gauge.sample(whole)
        error = gauge.error(gauge.sample(half), exact)
        if error <= _RADIAL_TOLERANCE:
            return compress(whole, gauge, exact, tolerance)
        resolution = replace(resolution, r=2 * resolution.r)
    raise InputError(
        f"the integral over r of this primordial shape does not converge: with {r.size} nodes its "
        f"relative error is {error:.2g}. Smooth the shape, or give the bispectrum as a table."
    )


def _integrate(
    core: Floats,
    legs: Floats,
    transfers: Transfers,
    fields: Sequence[str],
    r: Floats,
    weight: Floats,
) -> tuple[Factors, Factors]:
    """The bispectrum from all radii, and from every other one."""
    functions, coefficients = [], []
    for field, radial in zip(fields, radial_transform(transfers, fields, legs, r), strict=True):
        # One leg's share of the signal to noise, with the width of its node in ℓ.
        width = np.gradient(transfers.ell.astype(float))
        scale = (2 * transfers.ell + 1) ** (1 / 6) * np.sqrt(width / transfers.spectrum(field))
        radial *= scale
        span = _span(radial, weight)
        functions.append(every_multipole(span / scale, transfers.ell, transfers.lmax))
        coefficients.append(radial @ span.T)
    whole, half = {}, {}
    for triplet in all_triplets(len(fields)):
        even, odd = (
            radial_integral(core, weight[rows], [coefficients[x][rows] for x in triplet])
            for rows in (slice(0, None, 2), slice(1, None, 2))
        )
        whole[triplet], half[triplet] = even + odd, 2 * even
    return Factors(tuple(functions), whole), Factors(tuple(functions), half)


def _span(radial: Floats, weight: Floats) -> Floats:
    """Orthonormal rows that span the functions of ℓ in `radial`, shape (r, leg, ell)."""
    gram = np.zeros((radial.shape[-1],) * 2)
    for leg in radial.swapaxes(0, 1):
        rows = np.cbrt(weight)[:, None] * leg
        gram += rows.T @ rows / np.sum(rows**2)
    eigenvalues, vectors = np.linalg.eigh(gram)
    return vectors.T[eigenvalues > _NEGLIGIBLE**2 * eigenvalues[-1]]
