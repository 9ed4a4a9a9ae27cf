"""β of multipoles on plain arrays: the cubic term, and the linear term band by band."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from xmodal.core.alm import alm_indices, mix_fields
from xmodal.core.basis import Basis
from xmodal.core.cubic import cubic_form
from xmodal.core.linear import count_bands, linear_form, pair_sums
from xmodal.core.modes import Modes
from xmodal.core.types import Complexes, Floats, Parity, Precision

_SIGNATURE_LENGTH = 1024
_TWIN_CORRELATION = 0.9


@dataclass(frozen=True)
class Meter:
    """Measures beam-deconvolved multipoles of shape (map, field, lm), in µK."""

    basis: Basis
    modes: Mapping[Parity, Modes]
    precision: Precision = "double"

    def cubic(self, alm: Complexes, *, threads: int = 1) -> dict[Parity, Floats]:
        """β_cubic = ∫ M M M by parity, shape (map, mode)."""
        weighted, filters = self._weigh(alm), self.basis.filters
        return {
            parity: cubic_form(weighted, filters, modes, precision=self.precision, threads=threads)
            for parity, modes in self.modes.items()
        }

    def pair_sums(self, batches: Iterable[Complexes], parity: Parity, band: int) -> Floats:
        """Σ M_a M_b over simulations, on one band of rings."""
        weighted = (self._weigh(batch) for batch in batches)
        modes = self.modes[parity]
        return pair_sums(weighted, self.basis.filters, modes, band, precision=self.precision)

    def linear(
        self, alm: Complexes, pairs: Iterable[tuple[Parity, int, Floats]]
    ) -> dict[Parity, Floats]:
        """∫ (pairs) M + 2 permutations over the given bands; by parity, shape (map, mode)."""
        weighted, filters = self._weigh(alm), self.basis.filters
        sums: dict[Parity, Floats] = {
            parity: np.zeros((len(alm), len(modes))) for parity, modes in self.modes.items()
        }
        for parity, band, own in pairs:
            modes = self.modes[parity]
            sums[parity] += linear_form(
                own, weighted, filters, modes, band, precision=self.precision
            )
        return sums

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
        return mix_fields(self.basis.covariance.inverse, alm)


def bands(lmax: int, modes: Mapping[Parity, Modes]) -> list[tuple[Parity, int]]:
    """Every parity and band of rings of the linear term."""
    return [
        (parity, band) for parity, own in modes.items() for band in range(count_bands(lmax, own))
    ]


def find_twins(signatures: Floats, simulated: Floats) -> Floats:
    """1 where a map and a simulation are the same realisation, else 0; shape (map, sim)."""
    # Few numbers can correlate by chance, so there only an exact copy counts.
    least = _TWIN_CORRELATION if signatures.shape[1] > 100 else 1 - 1e-5
    return (signatures @ simulated.T > least).astype(float)


def linear_term(summed: Floats, cubic: Floats, simulated_cubic: Floats, twins: Floats) -> Floats:
    """β_linear, averaged over the simulations that are not a map's own realisation.

    `summed` (map, ...) is `Meter.linear` with the pair sums of all simulations. A map's twin s adds
    3 β(s, s, map) to it. That is 2 β_cubic(s) + β_cubic(map), exactly if they are equal, and to
    first order in their difference otherwise.
    """
    count = twins.sum(axis=1).reshape(-1, *[1] * (summed.ndim - 1))
    own = 2 * np.tensordot(twins, simulated_cubic, 1) + count * cubic
    others = len(simulated_cubic) - count
    return np.divide(summed - own, others, out=np.zeros_like(summed), where=others > 0)
