"""The numerics of reconstructing a bispectrum from β, with its error, and of whitening β.

The reconstruction is the sum of the modes Q with the amplitudes τ⁻¹β, Eq. (5.16). Matrices such as
τ are given by parity, each with shape (mode, mode) over that parity's flat list of modes.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.expansion.geometry import spin_ratio
from xmodal.core.expansion.gram import mode_gram
from xmodal.core.linalg import GramSolver
from xmodal.core.modes import Modes, sort_triplet
from xmodal.core.types import Floats, Ints, Parity, Spins, Support, Triplet
from xmodal.errors import InputError
from xmodal.modal.layout import Layout
from xmodal.modal.projection import unit_betas, whiten_beta
from xmodal.theory.template import Template


@dataclass(frozen=True)
class Expansion(Template):
    """A bispectrum that is a sum of modes: B = Σ_spins h^{spins} Σ_abc T_abc u_a u_b u_c.

    Attributes
    ----------
    basis
        It has the functions u of all legs.
    sectors
        The parities and triplets that the modes cover.
    tensors
        T by parity and spins, each with shape (leg, leg, leg); see `Modes.symmetric_tensors`.
    """

    basis: Basis
    sectors: Support
    tensors: Mapping[Parity, Mapping[Spins, Floats]]

    @property
    def support(self) -> Support:
        return self.sectors

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """Return the reduced bispectrum on the grid ell1 × ell2 × ell3."""
        ells = (ell1, ell2, ell3)
        legs_by_side = [self.basis.leg_field == field for field in triplet]
        total = np.zeros([len(ell) for ell in ells])
        for spins, tensor in self.tensors[parity].items():
            term = tensor[np.ix_(*legs_by_side)]
            if not term.any():
                continue
            for legs, ell in zip(legs_by_side, ells, strict=True):
                # Each pass sums over the first axis of legs, and appends an axis of multipoles.
                term = np.tensordot(term, self.basis.filters[legs][:, ell], (0, 0))
            total += term * spin_ratio(spins, *np.ix_(*ells))
        return total


@dataclass(frozen=True)
class Deviation(Template):
    """The standard deviation of a reconstructed bispectrum, on each triangle.

    Attributes
    ----------
    errors
        The result of `error_amplitudes`.
    """

    layout: Layout
    basis: Basis
    errors: Mapping[Parity, Floats]

    @property
    def support(self) -> Support:
        return self.layout.sectors

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        """Return the standard deviation of the reduced bispectrum on ell1 × ell2 × ell3."""
        sorted_triplet = sort_triplet(triplet)
        modes = Modes(parity, self.layout.sizes, (sorted_triplet,))
        span = self.layout.modes[parity].slices[sorted_triplet]
        # The triangular factor has the same covariance, in no more rows than the triplet has modes.
        independent_errors = np.linalg.qr(self.errors[parity][:, span], mode="r")
        variance = np.zeros((len(ell1), len(ell2), len(ell3)))
        for amplitudes in independent_errors:
            tensors = {parity: modes.symmetric_tensors(amplitudes)}
            error = Expansion(self.basis, self.support, tensors)
            variance += error.block(triplet, parity, ell1, ell2, ell3) ** 2
        return np.sqrt(variance)


def whiten_padded(layout: Layout, tau: Mapping[Parity, Floats], beta: Floats) -> Floats:
    """Make β (..., parity, triplet, mode) uncorrelated and of unit variance, with `whiten_beta`.

    The result has the same shape. It is NaN for the padding, and for modes that depend on others.
    """
    flat_beta = layout.unpad(np.asarray(beta))
    whitened = {
        parity: whiten_beta(modes, tau[parity], flat_beta[parity])
        for parity, modes in layout.modes.items()
    }
    return np.where(layout.padding, np.nan, layout.pad(whitened))


def optimal_mean(
    layout: Layout, tau: Mapping[Parity, Floats], observed: Mapping[Parity, Floats], beta: Floats
) -> Floats:
    """Convert ⟨β⟩ on the full sky to ⟨β⟩ on the observed sky with optimal weighting.

    That is τ_observed τ⁻¹ β. `beta` and the result have shape (..., parity, triplet, mode).
    """
    means = {
        parity: GramSolver(tau[parity]).solve(flat_beta) @ observed[parity]
        for parity, flat_beta in layout.unpad(beta).items()
    }
    return layout.pad(means)


def mode_amplitudes(
    layout: Layout, tau: Mapping[Parity, Floats], beta: Floats, sky_fraction: Floats
) -> Floats:
    """Return the amplitudes τ⁻¹β of Eq. (5.16), divided by the `sky_fraction` of each triplet.

    `beta` and the result have shape (..., parity, triplet, mode).
    """
    flat_beta = layout.unpad(np.asarray(beta))
    solved = {parity: GramSolver(tau[parity]).solve(flat_beta[parity]) for parity in layout.modes}
    return layout.pad(solved) / np.reshape(sky_fraction, (-1, 1))


def error_amplitudes(
    layout: Layout,
    tau: Mapping[Parity, Floats],
    observed: Mapping[Parity, Floats],
    mode_variance: Floats,
    sky_fraction: Floats,
) -> dict[Parity, Floats]:
    """Return, by parity, a square root E of the covariance EᵀE of the `mode_amplitudes`.

    Each row of E, which has shape (error, mode), is one independent error of the amplitudes.

    Parameters
    ----------
    tau, sky_fraction
        As for `mode_amplitudes`.
    observed
        τ on the observed sky. The covariance of β is 6 times this, apart from `mode_variance`.
    mode_variance
        The variance of each whitened mode, which broadcasts to (parity, triplet, mode).
    """
    variance = layout.unpad(np.broadcast_to(mode_variance, layout.shape))
    fraction = layout.unpad(np.broadcast_to(np.reshape(sky_fraction, (-1, 1)), layout.shape))
    return {
        parity: GramSolver(tau[parity]).solve(unit_betas(modes, observed[parity], variance[parity]))
        / fraction[parity]
        for parity, modes in layout.modes.items()
    }


def observed_gram(layout: Layout, basis: Basis, leg_response: Floats) -> dict[Parity, Floats]:
    """Return the matrix that replaces τ in Eq. (5.16) if a mask or filter scales every leg.

    `leg_response`, with shape (field, ℓ), is the factor by which each leg is scaled. It is NaN,
    and an `InputError` is raised, if no such factor describes the user's weighting.
    """
    if np.isnan(leg_response).any():
        raise InputError(
            "experiment.weighting is too far from the inverse covariance for the bispectrum to be "
            "reconstructed; the run's warning says in what way"
        )
    root = np.sqrt(leg_response).T
    weight = basis.covariance.inverse * root[:, :, None] * root[:, None, :]
    return {
        parity: mode_gram(basis.filters, weight, modes) for parity, modes in layout.modes.items()
    }


def resum(layout: Layout, basis: Basis, amplitudes: Floats, index: tuple[int, ...]) -> Expansion:
    """Sum the modes to the bispectrum of one map, Eq. (5.16).

    `amplitudes` is the result of `mode_amplitudes`, and `index` selects along its leading axes.
    """
    flat_amplitudes = layout.unpad(amplitudes[index])
    tensors = {
        parity: modes.symmetric_tensors(flat_amplitudes[parity])
        for parity, modes in layout.modes.items()
    }
    return Expansion(basis, layout.sectors, tensors)
