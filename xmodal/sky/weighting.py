"""The weighting: the linear map from data to the multipoles that the estimator takes."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xmodal.core.alm import alm_lmax, resize_alm, scale_fields
from xmodal.core.sht.transform import HarmonicTransform
from xmodal.core.types import Arrays, Complexes, Floats
from xmodal.sky.instrument import Data, Instrument
from xmodal.sky.masking import Masking
from xmodal.sky.optimal.weights import OptimalWeights


@dataclass(frozen=True, eq=False)
class Weighting:
    """Gives the a of ā = C⁻¹a in Eq. (3.18), where C is that of the full sky, Eq. (5.7).

    Isotropic weighting masks the data and divides out the beam. Optimal weighting returns C times
    its own ā, so that nothing after it need differ.

    Parameters
    ----------
    inverse_beam
        Zero outside each field's range, shape (ℓ, field).
    masking
        What is done to maps, if there are any.
    sky_fraction
        That of multipoles which the user has masked beforehand.
    optimal
        What weighs maps, if not the `masking`.
    """

    inverse_beam: Floats
    masking: Masking | None = None
    sky_fraction: float = 1.0
    optimal: OptimalWeights | None = None

    def apply(self, data: Data, *, threads: int = 1, overwrite: bool = False) -> Complexes:
        """Beam-deconvolved multipoles (field, lm) in µK, of the fields in use in their ranges.

        With `overwrite`, maps may be used up.
        """
        alm: Complexes = self.weigh(data, threads=threads, overwrite=overwrite)["alm"]
        return alm

    def weigh(self, data: Data, *, threads: int = 1, overwrite: bool = False) -> Arrays:
        """`apply` as "alm", with the "residual" and the "misfit" of any solve."""
        if isinstance(data, Mapping):
            assert self.masking is not None
            if self.optimal:
                maps = self.masking.observed_maps(data, overwrite=overwrite)
                found = self.optimal.solve(maps, threads=threads)
                return {name: np.asarray(own) for name, own in found._asdict().items()}
            data = self.masking.analyse(data, threads=threads, overwrite=overwrite)
        lmax, fields = len(self.inverse_beam) - 1, self.inverse_beam.shape[1]
        alm = np.asarray(resize_alm(data[:fields], lmax), complex)
        alm = scale_fields(self.inverse_beam, alm)
        return {"alm": np.vstack([alm, alm[self._repeated]]) if self._repeated else alm}

    @property
    def rows(self) -> int:
        """How many `apply` gives: the fields in use, then any that are also weighed apart."""
        return self.inverse_beam.shape[1] + len(self._repeated)

    def without_subsets(self) -> "Weighting":
        """The weighting that gives the fields in use, and no more."""
        return replace(self, optimal=self.optimal and replace(self.optimal, subsets=()))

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
        """`apply` to a whole sky whose fields are multiplied, as scalars, by m^power / ⟨m³⟩.

        With optimal weighting m is the local weight, scaled to the ⟨m³⟩ of the mask.
        """
        masking = self.masking
        assert masking is not None
        rows, grid = alm[: len(masking.fields)].copy(), masking.grid
        fields = masking.fields if self.optimal else list(masking.masks)
        if chosen := [masking.fields.index(field) for field in fields]:
            options: Any = {"precision": masking.precision, "rings": masking.open_rings}
            transform = HarmonicTransform(grid, alm_lmax(alm.shape[1]), **options)
            maps = transform.synthesis(rows[chosen])
            for values, field, index in zip(maps, fields, chosen, strict=True):
                mask, fraction = self._masks[index], self._fractions[index]
                if self.optimal:
                    last = np.flatnonzero(self.inverse_beam[:, index])[-1]
                    mask = masking.on_finest(self.optimal.gain(field, last))
                    mask *= (fraction / grid.mean(mask * mask * mask)) ** (1 / 3)
                for _ in range(1 if mask.dtype == np.uint8 else power):  # which is binary
                    values *= mask
            rows[chosen] = transform.quadrature(maps) / self._fractions[chosen, None]
        return self.apply(rows)

    @cached_property
    def mask_overlaps(self) -> Floats:
        """⟨m_X m_Y⟩, by which the masks reduce each spectrum; shape (field, field)."""
        overlaps = np.ones((self.inverse_beam.shape[1],) * 2)
        if self.masking:
            for (row, x), (column, y) in itertools.product(enumerate(self._masks), repeat=2):
                if np.ndim(x) or np.ndim(y):
                    overlaps[row, column] = self.masking.grid.mean(x * y)
        return self.sky_fraction * overlaps

    @property
    def _repeated(self) -> list[int]:
        return [row for rows, _ in self.optimal.subsets for row in rows] if self.optimal else []

    @cached_property
    def _masks(self) -> list[Any]:
        """Of each field, on one grid; 1 where there is none."""
        assert self.masking is not None
        masks, one = self.masking.masks, np.float32(1)
        return [
            self.masking.on_finest(masks[f]) if f in masks else one for f in self.masking.fields
        ]

    @cached_property
    def _fractions(self) -> Floats:
        """⟨m³⟩ of each field."""
        assert self.masking is not None
        grid = self.masking.grid
        return np.array([grid.mean(m * m * m) if np.ndim(m) else 1.0 for m in self._masks])
