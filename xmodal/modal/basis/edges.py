"""Sharp edges in a template, such as those of a bin, and functions that end at them.

Smooth functions approach a step only slowly. An edge shows as a jump in the signal to noise that a
template has at each multipole, which its projection on the smooth functions adds up on the way.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xmodal.core.basis import Basis
from xmodal.core.covariance import Covariance
from xmodal.core.types import Floats, Ints

_NEIGHBOURS = 3  # on either side
_ABRUPT = 8  # times the neighbouring steps
_LEAST_JUMP = 0.05  # of the higher side
_NEGLIGIBLE = 1e-5  # of the signal to noise squared, within some multipoles of an edge


def piecewise_functions(profiles: Sequence[Floats], covariance: Covariance) -> list[Floats]:
    """For each field, q (function, ℓ) that are zero outside one piece; none if all is smooth.

    `profiles` are the `Overlaps.profile` of some templates. The likeliest functions come first.
    """
    ell, found = np.arange(covariance.lmax + 1), []
    has_edges = [
        any(
            _edges(power[low : high + 1]).size
            for power, (low, high) in zip(own[0], covariance.ranges, strict=True)
        )
        for own in profiles
    ]
    for field, (low, high) in enumerate(covariance.ranges):
        pieces, scale = [], covariance.scale[field]
        for power, weight in (own[:, field] for own in itertools.compress(profiles, has_edges)):
            size = np.sqrt(np.divide(power, weight, out=np.zeros_like(power), where=weight > 0))
            flat = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
            ends = [low, *(low + _edges(power[low : high + 1])), high + 1]
            for start, stop in itertools.pairwise(ends):
                inside = (start <= ell) & (ell < stop)
                if (share := power[inside].sum() / max(power.sum(), 1e-300)) > _NEGLIGIBLE:
                    slope = size * (ell - (start + stop) / 2)
                    pieces.append(
                        (share, np.array([size, flat, np.ones(ell.size), slope]) * inside)
                    )
        rows = [own for _, own in sorted(pieces, key=lambda piece: -piece[0])]
        found.append(np.reshape(rows, (-1, 4, ell.size)).swapaxes(0, 1).reshape(-1, ell.size))
    return found


def sharp_functions(basis: Basis, covariance: Covariance) -> list[Floats]:
    """The functions of a basis that has edges, continued over the wider ranges of `covariance`."""
    ell, found = np.arange(covariance.lmax + 1), []
    for q, (low, high) in zip(basis.functions, basis.covariance.ranges, strict=True):
        has_edges = _edges(np.sum(q[:, low : high + 1] ** 2, axis=0)).size
        found.append(q[:, ell.clip(low, high)] if has_edges else np.zeros((0, ell.size)))
    return found


def _edges(power: Floats) -> Ints:
    """The indices at which `power` jumps from its value at the one before."""
    size = np.sqrt(power)
    steps = np.abs(np.diff(size))
    if not steps.size:
        return np.zeros(0, int)
    around = sliding_window_view(np.pad(steps, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    usual = np.median(np.delete(around, _NEIGHBOURS, axis=1), axis=1)
    higher = np.maximum(size[1:], size[:-1])
    is_abrupt = (steps > _ABRUPT * usual) & (steps > _LEAST_JUMP * higher)
    is_end = np.diff(size > 0)
    return 1 + np.flatnonzero(
        (is_abrupt | is_end) & (steps**2 > _NEGLIGIBLE * power.sum() / power.size)
    )
