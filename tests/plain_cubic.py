"""The cubic form written plainly, with whole maps from ducc0, to check the fast path against."""

import ducc0
import numpy as np

from xmodal.core.alm import alm_indices
from xmodal.core.modes import Modes
from xmodal.core.types import Complexes, Floats


def plain_cubic_form(alm: Complexes, filters: Floats, modes: Modes) -> Floats:
    """β of one sky, shape (mode,), from `alm` (field, lm) and `filters` (leg, ℓ)."""
    lmax = filters.shape[1] - 1
    rings, points = 3 * lmax // 2 + 1, ducc0.fft.good_size(3 * lmax + 1, True)
    area = ducc0.misc.GL_weights(rings, points)[:, None]
    filtered = filters[:, alm_indices(lmax)[0]] * alm[modes.leg_field]
    beta = np.zeros(len(modes), complex)
    for terms in modes.terms:
        maps = {
            spin: [_spin_map(leg, -spin, lmax, rings, points) for leg in filtered]
            for spin in set(terms.spins)
        }
        for mode, legs, weight in zip(terms.mode, terms.legs, terms.weight, strict=True):
            x, y, z = (maps[spin][leg] for spin, leg in zip(terms.spins, legs, strict=True))
            beta[mode] += weight * np.sum(area * x * y * z)
    return beta.real if modes.parity == "even" else beta.imag


def _spin_map(alm: Complexes, spin: int, lmax: int, rings: int, points: int) -> Complexes:
    """Σ a_ℓm ₛY_ℓm on the Gauss–Legendre grid."""
    parts = ducc0.sht.synthesis_2d(
        alm=alm[None],
        spin=abs(spin),
        lmax=lmax,
        geometry="GL",
        ntheta=rings,
        nphi=points,
        mode="GRAD_ONLY" if spin else "STANDARD",
        nthreads=1,
    )
    if spin == 0:
        return parts[0]
    positive = -(parts[0] + 1j * parts[1])
    return positive if spin > 0 else (-1) ** spin * positive.conj()
