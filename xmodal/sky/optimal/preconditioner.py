"""An approximate inverse of A = 1 + Rᵀ Pᵀ N⁻¹ P R, as a sum of three positive parts.

1. The lowest multipoles are solved for exactly, by a dense matrix.
2. The others are taken to be observed everywhere as deeply as in the deepest part of the sky.
3. Where that is far from true, under the mask or in shallow parts, *levels* add what is missing.
   Each holds smooth bumps of one size, twice that of the level before, and divides each bump by its
   own A. This is the multilevel scaling of Bramble, Pasciak and Xu (1990), and keeps the number of
   iterations nearly independent of the resolution.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from xmodal.core.alm import (
    alm_indices,
    from_real,
    low_places,
    mix_fields,
    real_ells,
    resize_alm,
    to_real,
)
from xmodal.core.covariance import pseudo_inverse
from xmodal.core.grids.grid import gauss_legendre
from xmodal.core.grids.weighted_integrals import energy_window, weighted_gram
from xmodal.core.sht.transform import HarmonicTransform
from xmodal.core.types import Complexes, Floats, Ints
from xmodal.sky.optimal.spectra import FEW_UNKNOWNS
from xmodal.sky.optimal.system import System

_DENSE_UNKNOWNS = 2000, FEW_UNKNOWNS  # of the lowest multipoles, and of a whole problem
_TAPER = 5  # the power of a bump's window; more would widen it, and less would lengthen its tail
_CORE = 10  # a bump's radius in radians, times its band limit
_LEAST_SHARE = 0.05  # of the missing part, for which a level is worth its transforms
_LEAST_POWER = 1e-3  # of a level's typical signal; below it a multipole is left out of its bumps


class _Weight(NamedTuple):
    """The multipoles of what P and Pᵀ put between the rows `left` and `right` of two skies."""

    left: slice
    right: slice
    alm: Complexes
    is_polarised: bool


class _Level(NamedTuple):
    """The `window` (ℓ, unknown, kind) of each kind of bump, and their `gain` (kind, pixel)."""

    window: Floats
    gain: Floats
    places: Ints
    transform: HarmonicTransform


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """Build it with `make_preconditioner`.

    Parameters
    ----------
    dense
        A⁻¹ of the real modes up to `dense_lmax`.
    deep
        The second part, shape (ℓ, unknown, unknown).
    finish
        Takes a residual to what one more step would change in Pᵀ C⁻¹ d, were the sky deep all over.
    """

    dense: Floats
    dense_lmax: int
    deep: Floats
    levels: Sequence[_Level]
    finish: Floats

    def apply(self, residual: Complexes) -> Complexes:
        """To `residual`, shape (unknown, lm)."""
        found = mix_fields(self.deep, residual)
        low = low_places(len(self.deep) - 1, self.dense_lmax)
        solved = self.dense @ to_real(residual[:, low]).ravel()
        found[:, low] += from_real(solved.reshape(len(found), -1))
        for window, gain, places, transform in self.levels:
            maps = transform.synthesis(mix_fields(window.mT, residual.take(places, axis=1)))
            maps *= gain
            for row, own in zip(found, mix_fields(window, transform.quadrature(maps)), strict=True):
                row[places] += own
        return found


def make_preconditioner(system: System) -> Preconditioner:
    """That of a system."""
    root, lmax, weights = system.root, system.lmax, list(_find_weights(system))
    count, sky = root.shape[1], len(system.fields)
    part, whole = (math.isqrt(own // count) - 1 for own in _DENSE_UNKNOWNS)
    dense_lmax = lmax if lmax <= whole else part
    deepest = _deepest(weights, count, lmax)
    seen = deepest @ root
    finish = -(seen @ np.linalg.inv(np.eye(count) + root.mT @ seen))[:, :sky]
    # The ratio of sky to coloured noise varies over the sky, so the two are kept apart.
    deep = np.linalg.inv(np.eye(count) + root.mT @ (deepest.diagonal()[:, None] * root))
    deep[: dense_lmax + 1] = 0
    levels = list(_make_levels(system, weights, deep, dense_lmax)) if dense_lmax < lmax else []
    return Preconditioner(_dense(root[: dense_lmax + 1], weights), dense_lmax, deep, levels, finish)


def _find_weights(system: System) -> Iterator[_Weight]:
    for own in system.channels:
        transform = HarmonicTransform(own.grid, 2 * system.lmax, rings=own.rings)
        pairs = itertools.combinations_with_replacement(filter(None, (own.rows, own.noise_rows)), 2)
        for power, (left, right) in enumerate(pairs):
            values = own.inverse_noise * own.modulation**power if power else own.inverse_noise
            yield _Weight(left, right, transform.quadrature([values])[0], own.is_polarised)


def _deepest(weights: Sequence[_Weight], count: int, lmax: int) -> Floats:
    """Pᵀ N⁻¹ P where it is largest, on the smallest scale in use; shape (unknown, unknown)."""
    transform, matrix = HarmonicTransform(gauss_legendre(lmax), lmax), np.zeros((count, count))
    for left, right, alm, is_polarised in weights:
        smooth = resize_alm(alm, lmax) * _taper(lmax)[alm_indices(lmax)[0]]
        (values,) = transform.synthesis([smooth])
        if left == right and not matrix[left].any():  # the first weight of a channel
            pixel = values.argmax()
        matrix[left, right] = matrix[right, left] = np.eye(1 + is_polarised) * values[pixel]
    return matrix


def _dense(root: Floats, weights: Sequence[_Weight]) -> Floats:
    lmax, count, modes = len(root) - 1, root.shape[1], len(root) ** 2
    gram = np.zeros((count, modes, count, modes))
    for left, right, alm, is_polarised in weights:
        block = weighted_gram(alm, lmax, is_polarised=is_polarised)
        gram[left, :, right] = gram[right, :, left] = block.reshape((1 + is_polarised, modes) * 2)
    by_mode = root[real_ells(lmax)]
    gram = np.einsum("ambn,nbj->amjn", gram, by_mode)
    gram = np.einsum("mai,ambn->imbn", by_mode, gram).reshape(count * modes, -1)
    gram[np.diag_indices_from(gram)] += 1
    factor = linalg.cho_factor(gram.T, overwrite_a=True)
    return np.asarray(linalg.cho_solve(factor, np.eye(len(gram), order="F"), overwrite_b=True))


def _make_levels(
    system: System, weights: Sequence[_Weight], deep: Floats, dense_lmax: int
) -> Iterator[_Level]:
    root, lmax = system.root, system.lmax
    by_row = {r: w for w in weights if w.left == w.right for r in range(w.left.start, w.left.stop)}
    limits = [lmax >> k for k in range(lmax.bit_length()) if lmax >> k > dense_lmax]
    ell = np.arange(dense_lmax + 1, lmax + 1)
    windows: dict[int, list[Floats]] = {end: [] for end in limits}
    for row, weight in by_row.items():
        bumps = np.array([_bump(root, row, end, weight.is_polarised) for end in limits])
        # Under the mask A is 1, and so should the sum of all parts be.
        squares, missing = (bumps[:, ell] ** 2).sum(axis=2).T, 1 - deep[ell, row, row]
        shares = optimize.nnls(squares / np.sqrt(ell)[:, None], missing / np.sqrt(ell))[0]
        for end, bump, share, top in zip(limits, bumps, shares, squares.max(axis=0), strict=True):
            if share * top > _LEAST_SHARE:
                windows[end].append(np.sqrt(share) * bump[: end + 1])
    for end, own in windows.items():
        if own:
            gain: Floats = np.array([_gain(w, root, by_row) for w in own], system.dtype)
            transform = HarmonicTransform(gauss_legendre(end), end, precision=system.precision)
            yield _Level(np.stack(own, axis=2), gain, low_places(lmax, end), transform)


def _bump(root: Floats, row: int, lmax: int, is_polarised: bool) -> Floats:
    """The unknowns (ℓ, unknown) that make a compact bump of band limit `lmax` in one row alone.

    A bump in E or B is compact in Q and U if it is the second derivative of a scalar one.
    """
    ell, window, root = np.arange(lmax + 1.0), np.zeros(root.shape[:2]), root[: lmax + 1]
    shape, signal = _taper(lmax), root @ root.mT
    if is_polarised:
        shape *= np.sqrt(((ell - 1) * ell * (ell + 1) * (ell + 2)).clip(0))
    least = _LEAST_POWER * np.median(signal.diagonal(axis1=1, axis2=2)[2 : lmax // 2 + 2], axis=0)
    inverse = root.mT @ pseudo_inverse(signal + np.diag(least))
    window[: lmax + 1] = shape[:, None] * inverse[:, :, row]
    return window / max(abs(window).max(), 1e-300)


def _gain(window: Floats, root: Floats, weights: dict[int, _Weight]) -> Floats:
    """1 / A of a bump at each pixel, less the share that the deep part already gives."""
    lmax = len(window) - 1
    ell = alm_indices(2 * lmax)[0]
    energy = np.zeros(len(ell), complex)

    def emphasis(theta: Floats) -> Floats:
        """The tails of many bumps meet in the same few modes at the edge of the mask."""
        return 1 + (2 * np.sin(theta / 2) * lmax / _CORE) ** 4

    for row, beam in enumerate(np.einsum("lab,lb->al", root[: lmax + 1], window)):
        if beam.any():
            *_, alm, is_polarised = weights[row]
            smoothing = energy_window(beam, emphasis, is_polarised=is_polarised)
            energy += smoothing[ell] * resize_alm(alm, 2 * lmax)
    (seen,) = HarmonicTransform(gauss_legendre(lmax), 2 * lmax).synthesis([energy])
    seen = seen.clip(0) / np.sum((2 * np.arange(lmax + 1) + 1) @ window**2 / (4 * np.pi))
    return (1 - seen / seen.max()) / (1 + seen)


def _taper(lmax: int) -> Floats:
    ell = np.arange(lmax + 1)
    return (1 - ell * (ell + 1) / ((lmax + 1) * (lmax + 2))) ** _TAPER
