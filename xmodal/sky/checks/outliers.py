"""The check that a map could be one of the user's simulations, which need not be Gaussian."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import stdtrit

from xmodal.core.alm import band_edges, band_means
from xmodal.core.observables import UNDECLARED, Observables
from xmodal.core.types import Floats, Ints, Ranges
from xmodal.remarks import Remark, warning
from xmodal.sky.checks.diagnosis import hint_on_signs

_FALSE_ALARM_PROBABILITY = 1e-7  # of one band, if the logarithm of its power is Gaussian
_TAIL_OF_PEAKS = 1.5  # widens the upper limit, since one rare peak can double a sky's power
_TOLERANCE = 0.05  # in the logarithm of the power


def check_among_simulations(
    power: Floats,
    simulated: Floats,
    fields: Sequence[str],
    ranges: Ranges,
    label: str,
    observables: Observables = UNDECLARED,
) -> Iterator[Remark]:
    """Yield a warning for each field whose power in a map lies far outside that of simulations.

    The logarithm of the power is tested in each band of ℓ, and in its mean over the bands. Few
    simulations make the test weak: a deficit must be 15 times the scatter of 10, or 6 times that of
    100.

    Parameters
    ----------
    power, simulated
        Ĉ_ℓ of the map, shape (field, ℓ), and of each simulation, shape (sim, field, ℓ).
    label
        The name of the map, for the message.
    observables
        The spin of each field, which says whether a sign may be at fault.
    """
    limit = -stdtrit(len(simulated) - 1, _FALSE_ALARM_PROBABILITY) * np.sqrt(1 + 1 / len(simulated))
    for row, (field, (lmin, lmax)) in enumerate(zip(fields, ranges, strict=True)):
        edges = band_edges(lmin, lmax)
        reference = np.array([_log_power(sky[row], edges) for sky in simulated])
        departure = _log_power(power[row], edges) - reference.mean(axis=0)
        allowed = limit * reference.std(axis=0, ddof=1)
        allowed[departure > 0] *= _TAIL_OF_PEAKS
        excess = abs(departure) / np.maximum(allowed, _TOLERANCE)
        worst = excess.argmax()
        if excess[worst] <= 1:
            continue
        first_ell = [*edges[:-1], lmin][worst]
        last_ell = [*(edges[1:] - 1), lmax][worst]
        fact = (
            f"the power of {field} at ℓ = {first_ell}–{last_ell} is "
            f"{np.exp(departure[worst]):.2g} times that of the simulations, far outside their "
            "scatter, so the errors that they give do not hold for this map. Check that both have "
            f"the same units, spectra, noise and beam{hint_on_signs(observables.of(field))}."
        )
        yield warning("map-unlike-simulations", fact, label)


def _log_power(power: Floats, edges: Ints) -> Floats:
    """Return the logarithm of a spectrum in each band, and then a mean of those by their modes."""
    by_band = np.log(np.maximum(band_means(power, edges), np.finfo(float).tiny))
    return np.append(by_band, np.average(by_band, weights=np.diff(np.square(edges))))
