"""The response of β to a bispectrum on a masked sky, measured by simulation.

A mask reduces a bispectrum by the sky fraction only where all three multipoles are high. A leg of
low ℓ loses more, by an amount that depends on the mask and on all that is done to the map.

With T the trilinear form of β, O the treatment of a map and N the bilinear form that makes skies
non-Gaussian, the mean of β at unit amplitude is 6 ⟨T(Og, Oh, O N(g, h))⟩ for independent skies g
and h. That has no Gaussian noise, and as it is quadratic in each sky, their power at each ℓ can be
held at its mean. The same draws on the full sky, where the answer is known, remove most of the
noise that is left. A few rounds then do the work of hundreds of ordinary simulations.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from xmodal.core.alm import alm_indices, cross_spectra, mix_fields, white_alm
from xmodal.core.covariance import Covariance, square_root
from xmodal.core.types import Complexes, Floats, Parity
from xmodal.modal.continuation import BeamedSky
from xmodal.modal.measurement import Meter
from xmodal.modal.simulation import Injection, generator

_STREAM = 2  # apart from those of the simulations
_EXPECTED_CHANGE = 0.2  # of a response; a measurement much noisier than this is given little weight


def response_round(
    meter: Meter,
    sky: BeamedSky,
    injections: Sequence[Injection],
    observe: Callable[[Complexes], Complexes],
    deconvolve: Callable[[Complexes], Complexes],
    number: int,
) -> Iterator[Floats]:
    """One estimate of ⟨β⟩ for each injection, on the observed and on the full sky.

    Its shape is (2, parity, triplet, mode). `observe` and `deconvolve` take multipoles (field, lm)
    with the beam to what `meter` measures, with and without the mask.
    """
    g, h = _fixed_power_skies(sky, number)
    views = [(view, view(g), view(h)) for view in (observe, deconvolve)]
    for injection in injections:
        plus, minus = sky.non_gaussian_part(injection, np.stack([g + h, g - h]), meter.precision)
        added = (plus - minus) / 4
        both = [_trilinear(meter, a, b, view(added)) for view, a, b in views]
        yield 6 * np.array([injection.layout.pad(own) for own in both])


def correct_response(
    fisher: Floats, sky_fraction: Floats, both: Floats
) -> tuple[Floats, Floats, Floats]:
    """The response matrix, brought into line with the scores that rounds of simulation gave.

    Parameters
    ----------
    fisher, sky_fraction
        Shapes (template, part, template, part) and (part,). Their product is the first guess.
    both
        The observed and the full sky's scores, shape (2, round, template, part, injected template).

    Returns
    -------
    corrected
        Each row's change is shared among the injected template's parts by their size, so that all
        estimators are unbiased where a template's triplets have one amplitude.
    ratio, error
        Each template's response to itself over that by the sky fraction, and its standard error.
    """
    response = fisher * sky_fraction
    scores = both[0] - sky_fraction[:, None] * (both[1] - fisher.sum(axis=3))
    expected, size = response.sum(axis=3), np.abs(response)
    change = scores.mean(axis=0) - expected
    variance = scores.var(axis=0, ddof=1) / len(scores)
    prior = (_EXPECTED_CHANGE * size.sum(axis=3)) ** 2
    change *= np.divide(prior, prior + variance, out=np.zeros_like(prior), where=prior > 0)
    total = size.sum(axis=3, keepdims=True)
    corrected = response + change[..., None] * np.divide(size, total, out=0 * size, where=total > 0)
    own = np.einsum("titj->t", response)
    error = np.einsum("ntit->nt", scores).std(axis=0, ddof=1) / len(scores) ** 0.5
    return corrected, np.einsum("titj->t", corrected) / own, error / own


def _trilinear(meter: Meter, a: Complexes, b: Complexes, c: Complexes) -> dict[Parity, Floats]:
    """T(a, b, c), where T(x, x, x) = β(x), from β at four corners."""
    covariance = meter.basis.covariance
    # Three terms of one size keep the differences clear of rounding.
    scale = _length(covariance, a) / max(_length(covariance, c), 1e-300)
    c = c * scale
    corners = meter.cubic(np.stack([a + b + c, a + b - c, a - b + c, b - a + c]))
    return {p: (beta[0] - beta[1:].sum(axis=0)) / (24 * scale) for p, beta in corners.items()}


def _fixed_power_skies(sky: BeamedSky, number: int) -> list[Complexes]:
    rng, lmax = generator(0, number, _STREAM), sky.lmax
    root, skies = square_root(sky.covariance), []
    for _ in range(2):
        white = white_alm(rng, len(sky.ranges), lmax)
        power = cross_spectra(white).diagonal(axis1=1, axis2=2).T
        skies.append(mix_fields(root, white / np.sqrt(power)[:, alm_indices(lmax)[0]]))
    return skies


def _length(covariance: Covariance, alm: Complexes) -> float:
    weight = covariance.diagonal_inverse.sum(axis=2).T[:, alm_indices(covariance.lmax)[0]]
    return float(np.sqrt(np.sum(weight * (alm.real**2 + alm.imag**2))))
