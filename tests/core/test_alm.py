import healpy as hp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xmodal.core.alm import alm_indices, cross_spectra, mix_fields, resize_alm, white_alm


@given(st.integers(0, 12), st.integers(0, 12))
def test_layout_and_operations_are_healpys(lmax, other):
    rng = np.random.default_rng(lmax)
    alm = white_alm(rng, 2, lmax)
    matrix = rng.normal(size=(13, 3, 2))
    np.testing.assert_array_equal(alm_indices(lmax), hp.Alm.getlm(lmax))
    np.testing.assert_array_equal(
        resize_alm(alm, other)[0], hp.resize_alm(alm[0], lmax, lmax, other, other)
    )
    np.testing.assert_allclose(cross_spectra(alm)[:, 0, 1], hp.alm2cl(*alm), atol=1e-13)
    expected = [sum(hp.almxfl(alm[y], matrix[:, x, y]) for y in range(2)) for x in range(3)]
    np.testing.assert_allclose(mix_fields(matrix, alm[None])[0], expected, atol=1e-13)


def test_white_alm_have_unit_power_at_every_m():
    alm = white_alm(np.random.default_rng(0), 4000, 2)
    np.testing.assert_allclose(np.mean(abs(alm) ** 2, axis=0), 1, atol=0.1)
    assert not alm[:, :3].imag.any()
