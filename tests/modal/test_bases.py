import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import xmodal as xm
from tests import skies, toy
from xmodal.core.expansion import function_families as functions
from xmodal.modal.basis.families import BasisChoice
from xmodal.modal.basis.growth import find_basis
from xmodal.modal.overlap_sums import overlaps_by_blocks

RANGES = ((2, 60), (5, 50))


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    analysis = skies.analysis(tmp_path_factory.mktemp("bases"), RANGES)
    analysis["templates"]["wavy"] = {"function": skies.wavy, "form": "reduced"}
    return xm.load_spectra(analysis), xm.load_templates(analysis)


@given(st.integers(2, 40), st.integers(0, 60), st.integers(1, 70))
def test_families_are_orthonormal_and_never_larger_than_the_range(lmin, extent, size):
    lmax = lmin + extent
    edges = functions.graded_edges(lmin, lmax, size)
    for rows in (
        functions.legendre(lmin, lmax, size),
        functions.fourier(lmin, lmax, size),
        functions.bins(lmin, lmax, edges),
    ):
        assert rows.shape == (min(size, extent + 1), extent + 1)
        np.testing.assert_allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-12)
    assert (rows != 0).sum(axis=0).tolist() == [1] * (extent + 1)


def test_legendre_functions_tend_to_legendre_polynomials():
    expected = special.eval_legendre(np.arange(5)[:, None], np.linspace(-1, 1, 4999))
    found = functions.legendre(2, 5000, 5)
    np.testing.assert_allclose(found / found[:, -1:], expected, atol=2e-3)


def test_bins_follow_the_users_edges():
    hats = functions.bins(3, 12, [2, 5, 9, 11]) > 0
    assert [(np.flatnonzero(hat) + 3).tolist() for hat in hats] == [
        [3, 4],
        [5, 6, 7, 8],
        [9, 10, 11],
    ]


def test_each_kind_grows_to_the_correlation_and_the_adapted_one_is_smallest(inputs):
    spectra, bispectra = inputs
    sizes = {}
    for kind in ("adapted", "legendre", "fourier", "bins"):
        basis = xm.make_basis(spectra, bispectra, kind=kind, correlation=0.98)
        assert (xm.project(bispectra, basis)["correlation"] >= 0.98).all()
        sizes[kind] = basis.sizes["function"]
    assert sizes["adapted"] == min(sizes.values()) < sizes["bins"]


def test_the_search_finds_the_same_basis_on_any_number_of_threads():
    cov = toy.covariance(2, ((2, 20), (4, 16)))
    dictionary = toy.basis(cov, (7, 6))
    overlaps = [overlaps_by_blocks(toy.template(cov), dictionary, cov.inverse)]
    one, three = (
        find_basis(dictionary, BasisChoice(size=2), ["toy"], overlaps, threads=count)[0].filters
        for count in (1, 3)
    )
    np.testing.assert_array_equal(one, three)


def test_an_adapted_basis_finds_the_two_functions_of_a_hidden_separable_shape(inputs):
    spectra, bispectra = inputs
    chosen = bispectra[["squeezed"]]
    correlation = {
        kind: float(
            xm.project(chosen, xm.make_basis(spectra, chosen, kind=kind, size=2))["correlation"][0]
        )
        for kind in ("adapted", "legendre")
    }
    assert correlation["legendre"] < 0.999 < 0.9995 < correlation["adapted"]


@pytest.mark.validation
def test_a_basis_that_cannot_reach_the_correlation_says_so(tmp_path):
    def jagged(triplet, ell1, ell2, ell3):
        return np.cos(ell1 * ell2 * ell3) / (ell1 * ell2 * ell3 * 1.0)

    analysis = skies.analysis(tmp_path, [(2, 60)], basis={"kind": "fourier"})
    analysis["templates"] = {"jagged": {"function": jagged, "form": "reduced"}}
    with pytest.raises(
        xm.InputError, match=r"cannot reach 0.99 for the template 'jagged'.* reaches 0\.\d+"
    ):
        xm.run(analysis, tmp_path / "store")


def test_the_users_own_functions_as_code_or_as_a_table(tmp_path):
    """Monomials span the same space as Legendre polynomials."""
    ell = np.arange(30)
    np.savetxt(tmp_path / "q.txt", np.transpose([ell, ell**0, ell, ell**2]))
    choices = [
        {"kind": "legendre", "size": 3},
        {"function": lambda field, ell: [ell**n for n in range(3)]},
        {"file": tmp_path / "q.txt"},
    ]
    found = [
        xm.run(skies.analysis(tmp_path, basis=c), tmp_path / f"{n}")["results"]["sigma"]
        for n, c in enumerate(choices)
    ]
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-9)


@pytest.mark.validation
def test_radial_functions_join_a_legendre_basis_for_the_local_shape(tmp_path):
    analysis = {
        "fields": {"T": {"lmax": 300}},
        "theory": {"cosmology": "planck2018"},
        "templates": {"local": {}},
    }
    choices = {"plain": {"size": 4}, "radial": {"size": 4, "radial": True}, "grown": {}}
    trees = {
        k: xm.run({**analysis, "basis": {"kind": "legendre", **v}}, tmp_path / k)
        for k, v in choices.items()
    }
    assert (
        trees["plain"]["results"]["correlation"]
        < 0.95
        < 0.99
        < trees["radial"]["results"]["correlation"]
    )
    assert trees["grown"]["basis"].sizes["function"] <= 4
