"""Templates as labelled arrays over (triplet, ell1, ell2, ell3), lazy or written out, and back."""

import itertools
import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from xmodal.analysis.file import plain, read_keys
from xmodal.analysis.inputs import Analysis, AnalysisLike, read_analysis
from xmodal.analysis.keys import Keys
from xmodal.analysis.templates import TemplateEntry, list_templates
from xmodal.core.digest import digest
from xmodal.core.expansion.geometry import geometric_weight, is_triangle
from xmodal.core.modes import all_triplets, sectors_of, triplet_labels
from xmodal.core.types import PARITIES, Form, Ranges
from xmodal.engine.cache import Step, active_cache, call, task
from xmodal.engine.stored import StoreCache
from xmodal.errors import InputError
from xmodal.io.store.hierarchy import LargeArray
from xmodal.io.store.variables import described, variable
from xmodal.modal.fisher import combine, orthogonal_amplitudes
from xmodal.planning import activities
from xmodal.stages.labels import origin_of, with_origin
from xmodal.stages.survey import model_spectra, survey_of
from xmodal.storage.folder import Folder
from xmodal.theory.template import Template
from xmodal.theory.user.functions import SelectedTemplate
from xmodal.theory.user.tabulated import DIMS, TabulatedTemplate

CHUNK = 128

Bispectra = xr.Dataset | Mapping[str, xr.DataArray]

_CHUNK_COPIES = 12  # the values, their weights and the template's own temporaries


@dataclass(frozen=True)
class LazyTemplate:
    """The task of a `Template` of these fields and ranges, and a key that follows its values."""

    task: Delayed
    key: str
    fields: tuple[str, ...]
    ranges: Ranges
    form: Form = "angle-averaged"  # of the array that it stands behind


def load_templates(analysis: AnalysisLike, *, form: Form = "angle-averaged") -> xr.Dataset:
    """The templates of an analysis, by label: lazy arrays over (triplet, ell1, ell2, ell3) in µK³.

    `form` is `"angle-averaged"` for the B of Eq. (2.1), or `"reduced"` for the b of Eq. (3.2),
    which holds the even part alone.

    Examples
    --------
    >>> local = xm.load_templates(analysis, form="reduced")["local"]
    >>> bool(local.sel(triplet="TTT", ell1=2, ell2=10, ell3=10) < 0)
    True
    """
    keys = analysis.keys if isinstance(analysis, Analysis) else read_keys(analysis)
    entries = analysis.templates if isinstance(analysis, Analysis) else list_templates(keys)
    # Only a template that is orthogonal to others depends on the experiment.
    found = read_analysis(analysis) if any(entry.others for entry in entries) else None
    return label_templates(entries, keys, form, found)


def label_templates(
    entries: Sequence[TemplateEntry],
    keys: Keys,
    form: Form = "angle-averaged",
    analysis: Analysis | None = None,
) -> xr.Dataset:
    """`load_templates` for these entries; those with `others` need the `analysis`."""
    variables, (coords, axes), built = {}, _grid(keys.names, keys.lmax), lazy_builds(entries)
    for entry in entries:
        lazy, terms = built[entry.key], [built[own.key] for own in (entry, *entry.others)]
        if entry.others:
            assert analysis is not None
            lazy = task(combine)(lazy_amplitudes(entry, analysis, built), *terms)
        template = LazyTemplate(lazy, template_key(entry, keys), keys.names, keys.ranges, form)
        variables[entry.label] = _variable(template, entry.may_be_odd, axes)
    return xr.Dataset(variables, coords if variables else None)


def lazy_builds(entries: Sequence[TemplateEntry]) -> dict[str, Delayed]:
    """By key, the tasks that build some entries, and those that they are orthogonal to."""
    every = {own.key: own for entry in entries for own in (*entry.others, entry)}
    return {
        k: active_cache().persist_on_workers(activities.BUILDING_TEMPLATES, call(own.build))
        for k, own in every.items()
    }


def lazy_amplitudes(
    entry: TemplateEntry, analysis: Analysis, built: Mapping[str, Delayed]
) -> Delayed:
    """The task of the `orthogonal_amplitudes` of an entry and its `others`, from `lazy_builds`."""
    survey, key = survey_of(analysis), template_key(entry, analysis.keys)
    terms = (built[own.key] for own in (entry, *entry.others))
    work = task(orthogonal_amplitudes)(
        task(model_spectra)(survey.model).covariance, entry.label, *terms
    )
    step = Step("orthogonal", activities.ORTHOGONALISING, survey.settings)
    return active_cache().checkpoint_each(step, {key: work})[key]


def template_key(entry: TemplateEntry, keys: Keys) -> str:
    """A key that follows the values of one of an analysis's templates."""
    return digest(entry.key, plain(keys.theory.cosmology))


def bispectrum_array(template: LazyTemplate, *, odd: bool, form: Form) -> xr.DataArray:
    """A template as a lazy array in µK³, zero off the triangles and ranges in use.

    It is complex if it is angle-averaged and may have `odd` parity.
    """
    coords, axes = _grid(template.fields, max(high for _, high in template.ranges))
    values = _variable(replace(template, form=form), odd, axes)
    return xr.DataArray(values, coords, name="bispectrum")


def _grid(fields: tuple[str, ...], lmax: int) -> tuple[xr.Coordinates, tuple[Any, ...]]:
    """The coordinates of a bispectrum, and its axes as `da.blockwise` takes them."""
    labels, ell = triplet_labels(fields), da.arange(lmax + 1, chunks=CHUNK, dtype=int)
    coords = {"triplet": labels, **dict.fromkeys(DIMS[1:], np.arange(lmax + 1))}
    axes = da.arange(len(labels), chunks=1), "t", ell, "i", ell, "j", ell, "k"
    return described(xr.Dataset(coords=coords)).coords, axes


def _variable(template: LazyTemplate, odd: bool, axes: tuple[Any, ...]) -> xr.Variable:
    if (form := template.form) not in ("angle-averaged", "reduced"):
        raise InputError(f'form must be "angle-averaged" or "reduced", not {form!r}')
    if odd and form == "reduced":  # the array leaves the odd part out, and so must its origin
        sectors = sectors_of(["even"], all_triplets(len(template.fields)))
        even = task(SelectedTemplate)(template.task, sectors)
        template = replace(template, task=even, key=digest(template.key, form))
    dtype = np.dtype(complex if odd and form == "angle-averaged" else float)
    chunk, meta = partial(bispectrum_chunk, template.ranges, form, dtype), np.empty((0,) * 4, dtype)
    name = f"bispectrum-{digest(template.task.key, template.ranges, form)}"
    inputs = template.task, None, *axes
    data = da.blockwise(chunk, "tijk", *inputs, meta=meta, name=name, align_arrays=False)
    values = variable("bispectrum", with_origin(data, template))
    lmin, lmax = map(list, zip(*template.ranges, strict=True))
    values.attrs |= {"form": form, "fields": list(template.fields), "lmin": lmin, "lmax": lmax}
    return values


def templates_of(
    bispectra: Bispectra, fields: tuple[str, ...], ranges: Ranges
) -> dict[str, LazyTemplate]:
    """`template_of` each of some bispectra, by label."""
    arrays = dict(bispectra) if isinstance(bispectra, Mapping) else None
    if arrays is None or not all(isinstance(own, xr.DataArray) for own in arrays.values()):
        raise InputError('give bispectra as DataArrays by label, as in {"mine": array}')
    return {str(k): template_of(own, str(k), fields, ranges) for k, own in arrays.items()}


def template_of(
    array: xr.DataArray, label: str, fields: tuple[str, ...], ranges: Ranges
) -> LazyTemplate:
    """The template behind an untouched `bispectrum_array`, else one that reads `array`."""
    origin = origin_of(array.data) if array.chunks and array.dims == DIMS else None
    if origin and (origin.fields, origin.ranges) == (fields, ranges):
        labels: Any = triplet_labels(fields), *(range(size) for size in array.shape[1:])
        has_own_labels = all(map(np.array_equal, map(array.get_index, DIMS), labels))
        if has_own_labels and array.attrs.get("form") == origin.form:
            return origin
    tabulated = TabulatedTemplate.from_array(array, label, fields, ranges)
    # The token of an array without chunks would take all its values, even from a file.
    token = tokenize(array, label, fields, ranges) if array.chunks else uuid.uuid4().hex
    table = delayed(tabulated, name=f"table-{token}", traverse=False)
    return LazyTemplate(table, token, fields, ranges)


def bispectrum_chunk(
    ranges: Ranges, form: Form, kind: np.dtype, template: Template, row: Any, *axes: Any
) -> NDArray[Any]:
    """One triplet's values, given [its index] and three runs of multipoles."""
    triplet = all_triplets(len(ranges))[row[0]]
    chunk = np.zeros((1, *map(len, axes)), kind)
    ells = [
        ell[(ranges[x][0] <= ell) & (ell <= ranges[x][1])]
        for x, ell in zip(triplet, axes, strict=True)
    ]
    if not all(ell.size for ell in ells):
        return chunk
    top = sum(ell[-1] for ell in ells)
    if any(ell[0] > top - ell[-1] for ell in ells):
        return chunk
    window = chunk[0][
        tuple(slice(e[0] - a[0], e[-1] + 1 - a[0]) for e, a in zip(ells, axes, strict=True))
    ]
    for parity in PARITIES[: 2 if kind.kind == "c" else 1]:
        if (parity, triplet) in template.support:
            reduced = form == "reduced"
            weight = (
                is_triangle(parity, *np.ix_(*ells)) if reduced else geometric_weight(parity, *ells)
            )
            part = window.real if parity == "even" else window.imag
            np.multiply(template.block(triplet, parity, *ells), weight, out=part)
    return chunk


def write_bispectra(
    cache: StoreCache, rows: Sequence[xr.DataArray], saved: Sequence[str], group: Folder
) -> None:
    """Write the missing chunks of an array with these `rows`, which is NaN in those not `saved`.

    Each worker owns whole chunks.
    """
    arrays = {row: array for row, array in enumerate(rows) if array.name in saved}
    sizes = {"template": len(rows), **{str(dim): size for dim, size in rows[0].sizes.items()}}
    chunks = 1, 1, *[min(CHUNK, sizes["ell1"])] * 3
    dtype = np.result_type(*(array.dtype for array in arrays.values()))
    target = LargeArray(group / "bispectrum", sizes, chunks, dtype, rows[0].attrs)
    count, tasks = cache.count_shares(rows[0].data.npartitions), []
    for (row, array), index in itertools.product(arrays.items(), range(count)):
        template, place = origin_of(array.data), {"row": row, "share": (index, count)}
        tasks.append(
            call(_write_share, template.task, target=target, ranges=template.ranges, **place)
        )
    cache.run(activities.WRITING_BISPECTRA, tasks, memory=_CHUNK_COPIES * 16 * math.prod(chunks))
    target.describe()


def _write_share(
    template: Template, *, target: LargeArray, row: int, share: tuple[int, int], ranges: Ranges
) -> None:
    side, finished = target.chunks[-1], target.finished()
    runs = np.split(np.arange(size := target.sizes["ell1"]), range(side, size, side))
    everything = itertools.product(range(target.sizes["triplet"]), *[range(len(runs))] * 3)
    for triplet, *place in itertools.islice(everything, share[0], None, share[1]):
        if (index := (row, triplet, *place)) not in finished:
            axes = [triplet], *(runs[i] for i in place)
            values = bispectrum_chunk(ranges, "angle-averaged", target.dtype, template, *axes)
            target.write(index, values[None])
