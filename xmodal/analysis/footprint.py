"""The maps that [experiment] names, read into a `Footprint`."""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, Literal

import numpy as np

from xmodal.analysis.file import for_field
from xmodal.analysis.keys import Keys, Source
from xmodal.core.grids.pixels import Car, Pixels
from xmodal.core.types import POLARISATION, Arrays, Floats
from xmodal.errors import InputError
from xmodal.io.maps.masks import Weights, read_weights
from xmodal.remarks import Remark, note, warning
from xmodal.sky.footprint import Footprint, cover_gaps, fit_mask, hide
from xmodal.sky.masking import make_masking
from xmodal.sky.noise import local_power, relative_variance

PixelSources = Mapping[str, Mapping[str, Source]]
"""By key of [experiment] and then by field."""

_PATTERNS: tuple[Literal["hits", "variance"], ...] = ("hits", "variance")
_OPTIONS = ("column", "hdu", "form", "units", "ordering")
_UNSTATED_FRAME = (
    "experiment.{key}: HEALPix and CAR are mixed, and the HEALPix input states no coordinate "
    "system. It is taken to be that of the image; COORDSYS in its header settles this."
)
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
    limits: Mapping[str, int],
    mapped_on: Pixels,
    skies_have_frame: bool = True,
    beside_nested: bool = False,
    hides_unhit: bool = False,
    **options: bool,
) -> Footprint:
    """Read the maps, and extend the masks over the data's `gaps` and all beyond an image.

    `limits` has each field's lmax. With `hides_unhit`, and on an image, the masks also hide the
    pixels that have no hits, or no variance above zero.
    """
    notes: list[Remark] = []
    fields, finest = tuple(limits), mapped_on.finest
    grids, is_image = {f: mapped_on.of(f).grid for f in fields}, isinstance(finest, Car)

    def read(key: Any, field: str) -> Iterator[Weights]:
        for part in sources[key][field].parts:
            how: Any = {name: getattr(part, name) for name in _OPTIONS} | {
                "beside_nested": beside_nested
            }
            found = read_weights(
                part.file, field, kind=key, key=f"experiment.{key}", onto=finest, **how
            )
            notes.extend(found.notes)
            is_mixed = is_image != isinstance(found.pixelisation, Car)
            if is_mixed and not (found.coordinates and skies_have_frame):
                notes.append(warning("frame-not-stated", _UNSTATED_FRAME.format(key=key)))
            yield found

    def mask_of(field: str) -> Floats:
        target = mapped_on.of(field)
        factors = (fit_mask(own.values, own.pixelisation, target) for own in read("mask", field))
        return reduce(np.multiply, factors)

    def power_of(key: Any, field: str) -> Floats:
        (found,) = read(key, field)
        return local_power(found.values, found.pixelisation, mapped_on.of(field), kind=key)

    masks = {field: mask_of(field) for field in sources["mask"]}
    if isinstance(finest, Car) and not finest.is_whole:
        beyond = finest.from_image(np.ones((finest.rows, finest.columns), np.float32)) == 0
        for field in fields:
            hide(masks, field, beyond)
    for key in _PATTERNS if hides_unhit or is_image else ():
        for field in sources[key]:
            if count := hide(masks, field, ~(power_of(key, field) > 0)):
                notes.append(
                    note(
                        "unhit-pixels-masked",
                        f"{count} pixels without {key} are added to the mask of {field}.",
                    )
                )
    added = cover_gaps(masks, {field: grid.pixels for field, grid in grids.items()}, gaps)
    notes += [
        note(
            "unobserved-pixels-masked",
            f"{n} unobserved pixels of the data are added to the mask of {f}.",
        )
        for f, n in added.items()
    ]
    masks = {field: mask for field, mask in masks.items() if mask.min() < 1}
    coarser = {
        field: (grids[field], max(limits[f] for f in fields if mapped_on.of(f) == own))
        for field, own in mapped_on.coarser.items()
    }
    masking = make_masking(
        fields, max(limits.values()), finest.grid, masks, coarser=coarser, **options
    )
    patterns: dict[str, Floats] = {}
    white_power = {}
    for key in _PATTERNS:
        for field in sources[key]:
            mask = masks.get(field)
            pattern, power = relative_variance(power_of(key, field), grids[field], mask, kind=key)
            equal = (own for own in patterns.values() if np.array_equal(own, pattern))
            patterns[field], white_power[field] = next(equal, pattern), power or 0.0
            if key == "hits":
                notes += _note_shallow_rim(pattern, mask, field)
    if (level := white_power.get("T")) and level in map(white_power.get, POLARISATION):
        notes.append(
            note(
                "polarisation-variance-like-t",
                "Q and U have the same variance as T; most experiments give them twice that.",
            )
        )
    return Footprint(masking, patterns, white_power, bool(added), tuple(dict.fromkeys(notes)))


def _note_shallow_rim(pattern: Floats, mask: Floats | None, field: str) -> list[Remark]:
    """Surveys quote the depth of their centre, which a few shallow pixels leave far behind."""
    step = max(pattern.size // _SAMPLES, 1) | 1
    seen = pattern[::step] if mask is None else pattern[::step][mask[::step] > 0]
    if not seen.size or (median := np.median(seen)) > _FAR_BELOW_MEAN:
        return []
    return [
        note(
            "shallow-rim",
            "experiment.noise is the rms over all unmasked pixels, shallow ones too. The "
            f"median pixel is taken to have {median**0.5:.2g} of it, and the deepest "
            f"{seen.min() ** 0.5:.2g}.",
            field,
        )
    ]
