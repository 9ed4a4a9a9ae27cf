import itertools

import numpy as np
import pytest

from tests.literal import coupling
from xmodal.core.expansion.geometry import geometric_weight
from xmodal.core.types import PARITIES
from xmodal.theory.coupling import coupling_grid

SPINS = [spins for spins in itertools.product(range(-2, 3), repeat=3) if sum(spins) == 0]


@pytest.mark.parametrize("parity", PARITIES)
def test_polynomials_give_the_3j_symbols(parity):
    ell = np.arange(2, 9)
    weight = geometric_weight(parity, ell, ell, ell)
    for spins in SPINS:
        expected = coupling(8, spins, parity)[2:, 2:, 2:]
        np.testing.assert_allclose(weight * coupling_grid(spins, parity, ell), expected, atol=1e-12)
