"""What the linear term reads and keeps, and how it goes on after a failure."""

from collections import Counter

import numpy as np
import pytest

from tests import skies
from tests.cluster.campaign import assert_same, changed, items_of, run, stage_of
from xmodal.core.alm import alm_size
from xmodal.core.cubic import pairs
from xmodal.modal.beta import BetaIntegrals
from xmodal.pipeline.status import status
from xmodal.storage.folder import Folder

LMAX, SIZE = 48, 3


@pytest.fixture
def small_pieces(monkeypatch):
    """Nine bands and nine blocks for the modes of `full_sky`."""
    monkeypatch.setattr(pairs, "_BAND_SIZE", 40_000)
    monkeypatch.setattr(pairs, "_BLOCK_SIZE", 30_000)


def full_sky(folder, count):
    basis = {"kind": "legendre", "size": SIZE, "parity": "even"}
    simulations = {"count": count, "linear_term": True}
    return skies.analysis(folder, ((2, LMAX),) * 2, basis=basis, simulations=simulations)


def bytes_in(store, kind):
    return sum(path.stat().st_size for path in store.glob(f"_checkpoints/{kind}-*/*"))


@pytest.fixture
def reads(monkeypatch):
    """(kind of checkpoint, bytes) of each file that this process reads from now on."""
    seen, read = [], Folder.read

    def record(folder, name):
        content = read(folder, name)
        kind = stage_of((folder / name).url.partition(".zarr/")[2]).split(" ")[0]
        kind = "cubic parts" if "+beta" in name else kind
        seen.append((kind, len(content or b"")))
        return content

    monkeypatch.setattr(Folder, "read", record)
    return seen


def totals(reads):
    return sum((Counter({kind: size}) for kind, size in reads), Counter())


def test_reading_is_a_small_multiple_of_what_is_stored(tmp_path, store, small_pieces, reads):
    run(full_sky(tmp_path, 40), store, workers=2)
    read, alm, sums = totals(reads), bytes_in(store, "alm"), bytes_in(store, "pairs")
    # Each worker reads all simulations for its bands, and its own for their linear terms.
    assert (read["alm"], read["pairs"]) == (3 * alm, 2 * sums)
    assert read.total() < 4 * (alm + sums)
    assert 1 < sums / (8 * alm_size(LMAX) * SIZE * (2 * SIZE + 1)) < 1.1
    assert not list(store.glob("_checkpoints/phases-*"))


@pytest.mark.cluster
def test_many_workers_share_out_the_simulations(tmp_path, store, small_pieces, reads):
    analysis = full_sky(tmp_path, 64)
    shared = run(analysis, store, workers=40)
    read = totals(reads)
    assert read["alm"] <= 9 * bytes_in(store, "alm")
    assert read["pairs"] <= 8 * bytes_in(store, "pairs")
    reads.clear()
    alone = run(analysis, tmp_path / "alone.zarr")["simulations/beta"].values
    assert read["phases"] == 2 * totals(reads)["phases"]
    assert read["cubic parts"] < 1.1 * totals(reads)["cubic parts"]
    # Each share's sums are rounded to single precision by themselves.
    np.testing.assert_allclose(shared["simulations/beta"], alone, 0, 1e-6 * np.nanmax(abs(alone)))


def fail_after(patch, method, calls):
    original, made = getattr(BetaIntegrals, method), []

    def failing(*arguments, **options):
        if len(made) == calls:
            raise RuntimeError("interrupted")
        made.append(None)
        return original(*arguments, **options)

    patch.setattr(BetaIntegrals, method, failing)


def test_simulations_are_filtered_only_for_their_pairs(tmp_path, store, small_pieces, monkeypatch):
    analysis = changed(full_sky(tmp_path, 5), cuts={"lmax": [LMAX // 2]})
    apart = run(changed(analysis, simulations={"linear_term": False}), tmp_path / "apart.zarr")
    fail_after(monkeypatch, "cubic", 0)
    found = run(analysis, store, workers=3)["simulations/beta_cubic"]
    expected = apart["simulations/beta_cubic"]
    np.testing.assert_allclose(found, expected, 0, 1e-13 * np.nanmax(abs(expected)))
    assert not list(store.glob("_checkpoints/*skies-*"))


def test_skies_that_wait_for_their_cubic_terms_are_not_made_again(
    tmp_path, store, writes, monkeypatch
):
    run(full_sky(tmp_path, 3), store)
    analysis = full_sky(tmp_path, 5)
    writes.clear()
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="interrupted"):
        fail_after(patch, "pair_phases", 0)
        run(analysis, store)
    assert len(items_of(writes, "alm")) == 2 and status(store)["simulations"] == "5 of 5"

    writes.clear()
    resumed = run(analysis, store)
    assert not items_of(writes, "alm") and len(items_of(writes, "cubic")) == 2
    assert_same(resumed, run(analysis, tmp_path / "whole.zarr"))


def test_a_run_goes_on_from_the_bands_and_blocks_that_it_has(
    tmp_path, store, small_pieces, writes, monkeypatch
):
    analysis = full_sky(tmp_path, 40)
    expected, blocks = run(analysis, tmp_path / "whole.zarr"), len(items_of(writes, "pairs"))
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="interrupted"):
        fail_after(patch, "pair_alm", 2)
        run(analysis, store)
    done = len(list(store.glob("_checkpoints/pairs-*/*")))
    assert 0 < done < blocks and status(store)["pair averages"] == f"{done} of {blocks}"

    for victim in store.glob("_checkpoints/phases-*/even-0-2-0+*"):
        victim.write_bytes(victim.read_bytes()[:-100])
    writes.clear()
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="interrupted"):
        fail_after(patch, "linear", 0)
        run(analysis, store, workers=3)
    assert {name.split("+")[0].split(".")[0] for name in items_of(writes, "phases")} == {
        "even-0-2-0"
    }
    assert not list(store.glob("_checkpoints/phases-*"))
    assert status(store)["pair averages"] == f"{blocks} of {blocks}"

    writes.clear()
    assert_same(run(analysis, store), expected)
    assert not items_of(writes, "phases") and not items_of(writes, "pairs")
