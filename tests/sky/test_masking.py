import pickle

import healpy as hp
import numpy as np
import pytest

from xmodal.core.alm import alm_indices, cross_spectra, white_alm
from xmodal.core.grids.grid import healpix
from xmodal.core.grids.pixels import Healpix
from xmodal.errors import InputError
from xmodal.sky.checks.leakage import leakage
from xmodal.sky.footprint import fit_mask
from xmodal.sky.maps import analyse, synthesise
from xmodal.sky.masking import make_masking

TEB = ("T", "E", "B")
NSIDE, LMAX = 32, 64
X, Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
LATITUDE = np.abs(0.8 * Z + 0.6 * X)
BINARY = ((LATITUDE > 0.2) & (Y < 0.97)).astype(float)
APODISED = np.sin(np.pi / 2 * np.clip((LATITUDE - 0.15) / 0.15, 0, 1)) ** 2
MASKS = pytest.mark.parametrize("mask", [BINARY, APODISED], ids=["binary", "apodised"])


def random_alm(seed):
    return white_alm(np.random.default_rng(seed), 3, LMAX) * (alm_indices(LMAX)[0] >= 2)


def masking(mask, **options):
    return make_masking(TEB, LMAX, healpix(NSIDE), dict.fromkeys(TEB, mask), **options)


def test_the_full_sky_comes_back_without_monopole_and_dipole():
    alm = random_alm(0)
    maps = synthesise(alm, TEB, healpix(NSIDE))
    maps["T"] += 2.7e6 + 3e3 * (X - Y + Z)
    error = make_masking(TEB, LMAX, healpix(NSIDE), {}).analyse(maps) - alm
    assert np.abs(error[:, alm_indices(LMAX)[0] >= 2]).max() < 1e-5


def test_a_masked_sky_is_healpys():
    maps = synthesise(random_alm(0), TEB, healpix(NSIDE))
    maps["T"] += 50 + 20 * X
    cleaned = np.asarray(hp.remove_dipole(np.where(BINARY, maps["T"], hp.UNSEEN)))
    expected = hp.map2alm(BINARY * [cleaned, maps["Q"], maps["U"]], LMAX, iter=8)
    np.testing.assert_allclose(masking(BINARY).analyse(maps), expected, atol=1e-5)


@MASKS
@pytest.mark.parametrize("inpaint", [False, True])
@pytest.mark.parametrize("purify_b", [False, True])
def test_observing_is_linear_and_blind_under_the_mask(mask, inpaint, purify_b):
    observe = pickle.loads(pickle.dumps(masking(mask, inpaint=inpaint, purify_b=purify_b))).analyse
    a, b = (synthesise(random_alm(seed), TEB, healpix(NSIDE)) for seed in (1, 2))
    mixed = {name: np.where(mask > 0, a[name] - 3 * b[name], np.nan) for name in a}
    mixed["T"] += 1e3 - 1e2 * Y
    before = {name: values.copy() for name, values in mixed.items()}
    np.testing.assert_allclose(observe(mixed), observe(a) - 3 * observe(b), atol=1e-10)
    np.testing.assert_equal(mixed, before)


def test_fields_come_in_the_order_asked_with_their_own_masks():
    maps = synthesise(random_alm(0), TEB, healpix(NSIDE))
    b, t = make_masking(("B", "T"), LMAX, healpix(NSIDE), {"B": APODISED}).analyse(maps)
    np.testing.assert_array_equal(b, masking(APODISED).analyse(maps)[2])
    np.testing.assert_array_equal(
        t, make_masking(("T",), LMAX, healpix(NSIDE), {}).analyse(maps)[0]
    )


def test_equal_masks_are_shared():
    masks = {"T": BINARY, "E": BINARY.copy(), "mu": APODISED}
    built = pickle.loads(
        pickle.dumps(make_masking(tuple(masks), 8, healpix(NSIDE), masks, inpaint=True))
    )
    assert built.masks["T"] is built.masks["E"] is not built.masks["mu"]
    assert built.inpainters["T"] is built.inpainters["E"]
    assert built.masks["T"].dtype == np.uint8


def test_a_degraded_binary_mask_hides_all_that_it_hid():
    degraded = fit_mask(BINARY, Healpix(NSIDE), Healpix(8))
    np.testing.assert_array_equal(degraded, hp.ud_grade(BINARY, 8) == 1)


@pytest.mark.parametrize(
    ("masks", "message"),
    [
        ({"E": BINARY}, "same mask"),
        ({"E": BINARY, "B": APODISED}, "same mask"),
        ({"T": 0 * BINARY}, "hides the whole sky"),
    ],
)
def test_bad_masks_are_refused(masks, message):
    with pytest.raises(InputError, match=message):
        make_masking(TEB, LMAX, healpix(NSIDE), masks)


def test_bad_maps_are_refused():
    maps = synthesise(random_alm(0), TEB, healpix(NSIDE))
    maps["U"][BINARY.argmax()] = np.nan
    with pytest.raises(InputError, match="U map has 1 unobserved"):
        masking(BINARY).analyse(maps)
    with pytest.raises(InputError, match="T map has 48 pixels"):
        masking(BINARY).analyse(maps | {"T": np.zeros(48)})


def test_the_scale_of_a_mask_is_kept_by_inpainting():
    maps = synthesise(random_alm(0), TEB, healpix(NSIDE))
    whole, half = (masking(scale * APODISED, inpaint=True).analyse(maps) for scale in (1, 0.5))
    np.testing.assert_allclose(half, whole / 2, atol=1e-10)


def test_leakage_is_the_b_power_of_masked_e_modes():
    ee = np.ones(LMAX + 1)
    maps = synthesise(random_alm(5)[1:2], ("E",), healpix(NSIDE))
    b = analyse(
        {name: BINARY * values for name, values in maps.items()}, ("B",), healpix(NSIDE), LMAX
    )
    expected = cross_spectra(b)[10:, 0, 0].mean() / BINARY.mean()
    assert leakage(masking(BINARY), ee)[10:].mean() == pytest.approx(expected, rel=0.2)
    assert leakage(make_masking(TEB, LMAX, healpix(NSIDE), {}), ee).max() < 1e-12
    without_b = make_masking(("E",), LMAX, healpix(NSIDE), {"E": BINARY})
    np.testing.assert_array_equal(leakage(without_b, ee), leakage(masking(BINARY), ee))


@MASKS
@pytest.mark.parametrize("inpaint", [False, True])
def test_purification_removes_e_and_keeps_b(mask, inpaint):
    plain, pure = (masking(mask, inpaint=inpaint, purify_b=each) for each in (False, True))
    ee = 1 / (1 + np.arange(LMAX + 1))
    assert (leakage(pure, ee)[2:] < leakage(plain, ee)[2:] / 30).all()

    alm = random_alm(0) * [[1], [0], [1]]
    maps = synthesise(alm, TEB, healpix(NSIDE))
    response = cross_spectra(np.stack([pure.analyse(maps)[2], alm[2]]))[30:].mean(0)
    assert response[0, 1] / response[1, 1] == pytest.approx(mask.mean(), rel=0.06)
    np.testing.assert_array_equal(pure.analyse(maps)[:2], plain.analyse(maps)[:2])
