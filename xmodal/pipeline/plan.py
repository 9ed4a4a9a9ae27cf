"""Everything about an analysis that can be checked before any long computation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmodal.core.modes import all_triplets
from xmodal.core.types import PARITIES, Floats
from xmodal.errors import InputError
from xmodal.io.checkpoints import digest
from xmodal.io.files import redact
from xmodal.io.maps import map_info
from xmodal.io.tables import read_table
from xmodal.modal.families import BasisChoice, require_room
from xmodal.modal.simulation import injected_amplitudes
from xmodal.pipeline.analysis import for_field, plain, require_cosmology
from xmodal.pipeline.footprint import PixelSources, pixel_sources
from xmodal.pipeline.schema import Analysis, Source
from xmodal.pipeline.sources import SkyFile, content_key, find_skies, with_labels
from xmodal.pipeline.templates import Recipe, make_recipes
from xmodal.theory.given import sectors_of
from xmodal.theory.spectra import check_cosmology
from xmodal.theory.template import Support

_DEFAULT_CORRELATION = 0.99


@dataclass(frozen=True)
class Plan:
    """An analysis with its files found and inspected.

    Parameters
    ----------
    maps, sims
        The data, and the simulations that are read from files.
    sectors
        What is measured besides what the templates need.
    nside
        At which maps are treated; None if there are none.
    settings
        By key of the analysis file, all that the spectra and the treatment of maps depend on.
    """

    analysis: Analysis
    maps: Sequence[SkyFile]
    sims: Sequence[SkyFile]
    recipes: Sequence[Recipe]
    choice: BasisChoice
    sectors: Support
    pixels: PixelSources
    nside: int | None
    has_maps: bool
    coordinates: str | None
    settings: Mapping[str, Any]

    @property
    def basis_settings(self) -> dict[str, Any]:
        """By key, all that the basis depends on but the spectra and the templates."""
        table, choice = self.analysis.basis, self.choice
        return {
            "basis.kind": choice.kind,
            "basis.size": choice.size,
            "basis.correlation": None if choice.size or choice.is_fixed else choice.correlation,
            "basis.edges": table.edges,
            "basis.function": digest(dict(choice.custom)) if choice.custom else None,
            "basis.radial": table.radial,
            "basis.parity": table.parity,
            "basis.projection": table.projection,
        }

    @property
    def masks_alms(self) -> bool:
        """Whether the data are a_ℓm, so that simulations must hold no more than is read of them.

        Without data, the user's simulations stand for them.
        """
        return {sky.kind for sky in self.maps or self.sims} == {"alms"}

    @property
    def reach(self) -> int:
        """The band limit of simulated maps."""
        lmax = self.analysis.lmax
        if self.nside is None or self.masks_alms:
            return lmax
        return min(3 * self.nside - 1, lmax + lmax // 2 + 32)

    @property
    def stokes(self) -> bool:
        """Whether polarisation is mapped as Q and U, rather than as scalar maps of E and B."""
        return all(sky.stokes for sky in (*self.maps, *self.sims))

    @property
    def injected(self) -> Floats:
        """The amplitude in simulations of each triplet's part of each recipe."""
        labels = [recipe.label for recipe in self.recipes]
        return injected_amplitudes(self.analysis.simulations.inject, labels, self.analysis.names)

    @property
    def lensing_bias(self) -> str:
        """`"report"`, `"subtract"` or `"ignore"`. CAMB's lensed spectra imply the first."""
        theory = self.analysis.theory
        wanted = (
            theory.spectra == "lensed" and self.recipes and {"T", "E"} & set(self.analysis.names)
        )
        return theory.lensing_bias or ("report" if wanted else "ignore")


def make_plan(
    analysis: Analysis,
    *,
    recalled_maps: Sequence[SkyFile] = (),
    recalled_sims: Sequence[SkyFile] = (),
    keep_recalled: bool = True,
    default_kind: str | None = None,
) -> Plan:
    """Inspect all inputs.

    Recalled skies are those that a store has already measured, and `default_kind` is the kind of
    basis that it chose by default.
    """
    if analysis.theory.cosmology is not None:
        check_cosmology(require_cosmology(analysis, ""))
    if analysis.theory.lensing_bias in ("report", "subtract"):
        require_cosmology(analysis, "theory.lensing_bias")
    maps = find_skies(analysis, "data", recalled_maps)
    if keep_recalled:
        listed = {sky.key for sky in maps} | {sky.name for sky in maps if sky.name != "array"}
        maps += [sky for sky in recalled_maps if not {sky.key, sky.name} & listed]
    sims = find_skies(analysis, "simulations", recalled_sims)
    if len({sky.key for sky in sims}) < len(sims):
        raise InputError("simulations: two of the files have the same content; list each once")
    if len({sky.kind for sky in maps + sims}) > 1 and not analysis.experiment.pixel_window:
        raise InputError(
            "experiment.pixel_window: maps and alms are mixed here, and only maps have a pixel "
            "window by default; say whether all of them have one"
        )
    pixels = pixel_sources(analysis)
    if pixels["mask"] and len({sky.stokes for sky in maps + sims}) > 1:
        raise InputError(
            "data: some skies are maps of Q and U, and others scalar maps of E or B; a mask acts "
            "differently on the two, so give all in one form"
        )
    nside, coordinates = _pixelisation(analysis, maps + sims, pixels)
    has_maps = any(sky.kind == "maps" for sky in maps + sims)
    if maps + sims and not (has_maps or analysis.experiment.nside):
        _require_no_default_window(analysis)
    _check_sky_fraction(analysis, pixels, has_maps)
    recipes = make_recipes(analysis)
    choice, sectors = _basis_choice(analysis, recipes, default_kind)
    settings = _settings(analysis, pixels, nside, has_maps)
    plan = Plan(
        analysis, with_labels(maps), with_labels(sims), recipes, choice, sectors, pixels, nside,
        has_maps, coordinates, settings,
    )  # fmt: skip
    for recipe, amplitudes in zip(recipes, plan.injected, strict=True):
        present = [
            any(t == own for _, t in recipe.sectors) for own in all_triplets(len(analysis.names))
        ]
        if amplitudes.any() and not amplitudes[present].any():
            raise InputError(f"simulations.inject.{recipe.label}: it is zero in those triplets")
    return plan


def _pixelisation(
    analysis: Analysis, skies: Sequence[SkyFile], pixels: PixelSources
) -> tuple[int | None, str | None]:
    """The resolution and the frame of all maps, which must agree."""
    sizes = {sky.nside: sky.name for sky in reversed(skies) if sky.nside}
    frames = {sky.coordinates: sky.name for sky in reversed(skies) if sky.coordinates}
    if given := analysis.experiment.nside:
        sizes.setdefault(given, "experiment.nside")
    finest = 0
    for key, sources in pixels.items():
        for source in sources.values():
            if not isinstance(source.file, str):
                finest = max(finest, int(np.sqrt(source.file.shape[-1] / 12)))
                continue
            try:
                info = map_info(source.file)
            except InputError as error:
                raise InputError(f"experiment.{key}: {error}") from None
            finest = max(finest, info.nside)
            if info.coordinates:
                frames.setdefault(info.coordinates, f"the {key} {redact(source.file)}")
    for found, what in ((sizes, "nside"), (frames, "coordinate system")):
        if len(found) > 1:
            (first, one), (second, other) = list(found.items())[:2]
            raise InputError(
                f"the {what} of {one} is {first}, but that of {other} is {second}; they must agree"
            )
    nside = next(iter(sizes), None)
    if nside is None and finest:
        # With no data to follow, simulate at the least resolution at which transforms are exact.
        nside = finest
        while 2 * nside < analysis.lmax:
            nside *= 2
    if nside and analysis.lmax >= 3 * nside:
        raise InputError(
            f"lmax = {analysis.lmax} is beyond what {sizes[nside]} resolves: nside {nside} holds "
            f"multipoles up to {3 * nside - 1}; lower lmax in [fields], or use finer maps"
        )
    return nside, next(iter(frames), None)


def _require_no_default_window(analysis: Analysis) -> None:
    """Multipoles do not say what pixels they came from, and a mask's need not be the same."""
    windows = (for_field(analysis.experiment.pixel_window, field) for field in analysis.names)
    if any(window and window.value for window in windows):
        raise InputError(
            "experiment.pixel_window needs experiment.nside, that of the maps which the alms "
            "were taken from"
        )


def _check_sky_fraction(analysis: Analysis, pixels: PixelSources, has_maps: bool) -> None:
    simulations = analysis.simulations
    by_default = simulations.count is None and (simulations.inject or simulations.linear_term)
    simulates = (simulations.count or by_default) and not (simulations.maps or simulations.alms)
    if (analysis.experiment.sky_fraction or 1) < 1 and (
        any(pixels.values()) or has_maps or simulates
    ):
        raise InputError(
            "experiment.sky_fraction is for forecasts, and for alms that are already masked; with "
            "maps or xmodal's own simulations, give experiment.mask instead"
        )


def _basis_choice(
    analysis: Analysis, recipes: Sequence[Recipe], default_kind: str | None
) -> tuple[BasisChoice, Support]:
    table = analysis.basis
    custom = _custom_functions(analysis) if table.function or table.file else {}
    adapts = recipes and default_kind != "legendre"
    default = "custom" if custom else "bins" if table.edges else "adapted" if adapts else "legendre"
    choice = BasisChoice(
        table.kind or default,  # type: ignore[arg-type]
        table.size,
        table.correlation or _DEFAULT_CORRELATION,
        None if table.edges is None else tuple(table.edges),
        custom,
    )
    if not recipes and not choice.is_fixed:
        raise InputError(
            "templates: none is given. Name one, such as local = {}; or, to measure with no "
            "template, give basis.size"
        )
    parity = table.parity or (None if recipes else "both")
    triplets = all_triplets(len(analysis.names))
    sectors = sectors_of([own for own in PARITIES if parity in (own, "both")], triplets)
    if choice.size or choice.edges:
        require_room(choice.sizes(analysis.ranges), sectors.union(*(r.sectors for r in recipes)))
    return choice, sectors


def _custom_functions(analysis: Analysis) -> dict[str, Floats]:
    """The user's basis functions, shape (function, ℓ from 0), by field."""
    table, functions = analysis.basis, {}
    key = "basis.file" if table.file else "basis.function"
    rows = read_table(table.file, key=key).rows if table.file else None
    for field, (low, high) in zip(analysis.names, analysis.ranges, strict=True):
        ell = np.arange(low, high + 1)
        if rows is not None:
            values = rows[np.isin(rows[:, 0], ell)].T
            if not np.array_equal(values[0], ell):
                raise InputError(f"{key}: its first column must run through ell = {low} to {high}")
            values = values[1:]
        else:
            try:
                values = np.atleast_2d(np.asarray(table.function(field, ell), float))
            except Exception as error:
                raise InputError(
                    f"{key}: function('{field}', ell) fails: {type(error).__name__}: {error}"
                ) from error
        if values.ndim != 2 or values.shape[1] != ell.size or not np.isfinite(values).all():
            raise InputError(
                f"{key}: expected finite values of shape (function, {ell.size}) for {field}, and "
                f"found shape {values.shape} with {np.sum(~np.isfinite(values))} that are not"
            )
        functions[field] = np.pad(values, ((0, 0), (low, 0)))
    return functions


def _settings(
    analysis: Analysis, pixels: PixelSources, nside: int | None, has_maps: bool
) -> dict[str, Any]:
    def identity(key: str, source: Source | None) -> Any:
        if source is None or source.file is None:
            return source and source.value
        try:
            return {**{k: v for k, v in source if v is not None}, "file": content_key(source.file)}
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    theory, experiment, fields = analysis.theory, analysis.experiment, analysis.names
    by_field = {
        key: {f: for_field(getattr(experiment, key), f) for f in fields}
        for key in ("beam", "noise")
    }
    windows = {f: for_field(experiment.pixel_window, f) or Source(value=has_maps) for f in fields}
    tables: dict[str, Mapping[str, Source | None]] = {**by_field, "pixel_window": windows, **pixels}
    uses_pixels = any(pixels.values()) or any(window.value for window in windows.values())
    spectra = theory.spectra
    return {
        "fields": [[name, *own] for name, own in zip(fields, analysis.ranges, strict=True)],
        "theory.cosmology": plain(theory.cosmology),
        "theory.spectra": spectra
        if isinstance(spectra, str)
        else identity("theory.spectra", spectra),
        **{
            f"experiment.{key}": {f: identity(f"experiment.{key}", own) for f, own in table.items()}
            for key, table in tables.items()
        },
        "experiment.nside": nside if uses_pixels else None,
        "experiment.inpaint": experiment.inpaint,
        "experiment.purify_b": experiment.purify_b,
        "experiment.sky_fraction": experiment.sky_fraction,
    }
