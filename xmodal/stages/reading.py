"""Reading the user's skies, weighting them and checking them against the model, within tasks."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import NDArray

from xmodal.analysis.channel_keys import remarks_of_channel
from xmodal.analysis.skies import SkyFile
from xmodal.core.alm import cross_spectra
from xmodal.core.types import DTYPES, Complexes, Floats
from xmodal.errors import InputError
from xmodal.remarks import Level, Remark, issue_warnings, texts, warning
from xmodal.sky.checks.comparison import (
    check_misfit,
    compare_spectra,
    find_zeros,
    mean_power,
    null_fault,
    undo_filter,
)
from xmodal.sky.instrument import Data, Instrument
from xmodal.sky.weighting import Weighting
from xmodal.stages.alm import WeightedSky
from xmodal.stages.references import binned_power
from xmodal.stages.sky_records import FileChecks

# A foreground may have any power, and be zero in many pixels, so it can cause any gross mismatch.
_IF_FOREGROUND = (
    "If it is a map of a foreground alone, list it under [contaminants]. Under [data] it is taken "
    "for a whole sky and may get the CMB's linear term, so its amplitude is not its bias, even "
    "with data.check_power = false"
)


class _Comparison(NamedTuple):
    """The outcome of comparing a sky with the model.

    Attributes
    ----------
    power
        The beam-deconvolved Ĉ_ℓ / ⟨m²⟩, shape (field, ℓ).
    warnings
        The warnings on mild departures.
    fault
        The message on a gross mismatch, or else empty.
    """

    power: Floats
    warnings: list[Remark]
    fault: str


@dataclass(frozen=True, eq=False)
class SkyReader:
    """The `SkyMaker` for the user's files: it reads, checks and weights each sky.

    Attributes
    ----------
    filter_transfer
        The fraction of the power that the experiment's filter leaves, shape (ℓ, field); None if
        there is no filter.
    checks_power
        True if a gross mismatch with the model, a *fault*, is an `InputError`. Otherwise a fault is
        only recorded, for a later run that turns the check on.
    issues_warnings
        True if warnings are issued as they arise. A run collects them from the records instead, and
        also records each sky's binned power for further checks.
    channel
        The name of the channel that it reads, if any, for the warnings that it issues.
    """

    instrument: Instrument
    weighting: Weighting
    filter_transfer: Floats | None
    checks_power: bool
    issues_warnings: bool
    channel: str | None = None

    def __call__(self, files: Sequence[SkyFile], *, threads: int) -> Iterator[WeightedSky]:
        for sky in files:
            yield self._weighted_sky(sky, threads)

    @cached_property
    def _isotropic(self) -> Weighting:
        """The weighting of the checks, whichever the estimator uses."""
        return replace(self.weighting, optimal=None, user=None)

    def _weighted_sky(self, sky: SkyFile, threads: int) -> WeightedSky:
        """Read, check and weight one sky."""
        optimal = self.weighting.optimal
        is_isotropic = self.weighting.is_isotropic
        data, reading_remarks = read_data(sky, self.instrument, self.weighting, threads)
        zeros_fault = self._check_pixels(sky, data)
        with naming_errors(sky):
            alm = self._isotropic.apply(data, threads=threads, overwrite=is_isotropic)
        if is_isotropic:
            data = {}  # which frees the maps

        power, check_remarks, fault = self._compare(sky, alm, zeros_fault)
        has_temperature = "" in sky.observables.units(self.instrument.model.used_fields)
        if fault and sky.table == "data" and has_temperature:
            fault = f"{fault.removesuffix('.')}. {_IF_FOREGROUND}"
            fact = f"it is grossly unlike the assumed sky. {_IF_FOREGROUND}."
            reading_remarks.append(warning("maybe-a-foreground", fact, sky.label))
        if fault and self.checks_power:
            raise InputError(fault)

        diagnostics: dict[str, NDArray[Any]] = {}
        if not self.issues_warnings and not fault:
            diagnostics.update(
                binned_power(alm, self.instrument.sky_model, self._isotropic, threads)
            )
        if not is_isotropic:
            with naming_errors(sky):
                solution = self.weighting.weigh(data, threads=threads, overwrite=True)
            alm, solver_diagnostics = WeightedSky.from_arrays(solution)
            diagnostics.update(solver_diagnostics)
            if optimal:
                misfit = float(solution["misfit"])
                check_remarks += check_misfit(misfit, optimal.plan.misfit, sky.label)

        if self.issues_warnings:
            to_issue = [*check_remarks, *reading_remarks] if self.checks_power else reading_remarks
            issue_warnings(remarks_of_channel(to_issue, self.channel), stacklevel=1)
        if fault:
            check_remarks.append(Remark(Level.ERROR, "gross-mismatch", fault))
        diagnostics.update(FileChecks(power, reading_remarks, check_remarks).to_arrays())
        return WeightedSky(alm, diagnostics)

    def _check_pixels(self, sky: SkyFile, data: Data) -> str:
        """Refuse maps of the wrong size, and return a fault if many of their pixels are zero."""
        masking = self.weighting.masking
        if sky.kind == "alms" or masking is None:
            return ""
        assert isinstance(data, Mapping)
        with naming_errors(sky):
            masking.check_sizes(data)
        fault = find_zeros(masking, data)
        return f"{_key_and_name(sky)}: {fault}" if fault else ""

    def _compare(self, sky: SkyFile, alm: Complexes, known_fault: str) -> _Comparison:
        """Compare the spectra of a sky's isotropically weighted `alm` with those of the model.

        If the sky has a `known_fault` already, only its power is measured.
        """
        model = self.instrument.sky_model
        overlaps = self._isotropic.mask_overlaps
        spectra = cross_spectra(alm)
        power = mean_power(spectra, overlaps)
        if known_fault:
            return _Comparison(power, [], known_fault)

        if self.filter_transfer is not None:
            expected = model.spectra().covariance.matrix * overlaps
            spectra = undo_filter(spectra, self.filter_transfer, expected)
        pixelisation = sky.coarser.get(model.fields[0], sky.pixelisation)
        try:
            warnings = compare_spectra(spectra, model, overlaps, sky.label, pixelisation)
        except InputError as error:
            # The cause is often something that was assumed about the file.
            assumptions = texts(sky.notes, Level.NOTE) + texts(sky.notes, Level.WARNING)
            if sky.source and not sky.in_memory and (files := sky.source.files_by_field):
                assumptions.insert(0, f"the sky called {sky.label} is read from {files}.")
            mismatch = " Note, ".join([f"{error}.", *assumptions])
            return _Comparison(power, [], null_fault(power, self.instrument, sky.label) or mismatch)
        return _Comparison(power, warnings, "")


def read_data(
    sky: SkyFile, instrument: Instrument, weighting: Weighting, threads: int
) -> tuple[Data, list[Remark]]:
    """Return one of the user's skies as the `weighting` takes it, and the remarks on reading it."""
    model = instrument.model
    masking = weighting.masking
    if sky.kind == "maps" and masking is not None:
        return sky.read_maps(model.used_fields, DTYPES[masking.precision])
    alm, remarks = sky.read_alm(model.used_fields, [lmax for _, lmax in model.ranges])
    return as_data(alm, instrument, threads), remarks


def as_data(alm: Complexes, instrument: Instrument, threads: int) -> Data:
    """Return the user's `alm` (field, lm) as they are, or as maps if a mask is to act on them."""
    unfiltered = replace(instrument, filter=None)  # the sky has been through the filter
    return unfiltered.observe(alm, threads=threads)


def _key_and_name(sky: SkyFile) -> str:
    """Return the start of a message on a sky, such as "data.maps: sky.fits"."""
    return f"{sky.table}.{sky.kind}: {sky.name}"


@contextlib.contextmanager
def naming_errors(sky: SkyFile) -> Iterator[None]:
    """Put a sky's key and name in front of any `InputError` that is raised in this context."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{_key_and_name(sky)}: {error}") from None
