"""One round of adapting basis functions to templates, by alternating least squares.

With the amplitudes fixed, an expansion is linear in the functions of its first leg. Their best
values solve a small system of normal equations, whose matrix comes from the same quadrature as τ.
The functions are sought within the span of a larger basis, the *dictionary*, on which the templates
were projected once. An *entry* is one leg of the dictionary.

The paper has no such step: it chooses the q of Eq. (3.4) beforehand.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from xmodal.core.basis import Basis
from xmodal.core.expansion.correlations import LegCorrelations
from xmodal.core.expansion.curvature import Curvature
from xmodal.core.modes import PERMUTATIONS, Modes
from xmodal.core.types import Floats, Spins

_DAMPING = 1e-7  # relative to the mean diagonal; keeps functions that no template uses unchanged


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
    correlations: LegCorrelations,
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
    basis, correlations
        The present functions, and the correlations of their filters under the weight C⁻¹.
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
    right_side = np.zeros_like(rotation)
    curvature = Curvature(correlations, threads)
    for target in targets:
        tensors = target.modes.symmetric_tensors(target.amplitudes)
        for spins, tensor in tensors.items():
            # Take the last two axes from the dictionary to the basis: shape (entry, leg, leg).
            rotated = rotation @ _overlaps_for_spins(target.overlaps, spins) @ rotation.T
            right_side += np.tensordot(tensor, rotated, ((1, 2), (1, 2)))
        curvature.add(target.modes, tensors)
    normal_matrix = _normal_matrix(curvature.by_multipole(), dictionary, basis)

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
