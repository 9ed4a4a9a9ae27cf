import re
from dataclasses import dataclass, replace
from functools import cache

import healpy as hp
import numpy as np
import pytest

from xmodal.core.alm import band_edges
from xmodal.core.grids.grid import healpix
from xmodal.core.grids.pixels import Healpix
from xmodal.remarks import texts
from xmodal.sky.beam import pixel_window
from xmodal.sky.checks.anisotropy import REFERENCE_SKIES, check_anisotropy
from xmodal.sky.checks.binned_power import AXIS_LMAX, FieldModel, summarise
from xmodal.sky.masking import make_masking

NSIDE, TOP = 32, 80
ELL = np.arange(TOP + 1)
L, M = hp.Alm.getlm(TOP)
RED = (ELL >= 2) / (ELL + 0.5) ** 2
SIGNAL = {"T": 6000 * RED, "E": 2 * RED, "B": 0.2 * RED}
X, Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
ECLIPTIC = 0.866 * Z - 0.5 * Y
HITS = {
    "homogeneous": np.ones(Z.size),
    "dipole": 1.5 + ECLIPTIC,
    "quadrupole": 1 + 4 * ECLIPTIC**2,
    "poles": (1.01 - ECLIPTIC**2) ** -0.75,
    "axial": 1 + 6 * Z**2,
}
HOLES = np.random.default_rng(0).random(Z.size) < 0.01
MASKS = {
    "full": None,
    "cut": 1.0 * ((np.abs(Z - 0.1 * X * Y) > 0.2) & ~HOLES),
    "patch": 1.0 * (0.8 * X - 0.6 * Z > 0.8),
    "tapered patch": np.clip((0.8 * X - 0.6 * Z - 0.75) / 0.1, 0, 1),
}


def observe(skies, fields, lmax, mask, inpaint):
    """Return the a_ℓm (field, lm) of each sky's masked maps."""
    nside = hp.npix2nside(skies[0]["T"].size)
    masks = {} if mask is None else dict.fromkeys(fields, mask)
    masking = make_masking(list(fields), lmax, healpix(nside), masks, inpaint=inpaint)
    return [masking.analyse(maps) for maps in skies]


def gaussian_alm(rng, cl):
    ell, m = hp.Alm.getlm(cl.size - 1)
    real, imaginary = rng.normal(size=(2, ell.size))
    return np.sqrt(cl[ell]) * np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real)


@dataclass(frozen=True)
class Survey:
    """`noise` is over the signal of T, or of E, at ℓ = 64; `gain` scales the signal's power."""

    fields: str = "T"
    lmin: int = 2
    lmax: int = 64
    mask: str = "full"
    inpaint: bool = False
    noise: float = 10.0
    hits: str = "homogeneous"
    gain: float = 1.0
    quadratic: float = 0.0
    lowest_m: int = 0
    lowest_ell: int = 0
    tilt: float = 0.0

    def noise_power(self, field):
        return self.noise * SIGNAL["T" if field == "T" else "E"][64]

    def weight(self):
        return np.ones(Z.size) if self.mask == "full" else MASKS[self.mask] ** 2

    def draw(self, rng):
        names = "T" if self.fields == "T" else "TEB"
        alm = [gaussian_alm(rng, self.gain * SIGNAL[field]) for field in names]
        maps = np.atleast_2d(hp.alm2map(np.squeeze(alm), NSIDE))
        maps[0] += self.quadratic * maps[0] ** 2
        variance = 1 / HITS[self.hits] / np.average(1 / HITS[self.hits], weights=self.weight())
        for values, field in zip(maps, names, strict=True):
            power = self.noise_power(field) / hp.nside2pixarea(NSIDE)
            values += rng.normal(0, np.sqrt(power * variance))
        if self.lowest_m or self.lowest_ell:
            removed = hp.map2alm(maps[0], lmax=TOP, iter=1)
            hp.rotate_alm(removed, 0, self.tilt, 0)
            removed *= np.less(M, self.lowest_m) | np.less(L, self.lowest_ell)
            hp.rotate_alm(removed, 0, -self.tilt, 0)
            maps[0] -= hp.alm2map(removed, NSIDE)
        return dict(zip("TQU", maps, strict=False))

    def models(self):
        limits = self.lmin, self.lmax, self.weight().mean()
        return [
            FieldModel(field, SIGNAL[field], np.full(TOP + 1, self.noise_power(field)), *limits)
            for field in self.fields
        ]


@cache
def summaries(stated, true, count, seed):
    rng = np.random.default_rng(seed)
    skies = [true.draw(rng) for _ in range(count)]
    alms = observe(skies, stated.fields, stated.lmax, MASKS[stated.mask], stated.inpaint)
    return [summarise(alm, stated.models()) for alm in alms]


def compare(stated, skies):
    references = summaries(stated, stated, REFERENCE_SKIES, 0)
    return texts(check_anisotropy(skies, references, stated.models(), label="sky"))


def check(stated, count=1, **truth):
    """The warnings on `count` skies that differ from the stated survey by `truth`."""
    return compare(stated, summaries(stated, replace(stated, **truth), count, 1))


CUT = Survey(mask="cut", inpaint=True)
PATCH = Survey(mask="patch", inpaint=True, noise=1.0)


def test_summaries_against_healpy():
    (model,) = Survey(lmin=5, lmax=TOP).models()
    total = model.signal + model.noise
    alm = gaussian_alm(np.random.default_rng(0), total * (ELL >= 5))
    summary = summarise(alm[None], [model])
    ratio = hp.alm2cl(alm) / total
    edges = band_edges(5, TOP)[:-1]
    np.testing.assert_allclose(summary["T_power"][:, -1], np.add.reduceat(ratio, edges), 1e-5)
    variance = (2 * model.ell + 1) * model.weights @ ratio[5:]
    assert summary["T_moments"][0].sum() == pytest.approx(variance, 1e-3)

    theta, phi = hp.pix2ang(8, 123)
    hp.rotate_alm(alm, -phi, -theta, 0)
    power = np.abs(alm) ** 2 / total[L] * np.where(M > 0, 2, 1) / 3
    expected = power[(M < 2) & (L <= AXIS_LMAX)].sum()
    assert summary["T_axes"][123] == pytest.approx(expected, 1e-5)
    assert sum(values.nbytes for values in summary.values()) < 10_000


@pytest.mark.parametrize(
    "stated",
    [
        Survey(),
        Survey(noise=0.0, mask="cut"),
        replace(CUT, hits="poles"),
        PATCH,
        Survey(mask="tapered patch", hits="dipole"),
        Survey(fields="TEB", mask="cut", noise=0.0),
        Survey(lowest_m=4),
        Survey(lmax=16, mask="cut"),
        Survey(lmin=61, mask="cut"),
    ],
)
def test_skies_of_the_model_draw_no_warning(stated):
    skies = summaries(stated, stated, 12, 1)
    for group in (*([sky] for sky in skies), skies[:2], skies):
        assert compare(stated, group) == []


@pytest.mark.parametrize("gain", [0.98, 1.02])
def test_slightly_different_signal_draws_no_warning(gain):
    """The references' own draws leave no scatter to hide behind, and count as 1000 skies."""
    stated = Survey(noise=1.0)
    skies = summaries(stated, replace(stated, gain=gain), REFERENCE_SKIES, 0)
    assert compare(stated, skies * 63) == []


def test_a_strong_local_signal_is_not_taken_for_noise():
    """The error of f in T + f T² is 1.1e-4 per µK here, so this is 10 σ."""
    stated = Survey(noise=0.1)
    skies = summaries(stated, replace(stated, quadratic=1.1e-3), 12, 1)
    for group in (*([sky] for sky in skies), skies):
        assert compare(stated, group) == []


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("hits", ["dipole", "quadrupole", "poles", "axial"])
def test_undeclared_inhomogeneous_noise(hits, count):
    (warning,) = check(CUT, count, hits=hits)
    assert re.match(r"sky: the small-scale variance of T departs .* by \d\d% rms", warning)
    assert "experiment.hits or experiment.variance" in warning


def test_wrongly_declared_noise_in_each_field():
    warnings = check(Survey(fields="TEB", hits="axial"), hits="quadrupole")
    assert [re.search(r"variance of (\w)", warning)[1] for warning in warnings] == list("TEB")


@pytest.mark.parametrize(("count", "level"), [(1, 1.25), (1, 0.8), (8, 1.1), (8, 0.9)])
def test_wrong_noise_level(count, level):
    (warning,) = check(replace(CUT, hits="poles"), count, noise=CUT.noise * level**2)
    found = re.match(r"sky: the noise of T is (\S+) times the stated level", warning)
    assert float(found[1]) == pytest.approx(level, abs=0.05)
    assert "experiment.noise" in warning


def test_wrong_calibration_is_not_taken_for_noise():
    assert not any("experiment.noise" in text for text in check(Survey(noise=1.0), 12, gain=1.3))


@pytest.mark.parametrize(
    ("stated", "count", "truth", "fact"),
    [
        (CUT, 1, {"lowest_m": 2}, r"\|m\| < [12] is 0\.0"),
        (CUT, 2, {"lowest_m": 6}, r"is 0\.0"),
        (CUT, 2, {"lowest_m": 6, "tilt": 1.0}, r"is 0\.[0-4]"),
        (CUT, 4, {"lowest_m": 2, "tilt": 1.0}, r"\|m\| < 2 about one axis is 0\.[0-4]"),
        (CUT, 2, {"lowest_ell": 12}, r"ℓ = \d–\d+ .*is 0\.[01]"),
        (PATCH, 8, {"lowest_m": 6}, r"is 0\.[0-4]"),
        (PATCH, 8, {"lowest_m": 6, "tilt": 1.0}, r"is 0\.[0-6]"),
        (Survey(lowest_m=4), 2, {"lowest_m": 0}, r"is \d\d+\."),
    ],
)
def test_a_filter_that_is_not_the_stated_one(stated, count, truth, fact):
    (warning,) = check(stated, count, **truth)
    assert re.match(f"sky: the power of T at .*{fact}", warning)
    assert "experiment.filter" in warning


@pytest.mark.parametrize(("lmin", "lmax"), [(2, 2), (2, 5), (20, 20)])
def test_too_few_modes_say_nothing(lmin, lmax):
    assert check(Survey(lmin=lmin, lmax=lmax), hits="poles", noise=100.0) == []


def test_too_few_references_are_refused():
    skies = summaries(CUT, CUT, 3, 0)
    with pytest.raises(ValueError, match="3 reference skies are too few"):
        check_anisotropy(skies, skies, CUT.models(), label="sky")


def test_the_wmap_sky_draws_no_warning(shared):
    data, rng = shared / "data", np.random.default_rng(0)
    ell, dl = np.loadtxt(data / "FFP10_wdipole_lensedCls.dat", usecols=(0, 1))[1:95].T
    signal = np.pad(2 * np.pi * dl / (ell * (ell + 1)), (2, 0))
    beam = hp.gauss_beam(np.radians(21 / 60), 95) * pixel_window(
        Healpix(NSIDE), 95, polarised=False
    )
    noise = np.radians(250 / 60) ** 2
    mask = hp.read_map(data / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits")
    maps = [1e3 * hp.read_map(data / "wmap_band_iqumap_r9_7yr_V_v4_udgraded32.fits")] + [
        hp.alm2map(gaussian_alm(rng, signal * beam**2 + noise), NSIDE)
        for _ in range(REFERENCE_SKIES)
    ]
    models = [FieldModel("T", signal, noise / beam**2, 2, 64, float(mask.mean()))]
    sky, *references = (
        summarise(alm / beam[hp.Alm.getlm(64)[0]], models)
        for alm in observe([{"T": values} for values in maps], "T", 64, mask, True)
    )
    assert check_anisotropy([sky], references, models, label="V") == []
