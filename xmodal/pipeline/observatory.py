"""Multipoles of the data and of simulations, which pass through the same treatment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xmodal.core.alm import alm_indices, cross_spectra, resize_alm
from xmodal.core.covariance import square_root
from xmodal.core.coverage import Coverage
from xmodal.core.types import Complexes, Floats, Precision
from xmodal.errors import InputError
from xmodal.modal.simulation import Injection, gaussian_alm, generator
from xmodal.pipeline.footprint import Footprint
from xmodal.pipeline.instrument import Model
from xmodal.pipeline.sources import SkyFile
from xmodal.sky.beam import pixel_window
from xmodal.sky.guard import check_power
from xmodal.sky.healpix import POLARISATION, synthesise
from xmodal.sky.noise import anisotropic_noise
from xmodal.sky.subtle import check_correlations, check_pixel_window


@dataclass(frozen=True, eq=False)
class Observatory:
    """A model and a footprint; None for the footprint where no pixel is ever involved.

    `sky_fraction` is that of multipoles which the user has masked beforehand.
    """

    model: Model
    footprint: Footprint | None
    sky_fraction: float = 1.0

    def read(self, sky: SkyFile, *, threads: int = 1) -> tuple[Complexes, Sequence[str]]:
        """A file's beam-deconvolved multipoles (field, lm), and notes on what was assumed."""
        fields = self.model.used_fields
        if sky.kind == "maps" and self.footprint:
            alm = self.footprint.observer.observe(sky.read_maps(fields), threads=threads)
            return self._deconvolve(alm), ()
        alm, notes = sky.read_alm(fields, [high for _, high in self.model.ranges])
        if self.footprint and self.footprint.observer.masks:
            observer = self.footprint.observer
            maps = synthesise(alm, fields, observer.nside, threads=threads)
            alm = observer.observe(maps, threads=threads)
        return self._deconvolve(alm), notes

    def treat(self, alm: Complexes) -> Complexes:
        """What is left of beam-deconvolved full-sky multipoles once they are observed."""
        if self.footprint is None:
            return alm
        model, observer = self.model, self.footprint.observer
        smoothed = alm * model.beam[alm_indices(model.lmax)[0], : len(alm)].T
        maps = synthesise(smoothed, model.used_fields, observer.nside, stokes=self.footprint.stokes)
        return self._deconvolve(observer.observe(maps))

    def examine(self, alm: Complexes, sky: SkyFile, *, check: bool) -> tuple[Floats, list[str]]:
        """A sky's Ĉ_ℓ / ⟨m²⟩ in µK², shape (field, ℓ), and warnings where it is unlike the model.

        With `check`, a gross mismatch is an `InputError`.
        """
        spectra = cross_spectra(alm)
        power = spectra.diagonal(axis1=1, axis2=2).T / np.c_[self._mean_square_masks]
        try:
            return power, self._compare(spectra, power, sky) if check else []
        except InputError as error:
            # What was assumed in reading the file is often the cause.
            raise InputError(" Note, ".join([f"{error}.", *sky.notes])) from None

    def _compare(self, spectra: Floats, power: Floats, sky: SkyFile) -> list[str]:
        model, fractions, label = self.model, self._mean_square_masks, sky.label
        fields, covariance = (
            model.used_fields,
            model.spectra(Coverage.uniform(len(power))).covariance,
        )
        expected = covariance.matrix.diagonal(axis1=1, axis2=2).T
        warnings = []
        if sky.nside:
            low, high = model.ranges[0]
            ell, window = (
                np.arange(low, high + 1),
                pixel_window(sky.nside, high, polarised=fields[0] in POLARISATION),
            )
            warnings += check_pixel_window(
                power[0, ell], expected[0, ell], model.signal[ell, 0, 0], window[ell], ell=ell,
                sky_fraction=fractions[0], label=label,
            )  # fmt: skip
        beam = model.beam[: model.lmax + 1, : len(fields)].T
        warnings += check_power(
            power, expected, fields, model.ranges, sky_fraction=fractions, label=label, beam=beam
        )
        return warnings + check_correlations(
            spectra,
            covariance.matrix,
            covariance.used,
            fields,
            sky_fraction=min(fractions),
            label=label,
        )

    def simulate(
        self,
        numbers: Sequence[int],
        seed: int,
        injection: Injection | None,
        precision: Precision,
        *,
        threads: int = 1,
    ) -> Iterator[Complexes]:
        """Beam-deconvolved multipoles (field, lm) of realisations, observed like the data."""
        skies = self.draw(numbers, seed, injection, precision, threads=threads)
        for number, alm in zip(numbers, skies, strict=True):
            if self.footprint and not self.footprint.is_uniform:
                observer = self.footprint.observer
                alm = observer.observe(
                    self.to_maps(alm, number, seed, observer.nside, threads=threads),
                    threads=threads,
                )
            yield self._deconvolve(alm)

    def draw(
        self,
        numbers: Sequence[int],
        seed: int,
        injection: Injection | None,
        precision: Precision,
        *,
        threads: int = 1,
    ) -> Iterator[Complexes]:
        """Full skies (field, lm) of all the model's fields, with beam and isotropic noise."""
        skies = (gaussian_alm(self._root, seed, number) for number in numbers)
        if injection is None:
            yield from skies
            return
        # Isotropic noise takes part: the bispectrum is the same, and second-order terms smaller.
        drawn, model = list(skies), self.model
        used, lmax = len(model.ranges), model.lmax
        try:
            inverse = self._isotropic.spectra(Coverage.uniform(used)).covariance.inverse
        except InputError:
            raise InputError(
                "simulations.inject: with hits or variance a bispectrum is added to the signal "
                "alone, whose spectra must then be positive definite without the noise"
            ) from None
        added = injection.non_gaussian_part(
            np.stack([self._deconvolve(alm) for alm in drawn]), inverse, precision, threads=threads
        )
        beam = model.beam[alm_indices(lmax)[0], :used].T
        for alm, extra in zip(drawn, added, strict=True):
            alm[:used] += resize_alm(extra * beam, len(model.beam) - 1)
            yield alm

    def to_maps(
        self, alm: Complexes, number: int, seed: int, nside: int, *, threads: int = 1
    ) -> dict[str, Floats]:
        """Unmasked maps of a sky from `draw`, with its anisotropic noise."""
        fields, stokes = self.model.fields, self.footprint is None or self.footprint.stokes
        maps = synthesise(alm, fields, nside, stokes=stokes, threads=threads)
        if self._relative:
            power, rng = (
                dict(zip(fields, self.model.noise.T, strict=True)),
                generator(seed, number, 1),
            )
            noise = anisotropic_noise(
                rng, fields, nside, power, self._relative, stokes=stokes, threads=threads
            )
            for name, values in noise.items():
                maps[name] += values
        return maps

    @cached_property
    def _relative(self) -> dict[str, Floats]:
        """The pattern of the noise of each simulated field that has one; E and B share theirs."""
        relative = self.footprint.relative if self.footprint else {}
        shared = relative.get("E", relative.get("B"))
        return relative if shared is None else dict.fromkeys(POLARISATION, shared) | relative

    @cached_property
    def _isotropic(self) -> Model:
        """The model without the noise that is drawn in pixels."""
        even = [field not in self._relative for field in self.model.fields]
        return replace(self.model, noise=self.model.noise * even)

    @cached_property
    def _root(self) -> Floats:
        model = self._isotropic
        observed = model.signal * model.beam[:, :, None] * model.beam[:, None, :]
        observed[2:] += np.eye(len(model.fields)) * model.noise[2:, None]
        return square_root(observed)

    @cached_property
    def _mean_square_masks(self) -> list[float]:
        ones = [1.0] * len(self.model.ranges)
        masks = self.footprint.mean_square_masks() if self.footprint else ones
        return [self.sky_fraction * own for own in masks]

    def _deconvolve(self, alm: Complexes) -> Complexes:
        inverse = self.model.inverse_beam
        cut = resize_alm(alm[: inverse.shape[1]], self.model.lmax)
        return cut * inverse.T[:, alm_indices(self.model.lmax)[0]]
