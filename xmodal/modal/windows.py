"""The reconstructed bispectrum averaged over Gaussian windows in ℓ, in units of its error."""

import itertools
from collections.abc import Mapping

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.expansion.gram import cross_gram
from xmodal.core.modes import Modes
from xmodal.core.types import Bools, Floats, Ints, Parity, Triplet
from xmodal.modal.layout import Layout

MOST_CENTRES = 48  # along one axis

_NEGLIGIBLE = 1e-10  # of the largest variance: the window holds no triangle, or no mode sees it


def window_centres(lowest: int, highest: int, width: float) -> Ints:
    """Multipoles about one `width` apart, from the `lowest` to the `highest`."""
    count = min(int((highest - lowest) / width) + 1, MOST_CENTRES)
    return np.unique(np.rint(np.linspace(lowest, highest, max(count, 2))).astype(int))


def smoothed_significance(
    layout: Layout,
    basis: Basis,
    amplitudes: Floats,
    errors: Mapping[Parity, Floats],
    centres: Ints,
    width: float,
    parity: Parity,
    triplet: Triplet,
) -> Floats:
    """Σ w B̂ / √(C₁C₂C₃) of one parity and triplet over its error; (..., centre, centre, centre).

    The sum is over triangles, and w is a Gaussian in each ℓ, times the geometric weight of a mode.
    `amplitudes` (..., parity, triplet, mode) are those of B̂, and `errors` (any, mode) by parity
    those of independent bispectra whose squares add up to its variance.
    """
    covariance, found = (
        basis.covariance,
        np.full((*amplitudes.shape[:-3], *[centres.size] * 3), np.nan),
    )
    if (span := layout.modes[parity].slices.get(triplet)) is None:
        return found
    hats = np.exp(-0.5 * ((np.arange(covariance.lmax + 1) - centres[:, None]) / width) ** 2)
    windows = Basis(covariance, (hats,) * len(layout.fields))
    rows, columns = (Modes(parity, own.sizes, (triplet,)) for own in (windows, basis))
    overlaps = cross_gram(
        windows.filters, rows, basis.filters, columns, covariance.diagonal_inverse
    )
    root = np.asarray(np.linalg.qr(errors[parity][:, span], mode="r"))
    variance = np.sum((overlaps @ root.T) ** 2, axis=1)
    variance[variance <= _NEGLIGIBLE * variance.max()] = np.nan
    values = layout.unpad(amplitudes)[parity][..., span] @ overlaps.T / np.sqrt(variance)
    for order in itertools.permutations(range(3)):
        if tuple(triplet[axis] for axis in order) == triplet:
            found[(..., *rows.functions[:, order].T)] = values
    found[..., ~_are_in_use(centres, width, [covariance.ranges[x] for x in triplet])] = np.nan
    return found


def _are_in_use(centres: Ints, width: float, ranges: list[tuple[int, int]]) -> Bools:
    """Whether three centres nearly close a triangle within the `ranges` of their fields."""
    ells = np.meshgrid(*[centres] * 3, indexing="ij")
    closes = 2 * np.max(ells, axis=0) <= np.sum(ells, axis=0) + width / 2
    inside = [
        (low - width < ell) & (ell < high + width)
        for ell, (low, high) in zip(ells, ranges, strict=True)
    ]
    return closes & np.all(inside, axis=0)
