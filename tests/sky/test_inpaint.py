import healpy as hp
import numpy as np
import pytest
from scipy.special import i0

from xmodal.core.alm import alm_indices, cross_spectra, white_alm
from xmodal.core.grids.grid import healpix
from xmodal.sky.inpaint import make_inpainter
from xmodal.sky.maps import synthesise
from xmodal.sky.masking import make_masking


def directions(nside):
    return np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))


def filled(values, holes, nside):
    values = np.where(holes, np.nan, values)
    parts = [values.real.copy(), values.imag.copy()][: 1 + np.iscomplexobj(values)]
    make_inpainter(holes, healpix(nside)).fill(parts)
    values = np.dot([1, 1j][: len(parts)], parts)
    return values


@pytest.mark.parametrize("nside", [1, 2, 7, 16])
def test_a_constant_stays_constant(nside):
    holes = np.abs(directions(nside)[0]) > 0.8
    np.testing.assert_allclose(filled(np.full(holes.size, 3.0), holes, nside), 3, rtol=1e-6)


@pytest.mark.parametrize("nside", [50, 64])
@pytest.mark.parametrize("centre", [(0, 0, 1), (0, 0, -1), (1, 0, 0), (0, 0.6, -0.8)])
def test_a_harmonic_function_is_restored(nside, centre):
    points = directions(nside)
    axis = np.cross(centre, (1, 2, 3))
    first, second = axis @ points, np.cross(centre, axis) @ points
    stereographic = (first + 1j * second) / (1 + np.maximum(centre @ points, 0))
    values = stereographic.imag + (stereographic**2).real
    holes = centre @ points > np.cos(0.4)
    result = filled(values, holes, nside)
    np.testing.assert_array_equal(result[~holes], values[~holes])
    assert (result - values)[holes].std() < 0.04 * values[holes].std()


@pytest.mark.parametrize("pole", [1, -1])
def test_polarisation_keeps_its_direction_across_a_pole_and_fades_inwards(pole):
    nside, radius, reach = 256, np.radians(1.0), np.radians(0.5)
    alm = np.zeros((1, 6), complex)
    alm[0, -1] = 1 + 2j  # ℓ = m = 2 is a uniform polarisation at the poles
    stokes = synthesise(alm, ("E",), healpix(nside))
    values = stokes["Q"] + 1j * stokes["U"]
    distance = np.arccos(pole * directions(nside)[2])
    holes = distance < radius
    expected = i0(distance[holes] / reach) / i0(distance[~holes].min() / reach)
    ratio = filled(values, holes, nside)[holes] / values[holes]
    np.testing.assert_allclose(ratio, expected, atol=0.05)


def test_inpainting_keeps_large_scales_from_scattering_into_small_ones():
    nside, lmax = 64, 128
    rng = np.random.default_rng(0)
    mask = 1.0 * (np.abs(directions(nside)[2]) > 0.2)
    for centre in rng.normal(size=(200, 3)):
        mask[hp.query_disc(nside, centre, 0.02)] = 0
    ell = alm_indices(lmax)[0]
    alm = white_alm(rng, 1, lmax) * (ell >= 2) / np.maximum(ell, 1) ** 1.5
    maps = synthesise(alm, ("T",), healpix(nside))

    def excess(inpaint):
        observed = make_masking(("T",), lmax, healpix(nside), {"T": mask}, inpaint=inpaint).analyse(
            maps
        )
        return np.mean(cross_spectra(observed)[60:] / cross_spectra(alm)[60:]) / mask.mean()

    assert excess(inpaint=False) > 1.3
    assert excess(inpaint=True) == pytest.approx(1, abs=0.03)
