"""A checked analysis, and the facts that follow from its keys and the headers of its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from xmodal.analysis.contaminants import (
    Contaminant,
    LensingTreatment,
    in_cut,
    lensing_treatment,
    removed_among,
)
from xmodal.analysis.cuts import Cut, list_cuts
from xmodal.analysis.footprint import PixelSources
from xmodal.analysis.function_keys import FunctionKeys, by_former_key
from xmodal.analysis.keys import Keys
from xmodal.analysis.noise_keys import cross_noise_sources
from xmodal.analysis.settings import weighting_function, window_source
from xmodal.analysis.skies import SkyFile
from xmodal.analysis.sources import for_field
from xmodal.analysis.templates import TemplateEntry, list_templates
from xmodal.core.grids.pixels import Car, Pixels
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.modal.injection import injected_amplitudes
from xmodal.sky.filtering import Filter
from xmodal.sky.user.function import WeightingFunction

# Simulated maps go on above lmax by lmax / 2 and this many multipoles more.
_EXTRA_MARGIN = 32
# The least margin for B with a Wiener filter, which keeps out of B only the E that it knows of.
_MARGIN_OF_B = 500


@dataclass(frozen=True, eq=False)
class Analysis:
    """A checked analysis, or one cut of it: all that the stages need to know.

    Attributes
    ----------
    keys
        The tables of the analysis file, with `compute.precision` settled as single or double.
    maps
        The skies of the data, whether they are maps or a_ℓm.
    sims
        The simulations that are read from files.
    templates
        One entry for each template, for each point of a scan, and for each free contaminant.
    pixels
        The masks and noise maps.
    mapped_on, coordinates
        The pixels and the frame of all maps; None if there are none, or if they do not say.
    settings
        By key of the analysis file, all that the spectra and the treatment of maps depend on. It
        is hashed into the names of checkpoints; see `sky_settings`.
    default_basis
        The kind of basis that its store chose by default.
    cut, whole
        If it is a cut of another analysis, that cut and that analysis. Only `keys`, `templates`
        and `contaminants` are then narrowed.
    function_keys
        Gives the user's functions their keys, and has the record of those for the store.
    contaminants
        The entries of [contaminants], and lensing unless it is ignored.
    channels
        The analysis of each entry of [channels] by itself, by its name. An analysis that has any
        has no `pixels` and no `mapped_on`, and its `coordinates` are those that they are joined in.
    channel, joint_keys
        If it is one of those, its name, and the keys of the analysis that joins them.
    shared_lmax
        For a channel, the highest lmax of any that has the same pixels. Its maps are simulated and
        transformed as that one's are, so that ranges of one map add up to the whole exactly.
    store_has_bins
        Whether its store's skies were measured for a binned bispectrum.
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
    function_keys: FunctionKeys = field(default_factory=FunctionKeys)
    contaminants: Sequence[Contaminant] = ()
    channels: Mapping[str, "Analysis"] = field(default_factory=dict)
    channel: str | None = None
    joint_keys: Keys | None = None
    shared_lmax: int = 0
    store_has_bins: bool = False

    @property
    def observers(self) -> list["Analysis"]:
        """The analyses that each have one experiment: its channels, or else itself."""
        return list(self.channels.values()) or [self]

    @property
    def is_filtered(self) -> bool:
        """Whether any of its maps have been through a filter of the user's."""
        return any(observer.keys.experiment.filter for observer in self.observers)

    @cached_property
    def cuts(self) -> list[Cut]:
        """The tests of stability that [cuts] asks for."""
        return list_cuts(self.keys, self.templates)

    @cached_property
    def narrowed(self) -> list["Analysis"]:
        """The analysis of each cut that leaves something out."""
        return [self._narrow(cut) for cut in self.cuts if not cut.is_whole]

    @cached_property
    def templates_by_former_keys(self) -> dict[str, TemplateEntry]:
        """The `templates` by label, with the keys that they have in stores without sketches."""
        return {entry.label: entry for entry in list_templates(self.keys, by_former_key)}

    @property
    def foregrounds(self) -> list[SkyFile]:
        """The skies of all contaminants that are given as maps or a_ℓm."""
        return [sky for contaminant in self.contaminants for sky in contaminant.skies]

    @property
    def _skies(self) -> list[SkyFile]:
        """The user's data and simulations; or, in a forecast, the foregrounds in their place."""
        return [*self.maps, *self.sims] or self.foregrounds

    @property
    def has_maps(self) -> bool:
        """Whether any sky of the user's is a map, rather than a_ℓm."""
        return any(sky.kind == "maps" for sky in self._skies)

    @property
    def has_inhomogeneous_noise(self) -> bool:
        """Whether any field has a map of hits or of variance. The map itself may be constant."""
        return any(observer.pixels.noise_maps for observer in self.observers)

    @property
    def has_band_limited_noise(self) -> bool:
        """Whether the data are maps, and some of their noise is by default simulated as a_ℓm.

        That is all noise but the white noise of a map of hits or of variance, where E and B have
        the same and no two fields' noise is correlated.
        """
        if self.data_are_alms:
            return False
        if cross_noise_sources(self.keys, self.keys.names):
            return True
        has_pattern = {noise_map.field for noise_map in self.pixels.noise_maps}
        for name in self.keys.names:
            source = for_field(self.keys.experiment.noise, name)
            if source is None or source.is_zero:
                continue
            if source.file is not None or name not in has_pattern:
                return True
        tables = (self.settings["experiment.noise"], self.settings["experiment.variance"])
        for observable in self.keys.observables.with_both_modes(self.keys.names):
            e_mode, b_mode = observable.fields
            if any(table.get(e_mode) != table.get(b_mode) for table in tables):
                return True
        return False

    @property
    def car_window_fields(self) -> list[str]:
        """The fields whose maps are means over CAR pixels, and so have an anisotropic window.

        E and B are among them only if all of the two that are in use ask for the window.
        """
        if self.data_are_alms or not (self.mapped_on and isinstance(self.mapped_on.finest, Car)):
            return []
        names = self.keys.names
        windows = {name: window_source(self.keys, name, has_maps=self.has_maps) for name in names}
        observables = self.keys.observables
        left_out = observables.among(name for name, window in windows.items() if not window.value)
        return [name for name in names if observables.of(name) not in left_out]

    @property
    def window_distorts_noise(self) -> bool:
        """Whether undoing the window of CAR pixels makes homogeneous noise anisotropic."""
        return bool(self.car_window_fields) and self.has_band_limited_noise

    @property
    def acts_on_pixels(self) -> bool:
        """Whether skies may have to be simulated as maps.

        They have to with a mask, a noise map, a filter, the user's weighting, an image of only part
        of the sky, or noise beside the window of CAR pixels.
        """
        if self.channels:
            return any(channel.acts_on_pixels for channel in self.observers)
        is_patch = self.mapped_on is not None and self.mapped_on.is_patch
        experiment = self.keys.experiment
        has_function = bool(experiment.filter) or callable(experiment.weighting)
        return not self.pixels.is_empty or has_function or is_patch or self.window_distorts_noise

    @property
    def map_size(self) -> int:
        """The number of pixels of the finest map; 0 if there is none."""
        return self.mapped_on.finest.grid.pixels if self.mapped_on else 0

    @property
    def filter(self) -> Filter | None:
        """The user's `experiment.filter`, acting on the pixels of the analysis; or None."""
        function = self.keys.experiment.filter
        return Filter(function, self.mapped_on.finest) if function and self.mapped_on else None

    @property
    def weighting_function(self) -> WeightingFunction | None:
        """The user's `experiment.weighting`, on the pixels of the whole analysis; or None."""
        return weighting_function((self.whole or self).keys, self.mapped_on, stokes=self.stokes)

    @property
    def is_optimal(self) -> bool:
        """Whether pixels are weighted by their inverse covariance, by xmodal or by the user.

        That is so with the user's weighting, and with optimal weighting if there are any pixels.
        """
        if callable(self.keys.experiment.weighting):
            return True
        has_pixels = self.has_maps or any(
            not observer.pixels.is_empty for observer in self.observers
        )
        return self.keys.experiment.weighting == "optimal" and has_pixels

    @property
    def data_are_alms(self) -> bool:
        """Whether the data are a_ℓm, so that simulations must end at lmax before they are masked.

        Without data, the user's simulations stand for them, or else the foregrounds.
        """
        return {sky.kind for sky in self.maps or self._skies} == {"alms"}

    @property
    def reach(self) -> int:
        """The band limit of simulated maps.

        It is above lmax, as far as the pixels allow, since masks and filters couple multipoles.
        """
        lmax = self.keys.lmax
        if self.channels:
            return max(channel.reach for channel in self.observers)
        if self.mapped_on is None or (self.data_are_alms and not self.keys.experiment.filter):
            return lmax
        lmax = max(lmax, self.shared_lmax)
        margin = lmax // 2 + _EXTRA_MARGIN
        if self.is_optimal and self.keys.b_modes:
            margin = max(margin, _MARGIN_OF_B)
        return min(self.mapped_on.finest.grid.highest_ell, lmax + margin)

    @property
    def stokes(self) -> bool:
        """Whether polarisation is mapped as Q and U, rather than as scalar maps of E and B."""
        return all(sky.stokes for sky in self._skies)

    @property
    def injected(self) -> Floats:
        """The amplitudes that are injected into simulations, shape (template, sorted triplet)."""
        labels = [entry.label for entry in self.templates]
        return injected_amplitudes(self.keys.simulations.inject, labels, self.keys.names)

    @property
    def lensing_bias(self) -> LensingTreatment:
        """What is done about the bias from lensing. A cut does as its whole analysis does."""
        return lensing_treatment((self.whole or self).keys)

    @property
    def has_lensed_simulations(self) -> bool:
        """Whether the simulations are lensed. By default the user's are, and xmodal's are not."""
        return self.keys.has_lensed_simulations

    @property
    def has_errors_from_files(self) -> bool:
        """Whether the errors are the scatter of the user's simulations, Gaussian or not."""
        return self.keys.simulations.errors and bool(self.sims)

    @property
    def removed_contaminants(self) -> list[Contaminant]:
        """The contaminants that are taken out: all of them, unless lensing is only reported."""
        return removed_among((self.whole or self).keys, self.contaminants)

    def _narrow(self, cut: Cut) -> "Analysis":
        """Return the analysis of one cut."""
        try:
            templates = list_templates(cut.keys, self.function_keys.identify)
            contaminants = [in_cut(entry, self.keys.names, cut) for entry in self.contaminants]
        except InputError as error:
            raise InputError(f"cuts: with {cut.label}: {error}") from None
        return replace(
            self, keys=cut.keys, templates=templates, contaminants=contaminants, cut=cut, whole=self
        )
