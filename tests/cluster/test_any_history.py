"""Whatever has happened to a store, a run is refused with nothing lost, or equals a fresh one."""

import contextlib
import itertools
import shutil
import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, event, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

import xmodal as xm
from tests import skies
from tests.cluster import campaign
from tests.io.test_damage import KINDS, damage
from xmodal.errors import StorageError
from xmodal.storage.folder import Folder

SEEDS = (0, 1, 2)  # of the skies that a file may hold


@dataclass(frozen=True)
class Choices:
    """All of an analysis but its maps."""

    count: int = 3
    seed: int = 1
    precision: str = "double"
    second_template: bool = False
    save: bool = False
    cut: bool = False

    def analysis(self, inputs, maps):
        templates = {"squeezed": campaign.template(inputs, "squeezed", save=self.save)}
        if self.second_template:
            templates["flat"] = campaign.template(inputs, "flat")
        return {
            "fields": {"T": {"lmin": 2, "lmax": 12}},
            "theory": {
                "spectra": {"file": str(inputs / "spectra.txt"), "form": "Cl", "units": "uK"}
            },
            "experiment": {"pixel_window": False},
            "basis": {"kind": "legendre", "size": 2},
            "templates": templates,
            "data": {"maps": maps, "units": "uK"},
            "simulations": {"count": self.count, "seed": self.seed, "linear_term": True},
            "cuts": {"lmax": [9]} if self.cut else {},
            "compute": {"precision": self.precision},
        }


CHANGES = [
    {"count": 3},
    {"count": 4},
    {"seed": 2},
    {"precision": "single"},
    {"second_template": True},
    {"second_template": False},
    {"save": True},
    {"cut": True},
    {"cut": False},
]


def write_sky(path, seed):
    return campaign.write_map(path, campaign.sky(seed)[0])


class Oracle:
    """Runs in fresh stores, each with every sky that the files may hold, of either sign."""

    def __init__(self, inputs):
        self.inputs = inputs
        (inputs / "shapes.py").write_text(campaign.SHAPES)
        skies.write_spectra(inputs / "spectra.txt", skies.smooth_covariance(3 * campaign.NSIDE))
        self.maps = [
            {"sum": [write_sky(inputs / f"{seed}.fits", seed)], "weights": [sign]}
            | {"name": str((seed, sign))}
            for seed, sign in itertools.product(SEEDS, (1, -1))
        ]
        self.fresh = cache(self.fresh)

    def fresh(self, choices):
        store = tempfile.mkdtemp(dir=self.inputs)
        return campaign.run(choices.analysis(self.inputs, self.maps), store)

    def check(self, tree, choices, possible):
        """`possible` has, by label, the pairs (seed, sign) that a map's results may be from."""
        fresh = self.fresh(choices)
        assert set(tree.children) == set(fresh.children)
        found = tree["data/beta_cubic"]
        rows = []
        for label in found["map"].values.tolist():
            candidates = fresh["data/beta_cubic"].sel(map=list(map(str, possible[label])))
            distance = abs(candidates - found.sel(map=label, drop=True)).sum(candidates.dims[1:])
            rows.append(distance.idxmin().item())
        tolerance = 1e-9 if choices.precision == "double" else 1e-4
        for name, group in tree.children.items():
            expected = fresh[name].to_dataset()
            if "map" in expected.dims:
                expected = expected.sel(map=rows).assign_coords(map=found["map"])
            assert set(group.variables) == set(expected.variables)
            for key, array in expected.variables.items():
                if array.dtype.kind not in "fc":
                    np.testing.assert_array_equal(group[key], array)
                    continue
                scale = np.nanmax(abs(array.values), initial=0)
                np.testing.assert_allclose(group[key], array, 0, tolerance * scale, err_msg=key)


@contextlib.contextmanager
def dying_at(step):
    """From this write or deletion on, nothing more reaches the store."""
    steps = itertools.count()

    def mortal(method):
        def act(*arguments):
            if next(steps) >= step:
                raise StorageError("dead")
            return method(*arguments)

        return act

    with mock.patch.multiple(Folder, write=mortal(Folder.write), remove=mortal(Folder.remove)):
        yield


class History(RuleBasedStateMachine):
    """Each step does something to the analysis, its files or its store, and then runs it."""

    def __init__(self, oracle, first_store):
        super().__init__()
        self.oracle = oracle
        self.folder = first_store.parent / "work"
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        self.store = self.folder / "store.zarr"
        self.choices = Choices()
        self.listed = {"a.fits", "signed"}
        self.sign = 1
        self.seeds = {"a.fits": 0, "b.fits": 1, "signed": 2}
        self.has_held = {label: {(seed, 1)} for label, seed in self.seeds.items()}
        for label, seed in self.seeds.items():
            write_sky(self.path(label), seed)
        self.is_damaged = False
        if first_store.exists():
            shutil.copytree(first_store, self.store)
            self.results = xm.open_store(self.store).load()
        else:
            self.results = campaign.run(self.analysis(), self.store)
            shutil.copytree(self.store, first_store)
        self.is_compatible = True  # known to be, with the results in the store

    def path(self, label):
        return self.folder / (label.removesuffix(".fits") + ".fits")

    def analysis(self):
        signed = {"name": "signed", "sum": [str(self.path("signed"))], "weights": [self.sign]}
        maps = [
            signed if name == "signed" else str(self.path(name)) for name in sorted(self.listed)
        ]
        return self.choices.analysis(self.oracle.inputs, maps)

    def now(self, label):
        return self.seeds[label], self.sign if label == "signed" else 1

    def check(self, tree):
        assert self.listed <= set(tree["results/map"].values)
        possible = dict(self.has_held)
        for label in self.listed:
            if self.path(label).exists():
                possible[label] = {self.now(label)}
        if "signed" in self.listed:
            possible["signed"] = {sky for sky in possible["signed"] if sky[1] == self.sign}
        self.oracle.check(tree, self.choices, possible)

    def published_files(self):
        files = (path for path in self.store.rglob("*") if path.is_file())
        return {path: path.read_bytes() for path in files if "_checkpoints" not in path.parts}

    def run(self, overwrite, death=None):
        for label in self.listed:
            self.has_held[label].add(self.now(label))
        before = self.published_files()
        try:
            with dying_at(np.inf if death is None else death):
                tree = campaign.run(self.analysis(), self.store, workers=1, overwrite=overwrite)
        except (xm.InputError, StorageError) as error:
            if str(error) == "dead":
                event("interrupted")
                self.after_interruption()
            else:
                assert isinstance(error, xm.InputError)
                event("refused")
                self.after_refusal(error, before, overwrite)
        else:
            event("repaired" if self.is_damaged else "finished")
            self.check(tree)
            self.results = xm.open_store(self.store).load()
            xr.testing.assert_identical(self.results, tree)
            self.is_damaged, self.is_compatible = False, True

    def after_interruption(self):
        if self.is_damaged:
            return
        tree = xm.open_store(self.store)
        if not tree["results"].identical(self.results["results"]):
            # The results are those of this run, though any saved bispectra may not be there yet.
            self.results = tree
            expected = self.oracle.fresh(self.choices)
            tolerance = 1e-9 if self.choices.precision == "double" else 1e-4
            for name in ("results/sigma", "simulations/fnl"):
                np.testing.assert_allclose(tree[name], expected[name], tolerance)
            assert self.listed <= set(tree["results/map"].values)

    def after_refusal(self, error, before, overwrite):
        after = self.published_files()
        if self.is_damaged:  # the record may have been mended
            for files in (before, after):
                files.pop(self.store / ".zattrs", None)
        else:
            assert xm.open_store(self.store)["results"].identical(self.results["results"])
        assert after == before
        has_files = all(self.path(label).exists() for label in self.seeds)
        if has_files and (overwrite or self.is_compatible):
            assert self.is_damaged and "its record" in str(error)

    overwrite = st.booleans()
    death = st.none() | st.integers(0, 40) | st.integers(40, 500)
    label = st.sampled_from(["a.fits", "b.fits", "signed"])

    @rule(change=st.sampled_from(CHANGES), overwrite=overwrite, death=death)
    def change_a_key(self, change, overwrite, death):
        self.choices = replace(self.choices, **change)
        self.is_compatible = False
        self.run(overwrite, death)

    @rule(label=label, seed=st.sampled_from(SEEDS), overwrite=overwrite)
    def write_a_map(self, label, seed, overwrite):
        self.is_compatible &= self.seeds[label] == seed
        self.seeds[label] = seed
        write_sky(self.path(label), seed)
        self.run(overwrite)

    @rule(label=label, change=st.sampled_from(CHANGES), overwrite=overwrite)
    def delete_a_map(self, label, change, overwrite):
        self.path(label).unlink(missing_ok=True)
        self.change_a_key(change, overwrite, None)

    @rule(overwrite=overwrite)
    def change_a_sign(self, overwrite):
        self.sign = -self.sign
        self.is_compatible = False
        self.run(overwrite)

    @rule(listed=st.sets(label, min_size=1), overwrite=overwrite, death=death)
    def list_other_maps(self, listed, overwrite, death):
        self.listed = listed
        self.is_compatible = False
        self.run(overwrite, death)

    @rule(random=st.randoms(use_true_random=True), share=st.sampled_from([0.01, 0.1, 0.6]))
    def damage_files(self, random, share):
        for path in sorted(self.store.rglob("*")):
            if path.is_file() and path.stat().st_size and random.random() < share:
                is_record = path.parent == self.store and path.name != ".zgroup"
                if not (is_record and share > 0.5):  # or few of these stores could be repaired
                    damage(path, random.choice(KINDS), random.randrange(10**6))
        self.is_damaged = True
        self.run(overwrite=False)


@pytest.mark.parametrize(
    ("histories", "steps"), [(2, 4), pytest.param(30, 12, marks=pytest.mark.cluster)]
)
def test_any_history(histories, steps, tmp_path):
    oracle = Oracle(Path(tempfile.mkdtemp(dir=tmp_path)))
    options = settings(max_examples=histories, stateful_step_count=steps, phases=[Phase.generate])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.ResultWarning)  # of so small a basis, and so few skies
        run_state_machine_as_test(lambda: History(oracle, tmp_path / "first"), settings=options)
