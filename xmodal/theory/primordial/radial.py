"""Radial functions, and the grid in r over which they are integrated into a bispectrum.

A *leg* q(k) is one factor of a separable primordial shape. Its radial function R_ℓ(r) is its
integral over k with a transfer function and a spherical Bessel function.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.special import erfc

from xmodal.core.bessel import bessel_sums
from xmodal.core.digest import digest
from xmodal.core.types import Complexes, Floats, Ints
from xmodal.storage.local_cache import cached
from xmodal.theory.coupling import wigner3j
from xmodal.theory.transfer import Resolution, Transfers, has_every_multipole

_REVISION = 1  # part of the cache key: raise it when the radial functions change
_SHELL_HALF_WIDTH = 400.0  # Mpc: acoustic waves spread the signal this far from last scattering
_LATE_STEP = 100.0  # Mpc: resolves reionisation and the integrated Sachs–Wolfe effect
_STEP_GROWTH = 0.1  # the increase of the step in r, per unit of distance from the shell
_RAMP_SOFTNESS = 50.0  # Mpc: the distance over which that increase sets in
_DENSITY_TABLE_STEP = 5.0  # Mpc: for integrating the density of nodes


class Radii(NamedTuple):
    """A quadrature grid for the radial integral ∫ r² dr.

    Attributes
    ----------
    r
        The increasing nodes, in Mpc.
    weight
        The weights r² dr, in Mpc³.
    clearance
        How far each node lies beyond all sources, in Mpc; zero for a node that is among them.
    """

    r: Floats
    weight: Floats
    clearance: Floats


def radii(transfers: Transfers, resolution: Resolution, delay: float) -> Radii:
    """Return a quadrature grid in r, from the origin to well beyond the horizon.

    The nodes are densest around the shell of last scattering. Further off only longer waves matter,
    and the step grows in proportion to the distance, smoothly, so that the trapezoid rule converges
    fast.

    Parameters
    ----------
    delay
        The frequency in Mpc at which the shape oscillates in k. It moves signal that far in r, so
        the dense part of the grid is widened by as much on either side.
    """
    finest_step = 1.25 / transfers.k[-1]  # three legs oscillate at up to 3 k_max
    half_width = _SHELL_HALF_WIDTH + delay

    def node_density(r: Floats) -> Floats:
        offset = r - transfers.distance
        distance_from_shell = _soft_ramp(offset - half_width) + _soft_ramp(-offset - half_width)
        step = finest_step + _STEP_GROWTH * distance_from_shell
        inside_horizon = 1 / (1 + (r / (1.1 * transfers.horizon)) ** 8)
        return resolution.r * (1 / step + inside_horizon / _LATE_STEP)

    # A node lies wherever the integral of the density reaches a half-integer.
    table_r = np.arange(0, resolution.horizons * transfers.horizon, _DENSITY_TABLE_STEP)
    nodes_within = CubicSpline(table_r, node_density(table_r)).antiderivative()(table_r)
    r = CubicSpline(nodes_within, table_r)(np.arange(0.5, nodes_within[-1]))
    clearance = np.maximum(r - transfers.horizon - half_width, 0) / resolution.r
    return Radii(r, r**2 / node_density(r), clearance)


def _soft_ramp(distance: Floats) -> Floats:
    """Return a smooth version of max(distance, 0), for distances in Mpc."""
    return _RAMP_SOFTNESS * np.logaddexp(0, distance / _RAMP_SOFTNESS)


def radial_transform(
    transfers: Transfers, fields: Sequence[str], legs: Floats, grid: Radii
) -> Floats:
    """Return the radial functions R_ℓ(r) = (2/π) ∫ dk q(k) Δ_ℓ(k) j_ℓ(kr).

    `legs` are the functions q at the wavenumbers of `transfers`, shape (leg, k). The result has
    shape (field, r, leg, ell), at the radii of `grid` and the multipoles of `transfers`.
    """
    weighted_legs = 2 / np.pi * transfers.dk * legs
    radial = np.empty((len(fields), grid.r.size, len(legs), transfers.ell.size))
    sources = (
        np.concatenate([weighted_legs * transfers.delta[field][node] for field in fields])
        for node in range(transfers.ell.size)
    )
    for node, integrals in enumerate(_windowed_sums(transfers.ell, grid, transfers.k, sources)):
        radial[..., node] = integrals.reshape(grid.r.size, len(fields), -1).swapaxes(0, 1)
    return radial


def shared_radial_transform(
    transfers: Transfers, fields: Sequence[str], legs: Floats, grid: Radii
) -> Floats:
    """Return the result of `radial_transform`, cached on disk if the legs are the standard ones.

    The standard shapes all have the legs `transfers.power_legs`, and so share one transform.
    """
    compute = partial(radial_transform, transfers, fields, legs, grid)
    if not np.array_equal(legs, transfers.power_legs):
        return compute()
    key = {"inputs": digest(vars(transfers), list(fields), grid), "revision": _REVISION}
    return cached("radial", key, lambda: {"radial": compute()})["radial"]


def spin_transform(
    transfers: Transfers,
    fields: Sequence[str],
    legs: Floats,
    grid: Radii,
    *,
    rank: int,
    helicity: int,
) -> Complexes:
    """Return the radial functions of legs that carry a tensor built from their wavevector.

    For a tensor of rank J and a wave of helicity λ, the component of spin s = 0 … J about the line
    of sight is

        R^s_ℓ(r) = (2/π) ∫ dk q Δ_ℓ Σ_L i^{L−ℓ} (2L+1) (L ℓ J; 0 −s s) (L ℓ J; 0 −λ λ) j_L(kr).

    `legs` are the functions q, shape (leg, k), which include the k² of the measure. `helicity` is
    from 0 to J. The result has shape (field, s, r, leg, ell).
    """
    ell = transfers.ell
    weighted_legs = 2 / np.pi * transfers.dk * legs
    delta = np.array([transfers.delta[field] for field in fields])
    radial = np.zeros((ell.size, rank + 1, len(fields), grid.r.size, len(legs)), complex)

    # The values of L − ℓ. Without helicity the second 3j symbol vanishes unless L + ℓ + J is even.
    shifts = np.arange(-rank, rank + 1, 1 if helicity else 2)
    orders = np.unique(ell[:, None] + shifts)
    node_of_ell = {multipole: node for node, multipole in enumerate(ell.tolist())}

    def sources_of_order(order: int) -> Floats:
        """Return q Δ_ℓ for ℓ = L − shift, or 0 if it is no node; (shift × field × leg, k)."""
        sources = np.zeros((shifts.size, len(fields), *legs.shape))
        for source, shift in zip(sources, shifts, strict=True):
            if order - shift in node_of_ell:
                source[:] = delta[:, node_of_ell[order - shift], None] * weighted_legs
        return sources.reshape(-1, transfers.k.size)

    # Each Bessel function j_L is computed once, and added to all the multipoles that need it.
    all_sums = _windowed_sums(orders, grid, transfers.k, map(sources_of_order, orders))
    for order, sums in zip(orders, all_sums, strict=True):
        by_shift = np.moveaxis(sums.reshape(grid.r.size, shifts.size, len(fields), -1), 0, 2)
        for integrals, shift in zip(by_shift, shifts, strict=True):
            node = node_of_ell.get(order - shift)
            if node is None:
                continue
            symbols = np.array(
                [wigner3j(order, ell[node], rank, -spin, spin) for spin in range(rank + 1)]
            )
            phase = 1j ** int(order - ell[node])
            spin_weights = phase * (2 * order + 1) * symbols * symbols[helicity]
            radial[node] += np.multiply.outer(spin_weights, integrals)
    return radial.transpose(2, 1, 3, 4, 0)


def _windowed_sums(
    orders: Ints, grid: Radii, k: Floats, sources: Iterable[Floats]
) -> Iterator[Floats]:
    """Yield the `bessel_sums` of each order L, without short waves beyond the sources.

    Waves much shorter than a node's clearance add nothing there but CAMB's interpolation errors,
    which the long steps in r would magnify. They are faded out around k × clearance = 32.
    """
    first_outside = np.count_nonzero(grid.clearance == 0)
    window = erfc(np.outer(grid.clearance[first_outside:], k) / 8 - 4) / 2
    return bessel_sums(orders, grid.r, k, sources, window)


def every_multipole(values: Floats, ell: Ints, lmax: int) -> Floats:
    """Interpolate `values`, shape (..., ell), from the nodes `ell` to ℓ = 0 … lmax.

    The interpolant is a quintic spline of ℓ × value against ln ℓ. The result is zero below ℓ = 2.
    """
    interpolated = np.zeros((*values.shape[:-1], lmax + 1))
    wanted_ell = np.arange(2, lmax + 1)
    if has_every_multipole(ell):
        interpolated[..., 2:] = values[..., : wanted_ell.size]
    else:
        spline = make_interp_spline(np.log(ell), values * ell, k=5, axis=-1)
        interpolated[..., 2:] = spline(np.log(wanted_ell)) / wanted_ell
    return interpolated
