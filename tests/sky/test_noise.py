import healpy as hp
import numpy as np
import pytest

from xmodal.core.alm import cross_spectra
from xmodal.core.grids.grid import healpix
from xmodal.core.grids.pixels import Healpix
from xmodal.errors import InputError
from xmodal.sky.maps import analyse
from xmodal.sky.noise import add_noise, local_power, relative_variance, white_noise_power

NSIDE, LMAX = 32, 64
Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
PATTERN = np.where(Z > 0, 1.6, 0.4).astype(np.float32)
WHITE, RED = np.full(LMAX + 1, 2.0), 1 + 100 / (10 + np.arange(LMAX + 1))


def anisotropic_noise(rng, fields, grid, power, relative, stokes=True):
    names = {name for f in relative for name in ("QU" if stokes and f in ("E", "B") else [f])}
    maps = {name: np.zeros(grid.pixels) for name in names}
    add_noise(maps, rng, fields, grid, power, relative, stokes=stokes)
    return maps


def pattern_of(values, mask, kind):
    power = local_power(values, Healpix(hp.get_nside(values)), Healpix(NSIDE), kind=kind)
    return relative_variance(power, healpix(NSIDE), mask, kind=kind)


def test_white_noise_power():
    assert white_noise_power(10) == pytest.approx(8.4616e-6, rel=1e-4)


@pytest.mark.parametrize("own", [16, 32, 64])
def test_the_level_of_a_variance_map_is_that_of_its_own_pixels(own):
    z = hp.pix2vec(own, np.arange(12 * own**2))[2]
    variance = (3 + z) * white_noise_power(10) / hp.nside2pixarea(own)
    mask = np.clip(Z, 0, 1)
    relative, power = pattern_of(variance, mask, kind="variance")
    assert power == pytest.approx(3.75 * white_noise_power(10), rel=1e-3)
    np.testing.assert_allclose(relative, np.where(mask > 0, (3 + Z) / 3.75, 1), rtol=0.01)
    assert relative.dtype == np.float32


def test_hits_are_inverse_variances():
    hits = np.random.default_rng(0).integers(1, 50, 12 * 64**2)
    relative, power = pattern_of(hits, None, kind="hits")
    np.testing.assert_allclose(relative, hp.ud_grade(1 / hits, NSIDE) / np.mean(1 / hits), 1e-6)
    assert power is None


@pytest.mark.parametrize(
    ("kind", "value"), [("hits", 0), ("hits", np.inf), ("variance", -1), ("variance", np.nan)]
)
def test_bad_pixels_matter_only_on_the_unmasked_sky(kind, value):
    values = np.where(Z > 0.9, value, 1.0)
    assert (pattern_of(values, 1.0 * (Z < 0.9), kind=kind)[0] == 1).all()
    with pytest.raises(InputError, match="that the mask does not hide"):
        pattern_of(values, None, kind=kind)


@pytest.mark.parametrize("stokes", [True, False])
@pytest.mark.parametrize(
    "power",
    [
        {"T": WHITE, "E": 2 * WHITE, "B": 2 * WHITE},
        {"E": WHITE, "B": 3 * WHITE},
        {"mu": RED, "E": RED},
        {"B": WHITE},
    ],
)
def test_noise_has_the_spectrum_and_the_pattern(power, stokes):
    fields, rng = tuple(power), np.random.default_rng(0)
    relative = dict.fromkeys(fields, PATTERN)
    maps = anisotropic_noise(rng, fields, healpix(NSIDE), power, relative, stokes=stokes)
    spectra = cross_spectra(analyse(maps, fields, healpix(NSIDE), LMAX))
    for i, field in enumerate(fields):
        assert np.mean(spectra[20:, i, i] / power[field][20:]) == pytest.approx(1, abs=0.1)
    for values in maps.values():
        assert values[Z > 0].var() / values[Z < 0].var() == pytest.approx(4, rel=0.15)


def test_only_fields_with_a_pattern_get_noise():
    fields, power = ("T", "E", "B"), dict.fromkeys("TEB", WHITE)
    maps = anisotropic_noise(
        np.random.default_rng(0), fields, healpix(NSIDE), power, {"E": 1 + 0 * Z}
    )
    assert set(maps) == {"Q", "U"}
    assert np.abs(analyse(maps, ("B",), healpix(NSIDE), LMAX)).max() < 1e-5
