"""The optimal weighting of maps, against the inverse of their covariance in pixels."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xmodal as xm
from tests import dense, skies
from xmodal.analysis.inputs import read_analysis
from xmodal.core.grids.grid import healpix
from xmodal.core.krylov import chebyshev_error, chebyshev_steps
from xmodal.sky.depth import depth_patches
from xmodal.sky.optimal import preconditioner, solver
from xmodal.stages.survey import survey_of

NSIDE, LMAX, BAND = 8, 14, 23
X, Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
ELL = np.arange(BAND + 1)
MASKS = {"T": 1.0 * (abs(Z) > 0.25), "P": np.clip(3 * (X + 0.4), 0, 1), "mu": 1.0 * (Y < 0.6)}
HITS = {"T": np.exp(2 * X), "P": np.exp(2.3 * Z), "mu": np.ones(X.size)}
WHITE = {"T": 0.02, "P": 1e-5, "mu": 1e-4}


def as_if_large(patch):
    patch.setattr(preconditioner, "_DENSE_UNKNOWNS", (150, 150))


def groups(fields):
    return ["P" if field in "EB" else field for field in fields]


def case(folder, fields, *, used=None, red=0.0, lmax=None, noise=1.0):
    """An analysis of one map, and the ā of its fields in use by dense matrices."""
    used, names, rng = used or fields, groups(fields), np.random.default_rng(0)
    signal = skies.smooth_covariance(BAND, len(fields)) * (ELL >= 2)[:, None, None]
    ranges = {field: (lmax or {}).get(field, LMAX) for field in used}
    beams = hp.gauss_beam(np.radians(5), BAND, pol=True)
    beam = np.transpose([beams[:, int(name == "P")] for name in names])
    levels = {name: noise * WHITE[name] for name in names}
    white = np.array([levels[name] for name in names])
    coloured = red * white * ((LMAX / ELL.clip(2)) ** 2 - 1).clip(0)[:, None] * (ELL >= 2)[:, None]
    np.savetxt(folder / "noise.txt", np.c_[ELL, white + coloured])
    patterns = {k: 1 / HITS[k] / np.average(1 / HITS[k], weights=MASKS[k] ** 2) for k in names}
    sky = {k: rng.normal(size=X.size) * (5 if k == "T" else 0.3) for k in ("T", "Q", "U", "mu")}
    maps = {k: np.r_[sky["Q"], sky["U"]] if k == "P" else sky[k] for k in names}
    by_field = list(zip(used, groups(used), strict=True))
    analysis = {
        "fields": {field: {"lmax": own} for field, own in ranges.items()},
        "theory": {"spectra": skies.write_spectra(folder / "cl.txt", signal, fields)},
        "experiment": {
            "weighting": "optimal",
            "beam": 300.0,
            "pixel_window": False,
            "nside": NSIDE,
            "mask": {field: MASKS[k] for field, k in by_field},
            "hits": {field: HITS[k] for field, k in by_field},
            "noise": {
                field: {
                    "file": str(folder / "noise.txt"),
                    "column": fields.index(field) + 2,
                    "form": "Cl",
                    "units": "uK",
                }
                for field in used
            },
        },
    }
    in_use = np.transpose([ranges.get(field, -1) >= ELL for field in fields])
    signal *= in_use[:, :, None] & in_use[:, None] | np.eye(len(fields), dtype=bool)
    observed = signal * beam[:, :, None] * beam[:, None]
    masks = {k: MASKS[k] for k in names}
    exact = dense.weighted_alm(maps, fields, observed, levels, coloured, patterns, masks)
    rows = [fields.index(field) for field in used]
    kept = [hp.almxfl(exact[k], beam[:, k] * in_use[:, k] * (ELL >= 2)) for k in rows]
    return analysis, sky, hp.resize_alm(kept, BAND, BAND, LMAX, LMAX)


def weighting_of(analysis):
    return survey_of(read_analysis(analysis, templates=False)).weighting.compute()


def errors(analysis, sky, exact):
    """The rms error of each field's ā, over its size."""
    spectra, alm = xm.load_spectra(analysis), weighting_of(analysis).apply(sky)
    noise = (spectra["noise"] * spectra["typical_noise"]).values
    matrix = spectra["signal"].values + np.eye(len(alm)) * noise[:, None]
    ell, in_use = hp.Alm.getlm(LMAX)[0], np.transpose(exact) != 0
    used = matrix[ell] * in_use[:, :, None] * in_use[:, None]
    found = np.einsum("lxy,yl->xl", np.linalg.pinv(used), alm)
    return np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)


CASES = {
    "T, E and B": {"fields": ("T", "E", "B")},
    "E without B": {"fields": ("T", "E", "B"), "used": ("T", "E")},
    "B alone": {"fields": ("E", "B"), "used": ("B",)},
    "another scalar": {"fields": ("T", "mu")},
    "ranges": {"fields": ("T", "E", "B"), "lmax": {"E": 9}},
    "coloured noise": {"fields": ("T", "E", "B"), "red": 1.0},
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_the_inverse_covariance_of_the_pixels(tmp_path, monkeypatch, name):
    monkeypatch.setattr(solver, "TOLERANCE", 1e-6)
    assert errors(*case(tmp_path, **CASES[name])).max() < 1e-4


def test_a_small_problem_takes_one_step_in_single_precision(tmp_path):
    analysis, sky, exact = case(tmp_path, ("T", "mu"))
    analysis["compute"] = {"precision": "single"}
    assert weighting_of(analysis).optimal.plan.iterations == 1
    assert errors(analysis, sky, exact).max() < 1e-3


def test_iterations_reach_the_same(tmp_path, monkeypatch):
    as_if_large(monkeypatch)
    monkeypatch.setattr(solver, "TOLERANCE", 1e-4)
    assert errors(*case(tmp_path, **CASES["coloured noise"], noise=300)).max() < 1e-3


@pytest.fixture(scope="module")
def unconverged(tmp_path_factory):
    analysis, sky, _ = case(tmp_path_factory.mktemp("case"), ("T", "E", "B"), noise=300)
    with pytest.MonkeyPatch.context() as patch:
        as_if_large(patch)
        return weighting_of(analysis), sky


@settings(max_examples=5)
@given(st.integers(0, 2**32), st.floats(-3, 3))
def test_the_steps_are_one_linear_map(unconverged, seed, factor):
    weighting, sky = unconverged
    assert weighting.optimal.plan.error > 1e-3
    other = {k: np.random.default_rng(seed).permutation(values) for k, values in sky.items()}
    found = weighting.apply({k: sky[k] + factor * other[k] for k in sky})
    expected = weighting.apply(sky) + factor * weighting.apply(other)
    np.testing.assert_allclose(found, expected, atol=1e-9 * abs(expected).max())


def test_offsets_and_hidden_pixels_are_ignored(unconverged):
    weighting, sky = unconverged
    shifted = {**sky, "T": np.where(MASKS["T"], sky["T"] + 2.7e6 + 3e3 * X, np.nan)}
    expected = weighting.apply(sky)
    np.testing.assert_allclose(weighting.apply(shifted), expected, atol=1e-7 * abs(expected).max())


def test_a_solve_that_diverges_is_an_error(unconverged):
    weighting, sky = unconverged
    plan = weighting.optimal.plan._replace(highest=weighting.optimal.plan.highest / 3)
    with pytest.raises(xm.InputError, match=r"did not converge.*Check that the spectra"):
        replace(weighting.optimal, plan=plan).solve({k: v.copy() for k, v in sky.items()})


def test_a_solver_that_is_too_slow_says_what_to_change(tmp_path, monkeypatch):
    as_if_large(monkeypatch)
    monkeypatch.setattr(solver, "MOST_ITERATIONS", 3)
    with pytest.raises(xm.InputError, match=r"does not converge in 3 iterations.*State the noise"):
        weighting_of(case(tmp_path, ("T", "E", "B"))[0])


@pytest.mark.validation
@pytest.mark.parametrize("noise", [0.0, 100.0])
def test_signal_beyond_the_band_limit_is_allowed_for_as_noise(tmp_path, monkeypatch, noise):
    """Were it ignored, a sky without noise would be continued into the mask from it."""
    monkeypatch.setattr(solver, "TOLERANCE", 1e-4)
    nside, lmax, band = 16, 8, 150
    points, ell = np.array(hp.pix2vec(nside, np.arange(12 * nside**2))), np.arange(band + 1)
    signal, seen = skies.smooth_covariance(band, 1), points[2] > 0.3
    instrument = {"mask": 1.0 * seen, "noise": noise, "beam": 200.0}
    analysis = {
        "fields": {"T": {"lmax": lmax}},
        "theory": {"spectra": skies.write_spectra(tmp_path / "cl.txt", signal)},
        "experiment": {"weighting": "optimal", **instrument},
    }
    beam, white = hp.gauss_beam(np.radians(200 / 60), band), np.radians(noise / 60) ** 2
    power = np.where(ell < 2, 1e5, signal[:, 0, 0] * beam**2)
    cosines = points[:, seen].T @ points[:, seen]
    covariance = np.polynomial.legendre.legval(cosines, power * (2 * ell + 1) / (4 * np.pi))
    covariance += np.eye(len(cosines)) * white / hp.nside2pixarea(nside)
    values = hp.alm2map(skies.gaussian_alm(power[:, None, None], 1)[0], nside)
    modes, ells, y, *_ = dense.harmonics(nside, lmax)
    restore = ((power + white) / beam * (ell >= 2))[ells]
    exact = np.linalg.solve(covariance, values[seen]) @ y[seen] * restore @ modes
    found = weighting_of(analysis).apply({"T": values})[0]
    assert np.linalg.norm(found - exact) < 0.1 * np.linalg.norm(exact)  # fNL to 0.2 σ


@pytest.mark.validation
def test_a_band_limited_sky_without_noise_is_weighted(tmp_path):
    nside, lmax = 32, 70
    mask = 1.0 * (hp.pix2vec(nside, np.arange(12 * nside**2))[0] > 0.3)
    analysis = {
        "fields": {"T": {"lmax": lmax}},
        "theory": {
            "spectra": skies.write_spectra(tmp_path / "cl.txt", skies.smooth_covariance(lmax, 1))
        },
        "experiment": {"weighting": "optimal", "mask": mask},
    }
    assert weighting_of(analysis).optimal.plan.iterations < 60


def test_a_covariance_without_an_inverse_is_refused(tmp_path):
    signal = skies.smooth_covariance(BAND, 1) * (ELL != 5)[:, None, None]
    np.savetxt(tmp_path / "noise.txt", np.c_[ELL, 1.0 * (ELL != 7)])
    noise = {"file": str(tmp_path / "noise.txt"), "form": "Cl", "units": "uK"}
    analysis = {
        "fields": {"T": {"lmax": LMAX}},
        "theory": {"spectra": skies.write_spectra(tmp_path / "cl.txt", signal)},
        "experiment": {"weighting": "optimal", "hits": HITS["T"], "noise": noise},
    }
    with pytest.raises(xm.InputError, match=r"T has pixels without noise.*noise above zero"):
        weighting_of(analysis)


@given(st.floats(1e-3, 0.9), st.integers(1, 30))
def test_chebyshev_steps_reach_their_bound(lowest, count):
    eigenvalues = np.linspace(lowest, 1, 200)
    solution, step = np.zeros((2, 200))
    for _, (kept, taken) in zip(range(count), chebyshev_steps(lowest, 1), strict=False):
        step = kept * step + taken * (1 - eigenvalues * solution)
        solution += step
    error = abs(1 - eigenvalues * solution).max()
    assert error == pytest.approx(chebyshev_error(lowest, 1, count), abs=1e-12)


def test_patches_hold_the_moments_of_the_depth():
    depths = [MASKS[k] * HITS[k] for k in "TP"]
    area, seen, noise = depth_patches(depths, healpix(NSIDE), 8)
    for powers in ((3, 0), (1, 2), (1, 0)):
        expected = np.mean(np.prod(np.power(depths, np.c_[list(powers)]), axis=0))
        assert area @ np.prod((seen / noise) ** powers, axis=1) == pytest.approx(expected, rel=0.35)
    assert area @ seen == pytest.approx([np.mean(own > 0) for own in depths])


def test_a_pixel_without_noise_does_not_decide_the_depth():
    area, _, noise = depth_patches([np.r_[np.inf, np.ones(767)]], healpix(8), 8)
    assert area @ noise[:, 0] ** -3 == pytest.approx(1, rel=0.1)
