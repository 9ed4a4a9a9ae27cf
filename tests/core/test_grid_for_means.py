"""The coarser grid of the response's rounds, against the exact one."""

import numpy as np
import pytest

from xmodal.core.alm import resize_alm, white_alm
from xmodal.core.cubic import cubic_form, trilinear_form
from xmodal.core.gradient import bilinear_gradients, cubic_gradient
from xmodal.core.grid import gauss_legendre
from xmodal.core.modes import Modes
from xmodal.core.sht import HarmonicTransform

LMAX, WIDE = 256, 320
NOISE = 0.01 / 3  # in one round, which would add 5 % to the error that a response may have
# These lean on the highest multipoles, which alias most.
FILTERS = np.tile(np.arange(WIDE + 1.0) * (np.arange(WIDE + 1) > 1), (3, 1)) / WIDE


def exact_trilinear(skies, filters, modes):
    signs = np.array([(1, b, c) for b in (1, -1) for c in (1, -1)])
    sizes = skies.std(axis=(1, 2))
    beta = cubic_form(np.tensordot(signs / sizes, skies, 1), filters, modes)
    return signs.prod(axis=1) @ beta / 24 * sizes.prod()


def masked_over_whole(trilinear, skies, modes):
    """The response to a sharp cut, on one pair of skies and their bilinear part."""
    transform = HarmonicTransform(grid := gauss_legendre(2 * WIDE), WIDE)
    mask = np.repeat(abs(np.cos(grid.theta) - 0.1) > 0.3, grid.size)
    masked = [transform.quadrature(mask * transform.synthesis(sky)) for sky in skies]
    form = FILTERS[:, : LMAX + 1], modes
    cut, whole = (trilinear(resize_alm(np.array(own), LMAX), *form) for own in (masked, skies))
    return (cut / whole).item()


def coarse_over_exact(parity, pairs):
    """The response on each pair of skies, less one."""
    rng, modes, shifts = np.random.default_rng(0), Modes(parity, (1, 1, 1), ((0, 1, 2),)), []
    for _ in range(pairs):
        g, h = pair = np.array([white_alm(rng, 3, WIDE) for _ in range(2)])
        plus, minus = cubic_gradient(np.array([g + h, g - h]), FILTERS, modes, np.ones(1))
        exact = masked_over_whole(exact_trilinear, [g, h, (plus - minus) / 4], modes)
        (added,) = bilinear_gradients(pair, FILTERS, modes, np.ones((1, 1)))
        shifts.append(masked_over_whole(trilinear_form, [g, h, added], modes) / exact - 1)
    return np.array(shifts)


def test_it_gives_the_same_response():
    assert 1e-6 < abs(coarse_over_exact("even", 3).mean()) < 3 * NOISE / np.sqrt(3)


@pytest.mark.slow
@pytest.mark.parametrize("parity", ["even", "odd"])
def test_it_adds_a_little_noise_and_no_bias(parity):
    shifts = coarse_over_exact(parity, 64)
    assert shifts.std() < NOISE
    assert abs(shifts.mean()) < 3 * shifts.std() / np.sqrt(64)
