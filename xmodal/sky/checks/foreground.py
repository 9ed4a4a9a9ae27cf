"""The checks of a foreground map. It has no expected power, but it is a part of the data."""

import numpy as np

from xmodal.core.types import Floats
from xmodal.remarks import Level, Remark, note, warning
from xmodal.sky.model import SkyModel

# The power of a foreground over that of the signal and the noise.
_IMPOSSIBLE_SHARE = 10
_DOUBTFUL_SHARE = 0.5
_NEGLIGIBLE_SHARE = 1e-6


def check_foreground_power(power: Floats, model: SkyModel, label: str, key: str) -> list[Remark]:
    """Return one remark on the share of the assumed power that a foreground has.

    The share of a field is Ĉ_ℓ / (S_ℓ + N_ℓ), averaged over all (ℓ, m) in use. The remark is an
    error if the data cannot contain so much, and a warning if a wrong unit or map is likely.

    Parameters
    ----------
    power
        The foreground's beam-deconvolved Ĉ_ℓ / ⟨m²⟩, shape (field, ℓ).
    label, key
        The name of the map, and the table of the analysis file that names it.
    """
    shares = _shares_of_power(power, model)
    listed = ", ".join(f"{share:.2g} in {field}" for field, share in shares.items())
    finding = f"its power over that of the assumed signal plus noise is {listed}"
    largest = np.max(list(shares.values()))
    suspect = model.observables.of(max(shares, key=shares.__getitem__))
    units = f"that {suspect.name} is in its declared unit {suspect.unit!r}"
    signal = "signal"
    if suspect.is_temperature:
        units = f"{key}.units"
        signal = "CMB"
    if not largest < _IMPOSSIBLE_SHARE:  # which includes NaN
        fact = (
            f"{finding}, more than the data can contain; check {units}, and that the map has "
            "the beam of the data and is what they have left of the foreground. If it is as it "
            "should be, set data.check_power = false to go on regardless"
        )
        return [Remark(Level.ERROR, "foreground-too-bright", fact, label)]
    if largest > _DOUBTFUL_SHARE:
        fact = (
            f"{finding}. Check {units}, and that it has no {signal} and no noise in it. The "
            "errors allow for so bright a foreground only if its power is in experiment.noise or "
            "theory.spectra."
        )
        return [warning("foreground-bright", fact, label)]
    if largest < _NEGLIGIBLE_SHARE:
        fact = (
            f"{finding}, so it gives no bias; check {units}, and that it is not empty on the "
            "unmasked sky."
        )
        return [warning("foreground-faint", fact, label)]
    return [note("foreground-power", f"{finding}.", label)]


def _shares_of_power(power: Floats, model: SkyModel) -> dict[str, float]:
    """Return by field the mean of `power` (field, ℓ) over the model's, among the (ℓ, m) in use."""
    expected = model.spectra().covariance.matrix
    shares = {}
    for row, (field, (lmin, lmax)) in enumerate(zip(model.used_fields, model.ranges, strict=True)):
        ell = np.arange(lmin, lmax + 1)
        ratio = power[row, ell] / expected[ell, row, row]
        shares[field] = float(np.average(ratio, weights=2 * ell + 1))
    return shares
