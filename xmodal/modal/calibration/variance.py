"""The variance of β on a cut or filtered sky, and the response of one leg, both by simulation.

With T the trilinear form of β, the covariance of the cubic minus the linear term is
6 ⟨T(a, b, c) T(a, b, c)ᵀ⟩ for independent observed skies a, b and c. Observing a sky costs far more
than its β, so every three of a small pool are used: 14 skies give 364 samples.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from xmodal.core.alm import alm_size, cross_spectra
from xmodal.core.covariance import square_root
from xmodal.core.types import Arrays, Complexes, Floats, Parity
from xmodal.modal.beta import BetaIntegrals
from xmodal.modal.layout import Layout
from xmodal.modal.reconstruction import whiten_padded
from xmodal.modal.simulation import LEGS, VARIANCE, fixed_power_alm, generator
from xmodal.sky.instrument import Instrument
from xmodal.sky.model import SkyModel
from xmodal.sky.weighting import Weighting

POOL = 14
_POOL_OF_CUTS = 10  # skies of each pool that a cut measures too; the cost grows as their cube

_TRIPLES = list(itertools.combinations(range(POOL), 3))
IN_CUTS = [index for index, triple in enumerate(_TRIPLES) if max(triple) < _POOL_OF_CUTS]
"""The samples of a pool that cuts have too."""
_LEAST_LEG_RESPONSE = 0.05  # what a filter removes is not made up for beyond this


def count_pools(lmax: int, rounds: int | None, *, is_optimal: bool = False) -> int:
    """Enough for σ to 2 or 3 %, or else in step with the `rounds` that are asked for.

    Optimal weighting leans on the few modes of the deepest sky, so it needs more at low lmax.
    """
    if rounds:
        return max(min(-(-rounds // 4), 12), rounds // 16)
    return min(max(2048 // lmax, 3), 64 if is_optimal else 12)


def count_leg_skies(lmax: int) -> int:
    """How many skies `leg_power` is averaged over."""
    return min(max(4096 // lmax, 8), 64)


def pool_samples(
    number: int, integrals: Sequence[BetaIntegrals], instrument: Instrument, weighting: Weighting
) -> list[Floats]:
    """√6 T(a, b, c) of every three skies of one pool, shape (sample, parity, triplet, mode).

    The first `integrals` are those of an analysis, and the rest those of its cuts.
    """
    rng = generator(0, number, VARIANCE)
    # A sky that is rounded is as good a sample, and takes half the memory.
    skies = np.empty(
        (POOL, weighting.rows, alm_size(len(weighting.inverse_beam) - 1)), np.complex64
    )
    for sky in skies:
        sky[:] = weighting.observe(instrument, fixed_power_alm(instrument.root, rng), rng)
    whole, *cuts = integrals
    return [_samples(whole, skies), *(_samples(own, skies[:_POOL_OF_CUTS]) for own in cuts)]


def _samples(integrals: BetaIntegrals, skies: Complexes) -> Floats:
    numbers = range(len(skies))
    groups = [own for count in (1, 2, 3) for own in itertools.combinations(numbers, count)]
    sums = np.array([[sky in group for sky in numbers] for group in groups], float)
    beta = dict(zip(groups, integrals.cubic(integrals.select(skies), sums=sums), strict=True))
    return np.array(
        [
            beta[a, b, c] - beta[a, b] - beta[a, c] - beta[b, c] + beta[a,] + beta[b,] + beta[c,]
            for a, b, c in itertools.combinations(numbers, 3)
        ]
    ) / np.sqrt(6)


def variance_arrays(
    pools: Sequence[Arrays], layout: Layout, tau: Mapping[Parity, Floats], weights: Floats
) -> Arrays:
    """The covariance of the scores with these `weights` (template, part, β), and of the modes.

    `mode_variance` is that of β once it is whitened with `tau`, the prediction for this sky.
    """
    beta = np.concatenate([own["beta"] for own in pools], dtype=float)
    scores = np.tensordot(beta.reshape(len(beta), -1), weights, (1, 2))
    squares = scores.sum(axis=2).reshape(len(pools), len(_TRIPLES), -1) ** 2
    # The jackknife, over the skies of each pool.
    without = np.array([[sky not in triple for triple in _TRIPLES] for sky in range(POOL)])
    means = (without / without.sum(axis=1, keepdims=True)) @ squares
    error = np.sqrt((POOL - 1) * means.var(axis=1).sum(axis=0)) / len(pools)
    whitened = whiten_padded(layout, tau, beta) ** 2
    variance = whitened.mean(axis=0)
    chi2 = np.nansum(whitened / variance, axis=(1, 2, 3))
    return {
        "chi2_spread": np.maximum(chi2.var() / (2 * chi2.mean()), 1.0),
        "score_covariance": np.tensordot(scores, scores, (0, 0)) / len(beta),
        "sigma_accuracy": error / squares.mean(axis=(0, 1)) / 2,
        "mode_variance": np.nan_to_num(variance, nan=1),
    }


def leg_power(numbers: Sequence[int], instrument: Instrument, weighting: Weighting) -> Floats:
    """Σ over skies g of the spectrum of Og with m²g / ⟨m³⟩, shape (field, ℓ).

    Over C_ℓ, it is the response of one leg while the other two have high multipoles, and so take
    nothing from the mask m but its square.
    """
    root = square_root(instrument.model.covariance)
    total, weighting = np.zeros(weighting.inverse_beam.shape), weighting.without_subsets()
    for number in numbers:
        sky = fixed_power_alm(root, generator(0, number, LEGS))
        observed = weighting.observe(instrument, sky)
        spectra = cross_spectra(np.vstack([observed, weighting.modulate(sky, 2)]))
        total += spectra.diagonal(len(observed), 1, 2)
    return total.T


def leg_response(sums: Sequence[Arrays], count: int, model: SkyModel) -> Arrays:
    """t_ℓ (field, ℓ), by which a leg responds beyond the sky fraction, from `count` skies."""
    covariance = model.spectra().covariance
    power = count * (covariance.matrix.diagonal(axis1=1, axis2=2) * covariance.used).T
    total = np.sum([own["power"] for own in sums], axis=0)
    ratio = np.divide(total, power, out=np.ones_like(power), where=power > 0)
    return {"leg_response": ratio.clip(_LEAST_LEG_RESPONSE)}
