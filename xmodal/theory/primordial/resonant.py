"""Fast oscillations in ln K, which no fit of moderate size can follow.

A power of K = k₁+k₂+k₃ is a sum of linear oscillations, each of which is separable:

    K^{iω} = ∫ dln τ τ^{−iω} exp(iτk₁) exp(iτk₂) exp(iτk₃) / (Γ(−iω) exp(πω/2)).

Only τ near ω/K contributes, within a fraction of about √(2/ω). That has three uses. Each leg may be
faded out well above k = ω/2τ, since no side of a triangle exceeds K/2. Small τ may be dropped, as
the transfer functions end. And τ beyond the horizon may be dropped, as they oscillate no faster.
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

# 18/5 times the imaginary part of Π (x + iy), as a core over (x, y).
_CORE = 18 / 5 * np.einsum("i,j,k", *[[1, 1j]] * 3).imag
_HORIZON_FADE = 0.15  # its width in ln τ
_FINER_K = 1.3  # delays of up to two horizons must not alias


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
    """B_ζ = (18/5) (P₁P₂P₃)^(2/3) sin(frequency ln(K Mpc) + phase), for frequencies from 25."""

    def transfers_at(resolution: Resolution) -> Transfers:
        finer = replace(resolution, k=_FINER_K * resolution.k)
        return scalar_transfers(cosmology, lmax, finer, log_step=2 / frequency)

    def attempt(resolution: Resolution) -> Trial:
        transfers = transfers_at(resolution)
        return integrate(
            _octaves(frequency, phase, transfers, fields, resolution), transfers, fields
        )

    metric = fisher_metric(transfers_at(resolution), fields)
    return SeparableTemplate({"even": converge(attempt, metric, resolution, tolerance)})


def delays(frequency: float, k_max: float, horizon: float) -> tuple[Floats, Complexes]:
    """τ in Mpc, and weights c with K^{iω} = Σ c Π `wave`(kτ) for ω/horizon < K < 2.4 k_max."""
    width = math.sqrt(2 / frequency)
    low = math.log(frequency / (2.4 * k_max)) - 2.5 * width
    high = math.log(horizon) + 2.5 * _HORIZON_FADE
    step = 2 * np.pi / (3 * _reach(frequency) - frequency)  # τK is below thrice the reach
    u = np.arange(low - 3 * width, high + 3 * _HORIZON_FADE, step)
    fade = erfc((low - u) / width) * erfc((u - high) / _HORIZON_FADE) / 4
    norm = loggamma(-1j * frequency) + np.pi * frequency / 2
    return np.exp(u), step * fade * np.exp(-1j * frequency * u - norm)


def wave(frequency: float, x: Floats) -> Complexes:
    """exp(ix), faded out smoothly above x = ω/2."""
    width = 1.3 * math.sqrt(frequency / 2)
    return np.exp(1j * x) * erfc((x - _reach(frequency)) / width + 2.7) / 2


def _reach(frequency: float) -> float:
    """The x at which `wave` has ended."""
    return frequency / 2 + 8 * math.sqrt(frequency / 2)


def _octaves(
    frequency: float,
    phase: float,
    transfers: Transfers,
    fields: Sequence[str],
    resolution: Resolution,
) -> Iterator[Integrand]:
    """Delays of like size share their grids: a long one needs many radii, but only small k."""
    tau, weight = delays(frequency, transfers.k[-1], transfers.horizon)
    shares = (weight * np.exp(1j * phase)) ** (1 / 3)
    octave = np.log2(tau / tau[0]).astype(int)
    for own in (octave == index for index in np.unique(octave)):
        seen = transfers.below(_reach(frequency) / tau[own][0])
        waves = shares[own, None] * wave(frequency, np.outer(tau[own], seen.k)) * seen.power_legs[2]
        legs = np.stack([waves.real, waves.imag], axis=1).reshape(-1, seen.k.size)
        grid = radii(seen, resolution, tau[own][-1])
        radial = radial_transform(seen, fields, legs, grid)
        # Each delay at each radius is a node, in an order that keeps alternate radii alternate.
        count = grid.r.size // 2 * 2
        radial = radial[:, :count].reshape(len(fields), count, len(waves), 2, -1).swapaxes(1, 2)
        nodes = radial.reshape(len(fields), count * len(waves), 2, -1)
        yield Integrand(_CORE, np.tile(grid.weight[:count], len(waves)), nodes)
