"""The response of one leg of a bispectrum to a mask or a filter, as a function of its ℓ.

If the other two legs have high multipoles, they take nothing from the mask m but its square. With
O the treatment of a map, the response is then the cross spectrum of Og with m²g / ⟨m³⟩ for Gaussian
skies g, over C_ℓ. The reconstruction divides by it. The skies are those of the first rounds.
"""

from collections.abc import Sequence

import numpy as np

from xmodal.core.alm import cross_spectra
from xmodal.core.types import Complexes, Floats
from xmodal.modal.calibration.sky_pairs import SAVED_PAIRS, ObservedPair
from xmodal.sky.model import SkyModel
from xmodal.sky.weighting import Weighting

_LEAST_RESPONSE = 0.05  # what a filter removes is not made up for beyond this
_MOST_PAIRS = 32


def count_leg_pairs(lmax: int) -> int:
    """Return the number of pairs of skies that the response of one leg is averaged over."""
    return min(max(2048 // lmax, SAVED_PAIRS), _MOST_PAIRS)


def leg_power(skies: Complexes, pair: ObservedPair, weighting: Weighting) -> Floats:
    """Sum the spectrum of Og with m²g / ⟨m³⟩ over two `skies` g, observed as `pair`; (field, ℓ).

    It is NaN if the weighting is not predictable, since no factor on each leg then describes it.
    """
    if not weighting.is_predictable:
        return np.full(weighting.inverse_beam.T.shape, np.nan)
    first = pair.modulated if weighting.has_binary_weights else weighting.modulate(skies[0], 2)
    second = weighting.modulate(skies[1], 2)

    field_count = skies.shape[1]  # any further rows are those of subsets of the fields
    total = np.zeros(weighting.inverse_beam.shape)
    for observed, modulated in ((pair.first, first), (pair.second, second)):
        spectra = cross_spectra(np.vstack([observed[:field_count], modulated[:field_count]]))
        total += spectra.diagonal(offset=field_count, axis1=1, axis2=2)
    return total.T


def leg_response(sums: Sequence[Floats], model: SkyModel) -> Floats:
    """Return the factor t_ℓ by which a leg responds beyond the sky fraction, shape (field, ℓ).

    `sums` add up to the `leg_power` of all `count_leg_pairs`. Outside the ranges in use the factor
    is 1. Within them it is NaN if the sums are.
    """
    covariance = model.spectra().covariance
    power_in_use = np.where(covariance.used, covariance.matrix.diagonal(axis1=1, axis2=2), 0.0)
    expected = 2 * count_leg_pairs(model.lmax) * power_in_use.T
    measured = np.sum(sums, axis=0)
    ratio = np.divide(measured, expected, out=np.ones_like(expected), where=expected > 0)
    return ratio.clip(_LEAST_RESPONSE)
