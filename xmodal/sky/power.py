"""A check that a map has about the power that the analysis assumes."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from xmodal.core.alm import band_edges, band_means
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.sky.diagnosis import Comparison, likely_cause, ordering, spectrum_form
from xmodal.sky.maps import POLARISATION

_GROSS = 3.0
_MILD = 1.15
_GROSS_CHANCE = 1e-9
_MILD_CHANCE = 1e-6
_NON_GAUSSIAN_ELL = 30  # a strong bispectrum adds power that falls as 1/ℓ² from about here


def check_power(
    measured: Floats,
    expected: Floats,
    fields: Sequence[str],
    ranges: Sequence[tuple[int, int]],
    *,
    sky_fraction: Sequence[float],
    beam: Floats,
    label: str,
) -> list[str]:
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
                f"{label}: {_describe(comparison, mild)}, so the predicted errors will be off; "
                f"{likely_cause(comparison)}"
            )
    return warnings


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
