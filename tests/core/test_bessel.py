import numpy as np
import pytest
from scipy.special import spherical_jn

from xmodal.core.bessel import bessel_matrices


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
