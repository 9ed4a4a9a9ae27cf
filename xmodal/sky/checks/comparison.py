"""A sky of the user's, compared with the model that the analysis assumes."""

from collections.abc import Mapping

import numpy as np

from xmodal.core.grids.pixels import Pixelisation
from xmodal.core.types import POLARISATION, Floats
from xmodal.remarks import Remark, warning
from xmodal.sky.beam import pixel_window
from xmodal.sky.checks.binned_power import FieldModel
from xmodal.sky.checks.power import check_correlations, check_pixel_window, check_power
from xmodal.sky.instrument import Instrument
from xmodal.sky.masking import Masking
from xmodal.sky.model import SkyModel

_MOST_ZEROS = 0.02  # of the unmasked pixels; no observed sky is exactly zero in so many
_LEAST_TRANSFER = 0.4
_TELLING = 10  # signal over noise, at which a sky with signal cannot be taken for one without
_MOST_MISFIT = 3  # χ² per pixel


def find_zeros(masking: Masking, maps: Mapping[str, Floats]) -> str:
    """What is wrong with maps that are empty or already masked; nothing for any others."""
    for field in masking.fields:
        zero = maps[field] == 0 if field in maps else (maps["Q"] == 0) & (maps["U"] == 0)
        if field in masking.masks:
            zero = zero[masking.masks[field] > 0]
        if (share := np.count_nonzero(zero) / zero.size) > _MOST_ZEROS:
            return (
                f"{share:.0%} of the unmasked pixels of {field} are exactly zero, as in a map that "
                "is empty or already masked; give that mask as experiment.mask, or set "
                "data.check_power = false to go on regardless"
            )
    return ""


def check_misfit(misfit: float, simulated: float, label: str) -> list[Remark]:
    """A warning if optimal weighting has left far more χ² per pixel than the model allows."""
    if misfit <= _MOST_MISFIT * max(simulated, 1):
        return []
    return [
        warning(
            "excess-small-scale-power",
            f"it has {misfit:.2g} times the small-scale power that the model allows. Optimal "
            "weighting takes that for signal at the edges of the mask, so sigma may be too small; give "
            "the real noise, beam and spectra beyond lmax, or your own simulations.",
            label,
        )
    ]


def mean_power(spectra: Floats, mask_overlaps: Floats) -> Floats:
    """Ĉ_ℓ / ⟨m²⟩, shape (field, ℓ), from the `spectra` (ℓ, field, field) of a masked sky."""
    return spectra.diagonal(axis1=1, axis2=2).T / np.c_[mask_overlaps.diagonal()]


def null_fault(power: Floats, instrument: Instrument, label: str) -> str:
    """What is wrong with a sky of this `power` (field, ℓ), if `data.null` would explain it."""
    spectra = instrument.model.spectra()
    signal, noise = spectra.signal.diagonal(axis1=1, axis2=2).T, spectra.noise.T
    telling = spectra.covariance.used.T & (signal > _TELLING * noise) & (noise > 0)
    expected = signal + noise if instrument.is_null else noise
    if not telling.any() or not 1 / 3 < np.median(power[telling] / expected[telling]) < 3:
        return ""
    if instrument.is_null:
        return f"{label}: it holds the signal, but data.null says that it holds noise alone"
    return f"{label}: it has the power of the noise alone; for a null test, set data.null = true"


def undo_filter(spectra: Floats, transfer: Floats, expected: Floats) -> Floats:
    """Ĉ_ℓ as it would be unfiltered, given the share of power (ℓ, field) that a filter leaves.

    Where little is left there is nothing to check, so the `expected` spectra stand in.
    """
    root = np.sqrt(np.where(transfer > _LEAST_TRANSFER, transfer, np.nan))
    undone = spectra / (root[:, :, None] * root[:, None, :])
    return np.where(np.isnan(undone), expected, undone)


def field_models(model: SkyModel, mask_overlaps: Floats) -> list[FieldModel]:
    """What the checks of anisotropy take of each field in use."""
    spectra = model.spectra()
    return [
        FieldModel(name, spectra.signal[:, x, x], spectra.noise[:, x], *own, mask_overlaps[x, x])
        for x, (name, own) in enumerate(zip(spectra.fields, spectra.ranges, strict=True))
    ]


def compare_spectra(
    spectra: Floats,
    model: SkyModel,
    mask_overlaps: Floats,
    label: str,
    pixelisation: Pixelisation | None,
) -> list[Remark]:
    """Warnings on Ĉ_ℓ that departs from the model's; an `InputError` if it does so grossly.

    The `pixelisation` is that of the first field's map, if it has one.
    """
    fields, fractions = model.used_fields, mask_overlaps.diagonal().tolist()
    covariance, power = model.spectra().covariance, mean_power(spectra, mask_overlaps)
    expected = covariance.matrix.diagonal(axis1=1, axis2=2).T
    beam = model.beam[: model.lmax + 1, : len(fields)].T
    warnings = []
    if pixelisation:
        low, high = model.ranges[0]
        ell = np.arange(low, high + 1)
        window = pixel_window(pixelisation, high, polarised=fields[0] in POLARISATION)
        curves = power[0, ell], expected[0, ell], model.signal[ell, 0, 0], window[ell]
        warnings += check_pixel_window(
            *curves, ell=ell, beam=beam[0, ell], sky_fraction=fractions[0], label=label
        )
    warnings += check_power(
        power, expected, fields, model.ranges, sky_fraction=fractions, label=label, beam=beam
    )
    shared = covariance.matrix * mask_overlaps  # two fields are correlated where both are seen
    return warnings + check_correlations(
        spectra, shared, covariance.used, fields, sky_fraction=min(fractions), label=label
    )
