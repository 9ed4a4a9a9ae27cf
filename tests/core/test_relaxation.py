"""Sampling and relaxation by registers, against the same done pixel by pixel."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from xmodal.core.grids.grid import healpix
from xmodal.core.grids.interpolation import find_runs, sample_rings
from xmodal.core.grids.relaxation import plan_resampling, plan_sweeps, relax, resample

QUICK = settings(max_examples=12, deadline=None, derandomize=True)
KINDS = st.integers(0, 2**32), st.integers(1, 2), st.sampled_from([np.float32, np.float64])


def sample(values, grid, ring, phi, spin):
    """Interpolate linearly round a ring, with both neighbours transported to the frame at φ."""
    spacing = 2 * np.pi / grid.size[ring]
    position = (phi - grid.phi0[ring]) / spacing
    pixels = int(np.floor(position)) + np.arange(2)
    rotations = np.exp(1j * spin * spacing * np.cos(grid.theta[ring]) * (pixels - position))
    weights = (1 - abs(pixels - position)) * rotations
    return weights @ values[grid.start[ring] + pixels % grid.size[ring]]


def hidden_pixels(grid, holes):
    """Yield the index, the ring and the longitude of each pixel in the `holes`."""
    for pixel in np.flatnonzero(holes):
        ring = np.searchsorted(grid.start, pixel, "right") - 1
        phi = grid.phi0[ring] + 2 * np.pi * (pixel - grid.start[ring]) / grid.size[ring]
        yield pixel, ring, phi


def draw(seed, source, target, parts, dtype):
    """Return random maps, the same as one complex map, and holes in runs both long and short."""
    rng = np.random.default_rng(seed)
    maps = rng.normal(size=(parts, source.pixels)).astype(dtype)
    holes = np.cumsum(rng.random(target.pixels) < rng.choice([0.01, 0.2], target.pixels) ** 2) % 2
    return list(maps), np.dot([1, 1j][:parts], maps).astype(complex), holes == 0


def assert_close(maps, expected):
    """Compare one scalar map, or Q and U, with a complex map."""
    tolerance = 2e-5 if maps[0].dtype == np.float32 else 1e-6  # the rotation is a series
    np.testing.assert_allclose(np.dot([1, 1j][: len(maps)], maps), expected, atol=tolerance)


@QUICK
@given(*KINDS, st.sampled_from([(12, 6), (6, 12), (11, 6), (6, 11), (9, 9)]))
def test_samples(seed, parts, dtype, nsides):
    source, target = map(healpix, nsides)
    maps, values, holes = draw(seed, source, target, parts, dtype)
    below = np.searchsorted(source.theta, target.theta).clip(1, len(source.theta) - 1)
    rings = np.c_[below - 1, below]
    weights = np.broadcast_to([0.3, 0.6], rings.shape).copy()
    sampling = sample_rings(source, target, find_runs(holes, target), rings, weights)
    resampled = list(np.zeros((parts, target.pixels), dtype))
    resample(maps, plan_resampling(maps, sampling), resampled, target)
    expected = np.zeros(target.pixels, complex)
    for pixel, ring, phi in hidden_pixels(target, holes):
        samples = [sample(values, source, k, phi, 2 * (parts - 1)) for k in rings[ring]]
        expected[pixel] = weights[ring] @ samples
    assert_close(resampled, expected)


@QUICK
@given(*KINDS, st.sampled_from([1, 3, 10]))
def test_sweeps(seed, parts, dtype, nside):
    grid = healpix(nside)
    spin = 2 * (parts - 1)
    sweeps = 2
    screening = 0.1
    overshoot = np.exp(-2)
    maps, values, holes = draw(seed, grid, grid, parts, dtype)
    centre = np.arange(len(grid.theta))[:, None]
    rings = (centre + np.array([-1, 1])).clip(0, centre.max())
    weights = np.where(rings != centre, 0.7, 0.0)
    along = (1 + grid.theta) * (centre[:, 0] % 3 != 1)  # some rings have no such weight
    across = sample_rings(grid, grid, find_runs(holes, grid), rings, weights)
    relax(maps, grid, across, plan_sweeps(maps, grid, across, along, screening, sweeps))
    for pixel, ring, phi in list(hidden_pixels(grid, holes)) * sweeps:
        total = weights[ring] @ [sample(values, grid, k, phi, spin) for k in rings[ring]]
        for step in (-1, 1):
            neighbour = grid.start[ring] + (pixel - grid.start[ring] + step) % grid.size[ring]
            angle = spin * step * 2 * np.pi / grid.size[ring] * np.cos(grid.theta[ring])
            total += along[ring] * np.exp(1j * angle) * values[neighbour]
        mean = total / (weights[ring].sum() + 2 * along[ring] + screening)
        values[pixel] = mean + overshoot * (mean - values[pixel])
    assert_close(maps, values)
