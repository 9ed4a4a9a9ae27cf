import healpy as hp
import numpy as np
import pytest

import xmodal as xm
from tests import skies

NSIDE, LMAX = 64, 128
ALM = skies.gaussian_alm(skies.smooth_covariance(LMAX, 3), 0)


def warnings_of(folder, maps, **experiment):
    tables = {"data": {"maps": [maps], "units": "uK"}, "experiment": experiment}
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
