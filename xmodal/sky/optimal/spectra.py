"""The covariance of the maps, split into what is diagonal in ℓ and what is diagonal in pixels.

Signal beyond the solver's band limit acts as noise. So some white power, the *floor*, is moved from
the signal to the noise. That changes nothing below the band limit, stands in for what lies beyond
it, and lowers the contrast between observed and hidden sky, which sets the cost of a solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xmodal.core.covariance import pseudo_inverse, triangular_root
from xmodal.core.types import Bools, Floats
from xmodal.sky.model import SkyModel

FEW_UNKNOWNS = 4000
"""A problem with no more is solved by a dense matrix."""

# Signal over noise where the spectra end, for many unknowns and for few. Clear data could be
# continued far into the mask from such an edge, but only slowly, and no real sky has one.
_MOST_CONTRAST = 30, 1e6
_MOST_FLOOR = 0.8  # of the power that the other fields do not explain
_MOST_TAIL = 10  # times the noise of the deepest pixels may go unmodelled; little of it leaks
_LEAST_COLOUR = 0.02  # of the white noise
_OFFSETS = 1e4  # the prior of monopole and dipole, over the largest power


@dataclass(frozen=True)
class SplitSpectra:
    """In µK², with the beam, for the fields that the solver knows as *rows*.

    Parameters
    ----------
    root
        The `triangular_root` of all that is isotropic less the floor; shape (ℓ, row, row).
    white, floor
        The mean white noise and the floor, shape (row,).
    coloured
        What noise has beyond its white part, where it is uneven; shape (ℓ, row).
    """

    root: Floats
    white: Floats
    floor: Floats
    coloured: Floats


def split_spectra(
    model: SkyModel,
    rows: Sequence[str],
    channels: Sequence[slice],
    is_uneven: Bools,
    least_noise: Floats,
) -> SplitSpectra:
    """`channels` are the rows that share their maps. `least_noise` is relative to the mean."""
    chosen = np.array([[row == field for field in model.fields] for row in rows], float)
    ell = np.arange(len(model.beam))
    in_range = [(low <= ell) & (ell <= high) for low, high in model.ranges]
    used = np.transpose(in_range) @ chosen[:, : len(in_range)].T > 0
    noise, beam = model.noise @ chosen.T, model.beam @ chosen.T
    signal = chosen @ model.signal @ chosen.T * beam[:, :, None] * beam[:, None]
    # Outside its range a field tells nothing of the others.
    signal *= used[:, :, None] & used[:, None] | np.eye(len(rows), dtype=bool)
    white = np.zeros(len(rows))
    for own in channels:
        white[own] = noise[:, own][used[:, own]].min()
    excess = (noise - white).clip(0) * (ell >= 2)[:, None]
    excess *= (excess > _LEAST_COLOUR * white).any(axis=0) | ~is_uneven
    signal += np.eye(len(rows)) * (excess * ~is_uneven)[:, None]

    power = signal.diagonal(axis1=1, axis2=2)
    last = max(model.lmax, *np.flatnonzero((power + excess).any(axis=1)))
    lmax = min(model.lmax + 32 + model.lmax // 8, last)
    tails = np.maximum.accumulate(np.pad(power[1:], ((0, 1), (0, 0)))[::-1])[::-1]
    unknowns = (len(rows) + np.count_nonzero(excess.any(axis=0) & is_uneven)) * (lmax + 1) ** 2
    last_power = np.array([np.r_[0, own[own > 0]][-1] for own in power[: lmax + 1].T])
    edge = last_power / _MOST_CONTRAST[int(unknowns <= FEW_UNKNOWNS)] - white * least_noise
    floor = _find_floor(signal, used, channels, np.maximum(tails[lmax], edge))
    is_small = tails[lmax:] <= _MOST_TAIL * (floor + white * least_noise)
    lmax += int(is_small.all(axis=1).argmax())

    isotropic = signal[: lmax + 1] - np.diag(floor)
    isotropic[:2] = 0
    for own in channels:
        if own.stop == own.start + 1:
            isotropic[:2, own, own] = _OFFSETS * (power[:, own].max() + white[own])
    return SplitSpectra(triangular_root(isotropic), white, floor, excess[: lmax + 1] * is_uneven)


def _find_floor(signal: Floats, used: Bools, channels: Sequence[slice], tail: Floats) -> Floats:
    """As near to the `tail` as leaves the signal positive wherever it is used."""
    floor, left = np.zeros(len(tail)), signal * used[:, :, None] * used[:, None]
    for own in reversed(channels):  # scalars first: temperature has most to gain
        inverse = pseudo_inverse(left).diagonal(axis1=1, axis2=2)[:, own]
        if (inverse[used[:, own]] > 0).all():
            floor[own] = min(tail[own].max(), _MOST_FLOOR / inverse.sum(axis=1).max())
            left[:, own, own] -= np.eye(len(floor[own])) * (floor[own] * used[:, own])[:, None]
    return floor
