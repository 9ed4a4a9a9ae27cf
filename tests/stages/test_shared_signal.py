"""Two fields that share one signal but not one mask, as convergence and shear may."""

import healpy as hp
import numpy as np
import pytest

import xmodal as xm

NSIDE = 16
LMAX = 16
SIGNAL = np.where(np.arange(3 * NSIDE) >= 2, 1 / (10.0 + np.arange(3 * NSIDE)) ** 2, 0)
NOISE = 1e-2 * SIGNAL[LMAX]
HEIGHT = hp.pix2vec(NSIDE, np.arange(hp.nside2npix(NSIDE)))[2]


def quadratic(triplet, ell1, ell2, ell3):
    """The bispectrum of s + s², which both fields have."""
    first, second, third = (np.take(SIGNAL, ell, mode="clip") for ell in (ell1, ell2, ell3))
    return 2 * (first * second + second * third + third * first)


def analysis(weighting="isotropic", function=quadratic):
    return {
        "fields": {name: {"lmax": LMAX, "units": "1"} for name in "ab"},
        "theory": {
            "spectra": {"ell": np.arange(3 * NSIDE), "a-a": SIGNAL, "a-b": SIGNAL, "b-b": SIGNAL}
        },
        "experiment": {
            "mask": {"a": np.ones_like(HEIGHT), "b": 1.0 * (HEIGHT > 0)},
            "noise": {"white": NOISE},
            "pixel_window": False,
            "weighting": weighting,
        },
        "templates": {"quadratic": {"function": function, "form": "reduced"}},
    }


def opposite_skies(seed, amplitude):
    """Maps of s + amplitude × s² and of s − amplitude × s², with the same noise."""
    rng = np.random.default_rng(seed)
    ell, m = hp.Alm.getlm(3 * NSIDE - 1)
    draws = rng.normal(size=(2, ell.size))
    alm = np.where(m == 0, draws[0], (draws[0] + 1j * draws[1]) / 2**0.5) * SIGNAL[ell] ** 0.5
    signal = hp.alm2map(alm, 4 * NSIDE)
    square = hp.map2alm(signal**2, lmax=3 * NSIDE - 1, iter=0)
    noise = rng.normal(0, (NOISE / hp.nside2pixarea(NSIDE)) ** 0.5, (2, HEIGHT.size))
    for sign in (1, -1):
        a, b = hp.alm2map(alm + sign * amplitude * square, NSIDE) + noise
        yield {"a": a, "b": b}


@pytest.mark.validation
@pytest.mark.parametrize("weighting", ["isotropic", "optimal"])
def test_the_amplitude_is_recovered_though_the_triplets_are_hardly_calibrated(tmp_path, weighting):
    amplitude = 0.05
    maps = [sky for seed in range(150) for sky in opposite_skies(seed, amplitude)]
    tables = {
        "data": {"maps": maps, "check_power": False},
        "simulations": {"linear_term": False, "response_rounds": 48},
    }
    tree = xm.run(analysis(weighting) | tables, tmp_path, workers=1, progress=False)
    assert tree["templates/response_accuracy"].max() > 0.1

    plus, minus = tree["results/fnl"].values.reshape(-1, 2).T
    recovered = (plus - minus) / (2 * amplitude)
    error = np.hypot(recovered.std() / recovered.size**0.5, tree["templates/mask_response_error"])
    assert abs(recovered.mean() - 1) < 3 * error < 0.3


def test_a_negative_response_draws_a_warning(tmp_path):
    """The score is mostly that of a − b, which on the whole sky has the bispectrum D = −½.

    Where `b` is masked, it has that of `a`, which is 1. So the response goes as D (D + 1).
    """

    def unequal(triplet, ell1, ell2, ell3):
        size = {"aaa": 1.0, "aab": 0.5, "abb": 0.0, "bbb": 0.0}[triplet]
        return size * quadratic(triplet, ell1, ell2, ell3)

    with pytest.warns(xm.ResultWarning, match="quadratic: its response on this sky is negative"):
        tree = xm.run(analysis(function=unequal), tmp_path, workers=1, progress=False)
    assert tree["results/sigma"].isnull().all()
    assert not any("combination" in note for note in tree.attrs["notes"])
