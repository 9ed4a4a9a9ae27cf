"""Sky averages of masks and noise levels, and a few uniform patches that reproduce them.

The variance of a cubic estimator is a sky average of products of three covariances, so it is of
degree 6 in the masks and at most cubic in the noise. A few patches that have the same such moments
as the real sky can replace its millions of pixels.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from xmodal.core.grids.grid import Grid
from xmodal.core.types import Floats, Ints

_CHUNK_SIZE = 2**16  # pixels that are converted to double precision at a time
_SAMPLE_SIZE = 2**17  # pixels from which the moments of a large map are estimated
_CANDIDATE_COUNT = 1000  # pixels from which each new patch is chosen
_MOST_MONOMIALS = 40  # in the masks, and again in the noise
_TOLERANCE = 0.01  # on the relative error of each moment
_SMALL_MOMENT = 0.02  # of the largest with the same noise factor; errors are relative to no less
_MOST_EVALUATIONS = 60  # in each non-linear fit


class Patches(NamedTuple):
    """A few uniform patches that stand for the observed sky.

    Attributes
    ----------
    area
        The weight of each patch in an average over the sky, shape (patch,).
    mask
        The value of each field's mask, shape (patch, field).
    noise
        Each field's noise variance over its mean, shape (patch, field).
    """

    area: Floats
    mask: Floats
    noise: Floats


class _WeightedPoints(NamedTuple):
    """Pixels or patches: their `area` (point,), and the `values` (map, point) of some maps there.

    The maps are the masks, followed by any noise patterns.
    """

    area: Floats
    values: Floats


def sky_fractions(masks: Sequence[Floats | None], grid: Grid) -> Floats:
    """Return the sky average ⟨m_X m_Y m_Z⟩ of the fields' masks, shape (field, field, field).

    A mask of None stands for the full sky.
    """
    distinct_masks, index = _distinct_maps(masks)
    total = np.zeros((len(distinct_masks),) * 3)
    for area, values in _pixel_chunks(distinct_masks, grid):
        total += (values[:, None] * values) @ (values * area).T
    total /= grid.sphere
    is_full_sky = [mask is None for mask in distinct_masks]
    total[np.ix_(is_full_sky, is_full_sky, is_full_sky)] = 1  # without rounding
    return total[np.ix_(index, index, index)]


def representative_patches(
    masks: Sequence[Floats | None],
    noise_patterns: Sequence[Floats | None],
    grid: Grid,
    *,
    limit: int = 12,
) -> Patches:
    """Return a few uniform patches that reproduce the sky averages of masks and noise.

    Σ area f(mask, noise) is the sky average of any f that is homogeneous of degree 6 in the masks
    and cubic in the noise. With homogeneous noise that is exact for one common mask and for binary
    masks. Otherwise patches are added, up to `limit`, until every monomial is right to 1 %.
    The areas need not sum to 1.

    Parameters
    ----------
    masks, noise_patterns
        For each field, a map of its mask and of its relative noise variance. None stands for 1.
    """
    distinct_masks, mask_index = _distinct_maps(masks)
    distinct_patterns, pattern_index = _distinct_maps(noise_patterns)
    varying_patterns = [pattern for pattern in distinct_patterns if pattern is not None]
    exact = None if varying_patterns else _exact_patches(distinct_masks, grid)
    if exact is not None and exact.area.size <= limit:
        unit_noise = np.ones((exact.area.size, len(noise_patterns)))
        return Patches(exact.area, exact.values[mask_index].T, unit_noise)

    mask_count = len(distinct_masks)
    sample = _sample_pixels(distinct_masks, varying_patterns, grid)
    area, values = _fit_patches(sample, mask_count, limit)
    noise = np.ones((len(distinct_patterns), area.size))
    is_varying = [pattern is not None for pattern in distinct_patterns]
    noise[is_varying] = values[mask_count:]
    return Patches(area, values[mask_index].T, noise[pattern_index].T)


def _distinct_maps(maps: Sequence[Floats | None]) -> tuple[list[Floats | None], Ints]:
    """Return `maps` without repeats, and the index in that list of each of the original maps."""

    def are_equal(a: Floats | None, b: Floats | None) -> bool:
        return a is b or (a is not None and b is not None and np.array_equal(a, b))

    def first_occurrence(values: Floats | None) -> int:
        return next(i for i, other in enumerate(maps) if are_equal(other, values))

    kept, index = np.unique([first_occurrence(values) for values in maps], return_inverse=True)
    return [maps[i] for i in kept], index


def _pixel_chunks(maps: Sequence[Floats | None], grid: Grid) -> Iterator[_WeightedPoints]:
    """Yield all pixels in chunks, with the values of `maps` in double precision and None as 1.

    Areas are in units of the largest pixel.
    """
    ones = np.broadcast_to(1.0, grid.pixels)
    full_maps = [ones if values is None else values for values in maps]
    for start in range(0, grid.pixels, _CHUNK_SIZE):
        chunks = [values[start : start + _CHUNK_SIZE] for values in full_maps]
        pixels = np.arange(start, start + len(chunks[0]))
        area = ones[: len(pixels)] if grid.nside else grid.relative_area(pixels)
        yield _WeightedPoints(area, np.array(chunks, np.float64))


def _exact_patches(masks: Sequence[Floats | None], grid: Grid) -> _WeightedPoints | None:
    """Return patches with binary masks that reproduce every moment of degree 6, or else None.

    They exist if, in each pixel, all masks that are not zero have one value m. There is then a
    patch for each set of non-zero masks, and a pixel adds m⁶ times its area to that of its set.
    """
    bits = 1 << np.arange(len(masks))  # a set of masks is coded as the sum of their bits
    area = np.zeros(2 ** len(masks))
    for pixel_area, values in _pixel_chunks(masks, grid):
        largest = values.max(axis=0)
        is_observed = values > 0
        if (is_observed & (values != largest)).any():
            return None
        area += np.bincount(bits @ is_observed, pixel_area * _sixth_power(largest), area.size)
    (codes,) = np.nonzero(area)
    patch_masks = np.sign(codes & bits[:, None]).astype(np.float64)
    return _WeightedPoints(area[codes] / grid.sphere, patch_masks)


def _sixth_power(values: Floats) -> Floats:
    return np.square(values * values * values)


def _sample_pixels(
    masks: Sequence[Floats | None], noise_patterns: Sequence[Floats], grid: Grid
) -> _WeightedPoints:
    """Return weighted pixels that have nearly the moments of the whole maps.

    Each pixel's masks are divided by their largest, whose sixth power goes into its area. A small
    map gives all its observed pixels. From a large one, pixels are picked in proportion to what
    they add to the highest moment, so that a few very noisy ones are not missed.
    """
    mask_count = len(masks)
    pixel_count = grid.pixels
    sphere = grid.sphere
    sample_areas = []
    sample_values = []
    for pixel_area, values in _pixel_chunks([*masks, *noise_patterns], grid):
        largest_mask = values[:mask_count].max(axis=0)
        noise = values[mask_count:]
        area = pixel_area * _sixth_power(largest_mask) / sphere
        importance = area * (1 + (noise * noise * noise).sum(axis=0))
        if not importance.any():
            continue
        if pixel_count <= _SAMPLE_SIZE:
            picked: Ints = np.flatnonzero(area)
            sample_areas.append(area[picked])
        else:
            count = math.ceil(_SAMPLE_SIZE * max(area.size, _CHUNK_SIZE // 64) / pixel_count)
            picked = _stratified_sample(importance, count)
            sample_areas.append(area[picked] / importance[picked] * importance.sum() / count)
        picked_values = values[:, picked]
        picked_values[:mask_count] /= largest_mask[picked]
        sample_values.append(picked_values)
    return _WeightedPoints(np.concatenate(sample_areas), np.concatenate(sample_values, axis=1))


def _stratified_sample(weight: Floats, count: int) -> Ints:
    """Return one index from each of `count` strata that have equal shares of the total `weight`.

    The position within a stratum follows the golden ratio, so the indices have no regular spacing.
    """
    cumulative = weight.cumsum()
    strata = np.arange(count)
    jitter = (0.5 + strata * (math.sqrt(5) - 1) / 2) % 1
    return np.searchsorted(cumulative, (strata + jitter) / count * cumulative[-1])


def _monomials(values: Floats, degree: int) -> Floats:
    """Return the products of `degree` rows of `values` (row, point), shape (monomial, point).

    If there are more than `_MOST_MONOMIALS` products, a regularly spaced selection is returned.
    """
    combinations = list(itertools.combinations_with_replacement(range(len(values)), degree))
    kept_count = min(len(combinations), _MOST_MONOMIALS)
    kept = np.linspace(0, len(combinations) - 1, kept_count).round().astype(int)
    first_factor, *other_factors = np.array(combinations)[kept].T
    product = values[first_factor]
    for factor in other_factors:
        product *= values[factor]
    return product


def _mask_and_noise_monomials(values: Floats, mask_count: int) -> tuple[Floats, Floats]:
    """Return the monomials of degree 6 in the masks, and those of degree up to 3 in the noise.

    `values` (map, point) has the masks in its first `mask_count` rows, and then the noise patterns.
    """
    one_and_noise = np.vstack([np.ones(values.shape[1]), values[mask_count:]])
    return _monomials(values[:mask_count], 6), _monomials(one_and_noise, 3)


def _moments(points: _WeightedPoints, mask_count: int) -> Floats:
    """Return Σ area × mask monomial × noise monomial, shape (mask monomial, noise monomial)."""
    mask_monomials, noise_monomials = _mask_and_noise_monomials(points.values, mask_count)
    return (mask_monomials * points.area) @ noise_monomials.T


def _fit_patches(sample: _WeightedPoints, mask_count: int, limit: int) -> _WeightedPoints:
    """Return at most `limit` patches that have the moments of a large `sample` of pixels.

    The fit is greedy. Each round adds the candidate pixel that points most directly against the
    residual, and then adjusts the areas and values of all patches by non-linear least squares.
    In the result, the largest mask of each patch is 1.
    """
    target = _moments(sample, mask_count)
    scale = np.maximum(target, _SMALL_MOMENT * target.max(axis=0) + 1e-12 * target.max())
    scaled_target = (target / scale).ravel()

    def design_matrix(values: Floats) -> Floats:
        """Return the scaled moments of each point per unit area, shape (moment, point)."""
        mask_monomials, noise_monomials = _mask_and_noise_monomials(values, mask_count)
        moments = mask_monomials[:, None] * noise_monomials / scale[..., None]
        return moments.reshape(scale.size, -1)

    def unpack(parameters: Floats) -> _WeightedPoints:
        table = parameters.reshape(len(sample.values) + 1, -1)
        return _WeightedPoints(table[0], table[1:])

    def residuals(parameters: Floats) -> Floats:
        return ((_moments(unpack(parameters), mask_count) - target) / scale).ravel()

    importance = sample.area * (1 + (sample.values[mask_count:] ** 3).sum(axis=0))
    candidates = sample.values[:, _stratified_sample(importance, _CANDIDATE_COUNT)]
    directions = design_matrix(candidates)
    directions /= np.linalg.norm(directions, axis=0)

    values = candidates[:, :0]  # no patches yet
    residual = -scaled_target
    for _ in range(limit):
        best_candidate = candidates[:, np.argmin(residual @ directions)]
        values = np.column_stack([values, best_candidate])
        area = nnls(design_matrix(values), scaled_target)[0]
        start = np.vstack([area, values]).ravel()
        fit = least_squares(
            residuals, start, bounds=(0, np.inf), x_scale="jac", max_nfev=_MOST_EVALUATIONS
        )
        area, values = unpack(fit.x)
        residual = fit.fun
        if np.abs(residual).max() < _TOLERANCE:
            break
    largest_mask = values[:mask_count].max(axis=0)
    values[:mask_count] /= largest_mask
    return _WeightedPoints(area * largest_mask**6, values)
