"""The reconstructed bispectrum averaged over Gaussian windows in ℓ, in units of its error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.expansion.gram import cross_gram
from xmodal.core.modes import PERMUTATIONS, Modes
from xmodal.core.types import Bools, Floats, Ints, Parity, Triplet
from xmodal.modal.layout import Layout

_MOST_CENTRES = 48  # along one axis
_WINDOWS_AT_ONCE = 1024
# Below this fraction of the largest variance, a window holds no triangle, or no mode sees it.
_NEGLIGIBLE_VARIANCE = 1e-10


def window_centres(lowest: int, highest: int, width: float) -> Ints:
    """Return evenly spaced multipoles from `lowest` to `highest`, about one `width` apart.

    They are further apart if that would take too many.
    """
    count = min(int((highest - lowest) / width) + 1, _MOST_CENTRES)
    centres = np.linspace(lowest, highest, max(count, 2))
    return np.unique(np.rint(centres).astype(int))


@dataclass(frozen=True)
class Windows:
    """The sums Σ w B̂ / √(C₁C₂C₃) over their standard deviations, for one parity and triplet.

    The sum is over triangles, and B̂ is the reconstruction. The window w is a Gaussian in each ℓ,
    times the geometric weight of a mode. Only the windows that measure something are kept.

    Attributes
    ----------
    centre_count, centre_indices
        The number of centres along an axis, and the three of each window, shape (window, 3).
    weights
        The significance of each window for a unit amplitude of each mode, shape (window, mode).
    """

    layout: Layout
    parity: Parity
    triplet: Triplet
    centre_count: int
    centre_indices: Ints
    weights: Floats

    @classmethod
    def of(
        cls,
        layout: Layout,
        basis: Basis,
        errors: Mapping[Parity, Floats],
        inflation: float,
        centres: Ints,
        width: float,
        parity: Parity,
        triplet: Triplet,
    ) -> Self:
        """Make the windows of one measured parity and triplet.

        Parameters
        ----------
        errors, inflation
            By parity, the amplitudes (any, mode) of independent bispectra. Their squares add up to
            the variance of B̂, but for the factor `inflation`.
        centres, width
            The centres in ℓ of the Gaussians, and their standard deviation.
        """
        # A window is a mode of the basis whose functions are the Gaussians.
        covariance = basis.covariance
        ell = np.arange(covariance.lmax + 1)
        gaussians = np.exp(-0.5 * ((ell - centres[:, None]) / width) ** 2)
        window_basis = Basis(covariance, (gaussians,) * len(layout.fields))
        windows = Modes(parity, window_basis.sizes, (triplet,))
        modes = Modes(parity, basis.sizes, (triplet,))
        overlaps = cross_gram(
            window_basis.filters, windows, basis.filters, modes, covariance.diagonal_inverse
        )

        # The triangular factor has the same covariance as the errors, in fewer rows.
        span = layout.modes[parity].slices[triplet]
        error_factor = np.asarray(np.linalg.qr(errors[parity][:, span], mode="r"))
        variance = inflation * np.sum((overlaps @ error_factor.T) ** 2, axis=1)
        ranges = [covariance.ranges[field] for field in triplet]
        is_kept = _are_in_use(centres, width, ranges)[tuple(windows.functions.T)]
        is_kept &= variance > _NEGLIGIBLE_VARIANCE * variance.max()
        weights = overlaps[is_kept]
        weights /= np.sqrt(variance[is_kept])[:, None]
        return cls(layout, parity, triplet, centres.size, windows.functions[is_kept], weights)

    def significance(self, amplitudes: Floats) -> Floats:
        """Return the significance of each window, with shape (..., centre, centre, centre).

        `amplitudes` are those of B̂, shape (..., parity, triplet, mode). The result is NaN where
        nothing is measured.
        """
        by_window = self._of_sector(amplitudes) @ self.weights.T
        cube = np.full((*by_window.shape[:-1], *[self.centre_count] * 3), np.nan)
        # Legs of the same field are listed in one order only, so fill in the others.
        for order in PERMUTATIONS:
            if tuple(self.triplet[axis] for axis in order) == self.triplet:
                first, second, third = self.centre_indices[:, order].T
                cube[..., first, second, third] = by_window
        return cube

    def peak(self, amplitudes: Floats) -> Floats:
        """Return the largest |`significance`| of each sky, shape (...); zero without windows."""
        in_sector = self._of_sector(amplitudes)
        peak = np.zeros(in_sector.shape[:-1])
        for start in range(0, len(self.weights), _WINDOWS_AT_ONCE):
            by_window = in_sector @ self.weights[start : start + _WINDOWS_AT_ONCE].T
            peak = np.maximum(peak, abs(by_window).max(axis=-1))
        return peak

    def _of_sector(self, amplitudes: Floats) -> Floats:
        """Select this parity and triplet from `amplitudes`, which leaves the shape (..., mode)."""
        span = self.layout.modes[self.parity].slices[self.triplet]
        return self.layout.unpad(amplitudes)[self.parity][..., span]


def _are_in_use(centres: Ints, width: float, ranges: Sequence[tuple[int, int]]) -> Bools:
    """Return whether three centres nearly close a triangle within the `ranges` of their fields."""
    ells = np.meshgrid(centres, centres, centres, indexing="ij")
    is_in_use = 2 * np.max(ells, axis=0) <= np.sum(ells, axis=0) + width / 2
    for ell, (lmin, lmax) in zip(ells, ranges, strict=True):
        is_in_use &= (lmin - width < ell) & (ell < lmax + width)
    return is_in_use
