"""What the estimator knows of the Gaussian sky: its spectra, and how much of it is observed.

Masks and uneven noise change the mean and the variance of β. Both vary slowly across the sky
compared with the multipoles that carry the signal, so each patch of sky is taken to contribute as
a full sky would with that patch's mask values and noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.covariance import Covariance
from xmodal.core.gram import mode_gram
from xmodal.core.modes import Modes, all_triplets
from xmodal.core.types import Floats, Ranges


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
    """

    sky_fraction: Floats
    patch_area: Floats
    patch_mask: Floats
    patch_noise: Floats

    @classmethod
    def uniform(cls, fields: int, fraction: float = 1.0) -> Self:
        """Even noise, and one binary mask that keeps `fraction` of the sky."""
        ones = np.ones((1, fields))
        return cls(np.full(len(all_triplets(fields)), fraction), np.array([fraction]), ones, ones)

    @property
    def is_ideal(self) -> bool:
        """Whether this is the whole sky, with even noise."""
        return bool(np.allclose(self.sky_fraction, 1) and np.allclose(self.patch_noise, 1))

    def observed_tau(self, basis: Basis, noise: Floats, modes: Modes, tau: Floats) -> Floats:
        """⟨β βᵀ⟩ / 6 on this sky, from the full sky's `tau` and the mean noise power (ℓ, field)."""
        covariance, observed = basis.covariance, np.zeros_like(tau)
        noise = np.where(covariance.used, noise, 0)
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
        total = self.signal + np.eye(len(self.fields)) * self.noise[:, None]
        return Covariance(self.fields, self.ranges, total)
