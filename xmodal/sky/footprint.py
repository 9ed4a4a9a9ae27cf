"""What varies over the sky: masks, unobserved pixels and the pattern of the noise."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmodal.core.modes import all_triplets
from xmodal.core.spectra import Coverage
from xmodal.core.types import Arrays, Bools, Floats
from xmodal.sky.masking import Masking
from xmodal.sky.patches import patches, sky_fractions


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
    notes: tuple[str, ...]

    @property
    def is_uniform(self) -> bool:
        """Whether the sky is whole and the noise even, so that nothing need be done in pixels."""
        return not self.masking.masks and not self.noise_pattern

    def coverage(self) -> Coverage:
        """The sky fractions, and patches that stand for the whole."""
        fields = self.masking.fields
        if self.is_uniform:
            return Coverage.uniform(len(fields))
        masks = [self.masking.masks.get(field) for field in fields]
        fractions = sky_fractions(masks)[tuple(np.transpose(all_triplets(len(fields))))]
        return Coverage(fractions, *patches(masks, [self.noise_pattern.get(f) for f in fields]))


def find_gaps(maps: Mapping[str, Floats], fields: Sequence[str]) -> Arrays:
    """The runs of pixels in each field that are unobserved."""
    gaps = {}
    for field in fields:
        own = [maps[field]] if field in maps else [maps["Q"], maps["U"]]
        gaps[f"{field} unobserved"] = _to_runs(np.any([np.isnan(m) for m in own], axis=0))
    return gaps


def cover_gaps(
    masks: dict[str, Floats], fields: Sequence[str], size: int, gaps: Iterable[Arrays]
) -> dict[str, int]:
    """Extend `masks` over the gaps, and count the pixels that this adds to each."""
    added: dict[str, int] = {}
    for runs, field in itertools.product(gaps, fields):
        if not (changes := runs[f"{field} unobserved"]).size:
            continue
        mask = masks.get(field, np.float32(1))
        if (lost := (mask > 0) & _from_runs(changes, size)).any():
            added[field] = added.get(field, 0) + int(lost.sum())
            masks[field] = np.where(lost, np.float32(0), mask)
    return added


def _to_runs(flags: Bools) -> Any:
    """The indices at which `flags` changes, starting from false."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False))


def _from_runs(changes: Any, size: int) -> Bools:
    toggles = np.zeros(size + 1, bool)
    toggles[changes] = True
    return np.logical_xor.accumulate(toggles)[:-1]
