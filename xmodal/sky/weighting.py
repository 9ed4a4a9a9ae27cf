"""The weighting: the linear map from data to the multipoles that the estimator takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xmodal.core.alm import alm_lmax, resize_alm, scale_fields
from xmodal.core.sht import HarmonicTransform
from xmodal.core.types import Complexes, Floats
from xmodal.sky.instrument import Data, Instrument
from xmodal.sky.masking import Masking


@dataclass(frozen=True, eq=False)
class Weighting:
    """Masks the data and divides out the beam, which gives the a of ā = C⁻¹a in Eq. (3.18).

    C⁻¹ is that of the full sky, Eq. (5.7), and is applied with the basis. Any other weighting
    would return C times its own ā, and need no other change.

    Parameters
    ----------
    inverse_beam
        Zero outside each field's range, shape (ℓ, field).
    masking
        What is done to maps, if there are any.
    sky_fraction
        That of multipoles which the user has masked beforehand.
    """

    inverse_beam: Floats
    masking: Masking | None = None
    sky_fraction: float = 1.0

    def apply(self, data: Data, *, threads: int = 1, overwrite: bool = False) -> Complexes:
        """Beam-deconvolved multipoles (field, lm) in µK, of the fields in use in their ranges.

        With `overwrite`, maps may be used up.
        """
        if isinstance(data, Mapping):
            assert self.masking is not None
            data = self.masking.analyse(data, threads=threads, overwrite=overwrite)
        lmax, fields = len(self.inverse_beam) - 1, self.inverse_beam.shape[1]
        return scale_fields(self.inverse_beam, np.asarray(resize_alm(data[:fields], lmax), complex))

    def observe(
        self,
        instrument: Instrument,
        alm: Complexes,
        rng: np.random.Generator | None = None,
        *,
        threads: int = 1,
    ) -> Complexes:
        """`apply` to the data that an instrument makes of a sky."""
        data = instrument.observe(alm, rng, threads=threads)
        return self.apply(data, threads=threads, overwrite=True)

    def modulate(self, alm: Complexes, power: int) -> Complexes:
        """`apply` to a whole sky whose fields are multiplied, as scalars, by m^power / ⟨m³⟩."""
        masking = self.masking
        assert masking is not None
        rows = alm[: len(masking.fields)].copy()
        if masked := [masking.fields.index(field) for field in masking.masks]:
            options: Any = {"precision": masking.precision, "rings": masking.open_rings}
            transform = HarmonicTransform(masking.grid, alm_lmax(alm.shape[1]), **options)
            maps = transform.synthesis(rows[masked])
            for values, mask in zip(maps, masking.masks.values(), strict=True):
                for _ in range(power):
                    values *= mask
            rows[masked] = transform.quadrature(maps) / self._mean_cubes[:, None]
        return self.apply(rows)

    @cached_property
    def _mean_cubes(self) -> Floats:
        """⟨m³⟩ of each mask."""
        assert self.masking is not None
        grid, masks = self.masking.grid, self.masking.masks.values()
        sums = [np.add.reduceat(mask * mask * mask, grid.start, dtype=float) for mask in masks]
        return np.array(sums) @ grid.area / (4 * np.pi)

    @cached_property
    def mask_overlaps(self) -> Floats:
        """⟨m_X m_Y⟩, by which the masks reduce each spectrum; shape (field, field)."""
        masks: list[Any] = [np.float32(1)] * self.inverse_beam.shape[1]
        if self.masking:
            masks = [self.masking.masks.get(name, masks[0]) for name in self.masking.fields]
        overlaps = [[(x * y).mean(dtype=float) for y in masks] for x in masks]
        return self.sky_fraction * np.array(overlaps)
