"""Mistakes that move fNL by many σ while each field's power stays about right."""

import itertools
from collections.abc import Sequence

import numpy as np

from xmodal.core.types import Bools, Floats, Ints
from xmodal.errors import InputError

_SIGNIFICANCE = 5.0
_VISIBLE_WINDOW = 0.05  # of the power at lmax; a mask's own effects can mimic less
_FAINTEST_POWER = 0.1  # of the beam's at lmin


def check_correlations(
    measured: Floats,
    expected: Floats,
    used: Bools,
    fields: Sequence[str],
    *,
    sky_fraction: float,
    label: str,
) -> list[str]:
    """Stop if a cross spectrum has the wrong sign, and warn if it is missing.

    `measured` and `expected` have shape (ℓ, field, field), and `used` (ℓ, field). One amplitude is
    fitted to each pair's correlation coefficient.
    """
    warnings = []
    for x, y in itertools.combinations(range(len(fields)), 2):
        ell = np.flatnonzero(used[:, x] & used[:, y] & (measured[:, x, x] * measured[:, y, y] > 0))
        found, wanted = (
            c[ell, x, y] / np.sqrt(c[ell, x, x] * c[ell, y, y]) for c in (measured, expected)
        )
        modes = (2 * ell + 1) * sky_fraction
        if (information := modes @ wanted**2) < _SIGNIFICANCE**2:
            continue
        amplitude, error = modes @ (wanted * found) / information, information**-0.5
        fact = f"{label}: the correlation of {fields[x]} and {fields[y]} is "
        fact += f"{amplitude:.2f} ± {error:.2f} of the spectra's"
        if amplitude < -max(0.3, 3 * error):
            raise InputError(
                f"{fact}; the map or the spectra have another sign convention than HEALPix's. If "
                "the map is as it should be, set data.check_power = false to go on regardless"
            )
        if amplitude < min(0.5, 1 - _SIGNIFICANCE * error):
            warnings.append(
                f"{fact}; check the sign of U (data.polarisation), and that both are of one sky."
            )
    return warnings


def check_pixel_window(
    measured: Floats,
    expected: Floats,
    signal: Floats,
    window: Floats,
    *,
    ell: Ints,
    beam: Floats,
    sky_fraction: float,
    label: str,
) -> list[str]:
    """Warn if one field's power at `ell` departs from `expected` as by one pixel `window`.

    `signal` is the part of `expected` that the window acts on. An overall factor is left free.
    """
    # Where the beam has damped the signal, what a mask brings in from larger scales outweighs it.
    is_clean = (beam**2 > _FAINTEST_POWER * beam[0] ** 2) | (sky_fraction == 1)
    modes = (2 * ell + 1) * sky_fraction / 2 * is_clean
    for power, cause in (
        (
            -2,
            "had no pixel window; if so, set experiment.pixel_window = false",
        ),
        (
            2,
            "had a pixel window that is not divided out; check experiment.pixel_window",
        ),
    ):
        shape = (window**power - 1) * signal / expected
        if np.abs(shape[is_clean]).max() < _VISIBLE_WINDOW:
            continue
        shape -= np.average(shape, weights=modes)
        information = float(modes @ shape**2)
        amplitude = modes @ (shape * measured / expected) / max(information, 1e-300)
        if 0.7 < amplitude < 1.3 and amplitude * information**0.5 > _SIGNIFICANCE:
            return [f"{label}: its power is as if it {cause}."]
    return []
