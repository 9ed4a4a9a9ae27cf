"""The response of β to a bispectrum on a masked sky, measured by simulation.

A mask reduces a bispectrum by the sky fraction only where all three multipoles are high. A leg of
low ℓ loses more, by an amount that depends on the mask and on all that is done to the map.

With T the trilinear form of β, O the treatment of a map and N the bilinear form that makes skies
non-Gaussian, the mean of β at unit amplitude is 6 ⟨T(Og, Oh, O N(g, h))⟩ for independent skies g
and h. That has no Gaussian noise, and as it is quadratic in each sky, their power at each ℓ can be
held at its mean. The same draws on the full sky, where the answer is known, remove most of the
noise that is left. A few rounds then do the work of hundreds of ordinary simulations.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from xmodal.core.alm import alm_indices, cross_spectra, mix_fields, white_alm
from xmodal.core.covariance import Covariance, square_root
from xmodal.core.types import Arrays, Complexes, Floats
from xmodal.modal.beta import BetaIntegrals
from xmodal.modal.continuation import ContinuedSky
from xmodal.modal.injection import Injection
from xmodal.modal.simulation import RESPONSE, generator
from xmodal.sky.instrument import Instrument
from xmodal.sky.weighting import Weighting

_EXPECTED_CHANGE = 0.2  # of a response; a measurement much noisier than this is given little weight


def default_rounds(lmax: int) -> int:
    """Enough for an error near 1 %: more where they are noisy and cheap."""
    return 4 * min(max(1500 // lmax, 2), 12)


def response_round(
    integrals: BetaIntegrals,
    instrument: Instrument,
    weighting: Weighting,
    injections: Sequence[Injection],
    number: int,
) -> Iterator[Floats]:
    """One estimate of ⟨β⟩ for each injection, on the observed and on the full sky.

    Its shape is (2, parity, triplet, mode).
    """
    sky = ContinuedSky.of(instrument.model, instrument.is_cut)
    g, h = _fixed_power_skies(sky, number)
    ways = (lambda alm: weighting.apply(instrument.observe(alm))), weighting.apply
    views = [(view, view(g), view(h)) for view in ways]
    for injection in injections:
        plus, minus = sky.non_gaussian_part(
            injection, np.stack([g + h, g - h]), integrals.precision
        )
        added = (plus - minus) / 4
        both = [_trilinear(integrals, a, b, view(added)) for view, a, b in views]
        yield 6 * np.array(both)


def correct_response(fisher: Floats, sky_fraction: Floats, both: Floats) -> Arrays:
    """The response matrix, brought into line with the scores that rounds of simulation gave.

    Parameters
    ----------
    fisher, sky_fraction
        Shapes (template, part, template, part) and (part,). Their product is the first guess.
    both
        The observed and the full sky's scores, shape (2, round, template, part, injected template).

    Returns
    -------
    response
        Each row's change is shared among the injected template's parts by their size, so that all
        estimators are unbiased where a template's triplets have one amplitude.
    mask_response, mask_response_error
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
    ratio = np.einsum("titj->t", corrected) / own
    return {"response": corrected, "mask_response": ratio, "mask_response_error": error / own}


def _trilinear(integrals: BetaIntegrals, a: Complexes, b: Complexes, c: Complexes) -> Floats:
    """T(a, b, c), where T(x, x, x) = β(x), from β at four corners."""
    covariance = integrals.basis.covariance
    # Three terms of one size keep the differences clear of rounding.
    scale = _length(covariance, a) / max(_length(covariance, c), 1e-300)
    c = c * scale
    corners = integrals.cubic(np.stack([a + b + c, a + b - c, a - b + c, b - a + c]))
    return (corners[0] - corners[1:].sum(axis=0)) / (24 * scale)


def _fixed_power_skies(sky: ContinuedSky, number: int) -> list[Complexes]:
    rng, lmax = generator(0, number, RESPONSE), sky.lmax
    root, skies = square_root(sky.covariance), []
    for _ in range(2):
        white = white_alm(rng, len(sky.ranges), lmax)
        power = cross_spectra(white).diagonal(axis1=1, axis2=2).T
        skies.append(mix_fields(root, white / np.sqrt(power)[:, alm_indices(lmax)[0]]))
    return skies


def _length(covariance: Covariance, alm: Complexes) -> float:
    weight = covariance.diagonal_inverse.sum(axis=2).T[:, alm_indices(covariance.lmax)[0]]
    return float(np.sqrt(np.sum(weight * (alm.real**2 + alm.imag**2))))
