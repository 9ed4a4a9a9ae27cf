"""Inner products of modes by quadrature: γ, Eqs. (3.14) and (4.9), and τ, Eqs. (3.25) and (4.19).

The inner product of two bispectra is ⟨B, B'⟩ = Σ B^{XYZ} W^{XX'} W^{YY'} W^{ZZ'} B'^{X'Y'Z'}, over
all orderings of fields and multipoles. Their Fisher product is a sixth of it, Eq. (2.4).

By the identity in `xmodal.core.expansion.quadrature`, the inner product of two terms with legs
(a, b, c) and (a', b', c') is 8π² ∫ dµ Z_aa' Z_bb' Z_cc'. The *row* mode is taken in one order of
its legs, and the *column* mode is averaged over all six. The first two factors are multiplied
explicitly, and the integral with the third is a matrix product.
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
"""A function from two spins (s, s') to Z_ab^{ss'}(µ), which has shape (leg, leg, node)."""


class _ColumnTerms(NamedTuple):
    """The terms of the column modes, with their legs ordered so that they have the same spins.

    Attributes
    ----------
    spins
        The spins of the three legs.
    pairs
        The distinct first two legs, shape (pair, 2). They meet a row's first two legs in both
        orders. Any leg may be the third.
    to_modes
        The matrix that sums integrals, indexed by (pair, third leg) and flattened, into modes.
    """

    spins: Spins
    pairs: Ints
    to_modes: sparse.csr_array


def spin_correlations(
    functions: Floats, leg_field: Ints, weight: Floats, threads: int
) -> Correlations:
    """Return a function that gives the correlation functions of all pairs of legs, for two spins.

    It computes Z_ab^{ss'}(µ) = Σ_ℓ (2ℓ+1)/4π u_a W^{X_a X_b} u_b d^ℓ_{ss'}(µ), with shape
    (leg, leg, node), and caches the result. For filters and W = C⁻¹ that is Eq. (3.26), or
    Eq. (4.16) over all ℓ; for W = 1 / C^XX it is the ζ of Eq. (3.14).

    Parameters
    ----------
    functions, leg_field
        The functions u, shape (leg, ℓ), and the field index of each.
    weight
        W, symmetric, shape (ℓ, field, field).
    """
    lmax = len(weight) - 1
    a, b = np.nonzero(np.triu(_coupled_legs(weight, leg_field)))
    weight_by_fields = weight.transpose(1, 2, 0)
    products = functions[a] * functions[b] * weight_by_fields[leg_field[a], leg_field[b]]

    @cache
    def correlations(spin: int, other_spin: int) -> Floats:
        sums = kernel_sums(lmax, spin, other_spin, threads)
        result = np.zeros((len(functions), len(functions), sums.weight.size))
        result[a, b] = result[b, a] = sums.to_nodes(products)
        return result

    return correlations


def mode_gram(functions: Floats, weight: Floats, modes: Modes, *, threads: int = 1) -> Floats:
    """Return τ_np = ⟨Q_n, Q_p⟩, where Q is a mode averaged over the six orderings of its legs.

    This is Eq. (3.24) or (4.19), averaged over the orderings of the fields of each mode.

    Parameters
    ----------
    functions
        Each leg's function, shape (leg, ℓ).
    weight
        The weight W of the inner product, symmetric, shape (ℓ, field, field).
    modes
        The modes n and p.
    threads
        The number of threads, which does not affect the result.

    Returns
    -------
    tau
        Symmetric, shape (mode, mode). For filters `functions` and W = C⁻¹, ⟨β_n β_p⟩ = 6 τ_np.
    """
    lmax = len(weight) - 1
    correlations = spin_correlations(functions, modes.leg_field, weight, threads)
    coupled = _coupled_legs(weight, modes.leg_field)
    columns = list(_column_terms(modes))
    tau = np.zeros((len(modes), len(modes)))
    for terms in modes.terms:
        integrator = _RowIntegrator(terms, columns, correlations, coupled, lmax)
        groups = _group_rows(terms, coupled)
        blocks = map_in_threads(integrator.integrate, groups, threads)
        for rows, block in zip(groups, blocks, strict=True):
            # Add row by row, since a mode may have two terms in one group.
            for row, integrals in zip(rows, block.T, strict=True):
                tau[terms.mode[row]] += terms.weight[row] * integrals
    _fill_skipped_half(tau, np.ascontiguousarray(modes.legs[:, 0]))
    return tau


def cross_gram(
    functions: Floats, modes: Modes, others: Floats, other_modes: Modes, weight: Floats
) -> Floats:
    """Return the inner products of the modes of two different bases, shape (mode, other mode).

    The inner product is that of `mode_gram`.

    Parameters
    ----------
    functions, modes
        The legs of the first basis, shape (leg, ℓ), and its modes.
    others, other_modes
        The legs of the second basis, and its modes, which have the same parity.
    weight
        W, shape (ℓ, field, other field).
    """
    lmax = len(weight) - 1
    _, node_weight = triangle_rule(lmax)
    columns = list(_column_terms(other_modes))
    weight_by_legs = weight[:, modes.leg_field][:, :, other_modes.leg_field].transpose(1, 2, 0)
    products = (functions[:, None] * others * weight_by_legs).reshape(-1, lmax + 1)

    @cache
    def correlations(spin: int, other_spin: int) -> Floats:
        on_nodes = kernel_sums(lmax, spin, other_spin, 1).to_nodes(products)
        return on_nodes.reshape(len(functions), len(others), -1)

    gram = np.zeros((len(modes), len(other_modes)))
    all_coupled = np.ones((len(functions), len(functions)), bool)
    for terms in modes.terms:
        spin1, spin2, spin3 = terms.spins
        for rows in _group_rows(terms, all_coupled):
            first, second = terms.legs[rows[0], :2]
            thirds = terms.legs[rows, 2]
            for column in columns:
                x, y, z = column.spins
                straight = correlations(spin1, x)[first], correlations(spin2, y)[second]
                crossed = correlations(spin1, y)[first], correlations(spin2, x)[second]
                # Shape (column's third leg and row, node).
                last = correlations(spin3, z)[thirds].swapaxes(0, 1).reshape(-1, node_weight.size)
                integrals = _pair_products(straight, crossed, column.pairs, node_weight) @ last.T
                block = column.to_modes @ integrals.reshape(-1, rows.size)
                np.add.at(gram, terms.mode[rows], (terms.weight[rows] * block).T)
    return gram


class _RowIntegrator:
    """Computes the inner products of row terms of one set of spins with the column modes.

    All tables of Z are made on construction, so that threads can share them.
    """

    def __init__(
        self,
        terms: Terms,
        columns: Sequence[_ColumnTerms],
        correlations: Correlations,
        coupled: Bools,
        lmax: int,
    ) -> None:
        self._terms = terms
        self._columns = columns
        self._coupled = coupled
        _, self._node_weight = triangle_rule(lmax)
        spin1, spin2, spin3 = terms.spins

        # Z is symmetric, so that of the third legs is packed, as (pair of legs, node). Listed by
        # their lower leg, the pairs that one group of rows needs lie close together.
        lower, upper = np.nonzero(np.triu(coupled))
        self._packed_index = np.zeros(coupled.shape, int)
        self._packed_index[lower, upper] = np.arange(len(lower))
        self._packed_index[upper, lower] = np.arange(len(lower))

        # The Z of each leg of the rows, by the spin of the column's leg that it meets.
        third_spins = {column.spins[2] for column in columns}
        pair_spins = {spin for column in columns for spin in column.spins[:2]}
        self._third_z = {spin: correlations(spin3, spin)[lower, upper] for spin in third_spins}
        self._first_z = {spin: correlations(spin1, spin) for spin in pair_spins}
        self._second_z = {spin: correlations(spin2, spin) for spin in pair_spins}

    def integrate(self, rows: Ints) -> Floats:
        """Return the inner products of one group of `_group_rows` with the modes; (mode, row).

        τ is symmetric, so only the modes whose lowest leg is no lower than the rows' are computed.
        """
        legs = self._terms.legs[rows]
        leg_count = len(self._coupled)
        first, second, third = legs[0]
        # meets[leg of a row, leg of a column] tells whether that Z is needed and is not zero.
        meets = self._coupled & (np.arange(leg_count) >= legs.min())
        column_thirds = np.flatnonzero(meets[third])
        packed = self._packed_index[column_thirds[:, None], legs[:, 2]]
        start = packed.min(initial=leg_count**2)
        stop = packed.max(initial=0) + 1

        mode_count = self._columns[0].to_modes.shape[0]
        block = np.zeros((mode_count, rows.size))
        for column in self._columns:
            x, y, z = column.spins
            a, b = column.pairs.T
            meets_straight = meets[first, a] & meets[second, b]
            meets_crossed = meets[first, b] & meets[second, a]
            needed = np.flatnonzero(meets_straight | meets_crossed)
            straight = self._first_z[x][first], self._second_z[y][second]
            crossed = self._first_z[y][first], self._second_z[x][second]
            products = _pair_products(straight, crossed, column.pairs[needed], self._node_weight)
            packed_integrals = products @ self._third_z[z][start:stop].T
            integrals = np.zeros((len(column.pairs), leg_count, rows.size))
            integrals[needed[:, None], column_thirds] = packed_integrals[:, packed - start]
            block += column.to_modes @ integrals.reshape(-1, rows.size)
        return block


def _coupled_legs(weight: Floats, leg_field: Ints) -> Bools:
    """Tell whether W (ℓ, field, field) couples the fields of two legs at any ℓ; (leg, leg)."""
    coupled_fields = np.asarray(weight.any(axis=0))
    return coupled_fields[np.ix_(leg_field, leg_field)]


def _group_rows(terms: Terms, coupled: Bools) -> list[Ints]:
    """Split the indices of `terms` into groups that can share their work.

    The terms of a group have the same first two legs, and their third legs are `coupled` to the
    same set of legs.
    """
    leg_count = len(coupled)
    _, coupling_pattern = np.unique(coupled, axis=0, return_inverse=True)
    first, second, third = terms.legs.T
    key = (first * leg_count + second) * leg_count + coupling_pattern[third]
    order = np.argsort(key, kind="stable")
    group_starts = np.flatnonzero(np.diff(key[order])) + 1
    return np.split(order, group_starts)


def _column_terms(modes: Modes) -> Iterator[_ColumnTerms]:
    """Yield the terms of `modes` with each of their legs last in turn, grouped by their spins.

    With both orders of the first two legs, which `_pair_products` adds, that makes six orderings,
    each of weight 1/6. The `parity_filter` is applied here too.
    """
    by_spins: dict[Spins, list[Terms]] = {}
    for terms, last in itertools.product(modes.terms, range(3)):
        first, second = (axis for axis in range(3) if axis != last)
        for coefficient, signed_spins in parity_filter(modes.parity, terms.spins):
            spins = (signed_spins[first], signed_spins[second], signed_spins[last])
            legs = terms.legs[:, [first, second, last]]
            reordered = Terms(spins, terms.mode, legs, terms.weight * coefficient / 6)
            by_spins.setdefault(spins, []).append(reordered)

    leg_count = len(modes.leg_field)
    for spins, groups in by_spins.items():
        mode = np.concatenate([group.mode for group in groups])
        legs = np.concatenate([group.legs for group in groups])
        weight = np.concatenate([group.weight for group in groups])
        pair_codes, pair = np.unique(legs[:, 0] * leg_count + legs[:, 1], return_inverse=True)
        to_modes = sparse.csr_array(
            (weight, (mode, pair * leg_count + legs[:, 2])),
            shape=(len(modes), len(pair_codes) * leg_count),
        )
        pairs = np.column_stack(np.divmod(pair_codes, leg_count))
        yield _ColumnTerms(spins, pairs, to_modes)


@kernel
def _pair_products(
    straight: tuple[Floats, Floats], crossed: tuple[Floats, Floats], pairs: Ints, weight: Floats
) -> Floats:
    """Return weight × (Z_1a Z_2b + Z_1b Z_2a) for each of the `pairs` (a, b); shape (pair, node).

    1 and 2 are the first two legs of a row. `straight` has their Z, each of shape (leg, node), with
    the spins of the first product, and `crossed` with those of the second.
    """
    products = np.empty((len(pairs), weight.size))
    for index in range(len(pairs)):
        a, b = pairs[index]
        for node in range(weight.size):
            in_order = straight[0][a, node] * straight[1][b, node]
            swapped = crossed[0][b, node] * crossed[1][a, node]
            products[index, node] = weight[node] * (in_order + swapped)
    return products


@kernel
def _fill_skipped_half(tau: Floats, lowest_leg: Ints) -> None:
    """Make `tau` symmetric, from the entries whose column's lowest leg is at least their row's."""
    for row in range(len(tau)):
        for column in range(row):
            if lowest_leg[column] >= lowest_leg[row]:
                tau[column, row] = tau[row, column]
            else:
                tau[row, column] = tau[column, row]
