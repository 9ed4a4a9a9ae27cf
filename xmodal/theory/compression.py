"""Shorten a separable bispectrum, judging the loss by signal to noise."""

import bisect
import itertools
from collections.abc import Sequence

import numpy as np

from xmodal.core.modes import orderings
from xmodal.core.types import Floats, Ints
from xmodal.theory.template import Factors

_SAMPLES = 2048


class FisherGauge:
    """Compares even bispectra on a fixed sample of triangles, in the Fisher metric.

    An analysis may see only part of the multipoles, and only one triplet. The gauge therefore
    takes the worst over triplets, and over windows that drop the low or the high multipoles.

    Parameters
    ----------
    spectra
        C_ℓ of each field, shape (field, lmax + 1).
    """

    def __init__(self, spectra: Floats) -> None:
        lmax = spectra.shape[1] - 1
        self._spectra = spectra
        self._ells, weight = _sample_triangles(lmax)
        shortest, longest = self._ells.min(axis=0), self._ells.max(axis=0)
        limits = itertools.product({2, max(2, lmax // 16)}, {lmax, max(2, lmax // 4)})
        self._windows = np.array([weight * (shortest >= a) * (longest <= b) for a, b in limits])

    def sample(self, factors: Factors) -> Floats:
        """b / √(C C C) on the triangles, shape (triplet, triangle)."""
        rows = []
        for triplet, core in sorted(factors.cores.items()):
            first, second, third = (
                factors.functions[x][:, ell].T / np.sqrt(self._spectra[x, ell, None])
                for x, ell in zip(triplet, self._ells, strict=True)
            )
            slabs = zip(first.T, core, strict=True)
            rows.append(sum(f * np.einsum("nk,nk->n", second @ slab, third) for f, slab in slabs))
        return np.array(rows)

    def error(self, sample: Floats, exact: Floats) -> float:
        """The largest ‖sample − exact‖ / ‖exact‖; it bounds the relative error of an amplitude."""
        loss, norm = (values**2 @ self._windows.T for values in (sample - exact, exact))
        return float(np.sqrt(np.max(loss / norm)))


def _sample_triangles(lmax: int) -> tuple[Ints, Floats]:
    """Multipoles (3, triangle), spread evenly in ln ℓ, and weights G² / (sampling density)."""
    rng = np.random.default_rng(0)
    draws = rng.random((3, _SAMPLES))
    longest = np.rint(1.5 * ((lmax + 0.5) / 1.5) ** np.sqrt(draws[0]))
    shortest = np.rint(1.5 * ((longest + 0.5) / 1.5) ** draws[1])
    choices = np.minimum(shortest, longest - shortest) + 1
    ells = np.array([shortest, longest - np.floor(choices * draws[2]), longest])
    perimeter = ells.sum(axis=0) + 1
    area = np.sqrt(perimeter * np.prod(perimeter - 2 * ells, axis=0))
    weight = np.prod(2 * ells + 1, axis=0) / area * longest * shortest * choices
    return rng.permuted(ells, axis=0).astype(np.int64), weight


def principal_factors(factors: Factors) -> tuple[Factors, list[Floats]]:
    """The higher-order SVD: the same bispectrum, with each field's functions in order of weight.

    The functions must be orthonormal in the metric that is to judge them. Also returns each
    field's singular values, relative to its largest.
    """
    rotations, values = [], []
    for field in range(len(factors.functions)):
        unfolded = [
            np.moveaxis(core, axis, 0).reshape(core.shape[axis], -1) / np.linalg.norm(core)
            for triplet, core in factors.cores.items()
            for axis in range(3)
            if triplet[axis] == field
        ]
        eigenvalues, vectors = np.linalg.eigh(sum(part @ part.T for part in unfolded))
        rotations.append(vectors[:, ::-1].T)
        values.append(np.sqrt(np.abs(eigenvalues[::-1]) / eigenvalues[-1]))
    functions = tuple(turn @ f for turn, f in zip(rotations, factors.functions, strict=True))
    cores = {
        triplet: transform_axes(core, [rotations[x] for x in triplet])
        for triplet, core in factors.cores.items()
    }
    return Factors(functions, cores), values


def transform_axes(core: Floats, matrices: Sequence[Floats]) -> Floats:
    """Σ_abc A_ia B_jb C_kc core_abc."""
    for matrix in matrices:
        core = np.tensordot(core, matrix, (0, 1))
    return core


def compress(factors: Factors, gauge: FisherGauge, exact: Floats, tolerance: float) -> Factors:
    """The fewest principal functions that stay within `tolerance` of the gauge's sample `exact`."""
    ordered, values = principal_factors(factors)
    floors = np.sort(np.concatenate(values))[::-1]

    def truncated(floor: float) -> Factors:
        ranks = [np.count_nonzero(singular >= floor) for singular in values]
        return Factors(
            tuple(f[:rank] for f, rank in zip(ordered.functions, ranks, strict=True)),
            {
                triplet: core[tuple(slice(ranks[x]) for x in triplet)].copy()
                for triplet, core in ordered.cores.items()
            },
        )

    def suffices(floor: float) -> bool:
        return gauge.error(gauge.sample(truncated(floor)), exact) <= tolerance

    return truncated(floors[bisect.bisect_left(floors, True, hi=floors.size - 1, key=suffices)])
