"""The stages of a run that need no map: templates, the basis, τ and α."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask.delayed import Delayed
from scipy import linalg

from xmodal.core.basis import Basis
from xmodal.core.modes import triplet_label
from xmodal.core.types import PARITIES, Floats
from xmodal.errors import InputError
from xmodal.io.checkpoints import Arrays, Checkpoints, digest
from xmodal.modal import basis as labelled
from xmodal.modal.families import BasisChoice, make_dictionary, require_room
from xmodal.modal.growth import find_basis
from xmodal.modal.layout import Layout
from xmodal.modal.overlaps import Overlaps, require_signal
from xmodal.modal.projection import mean_beta, overlaps_task, template_arrays
from xmodal.modal.simulation import Injection
from xmodal.modal.spectra import Spectra
from xmodal.pipeline.analysis import require_cosmology
from xmodal.pipeline.limits import require_memory, tau_memory
from xmodal.pipeline.sky import SkySetup
from xmodal.pipeline.templates import Recipe, shape_name
from xmodal.pipeline.workspace import ONLY, call
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.scalar import radial_functions
from xmodal.theory.secondary import lensing_template
from xmodal.theory.template import Support, Template

_KEEP_BASIS = "its basis cannot change without losing what it has measured; pass --overwrite"


class ExpansionSetup:
    """The basis of a run and the templates' coefficients in it. Building it does the work.

    `stored` names the stage of a basis that the store already holds, to be kept for new templates.
    """

    def __init__(self, sky: SkySetup, stored: str | None = None) -> None:
        self.sky, self.plan, self.work = sky, sky.plan, sky.work
        plan, work = self.plan, self.work
        self._built: dict[str, Delayed] = {}
        self._labels = [recipe.label for recipe in plan.recipes]
        self._weights = [False, True] if plan.analysis.basis.projection == "triplet" else [False]
        own = work.stage("basis", sky.stage, plan.basis_settings, [r.key for r in plan.recipes])
        self.stage = stored if stored and work.checkpoints.finished(stored) else own
        work.used.add(self.stage)
        if not work.checkpoints.finished(self.stage):
            self._find_basis()
        saved = work.checkpoints.load(self.stage, ONLY)
        self.q = saved["q"]
        sizes = labelled.unpad_functions(sky.spectra, self.q).sizes
        sectors = frozenset((PARITIES[p], (x, y, z)) for p, x, y, z in saved["sectors"].tolist())
        require_room(sizes, sectors)
        self.layout = Layout(sky.spectra.fields, sizes, sectors, digest(sky.stage, dict(saved)))
        require_memory(plan, work.executor, self.layout)

        self.tau_stage = work.stage("tau", self.layout.identity)
        tasks = {name: partial(self._tau_task, name) for name in ("gamma", "tau")}
        work.complete("Mode covariance", self.tau_stage, tasks, memory=tau_memory(self.layout))
        self.alpha_stage = work.stage(
            "alpha", self.layout.identity, self._weights, [r.key for r in plan.recipes]
        )
        overlaps = work.stage("overlaps", self.stage)
        self._project(overlaps, self.stage)
        self.arrays = work.result(
            "Expanding templates", self.alpha_stage, partial(self._alpha_task, overlaps)
        )
        self._require_correlation()

    def basis(self) -> Delayed:
        """The `Basis`, loaded where it is needed."""
        return self._lazy_basis(self.stage)

    def injection(self) -> Delayed | None:
        """The `Injection` that the simulations ask for."""
        if not (sizes := self.plan.injected).any():
            return None
        alpha = self.work.lazy(self.alpha_stage)
        return call(_injection, self.basis(), alpha, layout=self.layout, sizes=sizes)

    def templates(self, recipes: Sequence[Recipe]) -> list[Delayed]:
        """The `Template` of each recipe, built once."""
        new = {recipe.key: recipe for recipe in recipes if recipe.key not in self._built}
        tasks = [call(recipe.build) for recipe in new.values()]
        self._built.update(zip(new, self.work.keep("Building templates", tasks), strict=True))
        return [self._built[recipe.key] for recipe in recipes]

    @cached_property
    def lensing(self) -> Floats | None:
        """The mean β that lensing causes, shape (parity, triplet, mode), if it is wanted."""
        if self.plan.lensing_bias == "ignore":
            return None
        cosmology = require_cosmology(self.plan.analysis, "theory.lensing_bias")
        task = partial(
            call,
            _lensing,
            self.sky.lazy_spectra(),
            self.basis(),
            layout=self.layout,
            cosmology=cosmology,
        )
        return self.work.result(
            "Lensing bias", self.work.stage("lensing", self.layout.identity), task
        )["beta"]

    def _lazy_basis(self, stage: str) -> Delayed:
        return call(_basis, self.sky.lazy_spectra(), self.work.lazy(stage))

    def _find_basis(self) -> None:
        """Project the templates on a dictionary, and find the basis within it."""
        plan, work = self.plan, self.work
        dictionary, overlaps = (
            work.stage("dictionary", self.stage),
            work.stage("overlaps", self.stage, "all"),
        )
        wants_radial = plan.analysis.basis.radial
        if wants_radial is None and plan.choice.kind == "legendre" and not plan.choice.size:
            wants_radial = "local" in (
                shape_name(*entry) for entry in plan.analysis.templates.items()
            )
        cosmology = require_cosmology(plan.analysis, "basis.radial") if wants_radial else None

        def task() -> Delayed:
            templates = self.templates(plan.recipes) if plan.choice.kind == "adapted" else []
            return call(
                _dictionary,
                self.sky.lazy_spectra(),
                *templates,
                choice=plan.choice,
                cosmology=cosmology,
            )

        work.complete("Candidate functions", dictionary, {ONLY: task})
        self._project(overlaps, dictionary)
        search = call(
            _search, self._lazy_basis(dictionary), self._lazy_overlaps(overlaps),
            choice=plan.choice, sectors=plan.sectors, labels=self._labels, items=self._items(),
            checkpoints=work.checkpoints, stages=(work.stage("overlaps", self.stage), self.stage),
        )  # fmt: skip
        work.run("Finding the basis", [search])
        work.used -= {dictionary, overlaps}

    def _items(self) -> list[list[str]]:
        """The checkpoints of overlaps, by weight and then by recipe."""
        return [
            [f"{r.key}-{int(diagonal)}" for r in self.plan.recipes] for diagonal in self._weights
        ]

    def _lazy_overlaps(self, stage: str) -> list[list[Delayed]]:
        return [[self.work.lazy(stage, item) for item in items] for items in self._items()]

    def _project(self, stage: str, basis_stage: str) -> None:
        finished, basis = self.work.checkpoints.finished(stage), self._lazy_basis(basis_stage)
        wanted = {
            item: (recipe, diagonal)
            for diagonal, items in zip(self._weights, self._items(), strict=True)
            for recipe, item in zip(self.plan.recipes, items, strict=True)
            if item not in finished
        }
        templates = self.templates([recipe for recipe, _ in wanted.values()])

        def task(template: Delayed, diagonal: bool) -> Delayed:
            overlaps = overlaps_task(template, basis, self.plan.analysis.lmax, diagonal=diagonal)
            return call(_overlap_arrays, overlaps, template.accuracy)

        tasks = {
            item: partial(task, template, diagonal)
            for (item, (_, diagonal)), template in zip(wanted.items(), templates, strict=True)
        }
        self.work.complete("Projecting templates", stage, tasks)

    def _tau_task(self, name: str) -> Delayed:
        return call(
            _gamma if name == "gamma" else _tau,
            self.sky.lazy_spectra(),
            self.basis(),
            layout=self.layout,
        )

    def _alpha_task(self, overlaps: str) -> Delayed:
        return call(
            _alpha, self.sky.lazy_spectra(), self.basis(), self.work.lazy(self.tau_stage, "tau"),
            self._lazy_overlaps(overlaps), layout=self.layout, labels=self._labels,
        )  # fmt: skip

    def _require_correlation(self) -> None:
        """A basis that was grown for other templates may fall short for a new one."""
        wanted = self.plan.basis_settings["basis.correlation"] or -1.0
        for recipe, found in zip(self.plan.recipes, self.arrays["correlation"], strict=True):
            if found < wanted - 1e-6:
                raise InputError(
                    f"templates.{recipe.label} reaches a correlation of only {found:.4f} in the "
                    f"store's basis, below basis.correlation = {wanted}, and {_KEEP_BASIS}"
                )


def by_parity(arrays: Arrays, name: str, layout: Layout) -> dict[Any, Floats]:
    """`"tau"` or `"observed"` from the checkpoint of τ."""
    return {parity: arrays[f"{name} {parity}"] for parity in layout.modes}


def _basis(spectra: Spectra, arrays: Arrays) -> Basis:
    return labelled.unpad_functions(spectra, arrays["q"])


def _dictionary(
    spectra: Spectra, *templates: Template, choice: BasisChoice, cosmology: Cosmology | None
) -> Arrays:
    covariance = spectra.covariance
    if cosmology:
        scalar = [field for field in covariance.fields if field in ("T", "E")]
        choice = replace(
            choice, radial={f: radial_functions(cosmology, f, covariance.lmax) for f in scalar}
        )
    return {"q": labelled.pad_functions(make_dictionary(covariance, choice, templates))}


def _overlap_arrays(overlaps: Overlaps, accuracy: Mapping[str, float]) -> Arrays:
    return {
        **overlaps.to_arrays(),
        "accuracy": np.array(accuracy.get("primordial_correlation", np.nan)),
    }


def _search(
    dictionary: Basis,
    saved: Sequence[Sequence[Arrays]],
    *,
    choice: BasisChoice,
    sectors: Support,
    labels: Sequence[str],
    items: Sequence[Sequence[str]],
    checkpoints: Checkpoints,
    stages: tuple[str, str],
) -> None:
    """Find the basis and save it, after the templates' overlaps with it, which need no new pass."""
    overlaps = [[Overlaps.from_arrays(arrays) for arrays in row] for row in saved]
    basis, sectors = find_basis(dictionary, choice, sectors, labels, *overlaps)
    rotation = linalg.block_diag(
        *(q @ d.T for q, d in zip(basis.functions, dictionary.functions, strict=True))
    )
    for row in zip(items, saved, overlaps, strict=True):
        for item, arrays, own in zip(*row, strict=True):
            checkpoints.save(stages[0], item, {**arrays, **own.rotate(rotation).to_arrays()})
    table = np.array([(PARITIES.index(parity), *triplet) for parity, triplet in sorted(sectors)])
    checkpoints.save(stages[1], ONLY, {"q": labelled.pad_functions(basis), "sectors": table})


def _gamma(spectra: Spectra, basis: Basis, layout: Layout) -> Arrays:
    return {"gamma": labelled.padded_gamma(layout, basis)}


def _tau(spectra: Spectra, basis: Basis, layout: Layout) -> Arrays:
    tau = labelled.all_tau(layout, basis)
    both = {"tau": tau, "observed": labelled.all_observed_tau(layout, basis, spectra, tau)}
    return {
        f"{name} {parity}": own for name, found in both.items() for parity, own in found.items()
    }


def _alpha(
    spectra: Spectra,
    basis: Basis,
    tau: Arrays,
    saved: Sequence[Sequence[Arrays]],
    layout: Layout,
    labels: Sequence[str],
) -> Arrays:
    overlaps = [[Overlaps.from_arrays(arrays) for arrays in row] for row in saved]
    require_signal(labels, overlaps[0])
    for label, own in zip(labels, overlaps[0], strict=True):
        for parity, triplet in sorted(own.support - layout.sectors):
            raise InputError(
                f"templates.{label} has signal in {parity} "
                f"{triplet_label(layout.fields, triplet)}, which the store has not measured, "
                f"and {_KEEP_BASIS}"
            )
    arrays = template_arrays(
        layout, basis, spectra.coverage.sky_fraction, by_parity(tau, "tau", layout),
        by_parity(tau, "observed", layout), *overlaps,
    )  # fmt: skip
    return {**arrays, "primordial_correlation": np.array([own["accuracy"] for own in saved[0]])}


def _injection(basis: Basis, arrays: Arrays, layout: Layout, sizes: Floats) -> Injection:
    return Injection.from_alpha(layout, basis, arrays["alpha_by_triplet"], sizes)


def _lensing(spectra: Spectra, basis: Basis, layout: Layout, cosmology: Cosmology) -> Arrays:
    template = lensing_template(cosmology, layout.fields, basis.covariance.lmax)
    return {"beta": mean_beta(template, layout, basis, spectra.coverage.sky_fraction)}
