"""The experiment of an analysis as lazy values: its model, its instrument and its weighting."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from operator import getitem
from typing import Any

import numpy as np
from dask.delayed import Delayed

from xmodal.analysis.footprint import read_footprint
from xmodal.analysis.inputs import Analysis
from xmodal.analysis.memory import map_memory, solver_memory
from xmodal.analysis.model import make_model, narrow_model
from xmodal.analysis.skies import SkyFile
from xmodal.analysis.workload import MapFacts, Workload
from xmodal.core.digest import digest
from xmodal.core.grids.pixels import Car, Pixels
from xmodal.core.spectra import Coverage, Spectra
from xmodal.core.types import Arrays, Floats, Precision
from xmodal.engine.cache import ONLY, Step, active_cache, call, itself, task
from xmodal.errors import InputError
from xmodal.planning import activities
from xmodal.remarks import Remark, remarks_from_array, remarks_to_array
from xmodal.sky.footprint import Footprint, find_gaps
from xmodal.sky.instrument import Instrument
from xmodal.sky.model import SkyModel
from xmodal.sky.optimal.preconditioner import make_preconditioner
from xmodal.sky.optimal.solver import SOLVER, Plan, Solver
from xmodal.sky.optimal.system import make_system
from xmodal.sky.optimal.weights import OptimalWeights, find_plan
from xmodal.sky.weighting import Weighting


@dataclass(frozen=True)
class Survey:
    """Tasks for the arrays of the `SkyModel` and its `Coverage`, and for the two linear maps.

    `settings` extends the analysis's with what only reading the maps can show, and `summary` is
    what is known of the `footprint` without its maps. Checks of a sky always use the `isotropic`
    weighting.
    """

    analysis: Analysis
    model: Delayed
    instrument: Delayed
    isotropic: Delayed
    footprint: Delayed | None
    settings: Delayed
    summary: Delayed

    def remarks(self) -> list[Remark]:
        """Return the notes and the warnings on the analysis's keys and files."""
        remarks = self.experiment_remarks()
        for sky in (*self.analysis.maps, *self.analysis.sims):
            remarks += sky.notes
        return remarks

    def experiment_remarks(self) -> list[Remark]:
        """Return the notes and the warnings on the spectra, the beam, the noise and the masks."""
        model, summary = active_cache().compute(self.model, self.summary)
        return remarks_from_array([*model["remarks"], *summary["remarks"]])

    @cached_property
    def workload(self) -> Workload:
        """The decisions that follow from the analysis and its maps."""
        return Workload(self.analysis, self._read_facts)

    def _read_facts(self) -> MapFacts:
        (summary,) = active_cache().compute(self.summary)
        return MapFacts(
            sky_fraction=float(np.min(summary.get("sky_fraction", 1.0))),
            is_uniform=bool(summary["is_uniform"]),
            has_wiener_filter="typical_noise" in summary,
        )

    @cached_property
    def weighting(self) -> Delayed:
        """That of the estimator."""
        if self.plan is None:
            return self.isotropic
        apart = [survey_of(own)._optimal for own in self.subsets]
        rows = [own.cut.rows for own in self.subsets if own.cut]
        return call(_with_optimal, self.isotropic, self._optimal, *apart, rows=rows)

    @cached_property
    def subsets(self) -> list[Analysis]:
        """The cuts that need optimal weights of their own, as those mix the fields."""
        if not self.is_solved:
            return []
        return [own for own in self.analysis.narrowed if own.cut and own.cut.drops_fields]

    @property
    def rows(self) -> tuple[int, ...]:
        """Where a cut's fields lie in what the whole analysis's weighting gives; else nothing."""
        cut, whole = self.analysis.cut, self.analysis.whole
        if cut is None or whole is None:
            return ()
        start = len(whole.keys.names)
        for own in survey_of(whole).subsets:
            if own is self.analysis:
                return tuple(range(start, start + len(cut.rows)))
            start += len(own.keys.names)
        return cut.rows

    @property
    def subsets_key(self) -> list[Any]:
        """What the `subsets` add to the key of a step that weighs skies."""
        return [own.keys.names for own in self.subsets]

    @property
    def is_solved(self) -> bool:
        """Whether optimal weights are asked for, and differ from isotropic ones."""
        return self.workload.has_wiener_filter

    @cached_property
    def plan(self) -> Delayed | None:
        """The arrays of the solver's `Plan`, if there is one. A run finds it now."""
        analysis, cache = self.analysis, active_cache()
        if not self.is_solved:
            return None
        key = [self.settings, analysis.keys.compute.precision]
        step = Step("plan", activities.TUNING_WIENER_FILTER, key, threaded=True)
        step = replace(step, memory=lambda *_: solver_memory(analysis))
        saved = cache.map(step, _plans, {ONLY: None}, self._solver, self.instrument)
        plan = task(getitem)(saved.load([ONLY]), 0)
        if cache.saves_steps:
            cache.say(f"Optimal weights take {Plan.from_arrays(*cache.compute(plan))}.")
        return plan

    @cached_property
    def _optimal(self) -> Delayed:
        with active_cache().side_analysis(self.analysis.cut.label if self.analysis.cut else ""):
            return call(_optimal_weights, self._solver, self.plan, self.model)

    @cached_property
    def _solver(self) -> Delayed:
        work = call(_make_solver, self.instrument, self.footprint)
        return active_cache().persist_on_workers(activities.PREPARING_WIENER_FILTER, work)


def survey_of(analysis: Analysis) -> Survey:
    """The `Survey` of an analysis."""
    return active_cache().once_per_run(_make_survey, analysis)


def workload_of(analysis: Analysis) -> Workload:
    """Return the decisions on an analysis's work. Some of them read its masks and maps."""
    return survey_of(analysis).workload


def as_input(sky: SkyFile) -> Delayed:
    """A sky as an input of tasks; one that is held in memory is sent apart from the graph."""
    return active_cache().scatter(sky) if sky.in_memory else call(itself, value=sky)


def estimator_model(arrays: Arrays) -> SkyModel:
    """That of a survey's `model`, with the noise that the estimator's C_ℓ holds."""
    model = SkyModel.from_arrays(arrays)
    noise = model.noise.copy()
    noise[:, : len(model.ranges)] *= arrays.get("typical_noise", 1)
    return replace(model, noise=noise)


def model_spectra(arrays: Arrays) -> Spectra:
    """The `Spectra` of a survey's `model`."""
    return SkyModel.from_arrays(arrays).spectra(Coverage.from_arrays(arrays))


def _make_survey(analysis: Analysis) -> Survey:
    cache, keys = active_cache(), analysis.keys
    if analysis.whole:
        whole = survey_of(analysis.whole)
        footprint, summary = whole.footprint, whole.summary
        settings = call(_settings_of_cut, whole.settings, fields=[keys.names, keys.ranges])
        work = call(_model_of_cut, whole.model, analysis=analysis)
    else:
        footprint, summary = None, call(dict, is_uniform=True, added="", remarks=[])
        if analysis.has_maps or analysis.acts_on_pixels:
            footprint, summary = _footprint(analysis)
        pixels = [_identity(analysis), analysis.reach, analysis.stokes]
        settings = call(_settings, summary, known=analysis.settings, pixels=pixels)
        work = call(_model, summary, analysis=analysis)
    with cache.side_analysis(analysis.cut.label if analysis.cut else ""):
        model = cache.checkpoint(Step("model", None, settings, on_client=True), work)
    mapping = {
        "mapped_on": analysis.mapped_on,
        "stokes": analysis.stokes,
        "filter": analysis.filter,
    }
    mapping |= {"gives_alms": analysis.masks_alms}
    fraction, precision = keys.experiment.sky_fraction or 1.0, keys.compute.precision
    instrument = call(_instrument, model, footprint, precision=precision, **mapping)
    weighting = call(_weighting, model, footprint, precision=precision, fraction=fraction)
    return Survey(analysis, model, instrument, weighting, footprint, settings, summary)


def _footprint(analysis: Analysis) -> tuple[Delayed, Delayed]:
    cache, keys, sources = active_cache(), analysis.keys, analysis.pixels
    maps = [sky for sky in analysis.maps if sky.kind == "maps"]
    is_cropped = analysis.mapped_on and isinstance(analysis.mapped_on.finest, Car)
    key = [keys.names, _identity(analysis)] if is_cropped else keys.names
    step = Step("gaps", activities.READING_MAPS, key, memory=lambda *_: map_memory(analysis))
    gaps = cache.checkpoint_each(
        step, {s.key: call(_gaps, as_input(s), names=keys.names) for s in maps}
    )
    parts = (part for table in sources.values() for own in table.values() for part in own.parts)
    in_files = all(isinstance(part.file, str) for part in parts)
    inputs = call(itself, value=sources) if in_files else cache.scatter(sources), *gaps.values()
    # Optimal weights need none, and in the checks it would spread the noise of a shallow rim.
    inpaint = keys.experiment.inpaint and not analysis.is_optimal
    options: dict[str, Any] = {"limits": {name: own.lmax for name, own in keys.fields.items()}}
    options |= {
        "mapped_on": analysis.mapped_on,
        "skies_have_frame": all(sky.coordinates for sky in analysis.maps),
    }
    options |= {"beside_nested": "nested" in (keys.data.ordering, keys.simulations.ordering)}
    options |= {"inpaint": inpaint, "purify_b": keys.experiment.purify_b}
    options |= {"hides_unhit": analysis.is_optimal}
    footprint = cache.persist_on_workers(
        activities.PREPARING_MASKS, call(read_footprint, *inputs, **options)
    )
    step = Step(
        "coverage", activities.SKY_FRACTIONS, [analysis.settings, _identity(analysis), sorted(gaps)]
    )
    facts = {"is_filtered": bool(keys.experiment.filter), "is_optimal": analysis.is_optimal}
    return footprint, cache.checkpoint(step, call(_summary, footprint, **facts))


def _identity(analysis: Analysis) -> Any:
    return analysis.mapped_on and analysis.mapped_on.identity


def _gaps(sky: SkyFile, names: tuple[str, ...]) -> Arrays:
    return find_gaps(sky.read_maps(names, np.float32)[0], names)


def _summary(footprint: Footprint, is_filtered: bool, is_optimal: bool) -> Arrays:
    masking = footprint.masking
    # On a whole sky with even noise the two weightings are one.
    solves = is_optimal and footprint.varies
    return {
        **(footprint.optimal_coverage() if solves else footprint.coverage()).to_arrays(),
        **({} if masking.grid.nside or not masking.masks else {"seen": footprint.seen_by_ring()}),
        "white_power": np.array([footprint.white_power.get(name, 0.0) for name in masking.fields]),
        "is_uniform": np.array(footprint.is_uniform and not is_filtered),
        "added": np.array(_digest_masks(masking.masks) if footprint.has_gaps else ""),
        "remarks": remarks_to_array(footprint.notes),
    }


def _digest_masks(masks: Mapping[str, Floats]) -> str:
    return digest({field: np.asarray(mask, np.float32) for field, mask in masks.items()})


def _settings(summary: Arrays, known: Mapping[str, Any], pixels: list[Any]) -> dict[str, Any]:
    return {
        **known,
        "derived.unobserved_pixels": str(summary["added"]),
        "derived.simulated_maps": None if summary["is_uniform"] else pixels,
        **({"derived.solver": SOLVER} if "typical_noise" in summary else {}),
    }


def _model(summary: Arrays, analysis: Analysis) -> Arrays:
    notes: list[Remark] = []
    in_pixels, seen = not summary["is_uniform"], summary.get("seen")
    model = make_model(analysis, in_pixels=in_pixels, notes=notes, seen=seen)
    fraction = analysis.keys.experiment.sky_fraction or 1.0
    coverage = Coverage.uniform(len(model.ranges), fraction)
    if not summary["is_uniform"]:
        model = model.with_white_noise(summary["white_power"])
        coverage = Coverage.from_arrays(summary)
    _ = model.spectra().covariance  # refuses one that is not positive definite
    if analysis.keys.data.null:
        _require_noise(model)
        coverage = replace(coverage, signal_level=np.zeros(()))
    return {**model.to_arrays(), **coverage.to_arrays(), "remarks": remarks_to_array(notes)}


def _require_noise(model: SkyModel) -> None:
    for name, (low, high), noise in zip(model.fields, model.ranges, model.noise.T, strict=False):
        if not noise[low : high + 1].all():
            raise InputError(
                f"data.null: the maps hold noise alone, but {name} has none at some multipoles; "
                "give experiment.noise or experiment.variance"
            )


def _settings_of_cut(settings: Mapping[str, Any], fields: list[Any]) -> dict[str, Any]:
    return {**settings, "cuts": fields}


def _model_of_cut(arrays: Arrays, analysis: Analysis) -> Arrays:
    assert analysis.cut is not None
    model = narrow_model(SkyModel.from_arrays(arrays), analysis.keys)
    coverage = Coverage.from_arrays(arrays).of_fields(analysis.cut.rows)
    return {**model.to_arrays(), **coverage.to_arrays(), "remarks": arrays["remarks"]}


def _instrument(
    arrays: Arrays,
    footprint: Footprint | None,
    mapped_on: Pixels | None,
    precision: Precision,
    **mapping: Any,
) -> Instrument:
    model = SkyModel.from_arrays(arrays)
    plain = Instrument(model, precision=model.map_precision(precision))
    plain = replace(plain, is_null=Coverage.from_arrays(arrays).is_null)
    if mapped_on:
        coarser = {name: mapped_on.of(name).grid for name in model.fields if mapped_on.coarser}
        plain = replace(plain, grid=mapped_on.finest.grid, coarser=coarser)
    if footprint is None:
        return plain
    is_masked = bool(footprint.masking.masks) or Coverage.from_arrays(arrays).is_optimal
    mapping |= {"is_masked": is_masked, "open_rings": footprint.masking.open_rings}
    return replace(plain, noise_pattern=footprint.noise_pattern, **mapping)


def _weighting(
    arrays: Arrays, footprint: Footprint | None, precision: Precision, fraction: float
) -> Weighting:
    model = SkyModel.from_arrays(arrays)
    precision = model.map_precision(precision)
    masking = replace(footprint.masking, precision=precision) if footprint else None
    return Weighting(model.inverse_beam, masking, fraction)


def _make_solver(instrument: Instrument, footprint: Footprint) -> Solver:
    system = make_system(
        instrument.model, footprint, instrument.precision, stokes=instrument.stokes
    )
    return Solver(system, make_preconditioner(system))


def _plans(_: Any, solver: Solver, instrument: Instrument, threads: int = 1) -> Iterator[Arrays]:
    yield find_plan(solver, instrument, threads=threads).to_arrays()


def _optimal_weights(solver: Solver, plan: Arrays, model: Arrays) -> OptimalWeights:
    inputs = Plan.from_arrays(plan), SkyModel.from_arrays(model), model_spectra(model)
    return OptimalWeights.of(solver, *inputs)


def _with_optimal(
    weighting: Weighting, optimal: OptimalWeights, *apart: OptimalWeights, rows: list[Any]
) -> Weighting:
    subsets = tuple(zip(rows, apart, strict=True))
    return replace(weighting, optimal=replace(optimal, subsets=subsets))
