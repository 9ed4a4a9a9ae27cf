"""From a map and its masks to a fit, and a range of multipoles, for each field."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmodal.analysis.file import read_keys, require_cosmology
from xmodal.analysis.footprint import read_footprint
from xmodal.analysis.inputs import Recalled, find_inputs
from xmodal.core.grids.pixels import Pixels
from xmodal.core.types import DTYPES, Bools, Complexes, Floats, Precision
from xmodal.errors import InputError
from xmodal.io.units import MICROKELVIN
from xmodal.remarks import Level, texts
from xmodal.sky.beam import pixel_window
from xmodal.sky.footprint import find_gaps
from xmodal.starter.fit import Choices, Fit, agreeing_bands, fit_power, informative_bands
from xmodal.starter.headers import Header, StatedBeam
from xmodal.starter.power import Bands
from xmodal.theory.cosmology import Spectra, cmb_spectra

COSMOLOGY = "planck2018"

_FITTED_LMAX, _USED_LMAX = 3000, 2000  # beyond these, foregrounds are seldom negligible
_FEWEST_MULTIPOLES = 16
_LARGE_MAP = 10**7  # pixels
_MOST_ZEROS = 0.01  # of the unmasked pixels
_SURE = 3.0  # σ


@dataclass(frozen=True)
class Field:
    """The model of one field, its range, and what ends that range."""

    fit: Fit
    lmin: int
    lmax: int
    limit: str


@dataclass(frozen=True)
class Guesses:
    """`observed` is false where the map is exactly zero, if that needs a mask of its own.

    `without_e` says why the map's polarisation is left out, if it is.
    """

    fields: Mapping[str, Field]
    precision: Precision
    observed: Bools | None
    warnings: list[str]
    is_iau: bool = False
    without_e: str = ""


def guess(header: Header, experiment: Mapping[str, Any]) -> Guesses:
    """Fit the power of a map under the masks of an `experiment`. Refuse one unlike the CMB."""
    grid = header.pixelisation.grid
    if (top := min(2 * (grid.highest_ell + 1) // 3, _FITTED_LMAX)) < _FEWEST_MULTIPOLES:
        raise InputError(f"the map has {header.pixelisation}, too coarse to tell its beam or noise")
    data = {"maps": header.url, "units": "uK", "ordering": header.ordering}
    tables = {"theory": {"cosmology": COSMOLOGY}, "experiment": experiment, "data": data}
    keys = read_keys({"fields": {name: {"lmax": top} for name in header.fields}, **tables})
    analysis = find_inputs(keys, Recalled())
    precision: Precision = "single" if grid.pixels > _LARGE_MAP else "double"
    maps, notes = analysis.maps[0].read_maps(keys.names, DTYPES[precision])
    if "Q" in maps and not (np.nan_to_num(maps["Q"]).any() or np.nan_to_num(maps["U"]).any()):
        found = guess(replace(header, fields=("T",)), experiment)
        return replace(found, without_e="Q and U are zero")

    def bands_of(field: str) -> Bands:
        sources = {
            key: {f: s for f, s in own.items() if f == field}
            for key, own in analysis.pixels.items()
        }
        options: Any = {"mapped_on": Pixels(header.pixelisation, {}), "inpaint": True}
        options["skies_have_frame"] = bool(header.coordinates)
        footprint = read_footprint(
            sources, find_gaps(maps, [field]), limits={field: top}, **options
        )
        notes.extend(footprint.notes)
        return Bands(replace(footprint.masking, precision=precision))

    bands = {field: bands_of(field) for field in keys.names}
    if (observed := _without_zeros(maps, bands)) is not None:
        for values in maps.values():
            values[~observed] = np.nan
        bands = {field: bands_of(field) for field in keys.names}
    spectra = cmb_spectra(require_cosmology(keys, ""), bands["T"].reach, lensed=True)
    alm = bands["T"].analyse(maps)
    temperature = _temperature(header, bands["T"], alm, spectra)
    found = Guesses({"T": temperature}, precision, observed, texts(notes, Level.WARNING))
    return _with_e(found, header, bands["E"], maps, alm, spectra) if "E" in bands else found


def _without_zeros(maps: Mapping[str, Floats], bands: Mapping[str, Bands]) -> Bools | None:
    """No observed sky is exactly zero in many pixels: it has been masked already."""
    zeros, are_many = [], False
    for field, own in bands.items():
        zeros.append(maps["T"] == 0 if field == "T" else (maps["Q"] == 0) & (maps["U"] == 0))
        mask = own.masking.masks.get(field)
        share = (zeros[-1] if mask is None else zeros[-1][mask > 0]).mean()
        if share == 1:
            raise InputError(f"the map of {field} is zero wherever it is unmasked; check the files")
        are_many |= share > _MOST_ZEROS
    return ~np.logical_or.reduce(zeros) if are_many else None


def _temperature(header: Header, bands: Bands, alm: Complexes, spectra: Spectra) -> Field:
    choices = Choices(
        {"uK": 1.0} if header.has_units else MICROKELVIN,
        [beam.curve(header.url, "T", bands.reach) for beam in header.beams],
        pixel_window(header.pixelisation, bands.reach, polarised=False),
    )
    fit = fit_power(bands, bands.power(alm), spectra["T", "T"][None], choices)
    count = informative_bands(bands, fit)
    if (fit.signal > fit.noise).any() and (field := _in_range(bands, fit, count)):
        return field
    unit = "the header's unit" if header.has_units else "any unit"
    mask = "a mask that hides more" if bands.masking.masks else "a mask with --mask"
    raise InputError(
        f"the map's power is not that of the CMB in {unit}, with any beam and white noise. If it "
        f"holds foregrounds, give {mask}. If it holds noise alone, is filtered or is another "
        "field, start from `xmodal catalog copy demo` instead"
    )


def _with_e(
    found: Guesses,
    header: Header,
    bands: Bands,
    maps: dict[str, Floats],
    temperature: Complexes,
    spectra: Spectra,
) -> Guesses:
    """E has the unit and the beam of T, and a noise of its own."""
    known = found.fields["T"].fit
    scale = MICROKELVIN[known.unit]
    window = pixel_window(header.pixelisation, bands.reach, polarised=True) ** known.has_window
    beam = StatedBeam("", known.fwhm) if known.stated is None else header.beams[known.stated]
    curve = beam.curve(header.url, "E", bands.reach)
    wanted = bands.mean(spectra["T", "E"] * known.transfer * curve * window) / scale**2

    def correlation(alm: Complexes) -> float:
        """With T, in σ, of the form that the theory predicts."""
        weights = bands.modes * wanted / (bands.power(alm) * bands.power(temperature))
        return float(weights @ bands.power(alm, temperature) / np.sqrt(weights @ wanted))

    alm, is_iau = bands.analyse(maps), False
    if not header.has_convention:
        flipped = bands.analyse({"Q": maps["Q"], "U": -maps["U"]})
        if is_iau := correlation(flipped) > max(correlation(alm), 0) + _SURE:
            alm = flipped
    if correlation(alm) < -_SURE:
        return replace(found, without_e="its correlation with T has the wrong sign")
    choices = Choices({known.unit: scale}, [curve], window, fits_beam=False)
    both = np.stack([spectra["E", "E"], spectra["B", "B"]])
    fit = fit_power(bands, bands.power(alm), both, choices)
    most = int(np.searchsorted(bands.edges[:-1], found.fields["T"].lmax))
    count = min(informative_bands(bands, fit), most)
    if bands.edges[count] < bands.edges[0] + _FEWEST_MULTIPOLES:
        # Far below its noise E tells little, so it is not worth any doubt about that noise.
        count = most * (len(agreeing_bands(bands, fit, most)) == most)
    if field := _in_range(bands, fit, count):
        if field.lmax >= found.fields["T"].lmax:
            field = replace(field, lmax=found.fields["T"].lmax, limit="T ends there")
        return replace(found, fields={**found.fields, "E": field}, is_iau=is_iau)
    return replace(found, without_e="its power is not that of the CMB with white noise")


def _in_range(bands: Bands, fit: Fit, count: int) -> Field | None:
    """Within the first `count` bands; None if the fit fails in half of them."""
    count = min(count, int(np.searchsorted(bands.edges[:-1], _USED_LMAX)))
    run = agreeing_bands(bands, fit, count)
    if len(run) <= max(count / 2, 1):
        return None
    lmin, lmax = int(bands.edges[run.start]), int(bands.edges[run.stop]) - 1
    if run.stop < count:
        limit = "above it the map's power departs from the model"
    elif lmax >= _USED_LMAX:
        lmax, limit = _USED_LMAX, "above it foregrounds are seldom negligible"
    elif lmax == bands.masking.lmax:
        limit = "the pixels resolve no more with accuracy"
    else:
        limit = "above it little of the CMB is left by the beam, the noise and the mask"
    return Field(fit, lmin, lmax - lmax % 10 if lmax > lmin + 100 else lmax, limit)
