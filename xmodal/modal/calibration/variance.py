"""The variance of the scores and of the modes, from the samples of `pools`, and its accuracy."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.cubic.triples import list_triples
from xmodal.core.spectra import Spectra
from xmodal.core.types import Floats, Parity
from xmodal.modal.calibration.samples import PoolSamples
from xmodal.modal.information import SampledTriangles, sample_multipoles
from xmodal.modal.layout import Layout
from xmodal.modal.reconstruction import whiten_padded

_SAMPLED_MULTIPOLES = 16
_ALLOWED_DEVIATIONS = 2  # of a predicted variance from a measured one, in standard errors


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


def sky_variance(layout: Layout, basis: Basis, spectra: Spectra, weights: Floats) -> Floats:
    """Predict what the power of one sky adds to the relative variance of a pool's σ²; (template,).

    A pool of n skies has 1/n of it. Let s_ℓ be the matrix (field, field) of a template's
    information on legs at ℓ, with Σ tr s_ℓ = 3. The cosmic variance of the power then gives
    Σ 2 tr s_ℓ² / ((2ℓ+1) f) on a fraction f of the sky. Skies are drawn with a fixed power on the
    full sky, which takes away the value for f = 1.

    `weights` (template, part, β) give the scores.
    """
    covariance = basis.covariance
    lmin = min(low for low, _ in covariance.ranges)
    ell, ell_count = sample_multipoles(lmin, covariance.lmax, _SAMPLED_MULTIPOLES)
    field_count = len(layout.fields)
    amplitudes = layout.unpad(weights.sum(axis=1).reshape(len(weights), *layout.shape))
    information = np.zeros((len(weights), ell.size, field_count, field_count))
    for parity, modes in layout.modes.items():
        triangles = SampledTriangles.of(basis, modes, ell)
        for template, template_amplitudes in enumerate(amplitudes[parity]):
            information[template] += triangles.information(template_amplitudes)

    totals = np.trace(information, axis1=2, axis2=3) @ ell_count
    shares = 3 * information / np.where(totals > 0, totals, 1)[:, None, None, None]
    full_sky = np.sum(shares**2, axis=(2, 3)) @ (2 * ell_count / (2 * ell + 1))
    return full_sky * max(1 / _effective_sky_fraction(spectra) - 1, 0)


def _effective_sky_fraction(spectra: Spectra) -> float:
    """Return the fraction of the sky that the variance of β comes from, in the worst field.

    It is ⟨v⟩² / ⟨v²⟩, where v is the cube of the local power of the weighted and whitened sky.
    """
    covariance = spectra.covariance
    mode_counts = 2 * np.arange(covariance.lmax + 1) + 1
    assumed = covariance.inverse.diagonal(axis1=1, axis2=2)
    mean = np.zeros(len(spectra.fields))
    mean_square = np.zeros(len(spectra.fields))
    for area, gain, local in spectra.patches():
        weighted = (gain @ local @ gain.mT).diagonal(axis1=1, axis2=2)
        whitened = np.divide(weighted, assumed, out=np.zeros_like(weighted), where=assumed > 0)
        variance = (mode_counts @ whitened) ** 3
        mean += area * variance
        mean_square += area * variance**2
    has_variance = mean_square > 0
    return float(np.min(mean[has_variance] ** 2 / mean_square[has_variance], initial=1))


def simulated_variance(
    pools: PoolSamples,
    layout: Layout,
    tau: Mapping[Parity, Floats],
    weights: Floats,
    sky_variance: Floats,
    *,
    is_predictable: bool,
) -> SimulatedVariance:
    """Estimate the variance of the scores and of the modes from the samples of the `pools`.

    `tau` is the prediction for this sky, and `weights` (template, part, β) give the scores.
    `is_predictable` is that of the `Weighting`.
    """
    beta = pools.beta.astype(float)
    scores = np.tensordot(beta.reshape(len(beta), -1), weights, (1, 2))
    squared_modes = whiten_padded(layout, tau, beta) ** 2
    mode_variance = squared_modes.mean(axis=0)
    chi2 = np.nansum(squared_modes / mode_variance, axis=(1, 2, 3))
    chi2_spread = np.maximum(chi2.var() / (2 * chi2.mean()), 1.0)
    return SimulatedVariance(
        score_covariance=np.tensordot(scores, scores, (0, 0)) / len(beta),
        sigma_accuracy=sigma_accuracy(scores.sum(axis=2), pools.pool_size, sky_variance),
        mode_variance=np.nan_to_num(mode_variance, nan=1),
        chi2_spread=chi2_spread if is_predictable else np.float64(np.nan),
    )


def accuracy_of_templates(
    pools: PoolSamples, cut_index: int | None, weights: Floats, sky_variance: Floats
) -> Floats:
    """Return the `sigma_accuracy` of the whole analysis, or of the cut with this index."""
    beta = pools.beta if cut_index is None else pools.cut_beta[cut_index]
    scores = beta.reshape(len(beta), -1) @ weights.sum(axis=1).T
    return sigma_accuracy(scores, pools.pool_size, sky_variance)


def sigma_accuracy(scores: Floats, pool_size: int, sky_variance: Floats) -> Floats:
    """Return the relative standard error of the rms of `scores` (sample, template), by template.

    The samples are those of every three skies of each pool in turn. They have the error of
    independent samples, and an excess because they share their skies. A jackknife measures that
    excess, but only roughly where the skies are few. So the predicted `sky_variance` is taken, as
    far as the jackknife allows it.
    """
    squares = scores**2 / np.mean(scores**2, axis=0)
    pool_count = len(scores) // math.comb(pool_size, 3)
    independent = squares.var(axis=0) / len(scores)

    # Each sample is left out three times, so the jackknife overstates independent errors.
    without_excess = 3 * (pool_size - 1) / (pool_size - 3) * independent
    jackknife = _jackknife_variance(squares, pool_size, pool_count)
    degrees_of_freedom = pool_count * (pool_size - 1)
    leeway = _ALLOWED_DEVIATIONS * math.sqrt(2 / degrees_of_freedom)
    lowest = jackknife / (1 + leeway) - without_excess
    highest = jackknife * (1 + leeway) - without_excess
    excess = np.clip(sky_variance / (pool_count * pool_size), lowest, highest).clip(0)
    return np.sqrt(independent + excess) / 2


def _jackknife_variance(samples: Floats, pool_size: int, pool_count: int) -> Floats:
    """Return the variance of the mean of `samples` (sample, template), leaving out one sky."""
    triples = list_triples(pool_size)
    is_without_sky = np.ones((pool_size, len(triples)), bool)
    for index, triple in enumerate(triples):
        is_without_sky[list(triple), index] = False
    averaging = np.where(is_without_sky, 1.0, 0.0) / is_without_sky.sum(axis=1, keepdims=True)
    by_pool = samples.reshape(pool_count, len(triples), samples.shape[1])
    means = averaging @ by_pool  # shape (pool, sky left out, template)
    return (pool_size - 1) * means.var(axis=1).sum(axis=0) / pool_count**2
