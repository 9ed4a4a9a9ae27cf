"""Removal of the monopole and dipole from the observed part of a map."""

import math

import numpy as np

from xmodal.core.grid import Grid
from xmodal.core.jit import kernel
from xmodal.core.types import Floats


def remove_dipole(values: Floats, weight: Floats | None, grid: Grid) -> None:
    """Subtract, in place, the weighted least-squares fit of 1, x, y and z from finite `values`."""
    uniform = np.broadcast_to(np.float32(1), values.shape)
    normal = _normal_equations(values, uniform if weight is None else weight, grid)
    _subtract(values, np.linalg.lstsq(normal[:, :4], normal[:, 4])[0], grid)


@kernel
def _normal_equations(values: Floats, weight: Floats, grid: Grid) -> Floats:
    """Σ area weight f_i g_j for f = (1, x, y, z) and g = (1, x, y, z, value)."""
    normal = np.zeros((4, 5))
    for ring in range(grid.size.size):
        point, turn = _first_point(grid, ring)
        w = wx = wy = wxx = wxy = wyy = v = vx = vy = 0.0
        for pixel in range(grid.start[ring], grid.start[ring] + grid.size[ring]):
            x, y, m, value = point.real, point.imag, weight[pixel], weight[pixel] * values[pixel]
            w, wx, wy = w + m, wx + m * x, wy + m * y
            wxx, wxy, wyy = wxx + m * x * x, wxy + m * x * y, wyy + m * y * y
            v, vx, vy = v + value, vx + value * x, vy + value * y
            point *= turn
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
    for ring in range(grid.size.size):
        point, turn = _first_point(grid, ring)
        level = fit[0] + fit[3] * math.cos(grid.theta[ring])
        for pixel in range(grid.start[ring], grid.start[ring] + grid.size[ring]):
            values[pixel] -= level + fit[1] * point.real + fit[2] * point.imag
            point *= turn


@kernel
def _first_point(grid: Grid, ring: int) -> tuple[complex, complex]:
    """x + iy of a ring's first pixel, and the factor that leads from each pixel to the next."""
    first = math.sin(grid.theta[ring]) * np.exp(1j * grid.phi0[ring])
    return first, np.exp(2j * math.pi / grid.size[ring])
