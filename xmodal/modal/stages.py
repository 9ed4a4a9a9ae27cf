"""The stages of an analysis as functions between xarray objects.

None of them computes anything, except `make_basis` when it must find out how large a basis is.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial, reduce
from operator import add
from typing import Any, get_args

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed, delayed

from xmodal.core.alm import alm_indices, alm_lmax, alm_size, resize_alm
from xmodal.core.covariance import square_root
from xmodal.core.cubic import best_batch
from xmodal.core.modes import all_triplets
from xmodal.core.types import PARITIES, Complexes, Floats, Ints, Parity, Precision
from xmodal.errors import InputError
from xmodal.modal import basis as labelled
from xmodal.modal import projection as projecting
from xmodal.modal.bispectrum import template_of
from xmodal.modal.estimators import aligned_templates
from xmodal.modal.families import BasisChoice, Kind, fixed_basis, make_dictionary, require_room
from xmodal.modal.growth import find_basis
from xmodal.modal.layout import Layout, triplet_labels
from xmodal.modal.measurement import Meter, bands, find_twins, linear_term
from xmodal.modal.overlaps import require_signal
from xmodal.modal.projection import Projection
from xmodal.modal.simulation import Inject, Injection, gaussian_alm, injected_amplitudes
from xmodal.modal.spectra import Spectra, fields_and_ranges, lazy_spectra
from xmodal.modal.variables import Labelled, as_dataset, described, in_order, variable
from xmodal.theory.given import sectors_of
from xmodal.theory.tabulated import may_be_odd

Bispectra = xr.Dataset | Mapping[str, xr.DataArray]
task = partial(delayed, pure=True)


def make_basis(
    spectra: Labelled,
    bispectra: Bispectra | None = None,
    *,
    kind: Kind | None = None,
    size: int | None = None,
    correlation: float = 0.99,
    edges: Sequence[int] | None = None,
    parity: str | None = None,
) -> xr.Dataset:
    """Basis functions `q` with their `gamma` and `tau`.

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
    """
    spectra = as_dataset(spectra)
    fields, ranges = fields_and_ranges(spectra)
    bispectra = {} if bispectra is None else _by_label(bispectra)
    kind = kind or ("bins" if edges is not None else "adapted" if bispectra else "legendre")
    _require_choice("kind", kind, [name for name in get_args(Kind) if name != "custom"])
    _require_choice("parity", parity, [None, *PARITIES, "both"])
    choice = BasisChoice(kind, size, correlation, None if edges is None else tuple(edges))
    parities = [p for p in PARITIES if parity in (p, "both")]
    sectors = sectors_of(parities, all_triplets(len(fields)))
    plain = lazy_spectra(spectra)
    if choice.is_fixed:
        sizes = choice.sizes(ranges)
        odd = any(map(may_be_odd, bispectra.values()))
        sectors = sectors or sectors_of(PARITIES[: 1 + odd], all_triplets(len(fields)))
        functions = task(labelled.pad_functions)(task(fixed_basis)(plain.covariance, choice))
        q = da.from_delayed(functions, (len(fields), max(sizes), spectra.sizes["ell"]), float)
    elif not bispectra:
        raise InputError(
            "give bispectra to grow or adapt the basis for, or a size and another kind"
        )
    else:
        templates = [template_of(array, k, fields, ranges) for k, array in bispectra.items()]
        dictionary = task(make_dictionary)(plain.covariance, choice, templates)
        lmax = spectra.sizes["ell"] - 1
        surveys = [projecting.overlaps_task(t, dictionary, lmax) for t in templates]
        search = task(find_basis)(dictionary, choice, sectors, list(bispectra), surveys)
        ((found, sectors),) = dask.compute(search)
        sizes, q = found.sizes, labelled.pad_functions(found)
    require_room(sizes, sectors)
    basis = task(labelled.unpad_functions)(plain, q)
    layout = Layout(fields, sizes, sectors, tokenize(basis.key, sorted(sectors)))
    tau = task(labelled.all_tau)(layout, basis)
    observed = task(labelled.all_observed_tau)(layout, basis, plain, tau)
    gamma = task(labelled.padded_gamma)(layout, basis)
    return labelled.label_basis(layout, spectra, q, gamma, tau, observed)


def project(
    bispectra: Bispectra, basis: Labelled, *, projection: Projection = "joint"
) -> xr.Dataset:
    """Expand templates in a basis: `alpha`, its `correlation` with each, and the Fisher matrix.

    Under a mask the `response` is by the sky fraction, which can be some per cent too high for
    signal at low multipoles. `run` also measures it, and keeps that in its group `templates`.

    Parameters
    ----------
    bispectra
        By label: from `load_templates`, or any arrays over (triplet, ell1, ell2, ell3) with the
        attribute `form`. They need not fit in memory.
    projection
        `"joint"`, α = τ⁻¹⟨Q, B⟩, which is unbiased in any basis; or `"triplet"`, the paper's.
    """
    _require_choice("projection", projection, get_args(Projection))
    basis = as_dataset(basis)
    layout, (fields, ranges) = Layout.of(basis), fields_and_ranges(basis)
    bispectra = _by_label(bispectra)
    plain, labels = labelled.lazy_basis(basis), list(bispectra)
    templates = [template_of(bispectra[label], label, fields, ranges) for label in labels]

    def overlaps(diagonal: bool) -> Delayed:
        lmax = basis.sizes["ell"] - 1
        tasks = [projecting.overlaps_task(t, plain, lmax, diagonal=diagonal) for t in templates]
        return task(_measurable)(layout, labels, tasks)

    arrays = task(projecting.template_arrays)(
        layout, plain, basis["sky_fraction"].data, layout.unpad_matrix(basis["tau"]),
        layout.unpad_matrix(basis["tau_observed"]), overlaps(False),
        overlaps(True) if projection == "triplet" else None,
    )  # fmt: skip
    return projecting.label_templates(layout, labels, arrays)


def simulate(
    basis: Labelled,
    count: int,
    *,
    seed: int = 0,
    templates: Labelled | None = None,
    inject: Inject | None = None,
) -> xr.DataArray:
    """Full-sky multipoles of signal plus noise, beam deconvolved, over (sim, field, lm) in µK.

    Realisation n depends on the seed and n alone.

    Parameters
    ----------
    basis
        From `make_basis`. For Gaussian skies, the result of `load_spectra` will do.
    templates, inject
        The result of `project`, and amplitudes by label, such as `{"local": 50}` or
        `{"local": {"TTE": 50}}`.
    """
    basis = as_dataset(basis)
    (fields, _), lmax = fields_and_ranges(basis), basis.sizes["ell"] - 1
    if basis.attrs["sky"] != "full":
        raise InputError(
            "simulate makes full skies with even noise; for these spectra, use run or "
            'load_maps(analysis, "simulations")'
        )
    if count < 1 or seed < 0:
        raise InputError(f"count must be 1 or more and seed 0 or more, not {count} and {seed}")
    injection = None
    if inject:
        if templates is None:
            raise InputError("inject needs templates, the result of project")
        layout, templates = Layout.of(basis), aligned_templates(as_dataset(templates))
        sizes = injected_amplitudes(inject, list(map(str, templates["template"].values)), fields)
        alpha = layout.check(templates["alpha_by_triplet"], "alpha")
        alpha = in_order(alpha, "alpha", part=triplet_labels(fields))
        alpha = alpha.transpose("template", "part", ...)
        injection = task(Injection.from_alpha)(
            layout, labelled.lazy_basis(basis), alpha.data, sizes
        )
    data = da.blockwise(
        _realisations, "sfl", da.arange(count, chunks=best_batch(lmax)), "s",
        lazy_spectra(basis), None, injection, None, seed, None,
        new_axes={"f": len(fields), "l": alm_size(lmax)}, meta=np.empty((0, 0, 0), complex),
    )  # fmt: skip
    return label_alm(data, fields, "sim", np.arange(count))


def measure(
    alm: xr.DataArray,
    basis: Labelled,
    *,
    simulations: xr.DataArray | None = None,
    precision: Precision = "double",
) -> xr.Dataset:
    """`beta` = `beta_cubic` − `beta_linear` of beam-deconvolved multipoles.

    Parameters
    ----------
    alm
        Over (..., field, lm) in µK, from `load_maps`, `simulate` or elsewhere. The coordinates
        `ell` and `m` give the order along `lm`; without them it is healpy's.
    simulations
        Multipoles treated like the data, for the linear term, which is zero without them. A map
        that is itself among them is left out of its own linear term.
    """
    _require_choice("precision", precision, get_args(Precision))
    basis = as_dataset(basis)
    layout, plain = Layout.of(basis), labelled.lazy_basis(basis)
    meter = task(Meter)(plain, task(getattr)(layout, "modes"), precision)
    maps = _stacked(alm, basis)
    cubic = _by_batch(_cubic, maps, layout, meter)
    linear = da.zeros_like(cubic)
    if simulations is not None:
        sims = _stacked(simulations, basis)
        pairs = {
            (parity, band): reduce(
                add, (task(_pair_sums)(meter, batch, parity, band) for batch in _batches(sims))
            )
            for parity, band in bands(basis.sizes["ell"] - 1, layout.modes)
        }
        summed = sum(
            _by_batch(_linear, maps, layout, meter, own, *key) for key, own in pairs.items()
        )
        signatures = [
            task(np.concatenate)([task(Meter.signature)(meter, batch) for batch in _batches(own)])
            for own in (maps, sims)
        ]
        twins, simulated = task(find_twins)(*signatures), _by_batch(_cubic, sims, layout, meter)
        linear = da.from_delayed(
            task(linear_term)(summed, cubic, simulated, twins), cubic.shape, float
        )
    leading = [dim for dim in alm.dims if dim not in ("field", "lm")]
    shape = (*(alm.sizes[dim] for dim in leading), *layout.shape)
    coords = {dim: alm[dim] for dim in leading if dim in alm.coords}
    dataset = labelled.label_beta(layout, cubic.reshape(shape), linear.reshape(shape), leading)
    return dataset.assign_coords(coords)


def label_alm(data: da.Array, fields: Sequence[str], dim: str, labels: Any) -> xr.DataArray:
    """Multipoles of shape (map, field, lm) with their coordinates, ℓ and m among them."""
    ell, m = alm_indices(alm_lmax(data.shape[-1]))
    coords = {dim: labels, "field": list(fields), "ell": ("lm", ell), "m": ("lm", m)}
    return described(xr.Dataset({"alm": variable("alm", data, [dim])}, coords))["alm"]


def _require_choice(name: str, value: Any, allowed: Iterable[Any]) -> None:
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


def _by_label(bispectra: Bispectra) -> dict[str, xr.DataArray]:
    if not isinstance(bispectra, Mapping) or not all(
        isinstance(own, xr.DataArray) for own in bispectra.values()
    ):
        raise InputError('give bispectra as DataArrays by label, as in {"mine": array}')
    return {str(label): array for label, array in bispectra.items()}


def _measurable(layout: Layout, labels: list[str], overlaps: list[Any]) -> list[Any]:
    require_signal(labels, overlaps)
    for label, own in zip(labels, overlaps, strict=True):
        layout.require_sectors(label, own.support)
    return overlaps


def _stacked(alm: xr.DataArray, basis: xr.Dataset) -> da.Array:
    """`alm` as (map, field, lm) up to the lmax of the basis, in batches of maps."""
    fields, lmax = list(basis["field"].values), basis.sizes["ell"] - 1
    is_labelled = isinstance(alm, xr.DataArray) and {"field", "lm"} <= set(alm.dims)
    if not is_labelled or any(list(alm["field"].values).count(name) != 1 for name in fields):
        raise InputError(f"alm must be a DataArray over field and lm, with the fields {fields}")
    try:
        available = alm_lmax(alm.sizes["lm"])
    except ValueError as error:
        raise InputError(f"alm: {error}") from None
    if available < lmax:
        raise InputError(f"alm ends at ell = {available}, but the basis runs to {lmax}")
    data = da.asarray(alm.sel(field=fields).transpose(..., "field", "lm").data)
    data = data.reshape(-1, *data.shape[-2:]).rechunk((best_batch(lmax), -1, -1))
    chunks = (*data.chunks[:2], (alm_size(lmax),))
    labels = {name: alm[name].data for name in ("ell", "m") if name in alm.coords}
    is_lazy = any(map(dask.is_dask_collection, labels.values()))
    order = (task(_healpy_order) if is_lazy else _healpy_order)(available, **labels)
    meta = np.empty((0, 0, 0), complex)
    return data.map_blocks(_finite_resized, order, lmax, chunks=chunks, meta=meta)


def _healpy_order(lmax: int, ell: Ints | None = None, m: Ints | None = None) -> Ints | None:
    """The indices that put multipoles with these labels in healpy's order, unless they are."""
    pairs = zip((ell, m), alm_indices(lmax), strict=True)
    if all(own is None or np.array_equal(own, wanted) for own, wanted in pairs):
        return None
    if ell is not None and m is not None and np.shape(ell) == np.shape(m) == (alm_size(lmax),):
        order = np.lexsort((ell, m))
        if np.array_equal([ell[order], m[order]], alm_indices(lmax)):
            return order
    raise InputError(
        f"alm: its coordinates ell and m must hold each 0 <= m <= ell <= {lmax} once along lm"
    )


def _finite_resized(alm: Complexes, order: Ints | None, lmax: int) -> Complexes:
    ordered = alm if order is None else alm[..., order]
    resized = resize_alm(ordered.astype(complex, copy=False), lmax)
    if not np.isfinite(resized).all():
        raise InputError("alm holds NaN or infinite values")
    return resized


def _batches(alm: da.Array) -> list[Delayed]:
    return list(alm.to_delayed(optimize_graph=False).ravel())


def _by_batch(function: Any, alm: da.Array, layout: Layout, *arguments: Any) -> da.Array:
    tasks = [task(function)(batch, layout, *arguments) for batch in _batches(alm)]
    shapes = [(count, *layout.shape) for count in alm.chunks[0]]
    return da.concatenate(
        [da.from_delayed(*pair, float) for pair in zip(tasks, shapes, strict=True)]
    )


def _cubic(alm: Complexes, layout: Layout, meter: Meter) -> Floats:
    return layout.pad(meter.cubic(alm))


def _pair_sums(meter: Meter, alm: Complexes, parity: Parity, band: int) -> Floats:
    return meter.pair_sums([alm], parity, band)


def _linear(
    alm: Complexes, layout: Layout, meter: Meter, pairs: Floats, parity: Parity, band: int
) -> Floats:
    return layout.pad(meter.linear(alm, [(parity, band, pairs)]))


def _realisations(
    numbers: Ints, spectra: Spectra, injection: Injection | None, seed: int
) -> Complexes:
    covariance = spectra.covariance
    root = square_root(covariance.matrix)
    alm = np.stack([gaussian_alm(root, seed, int(number)) for number in numbers])
    return alm + injection.non_gaussian_part(alm, covariance.inverse) if injection else alm
