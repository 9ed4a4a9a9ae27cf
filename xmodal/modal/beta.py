"""β of multipoles on plain arrays: the cubic term, and the three steps of the linear term.

Both are Eq. (3.20) for even parity and Eq. (4.18) for odd, with the filtered maps M of Eq. (3.17).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from xmodal.core.alm import alm_indices, resize_alm
from xmodal.core.basis import Basis
from xmodal.core.cubic.form import cubic_form, trilinear_form
from xmodal.core.cubic.known_answers import check_cubic_form
from xmodal.core.cubic.linear_term import linear_form, pair_alm, pair_phases
from xmodal.core.cubic.pairs import Band, Block, plan_pairs
from xmodal.core.types import Complexes, Floats, Parity, Precision
from xmodal.modal.layout import Layout

_SIGNATURE_LENGTH = 1024
_SAME_CORRELATION = 0.9
_SAMPLE, _ROWS = 128, 256


@dataclass(frozen=True)
class BetaIntegrals:
    """The integrals that make β, of beam-deconvolved multipoles (map, field, lm), in µK.

    `select` takes those from skies that may have more multipoles and fields. `rows` are the basis's
    fields among them, unless those come first.
    """

    layout: Layout
    basis: Basis
    precision: Precision = "double"
    rows: tuple[int, ...] = ()

    def select(self, alm: Complexes) -> Complexes:
        """The part of `alm` (..., field, lm) that the basis measures."""
        first, count = (self.rows or (0,))[0], len(self.layout.fields)
        is_run = self.rows in ((), tuple(range(first, first + count)))
        chosen = alm[..., slice(first, first + count) if is_run else list(self.rows), :]
        return np.ascontiguousarray(resize_alm(chosen, self.basis.covariance.lmax))

    def cubic(self, alm: Complexes, *, sums: Floats | None = None, threads: int = 1) -> Floats:
        """β_cubic = ∫ M M M, shape (map, parity, triplet, mode), or that of `sums` (sum, map)."""
        check_cubic_form(self.precision)
        form = partial(cubic_form, alm, self.basis.filters, weights=self._weights, sums=sums)
        options: Any = {"precision": self.precision, "threads": threads}
        return self.layout.pad({p: form(m, **options) for p, m in self.layout.modes.items()})

    def trilinear(self, skies: Sequence[Complexes]) -> Floats:
        """T(a, b, c) of `skies` = (a, b, c, c′ …), where T(a, a, a) is `cubic`; shape (c, …)."""
        check_cubic_form(self.precision)
        form = partial(trilinear_form, list(map(self.select, skies)), self.basis.filters)
        options: Any = {"weights": self._weights, "precision": self.precision}
        return self.layout.pad({p: form(m, **options) for p, m in self.layout.modes.items()})

    def pair_phases(
        self, skies: Iterable[Complexes], parity: Parity, bands: Sequence[Band]
    ) -> Iterator[dict[Block, Floats]]:
        """Σ M_a M_b over simulations on each of the `bands`, as phases for the blocks it meets."""
        filters, modes = self.basis.filters, self.layout.modes[parity]
        return pair_phases(
            skies, filters, modes, bands, weights=self._weights, precision=self.precision
        )

    def pair_alm(
        self, parity: Parity, block: Block, phases: Iterable[tuple[Band, Callable[[], Floats]]]
    ) -> Floats:
        """One block of those sums' multipoles. Only the `phases` that meet it are asked for."""
        lmax, modes = self.basis.covariance.lmax, self.layout.modes[parity]
        plan = plan_pairs(lmax, modes)
        met = [(band, read) for band, read in phases if plan.meets(band, block)]
        bands, arrays = [band for band, _ in met], (read() for _, read in met)
        return pair_alm(bands, arrays, lmax, modes, block, precision=self.precision)

    def linear(self, alm: Complexes, pairs: Iterable[tuple[Parity, Block, Floats]]) -> Floats:
        """∫ (pairs) M + 2 permutations over some blocks, shape (map, parity, triplet, mode)."""
        filters, modes = self.basis.filters, self.layout.modes
        sums: dict[Parity, Floats] = {p: np.zeros((len(alm), len(m))) for p, m in modes.items()}
        for parity, block, own in pairs:
            sums[parity] += linear_form(
                own, alm, filters, modes[parity], block, weights=self._weights
            )
            del own  # before the next is read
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

    @property
    def _weights(self) -> Floats:
        """C⁻¹: Eq. (3.18) without its √C, which is in the filters."""
        return self.basis.covariance.inverse


def same_realisation(signatures: Sequence[Floats], simulated: Sequence[Floats]) -> Any:
    """1 where a map and a simulation are the same realisation; a sparse array (map, sim)."""
    length = len(signatures[0])
    # Few numbers can correlate by chance, so there only an exact copy counts.
    least = _SAME_CORRELATION if length > 100 else 1 - 1e-5
    # All pairs are compared on a sample of the entries, and only the few alike ones on all.
    step, pairs = max(length // _SAMPLE, 1) | 1, []
    maps, sims = (_unit([own[::step] for own in group]) for group in (signatures, simulated))
    for start in range(0, len(maps), _ROWS):
        alike = maps[start : start + _ROWS] @ sims.T > (least if step == 1 else least / 2)
        found = np.argwhere(alike) + [start, 0]  # noqa: RUF005
        pairs += [(m, s) for m, s in found if signatures[m] @ simulated[s] > least]
    places = np.reshape(pairs, (-1, 2)).astype(int).T
    return sparse.csr_array((np.ones(len(pairs)), tuple(places)), (len(maps), len(sims)))


def _unit(rows: Sequence[Floats]) -> Floats:
    stacked: Floats = np.array(rows)
    return stacked / np.linalg.norm(stacked, axis=1, keepdims=True).clip(1e-30)


def linear_term(summed: Floats, cubic: Floats, simulated_cubic: Floats, same: Any) -> Floats:
    """β_linear, averaged over the simulations that are not a map's own realisation.

    `summed` (map, ...) is `BetaIntegrals.linear` with the pair sums of all simulations. Such a
    realisation s adds 3 β(s, s, map) to it. That is 2 β_cubic(s) + β_cubic(map), exactly if they
    are equal, and to first order in their difference otherwise.
    """
    count = same.sum(axis=1).reshape(-1, *[1] * (summed.ndim - 1))
    own = 2 * (same @ simulated_cubic.reshape(len(simulated_cubic), -1)).reshape(cubic.shape)
    own += count * cubic
    others = len(simulated_cubic) - count
    return np.divide(summed - own, others, out=np.zeros_like(summed), where=others > 0)
