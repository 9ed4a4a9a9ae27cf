"""Sharp edges of a template in ℓ, such as those of a bin, and basis functions that end at them.

Smooth functions converge only slowly to a step. An edge shows as a jump in the signal to noise
that a template has at each multipole. That profile is accumulated, at little extra cost, while the
template is projected on the smooth functions.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xmodal.core.basis import Basis
from xmodal.core.covariance import Covariance
from xmodal.core.types import Floats, Ints

_NEIGHBOURS = 3  # steps on either side, with which a step is compared
_ABRUPT_RATIO = 8  # of an edge to the median of the neighbouring steps
_LEAST_JUMP = 0.05  # as a fraction of the higher side
_NEGLIGIBLE_SQUARED_STEP = 1e-5  # as a fraction of the mean power per multipole
_NEGLIGIBLE_PIECE = 1e-5  # as a fraction of the field's total power
_FUNCTIONS_PER_PIECE = 4
_TINY = 1e-300  # the least divisor


class _Piece(NamedTuple):
    """The multipoles between two edges of one field.

    Attributes
    ----------
    share
        The fraction of the template's power in that field which lies within the piece.
    functions
        Guesses at q, which are zero outside the piece, the likeliest first; shape (guess, ℓ).
    """

    share: float
    functions: Floats


def piecewise_functions(profiles: Sequence[Floats], covariance: Covariance) -> list[Floats]:
    """Suggest basis functions that are each zero outside one piece between a template's edges.

    `profiles` holds the `Overlaps.profile` of each template.

    Returns
    -------
    functions
        For each field, q of shape (function, ℓ), the likeliest first. There are no functions if
        all the templates are smooth.
    """
    ell_count = covariance.lmax + 1
    sharp_profiles = [profile for profile in profiles if _has_edges(profile, covariance)]
    functions = []
    for field in range(len(covariance.fields)):
        pieces: list[_Piece] = []
        for profile in sharp_profiles:
            pieces.extend(_pieces(profile, covariance, field))
        pieces.sort(key=lambda piece: -piece.share)
        by_piece = np.reshape(
            [piece.functions for piece in pieces], (-1, _FUNCTIONS_PER_PIECE, ell_count)
        )
        # The first guess for every piece comes before the second guess for any.
        functions.append(by_piece.swapaxes(0, 1).reshape(-1, ell_count))
    return functions


def sharp_functions(basis: Basis, covariance: Covariance) -> list[Floats]:
    """Continue the functions of a basis with edges over the wider ranges of `covariance`.

    Each function keeps its end values beyond its own range. The result has one array (function, ℓ)
    for each field, which is empty if the field's functions are smooth.
    """
    ell = np.arange(covariance.lmax + 1)
    continued = []
    for q, (lmin, lmax) in zip(basis.functions, basis.covariance.ranges, strict=True):
        power = np.sum(q[:, lmin : lmax + 1] ** 2, axis=0)
        if _find_edges(power).size:
            continued.append(q[:, ell.clip(lmin, lmax)])
        else:
            continued.append(np.zeros((0, ell.size)))
    return continued


def _has_edges(profile: Floats, covariance: Covariance) -> bool:
    """Return whether a template's profile has an edge within the range of any field."""
    power_by_field, _ = profile
    return any(
        _find_edges(power[lmin : lmax + 1]).size
        for power, (lmin, lmax) in zip(power_by_field, covariance.ranges, strict=True)
    )


def _pieces(profile: Floats, covariance: Covariance, field: int) -> Iterator[_Piece]:
    """Split one field's range at a template's edges, and yield the pieces that have signal."""
    power, volume = profile[:, field]
    lmin, lmax = covariance.ranges[field]
    scale = covariance.scale[field]
    ell = np.arange(covariance.lmax + 1)

    # The root mean square of the template over the triangles with a leg at ℓ, in the units of q.
    typical_q = np.sqrt(np.divide(power, volume, out=np.zeros_like(power), where=volume > 0))
    # The q of a reduced bispectrum that does not depend on ℓ.
    flat_q = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)

    edges = lmin + _find_edges(power[lmin : lmax + 1])
    for start, stop in itertools.pairwise([lmin, *edges, lmax + 1]):
        is_inside = (start <= ell) & (ell < stop)
        share = power[is_inside].sum() / max(power.sum(), _TINY)
        if share > _NEGLIGIBLE_PIECE:
            sloping_q = typical_q * (ell - (start + stop) / 2)
            guesses = np.array([typical_q, flat_q, np.ones(ell.size), sloping_q])
            top_hat = is_inside.astype(float)
            yield _Piece(share, guesses * top_hat)


def _find_edges(power: Floats) -> Ints:
    """Return the indices at which `power` jumps from its value at the index before.

    A jump is a step in √power that is far larger than its neighbours, or one to or from zero.
    """
    amplitude = np.sqrt(power)
    steps = np.abs(np.diff(amplitude))
    if not steps.size:
        return np.zeros(0, int)

    windows = sliding_window_view(np.pad(steps, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    neighbours = np.delete(windows, _NEIGHBOURS, axis=1)
    typical_step = np.median(neighbours, axis=1)
    higher_side = np.maximum(amplitude[1:], amplitude[:-1])
    is_abrupt = (steps > _ABRUPT_RATIO * typical_step) & (steps > _LEAST_JUMP * higher_side)

    has_signal = amplitude > 0
    starts_or_ends = has_signal[1:] != has_signal[:-1]
    is_significant = steps**2 > _NEGLIGIBLE_SQUARED_STEP * power.sum() / power.size
    return 1 + np.flatnonzero((is_abrupt | starts_or_ends) & is_significant)
