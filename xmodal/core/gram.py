"""Inner products of modes by quadrature: γ, Eqs. (3.14) and (4.9), and τ, Eqs. (3.25) and (4.19).

The inner product of two bispectra is ⟨B, B'⟩ = Σ B^{XYZ} W^{XX'} W^{YY'} W^{ZZ'} B'^{X'Y'Z'}, over
all orderings of fields and multipoles. Their Fisher product is a sixth of it, Eq. (2.4).
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xmodal.core.jit import kernel
from xmodal.core.modes import Modes, Terms
from xmodal.core.quadrature import leg_correlations, parity_filter, triangle_rule, wigner_kernel
from xmodal.core.types import Floats, Ints, Spins

Correlations = Callable[[int, int], Floats]


class _Columns(NamedTuple):
    """One way of setting the legs of the column modes against a row's legs.

    The first two legs of a row meet the legs `pairs` (pair, 2), which have `spins[:2]`, in both
    orders; its third leg meets any leg with `spins[2]`. `collect` adds the integrals, indexed by
    (pair, third leg), into modes.
    """

    spins: Spins
    pairs: Ints
    collect: sparse.csr_array


def spin_correlations(functions: Floats, leg_field: Ints, weight: Floats) -> Correlations:
    """Z_ab^{ss'}(µ), shape (leg, leg, node), as a function of the two spins that remembers."""

    @cache
    def correlations(spin: int, other: int) -> Floats:
        table = wigner_kernel(len(weight) - 1, spin, other)
        return leg_correlations(functions, leg_field, functions, leg_field, weight, table)

    return correlations


def mode_gram(functions: Floats, weight: Floats, modes: Modes) -> Floats:
    """τ_np = ⟨Q_n, Q_p⟩, where Q is a mode averaged over the six orderings of its legs.

    This is Eq. (3.24) or (4.19), averaged over the orderings of the fields of each mode.

    Parameters
    ----------
    functions
        Each leg's function, shape (leg, ℓ).
    weight
        W, shape (ℓ, field, field).

    Returns
    -------
    tau
        Symmetric, shape (mode, mode). For filters `functions` and W = C⁻¹, ⟨β_n β_p⟩ = 6 τ_np.
    """
    correlations = spin_correlations(functions, modes.leg_field, weight)
    node_weight = triangle_rule(len(weight) - 1)[1]
    count = len(functions)
    columns = list(_columns(modes))
    tau = np.zeros((len(modes), len(modes)))
    for terms in modes.terms:
        for rows in _rows_by_pair(terms, count):
            first, second = terms.legs[rows[0], :2]
            # τ is symmetric, so only columns whose lowest leg is no lower than the row's are made.
            lowest = terms.legs[rows].min()
            for spins, pairs, collect in columns:
                x, y, z = terms.spins
                start = np.searchsorted(pairs.min(axis=1), lowest)
                straight = correlations(x, spins[0])[first], correlations(y, spins[1])[second]
                crossed = correlations(x, spins[1])[first], correlations(y, spins[0])[second]
                products = _pair_products(straight, crossed, pairs[start:], node_weight)
                thirds = correlations(z, spins[2])[terms.legs[rows, 2], lowest:]
                integrals = np.zeros((len(pairs), count, rows.size))
                integrals[start:, lowest:] = (
                    (products @ thirds.reshape(-1, node_weight.size).T)
                    .reshape(len(products), rows.size, count - lowest)
                    .transpose(0, 2, 1)
                )
                block = collect @ integrals.reshape(-1, rows.size)
                for row, values in zip(rows, block.T, strict=True):  # a mode may come twice
                    tau[terms.mode[row]] += terms.weight[row] * values
    _symmetrise(tau, np.ascontiguousarray(modes.legs[:, 0]))
    return tau


def _rows_by_pair(terms: Terms, legs: int) -> list[Ints]:
    """Indices of terms, in groups that share their first two legs."""
    pair = terms.legs[:, 0] * legs + terms.legs[:, 1]
    order = np.argsort(pair, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(pair[order])) + 1)


def _columns(modes: Modes) -> Iterator[_Columns]:
    legs = len(modes.leg_field)
    groups: dict[Spins, list[tuple[Ints, Ints, Floats]]] = {}
    for terms, third in itertools.product(modes.terms, range(3)):
        order = [*(axis for axis in range(3) if axis != third), third]
        for share, signed in parity_filter(modes.parity, terms.spins):
            spins = (signed[order[0]], signed[order[1]], signed[third])
            entry = (terms.mode, terms.legs[:, order], terms.weight * share / 6)
            groups.setdefault(spins, []).append(entry)
    for spins, entries in groups.items():
        mode, triples, weight = (np.concatenate(part) for part in zip(*entries, strict=True))
        keyed = np.column_stack([triples[:, :2].min(axis=1), triples[:, :2]])
        pairs, pair = np.unique(keyed, axis=0, return_inverse=True)
        collect = sparse.csr_array(
            (weight, (mode, pair * legs + triples[:, 2])), shape=(len(modes), len(pairs) * legs)
        )
        yield _Columns(spins, np.ascontiguousarray(pairs[:, 1:]), collect)


@kernel
def _pair_products(
    straight: tuple[Floats, Floats], crossed: tuple[Floats, Floats], pairs: Ints, weight: Floats
) -> Floats:
    products = np.empty((len(pairs), weight.size))
    for index in range(len(pairs)):
        a, b = pairs[index]
        for node in range(weight.size):
            one = straight[0][a, node] * straight[1][b, node]
            other = crossed[0][b, node] * crossed[1][a, node]
            products[index, node] = weight[node] * (one + other)
    return products


@kernel
def _symmetrise(tau: Floats, lowest_leg: Ints) -> None:
    """Fill in the half of `tau` that was left out."""
    for row in range(len(tau)):
        for column in range(row):
            if lowest_leg[column] >= lowest_leg[row]:
                tau[column, row] = tau[row, column]
            else:
                tau[row, column] = tau[column, row]
