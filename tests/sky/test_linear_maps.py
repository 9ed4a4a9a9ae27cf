"""The instrument and the weighting are linear maps, on any list of rings."""

import ducc0
import numpy as np
import pytest

from tests import skies
from xmodal.core.alm import alm_indices, cross_spectra
from xmodal.core.grids.grid import healpix, ring_grid
from xmodal.sky.instrument import Instrument
from xmodal.sky.masking import make_masking
from xmodal.sky.model import SkyModel
from xmodal.sky.weighting import Weighting

TEB, LMAX, RINGS = ("T", "E", "B"), 24, 64
ELL = alm_indices(LMAX)[0]
BEAM = np.exp(-((np.arange(LMAX + 1) / 30) ** 2))[:, None] * np.ones(3)
MODEL = SkyModel(TEB, ((2, LMAX),) * 3, skies.smooth_covariance(LMAX, 3), BEAM, 0 * BEAM + 2)
GAUSS_LEGENDRE = ring_grid(
    ducc0.misc.GL_thetas(RINGS),
    np.full(RINGS, 2 * RINGS),
    np.zeros(RINGS),
    ducc0.misc.GL_weights(RINGS, 2 * RINGS),
)
GRIDS = pytest.mark.parametrize("grid", [healpix(32), GAUSS_LEGENDRE], ids=["HEALPix", "GL"])


def observe(grid, alm, masks, **options):
    weighting = Weighting(MODEL.inverse_beam, make_masking(TEB, LMAX, grid, masks, **options))
    return weighting.apply(Instrument(MODEL, grid, is_masked=True).observe(alm * BEAM[ELL].T))


def smooth_mask(grid):
    return dict.fromkeys(TEB, np.repeat(np.clip(1 + 2 * np.cos(grid.theta), 0, 1), grid.size))


@GRIDS
def test_the_weighting_undoes_the_instrument_on_the_whole_sky(grid):
    alm = skies.gaussian_alm(MODEL.signal, 0)
    np.testing.assert_allclose(observe(grid, alm, {}), alm, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"inpaint": True, "purify_b": True}])
def test_a_masked_sky_is_the_same_on_two_grids(options):
    alm = skies.gaussian_alm(MODEL.signal, 1)
    first, second = (
        observe(g, alm, smooth_mask(g), **options) for g in (healpix(32), GAUSS_LEGENDRE)
    )
    tolerance = 0.1 if options else 0.003  # each grid fills the hole in its own way
    assert (
        np.linalg.norm(first - second, axis=1) < tolerance * np.linalg.norm(first, axis=1)
    ).all()
    assert (np.linalg.norm(first - alm, axis=1) > 0.3 * np.linalg.norm(alm, axis=1)).all()


@GRIDS
def test_white_noise_has_its_level_on_pixels_of_any_area(grid):
    instrument = Instrument(MODEL, grid, dict.fromkeys(TEB, np.ones(grid.pixels)))
    data = instrument.observe(np.zeros((3, ELL.size), complex), np.random.default_rng(0))
    alm = make_masking(TEB, LMAX, grid, {}).analyse(data)
    np.testing.assert_allclose(cross_spectra(alm)[8:].mean(axis=0).diagonal(), 2, rtol=0.2)
