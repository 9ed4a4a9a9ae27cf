"""A store sees a small change in the results of a user's function, and not their rounding."""

import json

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import skies
from tests.cluster import campaign
from xmodal.analysis.basis import basis_settings
from xmodal.analysis.file import read_keys
from xmodal.analysis.function_keys import FunctionKeys
from xmodal.analysis.inputs import Recalled, find_inputs
from xmodal.analysis.templates import list_templates
from xmodal.pipeline import record


class Imported:
    """A setting where no digest of code can see it: what is done to a function's results."""

    change = None


@pytest.fixture(autouse=True)
def unchanged():
    Imported.change = lambda values, *arguments: values


def map_filter(maps):
    return Imported.change(0.5 * maps, maps)


def bispectrum(triplet, *ells):
    return Imported.change(skies.squeezed(triplet, *ells), triplet, *ells)


def shape(k1, k2, k3):
    return Imported.change((k1**3 + k2**3 + k3**3) / (k1 * k2 * k3) ** 3, k1, k2, k3)


def powers(field, ell):
    return Imported.change((ell / 10.0) ** np.arange(3)[:, None])


def rounding(size):
    return lambda values, *_: (
        values * (1 + size * np.random.default_rng(1).normal(size=values.shape))
    )


def keys_after(changes, identify):
    """Return a function's key in a new store, and then in that store after each of `changes`.

    `identify` takes the store's record, and returns the key and the new record.
    """
    first, stored = identify({})
    stored = json.loads(json.dumps(stored))
    keys = [first]
    for change in changes:
        Imported.change = change
        keys.append(identify(stored)[0])
    return keys


def filter_key(nside, fields="T"):
    analysis = {
        "fields": {name: {"lmax": 8} for name in fields},
        "theory": {"cosmology": "planck2018"},
        "experiment": {"filter": map_filter, "nside": nside},
    }

    def identify(stored):
        found = find_inputs(read_keys(analysis), Recalled(functions=stored))
        return found.settings["experiment.filter"], found.function_keys.record

    return identify


def template_key(function, form, lmax):
    analysis = {
        "fields": {"T": {"lmax": lmax}, "E": {"lmax": lmax}},
        "theory": {"cosmology": "planck2018"},
        "templates": {"mine": {"function": function, "form": form, "triplets": ["TTT", "TEE"]}},
    }

    def identify(stored):
        keys = FunctionKeys(stored)
        return list_templates(read_keys(analysis), keys.identify)[0].key, keys.record

    return identify


def one_pixel(row, pixel):
    def change(values, maps):
        values[row, pixel] *= 1.02
        return values

    return change


def test_a_filter_at_nside_512_is_known_by_its_quadrupole_and_by_each_pixel():
    z = hp.pix2vec(512, np.arange(12 * 512**2))[2]
    mode = (3 * z**2 - 1) / np.linalg.norm(3 * z**2 - 1)

    def more_quadrupole(values, maps):
        return values + 0.02 * np.outer(maps @ mode, mode)

    keys = keys_after([more_quadrupole, one_pixel(0, 12345)], filter_key(512))
    assert len(set(keys)) == 3


def test_a_filter_is_known_by_each_field():
    def swapped(values, maps):  # which leaves all power as it is
        return values[[0, 2, 1]]

    assert len(set(keys_after([one_pixel(2, 7), swapped], filter_key(8, "TE")))) == 3


def test_a_filter_is_known_by_what_it_does_to_a_field_that_it_gets_alone():
    def alone(values, maps):
        return 2 * values if len(maps) == 1 else values

    assert len(set(keys_after([alone], filter_key(8, ["T", "E", "mu"])))) == 2


@pytest.mark.parametrize(
    ("lmax", "centre", "reach"),
    [
        (60, (20, 31, 41), 0),
        (180, (71, 100, 133), 2),
        (900, (613,) * 3, 1),
        (900, (2, 700, 700), 0),
    ],
)
def test_a_bispectrum_is_known_by_a_few_triangles_of_one_triplet(lmax, centre, reach):
    def bump(values, triplet, *ells):
        distance = abs(np.sort(np.stack(np.broadcast_arrays(*ells), axis=-1)) - centre).max(axis=-1)
        return values * (1 + 0.01 * (distance <= reach) * (triplet == "TEE"))

    assert len(set(keys_after([bump], template_key(bispectrum, "reduced", lmax)))) == 2


def test_a_shape_is_known_by_a_small_region_of_wavenumbers():
    def bump(centre):
        def change(values, *sides):
            is_inside = (abs(np.sort(sides, axis=0).T / centre - 1) < 0.04).all(axis=1)
            return values * (1 + 0.01 * is_inside)

        return change

    centres = [np.array([0.4, 0.8, 1]) * k for k in (1e-3, 0.02, 0.1)] + [[0.01, 0.1, 0.105]]
    assert len(set(keys_after(map(bump, centres), template_key(shape, "primordial", 2000)))) == 5


def basis_key(stored):
    analysis = {
        "fields": {"T": {"lmax": 300}},
        "theory": {"cosmology": "planck2018"},
        "basis": {"function": powers},
    }
    found = find_inputs(read_keys(analysis), Recalled(functions=stored))
    return basis_settings(found)["basis.function"], found.function_keys.record


@pytest.mark.parametrize(
    ("identify", "size"),
    [
        (filter_key(32, "TE"), 2e-7),
        (template_key(bispectrum, "reduced", 100), 1e-8),
        (template_key(shape, "primordial", 100), 1e-8),
        (basis_key, 1e-8),
    ],
    ids=["filter", "bispectrum", "shape", "basis"],
)
def test_rounding_is_no_change_but_a_factor_is(identify, size):
    changes = [rounding(1e-15), rounding(size), lambda values, *_: 1.0001 * values]
    *rounded, scaled = keys_after(changes, identify)
    assert len(set(rounded)) == 1 and scaled != rounded[0]


def stages_of(store):
    return {path.name for path in (store / "_checkpoints").iterdir()}


@pytest.mark.parametrize("is_from_earlier_release", [False, True])
def test_a_store_refuses_a_small_change_and_overwriting_reuses_nothing_of_it(
    tmp_path, monkeypatch, is_from_earlier_release
):
    templates = {"mine": {"function": bispectrum, "form": "reduced"}}
    analysis = skies.analysis(tmp_path, [(2, 40)], templates=templates)
    store = tmp_path / "store"
    with monkeypatch.context() as earlier:
        if is_from_earlier_release:  # which gave the former keys, and recorded no sketches
            earlier.setattr("xmodal.analysis.inputs.FunctionKeys", lambda _: FunctionKeys(None))
            as_json = record._as_json
            earlier.setattr(
                record,
                "_as_json",
                lambda table: as_json({k: v for k, v in table.items() if k != "functions"}),
            )
        first = campaign.run(analysis, store)
    assert ("functions" in first.attrs["provenance"]) != is_from_earlier_release
    stages = stages_of(store)
    for _ in range(2):
        campaign.run(analysis, store)
        assert stages_of(store) == stages

    def bump(values, triplet, ell1, ell2, ell3):
        return values * (1 + 100 * ((ell1 == 26) & (ell2 == 26) & (ell3 == 26)))

    Imported.change = bump
    with pytest.raises(xm.InputError, match=r"change to templates\.mine"):
        campaign.run(analysis, store)
    replaced = campaign.run(analysis, store, overwrite=True, workers=1)
    campaign.assert_same(replaced, campaign.run(analysis, tmp_path / "new"))
    assert replaced["results/sigma"].item() != first["results/sigma"].item()
