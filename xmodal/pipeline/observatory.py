"""Multipoles of the data and of simulations, which pass through the same treatment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xmodal.core.alm import alm_indices, resize_alm
from xmodal.core.covariance import square_root
from xmodal.core.coverage import Coverage
from xmodal.core.types import Complexes, Floats, Precision
from xmodal.errors import InputError
from xmodal.modal.continuation import BeamedSky, continued_lmax
from xmodal.modal.simulation import Injection, gaussian_alm, generator
from xmodal.pipeline.footprint import Footprint
from xmodal.pipeline.instrument import Model
from xmodal.sky.healpix import POLARISATION, synthesise
from xmodal.sky.noise import anisotropic_noise


@dataclass(frozen=True, eq=False)
class Observatory:
    """A model and a footprint; None for the footprint where no pixel is ever involved.

    `sky_fraction` is that of multipoles which the user has masked beforehand.
    """

    model: Model
    footprint: Footprint | None
    sky_fraction: float = 1.0

    @cached_property
    def mask_overlaps(self) -> Floats:
        """⟨m_X m_Y⟩, by which the masks reduce each spectrum; shape (field, field)."""
        count = len(self.model.ranges)
        overlaps = self.footprint.mask_overlaps() if self.footprint else np.ones((count, count))
        return self.sky_fraction * overlaps

    def treat(self, alm: Complexes, *, threads: int = 1) -> Complexes:
        """What is left of full-sky multipoles once they are masked and the beam divided out."""
        if self.footprint and (observer := self.footprint.observer).masks:
            fields, stokes = self.model.used_fields, self.footprint.stokes
            maps = synthesise(alm, fields, observer.nside, stokes=stokes, threads=threads)
            alm = observer.observe(maps, threads=threads)
        return self.deconvolve(alm)

    def beamed_sky(self, *, uneven_noise: bool = True) -> BeamedSky:
        """The fields in use before any mask, with or without the noise that is drawn in pixels."""
        model, is_masked = self.model, bool(self.footprint and self.footprint.observer.masks)
        top = continued_lmax(model.lmax) if is_masked else model.lmax
        root = _beamed_root(model) if uneven_noise else self._root
        signal, beam, root = (
            own[: top + 1, : len(model.ranges)]
            for own in (model.signal.diagonal(axis1=1, axis2=2), model.beam, root)
        )
        return BeamedSky(model.ranges, signal, beam, root @ root.mT, is_masked)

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
            yield self.deconvolve(alm)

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
        drawn, used = list(skies), len(self.model.ranges)
        try:
            _ = self._isotropic.spectra(Coverage.uniform(used)).covariance
        except InputError:
            raise InputError(
                "simulations.inject: with hits or variance a bispectrum is added to the signal "
                "alone, whose spectra must then be positive definite without the noise"
            ) from None
        added = self.beamed_sky(uneven_noise=False).non_gaussian_part(
            injection, np.stack([alm[:used] for alm in drawn]), precision, threads=threads
        )
        for alm, extra in zip(drawn, added, strict=True):
            alm[:used] += resize_alm(extra, len(self.model.beam) - 1)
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
        return _beamed_root(self._isotropic)

    def deconvolve(self, alm: Complexes) -> Complexes:
        """The fields in use within their ranges, with the beam divided out."""
        inverse = self.model.inverse_beam
        cut = resize_alm(alm[: inverse.shape[1]], self.model.lmax)
        return cut * inverse.T[:, alm_indices(self.model.lmax)[0]]


def _beamed_root(model: Model) -> Floats:
    """The square root of the covariance of a model's skies, with beam and noise."""
    observed = model.signal * model.beam[:, :, None] * model.beam[:, None, :]
    observed[2:] += np.eye(len(model.fields)) * model.noise[2:, None]
    return square_root(observed)
