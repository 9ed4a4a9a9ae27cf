"""Warnings on values, and on gaps in the analysis, that could be meant but seldom are."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from xmodal.analysis.checked import Analysis
from xmodal.analysis.experiment_keys import Experiment
from xmodal.analysis.keys import Keys
from xmodal.analysis.sources import for_field
from xmodal.core.types import CMB_FIELDS, Bools, Floats
from xmodal.errors import InputError
from xmodal.io.tables.conventions import cmb_ratios
from xmodal.io.tables.declared import hint_on_declaring
from xmodal.remarks import Remark, note, warning

_ARCMIN_PER_DEGREE = 60
_NARROWEST_BEAM = 0.2  # arcmin; in radians it would be 11°
_LOWEST_NOISE = 0.1  # µK arcmin
_PADDING_NOISE = 1e-18  # µK², with which some tables are padded
_CMB_TOLERANCE = 2  # the factor by which a spectrum may differ from the CMB's
_FAINTEST_CORRELATION = 1e-3  # a cross spectrum in mK or K that is read as µK stays below it
_LARGEST_CORRELATION = 1.01

# Noise looks deconvolved if, over the upper half of the range in use, ln b_ℓ² falls by more than
# the first of these, and ln N_ℓ rises by more than the second times that fall.
_SMALLEST_BEAM_FALL = 0.05
_SHARE_OF_BEAM_FALL = 0.5
_TINY = 1e-300  # keeps a logarithm finite


class _CambDefault(NamedTuple):
    """The value that CAMB takes for a parameter, unless it or one of `alternatives` is given."""

    value: str
    alternatives: tuple[str, ...] = ()


_CAMB_DEFAULTS = {
    "ombh2": _CambDefault("0.022"),
    "omch2": _CambDefault("0.12"),
    "As": _CambDefault("2e-9"),
    "ns": _CambDefault("0.96"),
    "tau": _CambDefault(
        "0, with no reionisation", ("zrei", "Reionization", "optical_depth", "redshift")
    ),
}


class _Omission(NamedTuple):
    """What a field has if a key of [experiment] leaves it out, and how to state that outright."""

    meaning: str
    explicit: str


_OMISSIONS = {
    "beam": _Omission("no beam", "0"),
    "noise": _Omission("no noise", "0"),
    "mask": _Omission("the whole sky", "a mask of ones"),
    "hits": _Omission("homogeneous noise", "a map of ones"),
}


def doubt_experiment(keys: Keys) -> Iterator[Remark]:
    """Yield the warnings that follow from the keys of [experiment], without reading any file."""
    yield from _doubt_omitted_fields(keys)
    yield from _doubt_noiseless_forecast(keys)
    for field in keys.names:
        yield from _doubt_units(keys.experiment, field)


def without_frame(channels: Mapping[str, Analysis]) -> list[str]:
    """Return the channels whose frame is unknown, apart from any that look alike in every frame."""
    return [
        name
        for name, channel in channels.items()
        if channel.coordinates is None
        and (channel.maps or channel.sims or channel.foregrounds or channel.acts_on_pixels)
    ]


def doubt_channels(analysis: Analysis) -> Iterator[Remark]:
    """Yield remarks on the channels' noise, frames and fields, and on keys that they overrule."""
    yield from doubt_noiseless_channels(analysis)
    yield from _doubt_overruled_keys(analysis.keys)
    frame = analysis.coordinates
    for name in without_frame(analysis.channels) if frame else ():
        yield warning(
            "channel-frame-assumed",
            f"nothing states the coordinate system of this channel, so it is taken to be {frame} "
            "like the others. Set this key to correct or to confirm that.",
            f"channels.{name}.frame",
        )
    for name, channel in analysis.channels.items():
        subject = f"channels.{name}"
        if channel.coordinates not in (None, frame):
            fact = f"its alms are rotated from {channel.coordinates} to {frame} coordinates."
            yield note("channel-rotated", fact, subject)
        skies = [*channel.maps, *channel.sims]
        if skies and skies[0].absent_fields:
            absent = " or ".join(skies[0].absent_fields)
            fact = f"its first sky has no {absent}, so that is not taken from any of its skies."
            yield note("channel-lacks-fields", fact, subject)


def doubt_noiseless_channels(analysis: Analysis) -> Iterator[Remark]:
    """Warn of each channel that has no noise in a field in which another channel has some."""
    channels = {name: channel.keys for name, channel in analysis.channels.items()}
    noisy_fields = {
        field for keys in channels.values() for field in keys.names if _has_noise(keys, field)
    }
    for name, keys in channels.items():
        noiseless = [field for field in keys.names if not _has_noise(keys, field)]
        if fields := [field for field in noiseless if field in noisy_fields]:
            yield warning(
                "channel-without-noise",
                f"this channel has no noise in {' or '.join(fields)}, but another has. So it takes "
                "all the weight at its multipoles, and the errors are those of a noiseless sky "
                "there; give it noise or variance.",
                f"channels.{name}.noise",
            )


def _has_noise(keys: Keys, field: str) -> bool:
    """Tell whether `field` has noise, by a level, a file of N_ℓ or a map of the variance."""
    return _has_noise_level(keys.experiment, field) or _is_given(keys, "variance", field)


def _doubt_overruled_keys(keys: Keys) -> Iterator[Remark]:
    """Warn where a channel overrules a key of [data] or [simulations] that seems meant for it.

    It seems so if no channel is left for it to apply to, or if it sets the simulations apart from
    the data. Otherwise it is the default of the other channels.
    """
    has_data = bool(keys.data.maps or keys.data.alms)
    for table, key in itertools.product(("data", "simulations"), ("units", "polarisation")):
        stated = getattr(getattr(keys, table), key)
        by_channel = {name: getattr(channel, key) for name, channel in keys.channels.items()}
        overruling = [name for name, value in by_channel.items() if value not in (None, stated)]
        is_unused = len(overruling) == len(by_channel)
        is_unlike_data = has_data and stated != getattr(keys.data, key)
        if not (stated and (is_unused or is_unlike_data)):
            continue
        for name in overruling:
            yield warning(
                "channel-overrules-table",
                f'it is "{by_channel[name]}", so {table}.{key} = "{stated}" does not apply to the '
                "maps of this channel. If they differ between data and simulations, remove the "
                "channel's key, and state it in each table or in the files.",
                f"channels.{name}.{key}",
            )


def doubt_noise(
    field: str, ell_range: tuple[int, int], noise: Floats, beam: Floats, *, is_stated: bool
) -> Iterator[Remark]:
    """Yield warnings on a noise spectrum from a file that looks padded or beam-deconvolved.

    Parameters
    ----------
    ell_range
        (lmin, lmax) of the field.
    noise, beam
        N_ℓ in µK² and b_ℓ, from ℓ = 0.
    is_stated
        True if it is known whether the noise is deconvolved.
    """
    padding = _PADDING_NOISE if field in CMB_FIELDS else 0
    where = _describe_multipoles(noise <= padding, ell_range)
    if where:
        yield warning(
            "noise-is-zero",
            f"experiment.noise: the noise of {field} is zero {where}, as in a table that is "
            "padded. Those multipoles count as noiseless; if they are not measured, leave them out "
            f"by lmin or lmax in fields.{field}.",
        )
    if not is_stated and _looks_deconvolved(noise, beam, ell_range):
        yield warning(
            "noise-looks-deconvolved",
            f"experiment.noise: the noise of {field} rises with ℓ as if it were already "
            "beam-deconvolved, but is divided by the beam again. Set experiment.noise"
            ".deconvolved to true, or to false if it is that of the maps.",
        )


def doubt_signal(
    field: str, ell_range: tuple[int, int], power: Floats, *, is_cmb: bool
) -> Iterator[Remark]:
    """Yield warnings on a TT or EE spectrum from a file that looks padded or wrongly scaled.

    Parameters
    ----------
    ell_range
        (lmin, lmax) of the field.
    power
        C_ℓ in µK², from ℓ = 0.
    is_cmb
        True if the templates come from a cosmology, so that the spectrum should be the CMB's.
    """
    if field not in ("T", "E"):
        return
    spectrum = field + field
    where = _describe_multipoles(power == 0, ell_range)
    if where:
        yield warning(
            "spectrum-is-zero",
            f"theory.spectra: {spectrum} is zero {where}, as in a table that is padded; give a "
            f"longer one, or change lmin or lmax in fields.{field}.",
        )
    ratios = cmb_ratios(power, spectrum) if is_cmb else []
    if not ratios:
        return
    ratio = float(np.median(ratios))
    if not 1 / _CMB_TOLERANCE < ratio < _CMB_TOLERANCE:
        yield warning(
            "spectrum-unlike-cmb",
            f"theory.spectra: {spectrum} is about {ratio:.2g} times that of the CMB, but the "
            "templates are the CMB's; check its form, its units and its factor of ℓ and 2π.",
        )


def doubt_spectra_beside_camb(
    keys: Keys, spectra: Mapping[tuple[str, str], Floats]
) -> Iterator[Remark]:
    """Say that the CMB's spectra are CAMB's, and check the file's cross spectra against those.

    `spectra` are both together, from ℓ = 0. A correlation above 1 is an `InputError`.
    """
    cmb_fields = [field for field in keys.names if field in CMB_FIELDS]
    other_fields = [field for field in keys.names if field not in CMB_FIELDS]
    yield note(
        "cmb-spectra-from-camb",
        f"theory.spectra has no spectra of {', '.join(cmb_fields)} alone, so those are CAMB's "
        "lensed ones. The bias and the variance from lensing are computed as for CAMB's spectra, "
        f"and leave out any correlation of {', '.join(other_fields)} with the lensing potential.",
    )
    for cmb, other in itertools.product(cmb_fields, other_fields):
        cross = spectra.get((cmb, other), spectra.get((other, cmb)))
        if cross is None:
            continue
        tables = (keys.fields[cmb], keys.fields[other])
        ell = np.arange(
            max(table.lmin for table in tables), min(table.lmax for table in tables) + 1
        )
        bound = np.sqrt(spectra[cmb, cmb][ell] * spectra[other, other][ell])
        peak = np.max(np.abs(cross[ell][bound > 0]) / bound[bound > 0], initial=0)
        fact = (
            f"theory.spectra: with CAMB's {cmb}, {cmb}-{other} is a correlation of up to {peak:.2g}"
        )
        if peak > _LARGEST_CORRELATION:
            is_undeclared = keys.observables.of(other).is_temperature
            hint = hint_on_declaring([other]) if is_undeclared else ""
            raise InputError(f"{fact}; check its form and theory.spectra.units{hint}")
        if 0 < peak < _FAINTEST_CORRELATION and keys.theory.spectra.units is None:
            yield warning(
                "cross-spectrum-faint",
                f"{fact}, as if {cmb} were in another unit than it is read in; set "
                "theory.spectra.units to correct or to confirm that.",
            )


def _looks_deconvolved(noise: Floats, beam: Floats, ell_range: tuple[int, int]) -> bool:
    """Tell whether N_ℓ rises about as 1 / b_ℓ² does, from the middle of the range to its end."""
    lmin, lmax = ell_range
    middle = (lmin + lmax) // 2
    if noise[middle] <= 0 or beam[lmax] <= 0:
        return False
    noise_rise = np.log(noise[lmax] / noise[middle] + _TINY)
    beam_fall = 2 * np.log(beam[middle] / beam[lmax])
    return beam_fall > _SMALLEST_BEAM_FALL and noise_rise > _SHARE_OF_BEAM_FALL * beam_fall


def _describe_multipoles(flags: Bools, ell_range: tuple[int, int]) -> str:
    """Say at which multipoles of a range the `flags`, from ℓ = 0, are set; "" if at none."""
    lmin, lmax = ell_range
    ell = np.arange(lmin, lmax + 1)
    flagged = ell[flags[ell]]
    if not flagged.size:
        return ""
    noun = "multipole" if flagged.size == 1 else "multipoles"
    return f"at {flagged.size} {noun} from ell = {flagged[0]} to {flagged[-1]}"


def doubt_cosmology(keys: Keys) -> Iterator[Remark]:
    """Warn if the cosmology leaves any of the main parameters to CAMB's defaults."""
    if keys.theory.cosmology is None:
        return
    given = {name.rpartition(".")[2] for name in keys.theory.cosmology}
    missing = [
        f"{name} = {default.value}"
        for name, default in _CAMB_DEFAULTS.items()
        if given.isdisjoint([name, *default.alternatives])
    ]
    if missing:
        yield warning(
            "cosmology-incomplete",
            f"theory.cosmology leaves out parameters, so CAMB takes {', '.join(missing)}. Give "
            'them, or start from the catalog with name = "planck2018".',
        )


def _doubt_omitted_fields(keys: Keys) -> Iterator[Remark]:
    """Warn of each key of [experiment] that is given for some fields, but not for others."""
    experiment = keys.experiment
    for key, omission in _OMISSIONS.items():
        omitted = [field for field in keys.names if not _is_given(keys, key, field)]
        # A map of the variance gives noise to some fields even if `noise` names none.
        some_have_noise = key == "noise" and len(omitted) < len(keys.names)
        if key == "hits":  # a field without noise needs no pattern of it
            omitted = [field for field in omitted if _has_noise_level(experiment, field)]
        if key == "beam":  # a catalogue of galaxies seldom has one
            omitted = [field for field in omitted if keys.fields[field].units is None]
        if omitted and (getattr(experiment, key) or some_have_noise):
            yield warning(
                "field-left-out",
                f"experiment.{key} does not name {' or '.join(omitted)}, which is taken to have "
                f"{omission.meaning}; give {omission.explicit} if that is meant.",
            )


def _is_given(keys: Keys, key: str, field: str) -> bool:
    """Tell whether `field` has a value for `key`. A variance stands for `noise` and for `hits`."""
    if key in ("noise", "hits") and _is_given(keys, "variance", field):
        return True
    # E and B share their masks and noise maps, since they share Q and U.
    fields = (field,) if key in ("beam", "noise") else keys.observables.of(field).fields
    return any(for_field(getattr(keys.experiment, key), name) for name in fields)


def _has_noise_level(experiment: Experiment, field: str) -> bool:
    """Tell whether `experiment.noise` gives `field` a file or a level above zero."""
    noise = for_field(experiment.noise, field)
    return noise is not None and not noise.is_zero


def _doubt_noiseless_forecast(keys: Keys) -> Iterator[Remark]:
    """Warn of a forecast with a beam but no noise, in which the beam has no effect."""
    experiment = keys.experiment
    is_forecast = not any(skies.maps or skies.alms for skies in (keys.data, keys.simulations))
    if is_forecast and experiment.beam and not (experiment.noise or experiment.variance):
        yield warning(
            "beam-without-noise",
            "experiment has a beam but no noise, so the beam costs nothing and the forecast is "
            "that of an ideal sky; give experiment.noise, or 0 if that is meant.",
        )


def _doubt_units(experiment: Experiment, field: str) -> Iterator[Remark]:
    """Warn of a FWHM or a noise level that is so small that it is probably in another unit."""
    beam = for_field(experiment.beam, field)
    if beam and beam.value and beam.value < _NARROWEST_BEAM:
        yield warning(
            "narrow-beam",
            f"experiment.beam = {beam.value:g} is read as a FWHM in arcmin. If it is in "
            f"radians, give {np.degrees(beam.value) * _ARCMIN_PER_DEGREE:.4g}, or if in degrees, "
            f"{beam.value * _ARCMIN_PER_DEGREE:.4g}.",
        )
    noise = for_field(experiment.noise, field)
    if field in CMB_FIELDS and noise and noise.value and noise.value < _LOWEST_NOISE:
        yield warning(
            "low-noise",
            f"experiment.noise = {noise.value:g} is read in µK arcmin, and is below that of "
            "any survey. If it is in K, in µK radians or an N_ℓ, convert it to that unit.",
        )
    if field not in CMB_FIELDS and noise and noise.value and noise.value < _LOWEST_NOISE:
        yield warning(
            "noise-looks-like-shot-noise",
            f"experiment.noise = {noise.value:g} is read in µK arcmin for {field}, but looks like "
            f"an N_ℓ such as 1/n̄. If it is one, write {{ white = {noise.value:g} }}, and give "
            f'fields.{field} its units, such as "1".',
        )
