"""Null tests, on noise that is made without the package."""

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import quadratic, skies

NSIDE, LMAX, BAND, LEVEL = 16, 24, 47, 30.0
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASK, HITS = 1.0 * (abs(Z) > 0.2), np.exp(X)


def run(analysis, store):
    return xm.run(analysis, store, workers=1, progress=False)


def noise(seed, hits=1.0):
    variance = 1 / hits / np.average(np.ones(X.size) / hits, weights=MASK)
    deviation = LEVEL / hp.nside2resol(NSIDE, arcmin=True) * np.sqrt(variance)
    return deviation * np.random.default_rng(seed).normal(size=X.size)


def analysis_of(folder, maps, null=True, **experiment):
    return {
        "fields": {"T": {"lmax": LMAX}},
        "theory": {"spectra": skies.write_spectra(folder / "cl.txt", quadratic.spectra("T", BAND))},
        "experiment": {"pixel_window": False, "noise": LEVEL, **experiment},
        "basis": {"kind": "legendre", "size": 3},
        "templates": {"one": {"function": quadratic.bispectrum, "form": "reduced"}},
        "data": {"maps": maps, "units": "uK", "null": null},
    }


def halves(seed, sign):
    sky = quadratic.pair("T", BAND, NSIDE, seed)[0][0]
    return {"sum": [sky + 2**0.5 * noise([seed, k]) for k in (0, 1)], "weights": [0.5, sign * 0.5]}


def test_a_half_difference_is_a_null_test_and_a_half_sum_is_not(tmp_path):
    tree = run(analysis_of(tmp_path, [halves(0, -1)]), tmp_path / "null")
    assert not tree.attrs["warnings"]
    with pytest.raises(xm.InputError, match=r"set data.null = true"):
        run(analysis_of(tmp_path, [halves(0, -1)], null=False), tmp_path / "a")
    with pytest.raises(xm.InputError, match="it holds the signal"):
        run(analysis_of(tmp_path, [halves(0, 1)]), tmp_path / "b")
    with pytest.raises(xm.InputError, match=r"change to data.null"):
        run(analysis_of(tmp_path, [halves(0, 1)], null=False), tmp_path / "null")


@pytest.mark.parametrize(
    "experiment",
    [
        {},
        pytest.param({"mask": MASK, "hits": HITS}, marks=pytest.mark.validation),
        pytest.param(
            {"mask": MASK, "hits": HITS, "weighting": "optimal"}, marks=pytest.mark.validation
        ),
    ],
    ids=["whole", "masked", "optimal"],
)
def test_sigma_is_the_scatter_of_noise_and_the_weights_stay(experiment, tmp_path):
    maps = [noise(seed, experiment.get("hits", 1.0)) for seed in range(150)]
    analysis = analysis_of(tmp_path, maps, **experiment)
    analysis["simulations"] = {"count": 150, "response_rounds": 16}
    null = run(analysis, tmp_path / "null")
    sigma = null["results"]["sigma"].item()
    for found in (null["results"]["fnl"], null["simulations"]["fnl"]):
        assert found.std() / sigma == pytest.approx(1, abs=0.25)  # ± 0.07
    assert (null["results"]["chi2"] / null["results"]["chi2_dof"]).mean() == pytest.approx(
        1, abs=0.25
    )

    analysis["data"] = {"maps": maps[:1], "units": "uK", "check_power": False}
    analysis["simulations"]["count"] = 2
    usual = run(analysis, tmp_path / "usual")
    assert usual["results"]["sigma"] > 5 * sigma
    np.testing.assert_allclose(usual["data"]["beta_cubic"][0], null["data"]["beta_cubic"][0])
    np.testing.assert_allclose(usual["templates"]["response"], null["templates"]["response"])


def test_a_null_test_needs_noise_and_takes_no_injection(tmp_path):
    with pytest.raises(xm.InputError, match=r"data.null.*T has none"):
        run(analysis_of(tmp_path, [noise(0)], noise=0.0), tmp_path / "a")
    injecting = analysis_of(tmp_path, [noise(0)]) | {"simulations": {"inject": {"one": 1}}}
    with pytest.raises(xm.InputError, match="no signal to add it to"):
        run(injecting, tmp_path / "b")
