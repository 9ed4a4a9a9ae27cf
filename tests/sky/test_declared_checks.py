"""The checks of a sky follow each field's spin and unit, and allow for its clustering."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from numpy.polynomial import legendre

from xmodal.core.observables import UNDECLARED, Observables
from xmodal.errors import InputError
from xmodal.sky.checks.agreement import Agreement
from xmodal.sky.checks.anisotropy import _noise_level_warning, check_anisotropy
from xmodal.sky.checks.binned_power import FieldModel, summarise
from xmodal.sky.checks.comparison import compare_spectra
from xmodal.sky.checks.outliers import check_among_simulations
from xmodal.sky.checks.overlaps import Overlap
from xmodal.sky.model import SkyModel

NSIDE, LMAX = 64, 96
ELL = np.arange(2 * NSIDE + 1)
POWER = 1e-7 / (ELL + 8.0) ** 1.2
SHEAR = Observables.from_lists(["shear_E"], [2], ["1"])
GALAXIES = Observables.from_lists(["g"], [0], ["1"])
X, Y, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
MASKS = {
    "none": np.ones(X.size),
    "quarter": 1.0 * (Z > 0.5),
    "completeness": (X > 0) * (0.7 + 0.3 * np.sin(7 * Y) * np.cos(5 * Z)),
}


def compare(measured, signal, observables, sky_fraction=1.0):
    """The warnings on a sky with these spectra, which are given by field."""
    ones = np.ones((ELL.size, len(signal)))
    matrix = np.transpose(list(signal.values()))[:, None] * np.eye(len(signal))
    model = SkyModel(tuple(signal), ((2, LMAX),) * len(signal), matrix, ones, 0 * ones, observables)
    spectra = np.transpose(measured)[: LMAX + 1, None] * np.eye(len(signal)) * sky_fraction
    return compare_spectra(spectra, model, np.full(matrix.shape[1:], sky_fraction), "sky", None)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_masked_shear_is_checked_alike_in_any_unit(scale):
    e_power = scale * POWER
    signal = {"shear_E": e_power, "shear_B": 1e-4 * e_power}
    assert not compare([0.9 * e_power, 0.1 * e_power], signal, SHEAR, sky_fraction=0.25)
    with pytest.raises(InputError, match=r"shear_E .* 10 times the expected .* declared unit '1'"):
        compare([100 * e_power, 0.1 * e_power], signal, SHEAR, sky_fraction=0.25)
    with pytest.raises(InputError, match=r"power of shear_B .* wrong sign of shear_Q or shear_U"):
        compare([e_power, 100 * e_power], signal, SHEAR, sky_fraction=0.25)


@pytest.mark.parametrize(("field", "observables"), [("shear_E", SHEAR), ("g", GALAXIES)])
def test_only_shear_that_is_unlike_the_simulations_may_have_a_wrong_sign(field, observables):
    simulated = POWER * np.random.default_rng(0).normal(1, 0.02, (50, 1, ELL.size))
    (remark,) = check_among_simulations(
        POWER[None] / 2, simulated, [field], ((2, LMAX),), "sky", observables
    )
    assert ("wrong sign of shear_Q or shear_U" in remark.fact) == (field == "shear_E")


@pytest.mark.parametrize("is_spin_two", [False, True])
def test_channels_with_unrelated_modes_of_spin_two_may_differ_in_the_sign_of_u(is_spin_two):
    overlap = Overlap("E", {"ground": 0, "space": 0}, np.ones(9), np.ones(12), is_spin_two)
    references = np.random.default_rng(0).normal([1, 0.9, 1], 0.001, (16, 1, 3))
    (remark,) = Agreement([overlap], references).check(np.array([[1.0, 0, 1]]), "sky")
    assert ("channels.space.polarisation" in remark.fact) == is_spin_two


def test_a_wrong_noise_level_may_be_a_wrong_signal():
    assert "theory.spectra and experiment.beam" in _noise_level_warning("T", 1.2, "sky").fact


def test_missing_noise_is_given_in_the_fields_unit():
    steep = 1e-3 / (ELL + 1.0) ** 3
    with pytest.raises(InputError, match=r"white N_ℓ of about 1e-08 \(Jy/sr\)² sr"):
        compare([steep + 1e-8], {"cib": steep}, Observables.from_lists(["cib"], [0], ["Jy/sr"]))


@pytest.mark.parametrize("exponent", [2, -2])
def test_a_pure_number_that_was_taken_for_a_temperature_is_named(exponent):
    with pytest.raises(InputError, match=r"if kappa is not a temperature, declare its unit"):
        compare([POWER * 2.7255e6**exponent], {"kappa": POWER}, UNDECLARED)


@cache
def lognormal_spectra(variance):
    """The C_ℓ of a Gaussian field, and of the lognormal field of this variance that it gives."""
    gaussian = POWER * np.log1p(variance) * 4 * np.pi / ((2 * ELL + 1) @ POWER)
    cosines, weights = legendre.leggauss(3 * ELL.size)
    correlation = np.expm1(legendre.legval(cosines, (2 * ELL + 1) * gaussian / (4 * np.pi)))
    return gaussian, 2 * np.pi * (weights * correlation) @ legendre.legvander(cosines, ELL[-1])


def warnings_on_galaxies(mask, variance, density, *, depth=1.0, noise_factor=1.0, count=6):
    """The codes of the warnings on lognormal mocks with a mean `density` of galaxies per pixel."""
    rng = np.random.default_rng(5)
    gaussian, signal = lognormal_spectra(variance)
    noise = np.full(ELL.size, noise_factor * 4 * np.pi / X.size / density)
    sky_fraction = np.mean(mask**2)
    model = FieldModel("g", signal, noise, 2, LMAX, sky_fraction, GALAXIES.of("g"))

    def draw(power):
        white = rng.normal(size=(hp.Alm.getsize(ELL[-1]), 2)) @ [1, 1j] / 2**0.5
        white[: ELL.size] = white[: ELL.size].real * 2**0.5
        return hp.alm2map(hp.almxfl(white, power**0.5), NSIDE)

    def analyse(values):
        return hp.map2alm(mask * (values - np.average(values, weights=mask)), LMAX, iter=0)[None]

    noise_rms = (noise_factor / density) ** 0.5
    gaussian_skies = (draw(signal) + rng.normal(0, noise_rms, X.size) for _ in range(16))
    references = [summarise(analyse(sky), [model]) for sky in gaussian_skies]
    codes = []
    for _ in range(count):
        mean_counts = density * depth * np.exp(draw(gaussian) - np.log1p(variance) / 2)
        alm = analyse(rng.poisson(mean_counts) / (density * depth))
        warnings = check_anisotropy([summarise(alm, [model])], references, [model], label="")
        power = np.pad(hp.alm2cl(alm[0]), (0, ELL[-1] - LMAX)) / sky_fraction
        warnings += compare([power], {"g": signal + noise}, GALAXIES, sky_fraction)
        codes.append({warning.code for warning in warnings})
    return codes


@pytest.mark.validation
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize(("variance", "density"), [(0.5, 0.02), (0.5, 1), (2, 100)])
def test_lognormal_galaxies_draw_no_warning(mask, variance, density):
    assert not any(warnings_on_galaxies(MASKS[mask], variance, density))


@pytest.mark.validation
def test_wrong_noise_is_still_found_in_galaxies():
    depth = 1 / (1 + 0.9 * Z)
    for codes in warnings_on_galaxies(MASKS["none"], 0.02, 2, depth=depth):
        assert "unstated-noise-pattern" in codes
    for codes in warnings_on_galaxies(MASKS["quarter"], 0.02, 2, noise_factor=0.5):
        assert "wrong-noise-level" in codes
