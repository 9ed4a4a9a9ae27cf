"""β of multipoles on plain arrays: the cubic term, and the linear term band by band.

Both are Eq. (3.20) for even parity and Eq. (4.18) for odd, with the filtered maps M of Eq. (3.17).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from xmodal.core.alm import alm_indices, mix_fields
from xmodal.core.basis import Basis
from xmodal.core.cubic import cubic_form
from xmodal.core.linear import count_bands, linear_form, pair_sums
from xmodal.core.modes import Modes
from xmodal.core.types import Complexes, Floats, Parity, Precision
from xmodal.modal.layout import Layout

_SIGNATURE_LENGTH = 1024
_SAME_CORRELATION = 0.9


@dataclass(frozen=True)
class BetaIntegrals:
    """The integrals that make β, of beam-deconvolved multipoles (map, field, lm), in µK."""

    layout: Layout
    basis: Basis
    precision: Precision = "double"

    def cubic(self, alm: Complexes, *, threads: int = 1) -> Floats:
        """β_cubic = ∫ M M M, shape (map, parity, triplet, mode)."""
        form = partial(cubic_form, self._weigh(alm), self.basis.filters, precision=self.precision)
        return self.layout.pad({p: form(m, threads=threads) for p, m in self.layout.modes.items()})

    def pair_sums(self, batches: Iterable[Complexes], name: str) -> Floats:
        """Σ M_a M_b over simulations, on one of the `bands`."""
        parity, band = bands(self.basis.covariance.lmax, self.layout.modes)[name]
        weighted = (self._weigh(batch) for batch in batches)
        modes = self.layout.modes[parity]
        return pair_sums(weighted, self.basis.filters, modes, band, precision=self.precision)

    def linear(self, alm: Complexes, pairs: Iterable[tuple[str, Floats]]) -> Floats:
        """∫ (pairs) M + 2 permutations over the given bands, shape (map, parity, triplet, mode)."""
        weighted, filters, modes = self._weigh(alm), self.basis.filters, self.layout.modes
        sums: dict[Parity, Floats] = {p: np.zeros((len(alm), len(m))) for p, m in modes.items()}
        for name, own in pairs:
            parity, band = bands(self.basis.covariance.lmax, modes)[name]
            sums[parity] += linear_form(
                own, weighted, filters, modes[parity], band, precision=self.precision
            )
        return self.layout.pad(sums)

    def signature(self, alm: Complexes) -> Floats:
        """A unit vector for each map, shape (map, entry), that tells realisations apart."""
        covariance = self.basis.covariance
        ell = alm_indices(covariance.lmax)[0]
        field, index = np.nonzero(covariance.used[ell].T)
        step = -(-index.size // _SIGNATURE_LENGTH)
        field, index = field[::step], index[::step]
        whitened = alm[:, field, index] * np.sqrt(
            covariance.diagonal_inverse[ell[index], field, field]
        )
        flat = np.ascontiguousarray(whitened, complex).view(float).reshape(len(alm), -1)
        return flat / np.linalg.norm(flat, axis=1, keepdims=True).clip(1e-300)

    def _weigh(self, alm: Complexes) -> Complexes:
        """C⁻¹a: Eq. (3.18) without its √C, which is in the filters."""
        return mix_fields(self.basis.covariance.inverse, alm)


def bands(lmax: int, modes: Mapping[Parity, Modes]) -> dict[str, tuple[Parity, int]]:
    """Every parity and band of rings of the linear term, by name."""
    counts = {parity: count_bands(lmax, own) for parity, own in modes.items()}
    return {f"{p}-{band}": (p, band) for p, count in counts.items() for band in range(count)}


def same_realisation(signatures: Floats, simulated: Floats) -> Floats:
    """1 where a map and a simulation are the same realisation, else 0; shape (map, sim)."""
    # Few numbers can correlate by chance, so there only an exact copy counts.
    least = _SAME_CORRELATION if signatures.shape[1] > 100 else 1 - 1e-5
    return (signatures @ simulated.T > least).astype(float)


def linear_term(summed: Floats, cubic: Floats, simulated_cubic: Floats, same: Floats) -> Floats:
    """β_linear, averaged over the simulations that are not a map's own realisation.

    `summed` (map, ...) is `BetaIntegrals.linear` with the pair sums of all simulations. Such a
    realisation s adds 3 β(s, s, map) to it. That is 2 β_cubic(s) + β_cubic(map), exactly if they
    are equal, and to first order in their difference otherwise.
    """
    count = same.sum(axis=1).reshape(-1, *[1] * (summed.ndim - 1))
    own = 2 * np.tensordot(same, simulated_cubic, 1) + count * cubic
    others = len(simulated_cubic) - count
    return np.divide(summed - own, others, out=np.zeros_like(summed), where=others > 0)
