"""What β says with no template: the bispectrum itself, and a blind test of Gaussianity."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.expansion.geometry import spin_ratio
from xmodal.core.expansion.gram import mode_gram
from xmodal.core.linalg import GramSolver
from xmodal.core.modes import Modes, sort_triplet
from xmodal.core.types import Floats, Ints, Parity, Spins, Support, Triplet
from xmodal.modal.layout import Layout
from xmodal.modal.projection import unit_betas, whiten_beta
from xmodal.theory.template import Template


@dataclass(frozen=True)
class Expansion(Template):
    """A sum of modes: B = Σ h^{spins} T_abc u_a u_b u_c, with T by parity and spins."""

    basis: Basis
    sectors: Support
    tensors: Mapping[Parity, Mapping[Spins, Floats]]

    @property
    def support(self) -> Support:
        return self.sectors

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        ells, legs = (ell1, ell2, ell3), [self.basis.leg_field == x for x in triplet]
        total = np.zeros([len(ell) for ell in ells])
        for spins, tensor in self.tensors[parity].items():
            term = tensor[np.ix_(*legs)]
            if term.any():
                for own, ell in zip(legs, ells, strict=True):
                    term = np.tensordot(term, self.basis.filters[own][:, ell], (0, 0))
                total += term * spin_ratio(spins, *np.ix_(*ells))
        return total


@dataclass(frozen=True)
class Deviation(Template):
    """The standard deviation of an `Expansion`, from its `error_amplitudes` by parity."""

    layout: Layout
    basis: Basis
    errors: Mapping[Parity, Floats]

    @property
    def support(self) -> Support:
        return self.layout.sectors

    def block(self, triplet: Triplet, parity: Parity, ell1: Ints, ell2: Ints, ell3: Ints) -> Floats:
        own = Modes(parity, self.layout.sizes, (sort_triplet(triplet),))
        span = self.layout.modes[parity].slices[own.triplets[0]]
        variance = np.zeros((len(ell1), len(ell2), len(ell3)))
        for row in np.linalg.qr(self.errors[parity][:, span], mode="r"):
            term = Expansion(self.basis, self.support, {parity: own.symmetric_tensors(row)})
            variance += term.block(triplet, parity, ell1, ell2, ell3) ** 2
        return np.sqrt(variance)


def whiten_padded(layout: Layout, tau: Mapping[Parity, Floats], beta: Floats) -> Floats:
    """`whiten_beta` over (..., parity, triplet, mode), with NaN as the padding."""
    flat = layout.unpad(np.asarray(beta))
    whitened = {p: whiten_beta(modes, tau[p], flat[p]) for p, modes in layout.modes.items()}
    return np.where(layout.padding, np.nan, layout.pad(whitened))


def optimal_mean(
    layout: Layout, tau: Mapping[Parity, Floats], observed: Mapping[Parity, Floats], beta: Floats
) -> Floats:
    """⟨β⟩ with optimal weighting, by its τ on the `observed` sky, from that on the full sky."""
    solved = layout.unpad(beta)
    return layout.pad({p: GramSolver(tau[p]).solve(own) @ observed[p] for p, own in solved.items()})


def mode_amplitudes(
    layout: Layout, tau: Mapping[Parity, Floats], beta: Floats, sky_fraction: Floats
) -> Floats:
    """τ⁻¹β of Eq. (5.16) over the sky fraction, shape (..., parity, triplet, mode)."""
    flat = layout.unpad(np.asarray(beta))
    solved = {parity: GramSolver(tau[parity]).solve(flat[parity]) for parity in layout.modes}
    return layout.pad(solved) / np.reshape(sky_fraction, (-1, 1))


def error_amplitudes(
    layout: Layout,
    tau: Mapping[Parity, Floats],
    observed: Mapping[Parity, Floats],
    mode_variance: Floats,
    sky_fraction: Floats,
) -> dict[Parity, Floats]:
    """Rows (any, mode) whose outer products add up to the covariance of the `mode_amplitudes`.

    β has the covariance 6 τ of the `observed` sky, with each whitened mode's `mode_variance`.
    """
    variance = layout.unpad(np.broadcast_to(mode_variance, layout.shape))
    fraction = layout.unpad(np.broadcast_to(np.reshape(sky_fraction, (-1, 1)), layout.shape))
    return {
        p: GramSolver(tau[p]).solve(unit_betas(modes, observed[p], variance[p])) / fraction[p]
        for p, modes in layout.modes.items()
    }


def observed_gram(layout: Layout, basis: Basis, leg_response: Floats) -> dict[Parity, Floats]:
    """What takes the place of τ in Eq. (5.16) if each leg responds by `leg_response` (field, ℓ)."""
    root = np.sqrt(leg_response).T
    weight = basis.covariance.inverse * root[:, :, None] * root[:, None, :]
    return {p: mode_gram(basis.filters, weight, modes) for p, modes in layout.modes.items()}


def resum(layout: Layout, basis: Basis, amplitudes: Floats, index: tuple[int, ...]) -> Expansion:
    """The bispectrum of one of the `mode_amplitudes`, Eq. (5.16)."""
    flat = layout.unpad(amplitudes[index])
    tensors = {p: modes.symmetric_tensors(flat[p]) for p, modes in layout.modes.items()}
    return Expansion(basis, layout.sectors, tensors)
