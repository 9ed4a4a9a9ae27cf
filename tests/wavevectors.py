"""CMB bispectra as direct integrals over triangles of wavevectors, with no radial function.

Real transfer functions reach too far in k for that, so both sides of a test get damped ones.
"""

from dataclasses import replace

import numpy as np
from ducc0.misc import wigner3j_int
from scipy.interpolate import make_interp_spline
from scipy.special import sph_legendre_p

from tests.primordial import power
from xmodal.core.expansion.geometry import geometric_weight
from xmodal.core.types import PARITIES
from xmodal.theory import transfer
from xmodal.theory.primordial import anisotropic, isocurvature, resonant, separable
from xmodal.theory.primordial.shapes import shape_function


class DampedSky:
    """Makes all templates use transfer functions that fade out around k × horizon = `reach`."""

    def __init__(self, monkeypatch, reach):
        self.reach = reach
        for module in (anisotropic, isocurvature, resonant, separable):
            monkeypatch.setattr(module, "scalar_transfers", self.scalar_transfers)
        monkeypatch.setattr(anisotropic, "tensor_transfers", self.tensor_transfers)
        # Damped templates must not enter the cache.
        monkeypatch.setattr(anisotropic, "cached", lambda name, key, compute: compute())
        monkeypatch.setattr(
            "xmodal.theory.primordial.scalar.cached", lambda name, key, compute: compute()
        )
        monkeypatch.setattr(
            "xmodal.theory.primordial.radial.cached", lambda name, key, compute: compute()
        )

    def scalar_transfers(self, *arguments, **options):
        return self._damped(transfer.scalar_transfers(*arguments, **options))

    def tensor_transfers(self, *arguments):
        return self._damped(transfer.tensor_transfers(*arguments))

    def _damped(self, transfers):
        window = np.exp(-((transfers.k * transfers.horizon / self.reach) ** 4))
        return replace(transfers, delta={x: d * window for x, d in transfers.delta.items()})

    def integral(self, function, transfers, fields, ells, helicity=0, step=1.5, count=None):
        """B in µK³ for ⟨ξ ξ ξ⟩ = (2π)³ δ³(Σk) function(k₁, k₂, k₃), with k₁ along ẑ.

        The first wave has `helicity`, and the others are scalar, in the xz plane. `step` is that of
        the perimeter × horizon, and `count` the number of nodes along each side.
        """
        count = count or int(0.6 * self.reach) + 24
        nodes, weights = np.polynomial.legendre.leggauss(count)
        u, v = (axis.ravel() for axis in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
        # Sides over the perimeter. Each squeezed corner, where P is steep, has its own chart.
        near = np.array([u / 2, (1 - u * v) / 2, (1 - u * (1 - v)) / 2])
        sides = np.hstack([np.roll(near, turn, axis=0) for turn in range(3)])
        share = np.tile(near[0] ** -4.0 / (near**-4.0).sum(axis=0), 3)
        area = share * np.tile(np.outer(weights, weights).ravel() * u / 16, 3)

        second, third = (
            np.arccos((sides[c] ** 2 - sides[0] ** 2 - sides[b] ** 2) / (2 * sides[0] * sides[b]))
            for b, c in ((1, 2), (2, 1))
        )
        angular = 0
        for m2 in range(-ells[1], ells[1] + 1):
            if abs(m3 := -helicity - m2) <= ells[2]:
                lowest, symbols = wigner3j_int(ells[1], ells[2], m2, m3)
                waves = sph_legendre_p(ells[1], m2, second) * sph_legendre_p(ells[2], m3, third)
                angular += symbols[ells[0] - lowest] * (-1) ** m3 * waves.ravel()
        angular = angular * (-1j) ** sum(ells) * (4 * np.pi) ** 2.5 * np.sqrt(2 * ells[0] + 1)

        splines = [
            make_interp_spline(
                np.r_[0, own.k], np.r_[0, own.delta[x][own.ell.tolist().index(ell)]], k=5
            )
            for own, x, ell in zip(transfers, fields, ells, strict=True)
        ]
        perimeters, total = np.arange(step / 2, 4.2 * self.reach, step), 0
        step /= transfers[0].horizon
        for perimeter in perimeters / transfers[0].horizon:
            k = perimeter * sides
            response = np.prod([spline(side) for spline, side in zip(splines, k, strict=True)], 0)
            total += step * perimeter**2 * (area * angular) @ (k.prod(0) * response * function(*k))
        return 8 * np.pi**2 / (2 * np.pi) ** 6 * total


def angle_averaged(template, triplet, ells):
    """The B of a template on one triangle."""
    odd, ells = sum(ells) % 2, np.c_[ells].T.reshape(3, 1)
    reduced = template.block(triplet, PARITIES[odd], *ells)
    return 1j**odd * (geometric_weight(PARITIES[odd], *ells) * reduced).item()


def worst_miss(template, name, parameters, sky, transfers, cases):
    """The largest relative difference of a library shape from its integral, over `cases`."""
    function = shape_function(name, parameters, power)
    return max(
        abs(
            angle_averaged(template, tuple(map("TE".index, fields)), ells)
            / sky.integral(function, [transfers] * 3, fields, ells)
            - 1
        )
        for fields, ells in cases
    )
