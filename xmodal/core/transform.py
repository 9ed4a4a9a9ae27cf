"""Filtered maps on bands of Gauss–Legendre rings, and the adjoint."""

from typing import Any

import ducc0
import numpy as np

from xmodal.core.alm import alm_indices
from xmodal.core.products import KINDS, Products
from xmodal.core.types import Complexes, Floats


def grid_shape(lmax: int) -> tuple[int, int]:
    """Rings and points per ring that integrate a product of three maps exactly."""
    return 3 * lmax // 2 + 1, ducc0.fft.good_size(3 * lmax + 1, True)


def ring_band(lmax: int, band: int, bands: int) -> tuple[dict[str, Any], Floats]:
    """ducc0's description of one band of rings, and the area of each of its pixels."""
    rings, points = grid_shape(lmax)
    chosen = np.array_split(np.arange(rings), bands)[band]
    geometry = {
        "lmax": lmax,
        "theta": ducc0.misc.GL_thetas(rings)[chosen],
        "nphi": np.full(len(chosen), points, np.uint64),
        "phi0": np.zeros(len(chosen)),
        "ringstart": points * np.arange(len(chosen), dtype=np.uint64),
        "nthreads": 1,
    }
    return geometry, np.repeat(ducc0.misc.GL_weights(rings, points)[chosen], points)


def synthesize(alm: Complexes, filters: Floats, products: Products, geometry: Any) -> Floats:
    """The rows of one sky, shape (row, pixel)."""
    ell = alm_indices(geometry["lmax"])[0]
    rows = []
    for kind, leg, field in zip(products.kind, products.leg, products.field, strict=True):
        spin, part = KINDS[kind]
        mode, sign = ("GRAD_ONLY", -1) if spin else ("STANDARD", 1)
        filtered = (sign * filters[leg, ell] * alm[field]).astype(complex)[None]
        rows.append(ducc0.sht.synthesis(alm=filtered, spin=spin, mode=mode, **geometry)[part])
    return np.array(rows)


def add_adjoint(
    alm: Complexes, rows: Floats, filters: Floats, products: Products, geometry: Any
) -> None:
    """Add the adjoint of `synthesize` to `alm`."""
    ell = alm_indices(geometry["lmax"])[0]
    for row, kind, leg, field in zip(
        rows, products.kind, products.leg, products.field, strict=True
    ):
        spin, part = KINDS[kind]
        mode, sign = ("GRAD_ONLY", -1) if spin else ("STANDARD", 1)
        parts = np.zeros((2 if spin else 1, len(row)))
        parts[part] = row
        adjoint = ducc0.sht.adjoint_synthesis(map=parts, spin=spin, mode=mode, **geometry)
        alm[field] += sign * filters[leg, ell] * adjoint[0]


def multiply_pairs(rows: Floats, products: Products) -> Floats:
    """The pairs, shape (pair, pixel)."""
    pairs = np.zeros((len(products.factors), rows.shape[1]))
    for pair, k in zip(*np.nonzero(products.signs), strict=True):
        a, b = products.factors[pair, k]
        pairs[pair] += products.signs[pair, k] * rows[a] * rows[b]
    return pairs
