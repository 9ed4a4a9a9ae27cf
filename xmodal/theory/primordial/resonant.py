"""Fast oscillations in ln K, which no fit of moderate size can follow.

A power of K = k₁+k₂+k₃ is a sum of linear oscillations, each of which is separable:

    K^{iω} = ∫ dln τ τ^{−iω} exp(iτk₁) exp(iτk₂) exp(iτk₃) / (Γ(−iω) exp(πω/2)).

We call τ the delay. Only τ near ω/K contributes, within a fraction of about √(2/ω). That allows
three savings:

- each leg is faded out well above k = ω/2τ, since no side of a triangle exceeds K/2;
- small τ is dropped, since the transfer functions end at some k_max;
- τ beyond the horizon is dropped, since the transfer functions oscillate no faster than that.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import erfc, loggamma

from xmodal.core.types import Complexes, Floats
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.primordial.radial import radial_transform, radii
from xmodal.theory.primordial.separable import (
    COMPRESSION_TOLERANCE,
    Integrand,
    Trial,
    converge,
    fisher_metric,
    integrate,
)
from xmodal.theory.template import SeparableTemplate
from xmodal.theory.transfer import DEFAULT_RESOLUTION, Resolution, Transfers, scalar_transfers

# 18/5 times the imaginary part of a product of three legs x + iy, as a core over (x, y).
_CORE = 18 / 5 * np.einsum("i,j,k", [1, 1j], [1, 1j], [1, 1j]).imag
_HORIZON_FADE_WIDTH = 0.15  # in ln τ
_K_REFINEMENT = 1.3  # delays of up to two horizons must not be aliased by the grid in k


def resonant_template(
    frequency: float,
    phase: float,
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
    *,
    resolution: Resolution = DEFAULT_RESOLUTION,
    tolerance: float = COMPRESSION_TOLERANCE,
) -> SeparableTemplate:
    """Return the CMB template of B_ζ = (18/5) (P₁P₂P₃)^(2/3) sin(frequency ln(K Mpc) + phase).

    K is k₁+k₂+k₃. The method holds for frequencies from 25, and `fields` among T and E. The grids
    are refined from `resolution`, and compression may lose `tolerance` of the Fisher norm.
    """

    def transfers_at(resolution: Resolution) -> Transfers:
        finer = replace(resolution, k=_K_REFINEMENT * resolution.k)
        return scalar_transfers(cosmology, lmax, finer, log_step=2 / frequency)

    def integrate_at(resolution: Resolution) -> Trial:
        transfers = transfers_at(resolution)
        integrands = _integrands_by_octave(frequency, phase, transfers, fields, resolution)
        return integrate(integrands, transfers, fields)

    metric = fisher_metric(transfers_at(resolution), fields)
    return SeparableTemplate({"even": converge(integrate_at, metric, resolution, tolerance)})


def delay_quadrature(frequency: float, k_max: float, horizon: float) -> tuple[Floats, Complexes]:
    """Return delays τ in Mpc and weights c that write K^{iω} as a sum of separable terms.

    With ω the `frequency` and K = k₁+k₂+k₃, K^{iω} = Σ c Π `faded_wave`(ω, kᵢτ) holds for
    ω/horizon < K < 2.4 k_max. The delays are uniform in ln τ; the weights fade out at both ends.
    """
    peak_width = math.sqrt(2 / frequency)  # the range in ln τ that contributes to one K
    low_edge = math.log(frequency / (2.4 * k_max)) - 2.5 * peak_width
    high_edge = math.log(horizon) + 2.5 * _HORIZON_FADE_WIDTH
    # The integrand oscillates in ln τ at the rate τK − ω, and τK is below thrice the cutoff.
    step = 2 * np.pi / (3 * _wave_cutoff(frequency) - frequency)
    log_tau = np.arange(low_edge - 3 * peak_width, high_edge + 3 * _HORIZON_FADE_WIDTH, step)

    fade_in = erfc((low_edge - log_tau) / peak_width)
    fade_out = erfc((log_tau - high_edge) / _HORIZON_FADE_WIDTH)
    window = fade_in * fade_out / 4
    log_norm = loggamma(-1j * frequency) + np.pi * frequency / 2
    return np.exp(log_tau), step * window * np.exp(-1j * frequency * log_tau - log_norm)


def faded_wave(frequency: float, k_tau: Floats) -> Complexes:
    """Return exp(ikτ), faded out smoothly above kτ = `frequency` / 2."""
    fade_width = 1.3 * math.sqrt(frequency / 2)
    return np.exp(1j * k_tau) * erfc((k_tau - _wave_cutoff(frequency)) / fade_width + 2.7) / 2


def _wave_cutoff(frequency: float) -> float:
    """Return the kτ beyond which `faded_wave` is negligible."""
    return frequency / 2 + 8 * math.sqrt(frequency / 2)


def _integrands_by_octave(
    frequency: float,
    phase: float,
    transfers: Transfers,
    fields: Sequence[str],
    resolution: Resolution,
) -> Iterator[Integrand]:
    """Yield the radial integrand of a log oscillation in parts, one for each octave of delays τ.

    Delays of similar size share their grids: a long delay needs many radii, but only small k.
    """
    tau, weight = delay_quadrature(frequency, transfers.k[-1], transfers.horizon)
    leg_amplitude = (weight * np.exp(1j * phase)) ** (1 / 3)  # the three legs share each weight
    octave_of_delay = np.log2(tau / tau[0]).astype(int)
    for octave in np.unique(octave_of_delay):
        in_octave = octave_of_delay == octave
        yield _octave_integrand(
            frequency, tau[in_octave], leg_amplitude[in_octave], transfers, fields, resolution
        )


def _octave_integrand(
    frequency: float,
    tau: Floats,
    leg_amplitude: Complexes,
    transfers: Transfers,
    fields: Sequence[str],
    resolution: Resolution,
) -> Integrand:
    """Return the radial integrand of a few increasing delays `tau`, on grids that they share.

    Each delay has two legs: the real and the imaginary part of its `leg_amplitude` times
    `faded_wave`(kτ) k² P^(2/3). Each pair of a delay and a radius is one node of the integrand.
    """
    transfers = transfers.below(_wave_cutoff(frequency) / tau[0])
    envelope = transfers.power_legs[2]  # k² P^(2/3)
    waves = leg_amplitude[:, None] * faded_wave(frequency, np.outer(tau, transfers.k)) * envelope
    legs = np.stack([waves.real, waves.imag], axis=1).reshape(-1, transfers.k.size)
    grid = radii(transfers, resolution, tau[-1])
    radial = radial_transform(transfers, fields, legs, grid)

    # With an even number of radii for each delay, every other node is every other radius, which
    # the test of convergence relies on.
    radius_count = grid.r.size // 2 * 2
    by_radius = radial[:, :radius_count].reshape(len(fields), radius_count, tau.size, 2, -1)
    by_node = by_radius.swapaxes(1, 2).reshape(len(fields), tau.size * radius_count, 2, -1)
    return Integrand(_CORE, np.tile(grid.weight[:radius_count], tau.size), by_node)
