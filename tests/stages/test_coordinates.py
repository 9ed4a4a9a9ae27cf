"""The stages keep the dimensions and coordinates that they do not use."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xmodal as xm
from tests import skies
from tests.cluster import campaign
from tests.stages.test_stages import Problem
from xmodal.stages.alm import label_alm

FIELDS = ["field1", "field2", "field3"]
STAGES = {
    "estimate": lambda beta, small: xm.estimate(beta, small.templates)["fnl_by_triplet"],
    "gaussianity": lambda beta, small: xm.gaussianity(beta, small.basis)["beta_whitened"],
    "reconstruct": lambda beta, small: xm.reconstruct(beta, small.basis),
    "significance": lambda beta, small: xm.significance(beta, small.basis, width=4),
}


@pytest.fixture(scope="module", autouse=True)
def synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def small():
    small = Problem(2, size=2)
    small.beta = xm.measure(small.alm(range(4)), small.basis)["beta"].compute()
    small.beta = small.beta.drop_vars("map_basis_id", errors="ignore")
    return small


def never_computing():
    return dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed"))


def on_grid(beta):
    """Arrange four skies over (frequency, split), with coordinates of every kind."""
    plain = beta.drop_vars("map")
    grid = plain.isel(map=xr.DataArray([[0, 1], [2, 3]], dims=("frequency", "split")))
    return grid.assign_coords(
        frequency=("frequency", [90, 150], {"units": "GHz"}),
        noise=(("frequency", "split"), [[1.0, 2.0], [3.0, 4.0]], {"units": "uK arcmin"}),
        number=(("frequency", "split"), [[0, 1], [2, 3]]),
        survey="deep",
        is_mixed=("triplet", [False, True, True, False]),
    )


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("is_stacked", [False, True])
def test_every_sky_keeps_its_coordinates(small, stage, is_stacked):
    beta = on_grid(small.beta).transpose("mode", "split", ...).isel(triplet=[2, 0, 3, 1])
    if is_stacked:
        beta = beta.stack(sky=["frequency", "split"])
    with never_computing():
        result = STAGES[stage](beta.chunk().assign_coords(beta.coords), small)
    result = result.compute()

    for name in ("frequency", "noise", "survey"):
        assert result[name].attrs == beta[name].attrs
        assert result[name].variable.broadcast_equals(beta[name].variable)
    assert ("split" in result.coords) == is_stacked
    assert result.sel(is_mixed=True)["triplet"].values.tolist() == ["TTE", "TEE"]
    assert result.sel(field1="T").sel(field2="E")["triplet"] == "TEE"
    assert result.groupby("frequency").max(...).sizes == {"frequency": 2}

    chosen = result.sel(frequency=150).isel(split=0)
    assert chosen["number"] == 2
    alone = STAGES[stage](small.beta.sel(map=2), small)
    assert alone["map"] == 2
    np.testing.assert_allclose(chosen.transpose(*alone.dims), alone, rtol=1e-10, atol=1e-13)


@settings(max_examples=6)
@given(
    st.permutations(["frequency", "split", "parity", "triplet", "mode"]), st.permutations(range(4))
)
def test_amplitudes_follow_their_labels_in_any_order(small, dims, triplets):
    beta = on_grid(small.beta).transpose(*dims).isel(triplet=list(triplets))
    fnl = xm.estimate(beta, small.templates)["fnl"].sel(template="toy")
    weights = small.templates["alpha"].values[0] * np.array([1, 3, 3, 1])[:, None] / 6
    expected = (small.beta.values * weights).sum((1, 2, 3)) / small.templates["fisher"].values.sum()
    np.testing.assert_allclose(fnl, expected[fnl["number"].values], rtol=1e-9)


def test_a_gap_in_a_grid_of_skies_is_nan(small):
    grid = on_grid(small.beta)
    chi2 = xm.gaussianity(grid.where(grid["number"] != 1), small.basis)["chi2"].values.ravel()
    expected = xm.gaussianity(small.beta, small.basis)["chi2"].values * [1, np.nan, 1, 1]
    np.testing.assert_allclose(chi2, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("stage", "name"),
    [
        *[("estimate", name) for name in ("template", "part", "sigma", "scatter", "field1")],
        ("gaussianity", "chi2"),
        ("reconstruct", "ell1"),
        ("significance", "peak_probability"),
    ],
)
def test_a_name_that_the_result_needs_is_refused(small, stage, name):
    beta = small.beta.drop_vars(FIELDS)
    for clashing in (
        beta.rename(map=name),
        beta.drop_vars("map").rename(map=name),
        beta.assign_coords({name: ("map", list("abcd"))}),
        beta.assign_coords({name: 1}),
    ):
        with pytest.raises(xm.InputError, match=f"beta has a .* '{name}'.*rename"):
            STAGES[stage](clashing, small)


def test_the_label_of_a_selected_template_is_no_clash(small):
    alpha = small.templates["alpha"].sel(template="toy")
    assert xm.estimate(alpha, small.templates)["fnl"].dims == ("template",)


def test_fields_with_long_names():
    spectra = skies.labelled_spectra(skies.smooth([(2, 5), (2, 5)], ("T", "mu")))
    basis = xm.make_basis(spectra, size=1)
    beta = xm.measure(label_alm(np.zeros((1, 2, 21), complex), ("T", "mu"), "map", [0]), basis)[
        "beta"
    ]
    assert [beta[name].values.tolist() for name in FIELDS] == [
        ["T", "T", "T", "mu"],
        ["T", "T", "mu", "mu"],
        ["T", "mu", "mu", "mu"],
    ]
    assert basis["signal"].dims == ("ell", "field", "field2")


@pytest.mark.parametrize(
    ("dim", "table", "is_subtracted"),
    [
        ("frequency", "data", True),
        ("map", "simulations", False),
        ("sim", "data", True),
        ("map", None, True),
        ("sim", None, False),
    ],
)
@pytest.mark.filterwarnings("error::xmodal.errors.ResultWarning")
def test_lensing_is_subtracted_from_data_alone(small, dim, table, is_subtracted):
    """The first sky stands in for the mean of lensing, so nothing is left of it."""
    lensing = small.beta.isel(map=0, drop=True)
    templates = small.templates.assign(beta_lensing=lensing).assign_attrs(lensing_bias="subtract")
    beta = small.beta.rename({"map": dim}) if dim != "map" else small.beta.copy()
    beta.attrs.pop("table", None)
    results = xm.estimate(beta.assign_attrs({"table": table} if table else {}), templates)
    raw = xm.estimate(small.beta, small.templates)["fnl"].values
    np.testing.assert_allclose(results["fnl"], raw - raw[0] if is_subtracted else raw, atol=1e-12)
    assert results.attrs["lensing_bias"] == ("subtract" if is_subtracted else "report")

    unknown = beta.rename({dim: "band"})
    with pytest.warns(xm.ResultWarning, match="lensing bias is not subtracted"):
        np.testing.assert_allclose(xm.estimate(unknown, templates)["fnl"], raw)
    with pytest.raises(xm.InputError, match="attribute table"):
        xm.estimate(unknown.assign_attrs(table="maps"), templates)


@pytest.mark.parametrize("stage", STAGES)
def test_selected_triplets_are_explained(small, stage):
    beta = small.beta
    for selected, message in [
        (beta.sel(triplet="TTT"), "cut by triplet, and lacks TTE, TEE, EEE.*Pass it whole, and"),
        (beta.sel(triplet=["TTT", "EEE"]), "lacks TTE, TEE;.*cuts.fields"),
        (beta.sel(field1="T"), "lacks EEE;"),
        (beta.sel(parity=["even"]), "cut by parity, and lacks odd"),
        (beta.where(beta["field1"] == "T"), "NaN in some modes"),
    ]:
        with pytest.raises(xm.InputError, match=message):
            STAGES[stage](selected, small)
    lazy = STAGES[stage](beta.chunk(triplet=1).where(beta["field1"] == "T"), small)
    with pytest.raises(xm.InputError, match="NaN in some modes"):
        lazy.compute()


def family(small, values):
    """Return the template times each of `values`, whose σ is known by scaling."""
    tables = [(small.table * value).assign_attrs(small.table.attrs) for value in values]
    return xr.concat(tables, xr.DataArray(values, dims="mu", attrs={"units": "H"}))


def test_parameters_become_coordinates(small):
    scan = family(small, [4.0, 0.5]).assign_coords(regime=("mu", ["heavy", "light"]))
    with never_computing():
        templates = xm.project({"toy": small.table, "wave": scan.chunk(mu=1)}, small.basis)
    results = xm.estimate(small.beta, templates.compute())
    assert results["template"].values.tolist() == ["toy", "wave (mu = 4.0)", "wave (mu = 0.5)"]
    np.testing.assert_array_equal(results["mu"], [np.nan, 4.0, 0.5])
    assert results["mu"].attrs == {"units": "H"}
    assert results["regime"].values.tolist() == ["", "heavy", "light"]
    for mu in (4.0, 0.5):
        for name in ("fnl", "sigma"):
            expected = results[name].sel(template="toy") / mu
            np.testing.assert_allclose(results[name].sel(mu=mu), expected, rtol=1e-9)

    with pytest.raises(xm.InputError, match="both have 'mu'"):
        xm.estimate(small.beta.rename(map="mu"), templates)
    with pytest.raises(xm.InputError, match="join their bispectra"):
        xm.estimate(small.beta, xr.concat([small.templates] * 2, "mu"))


def test_parameters_in_several_dimensions(small):
    grid = family(small, [4.0, 0.5]).expand_dims(phase=2)
    for array in (grid, grid.stack(point=["phase", "mu"])):
        templates = xm.project(array.rename("wave"), small.basis)
        assert templates["template"].values[1] == "wave (phase = 0, mu = 0.5)"
        assert templates["mu"].values.tolist() == [4.0, 0.5, 4.0, 0.5]
        assert templates["phase"].values.tolist() == [0, 0, 1, 1]
    assert xm.make_basis(small.spectra, grid, kind="legendre", size=2).sizes["parity"] == 2


def test_bad_parameters_are_refused(small):
    with pytest.raises(xm.InputError, match="must be distinct"):
        xm.project({"wave": family(small, [1.0, 1.0])}, small.basis)
    for name in ("sigma", "template", "mode"):
        with pytest.raises(xm.InputError, match=f"templates.wave has a dimension '{name}'"):
            xm.project({"wave": family(small, [1.0]).rename(mu=name)}, small.basis)


def test_a_reconstruction_of_one_map_is_a_template_for_all(small):
    bispectrum = xm.reconstruct(small.beta, small.basis).sel(map=0)
    templates = xm.project({"first": bispectrum}, small.basis)
    assert xm.estimate(small.beta, templates)["fnl"].dims == ("map", "template")


@pytest.mark.validation
def test_calibration_keeps_parameters_and_follows_the_labels_of_triplets(tmp_path):
    analysis = campaign.changed(campaign.write_inputs(tmp_path), data=None)
    analysis["simulations"] = {"count": 4, "response_rounds": 2}
    shapes = xm.load_templates(analysis)
    basis = xm.make_basis(xm.load_spectra(analysis), shapes, size=3).compute()
    scan = xr.concat([shapes["squeezed"]] * 2, xr.DataArray([1.0, 2.0], dims="mu"))
    templates = xm.project({"wave": scan}, basis).compute()
    stand_in = templates["alpha"].isel(template=0, drop=True)

    results = xm.estimate(stand_in, xm.calibrate(templates, basis, analysis)).compute()
    assert results["mu"].values.tolist() == [1.0, 2.0]
    reordered = xm.calibrate(templates.sortby("field1"), basis, analysis)
    xr.testing.assert_allclose(xm.estimate(stand_in, reordered).compute(), results)


@pytest.mark.validation
def test_a_new_store_has_the_fields_of_its_triplets(tmp_path):
    def scaled(triplet, ell1, ell2, ell3, **parameter):
        return skies.wavy(triplet, ell1, ell2, ell3) * sum(parameter.values())

    analysis = campaign.write_inputs(tmp_path)
    for name in ("size", "field1"):
        scan = {"function": scaled, "form": "reduced", "parameters": {name: [1, 2]}}
        analysis["templates"][f"by_{name}"] = scan
    campaign.run(analysis, tmp_path / "store")
    for group in ("templates", "data", "simulations", "results", "scans/by_size"):
        stored = xr.open_zarr(tmp_path / "store", group=group)
        assert stored.coords["field2"].values.tolist() == ["T", "T", "E", "E"]
    assert xm.open_store(tmp_path / "store")["scans/by_field1"]["field1"].values.tolist() == [1, 2]
