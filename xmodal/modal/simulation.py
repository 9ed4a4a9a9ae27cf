"""Gaussian and weakly non-Gaussian realisations, and their way through the instrument."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xmodal.core.alm import mix_fields, resize_alm, white_alm
from xmodal.core.types import Arrays, Complexes, Floats, Precision
from xmodal.errors import InputError
from xmodal.modal.continuation import ContinuedSky
from xmodal.modal.injection import Injection
from xmodal.sky.instrument import Instrument
from xmodal.sky.weighting import Weighting

NOISE, RESPONSE = 1, 2
"""Streams of random numbers apart from that of the skies."""


def generator(seed: int, number: int, stream: int = 0) -> np.random.Generator:
    """The random numbers of realisation `number`, which depend on nothing else but the seed."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number, stream)))


def gaussian_alm(root: Floats, seed: int, number: int) -> Complexes:
    """Multipoles (field, lm) with covariance `root` `root`ᵀ, of shape (ℓ, field, field)."""
    return mix_fields(root, white_alm(generator(seed, number), root.shape[1], len(root) - 1))


@dataclass(frozen=True)
class Simulator:
    """The realisations of one seed. Their Gaussian part is the same whatever is injected."""

    instrument: Instrument
    injection: Injection | None
    seed: int
    precision: Precision = "double"

    def draw(self, numbers: Sequence[int], *, threads: int = 1) -> Iterator[Complexes]:
        """Whole skies (field, lm) of all the model's fields, with beam and even noise."""
        model = self.instrument.even_model
        skies = (gaussian_alm(self.instrument.root, self.seed, int(number)) for number in numbers)
        if self.injection is None:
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
        added = ContinuedSky.of(model, self.instrument.is_cut).non_gaussian_part(
            self.injection, np.stack([alm[:used] for alm in drawn]), self.precision, threads=threads
        )
        for alm, extra in zip(drawn, added, strict=True):
            alm[:used] += resize_alm(extra, len(model.beam) - 1)
            yield alm

    def observe(
        self, weighting: Weighting, numbers: Sequence[int], *, threads: int = 1
    ) -> Iterator[Arrays]:
        """The `alm` (field, lm) of each realisation, observed and weighted like the data."""
        for number, alm in zip(numbers, self.draw(numbers, threads=threads), strict=True):
            data = self.instrument.observe(alm, self.noise(number), threads=threads)
            alm = weighting.apply(data, threads=threads)
            del data  # else two skies' maps would be held at once
            yield {"alm": alm}

    def noise(self, number: int) -> np.random.Generator:
        """The random numbers of a realisation's uneven noise."""
        return generator(self.seed, number, NOISE)
