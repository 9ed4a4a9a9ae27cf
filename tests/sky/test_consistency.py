import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import skies
from xmodal.remarks import texts
from xmodal.sky.checks.power import check_pixel_window

NSIDE, LMAX = 64, 128
ALM = skies.gaussian_alm(skies.smooth_covariance(LMAX, 3), 0)


def warnings_of(folder, maps, **experiment):
    tables = {"data": {"maps": [maps], "units": "uK"}, "experiment": experiment}
    tables["simulations"] = {"count": 0, "response_rounds": 0}
    return " ".join(
        xm.run(skies.analysis(folder, [(2, LMAX)] * 2, **tables), folder / "store").attrs[
            "warnings"
        ]
    )


@pytest.fixture(scope="module")
def sampled():
    return hp.alm2map(ALM, NSIDE)


@pytest.fixture(scope="module")
def averaged():
    return hp.ud_grade(hp.alm2map(ALM, 4 * NSIDE), NSIDE)


def test_right_maps_draw_no_warning(tmp_path_factory, sampled, averaged):
    assert not warnings_of(tmp_path_factory.mktemp("a"), sampled, pixel_window=False)
    assert not warnings_of(tmp_path_factory.mktemp("b"), averaged)


def test_a_missing_or_a_spare_pixel_window_is_named(tmp_path_factory, sampled, averaged):
    assert "pixel_window = false" in warnings_of(tmp_path_factory.mktemp("a"), sampled)
    assert "not divided out" in warnings_of(
        tmp_path_factory.mktemp("b"), averaged, pixel_window=False
    )


def test_polarisation_of_another_sky_is_noticed(tmp_path, sampled):
    other = hp.alm2map(skies.gaussian_alm(skies.smooth_covariance(LMAX, 3), 1), NSIDE)
    maps = np.vstack([sampled[:1], other[1:]])
    assert "correlation of T and E" in warnings_of(tmp_path, maps, pixel_window=False)


def test_fields_under_different_masks_are_not_taken_for_different_skies(tmp_path, sampled):
    height = hp.pix2vec(NSIDE, np.arange(sampled.shape[1]))[2]
    masks = {"T": (height > -0.3) * 1.0, "E": (height < 0.1) * 1.0}
    found = warnings_of(tmp_path, sampled, pixel_window=False, mask=masks)
    assert "correlation" not in found


def test_what_a_mask_brings_in_beyond_the_beam_is_not_taken_for_a_window():
    ell = np.arange(2, LMAX + 1)
    window, power = np.exp(-((ell / 250) ** 2)), np.ones(ell.size)
    measured = np.where(ell > 70, window**-2, 1)
    for width, count in ((1000, 1), (45, 0)):
        curves, beam = (measured, power, power, window), np.exp(-((ell / width) ** 2))
        found = texts(
            check_pixel_window(*curves, ell=ell, beam=beam, sky_fraction=0.7, label="map")
        )
        assert len(found) == count
