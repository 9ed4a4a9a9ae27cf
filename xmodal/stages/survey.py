"""The experiment of an analysis as lazy values: its model, its instrument and its weighting."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from xmodal.analysis.footprint import read_footprint
from xmodal.analysis.inputs import Analysis
from xmodal.analysis.limits import map_memory
from xmodal.analysis.model import make_model
from xmodal.analysis.skies import SkyFile
from xmodal.core.digest import digest
from xmodal.core.grid import healpix
from xmodal.core.spectra import Coverage, Spectra
from xmodal.core.types import Arrays, Floats, Precision
from xmodal.engine.cache import Step, active_cache, call, itself
from xmodal.sky.footprint import Footprint, find_gaps
from xmodal.sky.instrument import Instrument
from xmodal.sky.model import SkyModel
from xmodal.sky.weighting import Weighting

COVERAGE = [field.name for field in fields(Coverage)]

_DEFAULT_COUNT = 100  # the noise of the linear term then adds 1.5 % to the error


@dataclass(frozen=True)
class Survey:
    """Tasks for the arrays of the `SkyModel` and its `Coverage`, and for the two linear maps.

    `settings` extends the analysis's with what only reading the maps can show, and `summary` is
    what is known of the footprint without its maps.
    """

    model: Delayed
    instrument: Delayed
    weighting: Delayed
    settings: Delayed
    summary: Delayed


def survey_of(analysis: Analysis) -> Survey:
    """The `Survey` of an analysis."""
    return active_cache().once_per_run(_make_survey, analysis)


def is_uniform(analysis: Analysis) -> bool:
    """Whether the sky is whole, unfiltered and evenly noisy. It takes reading the maps."""
    return bool(active_cache().compute(survey_of(analysis).summary)[0]["is_uniform"])


def wants_linear_term(analysis: Analysis) -> bool:
    """On a whole, even sky the linear term is zero, and estimating it would only add noise."""
    chosen = analysis.keys.simulations.linear_term
    return (bool(analysis.sims) or not is_uniform(analysis)) if chosen is None else chosen


def simulation_count(analysis: Analysis) -> int:
    """How many simulations an analysis has: as many as it asks for, or what it needs."""
    table = analysis.keys.simulations
    if analysis.sims or table.count is not None:
        return len(analysis.sims) or table.count or 0
    is_needed = table.inject or (analysis.maps and wants_linear_term(analysis))
    return _DEFAULT_COUNT if is_needed else 0


def as_input(sky: SkyFile) -> Delayed:
    """A sky as an input of tasks; one that is held in memory is sent apart from the graph."""
    return active_cache().share(sky) if sky.in_memory else call(itself, value=sky)


def model_spectra(arrays: Arrays) -> Spectra:
    """The `Spectra` of a survey's `model`."""
    return SkyModel.from_arrays(arrays).spectra(Coverage(*(arrays[name] for name in COVERAGE)))


def _make_survey(analysis: Analysis) -> Survey:
    cache, keys = active_cache(), analysis.keys
    footprint, summary = None, call(dict, is_uniform=True, added="", notes=[])
    if analysis.has_maps or analysis.acts_on_pixels:
        footprint, summary = _footprint(analysis)
    pixels = [analysis.nside, analysis.reach, analysis.stokes]
    settings = call(_settings, summary, known=analysis.settings, pixels=pixels)
    step = Step("model", "", settings, on_client=True)
    model = cache.once(step, call(_model, summary, analysis=analysis))
    mapping = {"nside": analysis.nside, "stokes": analysis.stokes, "filter": keys.experiment.filter}
    mapping |= {"gives_alms": analysis.masks_alms}
    fraction, precision = keys.experiment.sky_fraction or 1.0, keys.compute.precision
    instrument = call(_instrument, model, footprint, precision=precision, **mapping)
    weighting = call(_weighting, model, footprint, precision=precision, fraction=fraction)
    return Survey(model, instrument, weighting, settings, summary)


def _footprint(analysis: Analysis) -> tuple[Delayed, Delayed]:
    cache, keys, sources = active_cache(), analysis.keys, analysis.pixels
    maps = [sky for sky in analysis.maps if sky.kind == "maps"]
    step = Step("gaps", "Reading maps", keys.names, memory=lambda *_: map_memory(analysis))
    gaps = cache.each(step, {s.key: call(_gaps, as_input(s), names=keys.names) for s in maps})
    in_files = all(isinstance(own.file, str) for t in sources.values() for own in t.values())
    inputs = call(itself, value=sources) if in_files else cache.share(sources), *gaps.values()
    options = {"fields": keys.names, "lmax": keys.lmax, "nside": analysis.nside}
    options |= {"inpaint": keys.experiment.inpaint, "purify_b": keys.experiment.purify_b}
    footprint = cache.keep("Preparing masks", call(read_footprint, *inputs, **options))
    step = Step("coverage", "Sky fractions", [analysis.settings, analysis.nside, sorted(gaps)])
    return footprint, cache.once(
        step, call(_summary, footprint, is_filtered=bool(keys.experiment.filter))
    )


def _gaps(sky: SkyFile, names: tuple[str, ...]) -> Arrays:
    return find_gaps(sky.read_maps(names, np.float32).components, names)


def _summary(footprint: Footprint, is_filtered: bool) -> Arrays:
    masking = footprint.masking
    return {
        **asdict(footprint.coverage()),
        "white_power": np.array([footprint.white_power.get(name, 0.0) for name in masking.fields]),
        "is_uniform": np.array(footprint.is_uniform and not is_filtered),
        "added": np.array(_digest_masks(masking.masks) if footprint.has_gaps else ""),
        "notes": np.array(footprint.notes, str),
    }


def _digest_masks(masks: Mapping[str, Floats]) -> str:
    return digest({field: np.asarray(mask, np.float32) for field, mask in masks.items()})


def _settings(summary: Arrays, known: Mapping[str, Any], pixels: list[Any]) -> dict[str, Any]:
    return {
        **known,
        "data.maps (their unobserved pixels)": str(summary["added"]),
        "data (maps or alms)": None if summary["is_uniform"] else pixels,
    }


def _model(summary: Arrays, analysis: Analysis) -> Arrays:
    notes: list[str] = []
    model = make_model(analysis, in_pixels=not summary["is_uniform"], notes=notes)
    fraction = analysis.keys.experiment.sky_fraction or 1.0
    coverage = vars(Coverage.uniform(len(model.ranges), fraction))
    if not summary["is_uniform"]:
        model = model.with_white_noise(summary["white_power"])
        coverage = {name: summary[name] for name in COVERAGE}
    _ = model.spectra().covariance  # refuses one that is not positive definite
    return {**model.to_arrays(), **coverage, "notes": np.array(notes, str)}


def _instrument(
    arrays: Arrays,
    footprint: Footprint | None,
    nside: int | None,
    precision: Precision,
    **mapping: Any,
) -> Instrument:
    model, grid = SkyModel.from_arrays(arrays), healpix(nside) if nside else None
    plain = Instrument(model, grid, precision=model.map_precision(precision))
    if footprint is None:
        return plain
    mapping |= {"is_cut": bool(footprint.masking.masks), "open_rings": footprint.masking.open_rings}
    return replace(plain, noise_pattern=footprint.noise_pattern, **mapping)


def _weighting(
    arrays: Arrays, footprint: Footprint | None, precision: Precision, fraction: float
) -> Weighting:
    model = SkyModel.from_arrays(arrays)
    precision = model.map_precision(precision)
    masking = replace(footprint.masking, precision=precision) if footprint else None
    return Weighting(model.inverse_beam, masking, fraction)
