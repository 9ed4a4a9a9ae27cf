"""One round of adapting basis functions to templates, by alternating least squares.

With the amplitudes fixed, an expansion is linear in the functions of its first leg. Their best
values solve a small system, whose matrix comes from the same quadrature as τ. The functions are
sought within the span of a larger *dictionary*, on which the templates were projected once.
The paper has no such step: it chooses the q of Eq. (3.4) beforehand.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from xmodal.core.basis import Basis
from xmodal.core.expansion.gram import Correlations, spin_correlations
from xmodal.core.expansion.quadrature import kernel_sums, parity_filter
from xmodal.core.modes import PERMUTATIONS, Modes
from xmodal.core.threads import map_in_threads
from xmodal.core.types import Floats, Parity, Spins

_DAMPING = 1e-7  # holds still the functions that no template uses


class Target(NamedTuple):
    """One parity of a bispectrum to be fitted, scaled by its importance.

    `amplitudes` (mode,) is its present best fit, and `overlaps` holds, by spins, its overlaps with
    the products of the dictionary, shape (entry, entry, entry).
    """

    modes: Modes
    amplitudes: Floats
    overlaps: Mapping[Spins, Floats]


def best_first_legs(
    dictionary: Basis,
    basis: Basis,
    rotation: Floats,
    targets: Sequence[Target],
    *,
    threads: int = 1,
) -> Floats:
    """The functions that fit best on one leg while the other two legs keep those of `basis`.

    `rotation` (leg, entry) gives the functions of `basis` in terms of the dictionary, as does the
    result. An entry of one field never enters a function of another.
    """
    weight, lmax = basis.covariance.inverse, basis.covariance.lmax
    correlations = spin_correlations(basis.filters, basis.leg_field, weight, threads)
    gradient = np.zeros_like(rotation)
    integrands: dict[tuple[int, int], Floats] = {}
    for target in targets:
        tensors = target.modes.symmetric_tensors(target.amplitudes)
        for spins, tensor in tensors.items():
            rotated = rotation @ _oriented(target.overlaps, spins) @ rotation.T
            gradient += np.tensordot(tensor, rotated, ((1, 2), (1, 2)))
        _add_integrands(integrands, tensors, target.modes, correlations, threads)

    curvature = sum(
        kernel_sums(lmax, *spins, threads).to_multipoles(integrand.reshape(len(integrand), -1))
        for spins, integrand in integrands.items()
    )
    free = basis.leg_field[:, None] == dictionary.leg_field
    normal = _normal_matrix(np.reshape(curvature, (lmax + 1, len(rotation), -1)), dictionary, basis)
    damping = _DAMPING * normal.diagonal().mean()
    normal[np.diag_indices_from(normal)] += damping
    best = np.zeros_like(rotation)
    factor = linalg.cho_factor(normal, overwrite_a=True)
    best[free] = linalg.cho_solve(factor, (gradient + damping * rotation)[free])
    return best


def _oriented(overlaps: Mapping[Spins, Floats], spins: Spins) -> Floats:
    """The overlaps for any permutation of the spins that they are kept under."""
    return next(
        tensor.transpose(order)
        for (kept, tensor), order in itertools.product(overlaps.items(), PERMUTATIONS)
        if tuple(kept[axis] for axis in order) == spins
    )


def _add_integrands(
    integrands: dict[tuple[int, int], Floats],
    tensors: Mapping[Spins, Floats],
    modes: Modes,
    correlations: Correlations,
    threads: int,
) -> None:
    """Add N_aa'(µ) = T_abc T_a'b'c' Z_bb' Z_cc', shape (node, leg, leg), by first legs' spins."""
    for (spins, left), (base, right) in itertools.product(tensors.items(), repeat=2):
        if spins[1] < spins[2]:
            continue  # the mirror image of another term, which is counted twice instead
        for share, other in parity_filter(modes.parity, base):
            second = correlations(spins[1], other[1]).transpose(2, 0, 1)
            third = correlations(spins[2], other[2]).transpose(2, 0, 1)
            total = integrands.setdefault((spins[0], other[0]), np.zeros(second.shape))
            shares = zip(*(np.array_split(own, threads) for own in (second, third)), strict=True)
            found = map_in_threads(partial(_integrand, left, right, modes.parity), shares, threads)
            total += share * (2 if spins[1] > spins[2] else 1) * np.vstack(list(found))


def _integrand(
    left: Floats, right: Floats, parity: Parity, correlations: tuple[Floats, Floats]
) -> Floats:
    (second, third), count = correlations, len(left)
    step = max(1, 2**16 // count**3)  # keeps the intermediates in cache
    left, right = left.reshape(-1, count), right.transpose(0, 2, 1).reshape(-1, count)
    total = np.empty(second.shape)
    for start in range(0, len(total), step):
        nodes = slice(start, start + step)
        ours = left @ third[nodes].copy()
        # Without spins there is one tensor, which is symmetric, and one Z.
        theirs = ours if parity == "even" else right @ second[nodes].mT.copy()
        turned = theirs.reshape(-1, count, count, count).mT.reshape(-1, count, count**2)
        total[nodes] = ours.reshape(turned.shape) @ turned.mT
    return total


def _normal_matrix(curvature: Floats, dictionary: Basis, basis: Basis) -> Floats:
    """Σ_ℓ curvature_aa' d_A W d_A' over the pairs (leg a, entry A) of the same field."""
    weight, fields = basis.covariance.inverse, range(len(basis.sizes))
    lengths = np.multiply(basis.sizes, dictionary.sizes)
    blocks = [[np.zeros((rows, columns)) for columns in lengths] for rows in lengths]
    for x, y in itertools.combinations_with_replacement(fields, 2):
        if weight[:, x, y].any():
            ours, theirs = (dictionary.filters[dictionary.leg_field == f].T for f in (x, y))
            products = (ours * weight[:, x, y, None])[:, :, None] * theirs[:, None, :]
            own = curvature[:, basis.leg_field == x][:, :, basis.leg_field == y]
            block = np.tensordot(own, products, (0, 0)).transpose(0, 2, 1, 3)
            blocks[x][y] = block.reshape(lengths[x], lengths[y])
            blocks[y][x] = blocks[x][y].T
    return np.block(blocks)
