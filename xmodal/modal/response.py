"""The response of β to a bispectrum on a cut or filtered sky, measured by simulation.

A mask reduces a bispectrum by the sky fraction only where all three multipoles are high. A leg of
low ℓ loses more, by an amount that depends on the mask and on all that is done to the map.

With T the trilinear form of β, O the treatment of a map and N the bilinear form that makes skies
non-Gaussian, the mean of β at unit amplitude is 6 ⟨T(Og, Oh, O N(g, h))⟩ for independent skies g
and h. That has no Gaussian noise, and as it is quadratic in each sky, their power at each ℓ can be
held at its mean. One pair of skies is a round.

Most of the noise that is left is shared by a control, 6 T(wg, h, N(g, h)), in which w is the cube
of the mask over its mean. By isotropy, the control's mean is exactly that of the full sky.
"""

import numpy as np

from xmodal.core.alm import alm_indices
from xmodal.core.covariance import Covariance, square_root
from xmodal.core.types import Complexes, Floats
from xmodal.modal.beta import BetaIntegrals
from xmodal.modal.continuation import ContinuedSky
from xmodal.modal.injection import Injection
from xmodal.modal.simulation import RESPONSE, fixed_power_alm, generator
from xmodal.sky.instrument import Instrument
from xmodal.sky.weighting import Weighting

_ROUNDS_PER_PROBE = 2**16  # which keeps the skies of two probes apart


def response_round(
    integrals: BetaIntegrals,
    instrument: Instrument,
    weighting: Weighting,
    injection: Injection,
    probe: int,
    number: int,
) -> Floats:
    """One estimate of ⟨β⟩ on the observed sky, and its control; (2, parity, triplet, mode)."""
    sky = ContinuedSky.of(instrument.model, instrument.mixes_multipoles, injection.ranges)
    rng = generator(0, probe * _ROUNDS_PER_PROBE + number, RESPONSE)
    g, h = (fixed_power_alm(square_root(sky.covariance), rng) for _ in range(2))
    plus, minus = sky.non_gaussian_part(injection, np.stack([g + h, g - h]), integrals.precision)
    legs = g, h, (plus - minus) / 4
    observed = [weighting.observe(instrument, alm) for alm in legs]
    control = [weighting.modulate(g, 3), *map(weighting.apply, legs[1:])]
    return 6 * np.array([_trilinear(integrals, *own) for own in (observed, control)])


def _trilinear(integrals: BetaIntegrals, a: Complexes, b: Complexes, c: Complexes) -> Floats:
    """T(a, b, c), where T(x, x, x) = β(x), from β at four corners."""
    covariance = integrals.basis.covariance
    # Three terms of one size keep the differences clear of rounding.
    scale = _length(covariance, a) / max(_length(covariance, c), 1e-300)
    c = c * scale
    corners = integrals.cubic(np.stack([a + b + c, a + b - c, a - b + c, b - a + c]))
    return (corners[0] - corners[1:].sum(axis=0)) / (24 * scale)


def _length(covariance: Covariance, alm: Complexes) -> float:
    weight = covariance.diagonal_inverse.sum(axis=2).T[:, alm_indices(covariance.lmax)[0]]
    return float(np.sqrt(np.sum(weight * (alm.real**2 + alm.imag**2))))
