"""Gaussian and weakly non-Gaussian realisations, and their way through the instrument."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xmodal.core.alm import cross_spectra, mix_fields, resize_alm, white_alm
from xmodal.core.types import Arrays, Complexes, Floats, Precision
from xmodal.errors import InputError
from xmodal.modal.continuation import ContinuedSky
from xmodal.modal.injection import Injection
from xmodal.sky.instrument import Instrument
from xmodal.sky.weighting import Weighting

NOISE, RESPONSE, VARIANCE, LEGS, REFERENCE = range(1, 6)
"""Streams of random numbers apart from that of the skies."""

_STRONGEST = 1e6


def generator(seed: int, number: int, stream: int = 0) -> np.random.Generator:
    """The random numbers of realisation `number`, which depend on nothing else but the seed."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number, stream)))


def gaussian_alm(root: Floats, seed: int, number: int) -> Complexes:
    """Multipoles (field, lm) with covariance `root` `root`ᵀ, of shape (ℓ, field, field)."""
    return mix_fields(root, white_alm(generator(seed, number), root.shape[1], len(root) - 1))


def fixed_power_alm(root: Floats, rng: np.random.Generator) -> Complexes:
    """Like `gaussian_alm`, but with the power at each ℓ held at its mean.

    What is quadratic in the sky keeps its mean, and loses much of its scatter.
    """
    white = white_alm(rng, root.shape[1], len(root) - 1)
    power = cross_spectra(white).diagonal(axis1=1, axis2=2)
    return mix_fields(root / np.sqrt(power)[:, None], white)


@dataclass(frozen=True)
class Simulator:
    """The realisations of one seed. Their Gaussian part is the same whatever is injected."""

    instrument: Instrument
    injections: Sequence[Injection]
    seed: int
    precision: Precision = "double"

    def draw(self, numbers: Sequence[int], *, threads: int = 1) -> Iterator[Complexes]:
        """Whole skies (field, lm) of all the model's fields, with beam and even noise."""
        model = self.instrument.isotropic_model
        skies = (gaussian_alm(self.instrument.root, self.seed, int(number)) for number in numbers)
        if not self.injections:
            yield from skies
            return
        # Even noise takes part: the bispectrum is the same, and second-order terms are smaller.
        drawn, used = list(skies), len(model.ranges)
        try:
            _ = model.spectra().covariance
        except InputError:
            raise InputError(
                "simulations.inject: with hits or variance a bispectrum is added to the signal "
                "alone, whose spectra must then be positive definite without the noise"
            ) from None
        gaussian = np.stack([alm[:used] for alm in drawn])
        for injection in self.injections:
            sky = ContinuedSky.of(model, self.instrument.mixes_multipoles, injection.ranges)
            added = sky.non_gaussian_part(injection, gaussian, self.precision, threads=threads)
            if not np.abs(added).max() < _STRONGEST * np.abs(gaussian).max():
                raise InputError(
                    f"simulations.inject: it adds over {_STRONGEST:g} times the Gaussian sky, "
                    "which is no longer a weak non-Gaussianity; lower the amplitude"
                )
            for alm, extra in zip(drawn, added, strict=True):
                alm[:used] += resize_alm(extra, len(self.instrument.root) - 1)
        yield from drawn

    def observe(
        self, weighting: Weighting, numbers: Sequence[int], *, threads: int = 1
    ) -> Iterator[Arrays]:
        """What `Weighting.weigh` gives for each realisation, observed like the data.

        Two simulators of one seed make the same skies if the sizes in "drawn" are the same.
        """
        for number, alm in zip(numbers, self.draw(numbers, threads=threads), strict=True):
            data = self.instrument.observe(alm, self.noise(number), threads=threads)
            found = weighting.weigh(data, threads=threads, overwrite=True)
            del data
            yield {**found, "drawn": np.array(self.instrument.root.shape[:2])}

    def noise(self, number: int) -> np.random.Generator:
        """The random numbers of a realisation's uneven noise."""
        return generator(self.seed, number, NOISE)
