"""Projecting templates on a basis, as dask tasks."""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from xmodal.core.basis import Basis
from xmodal.core.linalg import whiten
from xmodal.core.modes import Modes
from xmodal.core.types import Floats, Parity
from xmodal.modal.fit import fisher_matrix, fit_templates
from xmodal.modal.layout import Layout, triplet_labels
from xmodal.modal.overlaps import Overlaps, overlaps_by_blocks, overlaps_by_quadrature
from xmodal.modal.variables import variable
from xmodal.theory.given import SelectedTemplate
from xmodal.theory.template import Template

Projection = Literal["joint", "triplet"]

_MAX_SHARES = 32
_TRIANGLES_PER_SHARE = 300**3


def overlaps_task(
    template: Delayed, basis: Delayed, lmax: int, *, diagonal: bool = False
) -> Delayed:
    """A template's `Overlaps` under the weight C⁻¹, or 1/C^XX if `diagonal`.

    A separable part is projected by quadrature. All else, and the exact norm, is a sum over
    triangles, which is spread over a bounded number of tasks and added up in a fixed order.
    """
    count = min(-(-(lmax**3) // _TRIANGLES_PER_SHARE), _MAX_SHARES)
    tasks = [delayed(_separable_share, pure=True)(template, basis, diagonal)]
    tasks += [
        delayed(_block_share, pure=True)(template, basis, diagonal, (index, count))
        for index in range(count)
    ]
    while len(tasks) > 1:
        groups = (tasks[start : start + 4] for start in range(0, len(tasks), 4))
        tasks = [delayed(reduce, pure=True)(operator.add, group) for group in groups]
    return delayed(Overlaps.pruned, pure=True)(tasks[0])


def mean_beta(template: Template, layout: Layout, basis: Basis, sky_fraction: Floats) -> Floats:
    """⟨β⟩ (parity, triplet, mode) of a sky with this bispectrum, such as a known contaminant."""
    overlaps = _separable_share(template, basis, False)
    # The norm is not wanted, so triangles are visited only for what quadrature cannot do.
    summed = [p for p in layout.modes if p == "odd" or template.factors() is None]
    rest = SelectedTemplate(template, frozenset(s for s in template.support if s[0] in summed))
    overlaps += _block_share(rest, basis, False, (0, 1))
    return layout.pad({p: sky_fraction @ overlaps.with_modes(m) for p, m in layout.modes.items()})


def template_arrays(
    layout: Layout,
    basis: Basis,
    sky_fraction: Floats,
    tau: Mapping[Parity, Floats],
    tau_observed: Mapping[Parity, Floats],
    overlaps: Sequence[Overlaps],
    diagonal_overlaps: Sequence[Overlaps] | None = None,
) -> dict[str, Floats]:
    """The variables of the group `templates`, as plain arrays."""
    fit = fit_templates(basis, layout.modes, tau, overlaps, diagonal_overlaps)
    alpha, orthonormal, whitened = {}, {}, {}
    for parity, modes in layout.modes.items():
        amplitudes = fit.amplitudes[parity]
        alpha[parity] = amplitudes / modes.multiplicity
        orthonormal[parity] = _orthonormal(basis, modes, alpha[parity].sum(axis=1))
        mean = sky_fraction @ amplitudes @ tau[parity]
        whitened[parity] = whiten_beta(modes, tau_observed[parity], mean)
    return {
        "alpha": layout.pad(alpha).sum(axis=1),
        "alpha_by_triplet": layout.pad(alpha),
        "alpha_orthonormal": layout.pad(orthonormal),
        "alpha_whitened": np.nan_to_num(layout.pad(whitened)),
        "fisher": fit.fisher,
        "response": fit.fisher * sky_fraction,
        "score_covariance": np.sum(
            [fisher_matrix(fit.amplitudes[p], tau_observed[p]) for p in layout.modes], axis=0
        ),
        "correlation": fit.correlation,
        "correlation_by_triplet": fit.part_correlation,
    }


def label_templates(layout: Layout, labels: Sequence[str], arrays: Any) -> xr.Dataset:
    """Label the result of `template_arrays`, or a task that returns it."""
    count, parts = len(labels), layout.shape[1]
    shapes = {
        "alpha_by_triplet": (count, parts, *layout.shape),
        **dict.fromkeys(["alpha", "alpha_orthonormal", "alpha_whitened"], (count, *layout.shape)),
        **dict.fromkeys(["fisher", "response", "score_covariance"], (count, parts) * 2),
        "correlation": (count,),
        "correlation_by_triplet": (count, parts),
    }
    if isinstance(task := arrays, Delayed):
        parts_of = {name: delayed(operator.getitem, pure=True)(task, name) for name in shapes}
        arrays = {name: da.from_delayed(own, shapes[name], float) for name, own in parts_of.items()}
    names, triplets = np.array(labels, str), triplet_labels(layout.fields)
    coords = {"template": names, "template2": names, "part": triplets, "part2": triplets}
    variables = {name: variable(name, arrays[name]) for name in shapes}
    return layout.dataset(variables, **coords)


def whiten_beta(modes: Modes, tau: Floats, beta: Floats) -> Floats:
    """β (..., mode) made uncorrelated, with unit variance; NaN for modes that repeat others.

    Modes are taken triplet by triplet, and within one in order of their functions' indices.
    """
    triplet = np.repeat(range(len(modes.slices)), [s.stop - s.start for s in modes.slices.values()])
    return whiten(tau, beta, triplet * 3 * len(modes.leg_field) + modes.legs.sum(axis=1)) / 6**0.5


def _orthonormal(basis: Basis, modes: Modes, alpha: Floats) -> Floats:
    """α^R = λ γ α, triplet by triplet; zero for modes that repeat others."""
    rotated = np.zeros_like(alpha)
    for triplet, span in modes.slices.items():
        gamma = basis.gamma(modes.parity, triplet)
        rotated[:, span] = whiten(gamma, alpha[:, span] @ gamma, modes.legs[span].sum(axis=1))
    return np.nan_to_num(rotated)


def _weight(basis: Basis, diagonal: bool) -> Floats:
    return basis.covariance.diagonal_inverse if diagonal else basis.covariance.inverse


def _separable_share(template: Template, basis: Basis, diagonal: bool) -> Overlaps:
    if (factors := template.factors()) is None:
        return Overlaps.zero(len(basis.sizes))
    return overlaps_by_quadrature(factors, basis, _weight(basis, diagonal))


def _block_share(
    template: Template, basis: Basis, diagonal: bool, share: tuple[int, int]
) -> Overlaps:
    weight = _weight(basis, diagonal)
    return overlaps_by_blocks(template, basis, weight, share=share, skip_factors=True)
