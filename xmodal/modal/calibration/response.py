"""The response of β to a bispectrum on a masked or filtered sky, measured by simulation.

A mask reduces a bispectrum by the sky fraction only where all three multipoles are high. A leg of
low ℓ loses more, by an amount that depends on the mask and on all that is done to the map.

With T the trilinear form of β, O the treatment of a map and N the bilinear form that makes skies
non-Gaussian, the mean of β at unit amplitude is 6 ⟨T(Og, Oh, O N(g, h))⟩ for independent skies g
and h. That has no Gaussian noise, and as it is quadratic in each sky, their power at each ℓ can be
held at its mean. One bispectrum on one pair of skies is a *round*.

Most of the noise that is left is shared by a control variate, 6 T(wg, h, N(g, h)), in which w is
the cube of the mask over its mean. By isotropy, its mean is exactly that of the full sky. If the
user's weighting is far from an inverse covariance, it shares little, and is set to zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xmodal.core.covariance import square_root
from xmodal.core.types import Complexes, Floats
from xmodal.modal.calibration.probes import Probes
from xmodal.modal.calibration.samples import IntegralsWithCuts, RoundList, RoundSamples
from xmodal.modal.continuation import ContinuedSky
from xmodal.modal.injection import Injectable, Injection
from xmodal.modal.simulation import RESPONSE, fixed_power_alm, generator
from xmodal.sky.instrument import Instrument
from xmodal.sky.weighting import Weighting

MOST_INJECTED_AT_ONCE = 4
"""The number of bispectra that are worth injecting together; more would only take memory."""


class Batch(NamedTuple):
    """Some `rounds` of one source that are still to be run, in the order of their probes."""

    injectable: Injectable
    probes: Probes
    rounds: RoundList


class _Betas(NamedTuple):
    """Values of β by round, in the `whole` analysis and in each of its `cuts`."""

    whole: Floats
    cuts: Sequence[Floats]


def run_rounds(
    batches: Sequence[Batch],
    integrals: IntegralsWithCuts,
    instrument: Instrument,
    weighting: Weighting,
) -> list[RoundSamples]:
    """Simulate the rounds of each batch. Batches that use the same pair of skies draw it once."""
    results = [_zero_betas(batch.rounds.size, integrals) for batch in batches]
    for number in np.unique(np.concatenate([batch.rounds.pair for batch in batches])):
        pair = _SkyPair.draw(instrument, weighting, int(number))
        for batch, betas in zip(batches, results, strict=True):
            _run_on_pair(batch, pair, integrals, out=betas)
        del pair  # before the next is drawn

    samples = []
    for batch, betas in zip(batches, results, strict=True):
        is_in_cuts = batch.rounds.probe < batch.probes.template_probe_count
        cut_beta = [beta[is_in_cuts] for beta in betas.cuts]
        samples.append(RoundSamples(batch.rounds, betas.whole, cut_beta))
    return samples


@dataclass(frozen=True)
class _SkyPair:
    """Two Gaussian skies, which any number of bispectra can share.

    Attributes
    ----------
    number
        The number of the pair, which fixes its random draws.
    skies
        The a_ℓm of (g, h), shape (2, field, lm).
    observed, control
        The a_ℓm of (Og, Oh), and of (wg, h) for the control variate, as the estimator takes them.
        `control` is empty if there is no control variate.
    """

    number: int
    instrument: Instrument
    weighting: Weighting
    skies: Complexes
    observed: Sequence[Complexes]
    control: Sequence[Complexes]

    @classmethod
    def draw(cls, instrument: Instrument, weighting: Weighting, number: int) -> Self:
        """Draw and observe the pair with this `number`."""
        model = instrument.model
        rng = generator(0, number, RESPONSE)
        sky = ContinuedSky.of(model, instrument.mixes_multipoles, model.ranges)
        skies = np.stack([fixed_power_alm(square_root(sky.covariance), rng) for _ in range(2)])
        observed = [weighting.observe(instrument, alm) for alm in skies]
        control = []
        if weighting.is_predictable:
            control = [weighting.modulate(skies[0], 3), weighting.apply(skies[1])]
        return cls(number, instrument, weighting, skies, observed, control)

    def measure(self, injection: Injection, integrals: IntegralsWithCuts, in_cuts: int) -> _Betas:
        """Run one round for each bispectrum of `injection`; cuts measure the first `in_cuts`.

        The shapes are those of `RoundSamples`.
        """
        instrument = self.instrument
        weighting = self.weighting
        sky = ContinuedSky.of(instrument.model, instrument.mixes_multipoles, injection.ranges)
        added = sky.bilinear_parts(
            injection, self.skies, seen=instrument.model.lmax, precision=integrals.whole.precision
        )

        def estimate(pair: Sequence[Complexes], thirds: Sequence[Complexes]) -> _Betas:
            """Return 6 T(a, b, c) for the `pair` (a, b) and each c of `thirds`."""
            whole = 6 * integrals.whole.trilinear([*pair, *thirds])
            cuts = [6 * cut.trilinear([*pair, *thirds[:in_cuts]]) for cut in integrals.cuts]
            return _Betas(whole, cuts)

        observed = estimate(self.observed, [weighting.observe(instrument, alm) for alm in added])
        if self.control:
            control = estimate(self.control, [weighting.apply(alm) for alm in added])
        else:
            control = _Betas(0 * observed.whole, [0 * beta for beta in observed.cuts])
        return _Betas(
            whole=np.stack([observed.whole, control.whole], axis=1),
            cuts=[np.stack(both, axis=1) for both in zip(observed.cuts, control.cuts, strict=True)],
        )


def _run_on_pair(batch: Batch, pair: _SkyPair, integrals: IntegralsWithCuts, out: _Betas) -> None:
    """Run the rounds of `batch` that use this `pair` of skies, and fill in their rows of `out`."""
    rows_on_pair = np.flatnonzero(batch.rounds.pair == pair.number)
    for start in range(0, len(rows_on_pair), MOST_INJECTED_AT_ONCE):
        rows = rows_on_pair[start : start + MOST_INJECTED_AT_ONCE]
        probe = batch.rounds.probe[rows]
        injection = batch.injectable.injection(batch.probes.amplitudes[probe])
        # Cuts measure only the template probes, which come first.
        in_cuts = int(np.count_nonzero(probe < batch.probes.template_probe_count))
        measured = pair.measure(injection, integrals, in_cuts)
        out.whole[rows] = measured.whole
        for target, beta in zip(out.cuts, measured.cuts, strict=True):
            target[rows[:in_cuts]] = beta


def _zero_betas(round_count: int, integrals: IntegralsWithCuts) -> _Betas:
    return _Betas(
        whole=np.zeros((round_count, 2, *integrals.whole.layout.shape)),
        cuts=[np.zeros((round_count, 2, *cut.layout.shape)) for cut in integrals.cuts],
    )
