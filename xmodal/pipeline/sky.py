"""The first stages of a run: the footprint on the sky, the model, and their spectra."""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from xmodal.core.coverage import Coverage
from xmodal.core.modes import all_triplets
from xmodal.errors import InputError
from xmodal.io.checkpoints import Arrays
from xmodal.modal.spectra import Spectra
from xmodal.pipeline.footprint import Footprint, find_gaps, make_footprint
from xmodal.pipeline.instrument import Model, make_model
from xmodal.pipeline.limits import map_memory
from xmodal.pipeline.observatory import Observatory
from xmodal.pipeline.plan import Plan
from xmodal.pipeline.sources import SkyFile
from xmodal.pipeline.workspace import ONLY, Workspace, call, itself
from xmodal.sky.leakage import leakage

_NOTABLE_LEAKAGE = 0.1  # of the B power in use


def plan_model(plan: Plan, *, in_pixels: bool, notes: list[str]) -> Model:
    """The model of a plan; `in_pixels` says whether its simulations are made as maps."""
    reach = plan.reach if in_pixels else None
    model = make_model(
        plan.analysis, nside=plan.nside, has_maps=plan.has_maps, reach=reach, notes=notes
    )
    return model.cut_to_ranges() if in_pixels and plan.masks_alms else model


def check_model(plan: Plan) -> None:
    """Refuse bad spectra, beams and noise before anything else is computed or written."""
    model = plan_model(plan, in_pixels=any(plan.pixels.values()), notes=[])
    if not plan.pixels["variance"]:  # which may supply the noise, once it is read
        _ = model.spectra(Coverage.uniform(len(model.ranges))).covariance


def footprint_task(plan: Plan, pixels: Any, gaps: Sequence[Delayed]) -> Delayed:
    """`make_footprint` of a plan, given its lazy `pixels` and the gaps of each of its data maps."""
    analysis = plan.analysis
    return call(
        _footprint, pixels, *gaps, fields=analysis.names, lmax=analysis.lmax, nside=plan.nside,
        inpaint=analysis.experiment.inpaint, purify_b=analysis.experiment.purify_b,
        stokes=plan.stokes,
    )  # fmt: skip


def data_maps(plan: Plan) -> list[SkyFile]:
    """The data that are maps, and so may have gaps."""
    return [sky for sky in plan.maps if sky.kind == "maps"]


def needs_footprint(plan: Plan) -> bool:
    """Whether anything is done in pixels."""
    return any(sky.kind == "maps" for sky in (*plan.maps, *plan.sims)) or any(plan.pixels.values())


class SkySetup:
    """The spectra of a run, and the means to observe skies. Building it does the work.

    `settings` extends the plan's with what only reading the maps can show.
    """

    def __init__(self, plan: Plan, work: Workspace) -> None:
        self.plan, self.work = plan, work
        summary = self._summary() if needs_footprint(plan) else {}
        self.is_uniform = bool(summary.get("is_uniform", True))
        self.settings = {
            **plan.settings,
            "data.maps (their unobserved pixels)": str(summary.get("added", "")),
            "data (maps or alms)": None
            if self.is_uniform
            else [plan.nside, plan.reach, plan.stokes],
        }
        self.stage = work.stage("model", self.settings)
        if not work.checkpoints.finished(self.stage):
            arrays = self._model_arrays(summary)
            work.checkpoints.save(self.stage, ONLY, arrays)
        arrays = work.checkpoints.load(self.stage, ONLY)
        self.model, self.spectra = Model.from_arrays(arrays), _spectra(arrays)
        _require_one_kind_for_b(plan, self.spectra)
        self.notes: list[str] = [
            *arrays["notes"].tolist(),
            *np.ravel(summary.get("notes", [])).tolist(),
        ]

    def lazy_spectra(self) -> Delayed:
        """`spectra`, loaded where it is needed."""
        return call(_spectra, self.work.lazy(self.stage))

    def observatory(self) -> Delayed:
        """The `Observatory`, built where it is needed."""
        fraction = self.plan.analysis.experiment.sky_fraction or 1.0
        return call(_observatory, self.work.lazy(self.stage), self._footprint, fraction=fraction)

    def shared(self, sky: SkyFile) -> Delayed:
        """A sky as an input of tasks; one that is held in memory is sent apart from the graph."""
        return self.work.executor.share(sky) if sky.name == "array" else call(itself, value=sky)

    def leakage_report(self) -> tuple[list[str], list[str]]:
        """A note or a warning on how much the mask leaks from E into B."""
        if "B" not in self.model.used_fields or self.is_uniform:
            return [], []
        stage = self.work.stage("leakage", self.stage)
        leaked = self.work.result(
            "E to B leakage", stage, lambda: call(_leakage, self.observatory())
        )
        index = self.model.used_fields.index("B")
        low, high = self.model.ranges[index]
        ratio = (leaked["power"] / self.spectra.covariance.matrix[:, index, index].clip(1e-300))[
            low : high + 1
        ]
        text = (
            f"The mask leaks E into B: {np.median(ratio):.2g} of the B power in use at the median "
            f"multipole, and at most {ratio.max():.2g} of it (ell = {low + ratio.argmax()})"
        )
        if ratio.max() < _NOTABLE_LEAKAGE:
            return [f"{text}."], []
        remedy = (
            "apodise the mask"
            if self.plan.analysis.experiment.purify_b
            else "set experiment.purify_b = true"
        )
        return [], [f"{text}; {remedy} or raise lmin of B, and take errors from the simulations."]

    @cached_property
    def _footprint(self) -> Delayed | None:
        if not needs_footprint(self.plan):
            return None
        plan, work = self.plan, self.work
        gaps = [work.lazy(self._gaps_stage, sky.key) for sky in data_maps(plan)]
        in_memory = any(
            not isinstance(s.file, str) for t in plan.pixels.values() for s in t.values()
        )
        pixels = work.executor.share(plan.pixels) if in_memory else call(itself, value=plan.pixels)
        return work.keep("Preparing masks", [footprint_task(plan, pixels, gaps)])[0]

    @cached_property
    def _gaps_stage(self) -> str:
        return self.work.stage("gaps", self.plan.analysis.names)

    def _summary(self) -> Arrays:
        plan, work = self.plan, self.work

        def gaps(sky: SkyFile) -> Delayed:
            return call(find_gaps, self.shared(sky), fields=plan.analysis.names)

        tasks = {sky.key: partial(gaps, sky) for sky in data_maps(plan)}
        work.complete("Reading maps", self._gaps_stage, tasks, memory=map_memory(plan))
        stage = work.stage("coverage", dict(plan.settings), plan.nside, sorted(tasks))
        return work.result("Sky fractions", stage, lambda: call(Footprint.summary, self._footprint))

    def _model_arrays(self, summary: Arrays) -> Arrays:
        notes: list[str] = []
        model = plan_model(self.plan, in_pixels=not self.is_uniform, notes=notes)
        count, fraction = len(model.ranges), self.plan.analysis.experiment.sky_fraction
        coverage = vars(Coverage.uniform(count, fraction or 1.0))
        if summary:
            model = with_implied_noise(model, summary["white_power"])
        if not self.is_uniform:
            coverage = {name: summary[name] for name in coverage}
        arrays = {**model.to_arrays(), **coverage, "notes": np.array(notes, str)}
        _ = _spectra(arrays).covariance
        return arrays


def with_implied_noise(model: Model, white_power: Any) -> Model:
    """`model` with the noise that variance maps imply, for fields that were given none."""
    power = dict(zip(model.used_fields, white_power, strict=True))
    polarised = power.get("E", power.get("B", 0.0))
    return model.with_white_noise({"E": polarised, "B": polarised} | power)


def _require_one_kind_for_b(plan: Plan, spectra: Spectra) -> None:
    """Maps hold all of E, which a mask leaks into B; of a_ℓm, only the ranges in use are read."""
    if "B" not in spectra.fields or len({sky.kind for sky in (*plan.maps, *plan.sims)}) < 2:
        return
    b = spectra.fields.index("B")
    if spectra.coverage.sky_fraction[all_triplets(len(spectra.fields)).index((b, b, b))] < 1:
        raise InputError(
            "data and simulations: maps and alms are mixed here, and a mask leaks E into B "
            "differently in the two; give all of them as maps, or all as alms"
        )


def _footprint(pixels: Any, *gaps: Arrays, **options: Any) -> Footprint:
    return make_footprint(sources=pixels, gaps=gaps, **options)


def _spectra(arrays: Arrays) -> Spectra:
    coverage = Coverage(**{field.name: arrays[field.name] for field in fields(Coverage)})
    return Model.from_arrays(arrays).spectra(coverage)


def _observatory(arrays: Arrays, footprint: Footprint | None, fraction: float) -> Observatory:
    return Observatory(Model.from_arrays(arrays), footprint, fraction)


def _leakage(observatory: Observatory) -> Arrays:
    model, footprint = observatory.model, observatory.footprint
    if footprint is None or "B" not in footprint.observer.masks or "E" not in model.fields:
        return {"power": np.zeros(model.lmax + 1)}
    e, b = model.fields.index("E"), model.fields.index("B")
    leaked = leakage(footprint.observer, model.signal[:, e, e] * model.beam[:, e] ** 2)
    return {"power": leaked * model.inverse_beam[:, b] ** 2}
