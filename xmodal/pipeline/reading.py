"""A sky of the user's: read, treated like all others, and compared with the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xmodal.core.alm import cross_spectra
from xmodal.core.coverage import Coverage
from xmodal.core.types import Complexes, Floats
from xmodal.errors import InputError
from xmodal.io.checkpoints import Arrays
from xmodal.pipeline.observatory import Observatory
from xmodal.pipeline.sources import SkyFile
from xmodal.sky.beam import pixel_window
from xmodal.sky.guard import check_power
from xmodal.sky.healpix import POLARISATION
from xmodal.sky.observer import Observer
from xmodal.sky.subtle import check_correlations, check_pixel_window

_MOST_ZEROS = 0.02  # of the unmasked pixels; no observed sky is exactly zero in so many


@dataclass(frozen=True)
class Reading:
    """A sky's beam-deconvolved `alm` (field, lm) in µK, and its Ĉ_ℓ / ⟨m²⟩ (field, ℓ) in µK².

    `fault` describes a gross mismatch with the model, or is empty. It is kept even where the check
    is off, for a later run that turns it on.
    """

    alm: Complexes
    power: Floats
    notes: Sequence[str]
    warnings: Sequence[str]
    fault: str

    def summary(self) -> Arrays:
        """All but the multipoles."""
        texts = {
            name: np.array(getattr(self, name), str) for name in ("notes", "warnings", "fault")
        }
        return {"power": self.power, **texts}


def take_reading(
    observatory: Observatory, sky: SkyFile, *, check: bool, threads: int = 1
) -> Reading:
    """Read one sky. With `check`, a gross mismatch with the model is an `InputError`."""
    alm, notes, fault = _multipoles(observatory, sky, threads)
    spectra = cross_spectra(alm)
    power = spectra.diagonal(axis1=1, axis2=2).T / np.c_[observatory.mask_overlaps.diagonal()]
    try:
        warnings = [] if fault else _compare(observatory, spectra, power, sky)
    except InputError as error:
        # What was assumed in reading the file is often the cause.
        warnings, fault = [], " Note, ".join([f"{error}.", *sky.notes])
    if check and fault:
        raise InputError(fault)
    return Reading(alm, power, notes, warnings, fault)


def _multipoles(
    observatory: Observatory, sky: SkyFile, threads: int
) -> tuple[Complexes, Sequence[str], str]:
    model, footprint = observatory.model, observatory.footprint
    if sky.kind == "alms" or footprint is None:
        alm, notes = sky.read_alm(model.used_fields, [high for _, high in model.ranges])
        return observatory.treat(alm, threads=threads), notes, ""
    maps, where = sky.read_maps(model.used_fields), f"{sky.table}.maps: {sky.name}"
    try:
        alm = footprint.observer.observe(maps.components, threads=threads)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    fault = _find_zeros(footprint.observer, maps.components)
    return observatory.deconvolve(alm), maps.notes, fault and f"{where}: {fault}"


def _find_zeros(observer: Observer, maps: Mapping[str, Floats]) -> str:
    for field in observer.fields:
        zero = maps[field] == 0 if field in maps else (maps["Q"] == 0) & (maps["U"] == 0)
        if field in observer.masks:
            zero = zero[observer.masks[field] > 0]
        if (share := np.count_nonzero(zero) / zero.size) > _MOST_ZEROS:
            return (
                f"{share:.0%} of the unmasked pixels of {field} are exactly zero, as in a map that "
                "is empty or already masked; give that mask as experiment.mask, or set "
                "data.check_power = false to go on regardless"
            )
    return ""


def _compare(observatory: Observatory, spectra: Floats, power: Floats, sky: SkyFile) -> list[str]:
    model, overlaps, label = observatory.model, observatory.mask_overlaps, sky.label
    fields, fractions = model.used_fields, overlaps.diagonal().tolist()
    covariance = model.spectra(Coverage.uniform(len(fields))).covariance
    expected = covariance.matrix.diagonal(axis1=1, axis2=2).T
    beam = model.beam[: model.lmax + 1, : len(fields)].T
    warnings = []
    if sky.nside:
        low, high = model.ranges[0]
        ell = np.arange(low, high + 1)
        window = pixel_window(sky.nside, high, polarised=fields[0] in POLARISATION)
        warnings += check_pixel_window(
            power[0, ell], expected[0, ell], model.signal[ell, 0, 0], window[ell], ell=ell,
            beam=beam[0, ell], sky_fraction=fractions[0], label=label,
        )  # fmt: skip
    warnings += check_power(
        power, expected, fields, model.ranges, sky_fraction=fractions, label=label, beam=beam
    )
    # Two fields are correlated only where both are seen.
    return warnings + check_correlations(
        spectra, covariance.matrix * overlaps, covariance.used, fields,
        sky_fraction=min(fractions), label=label,
    )  # fmt: skip
