"""Scans, the lensing bias and the demonstration."""

import numpy as np
import pytest
from scipy import stats

import xmodal as xm
from tests import skies
from xmodal.cli import main
from xmodal.pipeline.demo import INJECTED


def ripple(triplet, ell1, ell2, ell3, *, frequency, phase=0.0):
    total = ell1 + ell2 + ell3
    return np.cos(frequency * total + phase) / (
        (ell1 + 10.0) * (ell2 + 10.0) * (ell3 + 10.0) * total
    )


def entry(**parameters):
    return {"function": ripple, "form": "reduced", "parameters": parameters}


@pytest.mark.validation
def test_a_scan_finds_an_injected_frequency_and_corrects_its_significance(tmp_path):
    tables = {"ranges": [(8, 40)], "basis": {"kind": "fourier", "size": 12}}
    single = skies.analysis(tmp_path, templates={"one": entry(frequency=0.3)}, **tables)
    basis = xm.make_basis(xm.load_spectra(single), kind="fourier", size=12)
    templates = xm.project(xm.load_templates(single), basis).compute()
    inject = {"one": 8 * float(templates["fisher"].sum() ** -0.5)}
    alms = [
        *xm.simulate(basis, 1, seed=1, templates=templates, inject=inject).values,
        *xm.simulate(basis, 60, seed=2).values,
    ]
    scan = entry(frequency={"start": 0.1, "stop": 0.7, "num": 7}, phase=[0, np.pi / 2])
    analysis = {**single, "data": {"alms": alms, "units": "uK"}, "simulations": {"count": 300}}
    analysis["templates"] = {**single["templates"], "ripple": scan}
    tree = xm.run(analysis, tmp_path / "store")
    found = tree["scans/ripple"].to_dataset().load()

    assert list(tree["results"]["template"].values) == ["one"]
    assert found["fnl"].dims == ("map", "frequency", "phase")
    np.testing.assert_allclose(found["fnl"][:, 2, 0], tree["results"]["fnl"][:, 0], rtol=1e-6)
    assert np.unravel_index((found["fnl"][0] / found["sigma"]).values.argmax(), (7, 2)) == (2, 0)
    assert found["peak_probability"][0] == pytest.approx(1 / 301)
    # On Gaussian skies the corrected probability is uniform, and the uncorrected one far from it.
    null = found.isel(map=slice(1, None))
    assert stats.kstest(null["peak_probability"], "uniform").pvalue > 0.01
    assert stats.kstest(2 * stats.norm.sf(null["peak_significance"]), "uniform").pvalue < 1e-6


@pytest.mark.parametrize("fields", ["TE", "TEB"])
def test_the_lensing_bias_is_the_fisher_ratio_and_can_be_subtracted(tmp_path, fields):
    analysis = {
        "fields": {name: {"lmax": 40} for name in fields},
        "theory": {"cosmology": "planck2018"},
        "basis": {"kind": "legendre", "size": 3},
        "templates": {"local": {}, "lensing": {}},
    }
    analysis["data"] = {
        "alms": list(xm.simulate(xm.load_spectra(analysis), 1).values),
        "units": "uK",
    }
    tree = xm.run(analysis, tmp_path / "report")
    results, fisher = tree["results"], tree["templates"]["fisher"].sum(["part", "part2"]).values
    np.testing.assert_allclose(results["lensing_bias"], fisher[:, 1] / fisher.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(results["lensing_bias_marginal"], [0, 1], atol=1e-5)
    analysis["theory"]["lensing_bias"] = "subtract"
    subtracted = xm.run(analysis, tmp_path / "subtract")["results"]
    bias = results["lensing_bias"] * [1, 0]  # the amplitude of lensing itself keeps it
    np.testing.assert_allclose(subtracted["fnl"], results["fnl"] - bias, rtol=1e-9)


@pytest.mark.validation
def test_the_demonstration_recovers_its_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    local = xm.open_store("demo.zarr")["results"].to_dataset().sel(template="local")
    assert abs(local["fnl"] - INJECTED) < 3 * local["sigma"] < INJECTED / 2


def test_dependent_shapes_have_no_marginal_amplitude_and_leave_the_others_alone(tmp_path):
    """flattened = (equilateral − orthogonal) / 2, while dbi is only close to equilateral."""
    labels = ["local", "dbi", "equilateral", "orthogonal", "flattened"]
    analysis = {
        "fields": {"T": {"lmax": 64}},
        "theory": {"cosmology": "planck2018"},
        "basis": {"kind": "legendre", "size": 6},
        "templates": {label: {} for label in labels},
        "simulations": {"count": 2},
    }
    tree = xm.run(analysis, tmp_path / "store")
    sigma, fnl = tree["results/sigma_marginal"].values, tree["simulations/fnl_marginal"].values
    assert np.isnan(sigma[2:]).all() and np.isnan(fnl[:, 2:]).all()
    assert "equilateral, orthogonal, flattened: it is a combination" in "".join(tree.attrs["notes"])
    fisher = tree["templates/fisher"].values.sum(axis=(1, 3))[:4, :4]
    covariance, scores = np.linalg.inv(fisher), tree["simulations/fnl"][:, :4] * fisher.diagonal()
    np.testing.assert_allclose(sigma[:2], covariance.diagonal()[:2] ** 0.5, rtol=1e-2)
    expected = (scores.values @ covariance)[:, :2]
    np.testing.assert_allclose(fnl[:, :2] / sigma[:2], expected / sigma[:2], atol=2e-2)
    four = xm.estimate(tree["simulations"], tree["templates"].sel(template=labels[:4]))
    np.testing.assert_allclose(four["sigma_marginal"], covariance.diagonal() ** 0.5, rtol=1e-8)
