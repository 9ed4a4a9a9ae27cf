"""Sky averages of masks and noise levels, and a few uniform patches that reproduce them."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import least_squares, nnls

from xmodal.core.grids.grid import Grid
from xmodal.core.types import Floats, Ints

_CHUNK = 2**16
_SAMPLES = 2**17
_CANDIDATES = 1000
_MONOMIALS = 40
_TOLERANCE = 0.01


def sky_fractions(masks: Sequence[Floats | None], grid: Grid) -> Floats:
    """⟨m_X m_Y m_Z⟩, shape (field, field, field). None stands for the full sky."""
    maps, index = _distinct(masks)
    total = np.zeros((len(maps),) * 3)
    for area, m in _chunks(maps, grid):
        total += (m[:, None] * m) @ (m * area).T
    total /= grid.sphere
    total[np.ix_(*[[own is None for own in maps]] * 3)] = 1  # without rounding
    return total[np.ix_(index, index, index)]


def patches(
    masks: Sequence[Floats | None],
    relative: Sequence[Floats | None],
    grid: Grid,
    *,
    limit: int = 12,
) -> tuple[Floats, Floats, Floats]:
    """Areas (patch,), mask values (patch, field) and relative noise variances (patch, field).

    Σ area f(mask, noise) is the sky average of any f that is homogeneous of degree 6 in the masks
    and cubic in the noise. With isotropic noise that is exact for one common mask and for binary
    masks. Otherwise patches are added, up to `limit`, until every monomial is right to 1 %.
    The areas need not sum to 1.
    """
    mask_maps, mask_index = _distinct(masks)
    noise_maps, noise_index = _distinct(relative)
    varying = [values for values in noise_maps if values is not None]
    exact = None if varying else _exact_patches(mask_maps, grid)
    if exact is not None and exact[0].size <= limit:
        area, mask = exact
        return area, mask[mask_index].T, np.ones((area.size, len(relative)))
    area, points = _fit(*_sample(mask_maps, varying, grid), len(mask_maps), limit)
    fitted = iter(points[len(mask_maps) :])
    noise = np.array([np.ones(area.size) if each is None else next(fitted) for each in noise_maps])
    return area, points[mask_index].T, noise[noise_index].T


def _distinct(maps: Sequence[Floats | None]) -> tuple[list[Floats | None], Ints]:
    """The different maps, and which of them each field has."""

    def same(a: Floats | None, b: Floats | None) -> bool:
        return a is b or (a is not None and b is not None and np.array_equal(a, b))

    first = [next(i for i, other in enumerate(maps) if same(other, each)) for each in maps]
    kept, index = np.unique(first, return_inverse=True)
    return [maps[i] for i in kept], index


def _chunks(maps: Sequence[Floats | None], grid: Grid) -> Iterator[tuple[Floats, Floats]]:
    """The relative areas of some pixels, and the values (map, pixel) there in double precision."""
    ones = np.broadcast_to(1.0, grid.pixels)
    for start in range(0, grid.pixels, _CHUNK):
        values = [(ones if own is None else own)[start : start + _CHUNK] for own in maps]
        pixels = np.arange(start, start + len(values[0]))
        area = ones[: len(pixels)] if grid.nside else grid.relative_area(pixels)
        yield area, np.array(values, np.float64)


def _exact_patches(masks: Sequence[Floats | None], grid: Grid) -> tuple[Floats, Floats] | None:
    """Areas and masks (mask, patch), if in each pixel the masks that are not zero are equal."""
    bits = 1 << np.arange(len(masks))
    area = np.zeros(2 ** len(masks))
    for own, m in _chunks(masks, grid):
        top, seen = m.max(axis=0), m > 0
        if (seen & (m != top)).any():
            return None
        area += np.bincount(bits @ seen, own * np.square(top * top * top), area.size)
    (codes,) = np.nonzero(area)
    return area[codes] / grid.sphere, np.sign(codes & bits[:, None]).astype(np.float64)


def _sample(
    masks: Sequence[Floats | None], noise: Sequence[Floats], grid: Grid
) -> tuple[Floats, Floats]:
    """Areas and values (map, sample) of representative pixels, their largest mask scaled to 1.

    Pixels are picked in proportion to what they add to the highest moment, so that a few very
    noisy ones are not missed.
    """
    size, sphere = grid.pixels, grid.sphere
    areas, points = [], []
    for own, values in _chunks([*masks, *noise], grid):
        top, levels = values[: len(masks)].max(axis=0), values[len(masks) :]
        area = own * np.square(top * top * top) / sphere
        importance = area * (1 + (levels * levels * levels).sum(axis=0))
        if not importance.any():
            continue
        if size <= _SAMPLES:
            picked: Ints = np.flatnonzero(area)
            areas.append(area[picked])
        else:
            count = math.ceil(_SAMPLES * max(area.size, _CHUNK // 64) / size)
            picked = _stratified(importance, count)
            areas.append(area[picked] / importance[picked] * importance.sum() / count)
        chosen = values[:, picked]
        chosen[: len(masks)] /= top[picked]
        points.append(chosen)
    return np.concatenate(areas), np.concatenate(points, axis=1)


def _stratified(weight: Floats, count: int) -> Ints:
    """One index from each of `count` equal shares of `weight`, at no regular spacing."""
    cumulative = weight.cumsum()
    share = np.arange(count)
    jitter = (0.5 + share * (math.sqrt(5) - 1) / 2) % 1
    return np.searchsorted(cumulative, (share + jitter) / count * cumulative[-1])


def _monomials(values: Floats, degree: int) -> Floats:
    """Products (monomial, point) of `degree` rows; evenly thinned when there are very many."""
    every = np.array(list(itertools.combinations_with_replacement(range(len(values)), degree)))
    rows = every[np.linspace(0, len(every) - 1, min(len(every), _MONOMIALS)).round().astype(int)]
    product = values[rows[:, 0]]
    for row in rows.T[1:]:
        product *= values[row]
    return product


def _factors(points: Floats, masks: int) -> tuple[Floats, Floats]:
    """The monomials of degree 6 in the masks, and of degree up to 3 in the noise levels."""
    levels = np.vstack([np.ones(points.shape[1]), points[masks:]])
    return _monomials(points[:masks], 6), _monomials(levels, 3)


def _moments(area: Floats, points: Floats, masks: int) -> Floats:
    of_masks, of_noise = _factors(points, masks)
    return (of_masks * area) @ of_noise.T


def _fit(area: Floats, points: Floats, masks: int, limit: int) -> tuple[Floats, Floats]:
    """Few points with the moments of many: add the most helpful one, move them all, repeat."""
    target = _moments(area, points, masks)
    scale = np.maximum(target, 0.02 * target.max(axis=0) + 1e-12 * target.max())
    importance = area * (1 + (points[masks:] ** 3).sum(axis=0))
    candidates = points[:, _stratified(importance, _CANDIDATES)]

    def columns(points: Floats) -> Floats:
        of_masks, of_noise = _factors(points, masks)
        return (of_masks[:, None] * of_noise / scale[..., None]).reshape(scale.size, -1)

    def misfit(parameters: Floats) -> Floats:
        table = parameters.reshape(len(points) + 1, -1)
        return ((_moments(table[0], table[1:], masks) - target) / scale).ravel()

    directions = columns(candidates)
    directions /= np.linalg.norm(directions, axis=0)
    goal = (target / scale).ravel()
    chosen, error = candidates[:, :0], -goal
    for _ in range(limit):
        chosen = np.column_stack([chosen, candidates[:, np.argmin(error @ directions)]])
        start = np.vstack([nnls(columns(chosen), goal)[0], chosen])
        fit = least_squares(misfit, start.ravel(), bounds=(0, np.inf), x_scale="jac", max_nfev=60)
        table = fit.x.reshape(start.shape)
        area, chosen, error = table[0], table[1:], fit.fun
        if np.abs(error).max() < _TOLERANCE:
            break
    top = chosen[:masks].max(axis=0)
    chosen[:masks] /= top
    return area * top**6, chosen
