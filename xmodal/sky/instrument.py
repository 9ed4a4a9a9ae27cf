"""The instrument: the linear map from a sky to data, and the noise that it adds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from xmodal.core.alm import alm_indices, alm_lmax, resize_alm
from xmodal.core.covariance import square_root
from xmodal.core.grids.grid import Grid
from xmodal.core.types import POLARISATION, Bools, Complexes, Floats, Precision
from xmodal.sky.filtering import Filter, filter_maps
from xmodal.sky.maps import analyse, synthesise
from xmodal.sky.model import SkyModel
from xmodal.sky.noise import add_noise

Data = Complexes | Mapping[str, Floats]
"""Maps by name, or multipoles (field, lm) of the whole sky; in µK, with the beam."""

_LEAST_MARGIN = 128  # multipoles beyond lmax


@dataclass(frozen=True, eq=False)
class Instrument:
    """What turns a sky into data.

    The beam and any even noise are diagonal in ℓ, so skies are drawn with them from the start.

    Parameters
    ----------
    grid
        Of the maps, if there are any.
    noise_pattern
        For each field whose noise is uneven, its variance over the mean.
    is_cut
        Whether a part of the sky is masked, or is given less weight than another.
    stokes
        Whether E and B are mapped as Q and U, rather than as scalars.
    filter
        What the maps go through, noise and all.
    gives_alms
        Whether the filtered maps are then reduced to the multipoles in use, before any mask.
    precision
        Of the maps.
    open_rings
        The rings that the masks do not hide whole, or None for all.
    coarser
        The grids of the fields that are not on `grid`.
    is_null
        Whether skies are drawn without signal.
    """

    model: SkyModel
    grid: Grid | None = None
    noise_pattern: Mapping[str, Floats] = field(default_factory=dict)
    is_cut: bool = False
    stokes: bool = True
    filter: Filter | None = None
    gives_alms: bool = False
    precision: Precision = "double"
    open_rings: Bools | None = None
    coarser: Mapping[str, Grid] = field(default_factory=dict)
    is_null: bool = False

    @cached_property
    def sky_model(self) -> SkyModel:
        """The model of what the data hold."""
        return replace(self.model, signal=0 * self.model.signal) if self.is_null else self.model

    @property
    def mixes_multipoles(self) -> bool:
        """Whether signal can move from one ℓ to another on its way to the estimator."""
        return self.is_cut or self.filter is not None

    def observe(
        self, alm: Complexes, rng: np.random.Generator | None = None, *, threads: int = 1
    ) -> Data:
        """The data of a sky (field, lm), with uneven noise from `rng` if that is given.

        Where pixels would change nothing, the multipoles are the data.
        """
        if self.filter and self.gives_alms and self.grid:
            model, maps = self.model, self.make_maps(alm, rng, threads=threads)
            alm = analyse(maps, model.used_fields, self.grid, model.lmax, precision=self.precision)
            alm *= alm_indices(model.lmax)[0] <= np.array(model.ranges)[:, 1:]
            return replace(self, filter=None).observe(alm, threads=threads)
        if self.mixes_multipoles or (rng and self.noise_pattern):
            rings = None if self.filter else self.open_rings
            return self.make_maps(alm, rng, threads=threads, rings=rings)
        return alm

    def make_maps(
        self, alm: Complexes, rng: np.random.Generator | None = None, **options: Any
    ) -> dict[str, Floats]:
        """`observe`, always as maps; the `options` are those of `HarmonicTransform`."""
        options |= {"stokes": self.stokes, "precision": self.precision}
        maps: dict[str, Floats] = {}
        for grid, rows in self.groups(len(alm)):
            fields, end = [self.model.fields[row] for row in rows], grid.highest_ell
            own = alm if len(rows) == len(alm) else alm[rows]
            own = resize_alm(own, end) if end < alm_lmax(own.shape[1]) else own
            maps |= synthesise(own, fields, grid, **options)
            if rng and self.noise_pattern:
                power = dict(zip(fields, self.model.noise[: end + 1, rows].T, strict=True))
                add_noise(maps, rng, fields, grid, power, self._patterns, **options)
        return filter_maps(self.filter, maps) if self.filter else maps

    def groups(self, count: int) -> list[tuple[Grid, list[int]]]:
        """Each grid, and which of the first `count` fields of the model are on it."""
        assert self.grid is not None
        grids = [self.coarser.get(name, self.grid) for name in self.model.fields[:count]]
        return [
            (grid, [row for row, own in enumerate(grids) if own.pixels == pixels])
            for pixels, grid in {own.pixels: own for own in grids}.items()
        ]

    @cached_property
    def even_model(self) -> SkyModel:
        """That, without the noise that is drawn in pixels."""
        is_even = [name not in self._patterns for name in self.model.fields]
        return replace(self.sky_model, noise=self.model.noise * is_even)

    @cached_property
    def root(self) -> Floats:
        """The square root of the covariance that skies are drawn with, (ℓ, field, field).

        A signal far beyond lmax hardly leaks below it. Noise does, so all of it is drawn.
        """
        model, lmax = self.even_model, self.model.lmax
        is_signal = self.noise_pattern and not model.noise.any()
        end = lmax + max(32 + lmax // 8, _LEAST_MARGIN) + 1 if is_signal else None
        return square_root(model.covariance[:end])

    @cached_property
    def _patterns(self) -> dict[str, Floats]:
        """`noise_pattern` of each field that is simulated: E and B share theirs."""
        own = dict(self.noise_pattern)
        shared = own.get("E", own.get("B"))
        return own if shared is None else dict.fromkeys(POLARISATION, shared) | own
