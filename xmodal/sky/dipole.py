"""The monopole and dipole of a map, fitted where a mask leaves it open."""

import math

import numpy as np

from xmodal.core.compiled.jit import kernel
from xmodal.core.grids.grid import Grid
from xmodal.core.types import Floats


def remove_dipole(values: Floats, weight: Floats | None, grid: Grid) -> None:
    """Subtract, in place, the weighted least-squares fit of 1, x, y and z from finite `values`."""
    normal = _normal_equations(values, weight, grid)
    _subtract(values, np.linalg.lstsq(normal[:, :4], normal[:, 4])[0], grid)


@kernel
def _normal_equations(values: Floats, weight: Floats | None, grid: Grid) -> Floats:
    """Σ area weight f_i g_j for f = (1, x, y, z) and g = (1, x, y, z, value)."""
    normal, points = np.zeros((4, 5)), np.empty((2, grid.size.max()))
    for ring in range(grid.size.size):
        _find_points(grid, ring, points)
        start = np.uint64(grid.start[ring])
        w = wx = wy = wxx = wxy = wyy = v = vx = vy = 0.0
        for k in range(np.uint64(grid.size[ring])):
            m = 1.0 if weight is None else np.float64(weight[start + k])
            x, y, value = points[0, k], points[1, k], m * np.float64(values[start + k])
            w, wx, wy = w + m, wx + m * x, wy + m * y
            wxx, wxy, wyy = wxx + m * x * x, wxy + m * x * y, wyy + m * y * y
            v, vx, vy = v + value, vx + value * x, vy + value * y
        z = math.cos(grid.theta[ring])
        normal += grid.area[ring] * np.array(
            (
                (w, wx, wy, z * w, v),
                (wx, wxx, wxy, z * wx, vx),
                (wy, wxy, wyy, z * wy, vy),
                (z * w, z * wx, z * wy, z * z * w, z * v),
            )
        )
    return normal


@kernel
def _subtract(values: Floats, fit: Floats, grid: Grid) -> None:
    points, (monopole, x, y, z) = np.empty((2, grid.size.max())), fit
    for ring in range(grid.size.size):
        _find_points(grid, ring, points)
        line, level = values[grid.start[ring] :], monopole + z * math.cos(grid.theta[ring])
        for k in range(grid.size[ring]):
            line[k] -= level + x * points[0, k] + y * points[1, k]


@kernel
def _find_points(grid: Grid, ring: int, points: Floats) -> None:
    """Set `points` to x and y of a ring's pixels, by turning those found so far on to the next."""
    size, first = grid.size[ring], math.sin(grid.theta[ring]) * np.exp(1j * grid.phi0[ring])
    points[0, 0], points[1, 0] = first.real, first.imag
    found, turn = 1, np.exp(2j * math.pi / size)
    while found < size:
        shift = np.uint64(found)
        for k in range(np.uint64(min(found, size - found))):
            point = complex(points[0, k], points[1, k]) * turn
            points[0, shift + k], points[1, shift + k] = point.real, point.imag
        found, turn = 2 * found, turn * turn
