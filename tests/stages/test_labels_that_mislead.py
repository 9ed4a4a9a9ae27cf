"""Labels that are lost on the way, sit in an unusual place, or were once ignored."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests import labelled

MAPS = labelled.healpy_maps(5, seed=1)
MICROKELVIN = {"units": "uK"}
SMALL_BASIS = {"kind": "legendre", "size": 2}


def analysis(folder, **tables):
    return labelled.analysis(folder, basis=SMALL_BASIS, **tables)


def alm_of(folder, **data):
    return xm.load_maps(analysis(folder, data=data))


def run(folder, name="store", **tables):
    return xm.run(analysis(folder, **tables), folder / name, progress=False)


@pytest.mark.parametrize(
    ("rows", "dims", "coords"),
    [
        ([0, 2, 1], ("pol", "pixel"), {"stokes": ("pol", ["I", "U", "Q"])}),
        ([0, 2, 1], ("stokes", "pixel"), {"field": ("stokes", ["T", "U", "Q"])}),
        ([2, 0, 1], ("row", "pixel"), {"name": ("row", ["U", "I", "Q"])}),
        ([0, 1, 2], ("stokes", "pixel"), {"stokes": [1, 2, 3]}),
        ([0, 1, 2], ("column", "pixel"), {}),
    ],
)
def test_components_are_found_by_any_coordinate(tmp_path, rows, dims, coords):
    sky = xr.DataArray(MAPS[0, rows], coords, dims, attrs=MICROKELVIN)
    expected = alm_of(tmp_path, maps=[MAPS[0]], units="uK")
    np.testing.assert_array_equal(alm_of(tmp_path, maps=sky), expected)


def test_a_bare_dask_array_has_its_components_before_its_pixels(tmp_path):
    expected = alm_of(tmp_path, maps=list(MAPS[:3]), units="uK")
    alm = alm_of(tmp_path, maps=da.from_array(MAPS[:3], chunks=(1, -1, -1)), units="uK")
    np.testing.assert_array_equal(alm, expected)


def test_pixels_are_found_by_their_coordinate(tmp_path):
    order = np.random.default_rng(0).permutation(MAPS.shape[-1])
    sky = xr.DataArray(MAPS[0][:, order], {"pixel": ("x", order)}, ("stokes", "x"))
    expected = alm_of(tmp_path, maps=[MAPS[0]], units="uK")
    np.testing.assert_array_equal(alm_of(tmp_path, maps=sky, units="uK"), expected)


@pytest.mark.parametrize(
    ("table", "dim", "treatment"), [("data", "sim", "subtract"), ("simulations", "map", "report")]
)
def test_only_data_lose_the_lensing_bias_whatever_their_dimension(table, dim, treatment):
    sky = {"maps": labelled.stack(MAPS[:2], dim, [0, 1])}
    tables = {
        "fields": {"T": {"lmax": labelled.LMAX}},
        "theory": {"cosmology": "planck2018", "lensing_bias": "subtract"},
        "templates": {"point-sources": {}},
        "basis": SMALL_BASIS,
        table: sky,
    }
    shapes = xm.load_templates(tables)
    basis = xm.make_basis(xm.load_spectra(tables), shapes, analysis=tables)
    templates = xm.calibrate(xm.project(shapes, basis), basis, tables)
    alm = xm.load_maps(tables, table).drop_attrs()  # as `xarray.dot` does
    assert xm.estimate(xm.measure(alm, basis), templates).attrs["lensing_bias"] == treatment


def test_deconvolved_alm_draw_a_warning_beside_a_beam(tmp_path):
    alm = alm_of(tmp_path, maps=[MAPS[0]], units="uK").compute()
    tree = run(tmp_path, data={"alms": alm}, experiment={"beam": 100.0})
    assert any("deconvolved" in text for text in tree.attrs["warnings"])
    tree = run(tmp_path, "no beam", data={"alms": alm})
    assert not any("deconvolved" in text for text in tree.attrs["warnings"])


def test_the_key_overrules_a_unit_that_arithmetic_has_left(tmp_path):
    alm = alm_of(tmp_path, maps=[MAPS[0]], units="uK").compute()
    in_kelvin = alm.copy(data=1e-6 * alm.values)
    np.testing.assert_allclose(alm_of(tmp_path, alms=in_kelvin, units="K"), alm, atol=1e-12)


def test_compare_pairs_simulations_by_label(tmp_path):
    sims = labelled.stack(MAPS, labels=range(101, 106))
    first = run(tmp_path, "first", simulations={"maps": sims})
    second = run(tmp_path, "second", simulations={"maps": sims[::-1]})
    scatter = xm.compare(first, second)["scatter"]
    assert scatter.item() < 1e-5 * first["results"]["sigma"].item()


def test_lazy_coordinates_can_be_grouped_by_and_read_no_map(tmp_path):
    def never_read(block):
        raise AssertionError("a map was read")

    maps = labelled.stack(MAPS).assign_coords(half=("sim", [0, 0, 1, 1, 1])).chunk(sim=1)
    maps = maps.copy(data=maps.data.map_blocks(never_read, meta=np.empty((0, 0, 0))))
    maps = maps.assign_coords(rms=maps.std(["stokes", "pixel"]))
    alm = alm_of(tmp_path, maps=maps)
    assert alm.groupby("half").mean().sizes["half"] == 2
    assert dask.is_dask_collection(alm["rms"].data)


def test_a_sum_does_not_take_the_label_of_one_term(tmp_path):
    halves = labelled.stack(MAPS[:2], "half", [1, 2])
    difference = {"sum": [halves.sel(half=1), halves.sel(half=2)], "weights": [0.5, -0.5]}
    assert "half" not in alm_of(tmp_path, maps=[difference]).coords


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_store_that_knows_data_arrays_as_plain_arrays_resumes(tmp_path, is_lazy):
    """Earlier releases dropped the labels, so their stores are those of the plain values."""

    def tables(skies, mask):
        return {
            "data": {"maps": skies[:1], "units": "uK"},
            "simulations": {"maps": skies[1:], "units": "uK", "response_rounds": 0},
            "experiment": {"mask": mask},
        }

    before = run(tmp_path, **tables(list(MAPS), labelled.band_mask()))["results"]["fnl"].load()
    stack = labelled.stack(MAPS)
    skies = list(stack.chunk(sim=1) if is_lazy else stack)
    mask = xr.DataArray(labelled.band_mask(), dims="pixel", name="mask")
    for _ in range(2):
        xr.testing.assert_equal(run(tmp_path, **tables(skies, mask))["results"]["fnl"], before)

    skies[1] = skies[1].assign_coords(stokes=["I", "U", "Q"])  # which they read by position
    with pytest.raises(xm.InputError, match=r"simulations\.maps"):
        run(tmp_path, **tables(skies, mask))
