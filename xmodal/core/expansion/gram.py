"""Inner products of modes by quadrature: γ, Eqs. (3.14) and (4.9), and τ, Eqs. (3.25) and (4.19).

The inner product of two bispectra is ⟨B, B'⟩ = Σ B^{XYZ} W^{XX'} W^{YY'} W^{ZZ'} B'^{X'Y'Z'}, over
all orderings of fields and multipoles. Their Fisher product is a sixth of it, Eq. (2.4).

By the identity in `xmodal.core.expansion.quadrature`, the inner product of two terms with legs
(a, b, c) and (a', b', c') is 8π² ∫ dµ Z_aa' Z_bb' Z_cc'. The *row* mode is taken in one order of
its legs, and the *column* mode is averaged over all six. The first two factors are multiplied
explicitly, and the integral with the third is a matrix product.
"""

import itertools
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xmodal.core.compiled.jit import kernel
from xmodal.core.expansion.correlations import LegCorrelations
from xmodal.core.expansion.gram_rows import ColumnTable, MeetingTables, RowGroups, add_row_products
from xmodal.core.expansion.lane_tiles import in_runs
from xmodal.core.expansion.quadrature import kernel_sums, parity_filter, triangle_rule
from xmodal.core.modes import Modes, Terms
from xmodal.core.threads import map_in_threads
from xmodal.core.types import Bools, Floats, Ints, Spins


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
    to_modes: sparse.csc_array

    @property
    def table(self) -> ColumnTable:
        """The column terms in the form that `add_row_products` reads."""
        matrix = self.to_modes
        starts = matrix.indptr.astype(np.intp)
        return ColumnTable(self.pairs, starts, matrix.indices.astype(np.intp), matrix.data)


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
    correlations = LegCorrelations(functions, modes.leg_field, weight, threads)
    return gram_of_correlations(correlations, modes, threads=threads)


def gram_of_correlations(
    correlations: LegCorrelations, modes: Modes, *, threads: int = 1
) -> Floats:
    """Return the `mode_gram` of `modes` whose legs have these `correlations`."""
    tau = np.zeros((len(modes), len(modes)))
    for terms in modes.terms:
        shares_by_pass = [
            _share_rows(distinct, correlations.coupled, threads)
            for distinct in _with_distinct_modes(terms)
        ]
        for column in _column_terms(modes):
            tables = _meeting_tables(correlations, terms.spins, column.spins)
            add_share = partial(add_row_products, tau, columns=column.table, tables=tables)
            for shares in shares_by_pass:
                list(map_in_threads(add_share, shares, threads))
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
    columns = _column_terms(other_modes)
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
        order, bounds = _group_rows(terms, all_coupled)
        for start, stop in bounds:
            rows = order[start:stop]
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


def _meeting_tables(
    correlations: LegCorrelations, row_spins: Spins, column_spins: Spins
) -> MeetingTables:
    """Return the tables of Z between the legs of row terms and column terms with these spins."""
    spin1, spin2, spin3 = row_spins
    x, y, z = column_spins
    _, node_weight = triangle_rule(correlations.lmax)
    return MeetingTables(
        straight=(correlations.table(spin1, x), correlations.table(spin2, y)),
        crossed=(correlations.table(spin1, y), correlations.table(spin2, x)),
        third=correlations.table(spin3, z),
        node_weight=in_runs(node_weight[None]),
        coupled=correlations.coupled,
        pair_index=correlations.pair_index,
    )


def _with_distinct_modes(terms: Terms) -> list[Terms]:
    """Split `terms` into sets in which no mode occurs twice, so that threads can share a set."""
    sets = []
    remaining = np.arange(len(terms.mode))
    while remaining.size:
        _, first_places = np.unique(terms.mode[remaining], return_index=True)
        chosen = remaining[first_places]
        sets.append(
            Terms(terms.spins, terms.mode[chosen], terms.legs[chosen], terms.weight[chosen])
        )
        remaining = np.delete(remaining, first_places)
    return sets


def _share_rows(terms: Terms, coupled: Bools, share_count: int) -> list[RowGroups]:
    """Sort `terms` into the groups of `_group_rows`, and deal those out to so many shares."""
    order, bounds = _group_rows(terms, coupled)
    sorted_terms = terms.mode[order], np.ascontiguousarray(terms.legs[order]), terms.weight[order]
    return [
        RowGroups(*sorted_terms, bounds[share::share_count].copy()) for share in range(share_count)
    ]


def _group_rows(terms: Terms, coupled: Bools) -> tuple[Ints, Ints]:
    """Sort `terms` into groups that can share their work.

    The terms of a group have the same first two legs, and their third legs are `coupled` to the
    same set of legs.

    Returns
    -------
    order
        The indices of the terms, group by group.
    bounds
        Where each group starts and stops in `order`, shape (group, 2).
    """
    leg_count = len(coupled)
    _, coupling_pattern = np.unique(coupled, axis=0, return_inverse=True)
    first, second, third = terms.legs.T
    key = (first * leg_count + second) * leg_count + coupling_pattern[third]
    order = np.argsort(key, kind="stable")
    edges = np.flatnonzero(np.diff(key[order], prepend=-1, append=-1))
    return order, np.column_stack([edges[:-1], edges[1:]])


@lru_cache(maxsize=8)
def _column_terms(modes: Modes) -> list[_ColumnTerms]:
    """List the terms of `modes` with each of their legs last in turn, grouped by their spins.

    With both orders of the first two legs, which both meet a row, that makes six orderings,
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
    columns = []
    for spins, groups in by_spins.items():
        mode = np.concatenate([group.mode for group in groups])
        legs = np.concatenate([group.legs for group in groups])
        weight = np.concatenate([group.weight for group in groups])
        pair_codes, pair = np.unique(legs[:, 0] * leg_count + legs[:, 1], return_inverse=True)
        to_modes = sparse.csc_array(
            (weight, (mode, pair * leg_count + legs[:, 2])),
            shape=(len(modes), len(pair_codes) * leg_count),
        )
        pairs = np.column_stack(np.divmod(pair_codes, leg_count))
        columns.append(_ColumnTerms(spins, pairs, to_modes))
    return columns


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
