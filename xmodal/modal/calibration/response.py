"""The response of β to a bispectrum on a cut or filtered sky, measured by simulation.

A mask reduces a bispectrum by the sky fraction only where all three multipoles are high. A leg of
low ℓ loses more, by an amount that depends on the mask and on all that is done to the map.

With T the trilinear form of β, O the treatment of a map and N the bilinear form that makes skies
non-Gaussian, the mean of β at unit amplitude is 6 ⟨T(Og, Oh, O N(g, h))⟩ for independent skies g
and h. That has no Gaussian noise, and as it is quadratic in each sky, their power at each ℓ can be
held at its mean. One bispectrum on one pair of skies is a round.

Most of the noise that is left is shared by a control, 6 T(wg, h, N(g, h)), in which w is the cube
of the mask over its mean. By isotropy, the control's mean is exactly that of the full sky.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xmodal.core.covariance import square_root
from xmodal.core.types import Complexes, Floats, Ints
from xmodal.modal.beta import BetaIntegrals
from xmodal.modal.calibration.probes import Probes
from xmodal.modal.continuation import ContinuedSky
from xmodal.modal.injection import Injectable, Injection
from xmodal.modal.simulation import RESPONSE, fixed_power_alm, generator
from xmodal.sky.instrument import Instrument
from xmodal.sky.weighting import Weighting

MOST_AT_ONCE = 4
"""Bispectra that are worth injecting together; more would only take memory."""


class Batch(NamedTuple):
    """Some rounds of one source: `to_do` has the probe and the pair of skies of each."""

    injectable: Injectable
    probes: Probes
    to_do: Ints


def run_rounds(
    batches: Sequence[Batch],
    integrals: Sequence[BetaIntegrals],
    instrument: Instrument,
    weighting: Weighting,
) -> list[list[Floats]]:
    """One estimate of ⟨β⟩ on the observed sky from each round, and its control.

    The first `integrals` are those of an analysis. The rest are those of its cuts, which have no
    amplitudes by triplet, and so only the rounds of the probes that span the templates. For each
    batch and each of these, the shape is (round, 2, parity, triplet, mode).
    """
    shapes = [(2, *own.layout.shape) for own in integrals]
    beta = [[np.zeros((len(own.to_do), *shape)) for shape in shapes] for own in batches]
    for number in np.unique(np.concatenate([own.to_do[:, 1] for own in batches])):
        pair = _Pair.drawn(instrument, weighting, int(number))
        for (injectable, probes, to_do), results in zip(batches, beta, strict=True):
            rounds = np.flatnonzero(to_do[:, 1] == number)
            for start in range(0, len(rounds), MOST_AT_ONCE):
                probe = to_do[chosen := rounds[start : start + MOST_AT_ONCE], 0]
                injection = injectable.injection(probes.sizes[probe])
                found = pair.measure(injection, integrals, np.sum(probe < probes.wholes))
                for result, own in zip(results, found, strict=True):
                    result[chosen[: len(own)]] = own
        del pair  # before the next is drawn
    return [
        [whole, *(cut[own.to_do[:, 0] < own.probes.wholes] for cut in cuts)]
        for own, (whole, *cuts) in zip(batches, beta, strict=True)
    ]


@dataclass(frozen=True)
class _Pair:
    """Two Gaussian `skies` (g, h), which any number of bispectra can share.

    `observed` is (Og, Oh), and `control` is (wg, h), all as the estimator takes them.
    """

    instrument: Instrument
    weighting: Weighting
    skies: Complexes
    observed: Sequence[Complexes]
    control: Sequence[Complexes]

    @classmethod
    def drawn(cls, instrument: Instrument, weighting: Weighting, number: int) -> Self:
        """The pair of that `number`."""
        model, rng = instrument.model, generator(0, number, RESPONSE)
        sky = ContinuedSky.of(model, instrument.mixes_multipoles, model.ranges)
        pair = np.stack([fixed_power_alm(square_root(sky.covariance), rng) for _ in range(2)])
        observed = [weighting.observe(instrument, alm) for alm in pair]
        control = weighting.modulate(pair[0], 3), weighting.apply(pair[1])
        return cls(instrument, weighting, pair, observed, control)

    def measure(
        self, injection: Injection, integrals: Sequence[BetaIntegrals], in_cuts: int
    ) -> list[Floats]:
        """The rounds of the bispectra of `injection`, of which cuts have the first `in_cuts`."""
        instrument, weighting = self.instrument, self.weighting
        sky = ContinuedSky.of(instrument.model, instrument.mixes_multipoles, injection.ranges)
        seen, precision = instrument.model.lmax, integrals[0].precision
        added = sky.bilinear_parts(injection, self.skies, seen=seen, precision=precision)

        def mean_beta(pair: Sequence[Complexes], thirds: Sequence[Complexes]) -> list[Floats]:
            cuts = (own.trilinear([*pair, *thirds[:in_cuts]]) for own in integrals[1:])
            return [6 * own for own in (integrals[0].trilinear([*pair, *thirds]), *cuts)]

        control = mean_beta(self.control, [weighting.apply(alm) for alm in added])
        observed = mean_beta(self.observed, [weighting.observe(instrument, alm) for alm in added])
        return [np.stack(both, axis=1) for both in zip(observed, control, strict=True)]
