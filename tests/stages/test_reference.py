"""Whole analyses against the answers of other codes."""

import json

import numpy as np
import pytest

import xmodal as xm
from xmodal.io.text import read_toml

SHAPES = ["local", "equilateral", "orthogonal"]


def power(k):
    return 2 * np.pi**2 * 2.1e-9 * (k / 0.05) ** (0.9649 - 1) / k**3


def reference(outside_values, name):
    folder = outside_values / name
    return folder, json.loads((folder / "expected.json").read_text())


@pytest.mark.parametrize("projection", ["joint", "triplet"])
@pytest.mark.parametrize("name", ["literal-even", "literal-teb"])
def test_literal_sums(outside_values, tmp_path, monkeypatch, name, projection):
    folder, expected = reference(outside_values, name)
    monkeypatch.chdir(folder)
    analysis = read_toml("analysis.toml")
    analysis["basis"]["projection"] = projection
    results = xm.run(analysis, tmp_path / "store")["results"].to_dataset().squeeze()
    assert list(results["triplet"].values) == expected["triplet"]
    for suffix in ("", "_by_triplet", "_alone"):
        sigma = np.array(expected[f"sigma{suffix}"])
        for variable in (f"fnl{suffix}", f"sigma{suffix}"):
            assert np.abs((results[variable].values - expected[variable]) / sigma).max() < 1e-9


@pytest.mark.parametrize("fields", ["T", "TE"])
def test_ksw(outside_values, tmp_path, monkeypatch, fields):
    folder, expected = reference(outside_values, "ksw")
    monkeypatch.chdir(folder)
    analysis = read_toml("analysis.toml")
    analysis["fields"] = {name: analysis["fields"][name] for name in fields}
    results = xm.run(analysis, tmp_path / "store")["results"]
    assert (results["correlation"] >= 0.999).all()
    for shape in SHAPES:
        sigma = expected["sigma"]["300"][fields][shape]
        assert results["sigma"].sel(template=shape) == pytest.approx(sigma, rel=0.005)
        found = results["fnl"].sel(template=shape).values
        np.testing.assert_allclose(found, expected["fnl"][fields][shape], atol=0.15 * sigma)


@pytest.mark.validation
def test_opaque_shapes_agree_with_ksw(outside_values, tmp_path, monkeypatch):
    def shape(pairs, equal, mixed):
        def function(k1, k2, k3):
            a, b, c = (power(k) ** (1 / 3) for k in (k1, k2, k3))
            six = a * b * c * (a * b * (a + b) + b * c * (b + c) + c * a * (c + a))
            return (
                pairs * ((a * b) ** 3 + (b * c) ** 3 + (c * a) ** 3)
                + equal * (a * b * c) ** 2
                + mixed * six
            )

        return {"function": function}

    folder, expected = reference(outside_values, "ksw")
    monkeypatch.chdir(folder)
    analysis = read_toml("analysis.toml")
    weights = [(1.2, 0, 0), (-3.6, -7.2, 3.6), (-10.8, -28.8, 10.8)]
    analysis["templates"] = {name: shape(*own) for name, own in zip(SHAPES, weights, strict=True)}
    tree = xm.run(analysis, tmp_path / "store")
    assert (tree["templates"]["primordial_correlation"] > 0.999).all()
    for name in SHAPES:
        results, sigma = (
            tree["results"].to_dataset().sel(template=name),
            expected["sigma"]["300"]["TE"][name],
        )
        assert results["sigma"] == pytest.approx(sigma, rel=0.015)
        np.testing.assert_allclose(results["fnl"], expected["fnl"]["TE"][name], atol=0.15 * sigma)


def test_an_opaque_oscillation_agrees_with_its_separable_form(
    outside_values, tmp_path, monkeypatch
):
    def ripple(k1, k2, k3):
        return 3.6 * (power(k1) * power(k2) * power(k3)) ** (2 / 3) * np.sin(200 * (k1 + k2 + k3))

    monkeypatch.chdir(outside_values / "ksw")
    exact = {"shape": "linear-oscillation", "parameters": {"frequency": 200}}
    analysis = {
        **read_toml("analysis.toml"),
        "templates": {"exact": exact, "opaque": {"function": ripple}},
    }
    results = xm.run(analysis, tmp_path)["results"]
    sigma = results["sigma"].values
    assert sigma[1] == pytest.approx(sigma[0], rel=0.005)
    assert (abs(results["fnl"].diff("template")) < 0.02 * sigma[0]).all()


@pytest.mark.validation
def test_wmap(shared, tmp_path):
    """The real sky has no detectable fNL at this resolution, and its two bands share one CMB."""
    results = xm.run(shared / "reference/wmap/analysis.toml", tmp_path / "store")["results"]
    significance = results["fnl"] / results["scatter"]
    assert (abs(significance) < 3).all()
    assert (abs(significance.diff("map")) < 0.6).all()
    np.testing.assert_allclose(results["scatter"], results["sigma"], rtol=0.2)


@pytest.mark.validation
def test_planck_smica(shared, tmp_path):
    """Against a KSW sum written apart from xmodal: 0.7 ± 40.7, and 77 without the linear term."""
    mask, sky = "com_mask_cutoff_0.9_nside_128.fits", "CMB_I_SMICA_128_R2.00.fits"
    analysis = {
        "fields": {"T": {"lmax": 250}},
        "theory": {"cosmology": "planck2018"},
        "experiment": {"beam": 5.0, "noise": 30.0, "mask": shared / "data" / mask},
        "templates": {"local": {}},
        "data": {"maps": [shared / "data" / sky], "units": "K"},
        "simulations": {"count": 200},
    }
    tree = xm.run(analysis, tmp_path / "store")
    results = tree["results"]
    assert results["sigma"].item() == pytest.approx(40.7, rel=0.1)
    # Each code's linear term has a Monte-Carlo error of about 0.2 σ.
    assert results["fnl"].item() == pytest.approx(0.7, abs=0.5 * 40.7)


def errors(results):
    own = results.to_dataset().squeeze()
    return [own["sigma"], *own["sigma_by_triplet"].values, own["sigma_alone"].sel(triplet="TTE")]


def forecast(cosmology, ranges, template):
    return {
        "fields": {
            f: {"lmin": low, "lmax": high} for f, (low, high) in zip("TE", ranges, strict=True)
        },
        "theory": {"cosmology": cosmology, "spectra": "unlensed"},
        "basis": {"correlation": 0.999},
        "templates": template,
    }


@pytest.mark.parametrize(
    ("cosmology", "exact"),
    [
        pytest.param(
            "planck2013", [52.07, 89.6, 63.3, 64.7, 76.6, 36.8], marks=pytest.mark.validation
        ),
        ("planck2018", [53.41, 91.7, 64.8, 66.3, 78.6, 37.5]),
    ],
)
def test_exact_equilateral_errors(tmp_path, cosmology, exact):
    analysis = forecast(cosmology, [(2, 500), (35, 500)], {"equilateral": {}})
    np.testing.assert_allclose(errors(xm.run(analysis, tmp_path)["results"]), exact, rtol=0.01)


@pytest.mark.parametrize(
    ("cosmology", "parity", "exact"),
    [
        ("planck2013", "odd", [1899, 10060, 2506, 3785, 25700, 2487]),
        pytest.param(
            "planck2018", "odd", [1541, 8990, 2010, 3072, 37250, 1966], marks=pytest.mark.validation
        ),
        ("planck2013", "even", [291.4, 1003, 1050, 619, 756, 889]),
    ],
)
def test_exact_tensor_errors(tmp_path, cosmology, parity, exact):
    analysis = forecast(cosmology, [(2, 100), (2, 100)], {"tensor": {"parity": parity}})
    np.testing.assert_allclose(errors(xm.run(analysis, tmp_path)["results"]), exact, rtol=0.02)
