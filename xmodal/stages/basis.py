"""The basis with labels: q, γ and τ, beside the spectra that they are made for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import Any, get_args

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed

from xmodal.analysis.basis import basis_choice, basis_settings, guide_templates
from xmodal.analysis.file import plain
from xmodal.analysis.inputs import Analysis, AnalysisLike, read_analysis
from xmodal.analysis.memory import memory_needs, tau_memory
from xmodal.core.digest import digest
from xmodal.core.types import PARITIES, Arrays
from xmodal.engine.cache import ONLY, Step, active_cache, call, task
from xmodal.errors import InputError
from xmodal.io.store.variables import Labelled, as_dataset, described, variable
from xmodal.modal.basis.families import BasisChoice, Kind, fixed_basis, require_room
from xmodal.modal.basis.steps import (
    covariance_arrays,
    dictionary_arrays,
    gamma_arrays,
    pad_functions,
    rotated_overlaps,
    search_arrays,
    sectors_in,
    sharpened_arrays,
    tau_by_parity,
    unpad_functions,
)
from xmodal.planning import activities
from xmodal.stages.bispectra import Bispectra, LazyTemplate, label_templates, templates_of
from xmodal.stages.labels import ModeLabels, fields_and_ranges, lazy_arrays, require_choice, sky_of
from xmodal.stages.overlaps import by_weight, overlap_tasks, overlaps_step
from xmodal.stages.spectra import arrays_of, lazy_spectra
from xmodal.theory.user.tabulated import may_be_odd

_SHARP_CORRELATION = 0.9995  # pieces are smooth, so that it takes few more functions


def make_basis(
    spectra: Labelled,
    bispectra: Bispectra | None = None,
    *,
    kind: Kind | None = None,
    size: int | None = None,
    correlation: float = 0.99,
    edges: Sequence[int] | None = None,
    parity: str | None = None,
    analysis: AnalysisLike | None = None,
) -> xr.Dataset:
    """The functions of ℓ whose products, the modes, stand for a bispectrum.

    They are `q`, and come with the `gamma` of Eq. (3.8) and the `tau` of Eq. (3.24).

    Parameters
    ----------
    spectra
        From `load_spectra`.
    bispectra
        The templates that the basis is adapted to or grown for, by label.
    kind
        `"adapted"` (the default with `bispectra`), `"legendre"` (the default without), `"fourier"`
        or `"bins"`.
    size
        Functions per field. Left out, the basis grows until each template reaches `correlation`.
        A basis that is grown or adapted is found at once; any other is lazy.
    edges
        Of the bins, in place of `size`.
    parity
        `"even"`, `"odd"` or `"both"`, to measure all triplets with it. By default, what
        `bispectra` need if the basis is grown or adapted; else even parity, and odd parity too if
        one of `bispectra` is complex.
    analysis
        In place of the other options: find at once the basis that a run of this analysis would.

    Examples
    --------
    >>> spectra = xm.load_spectra(analysis)
    >>> xm.make_basis(spectra, kind="fourier", size=4)["q"].shape
    (2, 4, 33)
    """
    spectra = as_dataset(spectra)
    (fields, ranges), plain_spectra = fields_and_ranges(spectra), lazy_spectra(spectra)
    bispectra = {} if bispectra is None else bispectra
    templates = templates_of(bispectra, fields, ranges)
    if analysis is not None:
        if (kind, size, correlation, edges, parity) != (None, None, 0.99, None, None):
            raise InputError("give either an analysis or the options of a basis, not both")
        choice = basis_choice(analysis := read_analysis(analysis))
        if guides := guide_templates(analysis.keys):
            templates |= templates_of(label_templates(guides, analysis.keys), fields, ranges)
    elif kind == "primordial":
        raise InputError("a primordial basis needs a cosmology; give an analysis with that kind")
    else:
        kind = kind or ("bins" if edges is not None else "adapted" if templates else "legendre")
        require_choice("kind", kind, [name for name in get_args(Kind) if name != "custom"])
        require_choice("parity", parity, [None, *PARITIES, "both"])
        edges = None if edges is None else tuple(edges)
        choice = BasisChoice(kind, size, correlation, edges, parity)
    if not templates and not choice.is_fixed:
        raise InputError(
            "give bispectra to grow or adapt the basis for, or a size and another kind"
        )
    if choice.is_fixed and analysis is None:
        is_odd = any(map(may_be_odd, bispectra.values()))
        choice = replace(choice, parity=parity or ("both" if is_odd else "even"))
        sizes, sectors = choice.sizes(ranges), choice.sectors(len(fields))
        functions = task(pad_functions)(task(fixed_basis)(plain_spectra.covariance, choice))
        q = da.from_delayed(functions, (len(fields), max(sizes), spectra.sizes["ell"]), float)
        identity = tokenize(functions, sorted(sectors))
    else:
        found = _find_basis(spectra, templates, choice, analysis)
        q, identity = found["q"], _identity(spectra, found)
        sizes = tuple(q.any(axis=2).sum(axis=1).tolist())
        sectors = sectors_in(found["sectors"])
    require_room(sizes, sectors)
    labels = ModeLabels(fields, sizes, sectors, identity, sky_of(spectra))
    if analysis is not None:
        active_cache().require_memory(memory_needs(analysis, labels))
    return _with_covariances(spectra[list(arrays_of(spectra))].assign(q=variable("q", q)), labels)


def lazy_basis(basis: xr.Dataset) -> Delayed:
    """The plain `Basis` of a labelled one, as a task."""
    q = basis["q"].transpose("field", "function", "ell").data
    return task(unpad_functions)(lazy_spectra(basis), active_cache().checkpoint_small({"q": q}))


def _identity(spectra: xr.Dataset, found: Arrays) -> str:
    (arrays,) = active_cache().compute(arrays_of(spectra))
    return digest(fields_and_ranges(spectra), arrays, dict(found))


def _find_basis(
    spectra: xr.Dataset,
    templates: Mapping[str, LazyTemplate],
    choice: BasisChoice,
    analysis: Analysis | None,
) -> Arrays:
    """Project the templates on a dictionary, and find the basis within it."""
    cache, plain_spectra = active_cache(), lazy_spectra(spectra)
    projection = analysis.keys.basis.projection if analysis else "joint"
    settings = analysis and [basis_settings(analysis), plain(analysis.keys.theory.cosmology)]
    key = _identity(spectra, {}), settings, [own.key for own in templates.values()]

    def project_on(functions: Delayed, name: Any) -> tuple[Delayed, dict[str, Delayed]]:
        dictionary = task(unpad_functions)(plain_spectra, functions)
        tasks = overlap_tasks(templates, dictionary, spectra.sizes["ell"] - 1, projection)
        return dictionary, cache.persist(
            cache.checkpoint_each(replace(overlaps_step(name), temporary=True), tasks)
        )

    def search() -> Arrays:
        guides = [own.task for own in templates.values() if choice.kind == "adapted"]
        step = Step("dictionary", activities.CANDIDATE_FUNCTIONS, key, temporary=True)
        functions = cache.checkpoint(
            step, call(dictionary_arrays, plain_spectra, *guides, choice=choice)
        )
        dictionary, overlaps, wanted = *project_on(functions, key), choice
        if guides:
            inputs = plain_spectra, by_weight(overlaps, templates, projection)[0], *guides
            work = call(sharpened_arrays, *inputs, choice=choice)
            sharpened = cache.checkpoint(replace(step, activity=None, key=[key, "edges"]), work)
            if cache.compute(sharpened)[0]:
                functions, wanted = sharpened, replace(choice, hope=_SHARP_CORRELATION)
                dictionary, overlaps = project_on(functions, [key, "edges"])
        rows = by_weight(overlaps, templates, projection)
        step = replace(step, activity=activities.FINDING_BASIS, key=[key], threaded=True)
        find = partial(_search, choice=wanted, labels=list(templates))
        best = task(getitem)(cache.map(step, find, {ONLY: None}, dictionary, rows).load([ONLY]), 0)
        (found,) = cache.compute(best)
        # The overlaps with the basis follow by a rotation, which spares `project` another pass.
        rotated = {k: task(rotated_overlaps)(own, functions, best) for k, own in overlaps.items()}
        cache.checkpoint_each(
            replace(overlaps_step(_identity(spectra, found)), activity=None, batch=None), rotated
        )
        return found

    return cache.checkpoint_now(Step("basis", None, key), search)


def _search(_: Sequence[None], *inputs: Any, **options: Any) -> Iterator[Arrays]:
    yield search_arrays(*inputs, **options)


def _with_covariances(basis: xr.Dataset, labels: ModeLabels) -> xr.Dataset:
    inputs = labels, lazy_basis(basis)
    step = Step(
        "tau", activities.MODE_COVARIANCE, labels.identity, memory=lambda *_: tau_memory(labels)
    )
    tasks = {
        "gamma": task(gamma_arrays)(*inputs),
        "tau": task(covariance_arrays)(*inputs, lazy_spectra(basis)),
    }
    saved = active_cache().checkpoint_each(step, tasks)
    gamma = lazy_arrays(saved["gamma"], {"gamma": (*labels.shape, labels.shape[2])})["gamma"]
    arrays: dict[str, Any] = {"gamma": gamma.rechunk({0: 1, 1: 1, 2: "auto"})}
    for name in ("tau", "tau_observed"):
        arrays[name] = labels.pad_matrix(task(tau_by_parity)(saved["tau"], name))
    coords = labels.coords
    coords |= {"triplet2": coords["triplet"], "mode2": coords["mode"]}
    coords["function"] = np.arange(max(labels.sizes))
    basis = basis.assign({name: variable(name, array) for name, array in arrays.items()})
    return described(basis.assign_coords(coords).assign_attrs(labels.attrs))
