"""Checks for a filter, inhomogeneous noise or a noise level that the analysis does not state.

Skies are compared with reference skies: Gaussian realisations of the stated model, which have been
through the same mask, inpainting and filter, so that nothing those do needs a formula.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.alm import band_edges
from xmodal.core.observables import Observable
from xmodal.core.types import Floats, Ints
from xmodal.remarks import Remark, warning
from xmodal.sky.checks.binned_power import AXIS_LMAX, FieldModel, count_orders, sum_bands
from xmodal.sky.checks.diagnosis import hint_on_signs
from xmodal.sky.checks.ensemble import FALSE_ALARM_PROBABILITY, Ensemble, clumpiness, power_ratio
from xmodal.sky.checks.local_variance import unexplained_modulation
from xmodal.sky.checks.power import NON_GAUSSIAN_ELL

REFERENCE_SKIES = 16
FEWEST_REFERENCE_SKIES = 8

_FALSE_ALARM_PER_BIN = 1e-7  # there are some hundreds of bins in ℓ and m
_FEWEST_MODES = 50  # on the observed sky; a field with fewer is not checked
_POWER_FLOOR = (
    0.01  # added to whitened power; what a stated filter removes is zero but for rounding
)
_BANDS_PER_STEP = 3  # the ranges of ℓ that are tested begin and end at every third band

# The relative departures that draw no warning.
_POWER_TOLERANCE = 0.04
_POWER_TOLERANCE_OF_ONE_MAP = 0.15
_SIGNAL_TOLERANCE = 0.025  # for cosmology, beam and calibration
_NOISE_TOLERANCE = 0.03  # in power
_PATTERN_TOLERANCE = 0.02  # rms; lensing, our motion and asymmetric beams give up to about half
# In a field that is not Gaussian they grow by these multiples of its `clumpiness`: the rms across
# the sky, and the logarithm of the power of a full sky.
_PATTERN_PER_CLUMPINESS = 1.5
_POWER_PER_CLUMPINESS = 0.25

_LEAST_NOISE_FRACTION = 0.1  # of some band's power, for the level of the noise to be tested
_SIGNAL_PREFERENCE = 9  # the Δχ² (3σ) by which a rescaled signal must fit better than noise
_FAULTY_NOISE_FACTOR = (
    5.0  # by which noise may be off anywhere, once its model is known to be wrong
)


class _BandRanges(NamedTuple):
    """Ranges of consecutive bands of ℓ, over which the power is averaged.

    Attributes
    ----------
    lmin, lmax
        The first and the last multipole, shape (range,).
    averaging
        Takes sums over each band's ℓ to the mean over each range's ℓ, shape (range, band).
    """

    lmin: Ints
    lmax: Ints
    averaging: Floats


def check_anisotropy(
    skies: Sequence[Mapping[str, Floats]],
    references: Sequence[Mapping[str, Floats]],
    models: Sequence[FieldModel],
    *,
    label: str,
) -> list[Remark]:
    """Warn if the mean power of `skies`, by ℓ and m or across the sky, is not that of the model.

    Both `skies` and `references` contain results of `summarise` for these `models`. `skies` is one
    map, or independent simulations; `label` names them in the messages.
    """
    if len(references) < FEWEST_REFERENCE_SKIES:
        raise ValueError(f"{len(references)} reference skies are too few to know their scatter")
    warnings = []
    for model in models:
        if not skies or model.effective_modes * model.sky_fraction < _FEWEST_MODES:
            continue
        observed = Ensemble.from_summaries(skies, model.name)
        reference = Ensemble.from_summaries(references, model.name)
        warnings += _check_field(observed, reference, model, label)
    return warnings


def _check_field(
    observed: Ensemble, reference: Ensemble, model: FieldModel, label: str
) -> list[Remark]:
    """Return the warnings on one field's filter, or else on its noise pattern and noise level.

    Each fault also disturbs the tests of the others, so only the likeliest is named.
    """
    # The mean of several skies departs less from the model than one does.
    clumping = 0.0 if model.observable.is_temperature else clumpiness(observed, reference)
    clumping /= observed.sky_count**0.5
    power_factor = np.exp(_POWER_PER_CLUMPINESS * clumping / model.sky_fraction**0.5)

    noise_ratio = _noise_power_ratio(observed, reference, model, power_factor)
    has_wrong_level = noise_ratio != 1
    # Where the noise has a pattern, a wrong level changes its contrast as well.
    pattern_tolerance = _PATTERN_TOLERANCE + min(abs(np.log(noise_ratio)) / 4, 0.2)
    pattern_tolerance += _PATTERN_PER_CLUMPINESS * clumping
    pattern_rms = unexplained_modulation(observed, reference, model, pattern_tolerance)
    has_wrong_pattern = pattern_rms != 0

    noise_factor = _FAULTY_NOISE_FACTOR if has_wrong_pattern or has_wrong_level else 1.0
    for describe_fault in (_describe_power_fault, _describe_axis_fault):
        if finding := describe_fault(observed, reference, model, noise_factor, power_factor):
            return [_filter_warning(finding, model.observable, label)]

    warnings = []
    if has_wrong_pattern:
        warnings.append(_noise_pattern_warning(model.name, pattern_rms, observed.sky_count, label))
    if has_wrong_level:
        warnings.append(_noise_level_warning(model.name, noise_ratio, label))
    return warnings


def _filter_warning(finding: str, observable: Observable, label: str) -> Remark:
    """Return the warning that power is missing or added at some ℓ and m, as `finding` states."""
    fact = (
        f"{finding}, so fNL and its error will be wrongly normalised. If the maps were filtered, "
        "experiment.filter must apply exactly that filter; if not, it must be left out. Otherwise "
        "check the spectra, the beam and the mask, since the Galaxy adds power at low |m|"
        f"{hint_on_signs(observable)}."
    )
    return warning("unstated-filter", fact, label)


def _noise_pattern_warning(field: str, rms: float, sky_count: int, label: str) -> Remark:
    """Return the warning that the local variance departs from the model's by this relative rms."""
    other_remedy = "" if sky_count == 1 else ", or experiment.filter if the maps were filtered"
    fact = (
        f"the small-scale variance of {field} departs from the assumed noise pattern by {rms:.0%} "
        "rms across the sky, so local fNL can be off by several σ; if the noise is inhomogeneous, "
        f"set or correct experiment.hits or experiment.variance{other_remedy}."
    )
    return warning("unstated-noise-pattern", fact, label)


def _noise_level_warning(field: str, noise_ratio: float, label: str) -> Remark:
    """Return the warning that the noise has `noise_ratio` times the stated power."""
    fact = (
        f"the noise of {field} is {noise_ratio**0.5:.2f} times the stated level in amplitude, "
        "which makes the predicted errors wrong and, with inhomogeneous noise, shifts fNL; correct "
        "experiment.noise, or experiment.variance if that sets the level. If the noise is right, "
        "check theory.spectra and experiment.beam, since an error in the signal can mimic this."
    )
    return warning("wrong-noise-level", fact, label)


def _band_noise_fraction(reference: Ensemble, model: FieldModel) -> Floats:
    """Return the fraction of each band's power that is noise, shape (band,).

    The total includes any power that leaks in through the mask, as the reference skies show it.
    """
    band_widths = np.diff(band_edges(model.lmin, model.lmax))
    total_power = np.maximum(reference.band_power.mean(axis=0), band_widths)
    return sum_bands(model.noise_fraction, model) / total_power


def _noise_power_ratio(
    observed: Ensemble, reference: Ensemble, model: FieldModel, power_factor: float
) -> float:
    """Return the observed noise power over the stated one, or exactly 1 if that is consistent.

    It is also 1 if the noise is too faint to measure, or if a rescaled signal explains the observed
    power clearly better than rescaled noise does. The power of a correct sky may be off by
    `power_factor` either way.
    """
    noise_fraction = _band_noise_fraction(reference, model)
    if noise_fraction.max() < _LEAST_NOISE_FRACTION:
        return 1.0
    band_modes = sum_bands(2.0 * model.ell + 1, model)
    sky_fraction = reference.effective_sky_fraction()
    mean_power = np.maximum(reference.band_power.mean(axis=0), 1e-30)
    observed_power = observed.band_power / mean_power
    reference_power = reference.band_power / mean_power

    # Average the bands with the weights that are most sensitive to the noise.
    weights = band_modes * noise_fraction / (band_modes @ noise_fraction)
    effective_modes = sky_fraction / (weights**2 @ (1 / band_modes))
    ratio = power_ratio(
        observed_power @ weights,
        reference_power @ weights,
        effective_modes,
        FALSE_ALARM_PROBABILITY,
        slack=2.0,
    )
    response = weights @ noise_fraction  # of that average to a relative change in the noise
    tolerance = _SIGNAL_TOLERANCE * (1 - response) + _NOISE_TOLERANCE * response
    if ratio.lower / power_factor < 1 + tolerance and ratio.upper * power_factor > 1 - tolerance:
        return 1.0

    departure = observed_power.mean(axis=0) - 1
    sampling_factor = 1 / observed.sky_count + 1 / reference.sky_count
    inverse_variance = band_modes * sky_fraction / 2 / sampling_factor
    gain_from_noise = _chi2_gain(departure, noise_fraction, inverse_variance)
    gain_from_signal = _chi2_gain(departure, 1 - noise_fraction, inverse_variance)
    if gain_from_signal > gain_from_noise + _SIGNAL_PREFERENCE:
        return 1.0
    return max(float(1 + (ratio.value - 1) / response), 1e-6)


def _chi2_gain(departure: Floats, template: Floats, inverse_variance: Floats) -> float:
    """Return the drop in χ² from fitting the amplitude of a `template` to a `departure`."""
    overlap = inverse_variance * template @ departure
    return float(overlap**2 / (inverse_variance @ template**2 + 1e-30))


def _band_ranges(model: FieldModel) -> _BandRanges:
    """Return the ranges of ℓ whose ends are lmin or every third band edge from the top."""
    edges = band_edges(model.lmin, model.lmax)
    band_widths = np.diff(edges)
    boundaries = np.unique([0, *range(band_widths.size, 0, -_BANDS_PER_STEP)])
    lower, upper = np.triu_indices(boundaries.size, 1)
    first_band = boundaries[lower]
    stop_band = boundaries[upper]
    bands = np.arange(band_widths.size)
    averaging = ((first_band[:, None] <= bands) & (bands < stop_band[:, None])).astype(float)
    averaging /= (averaging @ band_widths)[:, None]
    return _BandRanges(edges[first_band], edges[stop_band] - 1, averaging)


def _describe_power_fault(
    observed: Ensemble,
    reference: Ensemble,
    model: FieldModel,
    noise_factor: float,
    power_factor: float,
) -> str:
    """Return a clause on the range of ℓ and m whose power is furthest off, or "" if none is.

    The power may differ from the reference skies' by chance, by a tolerance, by what a strong
    bispectrum adds, by noise that is off by `noise_factor`, and by `power_factor` either way.
    """
    ranges = _band_ranges(model)
    averaging = ranges.averaging

    inverse_modes = averaging**2 @ sum_bands(1 / count_orders(model), model)  # (range, m limit)
    # A mask ties few m to their neighbours outside the bin, which costs fewer modes.
    includes_all_m = model.m_limits > model.lmax
    mode_fraction = reference.effective_sky_fraction() ** np.where(includes_all_m, 1, 0.5)
    ratio = power_ratio(
        averaging @ observed.power + _POWER_FLOOR,
        averaging @ reference.power + _POWER_FLOOR,
        mode_fraction / inverse_modes,
        _FALSE_ALARM_PER_BIN,
    )

    tolerance = _POWER_TOLERANCE if observed.sky_count > 1 else _POWER_TOLERANCE_OF_ONE_MAP
    band_widths = np.diff(band_edges(model.lmin, model.lmax))
    noise_fraction = averaging @ (band_widths * _band_noise_fraction(reference, model))
    non_gaussian = averaging @ sum_bands((NON_GAUSSIAN_ELL / (model.ell + 0.5)) ** 2, model)
    lowest = (1 - tolerance) * (1 - noise_fraction * (1 - 1 / noise_factor))
    highest = (1 + tolerance) * (1 + noise_fraction * (noise_factor - 1)) + non_gaussian
    excess = np.maximum(lowest[:, None] / ratio.upper, ratio.lower / highest[:, None])
    if excess.max() <= power_factor:
        return ""

    worst_range, worst_limit = np.unravel_index(excess.argmax(), excess.shape)
    lmax = ranges.lmax[worst_range]
    m_limit = model.m_limits[worst_limit]
    where = f"ℓ = {ranges.lmin[worst_range]}–{lmax}"
    if m_limit <= lmax:
        where += f" and |m| < {m_limit}"
    return (
        f"the power of {model.name} at {where} is {ratio.value[worst_range, worst_limit]:.2f} "
        "times that in simulations of the stated experiment"
    )


def _describe_axis_fault(
    observed: Ensemble,
    reference: Ensemble,
    model: FieldModel,
    noise_factor: float,
    power_factor: float,
) -> str:
    """Return a clause on a lack of power at |m| < 2 about some axis, or "" if there is none.

    A filter that acts in another coordinate frame leaves such a lack. The noise may be lower than
    stated by `noise_factor`, and the power of a correct sky by `power_factor`.
    """
    noise_fraction = model.noise_fraction[model.ell <= AXIS_LMAX]
    ell_count = noise_fraction.size
    if ell_count < 3:
        return ""
    modes = 3 * ell_count * reference.effective_sky_fraction()  # m = −1, 0 and 1 at each ℓ
    ratio = power_ratio(
        observed.axes / ell_count + _POWER_FLOOR,
        reference.axes / ell_count + _POWER_FLOOR,
        modes,
        _FALSE_ALARM_PER_BIN,
    )
    lowest = (1 - _POWER_TOLERANCE) * (1 - noise_fraction.mean() * (1 - 1 / noise_factor))
    if ratio.upper.min() * power_factor >= lowest:
        return ""
    worst_axis = ratio.upper.argmin()
    return (
        f"the power of {model.name} at ℓ = {model.lmin}–{model.lmin + ell_count - 1} and |m| < 2 "
        f"about one axis is {ratio.value[worst_axis]:.2f} times that in simulations of the stated "
        "experiment"
    )
