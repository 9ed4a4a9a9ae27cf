"""Checks of the compiled kernels against ducc0, made once in each process that uses them."""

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

_SKY_LMAX = 24
_GRID_LMAX = 47  # gives enough rings to fill several registers, and to integrate the sky's cube
_TOLERANCE: dict[Precision, float] = {"single": 1e-4, "double": 1e-10}


@cache
def check_cubic_form(precision: Precision) -> None:
    """Raise an `OSError` unless `cubic_form` gives the right β for a small random sky.

    With one constant filter, β is the integral of the cube of the map.
    """
    alm, reference_map = _reference_sky()
    expected = float(gauss_legendre(_GRID_LMAX).pixel_area @ reference_map**3)
    filters = np.ones((1, _SKY_LMAX + 1))
    filters[:, :2] = 0
    modes = Modes("even", sizes=(1,), triplets=((0, 0, 0),))
    beta = cubic_form(alm[None], filters, modes, weights=filters.T[..., None], precision=precision)
    _require_small(abs(beta.item() / expected - 1), precision)


@cache
def check_transforms(precision: Precision) -> None:
    """Raise an `OSError` unless `HarmonicTransform` gives ducc0's maps, and recovers the a_ℓm."""
    alm, reference_map = _reference_sky()
    transform = HarmonicTransform(gauss_legendre(_GRID_LMAX), _SKY_LMAX, precision=precision)
    maps = transform.synthesis(alm)
    synthesis_error = np.abs(maps - reference_map).max() / reference_map.std()
    analysis_error = np.abs(transform.quadrature(maps) - alm).max()
    errors = [synthesis_error, analysis_error, _interpolation_error(precision)]
    _require_small(float(np.max(errors)), precision)  # unlike `max`, `np.max` keeps a NaN


def _interpolation_error(precision: Precision) -> float:
    """Return the largest error of a synthesis on very dense rings, relative to the map's rms.

    On such a grid `HarmonicTransform` computes the phases on fewer rings, and interpolates them.
    """
    lmax = 160
    ring_count = 1200
    ring_size = 72
    alm = white_alm(np.random.default_rng(0), 1, lmax)
    theta = np.linspace(0, np.pi, ring_count)
    sizes = np.full(ring_count, ring_size)
    grid = ring_grid(theta, sizes, np.zeros(ring_count), np.ones(ring_count))
    reference_map = ducc0.sht.synthesis(
        alm=alm,
        spin=0,
        lmax=lmax,
        theta=grid.theta,
        phi0=grid.phi0,
        nphi=grid.size.astype(np.uint64),
        ringstart=grid.start.astype(np.uint64),
    )
    maps = HarmonicTransform(grid, lmax, precision=precision).synthesis(alm)
    return float(np.abs(maps - reference_map).max() / reference_map.std())


def _reference_sky() -> tuple[Complexes, Floats]:
    """Return fixed random a_ℓm (1, lm) with ℓ ≥ 2, and ducc0's Gauss–Legendre map of them."""
    alm = white_alm(np.random.default_rng(0), 1, _SKY_LMAX)
    monopole_and_dipole = [0, 1, _SKY_LMAX + 1]
    alm[:, monopole_and_dipole] = 0
    grid = gauss_legendre(_GRID_LMAX)
    reference_map = ducc0.sht.synthesis_2d(
        alm=alm, spin=0, lmax=_SKY_LMAX, geometry="GL", ntheta=len(grid.theta), nphi=grid.size[0]
    )
    return alm, reference_map.ravel()


def _require_small(error: float, precision: Precision) -> None:
    """Raise an `OSError` if a kernel's `error` is NaN, or is too large for its precision."""
    if not error < _TOLERANCE[precision]:
        raise OSError(
            f"a compiled kernel gives a wrong answer on this machine (it is off by {error:.2g}); "
            f"delete {cache_folder() or 'any cache of numba'}, and report this if it happens again"
        )
