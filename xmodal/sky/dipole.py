"""Removal of the monopole and the dipole of a map, which are fitted on the unmasked sky."""

import math

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.grids.grid import Grid
from xmodal.core.types import Floats


def remove_dipole(values: Floats, weight: Floats | None, grid: Grid) -> None:
    """Subtract from a map, in place, its weighted least-squares fit by 1, x, y and z.

    All `values` must be finite, even where the `weight` is zero. None means a uniform weight.
    """
    equations = _normal_equations(values, weight, grid)
    coefficients = np.linalg.lstsq(equations[:, :4], equations[:, 4])[0]
    _subtract_fit(values, coefficients, grid)


@kernel
def _normal_equations(values: Floats, weight: Floats | None, grid: Grid) -> Floats:
    """Return the normal matrix of a monopole and dipole fit, with its right-hand side; (4, 5).

    Entry (i, j) is Σ area × weight × f_i g_j over pixels, for f = (1, x, y, z) and
    g = (1, x, y, z, value).
    """
    equations = np.zeros((4, 5))
    positions = np.empty((2, grid.size.max()))
    for ring in range(grid.size.size):
        _fill_ring_positions(grid, ring, positions)
        start = np.uint64(grid.start[ring])
        # Sums over the ring of the weight (w) and the weighted value (v), times powers of x and y.
        w = wx = wy = wxx = wxy = wyy = v = vx = vy = 0.0
        for k in range(np.uint64(grid.size[ring])):
            pixel_weight = 1.0 if weight is None else np.float64(weight[start + k])
            x = positions[0, k]
            y = positions[1, k]
            weighted_value = pixel_weight * np.float64(values[start + k])
            w += pixel_weight
            wx += pixel_weight * x
            wy += pixel_weight * y
            wxx += pixel_weight * x * x
            wxy += pixel_weight * x * y
            wyy += pixel_weight * y * y
            v += weighted_value
            vx += weighted_value * x
            vy += weighted_value * y
        z = math.cos(grid.theta[ring])
        equations += grid.area[ring] * np.array(
            (
                (w, wx, wy, z * w, v),
                (wx, wxx, wxy, z * wx, vx),
                (wy, wxy, wyy, z * wy, vy),
                (z * w, z * wx, z * wy, z * z * w, z * v),
            )
        )
    return equations


@kernel
def _subtract_fit(values: Floats, coefficients: Floats, grid: Grid) -> None:
    """Subtract from a map, in place, the sum of 1, x, y and z with these four `coefficients`."""
    positions = np.empty((2, grid.size.max()))
    monopole, dipole_x, dipole_y, dipole_z = coefficients
    for ring in range(grid.size.size):
        _fill_ring_positions(grid, ring, positions)
        ring_values = values[grid.start[ring] :]
        offset = monopole + dipole_z * math.cos(grid.theta[ring])
        for k in range(grid.size[ring]):
            ring_values[k] -= offset + dipole_x * positions[0, k] + dipole_y * positions[1, k]


@kernel
def _fill_ring_positions(grid: Grid, ring: int, positions: Floats) -> None:
    """Write x and y of a ring's pixels into `positions`, shape (2, at least the ring's size).

    Each pass doubles the number of known pixels by rotating them all about the z axis, which needs
    no sine or cosine per pixel.
    """
    size = grid.size[ring]
    first = math.sin(grid.theta[ring]) * np.exp(1j * grid.phi0[ring])
    positions[0, 0] = first.real
    positions[1, 0] = first.imag
    known = 1
    rotation = np.exp(2j * math.pi / size)  # by `known` pixels
    while known < size:
        shift = np.uint64(known)
        for k in range(np.uint64(min(known, size - known))):
            rotated = complex(positions[0, k], positions[1, k]) * rotation
            positions[0, shift + k] = rotated.real
            positions[1, shift + k] = rotated.imag
        known = 2 * known
        rotation = rotation * rotation
