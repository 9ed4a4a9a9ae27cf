"""Integrals of band-limited fields against a weight w on the sphere, from the a_ℓm of w.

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
    """Return the matrix ∫ w Y Y′ between all real harmonics Y and Y′ up to `lmax`.

    `weight` is the a_ℓm of w. The (lmax + 1)² harmonics are in the order of `alm.to_real`. With
    `is_polarised` they have spin 2 and are twice as many: the E modes, and then the B modes.
    """
    grid = gauss_legendre(2 * lmax)

    def synthesise(alm: Complexes, band_limit: int, spin: int) -> Floats:
        """Return the maps of `alm` on the grid."""
        return ducc0.sht.synthesis(
            alm=alm,
            lmax=band_limit,
            spin=spin,
            theta=grid.theta,
            phi0=grid.phi0,
            nphi=grid.size.astype(np.uint64),
            ringstart=grid.start.astype(np.uint64),
        )

    weight_map = synthesise(resize_alm(weight, 2 * lmax)[None], 2 * lmax, spin=0)
    components = 2 if is_polarised else 1
    mode_count = components * (lmax + 1) ** 2
    mode_alm = from_real(np.eye(mode_count).reshape(mode_count, components, -1))
    mode_maps = synthesise(mode_alm, lmax, spin=2 if is_polarised else 0)
    weighted_maps = mode_maps * (weight_map * grid.pixel_area)
    return weighted_maps.reshape(mode_count, -1) @ mode_maps.reshape(mode_count, -1).T


def energy_window(
    beam: Floats, emphasis: Callable[[Floats], Floats], *, is_polarised: bool
) -> Floats:
    """Return the window h_L that averages a weight w over the energy of a smoothed point.

    For any direction n, Σ h_L w_LM Y_LM(n) = ∫ w |f|² emphasis(θ). Here f is the scalar map, or
    Q + iU, of a point at n that is smoothed with `beam`, and θ is the angle from n.

    Parameters
    ----------
    beam
        The transfer function b_ℓ, from ℓ = 0 to lmax. The result runs from L = 0 to 2 lmax.
    emphasis
        A function of θ in radians.
    """
    lmax = len(beam) - 1
    grid = gauss_legendre(2 * lmax)
    components = 2 if is_polarised else 1
    spin = 2 if is_polarised else 0

    # With the point at the north pole, everything has m = 0.
    zonal = {"theta": grid.theta, "mval": np.zeros(1, np.uint64), "mstart": np.zeros(1, np.uint64)}
    harmonic_at_pole = np.sqrt((2 * np.arange(2 * lmax + 1) + 1) / (4 * math.pi))
    point_alm = np.zeros((components, lmax + 1), complex)
    point_alm[0] = beam * harmonic_at_pole[: lmax + 1]
    profile = ducc0.sht.alm2leg(alm=point_alm, lmax=lmax, spin=spin, **zonal)[:1]

    ring_weights = emphasis(grid.theta) * grid.area * grid.size
    ring_energy = profile**2 * ring_weights[:, None]
    energy_alm = ducc0.sht.leg2alm(leg=ring_energy, lmax=2 * lmax, spin=0, **zonal)[0]
    return np.asarray(energy_alm.real / harmonic_at_pole)
