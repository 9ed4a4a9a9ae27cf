"""Projecting templates on a basis, as dask tasks."""

import operator
from collections.abc import Callable, Mapping, Sequence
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
from xmodal.theory.template import Template

Projection = Literal["joint", "triplet"]

_MAX_SHARES = 32
_TRIANGLES_PER_SHARE = 300**3


def survey_task(
    template: Delayed, basis: Delayed, lmax: int, *, diagonal: bool, skip_factors: bool = False
) -> Delayed:
    """`overlaps_by_blocks`, spread over a bounded number of tasks and summed in a fixed order.

    The weight is C⁻¹, or 1/C^XX if `diagonal`.
    """
    count = min(-(-(lmax**3) // _TRIANGLES_PER_SHARE), _MAX_SHARES)
    tasks = [
        delayed(_project_share, pure=True)(template, basis, (index, count), diagonal, skip_factors)
        for index in range(count)
    ]
    while len(tasks) > 1:
        pairs = zip(tasks[::2], tasks[1::2], strict=False)
        tasks = [delayed(operator.add, pure=True)(*pair) for pair in pairs] + tasks[
            len(tasks) & -2 :
        ]
    return tasks[0]


def overlaps_task(template: Delayed, basis: Delayed, lmax: int, *, diagonal: bool) -> Delayed:
    """A template's `Overlaps` with a basis: by quadrature where it is separable."""
    summed = survey_task(template, basis, lmax, diagonal=diagonal, skip_factors=True)
    return delayed(with_quadrature, pure=True)(summed, template, basis, diagonal)


def with_quadrature(summed: Overlaps, template: Template, basis: Basis, diagonal: bool) -> Overlaps:
    """`summed`, with the overlaps of the template's separable part taken by quadrature."""
    if (factors := template.factors()) is None:
        return summed
    integrated = overlaps_by_quadrature(factors, basis, _weight(basis, diagonal))
    return Overlaps(summed.norms, {**summed.tensors, **integrated.tensors})


def template_arrays(
    layout: Layout,
    basis: Basis,
    sky_fraction: Floats,
    tau: Mapping[Parity, Floats],
    tau_observed: Mapping[Parity, Floats],
    overlaps: Sequence[Overlaps],
    diagonal_overlaps: Sequence[Overlaps] | None,
) -> dict[str, Floats]:
    """The variables of the group `templates`, as plain arrays."""
    fit = fit_templates(basis, layout.modes, tau, overlaps, diagonal_overlaps)
    alpha, orthonormal, whitened = {}, {}, {}
    for parity, modes in layout.modes.items():
        amplitudes = fit.amplitudes[parity]
        alpha[parity] = amplitudes / modes.multiplicity
        orthonormal[parity] = _orthonormal(basis, modes, alpha[parity].sum(axis=1))
        mean_beta = sky_fraction @ amplitudes @ tau[parity]
        whitened[parity] = whiten_beta(modes, tau_observed[parity], mean_beta)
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
    get: Callable[[str], Any] = arrays.__getitem__
    if isinstance(arrays, Delayed):
        get = lambda name: da.from_delayed(arrays[name], shapes[name], float)  # noqa: E731
    names, triplets = np.array(labels, str), triplet_labels(layout.fields)
    coords = {"template": names, "template2": names, "part": triplets, "part2": triplets}
    variables = {name: variable(name, get(name)) for name in shapes}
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


def _project_share(
    template: Template, basis: Basis, share: tuple[int, int], diagonal: bool, skip_factors: bool
) -> Overlaps:
    weight = _weight(basis, diagonal)
    return overlaps_by_blocks(template, basis, weight, share=share, skip_factors=skip_factors)
