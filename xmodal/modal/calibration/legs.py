"""The response of one leg of a bispectrum to a mask or a filter, as a function of its ℓ.

If the other two legs have high multipoles, they take nothing from the mask m but its square. With
O the treatment of a map, the response is then the cross spectrum of Og with m²g / ⟨m³⟩ for Gaussian
skies g, over C_ℓ. The reconstruction divides by it.
"""

from collections.abc import Sequence

import numpy as np

from xmodal.core.alm import cross_spectra
from xmodal.core.covariance import square_root
from xmodal.core.types import Floats
from xmodal.modal.simulation import LEGS, fixed_power_alm, generator
from xmodal.sky.instrument import Instrument
from xmodal.sky.model import SkyModel
from xmodal.sky.weighting import Weighting

_LEAST_RESPONSE = 0.05  # what a filter removes is not made up for beyond this


def summed_leg_power(
    numbers: Sequence[int], instrument: Instrument, weighting: Weighting
) -> Floats:
    """Sum the spectrum of Og with m²g / ⟨m³⟩ over the skies g with these `numbers`; (field, ℓ).

    It is NaN if the weighting is not predictable, since no factor on each leg then describes it.
    """
    if not weighting.is_predictable:
        return np.full(weighting.inverse_beam.T.shape, np.nan)
    root = square_root(instrument.model.covariance)
    weighting = weighting.without_subsets()
    total = np.zeros(weighting.inverse_beam.shape)
    for number in numbers:
        sky = fixed_power_alm(root, generator(0, number, LEGS))
        observed = weighting.observe(instrument, sky)
        spectra = cross_spectra(np.vstack([observed, weighting.modulate(sky, 2)]))
        total += spectra.diagonal(offset=len(observed), axis1=1, axis2=2)
    return total.T


def leg_response(sums: Sequence[Floats], sky_count: int, model: SkyModel) -> Floats:
    """Return the factor t_ℓ by which a leg responds beyond the sky fraction, shape (field, ℓ).

    `sums` are results of `summed_leg_power`, of `sky_count` skies in all. Outside the ranges in use
    the factor is 1. Within them it is NaN if the sums are.
    """
    covariance = model.spectra().covariance
    power_in_use = np.where(covariance.used, covariance.matrix.diagonal(axis1=1, axis2=2), 0.0)
    expected = sky_count * power_in_use.T
    measured = np.sum(sums, axis=0)
    ratio = np.divide(measured, expected, out=np.ones_like(expected), where=expected > 0)
    return ratio.clip(_LEAST_RESPONSE)
