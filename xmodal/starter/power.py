"""Power spectra in bands of ℓ: of a masked map, and of simulated skies under the same mask."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmodal.core.alm import band_means, cross_spectra
from xmodal.core.types import Complexes, Floats, Ints
from xmodal.modal.simulation import fixed_power_alm, generator
from xmodal.sky.maps import synthesise
from xmodal.sky.masking import Masking

_MOST_REALISATIONS = 8
_LMAX_FOR_ONE_REALISATION = 400  # above it, one simulated sky has enough modes
_SMALL_SKY_FRACTION = 0.2  # a smaller patch does not contain the largest scales
_NARROWEST_BAND = 4  # multipoles, on the whole sky
_ELL_PER_BAND_WIDTH = 12  # at high ℓ, Δℓ = ℓ / 12


@dataclass(frozen=True)
class Bands:
    """Bands of ℓ that suit the mask of one field, and the means to measure power in them.

    Attributes
    ----------
    masking
        How a run would mask and transform the maps. It has a single field.
    """

    masking: Masking

    @property
    def field(self) -> str:
        """The name of the field: T or E."""
        return self.masking.fields[0]

    @property
    def theory_lmax(self) -> int:
        """The highest ℓ from which the mask leaks power into the bands. Spectra must reach it."""
        return min(self.masking.grid.highest_ell, 3 * self.masking.lmax // 2 + 32)

    @cached_property
    def sky_fraction(self) -> float:
        """The mean of the squared mask over the sphere, f_sky."""
        mask = self.masking.masks.get(self.field)
        return 1.0 if mask is None else float(self.masking.grid.mean(mask * mask))

    @cached_property
    def edges(self) -> Ints:
        """The first ℓ of each band, followed by lmax + 1.

        Bands widen with ℓ. On a small patch they start at a higher ℓ and are wider, as 1/√f_sky.
        """
        lmax = self.masking.lmax
        if self.sky_fraction > _SMALL_SKY_FRACTION:
            lmin = 2
        else:
            lmin = min(int(np.pi / self.sky_fraction**0.5), lmax)
        narrowest = round(_NARROWEST_BAND / self.sky_fraction**0.5)
        descending = [lmax + 1]
        while descending[-1] > lmin:
            upper = descending[-1]
            width = max(narrowest, upper // _ELL_PER_BAND_WIDTH)
            has_room_for_two = upper - 2 * width >= lmin
            descending.append(upper - width if has_room_for_two else lmin)
        return np.array(descending[::-1])

    @property
    def mode_counts(self) -> Floats:
        """The number of modes in each band on this part of the sky: f_sky Σ_ℓ (2ℓ + 1)."""
        return np.diff(self.edges**2) * self.sky_fraction

    def count_below(self, ell: int) -> int:
        """Return the number of bands that start below `ell`."""
        return int(np.searchsorted(self.edges[:-1], ell))

    def average(self, spectrum: Floats) -> Floats:
        """Average a `spectrum` that starts at ℓ = 0 over the modes of each band."""
        return band_means(spectrum, self.edges)

    def analyse(self, maps: Mapping[str, Floats]) -> Complexes:
        """Return the field's a_ℓm, shape (lm,), masked as in a run and divided by √f_sky."""
        return self.masking.analyse(maps)[0] / self.sky_fraction**0.5

    def power(self, alm: Complexes, other: Complexes | None = None) -> Floats:
        """Return the power Ĉ_ℓ of `alm` in each band, or its cross power with the `other` a_ℓm."""
        stacked = np.stack([alm] if other is None else [alm, other])
        return self.average(cross_spectra(stacked)[:, 0, -1])

    def simulated_power(self, spectra: Floats) -> Floats:
        """Return the mean power in each band of simulated skies, after masking.

        `spectra` are their C_ℓ: shape (1, ℓ) for T, and (2, ℓ) for E, with EE and then BB.
        """
        wanted = (_LMAX_FOR_ONE_REALISATION // self.masking.lmax) ** 2
        realisation_count = int(np.clip(wanted, 1, _MOST_REALISATIONS))
        fields = ["T"] if self.field == "T" else ["E", "B"]
        covariance_root = np.sqrt(spectra.T)[:, :, None] * np.eye(len(fields))
        powers = []
        for realisation in range(realisation_count):
            alm = fixed_power_alm(covariance_root, generator(0, realisation))
            maps = synthesise(alm, fields, self.masking.grid, precision=self.masking.precision)
            powers.append(self.power(self.analyse(maps)))
        return np.mean(powers, axis=0)
