"""The masks and noise maps that [experiment] names, and how they are read into a `Footprint`."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from xmodal.analysis.keys import Keys
from xmodal.analysis.sources import Source, for_field
from xmodal.core.frames import Rotation
from xmodal.core.grids.pixels import Car, Pixels
from xmodal.core.observables import UNDECLARED, Observables
from xmodal.core.types import POLARISATION, Arrays, Floats
from xmodal.errors import InputError
from xmodal.io.labelled.skies import LabelledSky
from xmodal.io.labelled.sources import LabelledInput, only_sky
from xmodal.io.maps.masks import Weights, read_weights
from xmodal.io.maps.pixel_table import PixelTable
from xmodal.io.maps.pixels import open_pixels
from xmodal.io.maps.weight_columns import WeightKind
from xmodal.remarks import Remark, note, warning
from xmodal.sky.footprint import Footprint, cover_gaps, fit_mask, hide
from xmodal.sky.masking import Masking, make_masking
from xmodal.sky.noise import NoiseMapKind, local_power, relative_variance

_KINDS: tuple[WeightKind, ...] = ("mask", "hits", "variance")
_SAMPLED_PIXELS = 2**16  # for the median of a noise pattern
_FAR_BELOW_MEAN = 0.3  # a median noise variance, over the mean, that deserves a note


class NamedMap(NamedTuple):
    """A mask or a noise map of one field, and the key of [experiment] that names it."""

    kind: WeightKind
    field: str
    source: Source

    def open(self) -> PixelTable:
        """Return what its header says, without reading its pixels."""
        source = self.source
        key = f"experiment.{self.kind}"
        return open_pixels(
            source.file, hdu=source.hdu, ordering=source.ordering, key=key, need_ordering=False
        )


class NoiseMap(NamedTuple):
    """A map of the hits or the noise variance of one field."""

    kind: NoiseMapKind
    field: str
    source: Source


@dataclass(frozen=True)
class PixelSources:
    """The masks and noise maps that [experiment] names, each by field, for the fields with one.

    No field has both `hits` and `variance`. If any of the maps has to be rotated, `rotated_to` is
    the frame of the skies, and `is_frame_of_alms` says if only headers of a_ℓm state it.
    """

    mask: Mapping[str, Source]
    hits: Mapping[str, Source]
    variance: Mapping[str, Source]
    rotated_to: str | None = None
    is_frame_of_alms: bool = False

    @property
    def is_empty(self) -> bool:
        """Whether there is neither a mask nor a noise map."""
        return not (self.mask or self.noise_maps)

    @property
    def noise_maps(self) -> list[NoiseMap]:
        """The maps that make the noise inhomogeneous: all hits, and then all variances."""
        hits = [NoiseMap("hits", field, source) for field, source in self.hits.items()]
        variances = [NoiseMap("variance", field, source) for field, source in self.variance.items()]
        return hits + variances

    def files(self) -> Iterator[NamedMap]:
        """Yield every file or array, for every field. Each factor of a mask comes separately."""
        for field, mask in self.mask.items():
            for factor in mask.parts:
                yield NamedMap("mask", field, factor)
        for noise_map in self.noise_maps:
            yield NamedMap(*noise_map)

    @property
    def labelled_skies(self) -> list[LabelledSky]:
        """The maps that are labelled, each once."""
        files = (named.source.file for named in self.files())
        return list(dict.fromkeys(file for file in files if isinstance(file, LabelledSky)))

    def with_files(self, convert: Callable[[Any, WeightKind], Any]) -> "PixelSources":
        """Return the maps with each file or array replaced by `convert(file, kind)`."""

        def converted(source: Source, kind: WeightKind) -> Source:
            return source.with_parts(
                lambda part: part.model_copy(update={"file": convert(part.file, kind)})
            )

        mask, hits, variance = (
            {field: converted(source, kind) for field, source in getattr(self, kind).items()}
            for kind in _KINDS
        )
        return replace(self, mask=mask, hits=hits, variance=variance)

    def of_field(self, field: str) -> "PixelSources":
        """Return the maps of one field alone."""

        def select(sources: Mapping[str, Source]) -> dict[str, Source]:
            return {field: sources[field]} if field in sources else {}

        return replace(
            self, mask=select(self.mask), hits=select(self.hits), variance=select(self.variance)
        )


def pixel_sources(keys: Keys) -> PixelSources:
    """Return the masks and noise maps that [experiment] names for the fields in use."""
    experiment = keys.experiment
    sources = PixelSources(
        mask=_by_field_in_use(experiment.mask, keys),
        hits=_by_field_in_use(experiment.hits, keys),
        variance=_by_field_in_use(experiment.variance, keys),
    ).with_files(_open_if_labelled)
    for field in sources.hits:
        if field in sources.variance:
            raise InputError(f"experiment: give hits or variance for {field}, not both")
        if not for_field(experiment.noise, field):
            raise InputError(
                f"experiment.hits only shapes the noise of {field}; give experiment.noise"
            )
    return sources


def _open_if_labelled(file: Any, kind: WeightKind) -> Any:
    return only_sky(file, f"experiment.{kind}") if isinstance(file, LabelledInput) else file


def _by_field_in_use(table: Mapping[str, Source], keys: Keys) -> dict[str, Source]:
    """Return the map of each field that has one. E and B share theirs, as they share Q and U."""
    sources = {}
    for field in keys.names:
        candidates = (
            for_field(table, name) for name in (field, *keys.observables.of(field).fields)
        )
        source = next(filter(None, candidates), None)
        if source is not None:
            sources[field] = source
    return sources


def read_footprint(
    sources: PixelSources,
    *gaps: Arrays,
    limits: Mapping[str, int],
    mapped_on: Pixels,
    skies_have_frame: bool = True,
    beside_nested: bool = False,
    hides_unhit: bool = False,
    inpaint: bool | Collection[str] = False,
    purify_b: bool = False,
    observables: Observables = UNDECLARED,
) -> Footprint:
    """Read the masks and noise maps, and extend the masks over all that is not observed.

    Parameters
    ----------
    gaps
        The result of `find_gaps` for each sky of the data.
    limits
        The lmax of each field.
    mapped_on
        The pixels that all maps are brought to. Whatever lies beyond a CAR image is masked.
    skies_have_frame
        Whether the data state their coordinate system.
    beside_nested
        Whether any sky map is NESTED, so that these may be so too.
    hides_unhit
        Whether to mask the pixels that have no hits, or no variance above zero. On a CAR image
        they always are.
    inpaint, purify_b, observables
        The options of `make_masking`.
    """
    notes: list[Remark] = []
    reader = _MapReader(mapped_on, sources, skies_have_frame, beside_nested, observables, notes)

    masks = {field: reader.read_mask(field, source) for field, source in sources.mask.items()}
    _mask_beyond_image(masks, tuple(limits), mapped_on)
    if hides_unhit or isinstance(mapped_on.finest, Car):
        for noise_map in sources.noise_maps:
            _mask_unhit_pixels(masks, noise_map, reader)
    pixel_counts = {field: mapped_on.of(field).grid.pixels for field in limits}
    gap_counts = cover_gaps(masks, pixel_counts, gaps)
    for field, count in gap_counts.items():
        fact = f"{count} unobserved pixels of the data are added to the mask of {field}."
        notes.append(note("unobserved-pixels-masked", fact))
    masks = {field: mask for field, mask in masks.items() if mask.min() < 1}
    masking = _make_masking(
        masks, limits, mapped_on, inpaint=inpaint, purify_b=purify_b, observables=observables
    )

    patterns, white_power = _read_noise_patterns(sources, masks, reader)
    return Footprint(
        masking=masking,
        noise_pattern=patterns,
        white_power=white_power,
        has_gaps=bool(gap_counts),
        notes=tuple(dict.fromkeys(notes)),
    )


def remarks_on_noise_maps(
    sources: PixelSources, mapped_on: Pixels, observables: Observables = UNDECLARED
) -> list[Remark]:
    """Read the maps of hits and variance, and return only the remarks on how they were read."""
    reader = _MapReader(
        mapped_on,
        sources,
        skies_have_frame=True,
        beside_nested=False,
        observables=observables,
        notes=[],
    )
    for noise_map in sources.noise_maps:
        reader.read_noise_power(noise_map)
    return reader.notes


@dataclass(frozen=True)
class _MapReader:
    """Reads masks and noise maps onto the pixels of an analysis, and adds to `notes` as it does.

    The other attributes are as in `read_footprint`.
    """

    mapped_on: Pixels
    sources: PixelSources
    skies_have_frame: bool
    beside_nested: bool
    observables: Observables
    notes: list[Remark]

    def read_mask(self, field: str, source: Source) -> Floats:
        """Return a field's mask: the product of its factors, each resampled first."""
        target = self.mapped_on.of(field)
        factors = (self._read("mask", field, part) for part in source.parts)
        resampled = (
            fit_mask(factor.values, factor.pixelisation, target, self._rotation_of(factor))
            for factor in factors
        )
        return reduce(np.multiply, resampled)

    def read_noise_power(self, noise_map: NoiseMap) -> Floats:
        """Return the noise power in each pixel of a field, as `local_power` defines it."""
        weights = self._read(*noise_map)
        target = self.mapped_on.of(noise_map.field)
        return local_power(
            weights.values,
            weights.pixelisation,
            target,
            kind=noise_map.kind,
            rotation=self._rotation_of(weights),
        )

    def _rotation_of(self, stated: Weights | PixelTable) -> Rotation | None:
        """Return the rotation of a map into the frame of the skies, if it needs one."""
        return Rotation.between(stated.coordinates, self.sources.rotated_to)

    def _read(self, kind: WeightKind, field: str, source: Source) -> Weights:
        """Read one file, and remark on its frame if that is another, or has to be assumed."""
        finest = self.mapped_on.finest
        rotation = None
        if self.sources.rotated_to:
            rotation = self._rotation_of(NamedMap(kind, field, source).open())
        weights = read_weights(
            source.file,
            field,
            kind=kind,
            key=f"experiment.{kind}",
            column=source.column,
            form=source.form,
            units=source.units,
            hdu=source.hdu,
            ordering=source.ordering,
            onto=None if rotation else finest,
            beside_nested=self.beside_nested,
            observables=self.observables,
        )
        self.notes.extend(weights.notes)
        is_mixed = isinstance(finest, Car) != isinstance(weights.pixelisation, Car)
        if rotation and self.sources.is_frame_of_alms:
            # Rotating a_ℓm does not change their header, which is often copied from their map.
            fact = (
                f"it is rotated from {rotation.source} to {rotation.target} coordinates, the frame "
                "that the header of the a_ℓm states. Check that this is their frame."
            )
            self.notes.append(warning("map-rotated-to-alms", fact, f"experiment.{kind}"))
        elif rotation:
            fact = f"it is rotated from {rotation.source} to {rotation.target} coordinates."
            self.notes.append(note("map-rotated", fact, f"experiment.{kind}"))
        elif is_mixed and not (weights.coordinates and self.skies_have_frame):
            fact = (
                f"experiment.{kind}: HEALPix and CAR are mixed, and the HEALPix input states no "
                "coordinate system. It is taken to be that of the image; COORDSYS in its header "
                "settles this."
            )
            self.notes.append(warning("frame-not-stated", fact))
        return weights


def _mask_beyond_image(
    masks: dict[str, Floats], fields: tuple[str, ...], mapped_on: Pixels
) -> None:
    """Extend the `masks` of all fields over the pixels of the grid that a CAR image lacks."""
    image = mapped_on.finest
    if not isinstance(image, Car) or image.is_whole:
        return
    is_beyond = image.from_image(np.ones((image.rows, image.columns), np.float32)) == 0
    for field in fields:
        hide(masks, field, is_beyond)


def _mask_unhit_pixels(masks: dict[str, Floats], noise_map: NoiseMap, reader: _MapReader) -> None:
    """Extend a field's mask over the pixels whose noise power is zero or not known."""
    is_unhit = ~(reader.read_noise_power(noise_map) > 0)  # true for NaN as well
    count = hide(masks, noise_map.field, is_unhit)
    if count:
        fact = (
            f"{count} pixels without {noise_map.kind} are added to the mask of {noise_map.field}."
        )
        reader.notes.append(note("unhit-pixels-masked", fact))


def _make_masking(
    masks: Mapping[str, Floats],
    limits: Mapping[str, int],
    mapped_on: Pixels,
    **options: Any,
) -> Masking:
    """Return the `Masking`, with the `options` of `make_masking`.

    Fields that share a coarser grid share the largest of their lmax.
    """
    coarser = {}
    for field, pixelisation in mapped_on.coarser.items():
        if field not in limits:  # a mode that is only simulated
            continue
        shared_lmax = max(limits[name] for name in limits if mapped_on.of(name) == pixelisation)
        coarser[field] = (pixelisation.grid, shared_lmax)
    return make_masking(
        tuple(limits),
        max(limits.values()),
        mapped_on.finest.grid,
        masks,
        coarser=coarser,
        **options,
    )


def _read_noise_patterns(
    sources: PixelSources, masks: Mapping[str, Floats], reader: _MapReader
) -> tuple[dict[str, Floats], dict[str, float]]:
    """Return the `noise_pattern` and the `white_power` of a `Footprint`.

    Fields with equal patterns share one array. The white power of a map of hits is 0.
    """
    patterns: dict[str, Floats] = {}
    white_power = {}
    for noise_map in sources.noise_maps:
        field = noise_map.field
        grid = reader.mapped_on.of(field).grid
        mask = masks.get(field)
        pattern, mean_power = relative_variance(
            reader.read_noise_power(noise_map), grid, mask, kind=noise_map.kind
        )
        equal_patterns = (other for other in patterns.values() if np.array_equal(other, pattern))
        patterns[field] = next(equal_patterns, pattern)
        white_power[field] = mean_power or 0.0
        if noise_map.kind == "hits":
            reader.notes.extend(_note_shallow_rim(pattern, mask, field))

    power_of_t = white_power.get("T")
    if power_of_t and any(white_power.get(field) == power_of_t for field in POLARISATION):
        fact = "Q and U have the same variance as T; most experiments give them twice that."
        reader.notes.append(note("polarisation-variance-like-t", fact))
    return patterns, white_power


def _note_shallow_rim(pattern: Floats, mask: Floats | None, field: str) -> Iterator[Remark]:
    """Yield a note if most pixels are far less noisy than the mean, which `experiment.noise` sets.

    Surveys quote the depth of their centre, but a few shallow pixels can dominate the mean.
    """
    step = max(pattern.size // _SAMPLED_PIXELS, 1) | 1  # odd, so as not to keep step with the rings
    sample = pattern[::step]
    if mask is not None:
        sample = sample[mask[::step] > 0]
    if not sample.size:
        return
    median = np.median(sample)
    if median > _FAR_BELOW_MEAN:
        return
    yield note(
        "shallow-rim",
        "experiment.noise is the rms over all unmasked pixels, shallow ones too. The "
        f"median pixel is taken to have {median**0.5:.2g} of it, and the deepest "
        f"{sample.min() ** 0.5:.2g}.",
        field,
    )
