"""A check that a map has about the power that the analysis assumes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.sky.bands import band_edges, band_means
from xmodal.sky.diagnosis import Comparison, likely_cause

_GROSS = 3.0
_MILD = 1.15
_GROSS_CHANCE = 1e-9
_MILD_CHANCE = 1e-6
_NON_GAUSSIAN_ELL = 30  # a strong bispectrum adds power that falls as 1/ℓ² from about here


@dataclass(frozen=True)
class _Slack:
    """Per band: its modes, and the factors by which the mask may lower and raise its power."""

    modes: Floats
    loss: Floats
    gain: Floats

    def excess(self, ratio: Floats, chance: float) -> tuple[Floats, Floats]:
        """The factors by which `ratio` lies below and above what the mask and chance allow."""
        shape = self.modes / 2
        lowest = gammaincinv(shape, chance) / shape / self.loss
        highest = gammainccinv(shape, chance) / shape * self.gain
        return lowest / np.maximum(ratio, 1e-300), ratio / highest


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
        edges = band_edges(lmin, lmax)
        comparison = Comparison(field, measured[i], expected[i], beam[i], edges)
        ratio, ell = comparison.ratio, comparison.ell
        slack = _slack(comparison, sky_fraction[i])

        below, above = slack.excess(ratio, _GROSS_CHANCE)
        gross = np.maximum(below, above / (1 + (_NON_GAUSSIAN_ELL / ell) ** 2)) / _GROSS
        if not (gross <= 1).all():
            raise InputError(
                f"{label}: {_describe(comparison, gross)}; {likely_cause(comparison)}. "
                "If the map is as it should be, set data.check_power = false to go on regardless"
            )
        mild = np.maximum(*slack.excess(ratio, _MILD_CHANCE)) / _MILD
        if (mild > 1).any():
            warnings.append(
                f"{label}: {_describe(comparison, mild)}, so the predicted errors will be off; "
                f"{likely_cause(comparison)}"
            )
    return warnings


def _slack(comparison: Comparison, sky_fraction: float) -> _Slack:
    """What any mask of this sky fraction may do to the bands."""
    edges = comparison.edges
    modes = np.maximum(np.diff(edges**2) * sky_fraction, 1.0)
    hidden = max(1 - sky_fraction, 0.0)
    # Modes as large as the observed sky lose most of their power, and E shares its own with B.
    loss = 1 + hidden * (0.5 + (6 / comparison.ell) ** 2 / sky_fraction)
    leaked = hidden * _leak_bound(comparison)
    return _Slack(modes, loss, 1 + band_means(comparison.relative(leaked), edges))


def _leak_bound(comparison: Comparison) -> Floats:
    """Deconvolved power that a mask can bring in from other multipoles, per hidden sky fraction.

    The spectrum of a mask falls at least as 1/ℓ² once its variance is spent, whatever its holes.
    """
    power = np.nan_to_num(comparison.expected * comparison.beam**2, posinf=0.0)
    ell = np.arange(power.size) + 0.5
    if comparison.field in ("E", "B"):
        # E leaks even if it is not analysed, or lies outside the range: an envelope of the CMB's.
        power = power + (0.2 / (1 + (ell / 4) ** 4) + 1e-3) * comparison.beam**2
    from_larger = np.cumsum(2 * ell * power) / ell**2
    from_smaller = np.cumsum((2 * power / ell)[::-1])[::-1]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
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
