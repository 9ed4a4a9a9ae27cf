"""The mode amplitudes β of a_ℓm, on plain arrays: the cubic term, and the linear term in steps.

    β = β_cubic − β_linear
    β_cubic = ∫ M_a M_b M_c
    β_linear = ∫ ⟨M_a M_b⟩ M_c + 2 permutations

This is Eq. (3.20) for even parity and Eq. (4.18) for odd. The M are the filtered maps of
Eq. (3.17), and ⟨…⟩ is a mean over simulations.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from xmodal.core.alm import alm_indices, resize_alm
from xmodal.core.basis import Basis
from xmodal.core.cubic.form import cubic_form, trilinear_form
from xmodal.core.cubic.known_answers import check_cubic_form
from xmodal.core.cubic.linear_term import BandResult, linear_form, pair_alm, pair_phases
from xmodal.core.cubic.pairs import PairBand, PairBlock, plan_pairs
from xmodal.core.types import Complexes, Floats, Ints, Parity, Precision
from xmodal.modal.layout import Layout

_SIGNATURE_COEFFICIENTS = 1024  # the most a_ℓm in the signature of a sky
_SAME_CORRELATION = 0.9  # of the signatures of two skies that are the same realisation
_SHORT_SIGNATURE = 100  # entries; so few can correlate by chance, so only an exact copy counts
_FEW_ENTRIES = 16  # if so few make up nearly all of a longer signature, only its signs are used
_NEARLY_ALL = 0.9
_EXACT_CORRELATION = 1 - 1e-5
_SAMPLED_ENTRIES = 128  # of each signature, in the first comparison of all pairs of skies
_MAPS_AT_ONCE = 256  # in that comparison


@dataclass(frozen=True)
class BetaIntegrals:
    """The integrals that make up β, for one basis.

    They take beam-deconvolved a_ℓm in µK. Skies that may have more fields or a higher lmax than the
    basis have to go through `select` first.

    Attributes
    ----------
    rows
        The indices of the basis's fields among those of such skies. It may be empty if they come
        first.
    """

    layout: Layout
    basis: Basis
    precision: Precision = "double"
    rows: tuple[int, ...] = ()

    def select(self, alm: Complexes) -> Complexes:
        """Return the fields and multipoles of `alm` (..., field, lm) that the basis measures."""
        start = self.rows[0] if self.rows else 0
        stop = start + len(self.layout.fields)
        are_consecutive = not self.rows or self.rows == tuple(range(start, stop))
        rows = slice(start, stop) if are_consecutive else list(self.rows)  # a slice saves a copy
        return np.ascontiguousarray(resize_alm(alm[..., rows, :], self.basis.covariance.lmax))

    def cubic(self, alm: Complexes, *, threads: int = 1) -> Floats:
        """Return β_cubic of skies `alm` (map, field, lm), shape (map, parity, triplet, mode)."""
        check_cubic_form(self.precision)
        by_parity = {
            parity: cubic_form(
                alm,
                self.basis.filters,
                modes,
                weights=self._weights,
                precision=self.precision,
                threads=threads,
            )
            for parity, modes in self.layout.modes.items()
        }
        return self.layout.pad(by_parity)

    def trilinear(self, skies: Sequence[Complexes]) -> Floats:
        """Return the symmetric form T(a, b, c) for which T(a, a, a) is β_cubic of the sky a.

        `skies` are (a, b, c, c′, …), each of shape (field, lm), and need not go through `select`.
        The result is T(a, b, c), T(a, b, c′), …, with shape (third sky, parity, triplet, mode).
        """
        check_cubic_form(self.precision)
        selected = [self.select(alm) for alm in skies]
        by_parity = {
            parity: trilinear_form(
                selected, self.basis.filters, modes, weights=self._weights, precision=self.precision
            )
            for parity, modes in self.layout.modes.items()
        }
        return self.layout.pad(by_parity)

    def pair_phases(
        self, skies: Iterable[Complexes], parity: Parity, bands: Sequence[PairBand]
    ) -> Iterator[BandResult]:
        """Sum the products M_a M_b over simulated `skies`: the first step of the linear term.

        For each of the `bands` of rings, this yields the Fourier coefficients (phases) of the sums
        along the rings, by the block of harmonic coefficients that they contribute to. It also
        yields the parts of the skies' β_cubic, which add up over all bands.
        """
        modes = self.layout.modes[parity]
        return pair_phases(
            skies, self.basis.filters, modes, bands, weights=self._weights, precision=self.precision
        )

    def pair_alm(
        self,
        parity: Parity,
        block: PairBlock,
        phases: Iterable[tuple[PairBand, Callable[[], Floats]]],
    ) -> Floats:
        """Return one block of the harmonic coefficients of Σ M_a M_b: the second step.

        `phases` has, for each band, a function that reads its phases for this block. Only the bands
        that contribute are read, one at a time.
        """
        lmax = self.basis.covariance.lmax
        modes = self.layout.modes[parity]
        plan = plan_pairs(lmax, modes)
        contributing = [(band, read) for band, read in phases if plan.meets(band, block)]
        contributing.sort(key=operator.itemgetter(0))
        bands = [band for band, _ in contributing]
        arrays = (read() for _, read in contributing)
        return pair_alm(bands, arrays, lmax, modes, block, precision=self.precision)

    def linear(self, alm: Complexes, pairs: Iterable[tuple[Parity, PairBlock, Floats]]) -> Floats:
        """Return ∫ (Σ M_a M_b) M_c + 2 permutations for the skies `alm`: the third step.

        `pairs` are results of `pair_alm`, and the results for separate sets of blocks add up. `alm`
        has shape (map, field, lm), and the result (map, parity, triplet, mode).
        """
        modes = self.layout.modes
        sums: dict[Parity, Floats] = {
            parity: np.zeros((len(alm), len(modes[parity]))) for parity in modes
        }
        for parity, block, coefficients in pairs:
            sums[parity] += linear_form(
                coefficients, alm, self.basis.filters, modes[parity], block, weights=self._weights
            )
            del coefficients  # before the next block is read
        return self.layout.pad(sums)

    def signature(self, alm: Complexes) -> Floats:
        """Return a unit vector for each sky that tells realisations apart, shape (map, entry).

        It has the real and imaginary parts of an evenly spaced sample of the whitened a_ℓm in use.
        A user's weighting can let a few of them dominate, and those would often agree by chance.
        Such a sky is known by their signs.
        """
        field, index, whitening = self._signature_sample
        whitened = alm[:, field, index] * whitening
        entries = np.ascontiguousarray(whitened, complex).view(float).reshape(len(alm), -1)
        if entries.shape[1] > _SHORT_SIGNATURE:
            squares = np.sort(entries**2, axis=1)
            is_dominated = squares[:, -_FEW_ENTRIES:].sum(axis=1) > _NEARLY_ALL * squares.sum(
                axis=1
            )
            entries[is_dominated] = np.sign(entries[is_dominated])
        return entries / np.linalg.norm(entries, axis=1, keepdims=True).clip(1e-300)

    @cached_property
    def _signature_sample(self) -> tuple[Ints, Ints, Floats]:
        """The field and the index lm of each a_ℓm in a signature, and one over its rms."""
        covariance = self.basis.covariance
        ell_of_alm = alm_indices(covariance.lmax)[0]
        field, index = np.nonzero(covariance.used[ell_of_alm].T)
        stride = -(-index.size // _SIGNATURE_COEFFICIENTS)
        field = field[::stride].copy()
        index = index[::stride].copy()
        inverse_variance = covariance.diagonal_inverse[ell_of_alm[index], field, field]
        return field, index, np.sqrt(inverse_variance)

    @property
    def _weights(self) -> Floats:
        """C⁻¹, shape (ℓ, field, field): Eq. (3.18) without its √C, which is in the filters."""
        return self.basis.covariance.inverse


def same_realisation(signatures: Sequence[Floats], simulated: Sequence[Floats]) -> sparse.csr_array:
    """Return a sparse array (map, sim) that is 1 where the two are the same realisation.

    The arguments are the results of `BetaIntegrals.signature` for the maps and the simulations.
    All pairs are compared on a sample of the entries, and only the few similar ones on all entries.
    """
    length = len(signatures[0])
    threshold = _SAME_CORRELATION if length > _SHORT_SIGNATURE else _EXACT_CORRELATION
    stride = max(length // _SAMPLED_ENTRIES, 1) | 1  # odd, to take real and imaginary parts alike
    sample_threshold = threshold if stride == 1 else threshold / 2
    map_samples = _unit_samples(signatures, stride)
    sim_samples = _unit_samples(simulated, stride)

    matches = []
    for start in range(0, len(map_samples), _MAPS_AT_ONCE):
        correlation = map_samples[start : start + _MAPS_AT_ONCE] @ sim_samples.T
        for row, sim in np.argwhere(correlation > sample_threshold):
            if signatures[start + row] @ simulated[sim] > threshold:
                matches.append((start + row, sim))

    rows, columns = np.reshape(matches, (-1, 2)).astype(int).T
    shape = len(signatures), len(simulated)
    return sparse.csr_array((np.ones(len(matches)), (rows, columns)), shape)


def _unit_samples(signatures: Sequence[Floats], stride: int) -> Floats:
    """Return every `stride`-th entry of each signature, scaled to unit length."""
    samples: Floats = np.array([signature[::stride] for signature in signatures])
    return samples / np.linalg.norm(samples, axis=1, keepdims=True).clip(1e-30)


def linear_term(
    summed: Floats, cubic: Floats, simulated_cubic: Floats, same: sparse.csr_array
) -> Floats:
    """Return β_linear of each map, averaged over the simulations that are other realisations.

    A simulation s that is the map's own realisation adds 3 T(s, s, map) to `summed`, and is taken
    out again. That term is 2 β_cubic(s) + β_cubic(map): exactly if the two skies are equal, and
    otherwise to first order in their difference. If no simulation is left, β_linear is zero.

    Parameters
    ----------
    summed
        `BetaIntegrals.linear` with the pair sums of all simulations, shape (map, ...).
    cubic, simulated_cubic
        β_cubic of the maps and of the simulations, shapes (map, ...) and (sim, ...).
    same
        The result of `same_realisation`.
    """
    sim_count = len(simulated_cubic)
    same_count = np.expand_dims(same.sum(axis=1), tuple(range(1, summed.ndim)))
    from_same = 2 * (same @ simulated_cubic.reshape(sim_count, -1)).reshape(cubic.shape)
    from_same += same_count * cubic
    other_count = sim_count - same_count
    return np.divide(
        summed - from_same, other_count, out=np.zeros_like(summed), where=other_count > 0
    )
