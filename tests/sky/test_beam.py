import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from scipy.special import sph_harm_y

from xmodal.core.grids.pixels import Car, Healpix
from xmodal.sky.beam import gaussian_beam, pixel_window


@pytest.mark.parametrize("polarised", [False, True])
def test_gaussian_beam_is_healpys(polarised):
    expected = hp.gauss_beam(np.radians(0.5), 300, pol=True)[:, int(polarised)]
    np.testing.assert_allclose(gaussian_beam(30, 300, polarised=polarised), expected, rtol=1e-12)


@pytest.mark.parametrize("nside", [32, 64, 128])
@pytest.mark.parametrize("polarised", [False, True])
def test_pixel_window_matches_the_healpix_tables(shared, nside, polarised):
    table = fits.getdata(shared / f"data/pixel_window_n{nside:04d}.fits", memmap=False)
    window = pixel_window(Healpix(nside), 4 * nside, polarised=polarised)
    np.testing.assert_allclose(window[2:], table.field(int(polarised)).ravel()[2:], atol=1e-5)


@pytest.mark.parametrize("nside", [1, 2, 4])
def test_pixel_window_is_the_power_of_averaged_harmonics(nside):
    theta, phi = hp.pix2ang(64, np.arange(12 * 64**2), nest=True)
    for ell in (nside, 3 * nside):
        harmonics = sph_harm_y(ell, np.arange(ell + 1)[:, None], theta, phi)
        power = (np.abs(harmonics.reshape(ell + 1, 12 * nside**2, -1).mean(-1)) ** 2).mean(-1)
        expected = np.sqrt((2 * power.sum() - power[0]) * 4 * np.pi / (2 * ell + 1))
        assert pixel_window(Healpix(nside), ell, polarised=False)[ell] == pytest.approx(
            expected, rel=2e-3
        )


def test_pixel_window_scales_with_nside():
    coarse, fine = (pixel_window(Healpix(n), 4 * n, polarised=False) for n in (768, 1536))
    np.testing.assert_allclose(fine[::2], coarse, atol=3e-4)


def test_pixel_window_is_constant_beyond_four_nside():
    window = pixel_window(Healpix(8), 200, polarised=False)
    assert window[31] > window[32] == window[200]


@pytest.mark.parametrize("north", [20, 70])
def test_the_window_of_car_pixels_is_the_rms_of_two_sincs(north):
    car = Car(step=0.25, north=4 * north, rows=8, size=1440, offset=0, first=0, columns=40)
    ell, angle = np.arange(0, 700, 50), np.linspace(0, np.pi, 200, endpoint=False)[:, None]
    cycles = np.sqrt(ell * (ell + 1)) * 0.25 / 360
    width = np.sin(np.radians(north + 0.875))
    flat = np.sinc(cycles * np.cos(angle)) * np.sinc(cycles * width * np.sin(angle))
    found = pixel_window(car, 700, polarised=False)[ell]
    np.testing.assert_allclose(found, np.sqrt(np.mean(flat**2, axis=0)), rtol=1e-4)
