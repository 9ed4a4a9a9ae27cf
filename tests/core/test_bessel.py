import numpy as np
import pytest
from scipy.special import spherical_jn

from xmodal.core.bessel import bessel_sums


def bessel_matrices(ells, r, k):
    return bessel_sums(ells, r, k, [np.eye(k.size)] * len(ells), np.empty((0, k.size)))


@pytest.mark.parametrize("ells", [[0, 1, 2, 3, 3, 10], [57, 400, 3000]])
def test_values_are_scipys_on_both_sides_of_the_turning_point(ells):
    r = np.array([0.0, 0.7, 1.0, 1.3])
    k = np.concatenate(
        [np.geomspace(1e-3, 4000, 300), *(np.linspace(0.9, 1.1, 40) * n for n in ells)]
    )
    for ell, matrix in zip(ells, bessel_matrices(ells, r, k), strict=True):
        exact = spherical_jn(ell, np.outer(r, k))
        assert np.abs(matrix - exact).max() < 2e-6 * exact.max()


def test_decreasing_multipoles_are_refused():
    with pytest.raises(ValueError, match="increasing"):
        list(bessel_matrices([3, 2], np.ones(1), np.ones(1)))


def test_each_multipole_meets_its_own_sources_and_the_last_radii_their_window():
    rng = np.random.default_rng(0)
    ells, r, k = np.arange(2, 40, 2), np.linspace(1, 30, 7), np.linspace(0.01, 3, 150)
    sources, window = rng.normal(size=(ells.size, 5, k.size)), rng.random((2, k.size))
    bessels = spherical_jn(ells[:, None, None], np.outer(r, k))
    bessels[:, -2:] *= window
    found = list(bessel_sums(ells, r, k, sources, window))
    np.testing.assert_allclose(found, bessels @ sources.mT, atol=2e-6)
