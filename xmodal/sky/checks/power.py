"""Checks that a map has about the power spectra that the analysis assumes."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from xmodal.core.alm import band_edges, band_means
from xmodal.core.types import POLARISATION, Bools, Floats, Ints
from xmodal.errors import InputError
from xmodal.remarks import Remark, warning
from xmodal.sky.checks.diagnosis import Comparison, likely_cause, ordering, spectrum_form

_GROSS = 3.0
_MILD = 1.15
_GROSS_CHANCE = 1e-9
_MILD_CHANCE = 1e-6
_NON_GAUSSIAN_ELL = 30  # a strong bispectrum adds power that falls as 1/ℓ² from about here

_SIGNIFICANCE = 5.0
_VISIBLE_WINDOW = 0.05  # of the power at lmax; a mask's own effects can mimic less
_FAINTEST_POWER = 0.1  # of the beam's at lmin


def check_power(
    measured: Floats,
    expected: Floats,
    fields: Sequence[str],
    ranges: Sequence[tuple[int, int]],
    *,
    sky_fraction: Sequence[float],
    beam: Floats,
    label: str,
) -> list[Remark]:
    """Raise InputError if a map's power is grossly off; return warnings if it is mildly so.

    Parameters
    ----------
    measured
        The map's power over ⟨m²⟩ and beam², shape (field, ℓ).
    expected
        Signal plus deconvolved noise, shape (field, ℓ).
    ranges
        The first and last ℓ in use for each field.
    beam
        The transfer function that was divided out, pixel window included, shape (field, ℓ).
    label
        The name of the map, for the messages.
    """
    warnings = []
    for i, field in enumerate(fields):
        lmin, lmax = max(ranges[i][0], 2), ranges[i][1]
        if lmin > lmax:
            continue
        comparison = Comparison(field, measured[i], expected[i], beam[i], band_edges(lmin, lmax))
        gross = _excess(comparison, sky_fraction[i], _GROSS_CHANCE, _NON_GAUSSIAN_ELL) / _GROSS
        mild = _excess(comparison, sky_fraction[i], _MILD_CHANCE, 0) / _MILD
        if not (gross <= 1).all() or _is_unmistakable(comparison, sky_fraction[i], mild):
            raise InputError(
                f"{label}: {_describe(comparison, mild)}; {likely_cause(comparison)}. "
                "If the map is as it should be, set data.check_power = false to go on regardless"
            )
        if (mild > 1).any():
            warnings.append(
                warning(
                    "power-mismatch",
                    f"{_describe(comparison, mild)}, so the predicted errors will be off; "
                    f"{likely_cause(comparison)}",
                    label,
                )
            )
    return warnings


def check_correlations(
    measured: Floats,
    expected: Floats,
    used: Bools,
    fields: Sequence[str],
    *,
    sky_fraction: float,
    label: str,
) -> list[Remark]:
    """Stop if a cross spectrum has the wrong sign, and warn if it is missing.

    `measured` and `expected` have shape (ℓ, field, field), and `used` (ℓ, field). One amplitude is
    fitted to each pair's correlation coefficient. Such a mistake, like a wrong pixel window, moves
    fNL by many σ while each field's power stays about right.
    """
    warnings = []
    for x, y in itertools.combinations(range(len(fields)), 2):
        ell = np.flatnonzero(used[:, x] & used[:, y] & (measured[:, x, x] * measured[:, y, y] > 0))
        found, wanted = (
            c[ell, x, y] / np.sqrt(c[ell, x, x] * c[ell, y, y]) for c in (measured, expected)
        )
        modes = (2 * ell + 1) * sky_fraction
        if (information := modes @ wanted**2) < _SIGNIFICANCE**2:
            continue
        amplitude, error = modes @ (wanted * found) / information, information**-0.5
        fact = f"the correlation of {fields[x]} and {fields[y]} is "
        fact += f"{amplitude:.2f} ± {error:.2f} of the spectra's"
        if amplitude < -max(0.3, 3 * error):
            raise InputError(
                f"{label}: {fact}; the map or the spectra have another sign convention than HEALPix's. If "
                "the map is as it should be, set data.check_power = false to go on regardless"
            )
        if amplitude < min(0.5, 1 - _SIGNIFICANCE * error):
            warnings.append(
                warning(
                    "correlation-missing",
                    f"{fact}; check the sign of U (data.polarisation), and that both are of one sky.",
                    label,
                )
            )
    return warnings


def check_pixel_window(
    measured: Floats,
    expected: Floats,
    signal: Floats,
    window: Floats,
    *,
    ell: Ints,
    beam: Floats,
    sky_fraction: float,
    label: str,
) -> list[Remark]:
    """Warn if one field's power at `ell` departs from `expected` as by one pixel `window`.

    `signal` is the part of `expected` that the window acts on. An overall factor is left free.
    """
    # Where the beam has damped the signal, what a mask brings in from larger scales outweighs it.
    is_clean = (beam**2 > _FAINTEST_POWER * beam[0] ** 2) | (sky_fraction == 1)
    modes = (2 * ell + 1) * sky_fraction / 2 * is_clean
    for power, cause in (
        (
            -2,
            "had no pixel window; if so, set experiment.pixel_window = false",
        ),
        (
            2,
            "had a pixel window that is not divided out; check experiment.pixel_window",
        ),
    ):
        shape = (window**power - 1) * signal / expected
        if np.abs(shape[is_clean]).max() < _VISIBLE_WINDOW:
            continue
        shape -= np.average(shape, weights=modes)
        information = float(modes @ shape**2)
        amplitude = modes @ (shape * measured / expected) / max(information, 1e-300)
        if 0.7 < amplitude < 1.3 and amplitude * information**0.5 > _SIGNIFICANCE:
            return [warning("pixel-window-mismatch", f"its power is as if it {cause}.", label)]
    return []


def _is_unmistakable(comparison: Comparison, sky_fraction: float, mild: Floats) -> bool:
    """Whether the ratio has a shape that no wide mask gives, even if one could give its size."""
    if sky_fraction < 0.3:
        return False
    if comparison.ell[-1] > 20 and spectrum_form(comparison):
        return True
    # Large-scale E and B depend too much on the optical depth and on r to be judged by shape.
    return bool(comparison.field not in POLARISATION and (mild > 1).any() and ordering(comparison))


def _excess(
    comparison: Comparison, sky_fraction: float, chance: float, non_gaussian_ell: float
) -> Floats:
    """The factor by which each band lies outside what chance and any such mask allow."""
    hidden = max(1 - sky_fraction, 0.0)
    # Modes as large as the observed sky lose most of their power, and E shares its own with B.
    loss = 1 + hidden * (0.5 + (6 / comparison.ell) ** 2 / sky_fraction)
    gain = 1 + (non_gaussian_ell / comparison.ell) ** 2
    if hidden > 0:
        gain += hidden * band_means(comparison.relative(_leak_bound(comparison)), comparison.edges)
    half_modes = np.maximum(sky_fraction / comparison.scatter**2, 0.5)
    lowest = gammaincinv(half_modes, chance) / half_modes / loss
    highest = gammainccinv(half_modes, chance) / half_modes * gain
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.maximum(lowest / comparison.ratio, comparison.ratio / highest)


def _leak_bound(comparison: Comparison) -> Floats:
    """Deconvolved power that a mask can bring in from other multipoles, per hidden sky fraction.

    Holes of the worst size, about 1/ℓ, scatter 0.34 Σ (2ℓ' + 1) C_ℓ' / ℓ² from the larger scales.
    """
    ell = np.arange(comparison.expected.size) + 0.5
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        power = np.nan_to_num(comparison.expected * comparison.beam**2, posinf=0.0)
        first = comparison.edges[0]
        if not power[2:first].all():  # what lies below the range in use leaks all the same
            power[2:first] = power[first] * (ell[first] / ell[2:first]) ** 2
        if comparison.field in POLARISATION:
            # So does E when it is not analysed: an envelope of the CMB's, in µK².
            power += (0.1 / (1 + (ell / 4) ** 4) + 1e-3) * comparison.beam**2
        from_larger = 0.5 * np.cumsum(2 * ell * power) / ell**2
        from_smaller = np.maximum.accumulate(power[::-1])[::-1]
        return (from_larger + from_smaller) / comparison.beam**2


def _describe(comparison: Comparison, excess: Floats) -> str:
    """Name the run of offending bands around the worst one, and its ratio."""
    excess = np.nan_to_num(excess, nan=math.inf)
    first = last = int(np.argmax(excess))
    while first > 0 and excess[first - 1] > 1:
        first -= 1
    while last + 1 < excess.size and excess[last + 1] > 1:
        last += 1
    ratios = comparison.ratio[first : last + 1]
    low, high = (f"{value:.3g}" for value in (ratios.min(), ratios.max()))
    factor = low if low == high else f"{low} to {high}"
    return (
        f"the power of {comparison.field} at ℓ = {comparison.edges[first]}–"
        f"{comparison.edges[last + 1] - 1} is {factor} times that of the spectra and noise in use"
    )
