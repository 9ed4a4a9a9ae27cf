"""The mean of Monte Carlo rounds and its error, with the help of their control variates.

Each round gives an estimate y of ⟨β⟩ on the observed sky, and a control variate x whose mean is
known to be the full sky's ⟨β⟩. For any slope r,

    ⟨y⟩ = r ⟨x⟩ + ⟨y − r x⟩,

so only the *excess* y − r x has to be averaged over the rounds, and it scatters much less than y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from xmodal.core.types import Floats, Ints
from xmodal.modal.calibration.aims import Aim
from xmodal.modal.calibration.probes import Probes
from xmodal.modal.calibration.samples import RoundList, RoundSamples

TINY = 1e-300
"""A floor for divisors that may be zero."""


class MeanScores(NamedTuple):
    """The measured means of the scores of an `Aim`.

    Attributes
    ----------
    value
        The means, shape (template, item).
    variance, degrees_of_freedom
        The estimated variance that each stratum adds to them, shape (stratum, template, item).
    """

    value: Floats
    variance: Floats
    degrees_of_freedom: Floats

    @property
    def error_by_stratum(self) -> Floats:
        """The standard errors of each stratum, at the upper end of what the scatter allows at 1 σ.

        A few rounds that happen to agree then do not hide a large error.
        """
        return np.sqrt(self.variance * variance_upper_factor(self.degrees_of_freedom))

    @property
    def error(self) -> Floats:
        """The standard error of each `value`, from all strata, which are independent."""
        return np.sqrt(np.sum(self.error_by_stratum**2, axis=0))


@dataclass(frozen=True)
class RoundStatistics:
    """All `rounds` of one source that have been run so far, and what they say about one `aim`.

    `beta` has each round's estimate of ⟨β⟩ and then its control variate, shape (round, 2, β).
    """

    probes: Probes
    aim: Aim
    rounds: RoundList
    beta: Floats

    @classmethod
    def of(
        cls,
        probes: Probes,
        aim: Aim,
        batches: Sequence[RoundSamples] = (),
        cut_index: int | None = None,
    ) -> Self:
        """Join any number of `batches`, as measured by the whole analysis or by one of its cuts."""
        no_rounds = np.zeros(0, int)
        rounds = RoundList(
            probe=np.concatenate([no_rounds, *(batch.rounds.probe for batch in batches)]),
            pair=np.concatenate([no_rounds, *(batch.rounds.pair for batch in batches)]),
        )
        if cut_index is None:
            beta_by_batch = [batch.beta for batch in batches]
        else:
            beta_by_batch = [batch.cut_beta[cut_index] for batch in batches]
            rounds = rounds.select(rounds.probe < probes.template_probe_count)
        flat = np.concatenate([np.zeros(0), *(beta.ravel() for beta in beta_by_batch)])
        return cls(probes, aim, rounds, flat.reshape(rounds.size, 2, aim.weights.shape[-1]))

    @property
    def rounds_per_probe(self) -> Ints:
        """The number of rounds that each probe has had."""
        return np.bincount(self.rounds.probe, minlength=self.probes.count)

    @property
    def is_predictable(self) -> bool:
        """Whether the full sky is a guide to the response; if not, the controls are zero."""
        observed, control = np.moveaxis(self.beta, 1, 0)
        return bool(control.any() or not observed.any())

    @cached_property
    def control_slope(self) -> float:
        """The factor r on the control variate, which is the typical response over the full sky's.

        It is fitted by least squares to the scores of the whole templates, in units of their σ.
        """
        is_template_probe = self.rounds.probe < self.probes.template_probe_count
        scores = self.beta[is_template_probe] @ self.aim.weights[:, 0].T
        observed, control = np.moveaxis(scores / self.aim.sigma[:, 0], 1, 0)
        return float(np.sum(observed * control) / max(np.sum(control**2), TINY))

    @cached_property
    def excess_by_probe(self) -> Floats:
        """What each probe's ⟨β⟩ has beyond r times the full sky's, shape (probe, β)."""
        return self._averaging @ self._excess_by_round

    def mean_beta(self, full_sky: Floats) -> Floats:
        """Return ⟨β⟩ on the observed sky, for a source of one template with this `full_sky` ⟨β⟩."""
        excess = self.probes.coordinates.sum(axis=(0, 1)) @ self.excess_by_probe
        return self.control_slope * full_sky + excess.reshape(full_sky.shape)

    def variance_of_mean(self, probe: int, weights: Floats) -> Floats:
        """Return the variance of one `probe`'s mean of any scores, with `weights` (..., β)."""
        scores = weights @ self._excess_by_round[self.rounds.probe == probe].T
        return scores.var(axis=-1, ddof=1) / scores.shape[-1]

    @cached_property
    def mean_scores(self) -> MeanScores:
        """The means of the aim's scores on the observed sky, with their errors."""
        aim = self.aim
        by_round = np.tensordot(self._excess_by_round, aim.weights, (1, 2))
        by_probe = np.tensordot(self._averaging, by_round, 1)  # shape (probe, template, item)
        excess = (aim.coordinates * by_probe.transpose(1, 2, 0)).sum(axis=2)
        value = self.control_slope * aim.full_sky + excess

        residuals = by_round - by_probe[self.rounds.probe]
        if self.probes.is_scan:
            variance, degrees_of_freedom = self._variance_with_separate_skies(residuals)
        else:
            variance, degrees_of_freedom = self._variance_with_shared_skies(residuals)
        return MeanScores(value, variance, degrees_of_freedom)

    def _variance_with_shared_skies(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Return the `variance` and `degrees_of_freedom` of `MeanScores`, for one template.

        Its probes share their skies, so only different pairs of skies are independent. `residuals`
        (round, template, item) are the scores less the mean of their probe.
        """
        probe, pair = self.rounds
        counts = self.rounds_per_probe[probe]
        contributions = residuals * self.aim.coordinates.transpose(2, 0, 1)[probe]
        contributions /= np.sqrt(counts * (counts - 1))[:, None, None]

        variance = np.zeros((len(self.probes.by_stratum), *residuals.shape[1:]))
        degrees_of_freedom = np.ones_like(variance)
        for index, has_probe in enumerate(self.probes.by_stratum):
            is_in_stratum = has_probe[probe]
            is_on_pair = np.unique(pair[is_in_stratum])[:, None] == pair
            by_pair = np.tensordot(np.where(is_on_pair, 1.0, 0.0), contributions, 1)
            variance[index] = np.sum(by_pair**2, axis=0)
            degrees_of_freedom[index] = counts[is_in_stratum].min() - 1
            # A whole template has only the template probe, which may have had more rounds.
            degrees_of_freedom[index, :, 0] = counts[is_in_stratum].max() - 1
        return variance, degrees_of_freedom

    def _variance_with_separate_skies(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Return the `variance` and `degrees_of_freedom` of `MeanScores`, for a scan.

        Its rounds are all independent. A probe with a single round is given the mean scatter of
        the others. The degrees of freedom are those of the Welch–Satterthwaite formula.
        """
        counts = self.rounds_per_probe
        probe_degrees = np.maximum(counts - 1, 1)
        mean_squares = np.tensordot(self._averaging, residuals**2, 1).T
        scatter = mean_squares * counts / probe_degrees  # shape (item, template, probe)
        for has_probe in self.probes.by_stratum:
            measured = scatter[..., has_probe & (counts > 1)]
            scatter[..., has_probe & (counts < 2)] = measured.mean(axis=-1, keepdims=True)

        by_probe = self.aim.coordinates**2 * scatter.swapaxes(0, 1) / np.maximum(counts, 1)
        summing = np.where(self.probes.by_stratum, 1.0, 0.0)
        variance = np.tensordot(summing, by_probe, (1, 2))
        spread = np.tensordot(summing, by_probe**2 / probe_degrees, (1, 2))
        degrees_of_freedom = np.divide(
            variance**2, spread, out=np.ones_like(variance), where=spread > 0
        )
        return variance, degrees_of_freedom

    @property
    def _averaging(self) -> Floats:
        """The matrix that averages the rounds of each probe, shape (probe, round)."""
        is_of_probe = np.arange(self.probes.count)[:, None] == self.rounds.probe
        return np.where(is_of_probe, 1.0, 0.0) / np.maximum(self.rounds_per_probe[:, None], 1)

    @cached_property
    def _excess_by_round(self) -> Floats:
        """The excess y − r x, shape (round, β)."""
        return self.beta[:, 0] - self.control_slope * self.beta[:, 1]


def variance_upper_factor(degrees_of_freedom: Floats) -> Floats:
    """Return the 1 σ upper limit on a variance over its estimate, by the χ² law."""
    return degrees_of_freedom / special.chdtri(degrees_of_freedom, special.ndtr(1))
