"""Inputs that are each right, or each plausible, and go wrong only together or on a second run."""

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import skies

NSIDE, LMAX = 16, 24
HEIGHT = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
MASK = (abs(HEIGHT) > 0.2) * 1.0
ALMS = [skies.gaussian_alm(skies.smooth_covariance(LMAX, 3), seed) for seed in range(4)]
MAPS = [hp.alm2map(alm, NSIDE) for alm in ALMS]
MASKED = {"mask": MASK, "pixel_window": False}


def run(folder, name="store", **tables):
    tables["simulations"] = {"response_rounds": 0, **tables.get("simulations", {"count": 0})}
    return xm.run(skies.analysis(folder, **tables), folder / name, workers=1, progress=False)


def given(**kinds):
    return {**kinds, "units": "uK"}


@pytest.mark.parametrize("maps_are", ["data", "simulations"])
@pytest.mark.parametrize("hidden_by", ["mask", "gaps"])
def test_masked_b_is_not_compared_between_maps_and_multipoles(tmp_path, maps_are, hidden_by):
    other = "data" if maps_are == "simulations" else "simulations"
    gaps = hidden_by == "gaps" and maps_are == "data"
    tables = {
        "ranges": [(2, LMAX)] * 3,
        "fields": {"T": {"lmax": LMAX}, "B": {"lmax": LMAX}},
        "experiment": {"pixel_window": False} if gaps else MASKED,
        maps_are: given(maps=[np.where(MASK, MAPS[0], np.nan)]),
        other: given(alms=[ALMS[1]]),
    }
    with pytest.raises(xm.InputError, match="leaks E into B differently"):
        run(tmp_path, **tables)


@pytest.mark.parametrize("hidden, cause", [(0.0, "exactly zero"), (np.nan, "unobserved")])
def test_a_simulation_with_a_wider_mask_of_its_own_is_named(tmp_path, hidden, cause):
    hp.write_map(tmp_path / "cut.fits", np.where(abs(HEIGHT) > 0.4, MAPS[2], hidden), dtype=float)
    simulations = given(maps=[MAPS[1], tmp_path / "cut.fits"])
    with pytest.raises(xm.InputError, match=rf"simulations\.maps: .*cut\.fits: .*{cause}"):
        run(tmp_path, experiment=MASKED, simulations=simulations)


def test_a_few_zero_pixels_are_noted(tmp_path):
    maps = MAPS[0] * (np.arange(MASK.size) % 70 > 0)
    notes = run(tmp_path, data=given(maps=[maps])).attrs["notes"]
    assert any("44 of 3072 pixels are exactly 0" in note for note in notes)


def test_the_window_of_multipoles_is_not_taken_from_the_mask(tmp_path):
    tables = {"data": given(alms=[ALMS[0]]), "experiment": {"mask": MASK, "pixel_window": True}}
    with pytest.raises(xm.InputError, match=r"needs experiment\.nside"):
        run(tmp_path, **tables)
    tables["experiment"]["nside"] = 64
    assert np.isfinite(run(tmp_path, **tables)["results"]["fnl"]).all()


def test_turning_the_check_of_power_on_again_checks_what_was_measured(tmp_path):
    data = {"maps": [MAPS[0]], "units": "mK"}
    unchecked = run(tmp_path, data={**data, "check_power": False})
    with pytest.raises(xm.InputError, match="the power of T"):
        run(tmp_path, data=data)
    assert xm.open_store(tmp_path / "store")["results"].equals(unchecked["results"])


@pytest.mark.validation
def test_a_refused_simulation_can_be_dropped_again(tmp_path):
    tables = {"experiment": MASKED, "data": given(maps=[MAPS[0]])}
    run(tmp_path, simulations=given(maps=MAPS[1:3]), **tables)
    with pytest.raises(xm.InputError, match="the power of T"):
        run(tmp_path, simulations=given(maps=[*MAPS[1:], 1e3 * MAPS[0]]), **tables)
    mended, fresh = (
        run(tmp_path, name, simulations=given(maps=MAPS[1:]), **tables)["results"]["fnl"]
        for name in ("store", "fresh")
    )
    np.testing.assert_allclose(mended, fresh, rtol=1e-6)
    with pytest.raises(xm.InputError, match=r"simulations\.count"):
        run(tmp_path, simulations=given(maps=MAPS[1:3]), **tables)


@pytest.mark.validation
def test_masked_multipoles_can_be_added_to_their_simulations(tmp_path):
    tables = {"experiment": {"mask": MASK}, "simulations": given(alms=ALMS[1:])}
    run(tmp_path, **tables)
    extended, fresh = (
        run(tmp_path, name, data=given(alms=[ALMS[0]]), **tables)["results"]["fnl"]
        for name in ("store", "fresh")
    )
    np.testing.assert_allclose(extended, fresh, rtol=1e-6)


def test_a_blind_store_keeps_its_default_basis_for_a_first_template(tmp_path):
    data = given(alms=[ALMS[0]])
    run(tmp_path, templates={}, basis={"size": 3}, data=data)
    fresh = run(
        tmp_path, "fresh", basis={"size": 3, "kind": "legendre", "parity": "both"}, data=data
    )
    for _ in range(2):
        refitted = run(tmp_path, basis={"size": 3}, data=data)
        np.testing.assert_allclose(refitted["results"]["fnl"], fresh["results"]["fnl"], rtol=1e-9)
