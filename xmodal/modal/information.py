"""How much of a sum of modes lies at each multipole, from a sample of the triangles."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.covariance import square_root
from xmodal.core.expansion.geometry import geometric_weight, spin_ratio
from xmodal.core.modes import Modes
from xmodal.core.types import PARITIES, Floats, Ints, Parity, Spins

_SECOND_SIDES = 64  # the most values of ℓ₂
_THIRD_SIDES = 6  # the most values of ℓ₃, for each ℓ₁ and ℓ₂


def sample_multipoles(lmin: int, lmax: int, count: int) -> tuple[Ints, Floats]:
    """Return up to `count` multipoles, and how many of those from `lmin` to `lmax` each stands for.

    The lowest are all taken. The steps then grow, and shrink again towards `lmax`, where
    polynomials vary fast.
    """
    size = lmax + 1 - lmin
    steps = np.arange(min(count, size) + 1)
    share_skipped = np.sin(np.pi / 2 * (steps / steps[-1]) ** 2) ** 2
    edges = lmin + steps + np.rint((size - steps[-1]) * share_skipped).astype(int)
    return (edges[:-1] + edges[1:] - 1) // 2, np.diff(edges).astype(float)


@dataclass(frozen=True)
class SampledTriangles:
    """A sample of the triangles with ℓ₂ ≤ ℓ₃ that have some given sides ℓ₁.

    Attributes
    ----------
    first, second, third
        The filters of the legs times a square root of C⁻¹. Their shapes are (ℓ₁, field, leg),
        (ℓ₂, field, leg) and (ℓ₁, ℓ₂, ℓ₃, field, leg).
    geometry
        By spins, h^{spins} times the square root of the number of triangles that each stands for;
        shape (ℓ₁, ℓ₂, ℓ₃).
    """

    modes: Modes
    first: Floats
    second: Floats
    third: Floats
    geometry: dict[Spins, Floats]

    @classmethod
    def of(cls, basis: Basis, modes: Modes, ell1: Ints) -> Self:
        """Sample the triangles of the parity of `modes`, for each of the multipoles `ell1`."""
        covariance = basis.covariance
        lmin = min(low for low, _ in covariance.ranges)
        ell2, ell2_count = sample_multipoles(lmin, covariance.lmax, _SECOND_SIDES)
        ell3, ell3_count = _third_sides(modes.parity, ell1, ell2, covariance.lmax)
        weight = np.sqrt(ell2_count[:, None] * ell3_count)
        for row, column in zip(*np.nonzero(weight.any(axis=2)), strict=True):
            sides = ell1[row : row + 1], ell2[column : column + 1], ell3[row, column]
            weight[row, column] *= geometric_weight(modes.parity, *sides)[0, 0]
        geometry = {
            spins: weight * spin_ratio(spins, ell1[:, None, None], ell2[:, None], ell3)
            for spins in modes.symmetric_tensors(np.zeros(len(modes)))
        }
        legs = square_root(covariance.inverse).mT[:, :, basis.leg_field] * basis.filters.T[:, None]
        return cls(modes, legs[ell1], legs[ell2], legs[ell3], geometry)

    def information(self, amplitudes: Floats) -> Floats:
        """Return Σ B^{XYZ} B^{X'YZ} over ℓ₂, ℓ₃, Y and Z, with shape (ℓ₁, X, X').

        B is the sum of the modes with these `amplitudes` (mode,), in whitened fields. Over all ℓ₁,
        the traces add up to its norm xᵀτx.
        """
        ell1_count, ell2_count, _, field_count, leg_count = self.third.shape
        third = self.third.reshape(ell1_count, ell2_count, -1, leg_count).mT
        # Shape (ℓ₁, X, ℓ₂, Y, ℓ₃, Z).
        shape = (ell1_count, field_count, ell2_count, field_count, _THIRD_SIDES, field_count)
        bispectrum = np.zeros(shape)
        for spins, tensor in self.modes.symmetric_tensors(amplitudes).items():
            over_first = np.tensordot(self.first, tensor, 1)
            over_second = self.second.reshape(-1, leg_count) @ over_first
            over_third = over_second.reshape(*shape[:4], leg_count) @ third[:, None]
            geometry = self.geometry[spins][:, None, :, None, :, None]
            bispectrum += over_third.reshape(shape) * geometry
        rows = bispectrum.reshape(ell1_count, field_count, -1)
        return rows @ rows.mT


def _third_sides(parity: Parity, ell1: Ints, ell2: Ints, lmax: int) -> tuple[Ints, Floats]:
    """Return evenly spaced ℓ₃ ≥ ℓ₂ that close triangles, and how many triangles each stands for.

    Both have shape (ℓ₁, ℓ₂, ℓ₃). The count includes those with ℓ₂ and ℓ₃ exchanged, and is zero
    for the entries that are not needed.
    """
    first = ell1[:, None, None]
    second = ell2[:, None]
    lowest = np.maximum(second, first - second)
    lowest += (first + second + lowest + PARITIES.index(parity)) % 2
    highest = np.minimum(first + second, lmax)
    available = ((highest - lowest) // 2 + 1).clip(0)

    edges = available * np.arange(_THIRD_SIDES + 1) // _THIRD_SIDES
    middles = (edges[..., :-1] + edges[..., 1:]) // 2
    ell3 = np.minimum(lowest + 2 * middles, lmax)
    is_own_mirror = (lowest == second) & (edges[..., :-1] == 0) & (edges[..., 1:] > 0)
    return ell3, 2.0 * np.diff(edges) - is_own_mirror
