"""Signal spectra, beams and noise spectra, from the analysis file to arrays."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from xmodal.analysis.doubts import doubt_keys, doubt_noise, doubt_signal
from xmodal.analysis.file import for_field, require_cosmology
from xmodal.analysis.inputs import Analysis
from xmodal.analysis.keys import ANY_FIELD, Keys, Source
from xmodal.core.types import POLARISATION, Floats
from xmodal.errors import InputError
from xmodal.io.arrays import origin_of
from xmodal.io.tables.curves import read_beam
from xmodal.io.tables.noise import read_noise
from xmodal.io.tables.spectra import read_spectra
from xmodal.remarks import Remark, note
from xmodal.sky.beam import gaussian_beam, pixel_window
from xmodal.sky.model import SkyModel
from xmodal.sky.noise import white_noise_power
from xmodal.storage.files import Noted
from xmodal.theory.cosmology import cmb_spectra

_SMALLEST_BEAM = 1e-100  # its square divides the noise
_SMALLEST_NOISELESS_BEAM = 1e-6  # below it, rounding errors in a map would be taken for signal


def make_model(
    analysis: Analysis, *, in_pixels: bool, notes: list[Remark], seen: Floats | None = None
) -> SkyModel:
    """Read or compute the model, and add what was assumed to `notes`.

    If skies are simulated `in_pixels`, it goes on above lmax, from where masks couple in power.
    `seen` is the area (field, ring) that the window of CAR pixels is averaged over.
    """
    keys, fields, ranges = analysis.keys, analysis.keys.names, analysis.keys.ranges
    notes += doubt_keys(keys)
    partners = {name: name for name in fields}
    if len(polarised := set(POLARISATION) & set(fields)) == 1 and in_pixels:
        partners[next(name for name in POLARISATION if name not in fields)] = polarised.pop()
    reach = analysis.reach if in_pixels else keys.lmax
    curves = {
        name: _beam_and_noise(analysis, name, reach, None if seen is None else seen[n], notes)
        for n, name in enumerate(fields)
    }
    beam, noise = np.transpose([curves[own] for own in partners.values()], (1, 2, 0))
    signal = _signal(keys, tuple(partners), reach, notes)
    if mapped_on := analysis.mapped_on:
        for n, name in enumerate(partners):
            unresolved = signal[mapped_on.of(name).grid.highest_ell + 1 :]
            unresolved[:, n] = unresolved[:, :, n] = 0
    model = SkyModel(tuple(partners), ranges, signal, beam, noise)
    # A filter has acted on the data before they were cut, so there the instrument does the cutting.
    is_cut = in_pixels and analysis.masks_alms and not keys.experiment.filter
    return model.cut_to_ranges() if is_cut else model


def narrow_model(model: SkyModel, keys: Keys) -> SkyModel:
    """That of a cut with these keys, from the whole analysis's.

    Files are not read again, as their columns may follow the whole analysis's fields.
    """
    model = model.of_fields(keys.names, keys.ranges)
    if not isinstance(keys.theory.spectra, Source):  # CAMB's accuracy depends a little on lmax
        used = slice(len(keys.names))
        model.signal[: keys.lmax + 1, used, used] = _signal(keys, keys.names, keys.lmax, [])
    return model


def check_model(analysis: Analysis) -> None:
    """Refuse bad spectra, beams and noise before anything else is computed or written."""
    model = make_model(analysis, in_pixels=analysis.acts_on_pixels, notes=[])
    if not analysis.pixels["variance"]:  # which may supply the noise, once it is read
        _ = model.spectra().covariance


def _signal(keys: Keys, fields: tuple[str, ...], reach: int, notes: list[Remark]) -> Floats:
    choice = keys.theory.spectra
    if isinstance(choice, Source):
        values = _signal_from_file(keys, choice, fields, notes)
    else:
        if others := [name for name in fields if name not in ("T", *POLARISATION)]:
            raise InputError(
                f"theory.spectra: CAMB gives T, E and B only; for {others[0]}, give a file"
            )
        cosmology = require_cosmology(keys, f'theory.spectra = "{choice}"')
        values = cmb_spectra(cosmology, reach, lensed=choice == "lensed")
    if (end := min(len(own) for own in values.values()) - 1) < reach and reach > keys.lmax:
        notes.append(
            note(
                "spectra-end-early",
                f"The spectra end at ell = {end}, so simulated maps have no signal above it.",
            )
        )
    signal = np.zeros((reach + 1, len(fields), len(fields)))
    for (x, first), (y, second) in itertools.product(enumerate(fields), repeat=2):
        if (own := values.get((first, second), values.get((second, first)))) is not None:
            signal[: len(own), x, y] = np.nan_to_num(own[: reach + 1], posinf=0, neginf=0)
    signal[:2] = 0
    return signal


def _signal_from_file(
    keys: Keys, source: Source, fields: tuple[str, ...], notes: list[Remark]
) -> Mapping[tuple[str, str], Floats]:
    def read(names: tuple[str, ...]) -> Mapping[tuple[str, str], Floats]:
        options: Any = {"form": source.form, "units": source.units, "columns": source.columns}
        spectra = read_spectra(source.file, names, hdu=source.hdu, key="theory.spectra", **options)
        notes.extend(spectra.notes if names == keys.names else ())
        return spectra.values

    values, ranges = read(keys.names), dict(zip(keys.names, keys.ranges, strict=True))
    for (first, second), own in values.items():
        lows, highs = zip(ranges[first], ranges[second], strict=True)
        name = f"the {first}{'' if len(first + second) == 2 else '-'}{second} spectrum"
        _require_range(own, (max(lows), min(highs)), source, "theory.spectra", name)
        if first == second:
            is_cmb = keys.theory.cosmology is not None
            notes += doubt_signal(first, ranges[first], own, is_cmb=is_cmb)
    if fields == keys.names:
        return values
    try:
        return read(fields)
    except InputError:
        notes.append(
            note(
                "spectrum-missing",
                f"The spectra have no {fields[-1]}, so simulated maps have no signal in it.",
            )
        )
        return values


def _beam_and_noise(
    analysis: Analysis, field: str, reach: int, seen: Floats | None, notes: list[Remark]
) -> tuple[Floats, Floats]:
    experiment, polarised = analysis.keys.experiment, field in POLARISATION
    used = analysis.keys.ranges[analysis.keys.names.index(field)]
    window = for_field(experiment.pixel_window, field) or Source(value=analysis.has_maps)

    def from_file(key: str, source: Source, reader: Any, **options: Any) -> tuple[Floats, Any]:
        table = getattr(experiment, key)
        where = ".".join(
            ["experiment", key, *(n for n in table if n != ANY_FIELD and table[n] is source)]
        )
        options |= {"column": source.column, "hdu": source.hdu, "key": where}
        curve: Noted[Floats] = reader(source.file, field, **options)
        notes.extend(curve.notes)
        _require_range(curve.values, used, source, where, f"the curve of {field}")
        known = np.flatnonzero(np.isfinite(curve.values))
        # Outside the range in use, simulations continue a curve at its nearest value.
        return np.interp(np.arange(reach + 1), known, curve.values[known]), curve

    beam: Floats = np.ones(reach + 1)
    noise: Floats = np.zeros(reach + 1)
    if (source := for_field(experiment.beam, field)) and source.file is not None:
        beam, _ = from_file("beam", source, read_beam, has_window=window.value is not False)
    elif source and source.value:
        beam = gaussian_beam(source.value, reach, polarised=polarised)
    if window.file is not None:
        beam = beam * from_file("pixel_window", window, read_beam)[0]
    elif window.value:
        if analysis.mapped_on is None:
            raise InputError("experiment.pixel_window needs maps, or else experiment.nside")
        beam = beam * pixel_window(
            analysis.mapped_on.of(field), reach, polarised=polarised, seen=seen
        )
    if (source := for_field(experiment.noise, field)) and source.file is not None:
        options = {name: getattr(source, name) for name in ("form", "units", "deconvolved")}
        noise, curve = from_file("noise", source, read_noise, **options)
        is_stated = source.deconvolved is not None or bool(curve.is_deconvolved)
        notes += doubt_noise(field, used, noise, beam, is_stated=is_stated)
        if curve.is_deconvolved:
            noise = noise * beam**2
        elif curve.is_deconvolved is None and (beam != 1).any():
            notes.append(
                note(
                    "noise-not-deconvolved",
                    f"The noise of {field} is taken as that of the maps, before the beam is "
                    "divided out; set experiment.noise.deconvolved = true if it is not.",
                )
            )
    elif source:
        noise += white_noise_power(float(source.value or 0))
    has_noise = noise[used[0] : used[1] + 1].any() or for_field(experiment.variance, field)
    _require_signal(
        field, used, beam, noise, _SMALLEST_BEAM if has_noise else _SMALLEST_NOISELESS_BEAM
    )
    return beam, noise.clip(0)


def _require_range(
    values: Floats, used: tuple[int, int], source: Source, key: str, what: str
) -> None:
    known = np.flatnonzero(np.isfinite(values))
    missing = np.setdiff1d(np.arange(used[0], used[1] + 1), known)
    if not missing.size:
        return
    fault = f"is NaN or infinite at ell = {missing[0]}"
    if known.size and known[-1] < used[1]:
        fault = f"is too short: it ends at ell = {known[-1]}, below lmax = {used[1]}"
    elif known.size and known[0] > used[0]:
        fault = f"starts at ell = {known[0]}, above lmin = {used[0]}"
    remedy = "give another file, or change the range in [fields]"
    raise origin_of(source.file, key).error(f"{what} {fault}; {remedy}")


def _require_signal(
    field: str, used: tuple[int, int], beam: Floats, noise: Floats, smallest: float
) -> None:
    ell = np.arange(used[0], used[1] + 1)
    if (lost := ell[beam[ell] < smallest]).size:
        remedy = f"lower its lmax = {used[1]}" + ", or give its noise" * bool(beam[lost[0]] > 0)
        if lost[0] == used[0] and lost.size < ell.size:
            remedy = f"raise its lmin to {np.setdiff1d(ell, lost)[0]}"
        raise InputError(
            f"experiment.beam: the beam of {field} is {beam[lost[0]]:.2g} at ell = {lost[0]}, too "
            f"small to divide by; {remedy}"
        )
    if (negative := ell[noise[ell] < 0]).size:
        raise InputError(
            f"experiment.noise: the noise of {field} is negative at ell = {negative[0]}"
        )
