"""Forecasts and plans with several channels."""

import re

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import skies
from tests.stages.test_channels import run
from xmodal.analysis.inputs import read_analysis
from xmodal.analysis.workload import MapFacts, Workload
from xmodal.planning import activities
from xmodal.planning.machine import Machine
from xmodal.planning.plan import _gain_of_channels, make_plan

NSIDE = 16
VECTORS = np.array(hp.pix2vec(NSIDE, np.arange(hp.nside2npix(NSIDE))))
NORTH = 1.0 * (np.arange(VECTORS.shape[1]) < VECTORS.shape[1] // 2)
WHITE = 0.3 * skies.smooth_covariance(24)[24, 0, 0]


@pytest.fixture(autouse=True)
def reference_machine(monkeypatch):
    monkeypatch.setattr("xmodal.planning.plan.inspect_machine", lambda _: Machine())


def temperature(folder, lmax=24, **tables):
    return skies.analysis(folder, ((2, lmax),), **tables)


def advised_gains(notes):
    """Return the shares of σ that the advice on optimal weighting states, if there is any."""
    advice = " ".join(note for note in notes if "would reduce sigma" in note)
    return [int(percent) / 100 for percent in re.findall(r"(\d+)%", advice)]


def test_a_satellite_gives_the_ground_its_large_scales(tmp_path):
    """The channels equal one experiment whose noise is their inverse-noise sum."""
    ell = np.arange(201)
    beams = [hp.gauss_beam(np.radians(fwhm / 60), 200) for fwhm in (10, 100)]
    noise = 1 / (beams[0] ** 2 * (ell >= 40) / 1e-3 + beams[1] ** 2 * (ell <= 60) / 4e-2)
    np.savetxt(tmp_path / "noise.txt", np.transpose([ell, noise]), header="ell TT")
    stated = {"file": str(tmp_path / "noise.txt"), "form": "Cl", "units": "uK"}
    analysis = temperature(tmp_path, 200, experiment={"sky_fraction": 0.4})
    ground = {"beam": 10.0, "noise": {"white": 1e-3}}
    space = {"beam": 100.0, "noise": {"white": 4e-2}, "lmax": 60}
    joint = analysis | {"channels": {"ground": ground | {"lmin": 40}, "space": space}}

    found = xm.forecast(joint, lmax=[50, 200])
    literal = analysis | {"experiment": {"noise": stated, "sky_fraction": 0.4}}
    np.testing.assert_allclose(found, xm.forecast(literal, lmax=[50, 200]), rtol=1e-9)
    alone = {"fields": {"T": {"lmin": 40, "lmax": 200}}, "experiment": ground}
    assert xm.forecast(analysis | alone, sky_fraction=[0.4]).item() > 1.4 * found[-1].item()


@pytest.mark.parametrize(
    ("channel", "arguments", "message"),
    [
        ({}, {"noise": [1]}, "noise: it is set for each channel"),
        ({}, {"beam": [1]}, "beam: it is set for each channel"),
        ({"mask": NORTH}, {}, "channels.b: this forecast takes no mask"),
    ],
)
def test_a_forecast_refuses_what_channels_leave_undefined(tmp_path, channel, arguments, message):
    with pytest.raises(xm.InputError, match=message):
        xm.forecast(temperature(tmp_path, channels={"a": {}, "b": channel}), **arguments)


@pytest.mark.parametrize(("mask", "is_simulated"), [(NORTH, False), (1 - NORTH, True)])
def test_a_forecast_is_simulated_only_if_the_masks_differ(tmp_path, mask, is_simulated):
    channels = {"a": {"mask": NORTH}, "b": {"mask": mask, "lmin": 10}}
    analysis = read_analysis(temperature(tmp_path, channels=channels))
    facts = MapFacts(0.5, is_uniform=False, has_wiener_filter=False)
    assert Workload(analysis, lambda: facts).runs_monte_carlo == is_simulated


# Without noise, the mean of two channels is the sky times the mean m of their masks. Its σ is
# √⟨m⁶⟩ / ⟨m³⟩ times that of the whole sky, which optimal weighting attains.
HALF_COVERED = 1 - (1 + 1 / 8) / 2 / np.sqrt((1 + 1 / 64) / 2)


@pytest.mark.parametrize(
    ("masks", "expected"),
    [((NORTH, NORTH), 0), ((NORTH, 1 - NORTH), 0), (({}, NORTH), HALF_COVERED)],
    ids=["same", "disjoint", "half"],
)
def test_the_gain_of_noiseless_channels_is_known(tmp_path, masks, expected):
    channels = {name: {"mask": mask} for name, mask in zip("ab", masks, strict=True)}
    analysis = skies.analysis(tmp_path, channels=channels)
    np.testing.assert_allclose(_gain_of_channels(read_analysis(analysis)), expected, atol=2e-3)
    assert advised_gains(make_plan(analysis).notes) == ([0.21, 0.21] if expected else [])


def test_the_gain_of_noisy_channels_in_two_frames_is_known(tmp_path):
    """Both see one hemisphere, in their own frames, so nothing is lost unless a frame is wrong."""
    galactic_north = hp.Rotator(coord=["C", "G"])([0, 0, 1]) @ VECTORS > 0
    channels = {
        "a": {"mask": NORTH, "frame": "equatorial", "noise": {"white": WHITE}},
        "b": {"mask": 1.0 * galactic_north, "frame": "galactic", "noise": {"white": 2 * WHITE}},
    }
    assert _gain_of_channels(read_analysis(temperature(tmp_path, channels=channels))).max() < 0.02
    channels["b"]["frame"] = "equatorial"
    assert _gain_of_channels(read_analysis(temperature(tmp_path, channels=channels))).min() > 0.1


def test_a_plan_sees_the_gaps_in_a_channels_map(tmp_path):
    sky = np.random.default_rng(0).normal(size=NORTH.size)
    maps = {"channels": {"a": sky, "b": np.where(NORTH, sky, hp.UNSEEN)}}
    data = {"maps": maps, "units": "uK"}
    plan = make_plan(temperature(tmp_path, channels={"a": {}, "b": {}}, data=data))
    assert advised_gains(plan.notes) == [0.21, 0.21]


def test_a_plan_counts_the_maps_of_every_channel_and_their_rotation(tmp_path):
    experiment = {"mask": NORTH, "nside": 512, "noise": {"white": 1e-4}}
    analysis = temperature(tmp_path, 500, experiment=experiment, simulations={"count": 10})
    analysis["experiment"]["weighting"] = "optimal"  # so that the plan reads no footprint
    frames = {"a": {"frame": "galactic"}, "b": {"frame": "ecliptic"}}
    one, two, rotated = (
        make_plan(analysis | {"channels": channels}, workers=1)
        for channels in ({}, {"a": {}, "b": {}}, frames)
    )
    seconds = [plan.activities[activities.MEASURING_SIMULATIONS] for plan in (one, two, rotated)]
    assert seconds[1] == pytest.approx(2 * seconds[0], rel=0.02)
    assert seconds[2] > seconds[1]
    assert two.memory_bytes > one.memory_bytes


@pytest.mark.validation
def test_the_advised_gain_is_that_of_the_simulated_sigma(tmp_path):
    """Signal dominates all over the sky, so the optimal σ is that of the whole sky.

    The deeper channel has most of the weight from ℓ = 30 on, and covers half of the sky.
    """
    noise = 1e-3 * WHITE
    channels = {
        "space": {"noise": {"white": noise}, "nside": 32},
        "ground": {"noise": {"white": noise / 3}, "mask": NORTH, "lmin": 30, "nside": 32},
    }
    analysis = temperature(tmp_path, 64, experiment={"inpaint": False})
    whole_sky = run(analysis, tmp_path / "whole")["results/sigma"].item()
    analysis["channels"] = channels
    tree = run(analysis, tmp_path / "joint")
    simulated_gain = 1 - whole_sky / tree["results/sigma"].item()
    local, equilateral = advised_gains(tree.attrs["notes"])
    assert [local, equilateral] == advised_gains(make_plan(analysis).notes)
    assert local == pytest.approx(simulated_gain, abs=0.04)


@pytest.mark.validation
def test_sigma_allows_for_channels_whose_noise_lies_differently(tmp_path):
    """On this whole sky, the channels' mean pattern of noise alone gives a σ 20 % too low."""
    noise = skies.smooth_covariance(30)[30, 0, 0]
    hits = np.where(VECTORS[2] > 0.7, 1, 30.0)
    channels = {
        "low": {"lmax": 12, "noise": {"white": 0.01 * noise}},
        "high": {"lmin": 13, "noise": {"white": 5 * noise}, "hits": hits},
    }
    analysis = temperature(tmp_path, 32, channels=channels, simulations={"count": 800})
    tree = run(analysis, tmp_path / "store")
    scatter = tree["simulations/fnl"].std().item()
    assert tree["results/sigma"].item() == pytest.approx(scatter, rel=0.1)
