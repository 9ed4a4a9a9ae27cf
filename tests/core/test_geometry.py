import itertools

import ducc0
import numpy as np
import pytest

from tests import literal
from xmodal.core.expansion.geometry import geometric_weight, is_triangle, spin_ratio

ODD_SPINS = sorted({*itertools.permutations((0, 1, -1)), *itertools.permutations((1, 1, -2))})


@pytest.mark.parametrize("spins", [(0, 0, 0), *ODD_SPINS])
def test_weights_match_racah(spins):
    parity = "odd" if any(spins) else "even"
    ell = np.arange(2, 12)
    actual = geometric_weight(parity, ell, ell, ell) * spin_ratio(spins, *np.ix_(ell, ell, ell))
    np.testing.assert_allclose(actual, literal.coupling(11, spins, parity)[2:, 2:, 2:], atol=1e-13)


@pytest.mark.parametrize("spins", [(0, 0, 0), (-2, 1, 1), (0, 1, -1)])
def test_weights_match_recursion_at_high_multipoles(spins):
    parity = "odd" if any(spins) else "even"
    first, symbols = ducc0.misc.wigner3j_int(3001, 2400, spins[1], spins[2])
    ells = np.arange(first, first + symbols.size), np.array([3001]), np.array([2400])
    expected = symbols * np.sqrt((2 * ells[0] + 1) * 6003 * 4801 / (4 * np.pi))
    expected *= is_triangle(parity, *ells)
    actual = geometric_weight(parity, *ells).ravel() * spin_ratio(spins, *ells)
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)
