"""One round of adapting basis functions to templates, by alternating least squares.

With the amplitudes fixed, an expansion is linear in the functions of its first leg. Their best
values solve a small system of normal equations, whose matrix comes from the same quadrature as τ.
The functions are sought within the span of a larger basis, the *dictionary*, on which the templates
were projected once. An *entry* is one leg of the dictionary.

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

_DAMPING = 1e-7  # relative to the mean diagonal; keeps functions that no template uses unchanged
_CACHED_NUMBERS = 2**16  # intermediates of this size stay in the processor's cache


class Target(NamedTuple):
    """One parity of a bispectrum to be fitted, scaled by its importance.

    Attributes
    ----------
    modes
        The modes of the basis that is being adapted.
    amplitudes
        The best fit with the present functions, shape (mode,).
    overlaps
        For each set of spins, the overlaps of the bispectrum with the products of three entries of
        the dictionary, shape (entry, entry, entry). One ordering of each set is enough.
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
    """Find the functions that fit `targets` best on one leg, while the other two keep `basis`.

    Parameters
    ----------
    dictionary
        The larger basis within whose span the functions are sought.
    basis
        The present functions.
    rotation
        The functions of `basis` as combinations of the dictionary's, shape (leg, entry).
    targets
        The bispectra whose summed squared error is minimised.

    Returns
    -------
    rotation
        The best functions, shape (leg, entry). An entry of one field never enters a function of
        another.
    """
    lmax = basis.covariance.lmax
    weight = basis.covariance.inverse
    correlations = spin_correlations(basis.filters, basis.leg_field, weight, threads)

    right_side = np.zeros_like(rotation)
    integrands: dict[tuple[int, int], Floats] = {}
    for target in targets:
        tensors = target.modes.symmetric_tensors(target.amplitudes)
        for spins, tensor in tensors.items():
            # Take the last two axes from the dictionary to the basis: shape (entry, leg, leg).
            rotated = rotation @ _overlaps_for_spins(target.overlaps, spins) @ rotation.T
            right_side += np.tensordot(tensor, rotated, ((1, 2), (1, 2)))
        _add_integrands(integrands, tensors, target.modes, correlations, threads)

    curvature = sum(
        kernel_sums(lmax, *spins, threads).to_multipoles(integrand.reshape(len(integrand), -1))
        for spins, integrand in integrands.items()
    )
    curvature_by_legs = np.reshape(curvature, (lmax + 1, len(rotation), -1))
    normal_matrix = _normal_matrix(curvature_by_legs, dictionary, basis)

    # Damp towards the present functions, and solve for the entries of each leg's own field.
    damping = _DAMPING * normal_matrix.diagonal().mean()
    normal_matrix[np.diag_indices_from(normal_matrix)] += damping
    factor = linalg.cho_factor(normal_matrix, overwrite_a=True)
    is_same_field = basis.leg_field[:, None] == dictionary.leg_field
    best = np.zeros_like(rotation)
    best[is_same_field] = linalg.cho_solve(factor, (right_side + damping * rotation)[is_same_field])
    return best


def _overlaps_for_spins(overlaps: Mapping[Spins, Floats], spins: Spins) -> Floats:
    """Find the overlaps that are stored under a permutation of `spins`, and reorder their axes."""
    for stored_spins, tensor in overlaps.items():
        for order in PERMUTATIONS:
            if tuple(stored_spins[axis] for axis in order) == spins:
                return tensor.transpose(order)
    raise KeyError(spins)


def _add_integrands(
    integrands: dict[tuple[int, int], Floats],
    tensors: Mapping[Spins, Floats],
    modes: Modes,
    correlations: Correlations,
    threads: int,
) -> None:
    """Add one target's N_aa'(µ) = Σ T_abc T_a'b'c' Z_bb'(µ) Z_cc'(µ) to `integrands`.

    The T are `tensors`, and Z comes from `correlations`. `integrands` maps the spins of the legs a
    and a' to N, which has shape (node, leg, leg).
    """
    for (left_spins, left), (right_spins, right) in itertools.product(tensors.items(), repeat=2):
        # Swapping the last two legs gives an equal term, so one of the two is counted twice.
        if left_spins[1] < left_spins[2]:
            continue
        copies = 2 if left_spins[1] > left_spins[2] else 1
        integrand_on_nodes = partial(_integrand, left, right, modes.parity)
        for coefficient, signed_spins in parity_filter(modes.parity, right_spins):
            second = correlations(left_spins[1], signed_spins[1]).transpose(2, 0, 1)
            third = correlations(left_spins[2], signed_spins[2]).transpose(2, 0, 1)
            total = integrands.setdefault((left_spins[0], signed_spins[0]), np.zeros(second.shape))
            by_thread = zip(
                np.array_split(second, threads), np.array_split(third, threads), strict=True
            )
            pieces = map_in_threads(integrand_on_nodes, by_thread, threads)
            total += coefficient * copies * np.vstack(list(pieces))


def _integrand(
    left: Floats, right: Floats, parity: Parity, correlations: tuple[Floats, Floats]
) -> Floats:
    """Return Σ left_abc right_a'b'c' Z_bb' Z_cc' on some nodes, with shape (node, a, a').

    `correlations` are the Z of the second and of the third leg, each of shape (node, leg, leg).
    """
    second, third = correlations
    legs = len(left)
    nodes_at_once = max(1, _CACHED_NUMBERS // legs**3)
    left = left.reshape(-1, legs)  # (a b, c)
    right = right.transpose(0, 2, 1).reshape(-1, legs)  # (a' c', b')
    total = np.empty(second.shape)
    for start in range(0, len(total), nodes_at_once):
        nodes = slice(start, start + nodes_at_once)
        left_half = left @ third[nodes].copy()  # (node, a b, c')
        # With even parity there is one tensor, which is symmetric, and one Z, so the halves agree.
        right_half = left_half if parity == "even" else right @ second[nodes].mT.copy()
        # From (node, a' c', b) to (node, a', b c').
        aligned = right_half.reshape(-1, legs, legs, legs).mT.reshape(-1, legs, legs**2)
        total[nodes] = left_half.reshape(aligned.shape) @ aligned.mT
    return total


def _normal_matrix(curvature: Floats, dictionary: Basis, basis: Basis) -> Floats:
    """Return the matrix of the normal equations, Σ_ℓ curvature_aa'(ℓ) d_A(ℓ) W(ℓ) d_A'(ℓ).

    d are the filters of the dictionary, W is the inverse covariance, and `curvature` has shape
    (ℓ, leg, leg). A row or column is a pair (leg a, entry A) of one field.
    """
    weight = basis.covariance.inverse
    unknowns = np.multiply(basis.sizes, dictionary.sizes)  # of each field
    blocks = [[np.zeros((rows, columns)) for columns in unknowns] for rows in unknowns]
    for x, y in itertools.combinations_with_replacement(range(len(basis.sizes)), 2):
        if not weight[:, x, y].any():
            continue
        x_entries = dictionary.filters[dictionary.leg_field == x].T
        y_entries = dictionary.filters[dictionary.leg_field == y].T
        products = (x_entries * weight[:, x, y, None])[:, :, None] * y_entries[:, None, :]
        xy_curvature = curvature[:, basis.leg_field == x][:, :, basis.leg_field == y]
        block = np.tensordot(xy_curvature, products, (0, 0)).transpose(0, 2, 1, 3)  # (a, A, a', A')
        blocks[x][y] = block.reshape(unknowns[x], unknowns[y])
        blocks[y][x] = blocks[x][y].T
    return np.block(blocks)
