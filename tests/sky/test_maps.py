import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xmodal.core.alm import alm_indices, cross_spectra, white_alm
from xmodal.core.grids.grid import healpix
from xmodal.core.grids.resampling import regrade
from xmodal.errors import InputError
from xmodal.sky.maps import analyse, synthesise

TEB = ("T", "E", "B")


def random_alm(fields, lmax):
    return white_alm(np.random.default_rng(0), fields, lmax) * (alm_indices(lmax)[0] >= 2)


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


@pytest.mark.parametrize("fields", [TEB, ("E", "T"), ("T", "B"), ("B", "E")])
def test_synthesis_follows_healpys_convention(fields):
    alm = random_alm(3, 20) * [[field in fields] for field in TEB]
    expected = dict(zip("TQU", hp.alm2map(alm, 8), strict=True))
    components = synthesise(alm[[TEB.index(field) for field in fields]], fields, healpix(8))
    assert set(components) == {"Q", "U"} | ({"T"} & set(fields))
    for name, values in components.items():
        np.testing.assert_allclose(values, expected[name], atol=1e-11)


@pytest.mark.parametrize(
    ("nside", "lmax"), [(1, 2), (4, 8), (12, 24), (16, 32), (32, 80), (64, 20), (64, 128)]
)
def test_band_limited_maps_come_back(nside, lmax):
    fields = ("B", "mu", "E")
    alm = random_alm(3, lmax)
    tolerance = 1e-6 if lmax <= 2 * nside else 1e-5
    assert (
        rms(analyse(synthesise(alm, fields, healpix(nside)), fields, healpix(nside), lmax) - alm)
        < tolerance
    )


def test_fine_maps_come_back_from_a_single_transform():
    alm = random_alm(1, 100)
    assert (
        rms(
            analyse(synthesise(alm, ("T",), healpix(512), threads=2), ("T",), healpix(512), 100)
            - alm
        )
        < 1.5e-6
    )


def test_the_highest_multipoles_are_better_than_healpys():
    alm = random_alm(1, 47)
    maps = synthesise(alm, ("T",), healpix(16))
    assert rms(analyse(maps, ("T",), healpix(16), 47) - alm) < rms(hp.map2alm(maps["T"], 47) - alm)


def test_power_beyond_lmax_is_not_amplified():
    noise = np.random.default_rng(0).normal(size=12 * 32**2)
    power = cross_spectra(analyse({"T": noise}, ("T",), healpix(32), 95))[80:, 0, 0]
    assert power.mean() == pytest.approx(4 * np.pi / noise.size, rel=0.1)


def test_scalar_maps_of_e_and_b():
    alm = random_alm(2, 16)
    components = synthesise(alm, ("E", "B"), healpix(8), stokes=False)
    np.testing.assert_allclose(components["B"], hp.alm2map(alm[1], 8), atol=1e-11)
    np.testing.assert_allclose(analyse(components, ("E", "B"), healpix(8), 16), alm, atol=1e-6)


def test_a_missing_map_is_named():
    with pytest.raises(InputError, match="field E needs Q and U maps, but there is only T"):
        analyse({"T": np.zeros(48)}, ("T", "E"), healpix(2), 4)


@given(st.integers(0, 4), st.integers(0, 4))
def test_regrade_is_healpys(old, new):
    values = np.random.default_rng(0).normal(size=12 * 4**old)
    np.testing.assert_allclose(regrade(values, 2**new), hp.ud_grade(values, 2**new), atol=1e-14)


def test_regrade_at_any_nside_that_nests():
    parents = hp.vec2pix(3, *hp.pix2vec(9, np.arange(972)))
    np.testing.assert_array_equal(regrade(np.arange(108.0), 9), parents)
    np.testing.assert_array_equal(regrade(parents.astype(float), 3), np.arange(108))
    with pytest.raises(InputError, match="nside 3 cannot be brought to nside 4"):
        regrade(np.zeros(108), 4)
