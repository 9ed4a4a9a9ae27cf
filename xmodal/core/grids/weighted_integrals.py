"""Integrals of band-limited fields against a weight w on the sphere, from its multipoles.

A product of two fields of band limit L sees only the multipoles of w up to 2L. So sums over any
number of pixels can be done exactly on a small grid.
"""

import math
from collections.abc import Callable

import ducc0
import numpy as np

from xmodal.core.alm import from_real, resize_alm
from xmodal.core.grids.grid import gauss_legendre
from xmodal.core.types import Complexes, Floats


def weighted_gram(weight: Complexes, lmax: int, *, is_polarised: bool) -> Floats:
    """∫ w Y Y′ between the real modes of `to_real`; for polarisation, those of E and then of B."""
    grid, rows = gauss_legendre(2 * lmax), 1 + is_polarised
    rings = {"theta": grid.theta, "phi0": grid.phi0}
    rings |= {"nphi": grid.size.astype(np.uint64), "ringstart": grid.start.astype(np.uint64)}
    values = ducc0.sht.synthesis(
        alm=resize_alm(weight, 2 * lmax)[None], lmax=2 * lmax, spin=0, **rings
    )
    count = rows * (lmax + 1) ** 2
    modes = from_real(np.eye(count).reshape(count, rows, -1))
    maps = ducc0.sht.synthesis(alm=modes, lmax=lmax, spin=2 * is_polarised, **rings)
    return (maps * (values * grid.pixel_area)).reshape(count, -1) @ maps.reshape(count, -1).T


def energy_window(
    beam: Floats, emphasis: Callable[[Floats], Floats], *, is_polarised: bool
) -> Floats:
    """h_L up to twice the band limit, such that Σ h_L w_LM Y_LM(n) is ∫ w |f|² emphasis(θ).

    Here f is the scalar map, or Q + iU, of a point at n that is smoothed with `beam`, and θ is
    the angle from n.
    """
    lmax = len(beam) - 1
    grid, norm = (
        gauss_legendre(2 * lmax),
        np.sqrt((2 * np.arange(2 * lmax + 1) + 1) / (4 * math.pi)),
    )
    zonal = {"theta": grid.theta, "mval": np.zeros(1, np.uint64), "mstart": np.zeros(1, np.uint64)}
    alm = np.zeros((1 + is_polarised, lmax + 1), complex)
    alm[0] = beam * norm[: lmax + 1]
    profile = ducc0.sht.alm2leg(alm=alm, lmax=lmax, spin=2 * is_polarised, **zonal)[:1]
    energy = profile**2 * (emphasis(grid.theta) * grid.area * grid.size)[:, None]
    return np.asarray(ducc0.sht.leg2alm(leg=energy, lmax=2 * lmax, spin=0, **zonal)[0].real / norm)
