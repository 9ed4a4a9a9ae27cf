"""Templates expanded in a basis, and how well it holds them."""

from typing import get_args

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xmodal.analysis.basis import basis_settings
from xmodal.analysis.inputs import Analysis
from xmodal.core.digest import digest
from xmodal.core.linalg import GramSolver
from xmodal.core.modes import triplet_labels
from xmodal.engine.cache import Step, active_cache, task
from xmodal.errors import InputError
from xmodal.io.store.variables import Labelled, as_dataset, variable
from xmodal.modal.projection import Projection, template_arrays
from xmodal.planning import activities
from xmodal.stages.basis import lazy_basis
from xmodal.stages.bispectra import Bispectra, templates_of
from xmodal.stages.labels import ModeLabels, fields_and_ranges, lazy_arrays, require_choice
from xmodal.stages.overlaps import by_weight, overlap_tasks, overlaps_step
from xmodal.stages.spectra import lazy_spectra


def project(
    bispectra: Bispectra, basis: Labelled, *, projection: Projection = "joint"
) -> xr.Dataset:
    """Templates expanded in a basis, with how well it holds them.

    That is the `alpha` of Eq. (3.7), its `correlation` with each template, and the F of Eq. (5.11).
    Under a mask the `response` is by the sky fraction alone, until `calibrate` has measured it.

    Parameters
    ----------
    bispectra
        By label: from `load_templates`, or any arrays over (triplet, ell1, ell2, ell3) with the
        attribute `form`. They need not fit in memory.
    projection
        `"joint"`, α = τ⁻¹⟨Q, B⟩, which is unbiased in any basis; or `"triplet"`, Eq. (3.10).

    Examples
    --------
    >>> templates = xm.project(xm.load_templates(analysis), tree["basis"])
    >>> bool(templates["correlation"].min() > 0.99)
    True
    """
    require_choice("projection", projection, get_args(Projection))
    cache, basis = active_cache(), as_dataset(basis)
    labels, plain = ModeLabels.of(basis), lazy_basis(basis)
    templates = templates_of(bispectra, *fields_and_ranges(basis))
    tasks = overlap_tasks(templates, plain, basis.sizes["ell"] - 1, projection)
    overlaps = by_weight(
        cache.checkpoint_each(overlaps_step(labels.identity), tasks), templates, projection
    )
    taus = [labels.unpad_matrix(basis[name]) for name in ("tau", "tau_observed")]
    names = list(templates)
    keys = [expansion_keys(own.key)[projection] for own in templates.values()]
    work = task(template_arrays)(labels, plain, lazy_spectra(basis), taus, overlaps, names)
    expanded = cache.checkpoint(
        Step("alpha", activities.EXPANDING_TEMPLATES, [labels.identity, keys]), work
    )

    count, triplets = len(names), triplet_labels(labels.fields)
    shapes = {
        "alpha_by_triplet": (count, len(triplets), *labels.shape),
        **dict.fromkeys(["alpha", "alpha_orthonormal", "alpha_whitened"], (count, *labels.shape)),
        **dict.fromkeys(["fisher", "response", "score_covariance"], (count, len(triplets)) * 2),
        **dict.fromkeys(["correlation", "primordial_correlation"], (count,)),
        "correlation_by_triplet": (count, len(triplets)),
    }
    variables = {name: variable(name, own) for name, own in lazy_arrays(expanded, shapes).items()}
    coords = dict.fromkeys(["template", "template2"], np.array(names, str))
    variables["template_key"] = variable("template_key", da.from_array(np.array(keys, str), -1))
    return labels.dataset(variables, **coords, part=triplets, part2=triplets)


def require_correlation(templates: xr.Dataset, analysis: Analysis) -> None:
    """A store's basis, which was grown for other templates, may fall short for a new one."""
    wanted = basis_settings(analysis)["basis.correlation"] or -1.0
    (reached,) = active_cache().compute(templates["correlation"].data)
    for label, found in zip(templates["template"].values, reached, strict=True):
        if found < wanted - 1e-6:
            raise InputError(
                f"templates.{label} reaches a correlation of only {found:.4f} in the store's "
                f"basis, below basis.correlation = {wanted}, and its basis cannot change without "
                "losing what it has measured; pass --overwrite"
            )


def correlation_by_size(templates: xr.Dataset, basis: xr.Dataset) -> xr.DataArray:
    """The correlation (template, size) that the first `size` functions of each field would reach.

    For a joint projection, s = τw are the template's overlaps with the modes, where w is α times
    the number of orderings of the mode's triplet. A subset of modes captures F = sᵀτ⁻¹s of the
    template's norm, and the correlation is proportional to √F.
    """
    layout = ModeLabels.of(basis)
    blocks = basis["tau"].chunk(parity=1, triplet=1, triplet2=1)
    (tau,) = dask.compute(layout.unpad_matrix(blocks))
    alpha = layout.unpad(layout.check(templates["alpha"], "alpha").values)
    sizes = np.arange(1, max(layout.sizes) + 1)
    captured = np.zeros((templates.sizes["template"], sizes.size))
    for parity, modes in layout.modes.items():
        overlaps = alpha[parity] * modes.multiplicity @ tau[parity]
        highest = modes.functions.max(axis=1)
        for index, size in enumerate(sizes):
            kept = np.flatnonzero(highest < size)
            solved = GramSolver(tau[parity][np.ix_(kept, kept)]).solve(overlaps[:, kept])
            captured[:, index] += (solved * overlaps[:, kept]).sum(axis=1)
    whole = captured[:, -1:]
    share = np.divide(captured.clip(0), whole, out=np.zeros_like(captured), where=whole > 0)
    values = templates["correlation"].values[:, None] * np.sqrt(share)
    return xr.DataArray(values, {"template": templates["template"].values, "size": sizes})


def expansion_keys(template_key: str) -> dict[Projection, str]:
    """What `keys_of` gives for a template, under each projection."""
    return {projection: digest(template_key, projection) for projection in get_args(Projection)}


def keys_of(templates: xr.Dataset) -> dict[str, str]:
    """By label, a key that follows the values of each expansion; the label where none is known."""
    labels = templates["template"]
    keys = templates.get("template_key", labels).compute(scheduler="synchronous")  # a constant
    return dict(zip(labels.values.tolist(), keys.values.tolist(), strict=True))
