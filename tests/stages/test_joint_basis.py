"""A basis grows until the joint errors of nearly collinear templates have converged."""

import itertools

import numpy as np
import pytest

import xmodal as xm
from tests import skies
from xmodal.analysis.inputs import read_analysis
from xmodal.core.expansion.geometry import geometric_weight

ISOCURVATURE = [f"isocurvature-{i}-{jk}" for i in "ai" for jk in ("aa", "ai", "ii")]
STANDARD = ["local", "equilateral", "orthogonal"]
LMAX = 14


def forecast(shapes, fields, lmax):
    return {
        "fields": {name: {"lmax": lmax} for name in fields},
        "theory": {"cosmology": "planck2018"},
        "templates": {shape: {} for shape in shapes},
    }


def grown(analysis):
    return xm.make_basis(xm.load_spectra(analysis), xm.load_templates(analysis), analysis=analysis)


def exact_joint_errors(analysis):
    """√(F⁻¹)_ii, with F = Σ B C⁻¹ C⁻¹ C⁻¹ B / 6 summed over every triangle and triplet."""
    templates = [entry.build() for entry in read_analysis(analysis).templates]
    signal = xm.load_spectra(analysis)["signal"].values
    ell = np.arange(2, len(signal))
    whitener = np.linalg.inv(np.linalg.cholesky(signal[ell]))
    count = signal.shape[1]
    fisher = 0.0
    for index, ell1 in enumerate(ell[:, None]):
        triplets = list(itertools.product(range(count), repeat=3))
        b = [[one.block(xyz, "even", ell1, ell, ell)[0] for xyz in triplets] for one in templates]
        b = np.reshape(b, (-1, count, count, count, ell.size, ell.size))
        b = b * geometric_weight("even", ell1, ell, ell)[0]
        white = np.einsum(
            "ax,jby,kcz,txyzjk->tabcjk", whitener[index], whitener, whitener, b, optimize=True
        ).reshape(len(b), -1)
        fisher += white @ white.T / 6
    return np.sqrt(np.linalg.inv(fisher).diagonal())


@pytest.mark.validation
@pytest.mark.parametrize(
    ("fields", "lmax", "tolerance"),
    [("T", 100, 0.015), ("T", 500, 0.015), ("TE", 30, 0.015), ("TE", 100, 0.05)],
)
def test_six_isocurvature_amplitudes_have_their_exact_joint_errors(
    tmp_path, fields, lmax, tolerance
):
    analysis = forecast(ISOCURVATURE, fields, lmax)
    tree = xm.run(analysis, tmp_path / "store", workers=1, progress=False)
    ratio = tree["results"]["sigma_marginal"].values / exact_joint_errors(analysis)
    print(fields, lmax, tree["basis"].sizes["function"], ratio)
    assert ((ratio > 1 - 1e-4) & (ratio < 1 + tolerance)).all()


@pytest.mark.validation
def test_six_isocurvature_amplitudes_scatter_by_their_joint_errors(tmp_path):
    analysis = forecast(ISOCURVATURE, "T", 100)
    signal = xm.load_spectra(analysis)["signal"].values.copy()
    signal[:2] = 1
    alms = [{"T": skies.gaussian_alm(signal, seed)[0]} for seed in range(200)]
    analysis["data"] = {"alms": alms, "units": "uK", "check_power": False}
    results = xm.run(analysis, tmp_path / "store", workers=1, progress=False)["results"]
    pulls = results["fnl_marginal"] / results["sigma_marginal"]
    print(pulls.std("map").values)
    assert (abs(pulls.std("map", skipna=False) - 1) < 0.2).all()  # four standard errors


def tilted(triplet, ell1, ell2, ell3, tilt):
    """A family of shapes that are all nearly alike."""
    a, b, c = ((ell + 10.0) ** -2 * (ell / 10) ** tilt for ell in (ell1, ell2, ell3))
    return 1e6 * (a * b + b * c + c * a)


def summed(triplet, ell1, ell2, ell3):
    return tilted(triplet, ell1, ell2, ell3, 0.0) + tilted(triplet, ell1, ell2, ell3, 0.3)


def tilts(folder, values, **basis):
    templates = {
        f"tilt{index}": {"function": tilted, "form": "reduced", "parameters": {"tilt": tilt}}
        for index, tilt in enumerate(values)
    }
    return skies.analysis(folder, ranges=[(2, LMAX)], templates=templates, basis=basis)


@pytest.mark.parametrize(
    "kind", ["adapted", pytest.param("legendre", marks=pytest.mark.validation)]
)
def test_collinear_shapes_are_fitted_as_in_a_complete_basis(tmp_path, kind):
    analysis = tilts(tmp_path, [-0.6, -0.2, 0.2, 0.6], kind=kind)
    alm = skies.gaussian_alm(skies.smooth_covariance(LMAX, 1), seed=3)
    analysis["data"] = {"alms": [{"T": alm[0]}], "units": "uK"}
    results = xm.run(analysis, tmp_path / "grown", workers=1, progress=False)["results"]
    analysis["basis"] = {"kind": "legendre", "size": LMAX - 1}
    exact = xm.run(analysis, tmp_path / "complete", workers=1, progress=False)["results"]

    sigma = exact["sigma_marginal"]
    assert (abs(results["sigma_marginal"] / sigma - 1) < 0.015).all()
    # An estimator whose error is 1.5 % above the optimum differs from the optimal one by 0.17 σ.
    assert (abs(results["fnl_marginal"] - exact["fnl_marginal"]) < 0.6 * sigma).all()


def size_without_joint_fit(analysis, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("xmodal.modal.basis.growth.are_collinear", lambda fisher: False)
        return grown(analysis).sizes["function"]


def test_a_combination_of_other_templates_is_nan_and_adds_no_functions(tmp_path):
    analysis = tilts(tmp_path, [0.0, 0.3])
    size = grown(analysis).sizes["function"]
    analysis["templates"]["sum"] = {"function": summed, "form": "reduced"}
    tree = xm.run(analysis, tmp_path / "store", workers=1, progress=False)
    assert tree["results"]["sigma_marginal"].isnull().all()
    assert tree["basis"].sizes["function"] <= size


def test_a_scan_keeps_its_basis(tmp_path, monkeypatch):
    values = [-0.6, -0.2, 0.2, 0.6]
    scan = tilts(tmp_path, [values])
    size = size_without_joint_fit(scan, monkeypatch)
    assert grown(scan).sizes["function"] == size < grown(tilts(tmp_path, values)).sizes["function"]
    assert xm.make_basis(xm.load_spectra(scan), xm.load_templates(scan)).sizes["function"] == size


@pytest.mark.validation
@pytest.mark.parametrize(
    ("shapes", "fields", "lmax"),
    [(STANDARD, "T", 24), (STANDARD, "TE", 100), ([*STANDARD, "flattened"], "T", 100)],
)
def test_the_standard_shapes_keep_their_basis(monkeypatch, shapes, fields, lmax):
    analysis = forecast(shapes, fields, lmax)
    assert grown(analysis).sizes["function"] == size_without_joint_fit(analysis, monkeypatch)
