"""The gain of the user's weighting function, measured on simulated skies of one field at a time.

Such a sky is √P_ℓ u_ℓm, where P is the observed power of the field Y and u is white. The *gain* is
√C^XX ⟨ā^X u*⟩. For ā = C⁻¹a on the full sky, that is the inverse of the fields' correlation matrix.
"""

from dataclasses import replace
from math import comb
from typing import NamedTuple

import numpy as np

from xmodal.core.alm import cross_spectra, scale_fields, white_alm
from xmodal.core.covariance import Covariance
from xmodal.core.grids.grid import Grid
from xmodal.core.spectra import Spectra
from xmodal.core.types import Arrays, Complexes, Floats
from xmodal.sky.footprint import Footprint
from xmodal.sky.instrument import Instrument
from xmodal.sky.maps import synthesise
from xmodal.sky.masking import Masking
from xmodal.sky.user.function import WeightingFunction
from xmodal.sky.user.weights import mask_weight, weight_maps, wiener_weight


class FieldGain(NamedTuple):
    """What the function makes of skies that contain only one field of the sky model.

    Attributes
    ----------
    gain, power
        √C^XX ⟨ā^X u*⟩ and C^XX ⟨|ā^X|²⟩ for each field X in use, shape (ℓ, field).
    excess_over_mask, excess_over_wiener
        The `response_excess` if the function is taken to weight the sky as the field's mask does,
        or as a Wiener filter does. They are 1 for a field that is not in use.
    """

    gain: Floats
    power: Floats
    excess_over_mask: float = 1.0
    excess_over_wiener: float = 1.0

    def to_arrays(self) -> Arrays:
        """Return the values as named arrays, which a checkpoint can save."""
        return {name: np.asarray(value) for name, value in self._asdict().items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "FieldGain":
        """Rebuild the values from the result of `to_arrays`."""
        return cls(
            gain=arrays["gain"],
            power=arrays["power"],
            excess_over_mask=float(arrays["excess_over_mask"]),
            excess_over_wiener=float(arrays["excess_over_wiener"]),
        )


class LocalGain:
    """Sums of powers of maps p = ā(x) u(x), whose mean is the function's local weight W(x)."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._count = 0
        self._power_sums = np.zeros((3, grid.pixels))

    def add(self, weighted: Complexes, white: Complexes) -> None:
        """Add the map p of one sky, from its √C ā and its u, each of shape (lm,)."""
        maps = synthesise(np.stack([weighted, white]), ["weighted", "white"], self._grid)
        product = maps["weighted"] * maps["white"]
        for exponent, total in enumerate(self._power_sums, start=1):
            total += product**exponent
        self._count += 1

    def response_excess(self, assumed: Floats) -> float:
        """Return ⟨W³⟩ over ⟨W w²⟩³ / ⟨w³⟩², for an `assumed` local weight w.

        The first is the response of a bispectrum, and the second is that response as the
        reconstruction finds it from one leg. The ratio is 1 if W ∝ w, and larger otherwise.
        """
        mean = self._grid.mean
        first, second, third = self._power_sums
        # The sum of p p′ p″ over all sets of three different skies, by Newton's identities.
        triple_products = (first**3 - 3 * first * second + 2 * third) / 6
        response = mean(triple_products) / comb(self._count, 3)
        assumed = assumed.astype(float)
        one_leg = mean(first * assumed**2) / self._count
        if not one_leg:
            return np.inf
        return float(response * mean(assumed**3) ** 2 / one_leg**3)


def count_gain_skies(lmax: int) -> int:
    """Return the number of skies of each field on which the gain is measured."""
    return min(max(2048 // lmax, 8), 48)


def measure_gain(
    row: int,
    function: WeightingFunction,
    instrument: Instrument,
    footprint: Footprint,
    spectra: Spectra,
) -> FieldGain:
    """Measure the gain for the field in this `row` of the instrument's model.

    `spectra` are the estimator's. The skies have no noise in pixels and no filter, and do not
    depend on the analysis's seed.
    """
    model = instrument.model
    covariance = spectra.covariance
    field_count = len(covariance.fields)
    is_in_use = row < field_count
    deviation = deviation_in_use(covariance)
    amplitude = np.zeros((model.lmax + 1, len(model.fields)))
    amplitude[:, row] = np.sqrt(model.covariance[: model.lmax + 1, row, row])
    if is_in_use:  # the estimator's C_ℓ has the typical noise in place of the mean
        ell = np.flatnonzero(covariance.used[:, row])
        amplitude[ell, row] = deviation[ell, row] * model.beam[ell, row]

    sky_count = count_gain_skies(model.lmax)
    rng = np.random.default_rng(row)
    unfiltered = replace(instrument, filter=None)
    masking = replace(footprint.masking, precision=instrument.precision)
    local_gain = LocalGain(masking.grid)
    total = np.zeros((model.lmax + 1, field_count + 1, field_count + 1))
    for _ in range(sky_count):
        white = _unit_power_alm(rng, model.lmax)
        sky = scale_fields(amplitude, np.repeat(white, len(model.fields), axis=0))
        weighted = scale_fields(deviation, _observe(sky, unfiltered, masking, function))
        total += cross_spectra(np.vstack([weighted, white]))
        if is_in_use:
            white_in_range = scale_fields(covariance.used[:, [row]].astype(float), white)
            local_gain.add(weighted[row], white_in_range[0])

    mean = total / sky_count
    measured = FieldGain(gain=mean[:, :-1, -1], power=mean.diagonal(axis1=1, axis2=2)[:, :-1])
    if not is_in_use:
        return measured
    field = model.fields[row]
    return measured._replace(
        excess_over_mask=local_gain.response_excess(mask_weight(footprint, field)),
        excess_over_wiener=local_gain.response_excess(wiener_weight(footprint, spectra, field)),
    )


def deviation_in_use(covariance: Covariance) -> Floats:
    """Return √C^XX in µK where each field is in use, and zero elsewhere; shape (ℓ, field)."""
    power = covariance.matrix.diagonal(axis1=1, axis2=2)
    return np.sqrt(np.where(covariance.used, power, 0))


def _unit_power_alm(rng: np.random.Generator, lmax: int) -> Complexes:
    """Draw one white field whose power is exactly 1 at each ℓ, shape (1, lm)."""
    white = white_alm(rng, 1, lmax)
    return scale_fields(cross_spectra(white)[:, 0] ** -0.5, white)


def _observe(
    sky: Complexes, instrument: Instrument, masking: Masking, function: WeightingFunction
) -> Complexes:
    """Return the function's ā, shape (field in use, lm), for the maps of a `sky` (field, lm)."""
    maps = masking.observed_maps(instrument.make_maps(sky), overwrite=True)
    return weight_maps(function, maps, masking)
