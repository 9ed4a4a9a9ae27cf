"""How the score of a narrower analysis varies, by itself and together with the whole one's.

Each function gives the covariance of the two scores of every template, shape (template, 2, 2),
with the whole analysis first. `weights` (template, β) give the scores from a flattened β.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmodal.core.basis import Basis
from xmodal.core.expansion.gram import cross_gram
from xmodal.core.spectra import Spectra
from xmodal.core.types import Arrays, Floats
from xmodal.modal.calibration.variance import IN_CUTS
from xmodal.modal.layout import Layout


class Scores(NamedTuple):
    """Those of some templates in one analysis, and their `variance` (template,)."""

    layout: Layout
    basis: Basis
    spectra: Spectra
    weights: Floats
    variance: Floats


def predicted_covariance(whole: Scores, cut: Scores, rows: Sequence[int]) -> Floats:
    """By the patches of the sky's coverage; exact on the full sky. `rows` are the cut's fields."""
    shared, ell = np.zeros(len(cut.weights)), slice(cut.basis.covariance.lmax + 1)
    ours, theirs = (
        own.layout.unpad(own.weights.reshape(-1, *own.layout.shape)) for own in (cut, whole)
    )
    patches = zip(cut.spectra.patches(), whole.spectra.patches(), strict=True)
    for (area, gain, _), (_, whole_gain, covariance) in patches:
        weight = gain @ covariance[ell, rows] @ whole_gain[ell].mT
        for parity in ours.keys() & theirs.keys():
            legs = cut.basis.filters, cut.layout.modes[parity]
            tau = cross_gram(*legs, whole.basis.filters[:, ell], whole.layout.modes[parity], weight)
            shared += 6 * area * np.einsum("tn,tn->t", ours[parity] @ tau, theirs[parity])
    return np.moveaxis(np.array([[whole.variance, shared], [shared, cut.variance]]), -1, 0)


def simulated_covariance(
    pools: Sequence[Arrays], name: str, whole_weights: Floats, weights: Floats
) -> Floats:
    """From the `pool_samples` "beta" of the whole analysis, and the fewer ones `name` of the cut.

    What the cut's score shares with the whole one takes its variance from all samples.
    """

    def scores(key: str, own: Floats) -> Floats:
        return np.array([pool[key].reshape(len(pool[key]), -1) @ own.T for pool in pools])

    every, cut = scores("beta", whole_weights), scores(name, weights)
    variance, whole = np.mean(every**2, axis=(0, 1)), every[:, IN_CUTS]
    slope = np.sum(cut * whole, axis=(0, 1)) / np.sum(whole**2, axis=(0, 1))
    rest, shared = np.mean((cut - slope * whole) ** 2, axis=(0, 1)), slope * variance
    return np.moveaxis(np.array([[variance, shared], [shared, slope * shared + rest]]), -1, 0)


def shift_errors(covariance: Floats, whole_response: Floats, response: Floats) -> Arrays:
    """The "sigma" of the cut's amplitudes, and the "sigma_shift" of those less the whole ones."""
    difference = np.stack([-1 / whole_response, 1 / response], axis=1)
    shift = np.einsum("ti,tij,tj->t", difference, covariance, difference)
    return {"sigma": np.sqrt(covariance[:, 1, 1]) / response, "sigma_shift": np.sqrt(shift.clip(0))}
