"""A check of the compiled kernels against ducc0, once in each process that uses them."""

from functools import cache

import ducc0
import numpy as np

from xmodal.core.alm import white_alm
from xmodal.core.compiled.jit import cache_folder
from xmodal.core.cubic.form import cubic_form
from xmodal.core.grids.grid import gauss_legendre, ring_grid
from xmodal.core.modes import Modes
from xmodal.core.sht.transform import HarmonicTransform
from xmodal.core.types import Complexes, Floats, Precision

_LMAX, _GRID_LMAX = 24, 47  # enough rings to fill several registers, and to integrate a cube
_TOLERANCE = {"single": 1e-4, "double": 1e-10}


@cache
def check_cubic_form(precision: Precision) -> None:
    """β of one constant function is the integral of a map's cube."""
    alm, values = _known_sky()
    expected = float(gauss_legendre(_GRID_LMAX).pixel_area @ values**3)
    filters, modes = 1.0 * (np.arange(_LMAX + 1) >= 2)[None], Modes("even", (1,), ((0, 0, 0),))
    found = cubic_form(alm[None], filters, modes, weights=filters.T[..., None], precision=precision)
    _require(abs(found.item() / expected - 1), precision)


@cache
def check_transforms(precision: Precision) -> None:
    """A map is ducc0's, and gives back its multipoles."""
    alm, values = _known_sky()
    transform = HarmonicTransform(gauss_legendre(_GRID_LMAX), _LMAX, precision=precision)
    maps = transform.synthesis(alm)
    errors = (
        np.abs(maps - values).max() / values.std(),
        np.abs(transform.quadrature(maps) - alm).max(),
        _error_of_interpolation(precision),
    )
    _require(float(np.max(errors)), precision)


def _error_of_interpolation(precision: Precision) -> float:
    """On rings that are so dense that their phases come from nodes."""
    lmax, count, size = 160, 1200, 72
    alm, ones = white_alm(np.random.default_rng(0), 1, lmax), np.ones(count)
    grid = ring_grid(np.linspace(0, np.pi, count), np.full(count, size), 0 * ones, ones)
    rings = {"nphi": grid.size.astype(np.uint64), "ringstart": grid.start.astype(np.uint64)}
    values = ducc0.sht.synthesis(
        alm=alm, spin=0, lmax=lmax, theta=grid.theta, phi0=grid.phi0, **rings
    )
    maps = HarmonicTransform(grid, lmax, precision=precision).synthesis(alm)
    return float(np.abs(maps - values).max() / values.std())


def _known_sky() -> tuple[Complexes, Floats]:
    alm, grid = white_alm(np.random.default_rng(0), 1, _LMAX), gauss_legendre(_GRID_LMAX)
    alm[:, [0, 1, _LMAX + 1]] = 0
    shape = {"ntheta": len(grid.theta), "nphi": grid.size[0]}
    return alm, ducc0.sht.synthesis_2d(alm=alm, spin=0, lmax=_LMAX, geometry="GL", **shape).ravel()


def _require(error: float, precision: Precision) -> None:
    if not error < _TOLERANCE[precision]:
        raise OSError(
            f"a compiled kernel gives a wrong answer on this machine (it is off by {error:.2g}); "
            f"delete {cache_folder() or 'any cache of numba'}, and report this if it happens again"
        )
