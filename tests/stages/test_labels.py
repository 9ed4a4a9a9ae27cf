"""Labelled inputs are read by label, or refused: never by position."""

import dask
import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests.stages.test_stages import Problem

BACKWARDS = slice(None, None, -1)


@pytest.fixture(scope="module")
def small():
    small = Problem(2, size=3)
    other = small.table.real.assign_attrs(small.table.attrs)
    small.templates = xm.project({"toy": small.table, "even": other}, small.basis).compute()
    small.beta = xm.measure(small.alm([0]), small.basis)["beta"].compute()
    return small


def backwards(data, dims):
    return data.isel(dict.fromkeys(dims.split(), BACKWARDS))


def assert_same(found, expected):
    if isinstance(expected, xr.DataArray):
        found, expected = (own.to_dataset(name="values") for own in (found, expected))
    assert set(found) == set(expected)
    for name, own in found.reindex_like(expected).items():
        wanted = expected[name]
        xr.testing.assert_allclose(own.transpose(*wanted.dims), wanted, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("dims", ["field field2", "field", "field2", "triplet", "ell"])
def test_reordered_spectra_are_refused(small, dims):
    spectra = backwards(small.spectra, dims)
    for stage in (lambda: xm.make_basis(spectra, size=2), lambda: xm.simulate(spectra, 1)):
        with pytest.raises(xm.InputError, match="reordered"):
            stage()


@pytest.mark.parametrize(
    "dims", ["field field2", "function", "parity", "triplet", "triplet2", "mode", "mode2", "ell"]
)
def test_a_reordered_or_cut_basis_is_refused(small, dims):
    cuts = [small.basis.isel(dict.fromkeys(dims.split(), own)) for own in ([0], 0)]
    for basis in (backwards(small.basis, dims), *cuts):
        for stage, first in [
            (xm.project, {"toy": small.table}),
            (xm.measure, small.alm([0])),
            (xm.reconstruct, small.beta),
            (xm.gaussianity, small.beta),
        ]:
            with pytest.raises(xm.InputError, match="cut"):
                stage(first, basis)


@pytest.mark.parametrize(
    "dims", ["part", "part2", "part part2 triplet", "mode parity", "template", "template2"]
)
def test_reordered_templates_give_the_same(small, dims):
    templates = backwards(small.templates, dims).transpose(*list(small.templates.dims)[::-1])
    assert_same(xm.estimate(small.beta, templates), xm.estimate(small.beta, small.templates))
    found, expected = (
        xm.simulate(small.basis, 1, templates=own, inject={"toy": {"TTT": 1.0}})
        for own in (templates, small.templates)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("dims", ["parity", "triplet", "mode"])
def test_reordered_beta_gives_the_same_and_repeated_labels_are_refused(small, dims):
    repeated = small.beta.isel({dims: np.zeros(small.beta.sizes[dims], int)})
    for stage, second in [
        (xm.estimate, small.templates),
        (xm.reconstruct, small.basis),
        (xm.gaussianity, small.basis),
    ]:
        assert_same(stage(backwards(small.beta, dims), second), stage(small.beta, second))
        with pytest.raises(xm.InputError, match=f"each {dims} once"):
            stage(repeated, second)


@pytest.mark.parametrize("cut", [{"template2": [0]}, {"part": [0, 0, 1, 2]}, {"template": 0}])
def test_cut_templates_are_refused(small, cut):
    templates = small.templates.isel(cut)
    with pytest.raises(xm.InputError, match="templates"):
        xm.estimate(small.beta, templates)
    with pytest.raises(xm.InputError, match="templates"):
        xm.simulate(small.basis, 1, templates=templates, inject={"toy": 1.0})


def test_multipoles_are_placed_by_ell_and_m(small):
    alm = small.alm([0])
    for own in (alm.sortby("ell"), alm.sortby("ell").chunk(), alm.drop_vars(["ell", "m"])):
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
            beta = xm.measure(own, small.basis)["beta"]
        np.testing.assert_allclose(beta, small.beta, atol=1e-12)
    for own in (alm.sortby("ell").drop_vars("m"), small.alm([0]).isel(lm=[0, *range(35)])):
        with pytest.raises(xm.InputError, match="coordinates ell and m"):
            xm.measure(own, small.basis)
