"""Simulated skies from a basis alone, with no instrument."""

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xmodal.core.alm import alm_size
from xmodal.core.cubic.form import best_batch
from xmodal.core.modes import triplet_labels
from xmodal.core.spectra import Spectra
from xmodal.core.types import Complexes, Floats, Ints
from xmodal.engine.cache import task
from xmodal.errors import InputError
from xmodal.io.store.variables import Labelled, as_dataset, in_order
from xmodal.modal.injection import Inject, Injectable, Injection, injected_amplitudes
from xmodal.modal.simulation import Simulator
from xmodal.sky.instrument import Instrument
from xmodal.sky.model import SkyModel
from xmodal.stages.alm import label_alm
from xmodal.stages.basis import lazy_basis
from xmodal.stages.estimate import aligned_templates
from xmodal.stages.labels import ModeLabels, fields_and_ranges
from xmodal.stages.spectra import lazy_spectra


def simulate(
    basis: Labelled,
    count: int,
    *,
    seed: int = 0,
    templates: Labelled | None = None,
    inject: Inject | None = None,
) -> xr.DataArray:
    """Full-sky multipoles of signal plus noise, beam deconvolved, over (sim, field, lm) in µK.

    They follow Eq. (2.5). Realisation n depends on the seed and n alone.

    Parameters
    ----------
    basis
        From `make_basis`. For Gaussian skies, the result of `load_spectra` will do.
    templates, inject
        The result of `project`, and amplitudes by label, such as `{"local": 50}` or
        `{"local": {"TTE": 50}}`.

    Examples
    --------
    >>> whole_sky = {"fields": {"T": {"lmax": 32}}, "theory": {"cosmology": "planck2018"}}
    >>> xm.simulate(xm.load_spectra(whole_sky), 5, seed=1).shape
    (5, 1, 561)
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
    injections = [lazy_injection(basis, templates, inject)] if inject else []
    simulator = task(_simulator)(lazy_spectra(basis), injections, seed)
    numbers, meta = da.arange(count, chunks=best_batch(lmax)), np.empty((0, 0, 0), complex)
    axes = {"f": len(fields), "l": alm_size(lmax)}
    data = da.blockwise(_draw, "sfl", numbers, "s", simulator, None, new_axes=axes, meta=meta)
    return label_alm(data, fields, "sim", np.arange(count))


def lazy_injection(basis: Labelled | None, templates: Labelled | None, inject: Inject) -> Delayed:
    """The `Injection` of these amplitudes of some templates."""
    if basis is None or templates is None:
        raise InputError("inject needs templates, the result of project, and their basis")
    basis, templates = as_dataset(basis), aligned_templates(as_dataset(templates))
    labels, names = ModeLabels.of(basis), list(map(str, templates["template"].values))
    sizes = injected_amplitudes(inject, names, labels.fields)
    injectable = task(Injectable)(labels, lazy_basis(basis).filters, alpha_of(templates, labels))
    return task(Injectable.injection)(injectable, sizes)


def alpha_of(templates: xr.Dataset, labels: ModeLabels) -> Floats:
    """The array of `alpha_by_triplet`, shape (template, part, parity, triplet, mode)."""
    alpha = labels.check(templates["alpha_by_triplet"], "alpha")
    alpha = in_order(alpha, "alpha", part=triplet_labels(labels.fields))
    return alpha.transpose("template", "part", ...).data


def _simulator(spectra: Spectra, injections: list[Injection], seed: int) -> Simulator:
    beam = np.ones_like(spectra.noise)
    model = SkyModel(spectra.fields, spectra.ranges, spectra.signal, beam, spectra.noise)
    return Simulator(Instrument(model, is_null=spectra.coverage.is_null), injections, seed)


def _draw(numbers: Ints, simulator: Simulator) -> Complexes:
    return np.stack(list(simulator.draw(numbers.tolist())))
