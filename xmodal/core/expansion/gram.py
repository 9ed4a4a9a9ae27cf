"""Inner products of modes by quadrature: γ, Eqs. (3.14) and (4.9), and τ, Eqs. (3.25) and (4.19).

The inner product of two bispectra is ⟨B, B'⟩ = Σ B^{XYZ} W^{XX'} W^{YY'} W^{ZZ'} B'^{X'Y'Z'}, over
all orderings of fields and multipoles. Their Fisher product is a sixth of it, Eq. (2.4).
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xmodal.core.compiled.jit import kernel
from xmodal.core.expansion.quadrature import kernel_sums, parity_filter, triangle_rule
from xmodal.core.modes import Modes, Terms
from xmodal.core.threads import map_in_threads
from xmodal.core.types import Bools, Floats, Ints, Spins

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


def spin_correlations(
    functions: Floats, leg_field: Ints, weight: Floats, threads: int
) -> Correlations:
    """Z_ab^{ss'}(µ), shape (leg, leg, node), as a function of the two spins that remembers.

    It is the Z of u_a W^{X_a X_b} u_b. For filters and C⁻¹ that is Eq. (3.26), or Eq. (4.16) over
    all ℓ; for 1 / C^XX, ζ of Eq. (3.14).
    """
    a, b = np.nonzero(np.triu(_coupled(weight, leg_field)))
    products = functions[a] * functions[b] * weight.transpose(1, 2, 0)[leg_field[a], leg_field[b]]

    @cache
    def correlations(spin: int, other: int) -> Floats:
        sums = kernel_sums(len(weight) - 1, spin, other, threads)
        result = np.zeros((len(functions), len(functions), sums.weight.size))
        result[a, b] = result[b, a] = sums.to_nodes(products)
        return result

    return correlations


def mode_gram(functions: Floats, weight: Floats, modes: Modes, *, threads: int = 1) -> Floats:
    """τ_np = ⟨Q_n, Q_p⟩, where Q is a mode averaged over the six orderings of its legs.

    This is Eq. (3.24) or (4.19), averaged over the orderings of the fields of each mode.

    Parameters
    ----------
    functions
        Each leg's function, shape (leg, ℓ).
    weight
        W, symmetric, shape (ℓ, field, field).

    Returns
    -------
    tau
        Symmetric, shape (mode, mode). For filters `functions` and W = C⁻¹, ⟨β_n β_p⟩ = 6 τ_np.
    """
    correlations = spin_correlations(functions, modes.leg_field, weight, threads)
    coupled = _coupled(weight, modes.leg_field)
    columns = list(_columns(modes))
    tau = np.zeros((len(modes), len(modes)))
    for terms in modes.terms:
        integrate = _Rows(terms, columns, correlations, coupled, len(weight) - 1).integrate
        groups = _rows_by_pair(terms, coupled)
        for rows, block in zip(groups, map_in_threads(integrate, groups, threads), strict=True):
            for row, values in zip(rows, block.T, strict=True):  # a mode may come twice
                tau[terms.mode[row]] += terms.weight[row] * values
    _symmetrise(tau, np.ascontiguousarray(modes.legs[:, 0]))
    return tau


def cross_gram(
    functions: Floats, modes: Modes, others: Floats, other_modes: Modes, weight: Floats
) -> Floats:
    """`mode_gram` between the modes of two sets of legs, shape (mode, other mode).

    The parities are the same. `weight` has shape (ℓ, field, other field).
    """
    lmax, columns = len(weight) - 1, list(_columns(other_modes))
    joined = weight[:, modes.leg_field][:, :, other_modes.leg_field].transpose(1, 2, 0)
    products = (functions[:, None] * others * joined).reshape(-1, lmax + 1)
    nodes, gram = triangle_rule(lmax)[1], np.zeros((len(modes), len(other_modes)))

    @cache
    def correlations(spin: int, other: int) -> Floats:
        found = kernel_sums(lmax, spin, other, 1).to_nodes(products)
        return found.reshape(len(functions), len(others), -1)

    for terms in modes.terms:
        a, b, c = terms.spins
        for rows in _rows_by_pair(terms, np.ones((len(functions),) * 2, bool)):
            (first, second), thirds = terms.legs[rows[0], :2], terms.legs[rows, 2]
            for (x, y, z), pairs, collect in columns:
                straight = correlations(a, x)[first], correlations(b, y)[second]
                crossed = correlations(a, y)[first], correlations(b, x)[second]
                last = correlations(c, z)[thirds].swapaxes(0, 1).reshape(-1, nodes.size)
                integrals = _pair_products(straight, crossed, pairs, nodes) @ last.T
                block = collect @ integrals.reshape(-1, rows.size)
                np.add.at(gram, terms.mode[rows], (terms.weight[rows] * block).T)
    return gram


class _Rows:
    """Integrals of some terms with all modes. Its tables are made at once, for threads to share."""

    def __init__(
        self,
        terms: Terms,
        columns: Sequence[_Columns],
        correlations: Correlations,
        coupled: Bools,
        lmax: int,
    ) -> None:
        self.terms, self.columns, self.coupled = terms, columns, coupled
        self.weight, (x, y, z) = triangle_rule(lmax)[1], terms.spins
        # Z is symmetric. Listed by their lower leg, the pairs that a group needs lie together.
        pairs = np.nonzero(np.triu(coupled))
        self.place = np.zeros(coupled.shape, int)
        self.place[pairs] = self.place[pairs[::-1]] = np.arange(len(pairs[0]))
        self.thirds = {s: correlations(z, s)[pairs] for s in {own.spins[2] for own in columns}}
        others = {spin for own in columns for spin in own.spins[:2]}
        self.firsts, self.seconds = ({s: correlations(own, s) for s in others} for own in (x, y))

    def integrate(self, rows: Ints) -> Floats:
        """Those of a group of `_rows_by_pair`, shape (mode, row)."""
        legs, count = self.terms.legs[rows], len(self.coupled)
        first, second, third = legs[0]
        # τ is symmetric, so only columns whose lowest leg is no lower than the row's are made.
        met = self.coupled & (np.arange(count) >= legs.min())
        others = np.flatnonzero(met[third])
        places = self.place[others[:, None], legs[:, 2]]
        start, stop = places.min(initial=count**2), places.max(initial=0) + 1
        block = np.zeros((self.columns[0].collect.shape[0], rows.size))
        for (x, y, z), pairs, collect in self.columns:
            a, b = pairs.T
            kept = np.flatnonzero(met[first, a] & met[second, b] | met[first, b] & met[second, a])
            straight = self.firsts[x][first], self.seconds[y][second]
            crossed = self.firsts[y][first], self.seconds[x][second]
            products = _pair_products(straight, crossed, pairs[kept], self.weight)
            found = products @ self.thirds[z][start:stop].T
            integrals = np.zeros((len(pairs), count, rows.size))
            integrals[kept[:, None], others] = found[:, places - start]
            block += collect @ integrals.reshape(-1, rows.size)
        return block


def _coupled(weight: Floats, leg_field: Ints) -> Bools:
    """Whether W joins the fields of two legs at any ℓ, shape (leg, leg)."""
    return np.asarray(weight.any(axis=0))[np.ix_(leg_field, leg_field)]


def _rows_by_pair(terms: Terms, coupled: Bools) -> list[Ints]:
    """Indices of terms, in groups that share their first two legs and what their third meets."""
    kind = np.unique(coupled, axis=0, return_inverse=True)[1]
    first, second, third = terms.legs.T
    key = (first * len(coupled) + second) * len(coupled) + kind[third]
    order = np.argsort(key, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1)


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
        pairs, pair = np.unique(triples[:, 0] * legs + triples[:, 1], return_inverse=True)
        collect = sparse.csr_array(
            (weight, (mode, pair * legs + triples[:, 2])), shape=(len(modes), len(pairs) * legs)
        )
        yield _Columns(spins, np.column_stack(np.divmod(pairs, legs)), collect)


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
