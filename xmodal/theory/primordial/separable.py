"""Carry a separable primordial shape through the transfer functions."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xmodal.core.linalg import transform_axes, triple_sum
from xmodal.core.modes import all_triplets
from xmodal.core.types import Bools, Floats, Ints, Triplet
from xmodal.errors import InputError
from xmodal.theory.compression import FisherMetric, compress, truncate
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.primordial.radial import every_multipole, radii, shared_radial_transform
from xmodal.theory.template import Factors, SeparableTemplate
from xmodal.theory.transfer import DEFAULT_RESOLUTION, Resolution, Transfers, scalar_transfers

COMPRESSION_TOLERANCE = 1e-3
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


class Integrand(NamedTuple):
    """Σ_n weight_n Σ core_abc R_a(ℓ₁, n) R_b(ℓ₂, n) R_c(ℓ₃, n), with a symmetric core.

    `radial` is R, shape (field, node, leg, ell). Every other node is a rule in r too.
    """

    core: Floats
    weight: Floats
    radial: Floats


Trial = tuple[Factors, dict[str, Factors]]
"""A bispectrum from all nodes, and from every other node in "r" and in "ell"."""


def separable_template(
    separate: Callable[[Transfers], SeparableShape],
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
    *,
    resolution: Resolution = DEFAULT_RESOLUTION,
    tolerance: float = COMPRESSION_TOLERANCE,
) -> SeparableTemplate:
    """b = ∫ r² dr Σ core_abc R_a(ℓ₁, r) R_b(ℓ₂, r) R_c(ℓ₃, r) in µK³, for `fields` among T and E.

    The grids in r and ℓ are refined until every other node gives nearly the same result. That is
    then compressed over ℓ, losing at most `tolerance` of its norm in the Fisher metric.
    """
    transfers = scalar_transfers(cosmology, lmax, resolution)
    shape, metric = separate(transfers), fisher_metric(transfers, fields)
    # Oscillations in k reappear in ℓ. Powers of two let frequencies share their runs of CAMB.
    denser = 2 ** math.ceil(math.log2(max(1, (shape.delay + 200) / 800)))

    def attempt(resolution: Resolution) -> Trial:
        transfers = scalar_transfers(cosmology, lmax, resolution)
        grid = radii(transfers, resolution, shape.delay)
        radial = shared_radial_transform(transfers, fields, shape.legs, grid)
        return integrate([Integrand(shape.core, grid.weight, radial)], transfers, fields)

    start = replace(resolution, ell=denser * resolution.ell)
    return SeparableTemplate({"even": converge(attempt, metric, start, tolerance)}, shape.figures)


def converge(
    attempt: Callable[[Resolution], Trial],
    metric: FisherMetric,
    resolution: Resolution,
    tolerance: float,
) -> Factors:
    """Refine the grids until every other node gives nearly the same result, and compress that."""
    for _ in range(_REFINEMENTS + 1):
        whole, halves = attempt(resolution)
        exact = metric.sample(whole)
        errors = {axis: metric.error(metric.sample(half), exact) for axis, half in halves.items()}
        coarse = [axis for axis, error in errors.items() if not error <= _HALF_GRID_TOLERANCE]
        if not coarse:
            _check_rank(whole, metric, exact)
            return compress(whole, metric, exact, tolerance)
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


def integrate(pieces: Iterable[Integrand], transfers: Transfers, fields: Sequence[str]) -> Trial:
    """The sum of `pieces`. Each is summed within its own span over ℓ, which may be far smaller."""
    ell, lmax = transfers.ell, transfers.lmax
    scales = [leg_scale(ell, transfers.spectrum(name)) for name in fields]
    grams, reduced = [], []
    for core, weight, radial in pieces:
        scaled = [own * scale for own, scale in zip(radial, scales, strict=True)]
        grams.append([radial_gram(own, weight) for own in scaled])
        spans = list(map(leading_span, grams[-1]))
        coefficients = [own @ span.T for own, span in zip(scaled, spans, strict=True)]
        reduced.append((core, weight, spans, coefficients))
    joint = list(map(leading_span, np.sum(grams, axis=0)))

    whole: dict[Triplet, Floats] = {}
    half: dict[Triplet, Floats] = {}
    for core, weight, spans, coefficients in reduced:
        for triplet in all_triplets(len(fields)):
            sums = whole_and_half(core, weight, coefficients, triplet)
            for total, part in zip((whole, half), sums, strict=True):
                if len(reduced) > 1:
                    part = transform_axes(part, [joint[x] @ spans[x].T for x in triplet])
                total[triplet] = total.get(triplet, 0) + part

    nodal, kept = [span / scale for span, scale in zip(joint, scales, strict=True)], thinned(ell)
    functions = tuple(every_multipole(f, ell, lmax) for f in nodal)
    rough = tuple(every_multipole(f[:, kept], ell[kept], lmax) for f in nodal)
    return Factors(functions, whole), {"r": Factors(functions, half), "ell": Factors(rough, whole)}


def whole_and_half(
    core: Floats, weight: Floats, matrices: Sequence[Floats], triplet: Triplet
) -> tuple[Floats, Floats]:
    """`triple_sum` over all nodes in r, and over every other one."""
    even, odd = (
        triple_sum(core, weight[rows], [own[rows] for own in matrices], triplet)
        for rows in (slice(0, None, 2), slice(1, None, 2))
    )
    return even + odd, 2 * even


def thinned(ell: Ints) -> Bools:
    """Every other multipole, among those that are not consecutive."""
    return (np.arange(ell.size)[::-1] % 2 == 0) | (np.diff(ell, prepend=1) == 1)


def leg_scale(ell: Ints, spectrum: Floats) -> Floats:
    """One leg's share of the signal to noise, with the width of its node in ℓ."""
    return (2 * ell + 1) ** (1 / 6) * np.sqrt(np.diff(ell, prepend=1) / spectrum)


def radial_gram(radial: Floats, weight: Floats) -> Floats:
    """The Gram matrix over ℓ of `radial`, shape (r, leg, ell), in which all legs count alike."""
    gram = np.zeros((radial.shape[-1],) * 2)
    for leg in radial.swapaxes(0, 1):
        rows = np.cbrt(weight)[:, None] * leg
        gram += rows.T @ rows / np.sum(rows**2)
    return gram


def leading_span(gram: Floats) -> Floats:
    """Orthonormal rows that span the functions of ℓ behind `gram`, the most important first."""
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
