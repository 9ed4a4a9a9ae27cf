"""Labelled maps and a_lm are read by label, lazily, and refused where they are ambiguous."""

import pickle

import dask
import dask.array as da
import healpy as hp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pixell import enmap

import xmodal as xm
from tests import labelled, skies
from tests.labelled import LMAX, NSIDE, stack
from xmodal.analysis.inputs import read_analysis

MAPS = labelled.healpy_maps(6)
PIXELS = 12 * NSIDE**2


def inspect(tmp_path, **tables):
    return read_analysis(labelled.analysis(tmp_path, **tables), templates=False)


def read(tmp_path, maps, **options):
    """The T, Q and U of each sky, by its label."""
    analysis = inspect(tmp_path, data={"maps": maps, **options})
    components = {sky.label: sky.read_maps("TE", np.float64)[0] for sky in analysis.maps}
    return {label: np.array([sky[name] for name in "TQU"]) for label, sky in components.items()}


def assert_read_as(tmp_path, maps, expected, **options):
    np.testing.assert_allclose(list(read(tmp_path, maps, **options).values()), expected, atol=1e-13)


def refuse(_graph, _keys, **_options):
    raise AssertionError("something was computed")


@given(st.data())
def test_any_chunks_and_any_orders_give_the_same_skies(tmp_path, data):
    coords = {"frequency": [90, 150], "split": ["a", "b", "c"], "stokes": ["I", "Q", "U"]}
    maps = xr.DataArray(MAPS.reshape(2, 3, 3, -1), coords, (*coords, "pixel"))
    maps = maps.assign_attrs(units="uK")
    if data.draw(st.booleans()):
        order = np.random.default_rng(data.draw(st.integers(0, 9))).permutation(PIXELS)
        maps = maps.assign_coords(pixel=np.arange(PIXELS)).isel(pixel=order)
    maps = maps.sel({dim: data.draw(st.permutations(labels)) for dim, labels in coords.items()})
    maps = maps.transpose(*data.draw(st.permutations(maps.dims)))
    if data.draw(st.booleans()):
        least = dict.fromkeys(coords, 1) | {"pixel": 100}
        maps = maps.chunk({d: data.draw(st.integers(least[d], n)) for d, n in maps.sizes.items()})
    if data.draw(st.booleans()):
        maps = maps.to_dataset("stokes")

    by_label = {frozenset(label.split(", ")): sky for label, sky in read(tmp_path, maps).items()}
    places = [{f"frequency={f}", f"split={s}"} for f in (90, 150) for s in "abc"]
    np.testing.assert_array_equal([by_label[frozenset(place)] for place in places], MAPS)


def test_three_skies_are_not_taken_for_one_sky_of_i_q_and_u(tmp_path):
    temperatures = xr.DataArray(MAPS[:3, 0], dims=("sim", "pixel"), attrs={"units": "uK"})
    with pytest.raises(xm.InputError, match=r"no single column for T|no single column for Q"):
        read(tmp_path, temperatures)
    tables = skies.analysis(tmp_path, ((2, LMAX),), data={"maps": temperatures})
    analysis = read_analysis(tables)
    assert [sky.label for sky in analysis.maps] == ["sim=0", "sim=1", "sim=2"]
    values = [sky.read_maps("T", np.float64)[0]["T"] for sky in analysis.maps]
    np.testing.assert_array_equal(values, MAPS[:3, 0])


@pytest.mark.parametrize(
    "maps",
    [
        xr.DataArray(MAPS[0]),
        xr.DataArray(MAPS[0].T),
        xr.DataArray(MAPS[0], dims=("stokes", "pixel")),
        xr.DataArray(MAPS[0], dims=("component", "pix")),
        xr.DataArray(MAPS[0, ::-1], {"c": ["U", "Q", "T"]}, ("c", "pix")),
        xr.Dataset({name: ("pixel", values) for name, values in zip("IQU", MAPS[0], strict=True)}),
        {name: xr.DataArray(values) for name, values in zip("TQU", MAPS[0], strict=True)},
        da.from_array(MAPS[0], chunks=(2, 100)),
    ],
)
def test_arrays_with_few_labels_are_one_sky(tmp_path, maps):
    assert_read_as(tmp_path, [maps], MAPS[:1], units="uK")


def test_a_plain_data_array_keeps_the_key_that_stores_know_it_by(tmp_path):
    plain = xr.DataArray(MAPS[0], {"stokes": ["I", "Q", "U"]}, ("stokes", "pixel"))
    keys = [
        inspect(tmp_path, data={"maps": m, "units": "uK"}).maps[0].key for m in (plain, MAPS[0])
    ]
    assert keys[0] == keys[1]


def test_attributes_give_the_unit_the_ordering_and_the_sign_of_u(tmp_path):
    nested = np.array([hp.reorder(sky, r2n=True) for sky in MAPS]) * [[1], [1], [-1]] / 1e6
    maps = stack(nested).assign_attrs(units="K", ordering="NESTED", polarisation="IAU")
    assert_read_as(tmp_path, maps, MAPS)


def test_each_variable_has_its_own_unit_and_others_are_left_unread(tmp_path):
    dataset = stack(MAPS).to_dataset("stokes")
    dataset["I"] = (dataset["I"] / 1e3).assign_attrs(units="mK")
    unreadable = da.from_delayed(dask.delayed(refuse)(0, 0), (4, PIXELS), float)
    dataset["noise"] = ("split", "pixel"), unreadable
    assert_read_as(tmp_path, dataset, MAPS)
    notes = inspect(tmp_path, data={"maps": dataset}).maps[0].notes
    assert any("not used: noise" in str(remark) for remark in notes)


def test_a_part_of_the_sky_is_placed_by_its_pixel_numbers(tmp_path):
    seen = np.flatnonzero(labelled.band_mask())[::-1]
    maps = stack(MAPS[..., seen]).assign_coords(pixel=seen).assign_attrs(nside=NSIDE)
    assert_read_as(tmp_path, maps, np.where(labelled.band_mask(), MAPS, np.nan))


@pytest.mark.parametrize("scheme", ["nested", "ring"])
@pytest.mark.parametrize("convention", ["decoded", "xdggs", "cf", "zarr"])
def test_cells_lie_where_xdggs_says_they_do(tmp_path, scheme, convention):
    xdggs = pytest.importorskip("xdggs")
    attrs = {"grid_name": "healpix", "level": 3, "indexing_scheme": scheme}
    cell_ids = np.random.default_rng(0).permutation(PIXELS)
    grid = xdggs.decode(xr.Dataset(coords={"cell_ids": ("cells", cell_ids, attrs)}))
    centres = grid.dggs.cell_centers()
    ring = hp.ang2pix(NSIDE, centres["longitude"].values, centres["latitude"].values, lonlat=True)
    dataset = grid.assign(maps=stack(MAPS[..., ring]).rename(pixel="cells"))
    if convention == "decoded":
        assert_read_as(tmp_path, dataset["maps"], MAPS)
    else:
        path = tmp_path / "cells.zarr"
        dataset.dggs.encode(convention).to_zarr(path, zarr_format=2)
        assert_read_as(tmp_path, str(path), MAPS)


@pytest.mark.parametrize("order", ["as it is", "reversed", "shuffled"])
def test_an_image_lies_where_pixell_says_it_does(tmp_path, order):
    shape, wcs = enmap.fullsky_geometry(res=np.radians(5), variant="fejer1")
    image = enmap.enmap(np.random.default_rng(1).normal(size=(3, *shape)), wcs)
    image = image[:, 4:30, 25:50]  # which spans RA = 0
    dec, ra = map(np.degrees, image.posaxes())
    coords = {"stokes": ["I", "Q", "U"], "dec": dec, "ra": ra % 360}
    maps = xr.DataArray(np.asarray(image), coords)
    if order == "reversed":
        maps = maps[:, ::-1, ::-1].transpose()
    if order == "shuffled":
        maps = maps.sortby("ra").isel(dec=np.random.default_rng(2).permutation(len(dec)))
    expected = read(tmp_path, [image], units="uK")["array"]
    np.testing.assert_array_equal(read(tmp_path, maps, units="uK")["array"], expected)


def test_stacks_are_paired_by_label(tmp_path):
    first = stack(MAPS[:3], labels=["a", "b", "c"])
    second = stack(MAPS[3:], labels=["a", "b", "c"]).sel(sim=["c", "a", "b"])
    difference = {"sum": [first, second], "weights": [1, -1], "name": "null"}
    assert list(read(tmp_path, [difference])) == ["null a", "null b", "null c"]
    assert_read_as(tmp_path, [difference], MAPS[:3] - MAPS[3:])
    by_field = {"T": first.sel(stokes="I"), "P": second}
    assert_read_as(tmp_path, [by_field], np.hstack([MAPS[:3, :1], MAPS[3:, 1:]]))
    with pytest.raises(xm.InputError, match=r"paired by label.*c.*where another has d"):
        read(tmp_path, [{"sum": [first, stack(MAPS[3:], labels=["a", "b", "d"])]}])
    labelled.write_fits(tmp_path, MAPS[:3], "map")
    with pytest.raises(xm.InputError, match=r"paired by label.*no label"):
        read(tmp_path, [{"sum": [first, str(tmp_path / "map_*.fits")]}])


def test_a_variable_of_a_store_is_chosen_by_name(tmp_path):
    path = str(tmp_path / "both")
    dataset = xr.Dataset({"smica": stack(MAPS[:2]), "nilc": stack(MAPS[2:4])})
    dataset.chunk(pixel=200).to_zarr(path, zarr_format=2)
    assert_read_as(tmp_path, [{"file": path, "variable": "nilc"}], MAPS[2:4])
    assert_read_as(tmp_path, xr.open_zarr(path, chunks=None)["nilc"], MAPS[2:4])
    with pytest.raises(xm.InputError, match=r"no such variable.*nilc, smica|smica, nilc"):
        read(tmp_path, [{"file": path, "variable": "sevem"}])
    with pytest.raises(xm.InputError, match="2 components that could be T"):
        read(tmp_path, xr.open_zarr(path))


SKY = stack(MAPS[:2])
CELLS = SKY.rename(pixel="cells")
IMAGE = xr.DataArray(
    np.ones((3, 4, 8)),
    {"stokes": list("IQU"), "dec": [0, 5, 10, 15.0]} | {"ra": 5.0 * np.arange(8)},
)


@pytest.mark.parametrize(
    ("maps", "cause"),
    [
        (SKY.assign_coords(stokes=["I", "T", "Q"]), "2 components that could be T"),
        (SKY.assign_coords(stokes=[1, 3, 2]), "label its stokes with names"),
        (SKY.sel(stokes=["I", "Q"]), "no single column for U"),
        (SKY.expand_dims(field=["T"]), "components could lie along field or stokes"),
        (SKY.assign_coords(sim=[1, 1]), "sim has a label twice"),
        (SKY.isel(sim=[]), "no skies"),
        (SKY.isel(pixel=slice(700)), "700 pixels is not 12 nside²"),
        (SKY.assign_attrs(nside=16), "768 pixels is not the 3072 of nside 16"),
        (SKY.assign_coords(pixel=np.arange(PIXELS) + 1), "not distinct numbers from 0 to 767"),
        (SKY.assign_coords(pixel=np.arange(PIXELS) // 2), "not distinct numbers"),
        (SKY.assign_attrs(ordering="ring", nest=True), "both RING and NESTED"),
        (SKY.assign_attrs(ordering="zuniq"), "only .ring. or .nested."),
        (SKY.assign_attrs(units="MJy/sr"), "MJy/sr"),
        (SKY.drop_attrs(), "states no units"),
        (SKY * 1j, "must be real"),
        (SKY.rename(pixel="x")[..., :50], "name that of its HEALPix pixels"),
        (CELLS, "order of its cells is not stated"),
        (CELLS.assign_coords(id=("cells", np.arange(PIXELS), {"grid_name": "h3"})), "only HEALPix"),
        (IMAGE.assign_coords(dec=[0, 5, 10, 20]), "dec is not evenly spaced"),
        (IMAGE.drop_vars("ra"), "needs the coordinate ra"),
        ({"T": SKY.sel(stokes="Q"), "P": SKY}, "no single column for T"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, maps, cause):
    with pytest.raises(xm.InputError, match=f"data.maps.*{cause}"):
        read(tmp_path, [maps])


def test_one_label_is_never_read_as_another(tmp_path):
    galaxies = xr.DataArray(MAPS[0, :1], {"field": ["g"]}, ("field", "pixel"), attrs=SKY.attrs)
    with pytest.raises(xm.InputError, match="no single column for T"):
        read_analysis(skies.analysis(tmp_path, ((2, LMAX),), data={"maps": galaxies}))


def test_masks_and_hits_are_read_by_label(tmp_path):
    mask = labelled.band_mask()
    other = mask * (np.arange(PIXELS) > 99)
    hits = 2 + np.cos(hp.pix2ang(NSIDE, np.arange(PIXELS))[0])
    masks = xr.DataArray(
        hp.reorder([other, mask], r2n=True), {"field": ["P", "T"]}, ("field", "pixel")
    )
    masks = masks.assign_attrs(ordering="nested")
    path = tmp_path / "masks.zarr"
    xr.Dataset({"mask": masks, "hits": ("pixel", hits)}).to_zarr(path, zarr_format=2)

    def coverage(**experiment):
        return xm.load_spectra(
            labelled.analysis(tmp_path, experiment={"noise": 99.0, **experiment})
        )

    expected = coverage(mask={"T": mask, "P": other}, hits=hits)
    lazy_hits = xr.DataArray(hits, dims="pixel").chunk(100)
    xr.testing.assert_identical(coverage(mask=masks.chunk(field=1), hits=lazy_hits), expected)
    xr.testing.assert_identical(coverage(mask=[masks, 1 + 0 * mask], hits=hits), expected)
    in_store = {kind: {"file": path, "variable": kind} for kind in ("mask", "hits")}
    xr.testing.assert_identical(coverage(**in_store), expected)
    with pytest.raises(xm.InputError, match="mask of E cannot be told"):
        coverage(mask=masks.sel(field=["T"]))
    with pytest.raises(xm.InputError, match=r"experiment.mask.*2 maps along split"):
        coverage(mask=masks.rename(field="split").drop_vars("split"))


@pytest.mark.parametrize("chunks", [None, {"lm": 50, "sim": 2}])
def test_alm_are_read_by_label(tmp_path, chunks):
    values = [skies.gaussian_alm(skies.smooth_covariance(LMAX), seed) for seed in range(3)]
    ell, m = hp.Alm.getlm(LMAX)
    coords = {"field": ["T", "E"], "ell": ("lm", ell), "m": ("lm", m)}
    alm = xr.DataArray(
        np.array(values) / 1e3, coords, ("sim", "field", "lm"), attrs={"units": "mK"}
    )
    alm = alm.sortby("ell").sel(field=["E", "T"]).transpose()
    alm = alm.chunk(chunks) if chunks else alm
    with dask.config.set(scheduler=refuse):
        analysis = inspect(tmp_path, data={"alms": alm})
    read_back = [sky.read_alm("TE", [LMAX, LMAX])[0] for sky in analysis.maps]
    np.testing.assert_allclose(read_back, values, atol=1e-13)
    for wrong, cause in [
        (alm.drop_vars("m"), "give both of the coordinates ell and m"),
        (alm.assign_coords(field=["B", "T"]), "no field E"),
        (SKY, "list it under maps"),
    ]:
        with pytest.raises(xm.InputError, match=cause):
            inspect(tmp_path, data={"alms": wrong})


def test_a_sky_in_a_store_is_sent_as_a_small_recipe(tmp_path):
    path = tmp_path / "maps.zarr"
    stack(labelled.healpy_maps(6, nside=32)).chunk(sim=2).to_dataset(name="maps").to_zarr(
        path, zarr_format=2
    )
    for sky in inspect(tmp_path, data={"maps": 2 * xr.open_zarr(path)["maps"], "units": "uK"}).maps:
        assert not sky.source.labelled_skies[0].values.inputs
        assert len(pickle.dumps(sky)) < 12 * 32**2
