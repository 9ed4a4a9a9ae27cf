"""Carry a separable primordial shape through the transfer functions."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xmodal.core.linalg import triple_sum
from xmodal.core.modes import all_triplets
from xmodal.core.types import Floats, Triplet
from xmodal.errors import InputError
from xmodal.theory.compression import FisherMetric, compress, truncate
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.radial import Radii, every_multipole, radii, shared_radial_transform
from xmodal.theory.template import Factors, SeparableTemplate
from xmodal.theory.transfer import DEFAULT_RESOLUTION, Resolution, Transfers, scalar_transfers

_COMPRESSION_TOLERANCE = 1e-3
_HALF_GRID_TOLERANCE = 2e-2  # of every other node; all of them together do far better
_REFINEMENTS = 3
_NEGLIGIBLE = 1e-6  # singular values of radial functions, small enough to survive cancellations
_LARGEST_RANK = 200  # bounds memory and time, which grow as its cube


@dataclass(frozen=True)
class SeparableShape:
    """S = (k₁k₂k₃)² B_ζ = Σ core_abc q_a(k₁) q_b(k₂) q_c(k₃), with a symmetric core.

    Parameters
    ----------
    legs
        q at the wavenumbers of the transfer functions, shape (leg, k).
    delay
        The frequency in Mpc at which q oscillates: it moves signal that far in r.
    figures
        How well this form stands for the true shape, where it is not exact.
    """

    legs: Floats
    core: Floats
    delay: float = 0.0
    figures: Mapping[str, float] = field(default_factory=dict)


def separable_template(
    separate: Callable[[Transfers], SeparableShape],
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
    *,
    resolution: Resolution = DEFAULT_RESOLUTION,
    tolerance: float = _COMPRESSION_TOLERANCE,
) -> SeparableTemplate:
    """b = ∫ r² dr Σ core_abc R_a(ℓ₁, r) R_b(ℓ₂, r) R_c(ℓ₃, r) in µK³, for `fields` among T and E.

    The grids in r and ℓ are refined until every other node gives nearly the same result. That is
    then compressed over ℓ, losing at most `tolerance` of its norm in the Fisher metric.
    """
    transfers = scalar_transfers(cosmology, lmax, resolution)
    shape, metric = separate(transfers), fisher_metric(transfers, fields)
    # Oscillations in k reappear in ℓ. Powers of two let frequencies share their runs of CAMB.
    denser = 2 ** math.ceil(math.log2(max(1, (shape.delay + 200) / 800)))
    resolution = replace(resolution, ell=denser * resolution.ell)
    for _ in range(_REFINEMENTS + 1):
        transfers = scalar_transfers(cosmology, lmax, resolution)
        whole, halves = _integrate(
            shape, transfers, fields, radii(transfers, resolution, shape.delay)
        )
        exact = metric.sample(whole)
        errors = {axis: metric.error(metric.sample(half), exact) for axis, half in halves.items()}
        coarse = [axis for axis, error in errors.items() if not error <= _HALF_GRID_TOLERANCE]
        if not coarse:
            _check_rank(whole, metric, exact)
            return SeparableTemplate(
                {"even": compress(whole, metric, exact, tolerance)}, shape.figures
            )
        resolution = replace(resolution, **{axis: 2 * getattr(resolution, axis) for axis in coarse})
    raise InputError(
        f"the bispectrum of this primordial shape does not converge on the finest grid in "
        f"{coarse[0]}: halving that changes it by {errors[coarse[0]]:.2g} of its norm. Smooth the "
        f"shape, or give the bispectrum as a table."
    )


def fisher_metric(transfers: Transfers, fields: Sequence[str]) -> FisherMetric:
    """The Fisher metric of a noiseless experiment that sees `fields`."""
    logarithms = np.log([transfers.spectrum(name) for name in fields])
    ell = np.arange(transfers.lmax + 1)
    return FisherMetric(np.exp([np.interp(ell, transfers.ell, row) for row in logarithms]))


def _integrate(
    shape: SeparableShape, transfers: Transfers, fields: Sequence[str], grid: Radii
) -> tuple[Factors, dict[str, Factors]]:
    """The bispectrum from all nodes, and from every other node in "r" and in "ell"."""
    ell, lmax = transfers.ell, transfers.lmax
    width = np.diff(ell, prepend=1)
    nodal, coefficients = [], []
    for name, radial in zip(
        fields, shared_radial_transform(transfers, fields, shape.legs, grid), strict=True
    ):
        # One leg's share of the signal to noise, with the width of its node in ℓ.
        scale = (2 * ell + 1) ** (1 / 6) * np.sqrt(width / transfers.spectrum(name))
        radial = radial * scale
        span = _span(radial, grid.weight)
        nodal.append(span / scale)
        coefficients.append(radial @ span.T)

    whole: dict[Triplet, Floats] = {}
    half: dict[Triplet, Floats] = {}
    for triplet in all_triplets(len(fields)):
        even, odd = (
            triple_sum(shape.core, grid.weight[rows], [own[rows] for own in coefficients], triplet)
            for rows in (slice(0, None, 2), slice(1, None, 2))
        )
        whole[triplet], half[triplet] = even + odd, 2 * even

    kept = (np.arange(ell.size)[::-1] % 2 == 0) | (width == 1)
    functions = tuple(every_multipole(f, ell, lmax) for f in nodal)
    rough = tuple(every_multipole(f[:, kept], ell[kept], lmax) for f in nodal)
    return Factors(functions, whole), {"r": Factors(functions, half), "ell": Factors(rough, whole)}


def _span(radial: Floats, weight: Floats) -> Floats:
    """Orthonormal rows that span the functions of ℓ in `radial`, shape (r, leg, ell)."""
    gram = np.zeros((radial.shape[-1],) * 2)
    for leg in radial.swapaxes(0, 1):
        rows = np.cbrt(weight)[:, None] * leg
        gram += rows.T @ rows / np.sum(rows**2)
    eigenvalues, vectors = np.linalg.eigh(gram)
    return vectors.T[eigenvalues > _NEGLIGIBLE**2 * eigenvalues[-1]][::-1][:_LARGEST_RANK]


def _check_rank(whole: Factors, metric: FisherMetric, exact: Floats) -> None:
    """Where the rank has met its limit, make sure that the last functions hardly matter."""
    ranks = [len(functions) for functions in whole.functions]
    if max(ranks) < _LARGEST_RANK:
        return
    error = metric.error(metric.sample(truncate(whole, [7 * rank // 8 for rank in ranks])), exact)
    if error > _HALF_GRID_TOLERANCE / 4:
        raise InputError(
            f"this primordial shape oscillates too fast for this lmax: {_LARGEST_RANK} functions "
            f"of ℓ leave a relative error near {error:.2g}. Lower its frequency, or lmax."
        )
