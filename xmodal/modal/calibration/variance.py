"""The variance of β on a masked or filtered sky, measured by simulation.

With T the trilinear form of β, the covariance of the cubic minus the linear term is
6 ⟨T(a, b, c) T(a, b, c)ᵀ⟩ for independent observed skies a, b and c. Observing a sky costs far more
than its β, so every three of a small *pool* are used: 14 skies give 364 samples.
"""

import itertools
from collections.abc import Mapping, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from xmodal.core.alm import alm_size
from xmodal.core.types import Complexes, Floats, Parity
from xmodal.modal.beta import BetaIntegrals
from xmodal.modal.calibration.samples import IntegralsWithCuts, PoolSamples
from xmodal.modal.layout import Layout
from xmodal.modal.reconstruction import whiten_padded
from xmodal.modal.simulation import VARIANCE, fixed_power_alm, generator
from xmodal.sky.instrument import Instrument
from xmodal.sky.weighting import Weighting

POOL_SIZE = 14
"""The number of skies in a pool."""

SKIES_IN_CUTS = 10  # the skies of each pool that a cut measures too; the cost grows as their cube
_TRIPLES = list(itertools.combinations(range(POOL_SIZE), 3))

SAMPLES_IN_CUTS = [index for index, triple in enumerate(_TRIPLES) if max(triple) < SKIES_IN_CUTS]
"""The indices of the samples of a pool that cuts have too."""

_FEWEST_POOLS = 3
_MOST_POOLS = 12
_MOST_POOLS_IF_OPTIMAL = 64


class SimulatedVariance(NamedTuple):
    """The simulated variance of the scores and the modes, under the names of the stored variables.

    Attributes
    ----------
    score_covariance
        The covariance of the scores, shape (template, part, template, part).
    sigma_accuracy
        The relative standard error of each template's σ, shape (template,).
    mode_variance
        The variance of each mode, once it is whitened with the τ that is predicted for this sky;
        shape (parity, triplet, mode).
    chi2_spread
        The variance of χ² over that by the χ² law, and at least 1. It shows how the modes are
        correlated, and leaves out the cosmic variance of the power, which `chi2_probability` adds.
        It is NaN if the weighting is not predictable, since that cosmic variance is then unknown.
    """

    score_covariance: Floats
    sigma_accuracy: Floats
    mode_variance: Floats
    chi2_spread: float


def count_pools(lmax: int, rounds: int | None, *, is_optimal: bool = False) -> int:
    """Return the number of pools: enough for σ to 2 or 3 %, or in step with any requested `rounds`.

    Optimal weighting leans on the few modes of the deepest sky, so it needs more at low lmax.
    """
    if rounds:
        # One pool to four rounds up to the usual limit, and never fewer than one to sixteen.
        return max(min(ceil(rounds / 4), _MOST_POOLS), rounds // 16)
    most = _MOST_POOLS_IF_OPTIMAL if is_optimal else _MOST_POOLS
    return min(max(2048 // lmax, _FEWEST_POOLS), most)


def count_leg_skies(lmax: int) -> int:
    """Return the number of skies that the response of one leg is averaged over."""
    return min(max(4096 // lmax, 8), 64)


def simulate_pool(
    number: int, integrals: IntegralsWithCuts, instrument: Instrument, weighting: Weighting
) -> PoolSamples:
    """Draw and observe the pool with this `number`; return √6 T(a, b, c) of every three skies."""
    rng = generator(0, number, VARIANCE)
    lmax = len(weighting.inverse_beam) - 1
    # A sky that is rounded is as good a sample, and takes half the memory.
    skies = np.empty((POOL_SIZE, weighting.rows, alm_size(lmax)), np.complex64)
    for sky in skies:
        sky[:] = weighting.observe(instrument, fixed_power_alm(instrument.root, rng), rng)
    return PoolSamples(
        beta=_trilinear_samples(integrals.whole, skies),
        cut_beta=[_trilinear_samples(cut, skies[:SKIES_IN_CUTS]) for cut in integrals.cuts],
        is_predictable=weighting.is_predictable,
    )


def simulated_variance(
    pools: Sequence[PoolSamples], layout: Layout, tau: Mapping[Parity, Floats], weights: Floats
) -> SimulatedVariance:
    """Estimate the variance of the scores and of the modes from the samples of all `pools`.

    `tau` is the prediction for this sky, and `weights` (template, part, β) give the scores.
    """
    beta = np.concatenate([pool.beta for pool in pools], dtype=float)
    scores = np.tensordot(beta.reshape(len(beta), -1), weights, (1, 2))
    squared_scores = scores.sum(axis=2).reshape(len(pools), len(_TRIPLES), -1) ** 2
    variance_accuracy = _jackknife_error(squared_scores) / squared_scores.mean(axis=(0, 1))

    squared_modes = whiten_padded(layout, tau, beta) ** 2
    mode_variance = squared_modes.mean(axis=0)
    chi2 = np.nansum(squared_modes / mode_variance, axis=(1, 2, 3))
    chi2_spread = np.maximum(chi2.var() / (2 * chi2.mean()), 1.0)
    return SimulatedVariance(
        score_covariance=np.tensordot(scores, scores, (0, 0)) / len(beta),
        sigma_accuracy=variance_accuracy / 2,
        mode_variance=np.nan_to_num(mode_variance, nan=1),
        chi2_spread=chi2_spread if pools[0].is_predictable else np.float64(np.nan),
    )


def _trilinear_samples(integrals: BetaIntegrals, skies: Complexes) -> Floats:
    """Return √6 T(a, b, c) of every three `skies`, shape (sample, parity, triplet, mode).

    They come from the cubic form β of sums of skies, by the polarisation identity

        6 T(a, b, c) = β(a+b+c) − β(a+b) − β(a+c) − β(b+c) + β(a) + β(b) + β(c).
    """
    indices = range(len(skies))
    triples = list(itertools.combinations(indices, 3))
    groups = [*itertools.combinations(indices, 1), *itertools.combinations(indices, 2), *triples]
    sums = np.zeros((len(groups), len(skies)))
    for row, group in enumerate(groups):
        sums[row, list(group)] = 1
    beta = dict(zip(groups, integrals.cubic(integrals.select(skies), sums=sums), strict=True))
    return np.array(
        [
            beta[a, b, c] - beta[a, b] - beta[a, c] - beta[b, c] + beta[a,] + beta[b,] + beta[c,]
            for a, b, c in triples
        ]
    ) / np.sqrt(6)


def _jackknife_error(samples: Floats) -> Floats:
    """Return the standard error of the mean of `samples` (pool, sample, template), by template.

    The samples of a pool share their skies, so the jackknife leaves out one sky at a time.
    """
    is_without_sky = np.ones((POOL_SIZE, len(_TRIPLES)), bool)
    for index, triple in enumerate(_TRIPLES):
        is_without_sky[list(triple), index] = False
    averaging = np.where(is_without_sky, 1.0, 0.0) / is_without_sky.sum(axis=1, keepdims=True)
    means = averaging @ samples  # shape (pool, sky left out, template)
    return np.sqrt((POOL_SIZE - 1) * means.var(axis=1).sum(axis=0)) / len(samples)
