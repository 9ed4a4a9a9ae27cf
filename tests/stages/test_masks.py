"""A mask moves signal across the ends of the range in ℓ, where a real sky's bispectrum goes on."""

import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import skies
from xmodal.core.modes import all_triplets
from xmodal.modal.continuation import ContinuedSky
from xmodal.modal.injection import Injection
from xmodal.modal.layout import Layout

NSIDE, BAND, PAIRS, STRENGTH = 16, 40, 150, 1e-3
ELL = np.arange(BAND + 1)
POWER = (ELL >= 2) / np.maximum(ELL * (ELL + 1), 1)


def quadratic(triplet, ell1, ell2, ell3):
    """The reduced bispectrum of g + STRENGTH g²."""
    a, b, c = POWER[ell1], POWER[ell2], POWER[ell3]
    return 2 * STRENGTH * (a * b + b * c + c * a)


@pytest.fixture(scope="module")
def pairs():
    """Skies g ± STRENGTH g², made by healpy alone."""
    found = []
    for seed in range(PAIRS):
        g = skies.gaussian_alm(np.maximum(POWER, 1e-30)[:, None, None], seed)[0]
        square = hp.map2alm(hp.alm2map(g, 64) ** 2, lmax=BAND, iter=0)
        found += [hp.alm2map(g + sign * STRENGTH * square, NSIDE) for sign in (1, -1)]
    return found


def run(folder, name, experiment, **tables):
    analysis = {
        "fields": {"T": {"lmin": 8, "lmax": 26}},
        "theory": {"spectra": skies.write_spectra(folder / "cl.txt", POWER[:, None, None])},
        "experiment": {"pixel_window": False, **experiment},
        "basis": {"kind": "legendre", "size": 4},
        "templates": {"quadratic": {"function": quadratic, "form": "reduced"}},
        **tables,
    }
    return xm.run(analysis, folder / name, workers=1, progress=False)


@pytest.fixture(scope="module")
def mask():
    return (abs(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]) > 0.25) * 1.0


@pytest.mark.validation
def test_a_real_sky_is_recovered_under_a_mask(tmp_path, pairs, mask):
    tables = {
        "data": {"maps": pairs, "units": "uK", "check_power": False},
        "simulations": {"count": 0, "response_rounds": 150},
    }
    trees = run(tmp_path, "full", {}, **tables), run(tmp_path, "cut", {"mask": mask}, **tables)
    full, masked = (tree["results"]["fnl"].values.reshape(-1, 2) @ [0.5, -0.5] for tree in trees)
    error = np.hypot((masked - full).std() / PAIRS**0.5, trees[1]["templates"].mask_response_error)
    assert error < 0.015
    assert masked.mean() == pytest.approx(full.mean(), abs=3 * error.item())


@pytest.mark.validation
def test_injected_skies_are_recovered_under_a_mask(tmp_path, mask):
    def injected(sign):
        simulations = {"count": PAIRS, "inject": {"quadratic": sign}, "linear_term": False}
        simulations["response_rounds"] = 150 * (sign > 0)
        return run(tmp_path, f"{sign}", {"mask": mask}, simulations=simulations)

    plus, minus = injected(1), injected(-1)
    shift = (plus["simulations"]["beta"] - minus["simulations"]["beta"]) / 2
    found = xm.estimate(shift, plus["templates"].to_dataset())["fnl"].values
    error = np.hypot(found.std() / PAIRS**0.5, plus["templates"].mask_response_error)
    assert error < 0.025
    assert found.mean() == pytest.approx(1, abs=3 * error.item())


@pytest.mark.parametrize(
    "ranges, reached",
    [
        (((4, 10), (8, 10)), ((2, 14), (2, 14))),
        (((4, 10), (9, 10)), ((2, 14), (9, 14))),
        (((2, 10), (2, 7)), ((2, 14), (2, 7))),
    ],
)
def test_a_bispectrum_is_continued_only_from_triangles(ranges, reached):
    matrix = skies.smooth_covariance(14)
    sky = ContinuedSky(ranges, matrix.diagonal(axis1=1, axis2=2), np.ones((15, 2)), matrix, True)
    layout = Layout(("T", "E"), (1, 1), frozenset(("even", own) for own in all_triplets(2)))
    injection = Injection(layout, np.ones((2, 11)), {"even": np.ones(4)})
    [added] = sky.non_gaussian_part(injection, skies.gaussian_alm(matrix, 0)[None], "double")
    for own, (low, high) in zip(added, reached, strict=True):
        assert np.flatnonzero(hp.alm2cl(own)).tolist() == list(range(low, high + 1))
