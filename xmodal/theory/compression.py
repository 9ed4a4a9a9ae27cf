"""Reduce the rank of a separable bispectrum, judging the loss by signal to noise."""

import bisect
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.linalg import transform_axes
from xmodal.core.types import Floats, Ints
from xmodal.theory.template import Factors

# Triangles are sampled in groups that share their longest side, which makes them cheap to evaluate.
_GROUPS_PER_LEG = 64
_GROUP_SIZE = 24


class FisherMetric:
    """A Monte Carlo estimate of the Fisher norm of even bispectra, on a fixed set of triangles.

    An analysis may see only part of the multipoles, and only one triplet of fields. `error`
    therefore takes the worst case over triplets, and over windows that drop the low or the high
    multipoles.

    Parameters
    ----------
    spectra
        C_ℓ of each field, shape (field, lmax + 1).
    """

    def __init__(self, spectra: Floats) -> None:
        lmax = spectra.shape[1] - 1
        triangles = _sample_triangles(lmax)
        self._spectra = spectra
        self._sides = triangles.sides
        self._window_weights = _window_weights(triangles, lmax)

    @property
    def triangles(self) -> Ints:
        """The multipoles ℓ₁, ℓ₂ and ℓ₃ of the sampled triangles, shape (3, triangle)."""
        # In turn t of the sample, the longest side belongs to leg −t (modulo 3).
        by_turn = [np.roll(self._sides[:, turn], -turn, axis=0) for turn in range(3)]
        return np.stack(by_turn, axis=1).reshape(3, -1)

    def sample(self, factors: Factors) -> Floats:
        """Return the whitened bispectrum b / √(C C C) on `triangles`, shape (triplet, triangle).

        This is Eq. (3.6) without its factor h. The triplets are in sorted order.
        """
        whitened = [
            np.ascontiguousarray((functions / np.sqrt(spectrum)).T)
            for functions, spectrum in zip(factors.functions, self._spectra, strict=True)
        ]
        rows = [
            self.evaluate(core, [whitened[field] for field in triplet])
            for triplet, core in sorted(factors.cores.items())
        ]
        return np.array(rows)

    def evaluate(self, core: Floats, functions: Sequence[Floats]) -> Floats:
        """Return Σ core_ijk f_i(ℓ₁) g_j(ℓ₂) h_k(ℓ₃) on `triangles`, shape (triangle,).

        `functions` are f, g and h, each of shape (lmax + 1, rank).
        """
        values = np.empty(self._sides.shape[1:])
        for turn in range(3):
            legs = np.roll(range(3), turn)  # the leg with the longest side comes first
            longest, middle, last = self._sides[:, turn]
            # A group shares its longest side, so one contraction serves all its members.
            matrices = np.tensordot(functions[legs[0]][longest[:, 0]], core.transpose(legs), 1)
            over_two_legs = functions[legs[1]][middle] @ matrices
            values[turn] = np.vecdot(over_two_legs, functions[legs[2]][last])
        return values.ravel()

    def error(self, sample: Floats, exact: Floats) -> float:
        """Return the largest ‖sample − exact‖ / ‖exact‖ over triplets and windows in ℓ.

        Both arguments are results of the method `sample`. The result bounds the relative error of a
        fitted amplitude.
        """
        loss = self._squared_norms(sample - exact)
        norm = self._squared_norms(exact)
        return float(np.sqrt(np.max(loss / norm)))

    def _squared_norms(self, sample: Floats) -> Floats:
        """Return the squared Fisher norm of each row of `sample`, shape (triplet, window)."""
        return sample**2 @ self._window_weights.T


class _Triangles(NamedTuple):
    """A random sample of triangles of multipoles.

    Attributes
    ----------
    sides
        The multipoles, shape (3, turn, group, member), with the longest side first. Each of the
        three turns gives the longest side to another leg of the bispectrum.
    weight
        The squared geometric weight G² over the sampling density, flattened to shape (triangle,).
    """

    sides: Ints
    weight: Floats


def _sample_triangles(lmax: int) -> _Triangles:
    """Draw triangles of multipoles from 2 to `lmax`, always with the same seed.

    The longest side is stratified and favours high ℓ. The shortest is uniform in ln ℓ, and the
    middle one is uniform over the values that close the triangle.
    """
    rng = np.random.default_rng(0)
    shortest_draw, middle_draw, order_draw = rng.random((3, 3, _GROUPS_PER_LEG, _GROUP_SIZE))
    group_count = 3 * _GROUPS_PER_LEG
    strata = np.arange(group_count).reshape(_GROUPS_PER_LEG, 3, 1).swapaxes(0, 1)
    quantile = (strata + 0.5) / group_count

    longest = _log_spaced_multipole(np.sqrt(quantile), lmax).repeat(_GROUP_SIZE, axis=-1)
    shortest = _log_spaced_multipole(shortest_draw, longest)
    middle_choices = np.minimum(shortest, longest - shortest) + 1
    middle = longest - np.floor(middle_choices * middle_draw)
    second, third = np.where(order_draw < 0.5, [shortest, middle], [middle, shortest])
    sides = np.array([longest, second, third])

    # G² is nearly proportional to Π (2ℓ+1) over the triangle's area.
    weight = (
        np.prod(2 * sides + 1, axis=0) / heron_root(sides) * longest * shortest * middle_choices
    )
    return _Triangles(sides.astype(np.int64), weight.ravel())


def _log_spaced_multipole(fraction: Floats, highest: Floats | int) -> Floats:
    """Return the multipole that lies `fraction` of the way from 2 to `highest`, in ln ℓ."""
    return np.rint(1.5 * ((highest + 0.5) / 1.5) ** fraction)


def heron_root(sides: Floats | Ints) -> Floats:
    """Return √(L Π (L − 2ℓᵢ)) with L = ℓ₁+ℓ₂+ℓ₃+1, for multipoles `sides` of shape (3, ...).

    By Heron's formula this is about four times the triangle's area. The added 1 keeps it positive
    on flat triangles.
    """
    perimeter = sides.sum(axis=0) + 1
    return np.sqrt(perimeter * np.prod(perimeter - 2 * sides, axis=0))


def _window_weights(triangles: _Triangles, lmax: int) -> Floats:
    """Return the triangles' weights within each window in ℓ, shape (window, triangle).

    A window starts at 2 or at lmax/16, and ends at lmax or at lmax/4. A triangle that has a side
    outside it gets no weight.
    """
    longest = triangles.sides[0].ravel()
    shortest = triangles.sides[1:].min(axis=0).ravel()
    starts = {2, max(2, lmax // 16)}
    ends = {lmax, max(2, lmax // 4)}
    weights = []
    for start, end in itertools.product(starts, ends):
        is_inside = (shortest >= start) & (longest <= end)
        weights.append(np.where(is_inside, triangles.weight, 0.0))
    return np.array(weights)


def compress(factors: Factors, metric: FisherMetric, exact: Floats, tolerance: float) -> Factors:
    """Return `factors` with the fewest principal functions that keep the error within `tolerance`.

    One threshold on the relative singular values serves all fields, and is found by bisection.

    Parameters
    ----------
    exact
        The result of `metric.sample` for the uncompressed bispectrum.
    tolerance
        The largest `metric.error` that is allowed.
    """
    principal = principal_factors(factors)
    thresholds = np.sort(np.concatenate(principal.singular_values))[::-1]

    def truncated_at(threshold: float) -> Factors:
        ranks = [int(np.sum(values >= threshold)) for values in principal.singular_values]
        return truncate(principal.factors, ranks)

    def is_accurate(threshold: float) -> bool:
        return metric.error(metric.sample(truncated_at(threshold)), exact) <= tolerance

    first_accurate = bisect.bisect_left(thresholds, True, hi=thresholds.size - 1, key=is_accurate)
    return truncated_at(thresholds[first_accurate])


class PrincipalFactors(NamedTuple):
    """The higher-order singular value decomposition of a separable bispectrum.

    Attributes
    ----------
    factors
        The bispectrum, with each field's functions in order of decreasing singular value.
    singular_values
        For each field, the singular values relative to its largest.
    """

    factors: Factors
    singular_values: list[Floats]


def principal_factors(factors: Factors) -> PrincipalFactors:
    """Rotate each field's functions into order of importance, leaving the bispectrum unchanged.

    The functions must be orthonormal in the metric that is to judge them.
    """
    rotations = []
    singular_values = []
    for field in range(len(factors.functions)):
        # A core is symmetric in a repeated field, so one of those axes stands for all.
        gram = sum(
            triplet.count(field) * _unit_trace_gram(core, triplet.index(field))
            for triplet, core in factors.cores.items()
            if field in triplet
        )
        eigenvalues, eigenvectors = np.linalg.eigh(gram)
        rotations.append(eigenvectors[:, ::-1].T)
        singular_values.append(np.sqrt(np.abs(eigenvalues[::-1]) / eigenvalues[-1]))

    rotated_functions = tuple(
        rotation @ functions
        for rotation, functions in zip(rotations, factors.functions, strict=True)
    )
    rotated_cores = {
        triplet: transform_axes(core, [rotations[field] for field in triplet])
        for triplet, core in factors.cores.items()
    }
    return PrincipalFactors(Factors(rotated_functions, rotated_cores), singular_values)


def _unit_trace_gram(core: Floats, axis: int) -> Floats:
    """Return the Gram matrix of a core's slices along `axis`, scaled to a trace of 1.

    The scaling makes all triplets count alike, however small their signal.
    """
    unfolded = np.moveaxis(core, axis, 0).reshape(core.shape[axis], -1)
    gram = unfolded @ unfolded.T
    return gram / gram.trace()


def truncate(factors: Factors, ranks: Sequence[int]) -> Factors:
    """Return `factors` with only the first `ranks[field]` functions of each field."""
    kept_functions = tuple(
        functions[:rank] for functions, rank in zip(factors.functions, ranks, strict=True)
    )
    kept_cores = {}
    for triplet, core in factors.cores.items():
        corner = tuple(slice(ranks[field]) for field in triplet)
        kept_cores[triplet] = core[corner].copy()
    return Factors(kept_functions, kept_cores)
