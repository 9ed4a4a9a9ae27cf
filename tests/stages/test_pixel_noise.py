"""Noise that is independent between pixels has no band limit, and simulations must have it too."""

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import quadratic, skies
from xmodal.core.grids.grid import healpix
from xmodal.sky.instrument import Instrument
from xmodal.sky.model import SkyModel

LEVEL = 30.0
POWER = np.radians(LEVEL / 60) ** 2


def white_noise(nside, components, seed):
    values = np.random.default_rng(seed).normal(size=(components, 12 * nside**2))
    return np.squeeze(values) * LEVEL / hp.nside2resol(nside, arcmin=True)


def null_test(folder, fields, nside, lmax, maps, **experiment):
    spectra = skies.write_spectra(folder / "cl.txt", skies.smooth_covariance(3 * nside, 3))
    return {
        "fields": {field: {"lmax": lmax} for field in fields},
        "theory": {"spectra": spectra},
        "experiment": {"noise": LEVEL, "mask": quadratic.cut("galactic", nside), **experiment},
        "data": {"maps": maps, "units": "uK", "null": True},
        "simulations": {"count": len(maps)},
    }


def power_over_simulated(analysis):
    """The power of the weighted data over that of the weighted simulations, by field."""
    data, simulated = (
        (abs(xm.load_maps(analysis, table).compute(scheduler="sync").values) ** 2).sum(axis=(0, 2))
        for table in ("data", "simulations")
    )
    return data / simulated


@pytest.mark.parametrize("fields", ["T", pytest.param("EB", marks=pytest.mark.validation)])
def test_optimal_weights_pass_as_much_simulated_noise_as_real(fields, tmp_path):
    maps = [white_noise(8, 1 if fields == "T" else 3, seed) for seed in range(60)]
    analysis = null_test(tmp_path, fields, 8, 16, maps, weighting="optimal")
    np.testing.assert_allclose(power_over_simulated(analysis), 1, atol=0.15)


@pytest.mark.validation
def test_coloured_noise_with_hits_has_a_white_part(tmp_path):
    ell = np.arange(24)
    excess = POWER * (ell >= 2) * np.exp(-ell / 3)
    np.savetxt(tmp_path / "nl.txt", np.transpose([ell, POWER + excess]), header="ell T")
    mask = quadratic.cut("galactic", 8)
    variance = np.exp(hp.pix2vec(8, np.arange(mask.size))[0])
    variance /= np.average(variance, weights=mask)
    maps = [
        (white_noise(8, 1, seed) + hp.alm2map(quadratic.gaussian(excess, [seed, 1]), 8))
        * np.sqrt(variance)
        for seed in range(60)
    ]
    noise = {"file": str(tmp_path / "nl.txt"), "form": "Cl", "units": "uK"}
    experiment = {"weighting": "optimal", "noise": noise, "hits": 1 / variance}
    analysis = null_test(tmp_path, "T", 8, 16, maps, **experiment)
    np.testing.assert_allclose(power_over_simulated(analysis), 1, atol=0.15)


@pytest.mark.validation
def test_inpainting_spreads_as_much_simulated_noise_as_real(tmp_path):
    holes = np.random.default_rng(0).random(12 * 64**2) > 0.03
    maps = [white_noise(64, 1, seed) for seed in range(1, 31)]
    analysis = null_test(tmp_path, "T", 64, 40, maps, mask=holes * quadratic.cut("galactic", 64))
    np.testing.assert_allclose(power_over_simulated(analysis), 1, atol=0.04)


def test_an_injection_sees_the_noise_that_the_maps_will_get():
    ones = np.ones((13, 1))
    model = SkyModel(("T",), ((2, 12),), 0 * ones[:, None], ones, POWER * ones)
    instrument = Instrument(model, healpix(8), is_masked=True, has_pixel_noise=True)
    seen = instrument.homogeneous_pixel_noise(np.random.default_rng(0))
    maps = instrument.observe(0 * seen, np.random.default_rng(0))
    assert maps["T"].std() == pytest.approx(white_noise(8, 1, 0).std(), rel=0.1)
    np.testing.assert_allclose(seen[0], hp.map2alm(maps["T"], lmax=12, iter=0), atol=1e-10)


def any_triplet(triplet, ell1, ell2, ell3):
    return quadratic.bispectrum("TTT", ell1, ell2, ell3)


@pytest.mark.validation
@pytest.mark.parametrize(("field", "nside", "lmax"), [("T", 16, 24), ("B", 8, 16)])
def test_an_optimal_null_test_finds_no_signal_in_white_noise(field, nside, lmax, tmp_path):
    maps = [white_noise(nside, 1 if field == "T" else 3, seed) for seed in range(100)]
    analysis = null_test(tmp_path, field, nside, lmax, maps, weighting="optimal")
    analysis["basis"] = {"kind": "legendre", "size": 3}
    analysis["templates"] = {"one": {"function": any_triplet, "form": "reduced"}}
    analysis["simulations"]["response_rounds"] = 16
    results = xm.run(analysis, tmp_path / "null", workers=1, progress=False)["results"]
    rms = np.sqrt(((results["fnl"] / results["sigma"]) ** 2).mean()).item()
    print(f"rms of fNL / sigma in {field}: {rms:.3g}")
    assert rms == pytest.approx(1, abs=0.35)  # the amplitudes have heavy tails
