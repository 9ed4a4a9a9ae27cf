"""The variables of the group `templates`: α in its several forms, F, and the correlations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.linalg import whiten
from xmodal.core.modes import Modes
from xmodal.core.spectra import Spectra
from xmodal.core.types import Arrays, Floats, Parity
from xmodal.modal.layout import Layout
from xmodal.modal.overlaps import SavedOverlaps, read_overlaps, require_signal
from xmodal.modal.projection import Fit, fisher_matrix, fit_templates, optimal_response, whiten_beta


@dataclass(frozen=True)
class TemplateVariables:
    """Templates expanded in a basis. Each attribute is stored under its name, with its `shapes`.

    Attributes
    ----------
    alpha_by_triplet
        α of Eq. (3.7), for each part of each template.
    alpha
        α summed over the parts.
    alpha_orthonormal
        α in the orthonormal modes, Eq. (3.13).
    alpha_whitened
        The mean of the whitened β on the observed sky, at unit amplitude.
    fisher
        F of Eq. (5.11) on the full sky, between the parts of all templates.
    response
        The mean score of each part on the observed sky, for unit amplitude of each part.
    score_covariance
        The covariance of the scores on the observed sky.
    correlation, correlation_by_triplet
        The correlation of each expansion with its exact template, whole and part by part.
    primordial_correlation
        The figure of that name in each `Template.accuracy`, or NaN.
    """

    alpha_by_triplet: Floats
    alpha: Floats
    alpha_orthonormal: Floats
    alpha_whitened: Floats
    fisher: Floats
    response: Floats
    score_covariance: Floats
    correlation: Floats
    primordial_correlation: Floats
    correlation_by_triplet: Floats

    def to_arrays(self) -> Arrays:
        """Return the form that is saved."""
        return dict(vars(self))

    @staticmethod
    def shapes(layout: Layout, template_count: int) -> dict[str, tuple[int, ...]]:
        """Return the shape of each variable by name, without computing any."""
        by_part = (template_count, layout.shape[1])
        by_mode = (template_count, *layout.shape)
        between_parts = (*by_part, *by_part)
        return {
            "alpha_by_triplet": (*by_part, *layout.shape),
            "alpha": by_mode,
            "alpha_orthonormal": by_mode,
            "alpha_whitened": by_mode,
            "fisher": between_parts,
            "response": between_parts,
            "score_covariance": between_parts,
            "correlation": (template_count,),
            "primordial_correlation": (template_count,),
            "correlation_by_triplet": by_part,
        }


def template_arrays(
    layout: Layout,
    basis: Basis,
    spectra: Spectra,
    *,
    tau: Mapping[Parity, Floats],
    tau_observed: Mapping[Parity, Floats],
    overlaps: Sequence[Arrays],
    diagonal_overlaps: Sequence[Arrays] | None,
    labels: Sequence[str],
) -> Arrays:
    """Expand templates in a basis, and return the arrays of their `TemplateVariables`.

    Parameters
    ----------
    tau, tau_observed
        τ on the full and on the observed sky, by parity.
    overlaps, diagonal_overlaps
        The arrays of each template's `SavedOverlaps`, under the two weights of `fit_templates`.
    labels
        The names of the templates, for errors.
    """
    saved = [SavedOverlaps.from_arrays(arrays) for arrays in overlaps]
    templates = [entry.overlaps for entry in saved]
    require_signal(labels, templates, layout.fields)
    for label, template in zip(labels, templates, strict=True):
        layout.require_sectors(label, template.support)
    diagonal = None if diagonal_overlaps is None else read_overlaps(diagonal_overlaps)
    fit = fit_templates(basis, layout.modes, tau, templates, diagonal)

    if spectra.coverage.is_optimal:
        mode_response = optimal_response(layout, basis, spectra, tau_observed)
        response = _total_fisher(fit, mode_response)
        mean_beta = {
            parity: amplitudes.sum(axis=1) @ mode_response[parity]
            for parity, amplitudes in fit.amplitudes.items()
        }
    else:
        sky_fraction = spectra.coverage.sky_fraction
        response = fit.fisher * sky_fraction
        mean_beta = {
            parity: sky_fraction @ amplitudes @ tau[parity]
            for parity, amplitudes in fit.amplitudes.items()
        }

    alpha = {}
    orthonormal = {}
    whitened = {}
    for parity, modes in layout.modes.items():
        alpha[parity] = fit.amplitudes[parity] / modes.multiplicity
        orthonormal[parity] = _orthonormal_alpha(basis, modes, alpha[parity].sum(axis=1))
        whitened[parity] = whiten_beta(modes, tau_observed[parity], mean_beta[parity])

    alpha_by_triplet = layout.pad(alpha)
    variables = TemplateVariables(
        alpha_by_triplet=alpha_by_triplet,
        alpha=alpha_by_triplet.sum(axis=1),
        alpha_orthonormal=layout.pad(orthonormal),
        alpha_whitened=np.nan_to_num(layout.pad(whitened)),
        fisher=fit.fisher,
        response=response,
        score_covariance=_total_fisher(fit, tau_observed),
        correlation=fit.correlation,
        primordial_correlation=np.array([entry.primordial_correlation for entry in saved]),
        correlation_by_triplet=fit.part_correlation,
    )
    return variables.to_arrays()


def _total_fisher(fit: Fit, tau: Mapping[Parity, Floats]) -> Floats:
    """Return the `fisher_matrix` of the expansions with this `tau`, summed over the parities."""
    by_parity = [
        fisher_matrix(amplitudes, tau[parity]) for parity, amplitudes in fit.amplitudes.items()
    ]
    return np.sum(by_parity, axis=0)


def _orthonormal_alpha(basis: Basis, modes: Modes, alpha: Floats) -> Floats:
    """Return α^R = λ γ α, the inverse of Eq. (3.13), triplet by triplet; shape (template, mode).

    It is zero for modes that are combinations of others.
    """
    orthonormal = np.zeros_like(alpha)
    for triplet, span in modes.slices.items():
        gamma = basis.gamma(modes.parity, triplet)
        rank = modes.legs[span].sum(axis=1)
        orthonormal[:, span] = whiten(gamma, alpha[:, span] @ gamma, rank)
    return np.nan_to_num(orthonormal)
