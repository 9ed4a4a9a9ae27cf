"""What the estimator knows of the Gaussian sky: its spectra, and how much of it is observed.

Masks and uneven noise change the mean and the variance of β. Both vary slowly across the sky
compared with the multipoles that carry the signal, so each patch of sky is taken to contribute as
a full sky would with that patch's mask values and noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.covariance import Covariance, pseudo_inverse
from xmodal.core.gram import mode_gram
from xmodal.core.modes import Modes, all_triplets
from xmodal.core.types import Arrays, Floats, Ranges


@dataclass(frozen=True)
class Coverage:
    """The observed sky, as a few representative patches.

    Parameters
    ----------
    sky_fraction
        ⟨m_X m_Y m_Z⟩ of each sorted triplet: the factor by which masks reduce its bispectrum.
    patch_area
        The weight of each patch in an average over the sky, shape (patch,).
    patch_mask, patch_noise
        Each field's mask value there, and its noise power over the mean; shape (patch, field).
    typical_noise
        Only with optimal weighting: the noise in the estimator's C_ℓ over the mean; shape (field,).
    """

    sky_fraction: Floats
    patch_area: Floats
    patch_mask: Floats
    patch_noise: Floats
    typical_noise: Floats | None = None

    @classmethod
    def uniform(cls, count: int, fraction: float = 1.0) -> Self:
        """So many fields with even noise, and one binary mask that keeps `fraction` of the sky."""
        ones = np.ones((1, count))
        return cls(np.full(len(all_triplets(count)), fraction), np.array([fraction]), ones, ones)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> Self:
        """The inverse of `to_arrays`; there may be others among them."""
        return cls(*(np.asarray(arrays[own.name]) for own in fields(cls) if own.name in arrays))

    def to_arrays(self) -> Arrays:
        """A flat form for saving."""
        return {name: own for name, own in vars(self).items() if own is not None}

    @property
    def is_ideal(self) -> bool:
        """Whether this is the whole sky, with even noise."""
        is_even = np.allclose(self.sky_fraction, 1) and np.allclose(self.patch_noise, 1)
        return bool(is_even and not self.is_optimal)

    @property
    def is_optimal(self) -> bool:
        """Whether the sky is weighted by its true inverse covariance."""
        return self.typical_noise is not None

    def optimal_tau(self, basis: Basis, spectra: "Spectra", modes: Modes) -> Floats:
        """⟨β βᵀ⟩ / 6 with optimal weighting, which is also the response of β to the modes."""
        observed, used = np.zeros((len(modes), len(modes))), basis.covariance.used
        patches = zip(self.patch_area, self.patch_mask, self.patch_noise, strict=True)
        for area, mask, level in patches:
            seen = used & (mask > 0)
            local = np.where(seen[:, :, None] & seen[:, None], spectra.with_noise(level), 0)
            observed += area * mode_gram(basis.filters, pseudo_inverse(local), modes)
        return observed

    def observed_tau(self, basis: Basis, spectra: "Spectra", modes: Modes, tau: Floats) -> Floats:
        """⟨β βᵀ⟩ / 6 on this sky, from the full sky's `tau`."""
        if self.is_optimal:
            return self.optimal_tau(basis, spectra, modes)
        covariance, observed = basis.covariance, np.zeros_like(tau)
        noise = np.where(covariance.used, spectra.noise, 0)
        patches = zip(self.patch_area, self.patch_mask, self.patch_noise, strict=True)
        for area, mask, level in patches:
            if np.allclose(mask, mask[0]) and np.allclose(level, 1):
                observed += area * mask[0] ** 6 * tau
                continue
            excess = np.eye(len(mask)) * (noise * (level - 1))[:, None]
            local = np.where(covariance.pair_used, covariance.matrix + excess, 0) * np.outer(
                mask, mask
            )
            weight = covariance.inverse @ local @ covariance.inverse  # the covariance of C⁻¹a there
            observed += area * mode_gram(basis.filters, weight, modes)
        return observed


@dataclass(frozen=True)
class Spectra:
    """`signal` (ℓ, field, field) and the beam-deconvolved `noise` (ℓ, field), in µK²."""

    fields: tuple[str, ...]
    ranges: Ranges
    signal: Floats
    noise: Floats
    coverage: Coverage

    @cached_property
    def covariance(self) -> Covariance:
        """Signal plus noise: the C_ℓ of Eq. (2.2)."""
        level = self.coverage.typical_noise
        return Covariance(self.fields, self.ranges, self.with_noise(1 if level is None else level))

    def with_noise(self, level: Floats | float) -> Floats:
        """The signal plus `level` (field,) times the noise, shape (ℓ, field, field)."""
        return self.signal + np.eye(len(self.fields)) * (level * self.noise)[:, None]
