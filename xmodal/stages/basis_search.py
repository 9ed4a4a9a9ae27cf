"""The steps that find a basis: make a dictionary, project the templates on it, and search it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any, NamedTuple

import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.basis import basis_settings
from xmodal.analysis.file import plain
from xmodal.analysis.inputs import Analysis
from xmodal.core.digest import digest
from xmodal.core.types import Arrays
from xmodal.engine.activity import Activity
from xmodal.engine.cache import active_cache
from xmodal.engine.step import ONLY_ITEM, Step
from xmodal.engine.tasks import call, task
from xmodal.modal.basis.families import BasisChoice
from xmodal.modal.basis.steps import (
    SavedBasis,
    basis_from_arrays,
    dictionary_arrays,
    rotated_overlaps,
    search_arrays,
    sharp_dictionary_arrays,
)
from xmodal.modal.projection import Projection
from xmodal.planning import activities
from xmodal.stages.bispectra import LazyTemplate
from xmodal.stages.labels import fields_and_ranges
from xmodal.stages.overlaps import by_weight, overlap_tasks, overlaps_step
from xmodal.stages.spectra import lazy_spectra, spectra_arrays

# Preferred for templates with edges. They are smooth between those, so it takes few more functions.
_SHARP_CORRELATION = 0.9995


class FoundBasis(NamedTuple):
    """A basis, and the digest of its functions, sectors and spectra that identifies it."""

    saved: SavedBasis
    identity: str


def search_for_basis(
    spectra: xr.Dataset,
    templates: Mapping[str, LazyTemplate],
    choice: BasisChoice,
    analysis: Analysis | None,
) -> FoundBasis:
    """Find the basis that `choice` asks for, here and now, or load it from a run's checkpoints."""
    projection: Projection = "joint"
    settings = None
    if analysis is not None:
        projection = analysis.keys.basis.projection
        settings = [basis_settings(analysis), plain(analysis.keys.theory.cosmology)]
    template_keys = [template.key for template in templates.values()]
    key: tuple[Any, ...] = (_identity(spectra, {}), settings, template_keys)
    if choice.fitted_together:
        key += ([templates[label].key for label in choice.fitted_together],)

    steps = _SearchSteps(spectra, lazy_spectra(spectra), templates, choice, projection, key)
    arrays = active_cache().checkpoint_now(Step("basis", None, key), steps.run)
    return FoundBasis(SavedBasis.from_arrays(arrays), _identity(spectra, arrays))


class _Dictionary(NamedTuple):
    """The tasks of a dictionary on which the templates are projected.

    Attributes
    ----------
    functions
        Gives the arrays of its `PaddedFunctions`.
    basis
        Gives it as a `Basis`.
    overlaps
        The templates' `overlap_tasks`, already computed or saved.
    """

    functions: Delayed
    basis: Delayed
    overlaps: Mapping[str, Delayed]


@dataclass(frozen=True)
class _SearchSteps:
    """The inputs of one search. `key` holds all that its result depends on."""

    spectra: xr.Dataset
    spectra_task: Delayed
    templates: Mapping[str, LazyTemplate]
    choice: BasisChoice
    projection: Projection
    key: Any

    def run(self) -> Arrays:
        """Take all the steps, and return the arrays of a `SavedBasis`."""
        choice = self.choice
        dictionary = self._smooth_dictionary()
        sharp_dictionary = self._sharp_dictionary(dictionary)
        if sharp_dictionary is not None:
            dictionary = sharp_dictionary
            choice = replace(choice, preferred_correlation=_SHARP_CORRELATION)

        basis = self._search(dictionary, choice)
        (arrays,) = active_cache().compute(basis)
        self._save_overlaps(dictionary, basis, _identity(self.spectra, arrays))
        return arrays

    @property
    def _adapted_to(self) -> list[Delayed]:
        """The templates that shape the dictionary: all of them for an adapted basis, else none."""
        if self.choice.kind != "adapted":
            return []
        return [template.task for template in self.templates.values()]

    def _smooth_dictionary(self) -> _Dictionary:
        """Make the first dictionary, which knows of no edges, and project the templates on it."""
        work = call(dictionary_arrays, self.spectra_task, *self._adapted_to, choice=self.choice)
        step = _temporary_step(activities.CANDIDATE_FUNCTIONS, self.key)
        return self._project_on(active_cache().checkpoint(step, work), self.key)

    def _sharp_dictionary(self, smooth: _Dictionary) -> _Dictionary | None:
        """Project again, on functions that end at the templates' edges; None if there are none."""
        if not self._adapted_to:
            return None
        cache = active_cache()
        key = [self.key, "edges"]
        overlaps = by_weight(smooth.overlaps, self.templates, self.projection)
        work = call(
            sharp_dictionary_arrays,
            self.spectra_task,
            overlaps.full,
            *self._adapted_to,
            choice=self.choice,
        )
        functions = cache.checkpoint(_temporary_step(None, key), work)
        (arrays,) = cache.compute(functions)
        return self._project_on(functions, key) if arrays else None

    def _project_on(self, functions: Delayed, key: Any) -> _Dictionary:
        """Project the templates on the candidate `functions`, which `key` names.

        The overlaps are computed at once, and saved in a run; the result has tasks that load them.
        """
        cache = active_cache()
        basis = task(basis_from_arrays)(self.spectra_task, functions)
        lmax = self.spectra.sizes["ell"] - 1
        tasks = overlap_tasks(self.templates, basis, lmax, self.projection)
        saved = cache.checkpoint_each(replace(overlaps_step(key), is_temporary=True), tasks)
        return _Dictionary(functions, basis, cache.persist_unless_saved(saved))

    def _search(self, dictionary: _Dictionary, choice: BasisChoice) -> Delayed:
        """Return the task that searches a dictionary, and gives the arrays of a `SavedBasis`."""
        overlaps = by_weight(dictionary.overlaps, self.templates, self.projection)
        step = replace(_temporary_step(activities.FINDING_BASIS, [self.key]), takes_threads=True)
        search = partial(_search_as_batch, choice=choice, labels=list(self.templates))
        results = active_cache().map_items(
            step, search, {ONLY_ITEM: None}, dictionary.basis, overlaps.full, overlaps.diagonal
        )
        return task(getitem)(results.load([ONLY_ITEM]), 0)

    def _save_overlaps(self, dictionary: _Dictionary, basis: Delayed, identity: str) -> None:
        """Save the overlaps with the basis, under the names by which `project` looks for them.

        They follow from those with the dictionary by a rotation, which spares another pass.
        """
        rotated = {
            item: task(rotated_overlaps)(overlaps, dictionary.functions, basis)
            for item, overlaps in dictionary.overlaps.items()
        }
        step = replace(overlaps_step(identity), activity=None, max_batch=None)
        active_cache().checkpoint_each(step, rotated)


def _temporary_step(activity: Activity | None, key: Any) -> Step:
    return Step("dictionary", activity, key, is_temporary=True)


def _search_as_batch(_items: Sequence[None], *inputs: Any, **options: Any) -> Iterator[Arrays]:
    """Call `search_arrays` as a batch of one, since only `Cache.map_items` hands out threads."""
    yield search_arrays(*inputs, **options)


def _identity(spectra: xr.Dataset, basis_arrays: Arrays) -> str:
    """Return a digest of the spectra and the arrays of a `SavedBasis`, which may be empty."""
    (arrays_of_spectra,) = active_cache().compute(spectra_arrays(spectra))
    return digest(fields_and_ranges(spectra), arrays_of_spectra, dict(basis_arrays))
