"""An analysis with its files found and inspected: all that can be checked before any long work."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import psutil

from xmodal.analysis.cuts import Cut, list_cuts
from xmodal.analysis.entries import content_key
from xmodal.analysis.file import KeysLike, for_field, plain, read_keys, require_cosmology
from xmodal.analysis.footprint import PixelSources, pixel_sources
from xmodal.analysis.functions import fingerprint_function, fingerprint_values
from xmodal.analysis.keys import Keys, Source
from xmodal.analysis.pixels import cropped, find_pixels
from xmodal.analysis.skies import SkyFile, find_skies, with_labels
from xmodal.analysis.templates import TemplateEntry, list_templates
from xmodal.core.digest import digest
from xmodal.core.grids.pixels import Pixels
from xmodal.core.modes import all_triplets
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.modal.injection import injected_amplitudes
from xmodal.sky.filtering import Filter, probe_filter
from xmodal.theory.cosmology import check_cosmology

_PROBE_COPIES = 7  # of its maps
_MARGIN_OF_B = 500  # multipoles; optimal weights keep out of B only the E that they know of


@dataclass(frozen=True)
class Recalled:
    """What a store adds to an analysis.

    `skies` are those that it has measured, by table: their files may be gone. `unlisted` are maps
    that stay although the analysis does not name them. `basis_kind` is what it chose by default.
    """

    skies: Mapping[str, Sequence[SkyFile]] = field(default_factory=dict)
    unlisted: Sequence[SkyFile] = ()
    basis_kind: str | None = None


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that the stages need to know.

    Parameters
    ----------
    maps, sims
        The data, and the simulations that are read from files.
    mapped_on, coordinates
        The pixels and the frame of all maps; None if there are none, or if they do not say.
    settings
        By key of the analysis file, all that the spectra and the treatment of maps depend on.
    default_basis
        The kind of basis that its store chose by default.
    cut, whole
        If it is a cut of another analysis.
    """

    keys: Keys
    maps: Sequence[SkyFile]
    sims: Sequence[SkyFile]
    templates: Sequence[TemplateEntry]
    pixels: PixelSources
    mapped_on: Pixels | None
    coordinates: str | None
    settings: Mapping[str, Any]
    default_basis: str | None = None
    cut: Cut | None = None
    whole: "Analysis | None" = None

    @cached_property
    def cuts(self) -> list[Cut]:
        """Those of [cuts]."""
        return list_cuts(self.keys, self.templates)

    @cached_property
    def narrowed(self) -> list["Analysis"]:
        """The analysis of each cut that leaves something out."""
        return [self._narrow(cut) for cut in self.cuts if not cut.is_whole]

    def _narrow(self, cut: Cut) -> "Analysis":
        try:
            templates = list_templates(cut.keys)
        except InputError as error:
            raise InputError(f"cuts: with {cut.label}: {error}") from None
        return replace(self, keys=cut.keys, templates=templates, cut=cut, whole=self)

    @property
    def has_maps(self) -> bool:
        """Whether any sky of the user's is a map, rather than multipoles."""
        return any(sky.kind == "maps" for sky in (*self.maps, *self.sims))

    @property
    def acts_on_pixels(self) -> bool:
        """Whether there is a mask, a pattern of noise, a filter, or an image of part of the sky."""
        is_patch = self.mapped_on and self.mapped_on.is_patch
        return bool(any(self.pixels.values()) or self.keys.experiment.filter or is_patch)

    @property
    def map_size(self) -> int:
        """The pixels of the finest map; 0 if there is none."""
        return self.mapped_on.finest.grid.pixels if self.mapped_on else 0

    @property
    def filter(self) -> Filter | None:
        """That of [experiment]."""
        function = self.keys.experiment.filter
        return Filter(function, self.mapped_on.finest) if function and self.mapped_on else None

    @property
    def is_optimal(self) -> bool:
        """Whether optimal weighting is asked for, and there are pixels that it could weigh."""
        has_pixels = self.has_maps or any(self.pixels.values())
        return self.keys.experiment.weighting == "optimal" and has_pixels

    @property
    def masks_alms(self) -> bool:
        """Whether the data are a_ℓm, so that simulations must hold no more than is read of them.

        Without data, the user's simulations stand for them.
        """
        return {sky.kind for sky in self.maps or self.sims} == {"alms"}

    @property
    def reach(self) -> int:
        """The band limit of simulated maps."""
        lmax = self.keys.lmax
        if self.mapped_on is None or (self.masks_alms and not self.keys.experiment.filter):
            return lmax
        margin = _MARGIN_OF_B * (self.is_optimal and "B" in self.keys.names)
        return min(self.mapped_on.finest.grid.highest_ell, lmax + max(lmax // 2 + 32, margin))

    @property
    def stokes(self) -> bool:
        """Whether polarisation is mapped as Q and U, rather than as scalar maps of E and B."""
        return all(sky.stokes for sky in (*self.maps, *self.sims))

    @property
    def injected(self) -> Floats:
        """The amplitude in simulations of each triplet's part of each template."""
        labels = [entry.label for entry in self.templates]
        return injected_amplitudes(self.keys.simulations.inject, labels, self.keys.names)

    @property
    def lensing_bias(self) -> str:
        """`"report"`, `"subtract"` or `"ignore"`. CAMB's lensed spectra imply the first."""
        theory, has_shapes = (
            self.keys.theory,
            self.templates or self.keys.basis.kind == "primordial",
        )
        if self.keys.data.null:
            return "ignore"
        wanted = theory.spectra == "lensed" and has_shapes and {"T", "E"} & set(self.keys.names)
        return theory.lensing_bias or ("report" if wanted else "ignore")


AnalysisLike = KeysLike | Analysis


def read_analysis(source: AnalysisLike, *, templates: bool = True) -> Analysis:
    """The `Analysis` of a file, a name in the catalog or a dictionary."""
    if isinstance(source, Analysis):
        return source
    # The stages may inject templates that the analysis does not have, so that is not checked.
    found = find_inputs(keys := read_keys(source), Recalled(), templates=False)
    return replace(found, templates=list_templates(keys)) if templates else found


def find_inputs(keys: Keys, recalled: Recalled, *, templates: bool = True) -> Analysis:
    """Find and inspect all that the keys name."""
    if keys.theory.cosmology is not None:
        check_cosmology(require_cosmology(keys, ""))
    if keys.theory.lensing_bias in ("report", "subtract"):
        require_cosmology(keys, "theory.lensing_bias")
    maps, sims = (find_skies(keys, t, recalled.skies.get(t, ())) for t in ("data", "simulations"))
    listed = {sky.key for sky in maps} | {sky.name for sky in maps if not sky.in_memory}
    maps += [sky for sky in recalled.unlisted if not {sky.key, sky.name} & listed]
    if len({sky.key for sky in sims}) < len(sims):
        raise InputError("simulations: two of the files have the same content; list each once")
    if len({sky.kind for sky in maps + sims}) > 1 and not keys.experiment.pixel_window:
        raise InputError(
            "experiment.pixel_window: maps and alms are mixed here, and only maps have a pixel "
            "window by default; say whether all of them have one"
        )
    pixels = pixel_sources(keys)
    is_optimal = keys.experiment.weighting == "optimal"
    has_pattern = pixels["hits"] or pixels["variance"]
    if is_optimal and has_pattern and any(sky.kind == "alms" for sky in maps + sims):
        raise InputError(
            'experiment.weighting = "optimal" needs maps where the noise is uneven: cut off at '
            "lmax, the noise of shallow parts spreads into deep ones. Give the maps that the alms "
            "were taken from"
        )
    if (pixels["mask"] or is_optimal) and len({sky.stokes for sky in maps + sims}) > 1:
        raise InputError(
            "data: some skies are maps of Q and U, and others scalar maps of E or B; a mask acts "
            "differently on the two, so give all in one form"
        )
    mapped_on, coordinates = find_pixels(keys, maps + sims, pixels)
    has_maps = any(sky.kind == "maps" for sky in maps + sims)
    if maps + sims and not (has_maps or keys.experiment.nside):
        _require_no_default_window(keys)
    _check_sky_fraction(keys, pixels, has_maps)
    entries = list_templates(keys) if templates else []
    image = mapped_on.finest if mapped_on else None
    maps, sims = (with_labels([cropped(sky, image) for sky in own]) for own in (maps, sims))
    settings, kind = _settings(keys, pixels, mapped_on, has_maps), recalled.basis_kind
    found = Analysis(keys, maps, sims, entries, pixels, mapped_on, coordinates, settings, kind)
    if templates:
        _check_injection(found)
        _ = found.narrowed
    return found


def _check_injection(analysis: Analysis) -> None:
    triplets = all_triplets(len(analysis.keys.names))
    if analysis.keys.data.null and analysis.injected.any():
        raise InputError("simulations.inject: with data.null there is no signal to add it to")
    for entry, amplitudes in zip(analysis.templates, analysis.injected, strict=True):
        present = [any(own == triplet for _, own in entry.sectors) for triplet in triplets]
        if amplitudes.any() and not amplitudes[present].any():
            raise InputError(f"simulations.inject.{entry.label}: it is zero in those triplets")


def _require_no_default_window(keys: Keys) -> None:
    """Multipoles do not say what pixels they came from, and a mask's need not be the same."""
    windows = (for_field(keys.experiment.pixel_window, field) for field in keys.names)
    if any(window and window.value for window in windows):
        raise InputError(
            "experiment.pixel_window needs experiment.nside, that of the maps which the alms "
            "were taken from"
        )


def _check_sky_fraction(keys: Keys, pixels: PixelSources, has_maps: bool) -> None:
    simulations = keys.simulations
    by_default = simulations.count is None and (simulations.inject or simulations.linear_term)
    simulates = (simulations.count or by_default) and not (simulations.maps or simulations.alms)
    in_pixels = any(pixels.values()) or keys.experiment.filter
    if (keys.experiment.sky_fraction or 1) < 1 and keys.experiment.weighting == "optimal":
        raise InputError(
            'experiment.weighting = "optimal" needs to know where the sky is observed; give '
            "experiment.mask in place of sky_fraction"
        )
    if (keys.experiment.sky_fraction or 1) < 1 and (in_pixels or has_maps or simulates):
        raise InputError(
            "experiment.sky_fraction is for forecasts, and for alms that are already masked; with "
            "maps or xmodal's own simulations, give experiment.mask instead"
        )


def _settings(
    keys: Keys, pixels: PixelSources, mapped_on: Pixels | None, has_maps: bool
) -> dict[str, Any]:
    def identity(key: str, source: Source | None) -> Any:
        if source and source.factors:
            return [identity(key, own) for own in source.factors]
        if source is None or source.file is None:
            return source and source.value
        try:
            return {**{k: v for k, v in source if v is not None}, "file": content_key(source.file)}
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    theory, experiment, fields = keys.theory, keys.experiment, keys.names
    by_field = {
        key: {f: for_field(getattr(experiment, key), f) for f in fields}
        for key in ("beam", "noise")
    }
    windows = {f: for_field(experiment.pixel_window, f) or Source(value=has_maps) for f in fields}
    tables: dict[str, Mapping[str, Source | None]] = {**by_field, "pixel_window": windows, **pixels}
    uses_pixels = any(pixels.values()) or any(window.value for window in windows.values())
    spectra = theory.spectra
    return {
        "fields": [[name, *own] for name, own in zip(fields, keys.ranges, strict=True)],
        "theory.cosmology": plain(theory.cosmology),
        "theory.spectra": spectra
        if isinstance(spectra, str)
        else identity("theory.spectra", spectra),
        **{
            f"experiment.{key}": {f: identity(f"experiment.{key}", own) for f, own in table.items()}
            for key, table in tables.items()
        },
        "experiment.nside": mapped_on.identity if mapped_on and uses_pixels else None,
        "experiment.inpaint": experiment.inpaint,
        "experiment.purify_b": experiment.purify_b,
        "experiment.sky_fraction": experiment.sky_fraction,
        **({"experiment.filter": _filter_identity(keys, mapped_on)} if experiment.filter else {}),
        **({"data.null": True} if keys.data.null else {}),
        **({"experiment.weighting": "optimal"} if experiment.weighting == "optimal" else {}),
    }


def _filter_identity(keys: Keys, mapped_on: Pixels | None) -> str:
    if mapped_on is None:
        raise InputError("experiment.filter acts on maps; give experiment.nside")
    count = 3 if {"E", "B"} & set(keys.names) else 1
    function = keys.experiment.filter
    need = _PROBE_COPIES * 8 * count * mapped_on.finest.grid.pixels
    try:
        if need > psutil.virtual_memory().total:
            raise MemoryError
        values = probe_filter(Filter(function, mapped_on.finest), count)
    except MemoryError:
        raise InputError(
            f"experiment.filter: checking it takes about {need / 1e9:.2g} GB with {mapped_on}, "
            "which this machine lacks; lower experiment.nside or use coarser maps"
        ) from None
    return digest(mapped_on.identity, fingerprint_function(function), fingerprint_values(values))
