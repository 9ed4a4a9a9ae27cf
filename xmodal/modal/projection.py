"""From a template's overlaps with the modes to α and the Fisher matrix."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.linalg import whiten
from xmodal.core.modes import Modes
from xmodal.core.types import Floats, Parity
from xmodal.modal.fit import fisher_matrix, fit_templates
from xmodal.modal.layout import Layout
from xmodal.modal.overlaps import Overlaps, overlaps_by_blocks, overlaps_by_quadrature
from xmodal.theory.given import SelectedTemplate
from xmodal.theory.template import Template

Projection = Literal["joint", "triplet"]


def mean_beta(template: Template, layout: Layout, basis: Basis, sky_fraction: Floats) -> Floats:
    """⟨β⟩ (parity, triplet, mode) of a sky with this bispectrum, such as a known contaminant."""
    overlaps = separable_share(template, basis, False)
    # The norm is not wanted, so triangles are visited only for what quadrature cannot do.
    summed = [p for p in layout.modes if p == "odd" or template.factors() is None]
    rest = SelectedTemplate(template, frozenset(s for s in template.support if s[0] in summed))
    overlaps += block_share(rest, basis, False, (0, 1))
    return layout.pad({p: sky_fraction @ overlaps.with_modes(m) for p, m in layout.modes.items()})


def template_arrays(
    layout: Layout,
    basis: Basis,
    sky_fraction: Floats,
    taus: Sequence[Mapping[Parity, Floats]],
    overlaps: Sequence[Sequence[Overlaps]],
) -> dict[str, Floats]:
    """The variables of the group `templates`, from τ on the full and on the observed sky.

    `overlaps` are the one or two lists that `fit_templates` takes.
    """
    tau, tau_observed = taus
    fit = fit_templates(basis, layout.modes, tau, *overlaps)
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


def whiten_beta(modes: Modes, tau: Floats, beta: Floats) -> Floats:
    """β (..., mode) made uncorrelated, with unit variance; NaN for modes that repeat others.

    Modes are taken triplet by triplet, and within one in order of their functions' indices.
    """
    triplet = np.repeat(range(len(modes.slices)), [s.stop - s.start for s in modes.slices.values()])
    return whiten(tau, beta, triplet * 3 * len(modes.leg_field) + modes.legs.sum(axis=1)) / 6**0.5


def _orthonormal(basis: Basis, modes: Modes, alpha: Floats) -> Floats:
    """α^R = λ γ α, the inverse of Eq. (3.13), by triplet; zero for modes that repeat others."""
    rotated = np.zeros_like(alpha)
    for triplet, span in modes.slices.items():
        gamma = basis.gamma(modes.parity, triplet)
        rotated[:, span] = whiten(gamma, alpha[:, span] @ gamma, modes.legs[span].sum(axis=1))
    return np.nan_to_num(rotated)


def _weight(basis: Basis, diagonal: bool) -> Floats:
    return basis.covariance.diagonal_inverse if diagonal else basis.covariance.inverse


def separable_share(template: Template, basis: Basis, diagonal: bool) -> Overlaps:
    """The `Overlaps` that quadrature gives, under the weight C⁻¹, or 1/C^XX if `diagonal`."""
    if (factors := template.factors()) is None:
        return Overlaps.zero(len(basis.sizes))
    return overlaps_by_quadrature(factors, basis, _weight(basis, diagonal))


def block_share(
    template: Template, basis: Basis, diagonal: bool, share: tuple[int, int]
) -> Overlaps:
    """The rest of them, and the exact norm, from one share of the triangles."""
    weight = _weight(basis, diagonal)
    return overlaps_by_blocks(template, basis, weight, share=share, skip_factors=True)
