"""The signs and the normalisation of a gravitational wave's T, E and B."""

import healpy as hp
import numpy as np
import pytest

from xmodal.errors import InputError
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.transfer import tensor_transfers

LMAX = 60
ELL = np.arange(2, LMAX + 1)
NSIDE = 64


@pytest.fixture(scope="module")
def one_shell(planck2018):
    """Without reionisation, all polarisation comes from one thin shell."""
    return tensor_transfers(Cosmology({**planck2018.parameters, "tau": 0.0}), ELL)


def wave_response(phase):
    """T_ℓ of T, E and B, by healpy, for a wave along ẑ seen on a shell with kr = `phase`.

    The temperature is h_ij n_i n_j, and the polarisation is h_ij projected on the sky.
    """
    theta, phi = hp.pix2ang(NSIDE, np.arange(hp.nside2npix(NSIDE)))
    # x̂ + iŷ, along the line of sight and along HEALPix's axes of Q and U.
    radial, south, east = np.exp(1j * phi) * [np.sin(theta), np.cos(theta), 1j + 0 * theta]
    stokes = np.array([radial**2, (south**2 - east**2) / 2, south * east])
    stokes *= np.exp(-1j * phase * np.cos(theta)) / np.sqrt(2)
    # The wave's complex conjugate has m = −2, so it adds nothing here.
    alm = hp.map2alm(2 * stokes.real, lmax=LMAX, mmax=2, iter=1)[:, hp.Alm.getidx(LMAX, ELL, 2)]
    return np.real_if_close(alm / ((-1j) ** ELL * np.sqrt(4 * np.pi * (2 * ELL + 1))), tol=1e10)


def test_spectra_are_cambs(planck2018):
    transfers = tensor_transfers(planck2018, ELL)
    with Cosmology({**planck2018.parameters, "r": 1.0, "nt": 0.0}).camb() as (camb, parameters):
        parameters.WantScalars = parameters.DoLensing = False
        parameters.max_l_tensor, parameters.Accuracy.lSampleBoost = 200, 50
        expected = camb.get_results(parameters).get_tensor_cls(LMAX, CMB_unit="muK", raw_cl=True)
    measure = transfers.k**2 * transfers.dk * transfers.power / np.pi
    spectra = {
        x + y: transfers.delta[x] * transfers.delta[y] @ measure
        for x, y in ("TT", "EE", "BB", "TE")
    }
    for (x, y), column in zip(spectra, expected[2:].T, strict=True):
        scale = np.sqrt(spectra[x + x] * spectra[y + y])
        np.testing.assert_allclose(spectra[x + y] / scale, column / scale, atol=0.01)


def test_a_decaying_wave_cools_the_sky_where_it_is_positive(one_shell):
    # δT/T = ½ ∫ dh_ij n_i n_j, and a long wave has only begun to fall: by (kη)²/10 in matter.
    index = np.searchsorted(one_shell.k * one_shell.horizon, 0.2)
    fall = (one_shell.k[index] * one_shell.horizon) ** 2 / 10
    expected = -2.7255e6 * fall / 2 * wave_response(0.0)[0, 0]
    assert one_shell.delta["T"][0, index] == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("phase", [25.0, 50.0])
def test_b_has_the_sign_that_healpy_gives_it_beside_e(one_shell, phase):
    index = np.searchsorted(one_shell.k * one_shell.horizon, phase)
    shells = one_shell.k[index] * (one_shell.horizon - np.array([230, 270, 310, 360, 450, 600]))
    patterns = np.array([wave_response(x) for x in shells])
    source = np.linalg.lstsq(patterns[:, 1].T, one_shell.delta["E"][:, index])[0]
    actual = one_shell.delta["B"][:, index]
    np.testing.assert_allclose(source @ patterns[:, 2], actual, atol=0.005 * np.abs(actual).max())


def test_a_curved_universe_is_refused(planck2018):
    with pytest.raises(InputError, match="omk"):
        tensor_transfers(Cosmology({**planck2018.parameters, "omk": 0.01}), ELL)
