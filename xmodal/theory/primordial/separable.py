"""Turn a separable primordial shape into a CMB bispectrum, through the transfer functions.

The radial functions are projected onto a few functions of ℓ, so that the integral over r leaves a
small core. It is repeated on finer grids until it converges, and the result is compressed.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xmodal.core.expansion.triple_sum import triple_sum
from xmodal.core.linalg import transform_axes
from xmodal.core.modes import all_triplets
from xmodal.core.types import Bools, Floats, Ints, Triplet
from xmodal.errors import InputError
from xmodal.theory.compression import FisherMetric, compress, truncate
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.primordial.radial import every_multipole, radii, shared_radial_transform
from xmodal.theory.template import Factors, SeparableTemplate
from xmodal.theory.transfer import DEFAULT_RESOLUTION, Resolution, Transfers, scalar_transfers

COMPRESSION_TOLERANCE = 1e-3
"""The fraction of its Fisher norm that a template may lose in compression, by default."""

_HALF_GRID_TOLERANCE = 2e-2  # the error with every other node; the full grid does far better
_MOST_REFINEMENTS = 3
_NEGLIGIBLE_SINGULAR_VALUE = 1e-6  # relative to the largest; small enough to survive cancellations
_LARGEST_RANK = 200  # bounds memory and time, which grow as its cube


@dataclass(frozen=True)
class SeparableShape:
    """A primordial shape S = (k₁k₂k₃)² B_ζ = Σ core_abc q_a(k₁) q_b(k₂) q_c(k₃).

    Attributes
    ----------
    legs
        The functions q at the wavenumbers of the transfer functions, shape (leg, k).
    core
        The symmetric coefficients, shape (leg, leg, leg).
    delay
        The frequency in Mpc at which q oscillates: it moves signal that far in r.
    figures
        Figures of merit that say how well this form matches the true shape, if it is not exact.
    """

    legs: Floats
    core: Floats
    delay: float = 0.0
    figures: Mapping[str, float] = field(default_factory=dict)


class Integrand(NamedTuple):
    """The terms of a radial integral, Σ_n weight_n Σ core_abc R_a(ℓ₁, n) R_b(ℓ₂, n) R_c(ℓ₃, n).

    Attributes
    ----------
    core
        The symmetric coefficients, shape (leg, leg, leg).
    weight
        The weight of each node n. Every other node must make a coarser quadrature rule in r.
    radial
        The radial functions R, shape (field, node, leg, ell).
    """

    core: Floats
    weight: Floats
    radial: Floats


class Trial(NamedTuple):
    """A bispectrum at one resolution, with two coarser versions that test its convergence.

    Attributes
    ----------
    full
        The bispectrum from all nodes.
    half_r, half_ell
        The bispectrum from every other node in r, and from every other node in ℓ.
    """

    full: Factors
    half_r: Factors
    half_ell: Factors


def separable_template(
    separate: Callable[[Transfers], SeparableShape],
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
    *,
    resolution: Resolution = DEFAULT_RESOLUTION,
    tolerance: float = COMPRESSION_TOLERANCE,
) -> SeparableTemplate:
    """Return the CMB template of a separable primordial shape, in µK³.

    The reduced bispectrum is b = ∫ r² dr Σ core_abc R_a(ℓ₁, r) R_b(ℓ₂, r) R_c(ℓ₃, r), where R are
    the radial functions of the shape's legs.

    Parameters
    ----------
    separate
        Returns the shape, with its legs at the wavenumbers of the transfer functions it is given.
    fields
        Names among T and E.
    resolution
        The grids to start from. Those in r and ℓ are refined until the result converges.
    tolerance
        The fraction of its Fisher norm that the result may lose when it is compressed over ℓ.
    """
    transfers = scalar_transfers(cosmology, lmax, resolution)
    shape = separate(transfers)
    metric = fisher_metric(transfers, fields)

    def integrate_at(resolution: Resolution) -> Trial:
        transfers = scalar_transfers(cosmology, lmax, resolution)
        grid = radii(transfers, resolution, shape.delay)
        radial = shared_radial_transform(transfers, fields, shape.legs, grid)
        return integrate([Integrand(shape.core, grid.weight, radial)], transfers, fields)

    start = replace(resolution, ell=_ell_refinement(shape.delay) * resolution.ell)
    factors = converge(integrate_at, metric, start, tolerance)
    return SeparableTemplate({"even": factors}, shape.figures)


def _ell_refinement(delay: float) -> int:
    """Return how much denser the nodes in ℓ must be, for legs that oscillate at `delay` Mpc.

    Oscillations in k reappear in ℓ. The factor is a power of two, so that nearby frequencies share
    their runs of CAMB.
    """
    needed = max(1, (delay + 200) / 800)
    return 2 ** math.ceil(math.log2(needed))


def converge(
    attempt: Callable[[Resolution], Trial],
    metric: FisherMetric,
    resolution: Resolution,
    tolerance: float,
) -> Factors:
    """Refine the grids in r and ℓ until a bispectrum converges, and return it compressed.

    A grid has converged when every other node gives nearly the same result as all nodes. Otherwise
    its density is doubled; if a few doublings do not suffice, an `InputError` is raised.

    Parameters
    ----------
    attempt
        Computes the bispectrum at a given resolution.
    resolution
        The resolution of the first attempt.
    tolerance
        The error in the `metric` that compression may add.
    """
    for _ in range(_MOST_REFINEMENTS + 1):
        trial = attempt(resolution)
        exact = metric.sample(trial.full)
        errors = {
            "r": metric.error(metric.sample(trial.half_r), exact),
            "ell": metric.error(metric.sample(trial.half_ell), exact),
        }
        # Written with `not`, so that an error of NaN counts as too large.
        too_coarse = [grid for grid, error in errors.items() if not error <= _HALF_GRID_TOLERANCE]
        if not too_coarse:
            _check_rank(trial.full, metric, exact)
            return compress(trial.full, metric, exact, tolerance)
        doubled = {grid: 2 * getattr(resolution, grid) for grid in too_coarse}
        resolution = replace(resolution, **doubled)
    raise InputError(
        f"the bispectrum of this primordial shape does not converge on the finest grid in "
        f"{too_coarse[0]}: halving that changes it by {errors[too_coarse[0]]:.2g} of its norm. "
        f"Smooth the shape, or give the bispectrum as a table."
    )


def _check_rank(factors: Factors, metric: FisherMetric, exact: Floats) -> None:
    """Raise an `InputError` if the limit on the number of functions of ℓ has cost accuracy.

    Where the limit was reached, dropping the last eighth of the functions must hardly change
    `exact`, the `metric`'s sample of `factors`.
    """
    ranks = [len(functions) for functions in factors.functions]
    if max(ranks) < _LARGEST_RANK:
        return
    shortened = truncate(factors, [7 * rank // 8 for rank in ranks])
    error = metric.error(metric.sample(shortened), exact)
    if error > _HALF_GRID_TOLERANCE / 4:
        raise InputError(
            f"this primordial shape oscillates too fast for this lmax: {_LARGEST_RANK} functions "
            f"of ℓ leave a relative error near {error:.2g}. Lower its frequency, or lmax."
        )


def fisher_metric(transfers: Transfers, fields: Sequence[str]) -> FisherMetric:
    """Return the Fisher metric of a noiseless experiment that observes `fields`.

    The unlensed spectra come from `transfers`, with ln C_ℓ interpolated linearly between its nodes.
    """
    log_spectra_at_nodes = np.log([transfers.spectrum(name) for name in fields])
    ell = np.arange(transfers.lmax + 1)
    log_spectra = [np.interp(ell, transfers.ell, row) for row in log_spectra_at_nodes]
    return FisherMetric(np.exp(log_spectra))


class _ProjectedIntegrand(NamedTuple):
    """An `Integrand` whose radial functions are expanded in a few functions of ℓ.

    Attributes
    ----------
    core, weight
        The core and the weights of the `Integrand`.
    grams
        For each field, the Gram matrix of the scaled radial functions, shape (ell, ell).
    spans
        For each field, the orthonormal functions of ℓ, shape (rank, ell).
    coefficients
        For each field, the expansion in those functions, shape (node, leg, rank).
    """

    core: Floats
    weight: Floats
    grams: list[Floats]
    spans: list[Floats]
    coefficients: list[Floats]


def integrate(pieces: Iterable[Integrand], transfers: Transfers, fields: Sequence[str]) -> Trial:
    """Carry out the radial integrals of `pieces`, and return their sum as a separable bispectrum.

    Each piece is integrated in its own basis of functions of ℓ, which may be far smaller than the
    joint basis of all pieces. Only its core is then transformed to the joint basis.
    """
    ell = transfers.ell
    scales = [leg_scale(ell, transfers.spectrum(name)) for name in fields]
    projected = [_project(piece, scales) for piece in pieces]
    joint_grams = np.sum([piece.grams for piece in projected], axis=0)
    joint_spans = [leading_span(gram) for gram in joint_grams]

    full_cores: dict[Triplet, Floats] = {}
    half_cores: dict[Triplet, Floats] = {}
    for piece in projected:
        for triplet in all_triplets(len(fields)):
            full, half = full_and_half_sums(piece.core, piece.weight, piece.coefficients, triplet)
            if len(projected) > 1:
                to_joint = [joint_spans[index] @ piece.spans[index].T for index in triplet]
                full = transform_axes(full, to_joint)
                half = transform_axes(half, to_joint)
            full_cores[triplet] = full_cores.get(triplet, 0) + full
            half_cores[triplet] = half_cores.get(triplet, 0) + half

    at_nodes = [span / scale for span, scale in zip(joint_spans, scales, strict=True)]
    functions = tuple(every_multipole(values, ell, transfers.lmax) for values in at_nodes)
    kept = alternate_nodes(ell)
    coarse_functions = tuple(
        every_multipole(values[:, kept], ell[kept], transfers.lmax) for values in at_nodes
    )
    return Trial(
        full=Factors(functions, full_cores),
        half_r=Factors(functions, half_cores),
        half_ell=Factors(coarse_functions, full_cores),
    )


def _project(piece: Integrand, scales: Sequence[Floats]) -> _ProjectedIntegrand:
    """Expand each field's radial functions, times its `leg_scale`, in their leading span over ℓ."""
    grams = []
    spans = []
    coefficients = []
    for radial, scale in zip(piece.radial, scales, strict=True):
        scaled = radial * scale
        gram = radial_gram(scaled, piece.weight)
        span = leading_span(gram)
        grams.append(gram)
        spans.append(span)
        coefficients.append(scaled @ span.T)
    return _ProjectedIntegrand(piece.core, piece.weight, grams, spans, coefficients)


def full_and_half_sums(
    core: Floats, weight: Floats, coefficients: Sequence[Floats], triplet: Triplet
) -> tuple[Floats, Floats]:
    """Return the core of a radial integral from all nodes in r, and from every other node.

    The core is Σ_n weight_n Σ_abc core_abc X_nai Y_nbj Z_nck, shape (i, j, k). X, Y and Z are the
    entries `triplet` of `coefficients`, each of shape (node, leg, rank).
    """

    def sum_over(nodes: slice) -> Floats:
        return triple_sum(core, weight[nodes], [matrix[nodes] for matrix in coefficients], triplet)

    first_half = sum_over(slice(0, None, 2))
    second_half = sum_over(slice(1, None, 2))
    return first_half + second_half, 2 * first_half


def alternate_nodes(ell: Ints) -> Bools:
    """Select every other node of `ell`, counting from the last, and all consecutive multipoles."""
    is_alternate = np.arange(ell.size)[::-1] % 2 == 0
    is_consecutive = np.diff(ell, prepend=1) == 1
    return is_alternate | is_consecutive


def leg_scale(ell: Ints, spectrum: Floats) -> Floats:
    """Return the factor that turns one leg of a bispectrum into its share of the signal to noise.

    The factor is (2ℓ+1)^(1/6) √(Δℓ / C_ℓ), where Δℓ is the width of each node of `ell`, and C_ℓ is
    the `spectrum` there.
    """
    node_width = np.diff(ell, prepend=1)
    return (2 * ell + 1) ** (1 / 6) * np.sqrt(node_width / spectrum)


def radial_gram(radial: Floats, weight: Floats) -> Floats:
    """Return the Gram matrix (ell, ell) of radial functions of shape (r, leg, ell).

    Each radius is scaled by the cube root of its `weight`, which is one leg's share of it. Each leg
    is normalised, so that all count alike.
    """
    node_count = radial.shape[-1]
    gram = np.zeros((node_count, node_count))
    for leg in radial.swapaxes(0, 1):
        rows = np.cbrt(weight)[:, None] * leg
        gram += rows.T @ rows / np.sum(rows**2)
    return gram


def leading_span(gram: Floats) -> Floats:
    """Return the leading eigenvectors of a Gram matrix over ℓ as rows, the most important first.

    They span the functions that the matrix was made from. Negligible ones are left out, as are any
    beyond `_LARGEST_RANK`.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    is_significant = eigenvalues > _NEGLIGIBLE_SINGULAR_VALUE**2 * eigenvalues[-1]
    descending = eigenvectors.T[is_significant][::-1]
    return descending[:_LARGEST_RANK]
