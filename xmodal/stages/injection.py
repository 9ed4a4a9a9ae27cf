"""Templates for simulations of a cut sky: true to their values, within and beyond the range.

The basis of an analysis need only be good enough to estimate with. What it misses of a template is
still in the sky, and a mask mixes that in. So each entry of [templates] gets a basis of its own.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr
from dask.delayed import Delayed

from xmodal.analysis.inputs import Analysis
from xmodal.analysis.keys import Keys, TemplateTable
from xmodal.analysis.widening import build_over, keys_of_point, widest_ranges
from xmodal.core.digest import digest
from xmodal.core.types import Floats, Ranges
from xmodal.engine.cache import Step, active_cache, call, task
from xmodal.errors import ResultWarning
from xmodal.modal.continuation import continued_lmax, continued_ranges, fitting_covariance
from xmodal.modal.families import BasisChoice, make_dictionary
from xmodal.modal.injection import Injectable, injected_amplitudes
from xmodal.modal.layout import Layout
from xmodal.modal.sources import fit_source, injectable_in, probes_in, source_arrays
from xmodal.sky.model import SkyModel
from xmodal.stages.basis import lazy_basis
from xmodal.stages.bispectra import LazyTemplate, template_key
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


def sources_of(templates: xr.Dataset, basis: xr.Dataset, analysis: Analysis) -> list[Source]:
    """Those of all `templates`. One that the analysis does not define is known by its expansion."""
    keys, labels, known = analysis.keys, ModeLabels.of(basis), keys_of(templates)
    entries = {own.label: own for own in analysis.templates}
    groups: dict[str, dict[int, Keys]] = {}
    sources = []
    for row, (label, key) in enumerate(known.items()):
        entry = entries.get(label)
        if entry and key in expansion_keys(template_key(entry, keys)).values():
            point = keys_of_point(keys, entry.entry, keys.templates[entry.entry], entry.point)
            groups.setdefault(entry.entry, {})[row] = point
            continue
        one = templates.isel(template=[row]).sel(template2=[label])
        fisher = one["fisher"].transpose("template", "part", "template2", "part2").data
        reached = task(_with_warning)(one["correlation"].data, label)
        expansion = lazy_basis(basis), alpha_of(one, labels)
        arrays = task(source_arrays)(labels, *expansion, fisher, reached)
        sources.append(Source.of(key, [row], arrays, labels.fields))
    names = list(known.values())
    wanted = [(digest([names[row] for row in own]), own) for own in groups.values()]
    return sources + _true_sources(wanted, labels, analysis)


def lensing_source(basis: xr.Dataset, analysis: Analysis) -> Source:
    """That of the bispectrum which lensing causes."""
    point = keys_of_point(analysis.keys, "lensing", TemplateTable(), {})
    return _true_sources([("lensing", {0: point})], ModeLabels.of(basis), analysis)[0]


def true_injections(templates: xr.Dataset, basis: xr.Dataset, analysis: Analysis) -> list[Delayed]:
    """The tasks of the `Injection` of each template that `simulations.inject` names."""
    inject = analysis.keys.simulations.inject
    chosen = templates.sel(template=list(inject))
    sizes = injected_amplitudes(inject, list(inject), analysis.keys.names)
    sources = sources_of(chosen, basis, analysis)
    return [task(Injectable.injection)(own.injectable, sizes[list(own.rows)]) for own in sources]


def _true_sources(
    wanted: Sequence[tuple[str, dict[int, Keys]]], layout: Layout, analysis: Analysis
) -> list[Source]:
    """Each of `wanted` is a key, which two entries may share, and the templates by their rows."""
    survey, keys, tasks = survey_of(analysis), analysis.keys, {}
    largest = max(max(layout.sizes) + _MORE_FUNCTIONS, _FEWEST_FUNCTIONS)
    choice = BasisChoice(correlation=_CORRELATION, largest=largest)
    model = task(estimator_model)(survey.model)
    # A `threaded` step would also hold back the many small tasks that come before each fit.
    threads = active_cache().spare_threads(len(wanted))
    for name, own in wanted:
        points = list(own.values())
        ranges = call(_ranges, model, points=points)
        built = [call(build_over, ranges, keys=point) for point in points]
        dictionary = task(make_dictionary)(task(fitting_covariance)(model, ranges), choice, built)
        lazy = {t.key: LazyTemplate(t, t.key, keys.names, keys.ranges) for t in built}
        overlaps = overlap_tasks(lazy, dictionary, continued_lmax(keys.lmax), "joint")
        tasks[name] = task(fit_source)(dictionary, list(overlaps.values()), choice, model, threads)
    step = Step("injection", "Templates beyond the range", [survey.settings, largest])
    saved = active_cache().each(step, tasks)
    return [Source.of(name, list(own), saved[name], keys.names) for name, own in wanted]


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
