"""Signal spectra, beams and noise spectra, from the analysis file to arrays."""

import itertools
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xmodal.core.coverage import Coverage
from xmodal.core.types import Floats
from xmodal.errors import InputError
from xmodal.io.files import redact
from xmodal.io.spectra import read_beam, read_noise, read_spectra
from xmodal.modal.spectra import Ranges, Spectra
from xmodal.pipeline.analysis import for_field, require_cosmology
from xmodal.pipeline.schema import ANY_FIELD, Analysis, Source
from xmodal.sky.beam import gaussian_beam, pixel_window
from xmodal.sky.healpix import POLARISATION
from xmodal.sky.noise import white_noise_power
from xmodal.theory.spectra import cmb_spectra

_SMALLEST_BEAM = 1e-100  # its square divides the noise
_SMALLEST_NOISELESS_BEAM = 1e-6  # below it, rounding errors in a map would be taken for signal


@dataclass(frozen=True)
class Model:
    """The isotropic Gaussian sky and the instrument, up to the highest ℓ that is simulated.

    Q and U hold both E and B, and a mask mixes them. So if only one is in use, `fields` ends with
    the other, which has no entry in `ranges`.

    Parameters
    ----------
    signal
        C_ℓ in µK², shape (ℓ, field, field).
    beam
        With the pixel window, shape (ℓ, field).
    noise
        N_ℓ in µK² as it is in the maps, not deconvolved; shape (ℓ, field).
    """

    fields: tuple[str, ...]
    ranges: Ranges
    signal: Floats
    beam: Floats
    noise: Floats

    @property
    def used_fields(self) -> tuple[str, ...]:
        """The fields of the analysis."""
        return self.fields[: len(self.ranges)]

    @property
    def lmax(self) -> int:
        """The largest multipole in use."""
        return max(high for _, high in self.ranges)

    @cached_property
    def inverse_beam(self) -> Floats:
        """1 / beam for the fields in use, zero outside their ranges; shape (ℓ ≤ lmax, field)."""
        inverse = np.zeros((self.lmax + 1, len(self.ranges)))
        for index, (low, high) in enumerate(self.ranges):
            inverse[low : high + 1, index] = 1 / self.beam[low : high + 1, index]
        return inverse

    def spectra(self, coverage: Coverage) -> Spectra:
        """The beam-deconvolved spectra of the fields in use."""
        ell, used = slice(self.lmax + 1), slice(len(self.ranges))
        noise = self.noise[ell, used] * self.inverse_beam**2
        return Spectra(self.used_fields, self.ranges, self.signal[ell, used, used], noise, coverage)

    def to_arrays(self) -> dict[str, Any]:
        """A flat form for saving."""
        return {name: np.array(value) for name, value in asdict(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Model":
        """The inverse of `to_arrays`."""
        fields, ranges = (
            tuple(arrays["fields"].tolist()),
            tuple(map(tuple, arrays["ranges"].tolist())),
        )
        return cls(fields, ranges, arrays["signal"], arrays["beam"], arrays["noise"])

    def cut_to_ranges(self) -> "Model":
        """The model of what files of a_ℓm are read for: the fields in use, each to its own lmax."""
        used = slice(len(self.ranges))
        kept = np.arange(len(self.beam))[:, None] <= [high for _, high in self.ranges]
        signal = self.signal[:, used, used] * kept[:, :, None] * kept[:, None, :]
        noise = self.noise[:, used] * kept
        return Model(self.used_fields, self.ranges, signal, self.beam[:, used], noise)

    def with_white_noise(self, power: Mapping[str, float]) -> "Model":
        """The model with this N_ℓ for each named field that has no noise yet."""
        levels = np.array([power.get(field, 0.0) for field in self.fields])
        return replace(self, noise=np.where(self.noise.any(axis=0), self.noise, levels))


def make_model(
    analysis: Analysis, *, nside: int | None, has_maps: bool, reach: int | None, notes: list[str]
) -> Model:
    """Read or compute the model, and add what was assumed to `notes`.

    Where maps are simulated, `reach` is their band limit: masks couple in multipoles above lmax.
    """
    fields, ranges = analysis.names, analysis.ranges
    partners = {name: name for name in fields}
    if len(polarised := set(POLARISATION) & set(fields)) == 1 and reach:
        partners[next(name for name in POLARISATION if name not in fields)] = polarised.pop()
    reach = reach or analysis.lmax
    curves = {
        name: _beam_and_noise(analysis, name, own, nside, has_maps, reach, notes)
        for name, own in zip(fields, ranges, strict=True)
    }
    beam, noise = np.transpose([curves[own] for own in partners.values()], (1, 2, 0))
    return Model(
        tuple(partners), ranges, _signal(analysis, tuple(partners), reach, notes), beam, noise
    )


def _signal(analysis: Analysis, fields: tuple[str, ...], reach: int, notes: list[str]) -> Floats:
    choice = analysis.theory.spectra
    if isinstance(choice, Source):
        values = _signal_from_file(analysis, choice, fields, notes)
    else:
        if others := [name for name in fields if name not in ("T", *POLARISATION)]:
            raise InputError(
                f"theory.spectra: CAMB gives T, E and B only; for {others[0]}, give a file"
            )
        cosmology = require_cosmology(analysis, f'theory.spectra = "{choice}"')
        values = cmb_spectra(cosmology, reach, lensed=choice == "lensed")
    if (end := min(len(own) for own in values.values()) - 1) < reach and reach > analysis.lmax:
        notes.append(f"The spectra end at ell = {end}, so simulated maps have no signal above it.")
    signal = np.zeros((reach + 1, len(fields), len(fields)))
    for (x, first), (y, second) in itertools.product(enumerate(fields), repeat=2):
        if (own := values.get((first, second), values.get((second, first)))) is not None:
            signal[: len(own), x, y] = np.nan_to_num(own[: reach + 1], posinf=0, neginf=0)
    signal[:2] = 0
    return signal


def _signal_from_file(
    analysis: Analysis, source: Source, fields: tuple[str, ...], notes: list[str]
) -> Mapping[tuple[str, str], Floats]:
    def read(names: tuple[str, ...]) -> Mapping[tuple[str, str], Floats]:
        spectra = read_spectra(
            source.file, names, form=source.form, units=source.units, columns=source.columns,
            key="theory.spectra",
        )  # fmt: skip
        notes.extend(spectra.notes if names == analysis.names else ())
        return spectra.values

    values, ranges = read(analysis.names), dict(zip(analysis.names, analysis.ranges, strict=True))
    for (first, second), own in values.items():
        low, high = (
            max(ranges[first][0], ranges[second][0]),
            min(ranges[first][1], ranges[second][1]),
        )
        name = f"the {first}{'' if len(first + second) == 2 else '-'}{second} spectrum"
        _require_range(own, (low, high), f"theory.spectra: {redact(source.file)}: {name}")
    if fields == analysis.names:
        return values
    try:
        return read(fields)
    except InputError:
        notes.append(f"The spectra have no {fields[-1]}, so simulated maps have no signal in it.")
        return values


def _beam_and_noise(
    analysis: Analysis,
    field: str,
    used: tuple[int, int],
    nside: int | None,
    has_maps: bool,
    reach: int,
    notes: list[str],
) -> tuple[Floats, Floats]:
    experiment, polarised = analysis.experiment, field in POLARISATION
    sources = {key: for_field(getattr(experiment, key), field) for key in ("beam", "noise")}
    for key, source in sources.items():
        if source is None and getattr(experiment, key):
            notes.append(f"experiment.{key} does not name {field}, which is taken to have none.")
    window = for_field(experiment.pixel_window, field) or Source(value=has_maps)

    def from_file(key: str, source: Source) -> Floats:
        table = getattr(experiment, key)
        where = ".".join(
            ["experiment", key, *(n for n in table if n != ANY_FIELD and table[n] is source)]
        )
        curve = (
            read_noise(
                source.file,
                field,
                column=source.column,
                form=source.form,
                units=source.units,
                key=where,
            )
            if key == "noise"
            else read_beam(source.file, field, column=source.column, key=where)
        )
        notes.extend(curve.notes)
        _require_range(curve.values, used, f"{where}: {redact(source.file)}: the curve of {field}")
        known = np.flatnonzero(np.isfinite(curve.values))
        # Outside the range in use, simulations continue a curve at its nearest value.
        return np.interp(np.arange(reach + 1), known, curve.values[known])

    beam: Floats = np.ones(reach + 1)
    noise: Floats = np.zeros(reach + 1)
    if (source := sources["beam"]) and source.file:
        beam = from_file("beam", source)
    elif source and source.value:
        beam = gaussian_beam(source.value, reach, polarised=polarised)
    if window.file:
        beam = beam * from_file("pixel_window", window)
    elif window.value:
        if nside is None:
            raise InputError("experiment.pixel_window needs maps, or else experiment.nside")
        beam = beam * pixel_window(nside, reach, polarised=polarised)
    if (source := sources["noise"]) and source.file:
        noise = from_file("noise", source) * (beam**2 if source.deconvolved else 1)
        if source.deconvolved is None and (beam != 1).any():
            notes.append(
                f"The noise of {field} is taken as that of the maps, before the beam is divided "
                "out; set experiment.noise.deconvolved = true if it is not."
            )
    elif source:
        noise += white_noise_power(float(source.value or 0))
    has_noise = noise[used[0] : used[1] + 1].any() or for_field(experiment.variance, field)
    _require_signal(
        field, used, beam, noise, _SMALLEST_BEAM if has_noise else _SMALLEST_NOISELESS_BEAM
    )
    return beam, noise.clip(0)


def _require_range(values: Floats, used: tuple[int, int], what: str) -> None:
    known = np.flatnonzero(np.isfinite(values))
    missing = np.setdiff1d(np.arange(used[0], used[1] + 1), known)
    if not missing.size:
        return
    fault = f"is NaN or infinite at ell = {missing[0]}"
    if known.size and known[-1] < used[1]:
        fault = f"is too short: it ends at ell = {known[-1]}, below lmax = {used[1]}"
    elif known.size and known[0] > used[0]:
        fault = f"starts at ell = {known[0]}, above lmin = {used[0]}"
    raise InputError(f"{what} {fault}; give another file, or change the range in [fields]")


def _require_signal(
    field: str, used: tuple[int, int], beam: Floats, noise: Floats, smallest: float
) -> None:
    ell = np.arange(used[0], used[1] + 1)
    if (lost := ell[beam[ell] < smallest]).size:
        raise InputError(
            f"experiment.beam: the beam of {field} is {beam[lost[0]]:.2g} at ell = {lost[0]}, too "
            f"small to divide by; lower its lmax = {used[1]}, or give its noise"
        )
    if (negative := ell[noise[ell] < 0]).size:
        raise InputError(
            f"experiment.noise: the noise of {field} is negative at ell = {negative[0]}"
        )
