"""From the way in which a map's power departs from the spectra in use, to the likely mistake."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmodal.core.alm import band_means
from xmodal.core.types import Floats, Ints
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

    @cached_property
    def scatter(self) -> Floats:
        """The relative cosmic variance of each band on the full sky, as a standard deviation."""
        return np.sqrt(2 / np.diff(self.edges**2))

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
    for explain in (spectrum_form, _units, _calibration, ordering, _beam_or_noise):
        if cause := explain(comparison):
            return cause
    if np.median(ratio) > 1:
        return (
            "probably foregrounds are left unmasked, or noise is left out: check experiment.mask, "
            "experiment.noise and that map and mask have the right ORDERING"
        )
    return (
        "probably the map was filtered, its pixels are NESTED but were read as RING, or the "
        "spectra or noise in use are not its own"
    )


def spectrum_form(comparison: Comparison) -> str | None:
    """A ratio that follows ℓ(ℓ+1)/2π, or its inverse."""
    to_dl = comparison.ell * (comparison.ell + 1) / (2 * np.pi)
    # Noise that was given rightly hides the mistake at high ℓ, so the lower bands decide.
    lower = np.s_[: max(2 * to_dl.size // 3, 2)]
    if _follows(comparison, 1 / to_dl, lower):
        mistake = "D_ℓ but were read as C_ℓ"
    elif _follows(comparison, to_dl, lower):
        mistake = "C_ℓ but were read as D_ℓ"
    else:
        return None
    return f"probably the spectra hold {mistake}: check the form of theory.spectra"


def ordering(comparison: Comparison) -> str | None:
    """Scrambled pixels move power from large scales to small ones."""
    ratio = comparison.ratio
    if ratio.size < 6 or np.median(ratio[: 2 * ratio.size // 3]) > 0.5 or ratio[-1] < 1:
        return None
    return "probably the pixels are NESTED but were read as RING, or the reverse: check ORDERING"


def _follows(comparison: Comparison, model: Floats | float, bands: slice = np.s_[:]) -> bool:
    """Whether the ratio is about `model` in nearly all of `bands`."""
    with np.errstate(divide="ignore"):
        misfit = np.abs(np.log(comparison.ratio / model))
    return bool(np.mean((misfit < 0.2 + 2 * comparison.scatter)[bands]) >= 0.75)


def _units(comparison: Comparison) -> str | None:
    level = np.log10(comparison.ratio)
    for slip, mistake in _UNIT_SLIPS.items():
        if abs(np.median(level) - slip) < 1.3 and np.ptp(level) < 4:
            return f"probably {mistake}: check data.units and the units of theory.spectra"
    return None


def _calibration(comparison: Comparison) -> str | None:
    level = float(np.median(comparison.ratio[comparison.ratio.size // 2 :]))
    off_at_the_end = abs(math.log(comparison.ratio[-1] / level))
    if off_at_the_end > abs(math.log(level)) / 3 or not _follows(comparison, level):
        return None
    return (
        f"the map has about {math.sqrt(level):.3g} times the expected amplitude on all scales: "
        "check its units and calibration, theory.spectra, and that foregrounds are masked"
    )


def _beam_or_noise(comparison: Comparison) -> str | None:
    """Large scales that agree, and small ones that depart more and more."""
    departure, ell = np.log(comparison.ratio), comparison.ell
    last = departure[-1]
    if ell.size < 3 or abs(last) < 2 * np.median(np.abs(departure[: ell.size // 2])):
        return None
    departs = np.sign(last) * departure > np.maximum(
        min(abs(last) / 3, 0.3), 4 * comparison.scatter
    )
    # The first bands to depart give the width best: further out, noise takes over.
    bands = np.flatnonzero(np.logical_and.accumulate(departs[::-1])[::-1])[:3]
    if bands.size == 0:
        return None

    at = round(ell[bands[0]])
    in_use = -2 * math.log(abs(comparison.beam[at])) / (at * (at + 1))
    needed = in_use - float(np.median((departure / (ell * (ell + 1)))[bands]))
    beam = (
        f"a Gaussian of FWHM {_fwhm(needed):.3g}′ would explain it, where the beam and pixel "
        f"window in use amount to {_fwhm(in_use):.3g}′ (experiment.beam, experiment.pixel_window)"
    )
    if last < 0:
        return f"probably the noise is overstated, or the beam is missing or too narrow: {beam}"
    noise = (
        f"probably noise is missing, about {_surplus_noise(comparison):.3g} µK arcmin more than "
        "is in use (experiment.noise), or point sources are left unmasked"
    )
    return noise if needed < -0.2 * in_use else f"{noise}, or the beam in use is too wide: {beam}"


def _fwhm(variance: float) -> float:
    """In arcminutes, of a Gaussian with this σ² in steradians."""
    return math.sqrt(max(0, variance)) / SIGMA_PER_FWHM


def _surplus_noise(comparison: Comparison) -> float:
    """The white noise in µK arcmin that would make up the excess of the last band."""
    band = np.s_[comparison.edges[-2] : comparison.edges[-1]]
    surplus = (comparison.measured[band] - comparison.expected[band]) * comparison.beam[band] ** 2
    return 60 * math.degrees(math.sqrt(max(0, surplus.mean())))
