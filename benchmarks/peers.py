"""CPU seconds that other methods take for one T+E map on one core, set-up excluded.

Maps and filters are random, because the cost of each method depends on their shapes alone.
"""

import contextlib
import io
import itertools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import ducc0
import numpy as np
from threadpoolctl import threadpool_limits

from xmodal.core.alm import alm_indices, white_alm

FIELDS = ("T", "E")
RADII = 41
RADIAL_FUNCTIONS = 4  # one for each power of P(k) in the three shapes: 0, 1/3, 2/3 and 1


def ksw_floor(lmax: int) -> float:
    """The transforms alone of a KSW estimate of the local, equilateral and orthogonal shapes.

    At each of 41 radii, four functions filter T and E into one map each: 164 spin-0 syntheses in
    single precision, on the Gauss–Legendre grid that integrates a product of three maps exactly.
    """
    rng = np.random.default_rng(0)
    alm = white_alm(rng, len(FIELDS), lmax).astype(np.complex64)
    filters = rng.standard_normal((RADII * RADIAL_FUNCTIONS, len(FIELDS), lmax + 1), np.float32)
    ell = alm_indices(lmax)[0].astype(np.intp)
    grid = np.empty((1, 3 * lmax // 2 + 1, ducc0.fft.good_size(3 * lmax + 1, True)), np.float32)
    options = {"map": grid, "spin": 0, "lmax": lmax, "geometry": "GL", "nthreads": 1}
    ducc0.sht.synthesis_2d(alm=alm[:1], **options)  # plans the FFTs
    start = time.process_time()
    for weight_t, weight_e in filters:
        filtered = weight_t[ell] * alm[0] + weight_e[ell] * alm[1]
        ducc0.sht.synthesis_2d(alm=filtered[None], **options)
    return time.process_time() - start


def textbook(lmax: int, size: int) -> float:
    """The textbook modal estimator, β_abc = Σ_pixels M_a M_b M_c, with `size` filters per field.

    The maps are healpy's, in double precision, at the smallest nside with 2 nside ≥ lmax. Each pair
    product is made once, and each mode is then one dot product. All maps are held at once, which
    takes 192 `size` nside² bytes.
    """
    import healpy

    rng = np.random.default_rng(0)
    alm = white_alm(rng, len(FIELDS), lmax)
    filters = rng.standard_normal((size, lmax + 1))
    nside = 1 << ((lmax - 1) // 2).bit_length()
    pair = np.empty(healpy.nside2npix(nside))
    with threadpool_limits(1):
        start = time.process_time()
        maps = [healpy.alm2map(healpy.almxfl(field, q), nside) for field in alm for q in filters]
        beta: list[float] = []
        for a, b in itertools.combinations_with_replacement(range(len(maps)), 2):
            np.multiply(maps[a], maps[b], out=pair)
            beta.extend(pair @ third for third in maps[b:])
        return time.process_time() - start


def ksw_seconds(lmax: int) -> float | None:
    """The cubic terms of the three shapes by ksw (github.com/AdriJD/ksw); None without it.

    Single precision and 41 radii. ksw runs in a spawned process, so call this under a `__main__`
    guard: it is compiled with -ffast-math, and importing it can switch off subnormal numbers.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_time_ksw, lmax).result()


def _time_ksw(lmax: int) -> float | None:
    try:
        from ksw import Shape
    except ImportError:
        return None
    alm = white_alm(np.random.default_rng(0), len(FIELDS), lmax).astype(np.complex64)
    # ksw takes one shape at a time.
    shapes = Shape.prim_local(), Shape.prim_equilateral(), Shape.prim_orthogonal()
    estimators = [_ksw_estimator(shape, lmax) for shape in shapes]
    planner = _ksw_estimator(shapes[0], lmax)
    planner.thetas, planner.theta_weights = planner.thetas[:1], planner.theta_weights[:1]
    cubic_only = {"fisher": 1.0, "lin_term": 0.0}
    with threadpool_limits(1), contextlib.redirect_stdout(io.StringIO()):
        planner.compute_estimate(alm, **cubic_only)  # one ring, on which FFTW measures its plans
        start = time.process_time()
        for estimator in estimators:
            estimator.compute_estimate(alm, **cubic_only)
        return time.process_time() - start


def _ksw_estimator(shape: Any, lmax: int) -> Any:
    """A `ksw.KSW` with the terms of a `ksw.Shape` at each radius, and random radial functions."""
    import ksw

    ells = np.arange(2, lmax + 1)
    count = len(shape.funcs)
    factors = np.random.default_rng(1).standard_normal((RADII * count, len(FIELDS), ells.size))
    rule = np.concatenate([np.array(shape.rule) + radius * count for radius in range(RADII)])
    bispectrum = ksw.ReducedBispectrum(factors, rule, np.ones(rule.shape), ells, shape.name)
    return ksw.KSW([bispectrum], lambda alm: alm, lmax, FIELDS, precision="single")
