"""The forms of a_ℓm that `measure` takes, the labels that it keeps, and what it refuses."""

from dataclasses import replace

import dask
import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xmodal as xm
from tests import skies
from xmodal.stages.alm import label_alm
from xmodal.stages.labels import attached_origin, with_origin
from xmodal.stages.measure import lazy_integrals

LMAX = 8
COVARIANCE = skies.smooth([(2, LMAX), (3, LMAX - 1)])
VALUES = np.array([skies.gaussian_alm(COVARIANCE.matrix, seed) for seed in range(12)])
ALM = label_alm(VALUES, "TE", "sim", np.arange(12))


@pytest.fixture(scope="module")
def basis():
    return xm.make_basis(skies.labelled_spectra(COVARIANCE), size=2).compute()


@pytest.fixture(scope="module")
def cubic(basis):
    """β_cubic of `VALUES`, from plain arrays."""
    return lazy_integrals(basis, "double").compute().cubic(VALUES)


def assert_close(beta, expected):
    np.testing.assert_allclose(beta, expected, rtol=0, atol=1e-12 * abs(np.asarray(expected)).max())


def on_a_grid():
    """The skies over (split, seed), with coordinates of every kind."""
    coords = {
        "split": ["a", "b", "c"],
        "noise": ("split", [1.0, 2.0, 3.0], {"units": "uK"}),
        "number": (("split", "seed"), np.arange(12).reshape(3, 4)),
        "survey": "deep",
        "spin": ("field", [0, 2]),
        "gain": (("split", "field"), np.ones((3, 2))),
        **{name: ALM[name].variable for name in ("field", "ell", "m")},
    }
    return xr.DataArray(VALUES.reshape(3, 4, 2, -1), coords, ("split", "seed", "field", "lm"))


@settings(max_examples=12)
@given(
    chunks=st.tuples(st.integers(1, 3), st.integers(1, 4), st.integers(1, 2), st.integers(15, 45)),
    dims=st.permutations(["split", "seed", "field", "lm"]),
    fields=st.permutations(["T", "E"]),
)
def test_any_chunking_and_order_gives_each_sky_its_beta(basis, cubic, chunks, dims, fields):
    alm = on_a_grid().sel(field=fields)
    alm = alm.chunk(dict(zip(alm.dims, chunks, strict=True))).transpose(*dims)
    beta = xm.measure(alm, basis)["beta"].compute()
    assert list(beta.dims[:2]) == [dim for dim in dims if dim in ("split", "seed")]
    assert_close(beta, cubic[beta["number"].transpose(*beta.dims[:2]).values])


def test_unused_coordinates_and_the_table_are_kept(basis):
    """Coordinates along `field` or `lm` have no place in β."""
    alm = on_a_grid().assign_attrs(table="simulations", author="me")
    beta = xm.measure(alm, basis, simulations=ALM)["beta"]
    for name in ("split", "noise", "number", "survey"):
        assert beta[name].variable.identical(alm[name].variable)
    assert not {"spin", "gain", "field", "ell", "m"} & set(beta.coords)
    assert beta.attrs["table"] == "simulations"
    assert "author" not in beta.attrs
    assert "table" not in xm.measure(ALM, basis)["beta"].attrs


def test_a_multiindex_is_kept(basis, cubic):
    beta = xm.measure(on_a_grid().stack(sky=["split", "seed"]), basis)["beta"]
    assert isinstance(beta.indexes["sky"], pd.MultiIndex)
    assert_close(beta.sel(split="b"), cubic[4:8])


def test_one_sky_needs_no_leading_dimension(basis, cubic):
    beta = xm.measure(ALM.sel(sim=5), basis, simulations=ALM[:3]).compute()
    assert beta["beta"].dims == ("parity", "triplet", "mode")
    assert beta["sim"] == 5
    assert_close(beta["beta_cubic"], cubic[5])


def test_a_users_coordinate_cannot_replace_one_of_the_modes(basis):
    beta = xm.measure(ALM.assign_coords(triplet="mine", basis_id=3), basis)
    assert beta.coords.equals(xm.measure(ALM, basis).coords)


def test_a_dataset_may_have_a_variable_and_a_unit_for_each_field(basis, cubic):
    """A variable's own unit comes before the dataset's."""
    temperature = (1e-6 * ALM.sel(field="T", drop=True)).assign_attrs(units="K_CMB")
    polarisation = (1e-3 * ALM.sel(field="E", drop=True)).drop_attrs(deep=False)
    variables = {"E": polarisation.T.chunk(sim=5), "T": temperature, "other": ALM["sim"]}
    dataset = xr.Dataset(variables, attrs={"units": "mK", "table": "data"})
    beta = xm.measure(dataset, basis)["beta"]
    assert_close(beta, cubic)
    assert beta.attrs["table"] == "data"
    assert beta["sim"].values.tolist() == list(range(12))


@pytest.mark.parametrize(("units", "microkelvin"), [("K", 1e6), ("mK", 1e3), ("muK", 1.0)])
def test_units_are_honoured_and_the_input_is_not_changed(basis, cubic, units, microkelvin):
    alm = (ALM / microkelvin).assign_attrs(units=units)
    assert_close(xm.measure(alm, basis)["beta"], cubic)
    np.testing.assert_array_equal(alm, VALUES / microkelvin)


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_zarr_store_is_not_read_until_beta_is_computed(basis, cubic, tmp_path, chunks):
    """The store gets its true values only after `measure` has returned."""

    def write(alm):
        alm.chunk(sim=5, lm=20).to_dataset().to_zarr(tmp_path / "alm", mode="w", zarr_format=2)

    write(0 * ALM)
    beta = xm.measure(xr.open_zarr(tmp_path / "alm", chunks=chunks), basis)["beta"]
    write(ALM)
    assert_close(beta, cubic)


@pytest.mark.parametrize("shape", [(2, 3), ()])
def test_loaded_skies_are_made_from_their_origin_in_any_shape(tmp_path, shape):
    """The array's values are spoilt, so only its origin can give the right β."""
    count = int(np.prod(shape))
    analysis = skies.analysis(tmp_path, ((2, LMAX),), simulations={"count": count})
    basis = xm.make_basis(xm.load_spectra(analysis), size=2).compute()
    loaded = xm.load_maps(analysis, "simulations")
    spoilt = (0 * loaded.data).reshape(*shape, *loaded.shape[1:])
    with_origin(spoilt, replace(attached_origin(loaded.data)))
    alm = xr.DataArray(spoilt, {"field": ["T"]}, (*"ab"[: len(shape)], "field", "lm"))
    expected = xm.measure(loaded.compute(), basis)["beta"].values
    assert_close(xm.measure(alm, basis)["beta"], expected.reshape(*shape, *expected.shape[1:]))


def test_loaded_skies_take_the_precision_of_their_analysis(tmp_path):
    """An explicit precision still wins."""
    tables = {"simulations": {"count": 1}, "compute": {"precision": "single"}}
    analysis = skies.analysis(tmp_path, ((2, LMAX),), **tables)
    basis = xm.make_basis(xm.load_spectra(analysis), size=2).compute()
    alm = xm.load_maps(analysis, "simulations")
    beta = xm.measure(alm, basis)["beta"].values
    np.testing.assert_array_equal(beta, xm.measure(alm, basis, precision="single")["beta"])
    assert not np.array_equal(beta, xm.measure(alm, basis, precision="double")["beta"])


MAPS = xr.DataArray(np.ones((2, hp.nside2npix(2))), {"field": ["T", "E"]}, ("field", "pixel"))


@pytest.mark.parametrize(
    ("alm", "message"),
    [
        (MAPS, "holds maps, along pixel.*load_maps"),
        (MAPS.to_dataset("field"), "holds maps.*load_maps"),
        (MAPS.values, "must be a DataArray.*load_maps"),
        (ALM.astype(str), "but a_lm are complex numbers"),
        (ALM.drop_vars(["ell", "m"]).assign_coords(lm=range(45, 0, -1)), "lm is out of order"),
        (ALM.to_dataset("field").assign(E=ALM[0, 1].variable), "same dimensions"),
        (ALM.to_dataset("field")[["T"]], "a variable over lm for each"),
        (ALM[:0], "holds no sky"),
        (ALM.rename(sim="mode"), "dimension 'mode'"),
        (ALM.assign_attrs(units="uK-1"), "pass weighted=True"),
    ],
)
def test_what_is_not_alm_is_refused_at_once(basis, alm, message):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        with pytest.raises(xm.InputError, match=message):
            xm.measure(alm, basis)
        with pytest.raises(xm.InputError, match=r"^simulations"):
            xm.measure(ALM, basis, simulations=ALM[:0])


def test_real_values_are_measured_with_a_warning(basis):
    with pytest.warns(xm.ResultWarning, match="imaginary parts"):
        beta = xm.measure(ALM[:2].real, basis)["beta"]
    np.testing.assert_array_equal(beta, xm.measure(ALM[:2].real + 0j, basis)["beta"])


def test_simulations_that_seem_to_belong_to_each_sky_draw_a_warning(basis):
    simulations = xr.concat([ALM[:4], ALM[:4] * 1.1], "frequency")
    with pytest.warns(xm.ResultWarning, match="share the dimension frequency"):
        xm.measure(ALM[10:].rename(sim="frequency"), basis, simulations=simulations)
