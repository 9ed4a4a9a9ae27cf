"""The distribution of the blind test's χ² = βᵀ (6τ)⁻¹ β over Gaussian skies.

β is cubic in the sky, so a sky with more power than expected at some ℓ has a larger variance in all
modes that have a leg there. Few a_ℓm carry the lowest multipoles and many modes share them, which
makes χ² wider than the χ² law, and skews it. The law here is a product of independent factors,

    χ² = mean × S × (χ²_ν / ν).

The *power factor* S is the variance of the modes given the sky's power spectrum, over its mean.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from xmodal.core.basis import Basis
from xmodal.core.linalg import GramSolver
from xmodal.core.types import Floats, Parity
from xmodal.modal.information import SampledTriangles, sample_multipoles
from xmodal.modal.layout import Layout

LEAST_SKY_FRACTION = 0.1
"""On less of the sky than this, the law is not known to hold."""

_PROBES = 32  # the number of random bispectra
_SAMPLED_MULTIPOLES = 32
_FEWEST_SIMULATIONS_TO_JUDGE = 20
_JUDGED_DEVIATES = np.array([0.0, 2.326])  # where the probability is 0.5 and 0.01
_TOLERATED_SHIFT = 0.35  # of a deviate; it changes a probability of 0.01 by a factor near 2.5
_TOLERATED_STANDARD_ERRORS = 3.0
_LEAST_PROBABILITY = 1e-12
# The normal deviates at which S is taken, when the probability is averaged over it.
_DEVIATES = np.linspace(-6, 12, 361)


class PowerFactor(NamedTuple):
    """The second and third cumulants of the power factor S, whose mean is 1."""

    variance: float
    third_cumulant: float

    def scaled(self, factor: float) -> "PowerFactor":
        """Return the cumulants for a sky whose power has `factor` times the variance."""
        return PowerFactor(factor * self.variance, factor**2 * self.third_cumulant)

    def quantiles(self, deviates: Floats) -> Floats:
        """Return S at these standard normal `deviates`, taking it to be a shifted lognormal.

        The cumulants are linear in the power. The product of three legs adds the skewness of a
        lognormal, which is about three standard deviations.
        """
        deviation = np.sqrt(self.variance)
        if not deviation > 0:
            return np.ones(deviates.shape)
        skewness = self.third_cumulant / deviation**3 + 3 * deviation + deviation**3
        # A lognormal whose standard deviation is c times its mean has the skewness 3c + c³.
        variation = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
        log_variance = np.log1p(variation**2)
        excess = np.expm1(np.sqrt(log_variance) * deviates - log_variance / 2)
        return 1 + deviation / variation * excess


def full_sky_power_factor(
    layout: Layout, basis: Basis, tau: Mapping[Parity, Floats]
) -> PowerFactor:
    """Return the cumulants of the power factor S on the full sky, whose τ is `tau`.

    Let s_ℓ be the matrix (field, field) of the information that a bispectrum of unit norm has on
    legs at ℓ, so that Σ tr s_ℓ = 3. The power at ℓ has 2ℓ+1 degrees of freedom, which gives

        κ₂ = Σ 2 ⟨tr s_ℓ²⟩ / (2ℓ+1),    κ₃ = Σ 8 ⟨tr s_ℓ³⟩ / (2ℓ+1)².

    The mean ⟨…⟩ is over random bispectra, which are isotropic in the space of the whitened modes.
    """
    covariance = basis.covariance
    lmin = min(low for low, _ in covariance.ranges)
    ell, ell_count = sample_multipoles(lmin, covariance.lmax, _SAMPLED_MULTIPOLES)
    field_count = len(layout.fields)
    information = np.zeros((_PROBES, ell.size, field_count, field_count))
    norms = np.zeros(_PROBES)
    rng = np.random.default_rng(0)
    for parity, modes in layout.modes.items():
        triangles = SampledTriangles.of(basis, modes, ell)
        for probe, (amplitudes, norm) in enumerate(_random_bispectra(tau[parity], rng)):
            information[probe] += triangles.information(amplitudes)
            norms[probe] += norm
    if not norms.all():
        return PowerFactor(0.0, 0.0)

    shares = np.linalg.eigvalsh(3 * information / norms[:, None, None, None])
    squares = np.mean(np.sum(shares**2, axis=-1), axis=0)
    cubes = np.mean(np.sum(shares**3, axis=-1), axis=0)
    return PowerFactor(
        variance=float(ell_count @ (2 * squares / (2 * ell + 1))),
        third_cumulant=float(ell_count @ (8 * cubes / (2 * ell + 1) ** 2)),
    )


def linear_term_variance(simulation_count: int) -> float:
    """Return the factor 1 + 3/N by which a linear term from N simulations raises Cov(β).

    It is 1 if N is zero, which stands for no linear term.
    """
    return 1 + 3 / simulation_count if simulation_count else 1.0


def chi2_probability(
    chi2: Floats,
    dof: Floats,
    full_sky: PowerFactor,
    sky_fraction: float,
    spread: float,
    simulation_count: int,
) -> Floats:
    """Return the probability that a Gaussian sky has a χ² above `chi2`.

    Parameters
    ----------
    chi2, dof
        χ² and the number of independent modes, both with the shape of the result.
    full_sky
        The result of `full_sky_power_factor`.
    sky_fraction
        The share of the a_ℓm at each ℓ that are observed. Below `LEAST_SKY_FRACTION`, the result
        is NaN.
    spread
        The `chi2_spread` of `SimulatedVariance`, which is 1 on the full sky.
    simulation_count
        The number of simulations behind the linear term, or zero if there is none.
    """
    if sky_fraction < LEAST_SKY_FRACTION:
        return np.full(np.shape(chi2), np.nan)
    # A mask raises the variance of the power by up to 1 / f_sky. A third of that rise is already in
    # `spread`, which is from three independent skies whose power is fixed on the full sky.
    mask_factor = sky_fraction ** (-2 / 3)
    # In the noise of the linear term, only one of the three legs has the sky's power.
    inflation = linear_term_variance(simulation_count)
    dilution = (1 + (inflation - 1) / 3) / inflation
    factors = full_sky.scaled(mask_factor * dilution**2).quantiles(_DEVIATES)

    weights = np.exp(-(_DEVIATES**2) / 2)
    probability = np.zeros(np.shape(chi2))
    for factor, weight in zip(factors, weights / weights.sum(), strict=True):
        probability += weight * special.chdtrc(dof / spread, chi2 / (spread * inflation * factor))
    return probability.clip(max=1.0)


def is_contradicted(probabilities: Floats) -> bool:
    """Return whether the `chi2_probability` of Gaussian simulations (sim,) shows the law to fail.

    As normal deviates, they should have a mean of 0 and a standard deviation of 1. The law fails if
    the median or the upper 1 % point that those two imply is off by a large and significant amount.
    """
    count = len(probabilities)
    if count < _FEWEST_SIMULATIONS_TO_JUDGE:
        return False
    deviates = -special.ndtri(probabilities.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
    shifts = deviates.mean() + _JUDGED_DEVIATES * (deviates.std(ddof=1) - 1)
    standard_errors = np.sqrt((1 + _JUDGED_DEVIATES**2 / 2) / count)
    tolerances = np.maximum(_TOLERATED_SHIFT, _TOLERATED_STANDARD_ERRORS * standard_errors)
    return bool((abs(shifts) > tolerances).any())


def _random_bispectra(tau: Floats, rng: np.random.Generator) -> Iterator[tuple[Floats, float]]:
    """Yield mode amplitudes x (mode,) whose covariance is τ⁻¹, each with its norm xᵀτx."""
    solver = GramSolver(tau)
    white = rng.standard_normal((solver.kept.size, _PROBES))
    amplitudes = np.zeros((len(tau), _PROBES))
    if solver.kept.size:
        amplitudes[solver.kept] = linalg.solve_triangular(
            solver.factor, white, trans="T", lower=True, check_finite=False
        )
    return zip(amplitudes.T, np.sum(white**2, axis=0), strict=True)
