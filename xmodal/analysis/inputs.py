"""An analysis with its files found and inspected: all that can be checked before any long work."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from xmodal.analysis import consistency
from xmodal.analysis.channel_keys import blaming_channel, keys_of_channel, require_every_multipole
from xmodal.analysis.checked import Analysis
from xmodal.analysis.contaminants import Contaminant, check_overlaps, list_contaminants
from xmodal.analysis.counts import has_shot_noise, with_counted_fields, without_bispectra
from xmodal.analysis.doubts import without_frame
from xmodal.analysis.file import KeysLike, read_keys
from xmodal.analysis.footprint import PixelSources, pixel_sources
from xmodal.analysis.foregrounds import with_fitted_foregrounds
from xmodal.analysis.function_keys import FunctionKeys
from xmodal.analysis.keys import Keys
from xmodal.analysis.pixels import cropped, find_pixels
from xmodal.analysis.precision import with_chosen_precision
from xmodal.analysis.settings import joint_settings, sky_settings
from xmodal.analysis.skies import SkyFile, find_skies, with_labels, with_parts
from xmodal.analysis.templates import list_templates
from xmodal.core.types import Precision
from xmodal.errors import InputError

__all__ = ["Analysis", "AnalysisLike", "Recalled", "find_inputs", "read_analysis"]


@dataclass(frozen=True)
class Recalled:
    """What an existing store adds to an analysis. A new store adds nothing.

    Attributes
    ----------
    skies
        By table, the skies that it has measured. Their files may be gone.
    unlisted
        The skies of the data that stay in the results even if the analysis does not name them.
    basis_kind
        The kind of basis that it chose, if the analysis left that to the default.
    functions
        Its record of the user's functions; see `FunctionKeys.stored`.
    precision
        The precision of its results, which `compute.precision = "auto"` then stands for.
    may_overwrite
        Whether its results may be replaced, by those of quite another analysis.
    has_bins
        Whether its skies were measured for a binned bispectrum.
    """

    skies: Mapping[str, Sequence[SkyFile]] = field(default_factory=dict)
    unlisted: Sequence[SkyFile] = ()
    basis_kind: str | None = None
    functions: Mapping[str, Any] | None = field(default_factory=dict)
    precision: Precision | None = None
    may_overwrite: bool = False
    has_bins: bool = False


AnalysisLike = KeysLike | Analysis


def read_analysis(source: AnalysisLike, *, templates: bool = True) -> Analysis:
    """Return the `Analysis` of a file, a name in the catalog or a dictionary, without a store.

    With `templates=False` it has no templates, which saves reading and checking them.
    """
    if isinstance(source, Analysis):
        return source
    keys = read_keys(source)
    # The stages may inject templates that the analysis does not have, so that is not checked.
    analysis = find_inputs(keys, Recalled(), templates=False)
    if templates:
        analysis = replace(analysis, templates=list_templates(analysis.keys))
        check_overlaps(analysis.keys, analysis.templates, analysis.contaminants)
    return analysis


def find_inputs(keys: Keys, recalled: Recalled, *, templates: bool = True) -> Analysis:
    """Find and inspect all that the keys name, and check that it fits together.

    Parameters
    ----------
    recalled
        What the store adds, or `Recalled()` if there is none.
    templates
        Whether to list the templates, and to check the injection and the cuts, which need them.
    """
    consistency.check_theory(keys)
    keys = with_shot_noise(keys, recalled)
    maps = _find_data(keys, recalled)
    sims = find_skies(keys, "simulations", recalled.skies.get("simulations", ()))
    contaminants = list_contaminants(keys)
    consistency.check_enough_for_errors(keys, sims)
    function_keys = FunctionKeys(recalled.functions)
    skies = _Skies(with_labels(maps), with_labels(sims), contaminants)
    observe = _joined if keys.channels else _observed
    analysis = replace(
        observe(keys, skies, function_keys),
        templates=list_templates(keys, function_keys.identify) if templates else [],
        default_basis=recalled.basis_kind,
        store_has_bins=recalled.has_bins,
    )
    analysis = with_chosen_precision(
        analysis, recalled.precision, may_overwrite=recalled.may_overwrite
    )
    if templates:
        check_overlaps(keys, analysis.templates, contaminants)
        consistency.check_injection(keys, analysis.templates, analysis.injected)
        _ = analysis.narrowed  # refuses a cut that cannot be made
    return analysis


class _Skies(NamedTuple):
    """The user's data and simulations, and the contaminants with any skies of theirs."""

    maps: Sequence[SkyFile]
    sims: Sequence[SkyFile]
    contaminants: Sequence[Contaminant]

    @property
    def defining(self) -> list[SkyFile]:
        """The skies whose pixels the analysis has. In a forecast, those are the foregrounds."""
        foregrounds = [sky for contaminant in self.contaminants for sky in contaminant.skies]
        return [*self.maps, *self.sims] or foregrounds

    def of_channel(self, name: str) -> "_Skies":
        """Return one channel's part of each sky, with only the contaminants that have a part."""
        foregrounds = [
            replace(entry, skies=[sky.of_channel(name) for sky in entry.skies])
            for entry in self.contaminants
            if entry.skies and name in entry.skies[0].channels
        ]
        maps = [sky.of_channel(name) for sky in self.maps]
        return _Skies(maps, [sky.of_channel(name) for sky in self.sims], foregrounds)

    def as_fitted(self, channels: Mapping[str, Analysis]) -> "_Skies":
        """Return the skies with the parts that these `channels` have cropped to their pixels."""
        maps = with_parts(self.maps, {name: one.maps for name, one in channels.items()})
        sims = with_parts(self.sims, {name: one.sims for name, one in channels.items()})
        contaminants = []
        for entry in self.contaminants:
            parts = {
                name: fitted.skies
                for name, channel in channels.items()
                for fitted in channel.contaminants
                if fitted.label == entry.label
            }
            contaminants.append(
                replace(entry, skies=with_parts(entry.skies, parts)) if parts else entry
            )
        return _Skies(maps, sims, contaminants)


def _observed(keys: Keys, listed: _Skies, function_keys: FunctionKeys) -> Analysis:
    """Return the analysis of one experiment, without templates, once its inputs fit together."""
    skies = listed.defining
    has_maps = any(sky.kind == "maps" for sky in skies)
    consistency.check_simulations_differ(listed.sims)
    consistency.check_mixed_kinds(keys, skies)

    pixels = pixel_sources(keys)
    consistency.check_weighting(keys, skies, pixels)
    mapped_on, coordinates, pixels = find_pixels(keys, skies, pixels)
    consistency.check_user_weighting(keys, mapped_on)
    if skies and not has_maps:
        consistency.check_window_of_alms(keys)
    consistency.check_sky_fraction(keys, pixels, has_maps=has_maps)

    image = mapped_on.finest if mapped_on else None
    analysis = Analysis(
        keys=keys,
        maps=[cropped(sky, image) for sky in listed.maps],
        sims=[cropped(sky, image) for sky in listed.sims],
        templates=[],
        pixels=pixels,
        mapped_on=mapped_on,
        coordinates=coordinates,
        settings=sky_settings(keys, pixels, mapped_on, skies, function_keys.identify),
        function_keys=function_keys,
        contaminants=listed.contaminants,
    )
    return with_fitted_foregrounds(analysis)


def _joined(keys: Keys, skies: _Skies, function_keys: FunctionKeys) -> Analysis:
    """Return the analysis of several channels, without templates.

    They are joined in the frame of the one with the highest lmax, which would cost most to rotate.
    """
    channels = {}
    for name in keys.channels:
        parts = skies.of_channel(name)
        with blaming_channel(name):
            channel_keys = keys_of_channel(keys, name, absent=_absent_fields(parts))
            observed = _observed(channel_keys, parts, function_keys)
        channels[name] = replace(observed, channel=name, joint_keys=keys)
    channels = {name: _with_shared_lmax(one, channels.values()) for name, one in channels.items()}
    require_every_multipole(keys, [channel.keys for channel in channels.values()])

    frames = {name: channel.coordinates for name, channel in channels.items()}
    consistency.check_frames_are_known(frames, without_frame(channels))
    skies = skies.as_fitted(channels)
    widest = max(channels.values(), key=lambda channel: channel.keys.lmax)
    by_channel = {name: channel.settings for name, channel in channels.items()}
    return Analysis(
        keys=keys,
        maps=skies.maps,
        sims=skies.sims,
        templates=[],
        pixels=PixelSources({}, {}, {}),
        mapped_on=None,
        coordinates=widest.coordinates or next(filter(None, frames.values()), None),
        settings=joint_settings(keys, by_channel, frames),
        function_keys=function_keys,
        contaminants=skies.contaminants,
        channels=channels,
    )


def _with_shared_lmax(channel: Analysis, channels: Iterable[Analysis]) -> Analysis:
    """Return a channel with the `shared_lmax` of any wider `channels` that have its pixels."""
    highest = max(other.keys.lmax for other in channels if other.mapped_on == channel.mapped_on)
    return replace(channel, shared_lmax=highest) if highest > channel.keys.lmax else channel


def _absent_fields(parts: _Skies) -> tuple[str, ...]:
    """Return the fields that a channel's first sky lacks, and refuse any other that lacks more."""
    skies = [*parts.maps, *parts.sims]
    absent = skies[0].absent_fields if skies else ()
    for sky in skies:
        if missing := [name for name in sky.absent_fields if name not in absent]:
            raise InputError(f"{sky.table}.{sky.kind}: {sky.name} has no {' or '.join(missing)}")
    return absent


def with_shot_noise(keys: Keys, recalled: Recalled) -> Keys:
    """Return the keys in which any template of shot noise has its spectra and its pixel window."""
    if not has_shot_noise(keys):
        return keys
    if keys.channels:
        raise InputError(
            "channels: the shot noise of several samples is not that of their mean; give each "
            "sample a field of its own"
        )
    return with_counted_fields(
        keys, find_inputs(without_bispectra(keys), recalled, templates=False)
    )


def _find_data(keys: Keys, recalled: Recalled) -> list[SkyFile]:
    """Return the skies that [data] names, and then those that only the store still has."""
    listed = find_skies(keys, "data", recalled.skies.get("data", ()))
    listed_keys = {sky.key for sky in listed}
    listed_names = {sky.name for sky in listed if not sky.in_memory}  # all arrays have one name
    listed_names |= {sky.label for sky in with_labels(listed) if sky.is_named}
    kept = [
        sky
        for sky in recalled.unlisted
        if sky.key not in listed_keys
        and listed_names.isdisjoint({sky.name, sky.identity})
        and set(sky.channels) == set(keys.channels)  # or else the store refuses this analysis
    ]
    return listed + kept
