"""Warnings on values, and on gaps in the analysis, that could be meant but seldom are."""

from collections.abc import Iterator

import numpy as np

from xmodal.analysis.file import for_field
from xmodal.analysis.keys import Keys
from xmodal.core.types import CMB_FIELDS, POLARISATION, Floats
from xmodal.io.tables.conventions import cmb_ratios
from xmodal.remarks import Remark, warning

_NARROWEST_BEAM = 0.2  # arcmin; in radians it would be 11°
_LOWEST_NOISE = 0.1  # µK arcmin
_NO_NOISE = 1e-18  # µK², with which some tables are padded
_CAMB_DEFAULTS = {
    "ombh2": ("0.022",),
    "omch2": ("0.12",),
    "As": ("2e-9",),
    "ns": ("0.96",),
    "tau": ("0, with no reionisation", "zrei", "Reionization", "optical_depth", "redshift"),
}
_WITHOUT = {
    "beam": ("no beam", "0"),
    "noise": ("no noise", "0"),
    "mask": ("the whole sky", "a mask of ones"),
    "hits": ("even noise", "a map of ones"),
}


def doubt_keys(keys: Keys) -> Iterator[Remark]:
    """Those that the keys alone give cause for."""
    yield from _missing_parameters(keys)
    yield from _fields_left_out(keys)
    for field in keys.names:
        beam, noise = (
            for_field(own, field) for own in (keys.experiment.beam, keys.experiment.noise)
        )
        if beam and beam.value and beam.value < _NARROWEST_BEAM:
            yield warning(
                "narrow-beam",
                f"experiment.beam = {beam.value:g} is read as a FWHM in arcmin. If it is in "
                f"radians, give {np.degrees(beam.value) * 60:.4g}, or if in degrees, "
                f"{beam.value * 60:.4g}.",
            )
        if field in CMB_FIELDS and noise and noise.value and noise.value < _LOWEST_NOISE:
            yield warning(
                "low-noise",
                f"experiment.noise = {noise.value:g} is read in µK arcmin, and is below that of "
                "any survey. If it is in K, in µK radians or an N_ℓ, convert it to that unit.",
            )


def doubt_noise(
    field: str, used: tuple[int, int], noise: Floats, beam: Floats, *, is_stated: bool
) -> Iterator[Remark]:
    """Of an N_ℓ from a file. `is_stated` tells whether it is known to be deconvolved or not."""
    if gap := _zeros(noise * (noise > _NO_NOISE * (field in CMB_FIELDS)), used):
        yield warning(
            "noise-is-zero",
            f"experiment.noise: the noise of {field} is zero {gap}, as in a table that is padded. "
            f"Those multipoles count as noiseless; if they are not measured, leave them out by "
            f"lmin or lmax in fields.{field}.",
        )
    middle, high = (used[0] + used[1]) // 2, used[1]
    if not is_stated and min(noise[middle], beam[high]) > 0:
        rise, fall = (
            np.log(noise[high] / noise[middle] + 1e-300),
            2 * np.log(beam[middle] / beam[high]),
        )
        if fall > 0.05 and rise > 0.5 * fall:
            yield warning(
                "noise-looks-deconvolved",
                f"experiment.noise: the noise of {field} rises with ℓ as if it were already "
                "beam-deconvolved, but is divided by the beam again. Set experiment.noise"
                ".deconvolved to true, or to false if it is that of the maps.",
            )


def doubt_signal(
    field: str, used: tuple[int, int], power: Floats, *, is_cmb: bool
) -> Iterator[Remark]:
    """Of a C_ℓ from a file. With `is_cmb`, the templates come from a cosmology."""
    if field in ("T", "E") and (gap := _zeros(power, used)):
        yield warning(
            "spectrum-is-zero",
            f"theory.spectra: {field * 2} is zero {gap}, as in a table that is padded; give a "
            f"longer one, or change lmin or lmax in fields.{field}.",
        )
    ratios = cmb_ratios(power, field * 2) if is_cmb and field in ("T", "E") else []
    if ratios and not 0.5 < (ratio := float(np.median(ratios))) < 2:
        yield warning(
            "spectrum-unlike-cmb",
            f"theory.spectra: {field * 2} is about {ratio:.2g} times that of the CMB, but the "
            "templates are the CMB's; check its form, its units and its factor of ℓ and 2π.",
        )


def _zeros(values: Floats, used: tuple[int, int]) -> str:
    """Where a curve is zero in its range, in words."""
    ell = np.arange(used[0], used[1] + 1)
    zero = ell[values[ell] == 0]
    if not zero.size:
        return ""
    return f"at {zero.size} multipole{'s' * (zero.size > 1)} from ell = {zero[0]} to {zero[-1]}"


def _missing_parameters(keys: Keys) -> Iterator[Remark]:
    if keys.theory.cosmology is None:
        return
    given = {name.rpartition(".")[2] for name in keys.theory.cosmology}
    missing = [
        f"{name} = {value}"
        for name, (value, *others) in _CAMB_DEFAULTS.items()
        if given.isdisjoint([name, *others])
    ]
    if missing:
        yield warning(
            "cosmology-incomplete",
            f"theory.cosmology leaves out parameters, so CAMB takes {', '.join(missing)}. Give "
            'them, or start from the catalog with name = "planck2018".',
        )


def _fields_left_out(keys: Keys) -> Iterator[Remark]:
    experiment = keys.experiment

    def has(key: str, field: str) -> bool:
        is_shared = field in POLARISATION and key not in ("beam", "noise")  # as Q and U are
        return any(
            for_field(getattr(experiment, key), f) for f in (POLARISATION if is_shared else [field])
        )

    for key, (default, explicit) in _WITHOUT.items():
        kinds = (key, "variance") if key in ("noise", "hits") else (key,)
        named = [f for f in keys.names if any(has(kind, f) for kind in kinds)]
        left = [f for f in keys.names if f not in named]
        if key == "hits":  # a field without noise needs no pattern of it
            left = [f for f in left if (own := for_field(experiment.noise, f)) and own.value != 0]
        if left and (getattr(experiment, key) or (named and key == "noise")):
            yield warning(
                "field-left-out",
                f"experiment.{key} does not name {' or '.join(left)}, which is taken to have "
                f"{default}; give {explicit} if that is meant.",
            )
    is_forecast = not any(own.maps or own.alms for own in (keys.data, keys.simulations))
    if is_forecast and experiment.beam and not (experiment.noise or experiment.variance):
        yield warning(
            "beam-without-noise",
            "experiment has a beam but no noise, so the beam costs nothing and the forecast is "
            "that of an ideal sky; give experiment.noise, or 0 if that is meant.",
        )
