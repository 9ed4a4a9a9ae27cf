"""The maps that [experiment] names, read into a `Footprint`."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from xmodal.analysis.file import for_field
from xmodal.analysis.keys import Keys, Source
from xmodal.core.grid import healpix
from xmodal.core.types import POLARISATION, Arrays, Floats
from xmodal.errors import InputError
from xmodal.io.weights import read_weights
from xmodal.sky.footprint import Footprint, cover_gaps, hide
from xmodal.sky.masking import make_masking
from xmodal.sky.noise import pixel_variance, relative_variance

PixelSources = Mapping[str, Mapping[str, Source]]
"""By key of [experiment] and then by field."""

_PATTERNS: tuple[Literal["hits", "variance"], ...] = ("hits", "variance")
_SAMPLES = 2**16
_FAR_BELOW_MEAN = 0.3


def pixel_sources(keys: Keys) -> PixelSources:
    """The maps that [experiment] names. E and B share them, since they share Q and U."""
    found: dict[str, dict[str, Source]] = {}
    for key in ("mask", "hits", "variance"):
        table = getattr(keys.experiment, key)
        polarised = for_field(table, "E") or for_field(table, "B")
        own = {
            f: for_field(table, f) or (polarised if f in POLARISATION else None) for f in keys.names
        }
        found[key] = {field: source for field, source in own.items() if source}
    for field in found["hits"]:
        if field in found["variance"]:
            raise InputError(f"experiment: give hits or variance for {field}, not both")
        if not for_field(keys.experiment.noise, field):
            raise InputError(
                f"experiment.hits only shapes the noise of {field}; give experiment.noise"
            )
    return found


def read_footprint(
    sources: PixelSources,
    *gaps: Arrays,
    fields: tuple[str, ...],
    lmax: int,
    nside: int,
    hides_unhit: bool = False,
    **options: bool,
) -> Footprint:
    """Read the maps, and extend the masks over the data's `gaps`.

    With `hides_unhit`, they also hide the pixels that have no hits, or no variance above zero.
    """
    notes: list[str] = []

    def read(key: Any, field: str) -> Floats:
        source = sources[key][field]
        how: Any = {"column": source.column, "units": source.units, "ordering": source.ordering}
        pixels = read_weights(source.file, field, kind=key, key=f"experiment.{key}", **how)
        notes.extend(pixels.notes)
        return pixels.values

    grid, given = healpix(nside), {field: read("mask", field) for field in sources["mask"]}
    masks = make_masking(fields, lmax, grid, given).masks
    added = cover_gaps(masks, fields, grid.pixels, gaps)
    notes += [
        f"{n} unobserved pixels of the data are added to the mask of {f}." for f, n in added.items()
    ]
    for key in _PATTERNS if hides_unhit else ():
        for field in sources[key]:
            unknown = ~(pixel_variance(read(key, field), nside, kind=key) > 0)
            if count := hide(masks, field, unknown):
                notes.append(f"{count} pixels without {key} are added to the mask of {field}.")
    masks = {field: mask for field, mask in masks.items() if mask.min() < 1}
    masking = make_masking(fields, lmax, grid, masks, **options)
    patterns: dict[str, Floats] = {}
    white_power = {}
    for key in _PATTERNS:
        for field in sources[key]:
            pattern, power = relative_variance(read(key, field), nside, masks.get(field), kind=key)
            equal = (own for own in patterns.values() if np.array_equal(own, pattern))
            patterns[field], white_power[field] = next(equal, pattern), power or 0.0
            if key == "hits":
                notes += _note_shallow_rim(pattern, masks.get(field), field)
    return Footprint(masking, patterns, white_power, bool(added), tuple(dict.fromkeys(notes)))


def _note_shallow_rim(pattern: Floats, mask: Floats | None, field: str) -> list[str]:
    """Surveys quote the depth of their centre, which a few shallow pixels leave far behind."""
    step = max(pattern.size // _SAMPLES, 1) | 1
    seen = pattern[::step] if mask is None else pattern[::step][mask[::step] > 0]
    if not seen.size or (median := np.median(seen)) > _FAR_BELOW_MEAN:
        return []
    return [
        f"{field}: experiment.noise is the rms over all unmasked pixels, shallow ones too. The "
        f"median pixel is taken to have {median**0.5:.2g} of it, and the deepest "
        f"{seen.min() ** 0.5:.2g}."
    ]
