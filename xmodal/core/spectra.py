"""What the estimator knows of the Gaussian sky: its spectra, and how much of it is observed.

Masks and uneven noise change the mean and the variance of β. Both vary slowly across the sky
compared with the multipoles that carry the signal, so each patch of sky is taken to contribute as
a full sky would with that patch's mask values and noise.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.covariance import Covariance, pseudo_inverse
from xmodal.core.expansion.gram import mode_gram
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
    signal_level
        Only in a null test, where it is zero: the signal in the skies over that in C_ℓ.
    """

    sky_fraction: Floats
    patch_area: Floats
    patch_mask: Floats
    patch_noise: Floats
    typical_noise: Floats | None = None
    signal_level: Floats | None = None

    @classmethod
    def uniform(cls, count: int, fraction: float = 1.0) -> Self:
        """So many fields with even noise, and one binary mask that keeps `fraction` of the sky."""
        ones = np.ones((1, count))
        return cls(np.full(len(all_triplets(count)), fraction), np.array([fraction]), ones, ones)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> Self:
        """The inverse of `to_arrays`; there may be others among them."""
        return cls(**{f.name: np.asarray(arrays[f.name]) for f in fields(cls) if f.name in arrays})

    def to_arrays(self) -> Arrays:
        """A flat form for saving."""
        return {name: own for name, own in vars(self).items() if own is not None}

    def of_fields(self, rows: Sequence[int]) -> "Coverage":
        """That of some of the fields, in the same order."""
        every, chosen = all_triplets(self.patch_mask.shape[1]), list(rows)
        return replace(
            self,
            sky_fraction=self.sky_fraction[[set(triplet) <= set(rows) for triplet in every]],
            patch_mask=self.patch_mask[:, chosen],
            patch_noise=self.patch_noise[:, chosen],
            typical_noise=None if self.typical_noise is None else self.typical_noise[chosen],
        )

    @property
    def is_null(self) -> bool:
        """Whether the skies hold noise alone."""
        return self.signal_level is not None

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
        """The response of β to the modes with optimal weighting; with signal, also ⟨β βᵀ⟩ / 6."""
        observed = np.zeros((len(modes), len(modes)))
        for area, gain, _ in replace(spectra, coverage=self).patches():
            observed += area * mode_gram(basis.filters, gain, modes)
        return observed

    def observed_tau(self, basis: Basis, spectra: "Spectra", modes: Modes, tau: Floats) -> Floats:
        """⟨β βᵀ⟩ / 6 on this sky, from the full sky's `tau`."""
        observed, is_usual = np.zeros_like(tau), not (self.is_optimal or self.is_null)
        patches = zip(spectra.patches(), self.patch_mask, self.patch_noise, strict=True)
        for (area, gain, covariance), mask, level in patches:
            if is_usual and np.allclose(mask, mask[0]) and np.allclose(level, 1):
                observed += area * mask[0] ** 6 * tau
            else:
                observed += area * mode_gram(basis.filters, gain @ covariance @ gain.mT, modes)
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

    def patches(self) -> Iterator[tuple[float, Floats, Floats]]:
        """The area of each patch, what takes its a_ℓm to ā, and their covariance.

        The last two have shape (ℓ, field, field).
        """
        coverage, assumed = self.coverage, self.covariance
        patches = zip(coverage.patch_area, coverage.patch_mask, coverage.patch_noise, strict=True)
        for area, mask, level in patches:
            local, gain = self.with_noise(level), assumed.inverse * mask
            if coverage.is_optimal:
                seen = assumed.used & (mask > 0)
                gain = pseudo_inverse(np.where(seen[:, :, None] & seen[:, None], local, 0))
            if coverage.is_null:
                local = np.eye(len(mask)) * (level * self.noise)[:, None]
            yield area, gain, np.where(assumed.pair_used, local, 0)
