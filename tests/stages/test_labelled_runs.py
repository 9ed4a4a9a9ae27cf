"""Runs and stages on labelled maps: the results of FITS files, laziness, resuming and extending."""

import shutil
from collections import Counter

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import xmodal as xm
from tests import labelled, skies
from tests.labelled import stack
from xmodal.cli import main

DATA = labelled.healpy_maps(2, seed=1)
SIMS = labelled.healpy_maps(6, seed=2)
MASK = xr.DataArray(labelled.band_mask(), dims="pixel")
NAMES = ["smica", "nilc"]


def masked(folder, data, sims, mask=MASK.values):
    simulations = {"maps": sims, "response_rounds": 0}
    return labelled.analysis(
        folder, experiment={"mask": mask}, data={"maps": data}, simulations=simulations
    )


def run(analysis, store, **options):
    return xm.run(analysis, store, progress=False, **options)


def write(maps, path, **options):
    maps.to_dataset(name="maps").to_zarr(path, zarr_format=2, **options)
    return str(path)


@pytest.fixture(scope="module")
def from_fits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    files = [labelled.write_fits(folder, maps, stem) for maps, stem in [(DATA, "d"), (SIMS, "s")]]
    return run(masked(folder, *files), folder / "store.zarr")


def assert_same_amplitudes(fnl, expected):
    deviations = (np.asarray(fnl) - expected["results"]["fnl"]) / expected["results"]["sigma"]
    assert abs(deviations).max() < 1e-6


def rearranged(maps, data):
    sky_dim = maps.dims[0]
    for dim in (sky_dim, "stokes"):
        maps = maps.isel({dim: data.draw(st.permutations(range(maps.sizes[dim])))})
    chunks = {dim: data.draw(st.integers(-(-n // 4), n)) for dim, n in maps.sizes.items()}
    maps = maps.transpose(*data.draw(st.permutations(maps.dims)))
    return maps.chunk(chunks) if data.draw(st.booleans()) else maps


@settings(max_examples=8, phases=[Phase.generate])  # shrinking would take minutes
@given(st.data())
def test_labelled_maps_give_what_fits_files_give(from_fits, tmp_path, data):
    maps = rearranged(stack(DATA, "pipeline", NAMES), data)
    analysis = masked(tmp_path, maps, rearranged(stack(SIMS), data), MASK.chunk(200))
    sims = xm.load_maps(analysis, "simulations")
    beta = xm.measure(xm.load_maps(analysis), from_fits["basis"], simulations=sims)
    fnl = xm.estimate(beta, from_fits["templates"])["fnl"]
    assert_same_amplitudes(fnl.sel(pipeline=NAMES), from_fits)


def test_stages_read_no_chunk_and_keep_the_labels(from_fits, tmp_path):
    def refuse(*_, **__):
        raise AssertionError("a chunk was read")

    coords = {"frequency": [90, 150], "split": ["a", "b", "c"], "stokes": ["I", "Q", "U"]}
    maps = xr.DataArray(
        SIMS.reshape(2, 3, 3, -1), coords, (*coords, "pixel"), attrs={"units": "uK"}
    )
    maps = maps.assign_coords(depth=("frequency", [3.0, 4.0]), survey="ours").chunk(split=1)
    unreadable = maps.copy(data=maps.data.map_blocks(refuse, meta=maps.data._meta))
    mask = MASK.copy(data=MASK.chunk().data.map_blocks(refuse, meta=np.empty(0)))
    analysis = masked(tmp_path, unreadable, unreadable, mask)
    alm = xm.load_maps(analysis)
    beta = xm.measure(alm, from_fits["basis"], simulations=xm.load_maps(analysis, "simulations"))
    assert xm.estimate(beta, from_fits["templates"])["fnl"].dims[:2] == ("frequency", "split")

    assert alm.dims == ("frequency", "split", "field", "lm")
    xr.testing.assert_identical(alm["depth"], maps["depth"])
    one = xm.load_maps(masked(tmp_path, maps, None)).sel(frequency=150, split="b")
    alone = xm.load_maps(masked(tmp_path, maps.sel(frequency=150, split="b"), None))
    assert alone["frequency"] == 150
    np.testing.assert_array_equal(one, alone.isel(map=0))


def test_a_chunk_of_several_skies_is_read_once_for_all_of_them(from_fits, tmp_path):
    reads = Counter()

    def counted(block, block_id=None):
        reads[block_id] += 1
        return block

    maps = stack(SIMS).chunk(sim=3)
    maps = maps.copy(data=maps.data.map_blocks(counted, meta=maps.data._meta))
    sims = xm.load_maps(masked(tmp_path, None, maps), "simulations")
    xm.measure(sims, from_fits["basis"]).compute()
    assert reads == {(0, 0, 0): 1, (1, 0, 0): 1}


def test_a_run_on_lazy_maps_resumes_extends_and_notices_changes(from_fits, tmp_path, monkeypatch):
    store = tmp_path / "store.zarr"
    data = write(stack(DATA, "pipeline", NAMES), tmp_path / "data.zarr")
    path = write(stack(SIMS[:4]).chunk(sim=3), tmp_path / "sims.zarr")

    def analysis():
        return masked(tmp_path, data, xr.open_zarr(path)["maps"], MASK.chunk())

    first = run(analysis(), store)
    assert list(first["results"]["map"].values) == NAMES

    measured = []
    weighted_sky = xm.stages.reading.SkyReader._weighted_sky

    def noting(self, sky, *arguments):
        measured.append(sky.label)
        return weighted_sky(self, sky, *arguments)

    monkeypatch.setattr("xmodal.stages.reading.SkyReader._weighted_sky", noting)
    in_memory = masked(tmp_path, data, stack(SIMS[:4]).sortby("stokes", False).T, MASK.chunk(99))
    run(in_memory, store)
    assert not measured

    write(stack(SIMS[4:]), path, append_dim="sim")
    assert_same_amplitudes(run(analysis(), store)["results"]["fnl"], from_fits)
    assert set(measured) == {"sim=4", "sim=5"}

    shutil.rmtree(data)  # measured maps need not exist any more
    assert_same_amplitudes(run(analysis(), store)["results"]["fnl"], from_fits)

    write(stack(-SIMS[1:2]).drop_vars("stokes"), path, region={"sim": slice(1, 2)})
    with pytest.raises(xm.InputError, match=r"change to simulations.maps \(sim=1\)"):
        run(analysis(), store)
    with pytest.raises(xm.InputError, match=r"change to experiment.mask"):
        run(masked(tmp_path, data, stack(SIMS), MASK.chunk()[::-1]), store)


def test_a_simulation_that_is_there_twice_is_refused(tmp_path):
    twice = stack(SIMS[[0, 1, 0]]).chunk(sim=1)
    with pytest.raises(xm.InputError, match="same content"):
        run(masked(tmp_path, None, twice), tmp_path / "store.zarr")


@pytest.mark.parametrize("pixels", ["healpix", "car"])
def test_simulate_writes_to_zarr_what_it_writes_to_fits(tmp_path, capsys, pixels):
    from pixell import enmap

    tables = skies.analysis(tmp_path, ((2, 16), (2, 16)), templates={}, basis={})
    tables["experiment"] = {"nside": 8}
    if pixels == "car":
        shape, wcs = enmap.fullsky_geometry(res=np.radians(5), variant="fejer1")
        enmap.write_map(str(tmp_path / "mask.fits"), enmap.ones(shape, wcs)[4:30, 10:60])
        tables["experiment"] = {"mask": str(tmp_path / "mask.fits")}
    path = tmp_path / "analysis.toml"
    skies.write_analysis(path, tables)

    def simulate(output, *flags):
        return main(["simulate", str(path), "--output", str(tmp_path / output), *flags])

    assert simulate("fits", "--count", "2") == 0
    assert simulate("sims.zarr", "--format", "zarr", "--count", "3") == 0
    assert simulate("sims.zarr", "--format", "zarr") == 2
    assert "pass --overwrite" in capsys.readouterr().err
    assert simulate("fits", "--format", "zarr", "--overwrite") == 2
    assert simulate("sims.zarr", "--format", "zarr", "--count", "2", "--overwrite") == 0

    maps = xr.open_zarr(tmp_path / "sims.zarr")["maps"]
    assert maps.dims[:2] == ("sim", "stokes") and maps.sizes["sim"] == 2
    sources = [maps, str(tmp_path / "sims.zarr"), str(tmp_path / "fits/map_*.fits")]
    *stored, files = (
        xm.load_maps(tables | {"data": {"maps": source, "check_power": False}}).values
        for source in sources
    )
    np.testing.assert_array_equal(stored, [files, files])


@pytest.mark.cluster
@pytest.mark.parametrize("kind", ["zarr", "persisted", "in memory", "shared mean"])
def test_labelled_maps_on_a_cluster(from_fits, tmp_path, kind):
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        sims = xr.open_zarr(write(stack(SIMS).chunk(sim=2), tmp_path / "sims.zarr"))["maps"]
        mask = MASK.chunk(200)
        if kind == "persisted":
            sims, mask = dask.persist(sims, mask)
        if kind == "in memory":
            sims = sims.compute()
        if kind == "shared mean":
            sims = (sims + 0 * sims.mean("sim")).assign_attrs(units="uK")
        analysis = masked(tmp_path, stack(DATA, "pipeline", NAMES).chunk(), sims, mask)
        assert_same_amplitudes(run(analysis, tmp_path / "store.zarr")["results"]["fnl"], from_fits)
        simulations = xm.load_maps(analysis, "simulations")
        beta = xm.measure(xm.load_maps(analysis), from_fits["basis"], simulations=simulations)
        assert_same_amplitudes(xm.estimate(beta, from_fits["templates"])["fnl"], from_fits)


@pytest.mark.validation
@pytest.mark.parametrize(
    "tables",
    [
        {"experiment": {"weighting": "optimal", "noise": 300.0}, "cuts": {"fields": ["T"]}},
        {"experiment": {"noise": 300.0}, "cuts": {"lmax": [12]}, "data": {"null": True}},
    ],
    ids=["optimal", "null"],
)
def test_a_store_of_maps_goes_with_other_features_as_files_do(tmp_path, capsys, tables):
    hits = 2 + np.linspace(-1, 1, MASK.size)
    maps = xr.Dataset({"data": stack(DATA, "pipeline", NAMES), "sims": stack(SIMS)})
    maps = maps.assign(mask=MASK, hits=("pixel", hits)).chunk(sim=4)
    maps.to_zarr(tmp_path / "all.zarr", zarr_format=2)
    in_store = {name: {"file": "all.zarr", "variable": name} for name in maps}
    in_files = {
        "data": labelled.write_fits(tmp_path, DATA, "d"),
        "sims": labelled.write_fits(tmp_path, SIMS, "s"),
        "mask": MASK.values,
        "hits": hits,
    }

    def analysis(inputs):
        experiment = tables["experiment"] | {name: inputs[name] for name in ("mask", "hits")}
        data = tables.get("data", {}) | {"maps": inputs["data"], "check_power": False}
        simulations = {"maps": inputs["sims"], "response_rounds": 2}
        given = tables | {"experiment": experiment, "data": data, "simulations": simulations}
        return labelled.analysis(tmp_path, **given)

    path = tmp_path / "analysis.toml"
    skies.write_analysis(path, analysis(in_store))
    assert main(["plan", str(path)]) == 0
    tree, expected = run(path, tmp_path / "a.zarr"), run(analysis(in_files), tmp_path / "b.zarr")
    assert_same_amplitudes(tree["results"]["fnl"], expected)
    np.testing.assert_allclose(tree["cuts"]["fnl"], expected["cuts"]["fnl"], rtol=1e-6)
    assert tree.attrs["analysis"]["experiment"]["mask"]["variable"] == "mask"
    assert main(["report", str(tmp_path / "a.zarr")]) == 0
