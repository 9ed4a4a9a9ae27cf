"""What varies over the sky: masks, unobserved pixels and the pattern of the noise."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from xmodal.core.coverage import Coverage
from xmodal.core.modes import all_triplets
from xmodal.core.types import Bools, Floats
from xmodal.errors import InputError
from xmodal.io.checkpoints import Arrays, digest
from xmodal.io.weights import read_weights
from xmodal.pipeline.analysis import for_field
from xmodal.pipeline.schema import Analysis, Source
from xmodal.pipeline.sources import SkyFile
from xmodal.sky.healpix import POLARISATION
from xmodal.sky.noise import relative_variance
from xmodal.sky.observer import Observer, make_observer
from xmodal.sky.patches import patches, sky_fractions

PIXEL_KEYS = ("mask", "hits", "variance")

PixelSources = Mapping[str, Mapping[str, Source]]
"""By key of [experiment] and then by field."""


@dataclass(frozen=True, eq=False)
class Footprint:
    """The treatment of every map, with each field's noise variance over its mean.

    `white_power` is the N_ℓ in µK² that variance maps imply. `added` counts each field's pixels
    that are masked only because the data do not cover them. `stokes` is false if E and B come as
    scalar maps.
    """

    observer: Observer
    relative: dict[str, Floats]
    white_power: dict[str, float]
    added: dict[str, int]
    stokes: bool
    notes: tuple[str, ...]

    @property
    def is_uniform(self) -> bool:
        """Whether the sky is whole and the noise even, so that nothing need be done in pixels."""
        return not self.observer.masks and not self.relative

    def mask_overlaps(self) -> Floats:
        """⟨m_X m_Y⟩, shape (field, field)."""
        masks = [self.observer.masks.get(field, np.float32(1)) for field in self.observer.fields]
        return np.array([[(x * y).mean(dtype=float) for y in masks] for x in masks])

    def summary(self) -> Arrays:
        """What the rest of the analysis needs to know, as small arrays."""
        fields = self.observer.fields
        masks = [self.observer.masks.get(field) for field in fields]
        coverage = Coverage.uniform(len(fields))
        if not self.is_uniform:
            fractions = sky_fractions(masks)[tuple(np.transpose(all_triplets(len(fields))))]
            coverage = Coverage(fractions, *patches(masks, [self.relative.get(f) for f in fields]))
        return {
            **asdict(coverage),
            "white_power": np.array([self.white_power.get(field, 0.0) for field in fields]),
            "is_uniform": np.array(self.is_uniform),
            "added": np.array(digest(self.observer.masks) if self.added else ""),
            "notes": np.array(self.notes, str),
        }


def pixel_sources(analysis: Analysis) -> PixelSources:
    """The maps that [experiment] names. E and B share them, since they share Q and U."""
    found: dict[str, dict[str, Source]] = {}
    for key in PIXEL_KEYS:
        table = getattr(analysis.experiment, key)
        polarised = for_field(table, "E") or for_field(table, "B")
        own = {
            f: for_field(table, f) or (polarised if f in POLARISATION else None)
            for f in analysis.names
        }
        found[key] = {field: source for field, source in own.items() if source}
    for field in found["hits"]:
        if field in found["variance"]:
            raise InputError(f"experiment: give hits or variance for {field}, not both")
        if not for_field(analysis.experiment.noise, field):
            raise InputError(
                f"experiment.hits only shapes the noise of {field}; give experiment.noise"
            )
    return found


def find_gaps(sky: SkyFile, fields: Sequence[str]) -> Arrays:
    """The runs of pixels in each field that are unobserved."""
    maps, gaps = sky.read_maps(fields).components, {}
    for field in fields:
        own = [maps[field]] if field in maps else [maps["Q"], maps["U"]]
        gaps[f"{field} unobserved"] = _to_runs(np.any([np.isnan(m) for m in own], axis=0))
    return gaps


def make_footprint(
    fields: tuple[str, ...],
    lmax: int,
    nside: int,
    sources: PixelSources,
    gaps: Iterable[Arrays],
    *,
    inpaint: bool,
    purify_b: bool,
    stokes: bool,
) -> Footprint:
    """Read the maps of [experiment], and extend the masks over the `gaps` of the data maps."""
    notes: list[str] = []

    def read(key: Any, field: str) -> Floats:
        source = sources[key][field]
        pixels = read_weights(
            source.file, field, column=source.column, kind=key, units=source.units,
            ordering=source.ordering, key=f"experiment.{key}",
        )  # fmt: skip
        notes.extend(pixels.notes)
        return pixels.values

    given = {field: read("mask", field) for field in sources["mask"]}
    masks = make_observer(fields, lmax, nside, given).masks
    added = _cover_gaps(masks, fields, 12 * nside**2, gaps)
    notes += [
        f"{n} unobserved pixels of the data are added to the mask of {f}." for f, n in added.items()
    ]
    masks = {field: mask for field, mask in masks.items() if mask.min() < 1}
    observer = make_observer(fields, lmax, nside, masks, inpaint=inpaint, purify_b=purify_b)
    relative: dict[str, Floats] = {}
    white_power = {}
    for key in ("hits", "variance"):
        for field in sources[key]:
            pattern, power = relative_variance(read(key, field), nside, masks.get(field), kind=key)
            relative[field] = next(
                (r for r in relative.values() if np.array_equal(r, pattern)), pattern
            )
            white_power[field] = power or 0.0
    return Footprint(observer, relative, white_power, added, stokes, tuple(dict.fromkeys(notes)))


def _cover_gaps(
    masks: dict[str, Floats], fields: Sequence[str], size: int, gaps: Iterable[Arrays]
) -> dict[str, int]:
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
