"""Local bispectra that mix the adiabatic mode ζ with the CDM isocurvature mode S = δ_c − ¾ δ_γ.

With I, J and K each one of the two modes, and P the spectrum of ζ on every leg,

    B^{IJK} = (6/5) [f^{I,JK} P₂P₃ + f^{J,KI} P₃P₁ + f^{K,IJ} P₁P₂],   f^{I,JK} = f^{I,KJ}.

That makes six amplitudes, of which f^{ζ,ζζ} is the local fNL. On large scales the temperature is
−ζ/5 − (2/5) S Ω_c/Ω_m.
"""

import itertools
from collections.abc import Sequence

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

ISOCURVATURE_SHAPES = {
    f"isocurvature-{first}-{pair}": first + pair for first in "ai" for pair in ("aa", "ai", "ii")
}
"""The modes I, J and K of each shape: "a" is adiabatic, and "i" isocurvature."""


def mixed_template(
    modes: str,
    cosmology: Cosmology,
    fields: Sequence[str],
    lmax: int,
    *,
    resolution: Resolution = DEFAULT_RESOLUTION,
    tolerance: float = COMPRESSION_TOLERANCE,
) -> SeparableTemplate:
    """The template of f^{I,JK} = 1 for `modes` IJK, and `fields` among T and E."""
    legs = list(zip(modes, (0, 3, 3), strict=True))  # the mode, and the row of `power_legs`
    distinct = sorted(set(legs))
    core = np.zeros((len(distinct),) * 3)
    for order in itertools.permutations(map(distinct.index, legs)):
        core[order] = 6 / 5

    def attempt(resolution: Resolution) -> Trial:
        adiabatic = scalar_transfers(cosmology, lmax, resolution)
        grid, radial = radii(adiabatic, resolution, 0.0), {}
        for mode in set(modes):
            own = scalar_transfers(cosmology, lmax, resolution, isocurvature=mode == "i")
            radial[mode] = shared_radial_transform(own, fields, own.power_legs, grid)
        used = np.stack([radial[mode][:, :, row] for mode, row in distinct], axis=2)
        return integrate([Integrand(core, grid.weight, used)], adiabatic, fields)

    metric = fisher_metric(scalar_transfers(cosmology, lmax, resolution), fields)
    return SeparableTemplate({"even": converge(attempt, metric, resolution, tolerance)})
