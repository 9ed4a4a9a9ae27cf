import numpy as np
import pytest

from xmodal.errors import InputError
from xmodal.theory.cosmology import Cosmology, check_cosmology, cmb_spectra


def test_unlensed_spectra_match_the_reference(outside_values, planck2018):
    tt, ee, te = np.loadtxt(outside_values / "ksw/cls.txt")[2:, 1:].T
    spectra = cmb_spectra(planck2018, 2000, lensed=False)
    np.testing.assert_allclose(spectra["T", "T"][2:], tt, rtol=3e-3)
    np.testing.assert_allclose(spectra["E", "E"][2:], ee, rtol=3e-3)
    assert np.max(np.abs(spectra["T", "E"][2:] - te) / np.sqrt(tt * ee)) < 3e-3


def test_lensed_spectra_match_plancks(shared, planck2018):
    name = "COM_PowerSpect_CMB-base-plikHM-TTTEEE-lowl-lowE-lensing-minimum-theory_R3.01.txt"
    ell, tt, _, ee, bb = np.loadtxt(shared / "data" / name, skiprows=1)[28:999, :5].T
    spectra = cmb_spectra(planck2018, 1000, lensed=True)
    for field, power, tolerance in (("T", tt, 0.01), ("E", ee, 0.01), ("B", bb, 0.03)):
        actual = spectra[field, field][30:] * ell * (ell + 1) / (2 * np.pi)
        np.testing.assert_allclose(actual, power, rtol=tolerance)


def test_lensing_makes_white_b_modes_even_at_a_tiny_lmax(planck2018):
    assert not cmb_spectra(planck2018, 4, lensed=False)["B", "B"].any()
    level = np.sqrt(cmb_spectra(planck2018, 4, lensed=True)["B", "B"]) * 10800 / np.pi
    np.testing.assert_allclose(level, [0, 0, 4.8, 4.8, 4.8], rtol=0.05)  # µK arcmin


@pytest.mark.validation
def test_lensed_spectra_are_converged_up_to_lmax(planck2018):
    short, long = (cmb_spectra(planck2018, lmax, lensed=True) for lmax in (2000, 5000))
    for field, tolerance in (("T", 0.001), ("E", 0.001), ("B", 0.01)):
        np.testing.assert_allclose(short[field, field], long[field, field][:2001], rtol=tolerance)


@pytest.mark.validation
def test_tensors_are_included_where_r_is_positive(planck2018):
    spectra = cmb_spectra(Cosmology({**planck2018.parameters, "r": 0.1}), 900, lensed=False)
    assert spectra["B", "B"][80] * 80 * 81 / (2 * np.pi) == pytest.approx(0.007, rel=0.15)
    assert (spectra["B", "B"][2:] > 0).all()


def test_a_sound_cosmology_passes(planck2018):
    check_cosmology(planck2018)
    with pytest.raises(InputError, match="H0 is missing"):
        check_cosmology(Cosmology({"ombh2": 0.022}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Omega_b": 0.05}, "Omega_b"),
        ({"ALens": 1.0}, "ALens"),
        ({"H0": 0.67}, "H0"),
        ({"H0": "67"}, "H0"),
        ({"As": 3.04}, "As"),
        ({"omch2": -0.1}, "omch2"),
        ({"tau": True}, "tau"),
        ({"nrun": float("nan")}, "nrun"),
        ({"nrun": "small"}, "theory.cosmology"),
        ({"cosmomc_theta": 0.0104}, "theory.cosmology"),
        ({"w": -1.2, "wa": 0.5}, "theory.cosmology"),
        ({"tau": 5.4}, "tau"),
        ({"dark_energy_model": "unknown"}, "theory.cosmology"),
        ({"neutrino_hierarchy": "unknown"}, "theory.cosmology"),
    ],
)
def test_bad_parameters_are_refused(planck2018, change, message):
    with pytest.raises(InputError, match=message):
        check_cosmology(Cosmology({**planck2018.parameters, **change}))
