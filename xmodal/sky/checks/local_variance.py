"""A test of whether the small-scale variance varies across the sky as the noise model says.

Local non-Gaussianity modulates that variance too, so the test leaves room for a strong signal.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from xmodal.core.types import Bools, Floats
from xmodal.sky.checks.binned_power import FieldModel
from xmodal.sky.checks.ensemble import FALSE_ALARM_PROBABILITY, Ensemble, student_inflation

_FAINTEST_CELL = 0.02  # of an unmasked cell's power; low, since a mask may weight by the hits
_FEWEST_CELLS = 3
_MOST_LEAKAGE = 2.0  # with so many times the expected power, the variance is that of mask edges
_LOCAL_SIGNAL = 7.0  # σ of local fNL that is taken as typical, so that stronger signals pass too
_MODE_COUNTS = 3, 8, 24, 72  # χ² is summed over so many leading modes, and then over all
_MOST_SKIES_COUNTED = 3  # what a few skies cannot show does not move the fNL of one
_FEWEST_MODES_FOR_SCATTER = 8

# What chance often gives for a variance that is measured from the reference skies, over the truth.
_CHANCE_VARIANCE_OF_CELL = 1.5
_CHANCE_VARIANCE_OF_MEAN = 1.1  # for the mean over several modes
_CHANCE_VARIANCE_OF_DIRECTION = 1.7  # for one combination of modes


class _ModulationModes(NamedTuple):
    """The eigenmodes of the modulation of power by a strong local signal, strongest first.

    Attributes
    ----------
    signal_variance
        The variance that the signal gives to each mode's amplitude, shape (mode,).
    weights
        Takes the cells' relative power to amplitudes with unit noise, shape (cell, mode).
    """

    signal_variance: Floats
    weights: Floats


def unexplained_modulation(
    observed: Ensemble, reference: Ensemble, model: FieldModel, tolerance: float
) -> float:
    """Return the relative rms by which the local variance departs from the reference skies'.

    The result is 0 if chance, a strong local signal or an rms of `tolerance` could explain the
    departure, or if it cannot be tested. The departure is expanded in the eigenmodes of the
    modulation that a local signal would cause, which are also those that move local fNL most. χ² is
    summed over the first few, and then over more and more.
    """
    cell_power, cell_fourth_moment = reference.moments.mean(axis=0)
    total_power = cell_power.sum()  # 1 but for leakage
    is_seen = cell_power > _FAINTEST_CELL * total_power / (cell_power.size * model.sky_fraction)
    observed_ratio = observed.moments[:, 0, is_seen].mean(axis=0) / cell_power[is_seen]
    reference_ratios = reference.moments[:, 0, is_seen] / cell_power[is_seen]
    if is_seen.sum() < _FEWEST_CELLS or total_power > _MOST_LEAKAGE or not observed_ratio.any():
        return 0.0

    gaussian_variance = (
        2 * cell_fourth_moment[is_seen] / (3 * model.effective_modes * cell_power[is_seen] ** 2)
    )
    measured_variance = reference_ratios.var(axis=0, ddof=1) / _CHANCE_VARIANCE_OF_CELL
    cell_variance = np.maximum(gaussian_variance, measured_variance)
    # Cube roots of powers are nearly Gaussian (Wilson and Hilferty), once their bias is removed.
    mean_ratio = np.average(observed_ratio, weights=1 / cell_variance)
    departure = 3 * np.cbrt(observed_ratio / mean_ratio)
    departure += cell_variance / 3 * (1 / observed.sky_count - 1 / reference.sky_count)

    modes = _modulation_modes(model, is_seen, cell_variance)
    amplitudes = departure @ modes.weights
    reference_amplitudes = reference_ratios @ modes.weights
    total_weight = (1 / cell_variance).sum()  # an rms departure r has Σ amplitude² = r² × this
    sampling_factor = 1 / min(observed.sky_count, _MOST_SKIES_COUNTED) + 1 / reference.sky_count
    mode_count = amplitudes.size
    for count in sorted({min(n, mode_count) for n in (*_MODE_COUNTS, mode_count)}):
        leading = amplitudes[:count]
        noise_variance = _amplitude_variance(reference_amplitudes, leading) * sampling_factor
        signal_variance = modes.signal_variance[:count] / observed.sky_count
        chi2 = (leading**2 / (noise_variance + signal_variance)).sum()
        is_significant = chi2 > chdtri(count, FALSE_ALARM_PROBABILITY)

        excess = leading @ leading - count * noise_variance
        chance_amplitude = -ndtri(FALSE_ALARM_PROBABILITY) * noise_variance**0.5
        tolerated_amplitude = tolerance * total_weight**0.5 + chance_amplitude
        if is_significant and excess > tolerated_amplitude**2:
            excess_in_all_modes = amplitudes @ amplitudes - mode_count * noise_variance
            return float(np.sqrt(max(excess_in_all_modes, excess) / total_weight))
    return 0.0


def _amplitude_variance(reference_amplitudes: Floats, direction: Floats) -> float:
    """Return the variance of one sky's mode amplitudes, which is 1 unless leakage adds to it.

    It is measured from `reference_amplitudes`, shape (sky, mode). A mask's leakage moves many cells
    together, so the variance along `direction`, a vector in the first few modes, counts too.
    """
    projections = reference_amplitudes[:, : direction.size] @ direction
    along_direction = projections.var(ddof=1) / (direction @ direction + 1e-30)
    mode_count = max(direction.size, _FEWEST_MODES_FOR_SCATTER)
    mean_over_modes = reference_amplitudes[:, :mode_count].var(axis=0, ddof=1).mean()
    leakage = max(
        mean_over_modes - _CHANCE_VARIANCE_OF_MEAN,
        along_direction - _CHANCE_VARIANCE_OF_DIRECTION,
        0,
    )
    return 1 + student_inflation(len(reference_amplitudes), FALSE_ALARM_PROBABILITY) * leakage


def _modulation_modes(model: FieldModel, is_seen: Bools, cell_variance: Floats) -> _ModulationModes:
    """Return the eigenmodes of the modulation of small-scale power by a strong local signal.

    The modes cover the cells where `is_seen` is true. They ignore a constant and have unit noise,
    given the `cell_variance` of each such cell. The signal's power is modulated with
    C_L = 2π A / L(L+1), which gives (S/N)² = A ln(L_max / L_min) × the number of modes / 2. That is
    solved for A at a signal-to-noise ratio of `_LOCAL_SIGNAL`.
    """
    mode_counts = 2 * model.ell + 1
    signal_fraction = 1 - model.noise_fraction
    lowest_modulation = max(model.lmin, 2 / model.sky_fraction**0.5)
    log_range = max(np.log(model.lmax / 2 / lowest_modulation), 0.5)
    sensitivity = log_range * model.sky_fraction * mode_counts @ signal_fraction**2
    amplitude = 2 * _LOCAL_SIGNAL**2 / (sensitivity + 1e-30)
    # Only the signal's share of the small-scale variance is modulated.
    amplitude *= (mode_counts * signal_fraction @ model.weights) ** 2

    # Σ (2L+1) P_L / 2L(L+1) = −ln sin(θ/2) − 1/2, softened on the scale of a cell.
    directions = model.cells.pix2vec(np.flatnonzero(is_seen))
    sin_squared_half_angle = (1 - directions @ directions.T) / 2
    covariance = -np.log(sin_squared_half_angle + 0.2 / is_seen.size) / 2

    inverse_sigma = cell_variance[:, None] ** -0.5
    orthogonal_to_constant = np.linalg.qr(inverse_sigma, mode="complete")[0][:, 1:]
    basis = inverse_sigma * orthogonal_to_constant
    eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ covariance @ basis)
    return _ModulationModes(amplitude * eigenvalues[::-1], basis @ eigenvectors[:, ::-1])
