"""From the way in which a map's power departs from the spectra in use, to the likely mistake."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmodal.core.types import Floats, Ints
from xmodal.sky.bands import band_means
from xmodal.sky.beam import SIGMA_PER_FWHM

_UNIT_SLIPS = {
    -12: "the map is in K but was read as µK",
    -6: "the map is in mK but was read as µK, or in K but read as mK",
    6: "the map is in µK but was read as mK, or in mK but read as K",
    12: "the map is in µK but was read as K, or the spectra are in K² or dimensionless",
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """One field's deconvolved power, measured and expected, from ℓ = 0; its beam and its bands."""

    field: str
    measured: Floats
    expected: Floats
    beam: Floats
    edges: Ints

    @cached_property
    def ratio(self) -> Floats:
        """Measured over expected power in each band."""
        return band_means(self.relative(self.measured), self.edges)

    @cached_property
    def ell(self) -> Floats:
        """The mean multipole of each band."""
        return band_means(np.arange(float(self.edges[-1])), self.edges)

    def relative(self, power: Floats) -> Floats:
        """`power` over the expected one within the bands, and zero outside."""
        used = np.s_[self.edges[0] : self.edges[-1]]
        ratio = np.zeros(self.edges[-1])
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ratio[used] = power[used] / self.expected[used]
        return ratio


def likely_cause(comparison: Comparison) -> str:
    """The commonest mistake that would give this mismatch, and what to check."""
    ratio = comparison.ratio
    if not np.isfinite(ratio).all():
        return "the map is not finite, or the beam or the spectra in use vanish there"
    if ratio.max() < 1e-16 or ratio.min() <= 0:
        return "the map is empty or constant on the unmasked sky: check the file and its columns"
    for explain in (_units, _spectrum_form, _calibration, _ordering, _beam_or_noise):
        if cause := explain(comparison):
            return cause
    if np.median(ratio) > 1 or ratio.max() * ratio.min() > 1:
        return (
            "probably foregrounds are left unmasked, or noise is left out: "
            "check experiment.mask and experiment.noise"
        )
    return "probably the map was filtered, or the spectra or noise in use are not its own"


def _level(comparison: Comparison, ratio: Floats) -> tuple[float, float]:
    """Mean and scatter of log₁₀ ratio, with less weight for the uncertain lowest bands."""
    weight = np.minimum(np.diff(comparison.edges**2), 200)
    mean = np.average(np.log10(ratio), weights=weight)
    return float(mean), math.sqrt(np.average((np.log10(ratio) - mean) ** 2, weights=weight))


def _units(comparison: Comparison) -> str | None:
    level = _level(comparison, comparison.ratio)[0]
    slip = 6 * round(level / 6)
    if slip not in _UNIT_SLIPS or abs(level - slip) > 1.3 or np.ptp(np.log10(comparison.ratio)) > 3:
        return None
    return f"probably {_UNIT_SLIPS[slip]}: check data.units and the units of theory.spectra"


def _spectrum_form(comparison: Comparison) -> str | None:
    ell = np.maximum(np.arange(comparison.edges[-1]), 1)
    to_dl = ell * (ell + 1) / (2 * np.pi)
    as_given = math.hypot(*_level(comparison, comparison.ratio))
    for factor, mistake in (
        (to_dl, "D_ℓ but were read as C_ℓ"),
        (1 / to_dl, "C_ℓ but were read as D_ℓ"),
    ):
        ratio = band_means(comparison.relative(comparison.measured) * factor, comparison.edges)
        # Noise that was given rightly hides the mistake at high ℓ, so the low bands decide.
        low = np.abs(np.log10(ratio[: max(ratio.size // 2, 2)]))
        if (
            as_given > 0.5
            and np.median(low) < 0.25
            and low.mean() < _distance(comparison, low.size) / 2
        ):
            return f"probably the spectra hold {mistake}: check the form of theory.spectra"
    return None


def _distance(comparison: Comparison, bands: int) -> float:
    """Mean |log₁₀ ratio| of the first bands."""
    return float(np.abs(np.log10(comparison.ratio[:bands])).mean())


def _calibration(comparison: Comparison) -> str | None:
    level, scatter = _level(comparison, comparison.ratio)
    if scatter > abs(level) / 3:
        return None
    return (
        f"the map is about {10 ** (level / 2):.3g} times the expected amplitude on all scales: "
        "check its units and calibration, theory.spectra and experiment.noise"
    )


def _ordering(comparison: Comparison) -> str | None:
    """Scrambled pixels move power from large scales to small ones."""
    ratio = comparison.ratio
    if ratio.size < 4 or np.median(ratio[: ratio.size // 2]) > 0.6 or ratio[-1] < 1.5:
        return None
    return "probably the pixels are NESTED but were read as RING, or the reverse: check ORDERING"


def _beam_or_noise(comparison: Comparison) -> str | None:
    """Large scales that agree, and small ones that depart more and more."""
    ratio, ell = comparison.ratio, comparison.ell
    departure = np.log(ratio)
    last = departure[-1]
    if ratio.size < 3 or abs(last) < 2 * np.median(np.abs(departure[: ratio.size // 2])):
        return None

    # The first bands to depart give the width best: further out, noise takes over.
    significant = np.sign(last) * departure > np.maximum(
        min(abs(last) / 3, 0.3), 4 * np.sqrt(2 / np.diff(comparison.edges**2))
    )
    bands = np.flatnonzero(np.logical_and.accumulate(significant[::-1])[::-1])[:3]
    if bands.size == 0:
        return None
    extra = -departure[bands] / (ell * (ell + 1))[bands]
    at = round(ell[bands[0]])
    in_use = -2 * math.log(abs(comparison.beam[at])) / (at * (at + 1))
    total = in_use + float(np.median(extra))
    widths = [math.sqrt(max(variance, 0)) / SIGMA_PER_FWHM for variance in (total, in_use)]
    beam = (
        f"a Gaussian beam of FWHM {widths[0]:.3g}′ would explain it, where the beam and pixel "
        f"window in use amount to {widths[1]:.3g}′: check experiment.beam and pixel_window"
    )
    if last < 0:
        return f"probably the beam is missing or too narrow, or the noise is overstated; {beam}"
    gaussian = np.abs(extra / np.median(extra) - 1).max() < 0.15
    if gaussian and total > -0.2 * in_use:
        return f"probably the beam in use is too wide; {beam}"
    surplus = (comparison.measured - comparison.expected) * comparison.beam**2
    level = math.sqrt(max(surplus[comparison.edges[-2] : comparison.edges[-1]].mean(), 0))
    return (
        f"probably noise is missing, about {math.degrees(level) * 60:.3g} µK arcmin more than is "
        "in use, or point sources are left unmasked: check experiment.noise"
    )
