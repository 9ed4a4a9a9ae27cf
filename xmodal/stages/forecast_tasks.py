"""The tasks of a forecast: the variance of each exact template's amplitude, for one experiment."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed

from xmodal.analysis.file import require_cosmology
from xmodal.analysis.inputs import Analysis
from xmodal.analysis.template_keys import ContaminantTable
from xmodal.analysis.templates import TemplateEntry
from xmodal.core.covariance import Covariance
from xmodal.core.types import Floats
from xmodal.engine.tasks import call, task
from xmodal.modal.fisher import NormedTemplate, combine, cosine, orthogonal_amplitudes, with_norm
from xmodal.modal.forecast_variance import (
    ForecastFit,
    forecast_variance,
    full_sky_lensing_covariance,
)
from xmodal.modal.lensing_variance import LensingSpectra
from xmodal.modal.template_response import template_response


class _Contaminant(NamedTuple):
    """An entry of [contaminants] that is a bispectrum."""

    table: ContaminantTable
    template: TemplateEntry


class ForecastTasks:
    """Makes the tasks for any number of experiments, which share the templates of an `analysis`.

    If the sky `is_gaussian`, lensing and contaminants are left out, so that the variance is σ².

    Attributes
    ----------
    listed
        The templates that the user has listed, without any free contaminants.
    """

    def __init__(self, analysis: Analysis, *, is_gaussian: bool) -> None:
        self.analysis = analysis
        labels = analysis.keys.listed_templates
        self.listed = [entry for entry in analysis.templates if entry.entry in labels]
        self._is_lensed = not is_gaussian and analysis.lensing_bias != "ignore"
        contaminants = [] if is_gaussian else _contaminants_with_errors(analysis)
        self._free = [entry for entry in contaminants if entry.table.is_free]
        self._uncertain = [entry for entry in contaminants if not entry.table.is_free]

        entries = [*self.listed, *(contaminant.template for contaminant in contaminants)]
        self._built = {entry.key: call(entry.build) for entry in entries}

    def variances(self, covariance: Covariance) -> list[Delayed]:
        """Return the task of each listed template's `ForecastVariance`, for this `covariance`."""
        sums = _Sums(self._built, covariance, self._lensing)
        return [self._variance(entry, sums) for entry in self.listed]

    def _variance(self, entry: TemplateEntry, sums: "_Sums") -> Delayed:
        """Return the task of one template's `ForecastVariance`."""
        free = [other for other in self._free if not entry.is_all_of(other.template)]
        # Those that it is orthogonal to would bias it through the free contaminants.
        others = entry.others if free else ()
        fitted = [entry, *others, *(contaminant.template for contaminant in free)]
        bispectra = [*fitted, *(contaminant.template for contaminant in self._uncertain)]
        is_part = [entry.is_part_of(other.template) for other in (*free, *self._uncertain)]
        fit = ForecastFit(
            is_signal=[True, *(False for _ in others), *is_part],
            errors=[float(contaminant.table.error) for contaminant in self._uncertain],
        )
        return call(
            forecast_variance,
            task(_informations)(*map(sums.normed, bispectra)),
            task(_array)(*(sums.cosine(row, column) for row in fitted for column in bispectra)),
            sums.lensing_covariance(fitted),
            fit=fit,
        )

    @cached_property
    def _lensing(self) -> Delayed | None:
        """The task of the `LensingSpectra`, or None if lensing is left out."""
        if not self._is_lensed:
            return None
        keys = self.analysis.keys
        cosmology = require_cosmology(keys, "theory.lensing_bias")
        return call(LensingSpectra.of, cosmology=cosmology, lmax=keys.lmax)


def _contaminants_with_errors(analysis: Analysis) -> list[_Contaminant]:
    """List the contaminants that are free or have an error."""
    return [
        _Contaminant(contaminant.table, contaminant.template)
        for contaminant in analysis.contaminants
        if contaminant.template and contaminant.table.error
    ]


class _Sums:
    """The tasks of the sums over triangles for one covariance. Equal calls give the same task.

    `built` has the task of each template by its key, before any `orthogonal_to`.
    """

    def __init__(
        self, built: Mapping[str, Delayed], covariance: Covariance, lensing: Delayed | None
    ) -> None:
        self._built = built
        self._covariance = dask.delayed(covariance, traverse=False)
        self._lensing = lensing

    def normed(self, entry: TemplateEntry) -> Delayed:
        """Return the task of a `NormedTemplate`."""
        return task(with_norm)(self._template(entry), self._covariance)

    def cosine(self, first: TemplateEntry, second: TemplateEntry) -> Delayed | float:
        """Return the `cosine` of two templates, or its task."""
        if first.key == second.key:
            return 1.0
        in_order = sorted((first, second), key=lambda entry: entry.key)
        return task(cosine)(*map(self.normed, in_order), self._covariance)

    def lensing_covariance(self, entries: Sequence[TemplateEntry]) -> Delayed | float:
        """Return the task of what lensing adds to the covariance of some scores, or else 0."""
        if self._lensing is None:
            return 0.0
        responses = [
            task(template_response)(self._template(entry), self._covariance, self._lensing)
            for entry in entries
        ]
        return task(full_sky_lensing_covariance)(self._covariance, self._lensing, *responses)

    def _template(self, entry: TemplateEntry) -> Delayed:
        """Return the task of a template, after any `orthogonal_to`."""
        template = self._built[entry.key]
        others = [self._built[other.key] for other in entry.others]
        if not others:
            return template
        weights = task(orthogonal_amplitudes)(self._covariance, entry.label, template, *others)
        return task(combine)(weights, template, *others)


def _informations(*templates: NormedTemplate) -> Floats:
    return np.array([template.fisher for template in templates])


def _array(*values: float) -> Floats:
    return np.array(values)
