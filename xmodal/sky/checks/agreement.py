"""The check that two channels show the same sky, with the same calibration, where they overlap.

Cosmic variance cancels in ratios of the moments of their maps x and y. What masks, filters and
noise do to those ratios is taken from reference skies.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from xmodal.core.types import Floats
from xmodal.remarks import Level, Remark, warning
from xmodal.sky.checks.ensemble import FALSE_ALARM_PROBABILITY
from xmodal.sky.checks.overlaps import Overlap

_CALIBRATION_TOLERANCE = 0.01
_LEAST_CORRELATION = 0.5  # relative to that of the reference skies
_MOST_CORRELATION = 0.9999  # keeps its inverse hyperbolic tangent finite


@dataclass(frozen=True, eq=False)
class Agreement:
    """The overlaps of some channels, and how well they agree there in skies that follow the model.

    Attributes
    ----------
    references
        The `OverlapMoments` of each reference sky, shape (sky, overlap, 3).
    """

    overlaps: Sequence[Overlap]
    references: Floats

    def check(self, moments: Floats, label: str) -> Iterator[Remark]:
        """Yield an error or a warning for each overlap in which the sky `label` disagrees.

        `moments` are its `OverlapMoments`, shape (overlap, 3).
        """
        for index, overlap in enumerate(self.overlaps):
            if moments[index, 0] * moments[index, 2] == 0:  # an empty map has an error already
                continue
            arguments = (overlap, moments[index], self.references[:, index], label)
            if remark := _check_correlation(*arguments) or _check_calibration(*arguments):
                yield remark


def _check_correlation(
    overlap: Overlap, moments: Floats, references: Floats, label: str
) -> Remark | None:
    """Return an error if two channels have less than half of the correlation that they should."""
    correlation = _correlation(moments)
    simulated = _correlation(references)
    expected = simulated.mean()
    # The inverse hyperbolic tangent of a correlation is nearly Gaussian.
    lowest = np.tanh(np.arctanh(simulated).mean() - _allowed_departure(np.arctanh(simulated)))
    if correlation >= min(lowest, _LEAST_CORRELATION * expected):
        return None
    first, second = overlap.rows
    signs = "their signs"
    if overlap.is_spin_two:
        signs += (
            f" (channels.{first}.polarisation and channels.{second}.polarisation set that of U)"
        )
    fact = (
        f"the channels {first} and {second} do not show the same sky: the correlation of their "
        f"{_describe(overlap)} is {correlation:.2f}, and should be about {expected:.2f}. Check "
        f"channels.{first}.frame and channels.{second}.frame, {signs}, and that their files "
        "are of one realisation. If they are as they should be, set data.check_power = false to "
        "go on regardless"
    )
    return Remark(Level.ERROR, "channels-show-different-skies", fact, label)


def _check_calibration(
    overlap: Overlap, moments: Floats, references: Floats, label: str
) -> Remark | None:
    """Return a warning if the signal in y is a factor g ≠ 1 times that in x.

    Relative to the references, the slope Σ x y / Σ x² is g and the slope Σ x y / Σ y² is 1 / g.
    Noise or foregrounds that the model lacks can only lower a slope, so one must be too high and
    the other too low.
    """
    simulated = _slopes(references)
    expected = simulated.mean(axis=0)
    slopes = _slopes(moments)
    departures = slopes - expected
    allowed = np.maximum(_allowed_departure(simulated), _CALIBRATION_TOLERANCE * expected)
    is_significant = (abs(departures) > allowed).all()
    are_opposite = departures.prod() < 0
    if not (is_significant and are_opposite and min(*slopes, *expected) > 0):
        return None
    gain = np.sqrt((slopes[0] / expected[0]) / (slopes[1] / expected[1]))
    first, second = overlap.rows
    fact = (
        f"{_describe(overlap)} has {gain:.3f} times the amplitude in the channel {second} that it "
        f"has in {first}, on the same sky. An error of 1% in the calibration changes fNL by up to "
        "3%; check the calibration, the beam, the pixel window and any filter of both."
    )
    return warning("channel-calibration", fact, label)


def _correlation(moments: Floats) -> Floats:
    """Return Σ x y / √(Σ x² Σ y²) of `moments` (..., 3)."""
    correlation: Floats = moments[..., 1] / np.sqrt(moments[..., 0] * moments[..., 2])
    return correlation.clip(-_MOST_CORRELATION, _MOST_CORRELATION)


def _slopes(moments: Floats) -> Floats:
    """Return Σ x y / Σ x² and Σ x y / Σ y² of `moments` (..., 3), shape (..., 2)."""
    return moments[..., 1:2] / moments[..., ::2]


def _allowed_departure(simulated: Floats) -> Floats:
    """Return how far one more sky may lie from the mean of the `simulated` values (sky, ...)."""
    count = len(simulated)
    limit = -stdtrit(count - 1, FALSE_ALARM_PROBABILITY) * np.sqrt(1 + 1 / count)
    allowed: Floats = limit * simulated.std(axis=0, ddof=1)
    return allowed


def _describe(overlap: Overlap) -> str:
    """Return the field and the multipoles of an overlap, such as "T at ℓ = 30–500"."""
    lmin, lmax = overlap.multipoles
    return f"{overlap.field} at ℓ = {lmin}–{lmax}"
