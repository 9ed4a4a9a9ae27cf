import itertools

import healpy as hp
import numpy as np
import pytest

from xmodal.core.grids.grid import healpix
from xmodal.sky.patches import representative_patches, sky_fractions


def skies(nside):
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    masks = {
        None: None,
        "cut": 1.0 * (np.abs(z) > 0.2),
        "cap": 1.0 * (x < 0.5),
        "taper": np.clip(3 * np.abs(z) - 0.5, 0, 1),
        "wide": np.clip(2 * np.abs(z + 0.2 * x) - 0.6, 0, 1),
    }
    speckle = np.random.default_rng(0).lognormal(0, 0.7, x.size)
    levels = {"scan": 1 / (0.05 + y**4), "other": np.exp(2 * x) * speckle}
    return masks, {None: None} | {name: each / each.mean() for name, each in levels.items()}


def worst_error(mask_names, noise_names, nside=16):
    """Largest error, and number of patches, for products of three covariances of masked fields."""
    masks, levels = skies(nside)
    masks, levels = [masks[name] for name in mask_names], [levels[name] for name in noise_names]
    area, mask, noise = representative_patches(masks, levels, healpix(nside))
    m, r = ([np.ones(12 * nside**2) if v is None else v for v in vs] for vs in (masks, levels))

    def factors(m, r):
        signal = [a * b for a, b in itertools.combinations_with_replacement(m, 2)]
        return signal + [a * a * level for a, level in zip(m, r, strict=True)]

    exact = np.einsum("ap,bp,cp->abc", *[factors(m, r)] * 3) / m[0].size
    patched = np.einsum("p,ap,bp,cp->abc", area, *[factors(mask.T, noise.T)] * 3)
    return np.abs(patched / exact - 1).max(), area.size


@pytest.mark.parametrize(
    ("masks", "count"), [([None], 1), (["taper", "taper"], 1), (["cut", "cap", None], 4)]
)
def test_isotropic_noise_is_exact(masks, count):
    assert worst_error(masks, [None] * len(masks)) == (pytest.approx(0, abs=1e-12), count)


@pytest.mark.parametrize(
    ("masks", "levels", "nside", "most"),
    [
        ([None], ["scan"], 16, 2),
        (["taper", "taper"], ["other", "other"], 128, 2),
        (["taper", "wide"], [None, None], 16, 4),
        (["cut", "cut"], ["scan", "other"], 16, 5),
        (["cut", "cap"], [None, "scan"], 16, 6),
        (["taper", "wide", "wide"], ["scan", "other", "other"], 128, 12),
    ],
)
def test_a_few_patches_do_for_the_rest(masks, levels, nside, most):
    error, count = worst_error(masks, levels, nside)
    assert error < 0.02
    assert count <= most


def test_sky_fractions():
    masks, _ = skies(128)
    chosen = [masks["taper"], None, masks["cap"], masks["taper"].copy()]
    full = [np.ones(12 * 128**2) if mask is None else mask for mask in chosen]
    expected = np.einsum("ap,bp,cp->abc", full, full, full) / full[0].size
    np.testing.assert_allclose(sky_fractions(chosen, healpix(128)), expected, rtol=1e-10)
    assert sky_fractions([None], healpix(2)) == 1
