"""A refusal, an interruption or damage loses no result, and no change of a map goes unseen."""

import shutil
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr

import xmodal as xm
from tests.cluster import campaign
from tests.cluster.campaign import assert_same, changed, run
from tests.cluster.servers import relay, serving
from tests.cluster.test_any_history import Choices, Oracle, dying_at, write_sky
from tests.io.test_damage import contents, damage
from xmodal.errors import StorageError
from xmodal.pipeline.status import status

pytestmark = pytest.mark.filterwarnings("ignore::xmodal.ResultWarning")


def published(store):
    return {name: data for name, data in contents(store).items() if not name.startswith("_")}


@pytest.fixture
def small(tmp_path):
    """A function that gives a small analysis of some maps."""
    Oracle(tmp_path)
    return lambda *maps, **choices: Choices(**choices).analysis(tmp_path, list(maps))


def test_one_run_repairs_any_number_of_files(analysis, finished, reference):
    victims = [*finished.glob("_checkpoints/*/*.npz"), *finished.glob("results/*/0*")]
    assert len(victims) > 60
    for number, victim in enumerate(sorted(victims)):
        damage(victim, ["cut", "flipped"][number % 2], 801)
    with pytest.raises(xm.InputError, match=r"is damaged.*results/"):
        xm.open_store(finished)
    assert_same(run(analysis, finished), reference)
    assert_same(xm.open_store(finished), reference)


def test_a_refused_overwrite_changes_nothing(small, tmp_path, store):
    sky = write_sky(tmp_path / "a.fits", 0)
    first = run(small(sky), store)
    before = published(store)
    Path(sky).unlink()
    with pytest.raises(xm.InputError, match=r"a\.fits is needed again.*Restore it"):
        run(small(sky, precision="single"), store, workers=1, overwrite=True)
    assert published(store) == before
    assert_same(run(small(sky), store), first)


@pytest.mark.cluster
@pytest.mark.parametrize("has_snapshot", [True, False])
def test_a_repair_that_is_refused_forgets_no_map(has_snapshot, small, tmp_path, store):
    maps = [write_sky(tmp_path / f"map{seed}.fits", seed) for seed in (0, 1)]
    first = run(small(*maps), store)
    for victim in store.glob("_checkpoints/cubic-*/*"):
        damage(victim, "cut", 100)
    if not has_snapshot:
        damage(store / ".zmetadata", "cut", 100)
    before = published(store)
    for _ in range(2):
        with pytest.raises(xm.InputError, match=r"map1\.fits is needed again"):
            run(small(maps[0], second_template=True), store)
        assert published(store) == before
    assert_same(run(small(*maps), store), first)


@pytest.mark.cluster
def test_a_refused_cut_changes_nothing(tmp_path, store):
    analysis = changed(
        campaign.write_inputs(tmp_path), experiment={"weighting": "optimal", "noise": 100.0}
    )
    first = run(analysis, store)
    before = published(store)
    Path(analysis["data"]["maps"][0]).unlink()
    with pytest.raises(xm.InputError, match="is needed again"):
        run(changed(analysis, cuts={"fields": ["T"]}), store)
    assert published(store) == before
    assert_same(run(analysis, store), first)


def test_old_results_outlive_an_interrupted_overwrite(small, tmp_path, store):
    sky = write_sky(tmp_path / "a.fits", 0)
    first = run(small(sky), store)
    with dying_at(12), pytest.raises(StorageError):
        run(small(sky, seed=2), store, workers=1, overwrite=True)
    assert "earlier run can be read" in status(store)["state"]
    xr.testing.assert_identical(xm.open_store(store), first)
    assert xr.open_zarr(store).attrs["analysis"]["simulations"]["seed"] == 1
    assert_same(run(small(sky), store), first)
    assert status(store)["state"] == "complete"


def test_a_map_that_becomes_a_copy_of_another(small, tmp_path, store):
    maps = [
        write_sky(tmp_path / f"{name}.fits", seed)
        for name, seed in zip("abc", [0, 0, 1], strict=True)
    ]
    run(small(*maps), store)
    shutil.copy(maps[2], maps[1])
    with pytest.raises(xm.InputError, match=r"change to data\.maps \(.*b\.fits\)"):
        run(small(*maps), store)
    a, b, c = run(small(*maps), store, workers=1, overwrite=True)["results/fnl"].values
    assert a != b == c


def test_the_weights_of_a_named_sum(small, tmp_path, store):
    terms = [write_sky(tmp_path / f"{seed}.fits", seed) for seed in (3, 4)]

    def with_weights(*weights):
        return small({"name": "both", "sum": terms, "weights": np.sqrt(0.5) * np.array(weights)})

    first = run(with_weights(1, 1), store)
    for weights in [(1, -1), (-1, 1)]:
        with pytest.raises(xm.InputError, match=r"change to data\.maps \(both\)"):
            run(with_weights(*weights), store)

    # Once its files are gone, the sum is known only by how it is written.
    Path(terms[0]).unlink()
    assert_same(run(with_weights(1, 1), store), first)
    for weights in [(-1, 1), (1, 0.9)]:
        with pytest.raises(xm.InputError, match=r"3\.fits"):
            run(with_weights(*weights), store)


@pytest.mark.cluster
def test_a_run_with_nothing_to_do_makes_few_requests(analysis, bucket, s3_server, monkeypatch):
    analysis = changed(analysis, simulations={"count": 100})
    first = run(analysis, f"{bucket}/store.zarr")
    requests = []
    with serving(relay(s3_server.port, lambda *request: requests.append(request))) as endpoint:
        monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        assert_same(run(analysis, f"{bucket}/store.zarr"), first)
    assert 200 < len(requests) <= 400  # each simulation has two checkpoints
