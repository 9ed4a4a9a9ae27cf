"""The weighting: the linear map from data to the multipoles that the estimator takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xmodal.core.alm import alm_indices, alm_lmax, resize_alm
from xmodal.core.sht import HarmonicTransform
from xmodal.core.types import Complexes, Floats
from xmodal.sky.instrument import Data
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

    def apply(self, data: Data, *, threads: int = 1) -> Complexes:
        """Beam-deconvolved multipoles (field, lm) in µK, of the fields in use in their ranges."""
        if isinstance(data, Mapping):
            assert self.masking is not None
            data = self.masking.analyse(data, threads=threads)
        lmax, fields = len(self.inverse_beam) - 1, self.inverse_beam.shape[1]
        return resize_alm(data[:fields], lmax) * self.inverse_beam.T[:, alm_indices(lmax)[0]]

    def modulate(self, alm: Complexes, power: int) -> Complexes:
        """`apply` to a whole sky whose fields are multiplied, as scalars, by m^power / ⟨m³⟩."""
        assert self.masking is not None
        rows, grid = alm[: len(self.masking.fields)].copy(), self.masking.grid
        transform = HarmonicTransform(grid, alm_lmax(alm.shape[1]), 0)
        for field, mask in self.masking.masks.items():
            row = rows[self.masking.fields.index(field)]
            values = transform.synthesis(row[None])
            values *= mask**power * (4 * np.pi / np.sum(mask**3 * grid.pixel_area, dtype=float))
            row[:] = transform.quadrature(values)[0]
        return self.apply(rows)

    @cached_property
    def mask_overlaps(self) -> Floats:
        """⟨m_X m_Y⟩, by which the masks reduce each spectrum; shape (field, field)."""
        masks: list[Any] = [np.float32(1)] * self.inverse_beam.shape[1]
        if self.masking:
            masks = [self.masking.masks.get(name, masks[0]) for name in self.masking.fields]
        overlaps = [[(x * y).mean(dtype=float) for y in masks] for x in masks]
        return self.sky_fraction * np.array(overlaps)
