"""Local bispectra that mix the adiabatic mode ζ with the CDM isocurvature mode S = δ_c − ¾ δ_γ.

With I, J and K each one of the two modes, and P the spectrum of ζ on every leg,

    B^{IJK} = (6/5) [f^{I,JK} P₂P₃ + f^{J,KI} P₃P₁ + f^{K,IJ} P₁P₂],   f^{I,JK} = f^{I,KJ}.

That makes six amplitudes, of which f^{ζ,ζζ} is the local fNL. On large scales the temperature is
−ζ/5 − (2/5) S Ω_c/Ω_m.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmodal.theory.cosmology import Cosmology
from xmodal.theory.primordial.radial import radii, shared_radial_transform
from xmodal.theory.primordial.separable import (
    COMPRESSION_TOLERANCE,
    Integrand,
    Trial,
    converge,
    fisher_metric,
    integrate,
)
from xmodal.theory.template import SeparableTemplate
from xmodal.theory.transfer import DEFAULT_RESOLUTION, Resolution, scalar_transfers

# The rows of `Transfers.power_legs` that are k² and k² P.
_WITHOUT_POWER = 0
_WITH_POWER = 3


class _Leg(NamedTuple):
    """One leg of the bispectrum: its mode, "a" or "i", and its row of `Transfers.power_legs`."""

    mode: str
    row: int


def mixed_template(
    modes: str,
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
    *,
    resolution: Resolution = DEFAULT_RESOLUTION,
    tolerance: float = COMPRESSION_TOLERANCE,
) -> SeparableTemplate:
    """Return the template of one local adiabatic or isocurvature amplitude, at f^{I,JK} = 1.

    The bispectrum is (6/5) P₂P₃ with the mode I on the first leg and J and K on the others, summed
    over the distinct orderings of the legs.

    Parameters
    ----------
    modes
        The three letters I, J and K, each "a" for adiabatic or "i" for isocurvature.
    fields
        T, E or both.
    resolution
        The fineness of the first grids, which are refined until the result converges.
    tolerance
        The share of its norm that the template may lose when it is compressed over ℓ.
    """
    legs = [
        _Leg(modes[0], _WITHOUT_POWER),
        _Leg(modes[1], _WITH_POWER),
        _Leg(modes[2], _WITH_POWER),
    ]
    distinct_legs = sorted(set(legs))
    core = np.zeros((len(distinct_legs),) * 3)
    for position in itertools.permutations(distinct_legs.index(leg) for leg in legs):
        core[position] = 6 / 5

    def integrate_at(resolution: Resolution) -> Trial:
        """Do the radial integral on the grids of one resolution."""
        adiabatic = scalar_transfers(cosmology, lmax, resolution)
        grid = radii(adiabatic, resolution, 0.0)
        radial_by_mode = {}  # each of shape (field, radius, row of `power_legs`, ℓ)
        for mode in set(modes):
            transfers = scalar_transfers(cosmology, lmax, resolution, isocurvature=mode == "i")
            radial_by_mode[mode] = shared_radial_transform(
                transfers, fields, transfers.power_legs, grid
            )
        radial = np.stack(
            [radial_by_mode[leg.mode][:, :, leg.row] for leg in distinct_legs], axis=2
        )
        return integrate([Integrand(core, grid.weight, radial)], adiabatic, fields)

    metric = fisher_metric(scalar_transfers(cosmology, lmax, resolution), fields)
    return SeparableTemplate({"even": converge(integrate_at, metric, resolution, tolerance)})
