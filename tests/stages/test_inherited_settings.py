"""Stages that are called with one analysis take its settings, and so give what its run gives."""

import pickle
import warnings

import numpy as np
import pytest

import xmodal as xm
from tests import skies
from tests.yardstick import cases


def test_the_projection_is_that_of_the_analysis_unless_it_is_given(tmp_path):
    """The basis and the templates each pass it on."""
    table = {"kind": "legendre", "size": 2, "projection": "triplet"}
    analysis = skies.analysis(tmp_path, ((2, 8), (2, 8)), basis=table)
    spectra = xm.load_spectra(analysis)
    bispectra = xm.load_templates(analysis)
    basis = xm.make_basis(spectra, bispectra, analysis=analysis).persist()
    unrelated_basis = pickle.loads(pickle.dumps(basis))
    unrelated_bispectra = dict(bispectra)

    def alpha(*arguments, **options):
        return xm.project(*arguments, **options)["alpha"].values

    by_triplet = alpha(bispectra, basis, projection="triplet")
    joint = alpha(bispectra, basis, projection="joint")
    assert not np.allclose(by_triplet, joint)
    np.testing.assert_array_equal(alpha(unrelated_bispectra, basis), by_triplet)
    np.testing.assert_array_equal(alpha(bispectra, unrelated_basis), by_triplet)
    np.testing.assert_array_equal(alpha(unrelated_bispectra, unrelated_basis), joint)


def test_a_basis_passes_on_the_precision_and_can_still_be_saved(tmp_path):
    """What it remembers survives a deep copy, and is not written."""
    analysis = skies.analysis(tmp_path, ((2, 8),), compute={"precision": "single"})
    spectra = xm.load_spectra(analysis)
    basis = xm.make_basis(spectra, xm.load_templates(analysis), analysis=analysis).compute()
    alm = xm.simulate(spectra, 1)
    beta = xm.measure(alm, basis.copy(deep=True))["beta"].values
    np.testing.assert_array_equal(beta, xm.measure(alm, basis, precision="single")["beta"])
    assert not np.array_equal(beta, xm.measure(alm, basis, precision="double")["beta"])
    basis.to_zarr(tmp_path / "basis.zarr", zarr_format=2)


@pytest.mark.validation
def test_no_setting_has_to_be_passed_on_by_hand(tmp_path):
    """The analysis has a mask, an injection, the paper's projection and single precision."""
    analysis = cases.masked(tmp_path)
    analysis["basis"] = {"kind": "legendre", "size": 3, "projection": "triplet"}
    analysis["compute"] = {"precision": "single"}
    tree = xm.run(analysis, tmp_path / "store", progress=False)

    bispectra = xm.load_templates(analysis)
    basis = xm.make_basis(xm.load_spectra(analysis), bispectra, analysis=analysis).persist()
    templates = xm.calibrate(xm.project(bispectra, basis), basis, analysis)
    simulations = xm.load_maps(analysis, "simulations")
    beta = xm.measure(xm.load_maps(analysis), basis, simulations=simulations).compute()
    sigma = tree["results/sigma"].item()
    fnl = xm.estimate(beta, templates)["fnl"]
    np.testing.assert_allclose(fnl, tree["results/fnl"], rtol=0, atol=1e-5 * sigma)
    stored = tree["simulations/beta_cubic"].values
    cubic = xm.measure(simulations, basis)["beta_cubic"]
    np.testing.assert_allclose(cubic, stored, rtol=0, atol=1e-5 * abs(stored).max())

    with warnings.catch_warnings():
        warnings.simplefilter("error", xm.ResultWarning)
        blind_test = xm.gaussianity(beta, basis)
        bispectrum = xm.reconstruct(beta, basis).isel(ell1=10)
    np.testing.assert_allclose(blind_test["chi2"], tree["results/chi2"], rtol=1e-4)
    expected = xm.reconstruct(tree["data"], tree["basis"]).isel(ell1=10).values
    np.testing.assert_allclose(bispectrum, expected, rtol=0, atol=1e-4 * abs(expected).max())
