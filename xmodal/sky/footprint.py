"""What varies over the sky: masks, unobserved pixels and the pattern of the noise."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xmodal.core.grids.pixels import Pixelisation
from xmodal.core.grids.resampling import resample
from xmodal.core.modes import all_triplets
from xmodal.core.spectra import Coverage
from xmodal.core.types import Arrays, Bools, Floats
from xmodal.remarks import Remark
from xmodal.sky.depth import depth_patches, typical_noise
from xmodal.sky.masking import Masking
from xmodal.sky.patches import patches, sky_fractions

_EVEN = 1e-5  # a pattern that varies by less is constant but for rounding


@dataclass(frozen=True, eq=False)
class Footprint:
    """The masks, with each field's noise variance over its mean.

    `white_power` is the N_ℓ in µK² that variance maps imply. `has_gaps` says whether some pixels
    are masked only because the data do not cover them.
    """

    masking: Masking
    noise_pattern: dict[str, Floats]
    white_power: dict[str, float]
    has_gaps: bool
    notes: tuple[Remark, ...]

    @property
    def is_uniform(self) -> bool:
        """Whether the sky is whole and the noise even, so that nothing need be done in pixels."""
        return not self.masking.masks and not self.noise_pattern

    @cached_property
    def uneven_fields(self) -> set[str]:
        """Those whose noise really varies over the observed sky."""
        return {
            field
            for field, pattern in self.noise_pattern.items()
            if np.ptp(pattern) > _EVEN  # it is 1 where it is hidden
        }

    @property
    def varies(self) -> bool:
        """Whether some part of the sky is observed less well than another."""
        return bool(self.masking.masks or self.uneven_fields)

    def depth(self, field: str) -> Floats:
        """A map of the mask over the relative variance of the noise."""
        depth = np.ones(self.masking.parts[field].grid.pixels, np.float32)
        depth *= self.masking.masks.get(field, 1)
        with np.errstate(divide="ignore"):
            return np.divide(depth, self.noise_pattern.get(field, 1), out=depth)

    def coverage(self) -> Coverage:
        """The sky fractions, and patches that stand for the whole."""
        if self.is_uniform:
            return Coverage.uniform(len(self.masking.fields))
        masks, patterns = map(self._on_finest, (self.masking.masks, self.noise_pattern))
        return Coverage(self._sky_fractions(), *patches(masks, patterns, self.masking.grid))

    def optimal_coverage(self, limit: int = 8) -> Coverage:
        """The same for optimal weighting, with at most `limit` patches."""
        depths = (self.masking.on_finest(self.depth(field)) for field in self.masking.fields)
        found = depth_patches(depths, self.masking.grid, limit)
        return Coverage(self._sky_fractions(), *found, typical_noise(*found))

    def seen_by_ring(self) -> Floats:
        """The area (field, ring) that is observed, with the weight m³ that it has in fNL."""
        grid, masks = self.masking.grid, self._on_finest(self.masking.masks)
        sums = (
            grid.size if own is None else np.add.reduceat(own**3, grid.start, dtype=float)
            for own in masks
        )
        return grid.area * np.array(list(sums))

    def _on_finest(self, maps: Mapping[str, Floats]) -> list[Floats | None]:
        masking = self.masking
        return [masking.on_finest(maps[f]) if f in maps else None for f in masking.fields]

    def _sky_fractions(self) -> Floats:
        masks = self._on_finest(self.masking.masks)
        triplets = tuple(np.transpose(all_triplets(len(masks))))
        return sky_fractions(masks, self.masking.grid)[triplets]


def fit_mask(mask: Floats, source: Pixelisation, target: Pixelisation) -> Floats:
    """A mask on the `target`'s grid. A binary one keeps only the pixels that it leaves whole."""
    fitted = resample(mask, source, target, outside=0)
    return np.floor(fitted) if fitted is not mask and ((mask == 0) | (mask == 1)).all() else fitted


def find_gaps(maps: Mapping[str, Floats], fields: Sequence[str]) -> Arrays:
    """The runs of pixels in each field that are unobserved."""
    gaps = {}
    for field in fields:
        own = [maps[field]] if field in maps else [maps["Q"], maps["U"]]
        gaps[f"{field} unobserved"] = _to_runs(np.any([np.isnan(m) for m in own], axis=0))
    return gaps


def cover_gaps(
    masks: dict[str, Floats], sizes: Mapping[str, int], gaps: Iterable[Arrays]
) -> dict[str, int]:
    """Extend `masks` over the gaps, and count the pixels that this adds to each.

    `sizes` are the numbers of pixels of all fields.
    """
    added: dict[str, int] = {}
    for runs, (field, size) in itertools.product(gaps, sizes.items()):
        if not (changes := runs[f"{field} unobserved"]).size:
            continue
        if count := hide(masks, field, _from_runs(changes, size)):
            added[field] = added.get(field, 0) + count
    return added


def hide(masks: dict[str, Floats], field: str, pixels: Bools) -> int:
    """Add some pixels to the mask of a field, and count those that it left open."""
    mask = masks.get(field, np.float32(1))
    if count := np.count_nonzero(lost := (mask > 0) & pixels):
        masks[field] = np.where(lost, np.float32(0), mask)
    return int(count)


def _to_runs(flags: Bools) -> Any:
    """The indices at which `flags` changes, starting from false."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False))


def _from_runs(changes: Any, size: int) -> Bools:
    toggles = np.zeros(size + 1, bool)
    toggles[changes] = True
    return np.logical_xor.accumulate(toggles)[:-1]
