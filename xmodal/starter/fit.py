"""A fit of the unit, beam and white noise with which the CMB gives a map's power.

A mask leaks power from large scales to small ones, where it would pass for noise or for a
narrower beam. So the fit is repeated with the leakage that simulations of the last fit show.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from xmodal.core.types import Floats
from xmodal.sky.beam import SIGMA_PER_FWHM
from xmodal.sky.noise import white_noise_power
from xmodal.starter.power import Bands

WIDEST_FWHM = 1200
"""The widest beam that is considered, in arcmin."""

FAINTEST_NOISE_LEVEL = 0.1
"""White noise below this level, in µK arcmin, is rounding rather than noise."""

_POWER_FLOOR = white_noise_power(FAINTEST_NOISE_LEVEL)
_MASKED_PASSES = 2  # fits that allow for the mask, after the first
_STARTING_WIDTH_COUNT = 24

# Fractional errors: of the model in each band, of the map's overall power, and of the leakage.
_MODEL_ERROR = 0.02
_CALIBRATION_ERROR = 0.03
_LEAKAGE_ERROR = 0.3

# What is added to χ² for each free parameter and for leaving out the pixel window; and for
# fitting a beam although the header states one.
_PARAMETER_PENALTY = 4.0
_IGNORED_HEADER_PENALTY = 16.0

# A band agrees with the model if |ln(measured / expected)| is below this, plus so many σ.
_TOLERATED_LOG_RATIO = np.log(1.15)
_TOLERATED_SIGMAS = 4.0

_LEAST_SIGNAL_TO_NOISE = 0.25  # in power, for a multipole to be worth its cost
_LEAST_BEAM_POWER = 1e-3  # b_ℓ²; the error of a fitted beam grows as its logarithm


@dataclass(frozen=True)
class Choices:
    """The alternatives among which a fit may choose.

    Attributes
    ----------
    scales
        The units that the map may be in, each with its size in µK.
    beams
        The b_ℓ of each beam that the header states.
    window
        The pixel window, by ℓ.
    fits_beam
        Whether the fit may try a Gaussian beam instead, and may leave out the window.
    """

    scales: Mapping[str, float]
    beams: Sequence[Floats]
    window: Floats
    fits_beam: bool = True


@dataclass(frozen=True)
class Fit:
    """A model of a map's power: the CMB through a beam, the mask's leakage, and white noise.

    Attributes
    ----------
    stated_beam
        An index into `Choices.beams`; or None for a Gaussian beam of `fwhm` arcmin.
    white_power
        The N_ℓ of the noise, in µK² sr.
    cost
        A robust χ² plus the penalties of the model. The fit of lowest cost is chosen.
    transfer
        The beam times any pixel window, by ℓ.
    measured, signal, leakage, noise
        The map's power and the three parts of the model, in µK², by band.
    """

    unit: str
    stated_beam: int | None
    fwhm: float
    has_window: bool
    white_power: float
    cost: float
    transfer: Floats
    measured: Floats
    signal: Floats
    leakage: Floats
    noise: Floats

    @property
    def expected(self) -> Floats:
        """The model's whole power, by band."""
        return self.signal + self.leakage + self.noise

    @property
    def noise_level(self) -> float:
        """The level of the white noise, in µK arcmin."""
        return float(np.sqrt(self.white_power / white_noise_power(1)))


@dataclass(frozen=True)
class _MaskEffect:
    """What a mask does to the power in each band. The defaults are those of no mask.

    Attributes
    ----------
    signal_fraction, noise_fraction
        The factors by which it multiplies the power of the CMB and of white noise.
    leakage
        The power that it brings in from other scales, in µK².
    leakage_error
        The error of the leakage, as a fraction of the measured power.
    """

    signal_fraction: Floats | float = 1.0
    noise_fraction: Floats | float = 1.0
    leakage: Floats | float = 0.0
    leakage_error: Floats | float = 0.0


class _BeamChoice(NamedTuple):
    """A beam to try: one that is `stated`, by its index; a Gaussian that `is_fitted`; or none."""

    stated: int | None = None
    is_fitted: bool = False


class _Hypothesis(NamedTuple):
    """The discrete choices of a model, under which its continuous parameters are fitted."""

    unit: str
    beam: _BeamChoice
    has_window: bool
    has_noise: bool


def fit_power(bands: Bands, measured: Floats, spectra: Floats, choices: Choices) -> Fit:
    """Return the simplest model that fits a map's power.

    Parameters
    ----------
    measured
        The power in each band, in the square of the map's unit.
    spectra
        The theoretical C_ℓ in µK²: shape (1, ℓ) for T, and (2, ℓ) for E, with EE and then BB.
    """
    fit = _best_fit(bands, measured, spectra[0], choices, _MaskEffect())
    # The first fit settles the unit.
    choices = replace(choices, scales={fit.unit: choices.scales[fit.unit]})
    noise_fraction = bands.simulated_power(np.ones_like(spectra))
    for _ in range(_MASKED_PASSES):
        mask_effect = _simulate_mask_effect(bands, spectra, fit, noise_fraction)
        fit = _best_fit(bands, measured, spectra[0], choices, mask_effect)
    return fit


def count_informative_bands(bands: Bands, fit: Fit) -> int:
    """Count the bands up to the last in which the CMB stands out from the noise and the leakage."""
    beam_power = fit.transfer[bands.edges[1:] - 1] ** 2  # at the top of each band
    is_informative = (
        (fit.signal > _LEAST_SIGNAL_TO_NOISE * fit.noise)
        & (fit.signal > fit.leakage)
        & (beam_power > _LEAST_BEAM_POWER)
    )
    return int(np.flatnonzero(is_informative).max(initial=-1)) + 1


def transmitted_multipoles(fit: Fit) -> range:
    """Return the multipoles around the peak of a fit's beam at which it may be divided out.

    They end where the beam has fallen or its table stops, and start above any high-pass filter.
    """
    peak = int(np.argmax(fit.transfer))
    lost = np.flatnonzero(fit.transfer**2 <= _LEAST_BEAM_POWER)
    first = lost[lost < peak].max(initial=-1) + 1
    stop = lost[lost >= peak].min(initial=len(fit.transfer))
    return range(int(first), int(stop))


def agreeing_bands(bands: Bands, fit: Fit, band_count: int) -> range:
    """Return the longest run, among the first `band_count` bands, where the model fits the map."""
    sample_scatter = np.sqrt(2 / bands.mode_counts)
    scatter = np.hypot(sample_scatter, _LEAKAGE_ERROR * fit.leakage / fit.expected)
    tolerance = _TOLERATED_LOG_RATIO + _TOLERATED_SIGMAS * scatter
    agrees = abs(np.log(fit.measured / fit.expected)) < tolerance

    longest = range(0)
    run_start = 0
    for band in range(band_count):
        if not agrees[band]:
            run_start = band + 1
        elif band + 1 - run_start > len(longest):
            longest = range(run_start, band + 1)
    return longest


def _simulate_mask_effect(
    bands: Bands, spectra: Floats, fit: Fit, noise_fraction: Floats
) -> _MaskEffect:
    """Find what the mask does to skies of these `spectra`, seen through the beam of a `fit`.

    A band that loses power under the mask keeps a fraction of its signal, and one that gains power
    has leakage. The `noise_fraction` does not depend on the fit, and is passed on.
    """
    smoothed = spectra * fit.transfer**2
    unmasked = bands.average(smoothed[0])
    masked = bands.simulated_power(smoothed)
    leakage = (masked - unmasked).clip(0)
    return _MaskEffect(
        signal_fraction=masked / np.maximum(unmasked, masked),
        noise_fraction=noise_fraction,
        leakage=leakage,
        leakage_error=_LEAKAGE_ERROR * leakage / np.maximum(fit.measured, leakage),
    )


def _best_fit(
    bands: Bands, measured: Floats, spectrum: Floats, choices: Choices, mask_effect: _MaskEffect
) -> Fit:
    """Fit the `measured` power under every hypothesis, and return the fit of lowest cost."""
    fits = (
        _fit_hypothesis(bands, measured, spectrum, choices, mask_effect, hypothesis)
        for hypothesis in _hypotheses(choices)
    )
    return min(fits, key=lambda fit: fit.cost)


def _hypotheses(choices: Choices) -> list[_Hypothesis]:
    """Return every combination of unit, beam, window and noise that the `choices` allow."""
    beams = [_BeamChoice(stated=index) for index in range(len(choices.beams))]
    window_options = [True]
    if choices.fits_beam:
        if not beams:
            beams.append(_BeamChoice())
        beams.append(_BeamChoice(is_fitted=True))
        window_options.append(False)
    combinations = itertools.product(choices.scales, beams, window_options, (False, True))
    return [_Hypothesis(*combination) for combination in combinations]


def _fit_hypothesis(
    bands: Bands,
    measured: Floats,
    spectrum: Floats,
    choices: Choices,
    mask_effect: _MaskEffect,
    hypothesis: _Hypothesis,
) -> Fit:
    """Fit the beam's width and the noise to the `measured` power, by least squares in its log.

    The model is A (signal + leakage) + noise, where the signal is the theoretical `spectrum` C_ℓ
    times the squared transfer function. The three parameters are ln A, which has a narrow prior
    and is not part of the result; (σ lmax)² of the Gaussian beam; and the noise as a fraction of
    the lowest measured power. Those that the `hypothesis` lacks have no effect.
    """
    ell = np.arange(len(spectrum))
    power = measured * choices.scales[hypothesis.unit] ** 2 + _POWER_FLOOR
    fixed_transfer = choices.window if hypothesis.has_window else np.ones_like(choices.window)
    if hypothesis.beam.stated is not None:
        fixed_transfer = choices.beams[hypothesis.beam.stated] * fixed_transfer
    log_error = np.sqrt(2 / bands.mode_counts + _MODEL_ERROR**2 + mask_effect.leakage_error**2)
    fwhm_scale = 1 / (SIGMA_PER_FWHM * bands.edges[-1])  # the FWHM that matters at lmax

    def model(parameters: Floats) -> Fit:
        """Return the model with these parameters, without A and with no cost yet."""
        _, squared_width, relative_noise = parameters
        fwhm = fwhm_scale * squared_width**0.5 if hypothesis.beam.is_fitted else 0.0
        white_power = relative_noise * power.min() if hypothesis.has_noise else 0.0
        transfer = fixed_transfer * np.exp(-0.5 * ell * (ell + 1) * (fwhm * SIGMA_PER_FWHM) ** 2)
        signal = bands.average(spectrum * transfer**2) * mask_effect.signal_fraction
        return Fit(
            unit=hypothesis.unit,
            stated_beam=hypothesis.beam.stated,
            fwhm=fwhm,
            has_window=hypothesis.has_window,
            white_power=white_power,
            cost=0.0,
            transfer=transfer,
            measured=power,
            signal=signal,
            leakage=np.full_like(signal, mask_effect.leakage + _POWER_FLOOR),
            noise=np.full_like(signal, white_power * mask_effect.noise_fraction),
        )

    def residuals(parameters: Floats) -> Floats:
        """Return the residual in σ of each band, and then that of the prior on ln A."""
        log_amplitude = parameters[0]
        trial = model(parameters)
        expected = np.exp(log_amplitude) * (trial.signal + trial.leakage) + trial.noise
        return np.r_[np.log(power / expected) / log_error, log_amplitude / _CALIBRATION_ERROR]

    # Start from the best of a wide range of beams.
    widest = (WIDEST_FWHM / fwhm_scale) ** 2
    squared_widths = np.geomspace(min(0.01, widest / 10), widest / 2, _STARTING_WIDTH_COUNT)
    starts = [np.array([0, squared_width, 0.5]) for squared_width in squared_widths]
    start = min(starts, key=lambda parameters: abs(residuals(parameters)).sum())
    bounds = ([-1, 0, 0], [1, widest, np.inf])
    # The loss is robust, so that foregrounds in a few bands do not pull the rest.
    result = least_squares(residuals, start, bounds=bounds, loss="soft_l1", f_scale=2, max_nfev=60)
    chi_squared = 2 * result.cost
    return replace(model(result.x), cost=chi_squared + _penalty(hypothesis, choices))


def _penalty(hypothesis: _Hypothesis, choices: Choices) -> float:
    """Return what is added to the χ² of a hypothesis, so that the simplest that fits is chosen."""
    penalty = 0.0
    if hypothesis.beam.is_fitted:
        penalty += _PARAMETER_PENALTY
        if choices.beams:
            penalty += _IGNORED_HEADER_PENALTY
    if hypothesis.has_noise:
        penalty += _PARAMETER_PENALTY
    if not hypothesis.has_window:
        penalty += _PARAMETER_PENALTY
    return penalty
