"""The correlation functions of all pairs of legs, at the nodes of `triangle_rule`."""

from functools import cached_property

import numpy as np

from xmodal.core.expansion.lane_tiles import in_runs
from xmodal.core.expansion.quadrature import kernel_sums
from xmodal.core.types import Floats, Ints


class LegCorrelations:
    """Z_ab^{ss'}(µ) = Σ_ℓ (2ℓ+1)/4π u_a W^{X_a X_b} u_b d^ℓ_{ss'}(µ), which is symmetric in a, b.

    For filters and W = C⁻¹ that is Eq. (3.26), or Eq. (4.16) over all ℓ; for W = 1 / C^XX it is the
    ζ of Eq. (3.14).

    Parameters
    ----------
    functions, leg_field
        The functions u, shape (leg, ℓ), and the field index of each.
    weight
        W, symmetric, shape (ℓ, field, field).

    Attributes
    ----------
    coupled
        Whether W couples the fields of two legs at any ℓ, shape (leg, leg).
    pair_count
        The number of distinct pairs of coupled legs.
    pair_index
        The row of a `table` for each two legs, shape (leg, leg). All legs that are not coupled
        share one last row, which is zero.
    """

    def __init__(self, functions: Floats, leg_field: Ints, weight: Floats, threads: int) -> None:
        coupled_fields = np.asarray(weight.any(axis=0))
        self.lmax = len(weight) - 1
        self.coupled = coupled_fields[np.ix_(leg_field, leg_field)]
        a, b = np.nonzero(np.triu(self.coupled))
        self.pair_count = len(a)
        self.pair_index = np.full(self.coupled.shape, self.pair_count)
        self.pair_index[a, b] = self.pair_index[b, a] = np.arange(self.pair_count)

        weight_by_fields = weight.transpose(1, 2, 0)
        self._spectra = np.zeros((self.pair_count + 1, len(weight)))
        self._spectra[:-1] = (
            functions[a] * functions[b] * weight_by_fields[leg_field[a], leg_field[b]]
        )
        self._threads = threads
        self._tables: dict[tuple[int, int], Floats] = {}

    def table(self, spin: int, other_spin: int) -> Floats:
        """Return Z for two spins, shape (pair of legs, run, lane); see `lane_tiles`. It is kept."""
        if (spin, other_spin) not in self._tables:
            sums = kernel_sums(self.lmax, spin, other_spin, self._threads)
            self._tables[spin, other_spin] = in_runs(sums.to_nodes(self._spectra))
        return self._tables[spin, other_spin]

    @cached_property
    def groups(self) -> list[Ints]:
        """The legs in as many groups as possible, such that Z is zero between any two groups."""
        reached = self.coupled | np.eye(len(self.coupled), dtype=bool)
        while not np.array_equal(further := reached @ reached, reached):
            reached = further
        first_of_group = reached.argmax(axis=1)
        return [np.flatnonzero(first_of_group == leg) for leg in np.unique(first_of_group)]
