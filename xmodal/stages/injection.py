"""Templates for simulations of a cut sky: true to their values, within and beyond the range.

The basis of an analysis need only be good enough to estimate with. What it misses of a template is
still in the sky, and a mask mixes that in. So each entry of [templates] gets a basis of its own.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.inputs import Analysis
from xmodal.analysis.keys import Keys, TemplateTable
from xmodal.analysis.templates import TemplateEntry
from xmodal.analysis.widening import build_over, keys_of_point, widest_ranges
from xmodal.core.digest import digest
from xmodal.core.types import Floats, Ranges
from xmodal.engine.cache import Step, active_cache, call, task
from xmodal.errors import ResultWarning
from xmodal.modal.basis.edges import sharp_functions
from xmodal.modal.basis.families import BasisChoice, make_dictionary
from xmodal.modal.calibration.sources import fit_source, injectable_in, probes_in, source_arrays
from xmodal.modal.continuation import continued_lmax, continued_ranges, fitting_covariance
from xmodal.modal.fisher import combine
from xmodal.modal.injection import Injectable, injected_amplitudes
from xmodal.planning import activities
from xmodal.sky.model import SkyModel
from xmodal.stages.basis import lazy_basis
from xmodal.stages.bispectra import LazyTemplate, lazy_amplitudes, lazy_builds, template_key
from xmodal.stages.labels import ModeLabels
from xmodal.stages.overlaps import overlap_tasks
from xmodal.stages.project import expansion_keys, keys_of
from xmodal.stages.simulate import alpha_of
from xmodal.stages.survey import estimator_model, survey_of

_CORRELATION, _LEAST_CORRELATION = 0.9995, 0.99
_MORE_FUNCTIONS, _FEWEST_FUNCTIONS = 4, 10  # the most that it grows to, beside the analysis's basis


@dataclass(frozen=True)
class Source:
    """One entry of [templates], or one template from elsewhere, ready to be injected.

    `rows` are its places among the templates, and `key` follows its values. The tasks give an
    `Injectable`, its `Probes`, and the correlation that each of its expansions reaches.
    """

    key: str
    rows: Sequence[int]
    injectable: Delayed
    probes: Delayed
    correlation: Delayed

    @classmethod
    def of(cls, key: str, rows: Sequence[int], arrays: Any, fields: tuple[str, ...]) -> "Source":
        """From the task of `source_arrays`."""
        return cls(
            key,
            rows,
            task(injectable_in)(arrays, fields),
            task(probes_in)(arrays),
            arrays["correlation"],
        )


class _Sum(NamedTuple):
    """A template by the keys of its `terms`, and the task of their `amplitudes` if several."""

    terms: Sequence[Keys]
    amplitudes: Delayed | None = None


def sources_of(templates: xr.Dataset, basis: xr.Dataset, analysis: Analysis) -> list[Source]:
    """Those of all `templates`. One that the analysis does not define is known by its expansion."""
    keys, labels, known = analysis.keys, ModeLabels.of(basis), keys_of(templates)
    entries = {own.label: own for own in analysis.templates}
    groups: dict[str, dict[int, _Sum]] = {}
    built = lazy_builds([own for own in analysis.templates if own.others])
    sources = []
    for row, (label, key) in enumerate(known.items()):
        entry = entries.get(label)
        if entry and key in expansion_keys(template_key(entry, keys)).values():
            groups.setdefault(entry.entry, {})[row] = _sum_of(entry, analysis, built)
            continue
        one = templates.isel(template=[row]).sel(template2=[label])
        fisher = one["fisher"].transpose("template", "part", "template2", "part2").data
        reached = task(_with_warning)(one["correlation"].data, label)
        expansion = lazy_basis(basis), alpha_of(one, labels)
        arrays = task(source_arrays)(labels, *expansion, fisher, reached)
        sources.append(Source.of(key, [row], arrays, labels.fields))
    names = list(known.values())
    wanted = [(digest([names[row] for row in own]), own) for own in groups.values()]
    return sources + _true_sources(wanted, basis, analysis)


def orthogonal_sources(
    labels: Sequence[str], cut: Analysis, whole_basis: xr.Dataset
) -> list[Source]:
    """Those among the `labels` of a cut that it makes orthogonal to others, in its own way."""
    assert cut.whole is not None
    entries = [own for own in cut.templates if own.others and own.label in labels]
    groups: dict[str, dict[int, _Sum]] = {}
    built, identity = lazy_builds(entries), [cut.keys.names, cut.keys.ranges]
    for entry in entries:
        groups.setdefault(entry.entry, {})[labels.index(entry.label)] = _sum_of(entry, cut, built)
    keys = {own.label: template_key(own, cut.keys) for own in entries}
    wanted = [
        (digest(identity, [keys[labels[row]] for row in own]), own) for own in groups.values()
    ]
    return _true_sources(wanted, whole_basis, cut.whole) if wanted else []


def named_sources(shapes: Sequence[str], basis: xr.Dataset, analysis: Analysis) -> list[Source]:
    """Those of built-in shapes, whether or not they are among the analysis's templates."""
    points = (keys_of_point(analysis.keys, name, TemplateTable(), {}) for name in shapes)
    wanted = [(name, {0: _Sum([point])}) for name, point in zip(shapes, points, strict=True)]
    return _true_sources(wanted, basis, analysis)


def true_injections(templates: xr.Dataset, basis: xr.Dataset, analysis: Analysis) -> list[Delayed]:
    """The tasks of the `Injection` of each template that `simulations.inject` names."""
    inject = analysis.keys.simulations.inject
    chosen = templates.sel(template=list(inject))
    sizes = injected_amplitudes(inject, list(inject), analysis.keys.names)
    sources = sources_of(chosen, basis, analysis)
    return [task(Injectable.injection)(own.injectable, sizes[list(own.rows)]) for own in sources]


def _true_sources(
    wanted: Sequence[tuple[str, dict[int, _Sum]]], basis: xr.Dataset, analysis: Analysis
) -> list[Source]:
    """Each of `wanted` is a key, which two entries may share, and the templates by their rows."""
    survey, keys, tasks = survey_of(analysis), analysis.keys, {}
    labels = ModeLabels.of(basis)
    largest = max(max(labels.sizes) + _MORE_FUNCTIONS, _FEWEST_FUNCTIONS)
    choice = BasisChoice(correlation=_CORRELATION, largest=largest)
    model = task(estimator_model)(survey.model)
    # A `threaded` step would also hold back the many small tasks that come before each fit.
    threads = active_cache().spare_threads(len(wanted))
    for name, own in wanted:
        ranges = call(_ranges, model, points=[term for one in own.values() for term in one.terms])
        built = [_lazy_sum(one, ranges) for one in own.values()]
        covariance = task(fitting_covariance)(model, ranges)
        guesses = task(sharp_functions)(lazy_basis(basis), covariance)
        dictionary = task(make_dictionary)(covariance, choice, built, guesses)
        lazy = {t.key: LazyTemplate(t, t.key, keys.names, keys.ranges) for t in built}
        overlaps = overlap_tasks(lazy, dictionary, continued_lmax(keys.lmax), "joint")
        tasks[name] = task(fit_source)(dictionary, list(overlaps.values()), choice, model, threads)
    key = [survey.settings, largest, labels.identity]
    saved = active_cache().checkpoint_each(
        Step("injection", activities.EXTENDING_TEMPLATES, key), tasks
    )
    return [Source.of(name, list(own), saved[name], keys.names) for name, own in wanted]


def _sum_of(entry: TemplateEntry, analysis: Analysis, built: Mapping[str, Delayed]) -> _Sum:
    """A cut's terms have the whole analysis's fields, but only its own triplets.

    Signal in the others would add nothing to its scores but noise.
    """
    keys, terms = (analysis.whole or analysis).keys, []
    for own in (entry, *entry.others):
        table = keys.templates[own.entry]
        if analysis.whole:
            triplets = {"-".join(analysis.keys.names[x] for x in t) for _, t in own.sectors}
            table = table.model_copy(update={"triplets": sorted(triplets)})
        terms.append(keys_of_point(keys, own.entry, table, own.point))
    return _Sum(terms, lazy_amplitudes(entry, analysis, built) if entry.others else None)


def _lazy_sum(template: _Sum, ranges: Delayed) -> Delayed:
    terms = [call(build_over, ranges, keys=term) for term in template.terms]
    return terms[0] if template.amplitudes is None else task(combine)(template.amplitudes, *terms)


def _with_warning(correlation: Floats, label: str) -> Floats:
    if correlation[0] < _LEAST_CORRELATION:
        warnings.warn(
            f"{label}: the analysis does not define it, so its response is simulated with an "
            f"expansion of correlation {correlation[0]:.3f}, and may be off by several per cent; "
            "add it to [templates], or use a larger basis",
            ResultWarning,
            stacklevel=1,
        )
    return correlation


def _ranges(model: SkyModel, points: Sequence[Keys]) -> Ranges:
    ranges = continued_ranges(model)
    for point in points:
        ranges = widest_ranges(point, ranges)
    return ranges
