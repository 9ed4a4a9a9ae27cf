"""The expansion of templates in a basis, Eq. (3.7): α, and how well it stands for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.linalg import GramSolver
from xmodal.core.modes import Modes, all_triplets
from xmodal.core.types import Floats, Parity
from xmodal.modal.overlaps import Overlaps


@dataclass(frozen=True)
class Fit:
    """Expansions of each triplet's part of some templates.

    Parameters
    ----------
    amplitudes
        By parity, shape (template, part, mode): α times the number of orderings of the mode's
        triplet. With these the mean of β is τ · amplitudes, and the score is amplitudes · β / 6.
    fisher
        Between the expansions, shape (template, part, template, part).
    correlation
        Of each expansion with its exact template, shape (template,).
    part_correlation
        The same for each part, shape (template, part); NaN where a part is zero.
    part_share
        Each exact part's information by itself, over that of its template.
    """

    amplitudes: dict[Parity, Floats]
    fisher: Floats
    correlation: Floats
    part_correlation: Floats
    part_share: Floats


def fit_templates(
    basis: Basis,
    modes: Mapping[Parity, Modes],
    tau: Mapping[Parity, Floats],
    overlaps: Sequence[Overlaps],
    diagonal_overlaps: Sequence[Overlaps] | None = None,
) -> Fit:
    """Project templates on the modes.

    The joint projection solves τ x = ⟨Q, B⟩, so that the residual is orthogonal to the expansion in
    the Fisher metric and the estimator has no bias at any truncation. Given `diagonal_overlaps`,
    taken with the weight 1/C^XX, each triplet is instead fitted by itself with γ: Eq. (3.10),
    or (4.8) for odd parity.
    """
    shape = len(overlaps), len(all_triplets(len(basis.sizes)))
    amplitudes: dict[Parity, Floats] = {}
    fisher, with_exact = np.zeros(shape * 2), np.zeros((*shape, shape[1]))
    for parity, own in modes.items():
        exact = _stack(overlaps, own, shape)
        if diagonal_overlaps is None:
            found = GramSolver(tau[parity]).solve(exact)
        else:
            found = _fit_by_triplet(basis, own, _stack(diagonal_overlaps, own, shape))
        amplitudes[parity] = found
        fisher += fisher_matrix(found, tau[parity])
        with_exact += found @ exact.mT / 6

    # Over both parities: one that is not measured is lost like anything else outside the basis.
    norms = np.reshape([own.norms.sum(axis=0) / 6 for own in overlaps], with_exact.shape)
    expanded = np.einsum("titj->tij", fisher)
    products = np.array([with_exact, expanded, norms])
    return Fit(
        amplitudes,
        fisher,
        _cosine(*products.sum(axis=(2, 3))),
        _cosine(*products.diagonal(axis1=2, axis2=3)),
        norms.diagonal(axis1=1, axis2=2) / norms.sum(axis=(1, 2))[:, None],
    )


def fisher_matrix(amplitudes: Floats, tau: Floats) -> Floats:
    """x τ x' / 6, Eq. (5.11), of `amplitudes` (template, part, mode); shape (template, part)²."""
    flat = amplitudes.reshape(-1, len(tau))
    return (flat @ tau @ flat.T / 6).reshape(amplitudes.shape[:2] * 2)


def _stack(overlaps: Sequence[Overlaps], modes: Modes, shape: tuple[int, int]) -> Floats:
    return np.reshape([own.with_modes(modes) for own in overlaps], (*shape, len(modes)))


def _fit_by_triplet(basis: Basis, modes: Modes, overlaps: Floats) -> Floats:
    amplitudes = np.zeros_like(overlaps)
    for triplet, span in modes.slices.items():
        part = all_triplets(len(basis.sizes)).index(triplet)
        alpha = GramSolver(basis.gamma(modes.parity, triplet)).solve(overlaps[:, part, span])
        amplitudes[:, part, span] = alpha * modes.multiplicity[span]
    return amplitudes


def _cosine(product: Floats, first: Floats, second: Floats) -> Floats:
    """product / √(first second): zero where only `first` vanishes, NaN where `second` does."""
    size = np.sqrt(first.clip(0)) * np.sqrt(second.clip(0))
    empty = np.where(second > 0, 0.0, np.nan)
    return np.divide(product, size, out=empty, where=size > 0).clip(max=1.0)
