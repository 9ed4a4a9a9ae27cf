"""The reconstructed bispectrum averaged over Gaussian windows in ℓ, in units of its error."""

from collections.abc import Mapping, Sequence

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.expansion.gram import cross_gram
from xmodal.core.modes import PERMUTATIONS, Modes
from xmodal.core.types import Bools, Floats, Ints, Parity, Triplet
from xmodal.modal.layout import Layout

_MOST_CENTRES = 48  # along one axis
# Below this fraction of the largest variance, a window holds no triangle, or no mode sees it.
_NEGLIGIBLE_VARIANCE = 1e-10


def window_centres(lowest: int, highest: int, width: float) -> Ints:
    """Return evenly spaced multipoles from `lowest` to `highest`, about one `width` apart.

    They are further apart if that would take too many.
    """
    count = min(int((highest - lowest) / width) + 1, _MOST_CENTRES)
    centres = np.linspace(lowest, highest, max(count, 2))
    return np.unique(np.rint(centres).astype(int))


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
    """Return Σ w B̂ / √(C₁C₂C₃) over its standard deviation, for one parity and triplet.

    The sum is over triangles. The window w is a Gaussian in each ℓ, times the geometric weight of
    a mode.

    Parameters
    ----------
    amplitudes
        The mode amplitudes of the reconstruction B̂, shape (..., parity, triplet, mode).
    errors
        By parity, the amplitudes (any, mode) of independent bispectra whose squares add up to the
        variance of B̂.
    centres, width
        The centres in ℓ of the Gaussians, and their standard deviation.

    Returns
    -------
    significance
        Shape (..., centre, centre, centre). It is NaN where nothing is measured.
    """
    covariance = basis.covariance
    leading_shape = amplitudes.shape[:-3]
    significance = np.full((*leading_shape, centres.size, centres.size, centres.size), np.nan)
    span = layout.modes[parity].slices.get(triplet)
    if span is None:
        return significance

    # A window is a mode of the basis whose functions are the Gaussians.
    ell = np.arange(covariance.lmax + 1)
    gaussians = np.exp(-0.5 * ((ell - centres[:, None]) / width) ** 2)
    window_basis = Basis(covariance, (gaussians,) * len(layout.fields))
    windows = Modes(parity, window_basis.sizes, (triplet,))
    modes = Modes(parity, basis.sizes, (triplet,))
    overlaps = cross_gram(
        window_basis.filters, windows, basis.filters, modes, covariance.diagonal_inverse
    )

    # The triangular factor has the same covariance as the errors, in fewer rows.
    error_factor = np.asarray(np.linalg.qr(errors[parity][:, span], mode="r"))
    variance = np.sum((overlaps @ error_factor.T) ** 2, axis=1)
    variance[variance <= _NEGLIGIBLE_VARIANCE * variance.max()] = np.nan
    by_window = layout.unpad(amplitudes)[parity][..., span] @ overlaps.T / np.sqrt(variance)

    # Legs of the same field are listed in one order only, so fill in the others.
    for order in PERMUTATIONS:
        if tuple(triplet[axis] for axis in order) == triplet:
            first, second, third = windows.functions[:, order].T
            significance[..., first, second, third] = by_window
    ranges = [covariance.ranges[field] for field in triplet]
    significance[..., ~_are_in_use(centres, width, ranges)] = np.nan
    return significance


def _are_in_use(centres: Ints, width: float, ranges: Sequence[tuple[int, int]]) -> Bools:
    """Return whether three centres nearly close a triangle within the `ranges` of their fields."""
    ells = np.meshgrid(centres, centres, centres, indexing="ij")
    is_in_use = 2 * np.max(ells, axis=0) <= np.sum(ells, axis=0) + width / 2
    for ell, (lmin, lmax) in zip(ells, ranges, strict=True):
        is_in_use &= (lmin - width < ell) & (ell < lmax + width)
    return is_in_use
