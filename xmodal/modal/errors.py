"""The error to quote, from the error σ for a Gaussian sky and the scatter of the simulations.

Every amplitude of a run gets its error from the same `ErrorModel`, whether it belongs to a
template, a triplet, a cut, a scan or a shape of the likelihood.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from xmodal.core.types import Bools, Floats

# The linear term 3 T(a, s, s), averaged over N skies s, has the variance 18 ⟨T(a, b, c)²⟩ / N, and
# σ² is 6 ⟨T(a, b, c)²⟩. So it adds 3/N to the variance of any amplitude.
_LINEAR_TERM_VARIANCE = 3

# The chance that Gaussian simulations contradict a right σ: in a whole run, and for one amplitude.
_FALSE_ALARMS_PER_RUN = 5e-3
_FALSE_ALARMS_PER_AMPLITUDE = 1e-3
_TOLERANCE = 0.15  # a scatter this close to the prediction never contradicts it
_LARGEST_DEVIATION = 3.0  # in σ; a simulation further out than this counts as if it were here
_HEAVY_KURTOSIS = 9.0  # that of a product of two Gaussians

FEWEST_FOR_ERRORS = 10
"""The fewest simulations whose scatter may be quoted, or tested for less than a gross excess."""
_GROSS_SCATTER = 4.0


class ErrorRule(StrEnum):
    """Where the quoted errors come from. A store has this as the attribute `error_rule`."""

    PREDICTED = "predicted"
    """σ, with the noise of the linear term."""
    LARGER = "larger"
    """The larger of that and the scatter, because the simulations have contradicted σ."""
    SIMULATIONS = "simulations"
    """The scatter of the simulations, because the analysis asks for it."""


class ErrorBudget(NamedTuple):
    """The contributions that add in quadrature to an error. Each is an array, labelled or not.

    Attributes
    ----------
    gaussian
        σ. Where a scatter below the prediction is quoted, this and the last shrink in proportion.
    excess_scatter
        What a quoted scatter has beyond the prediction, as for a non-Gaussian field.
    finite_simulations
        The noise of a linear term that is estimated from a finite number of simulations.
    """

    gaussian: Any
    excess_scatter: Any
    finite_simulations: Any


@dataclass(frozen=True)
class ErrorModel:
    """How the errors of a run follow from σ and from the scatter of its simulations.

    `linear_term_simulations` is the number of simulations behind the linear term; 0 without one.
    """

    rule: ErrorRule = ErrorRule.PREDICTED
    linear_term_simulations: int = 0

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> Self:
        """Read the model from the attributes of a dataset. What they lack takes its default."""
        rule = ErrorRule(attrs.get("error_rule", ErrorRule.PREDICTED))
        return cls(rule, int(attrs.get("linear_term_simulations", 0)))

    def to_attrs(self) -> dict[str, Any]:
        """Return the attributes under which a store keeps the model."""
        return {
            "error_rule": str(self.rule),
            "linear_term_simulations": self.linear_term_simulations,
        }

    def predicted(self, sigma: Any) -> Any:
        """Return the scatter that is expected of Gaussian skies: σ √(1 + 3/N)."""
        return sigma * (1 + self._linear_term_variance) ** 0.5

    def error(self, sigma: Any, scatter: Any = None) -> Any:
        """Return the error to quote, for arrays of any kind. `scatter` is None if there is none."""
        if scatter is None or self.rule is ErrorRule.PREDICTED:
            return self.predicted(sigma)
        if self.rule is ErrorRule.LARGER:
            return np.maximum(self.predicted(sigma), scatter)
        return scatter

    def budget(self, sigma: Any, error: Any) -> ErrorBudget:
        """Split an `error` that this model has given into its contributions."""
        explained = np.minimum(self.predicted(sigma), error)
        gaussian = explained / self.predicted(1.0)
        return ErrorBudget(
            gaussian=gaussian,
            excess_scatter=np.sqrt(error**2 - explained**2),
            finite_simulations=gaussian * self._linear_term_variance**0.5,
        )

    def covariance(self, gaussian: Floats, simulated: Floats | None) -> Floats:
        """Return the covariance to quote for some amplitudes, whose diagonal is their `error`².

        `gaussian` is their covariance for a Gaussian sky, and `simulated` their values in any
        simulations, shape (sim, amplitude). Unless the errors are the predicted ones, the
        correlations are those of the simulations, if they are enough to determine them.
        """
        sigma = np.sqrt(gaussian.diagonal())
        if simulated is None or len(simulated) < 2 or self.rule is ErrorRule.PREDICTED:
            return gaussian * (1 + self._linear_term_variance)
        sampled = np.atleast_2d(np.cov(simulated, rowvar=False))
        error = self.error(sigma, np.sqrt(sampled.diagonal()))
        source = sampled if len(simulated) > len(sigma) + 1 else gaussian
        scale = error / np.sqrt(source.diagonal())
        return source * np.outer(scale, scale)

    @property
    def _linear_term_variance(self) -> float:
        """The variance that the noise of the linear term adds, over σ²."""
        count = self.linear_term_simulations
        return _LINEAR_TERM_VARIANCE / count if count else 0.0


class ScatterTest(NamedTuple):
    """The scatter of simulated amplitudes over their predicted error, and the verdict on each."""

    ratio: Floats
    is_too_large: Bools
    is_too_small: Bools


def compare_scatter(simulated: Floats, predicted: Floats) -> ScatterTest:
    """Test whether two or more simulations contradict the `predicted` errors of some amplitudes.

    `simulated` has shape (sim, amplitude). The test allows for the number of amplitudes, and for
    heavy tails. An amplitude that rests on a few low multipoles has those: the scatter of N skies
    is then usually below the true one, and now and then one sky puts it far above.

    - An excess must remain when each sky's deviation is capped at 3σ, so that it cannot be the work
      of a few skies. The capped variance is judged by the χ² law.
    - A deficit is judged by the χ² law with 2N / (κ − 1) degrees of freedom. A sample that lacks
      the tails also hides them, so the kurtosis κ is the square of the sample's, and at least 9.
    """
    count = len(simulated)
    deviations = (simulated - simulated.mean(axis=0)) / np.where(predicted > 0, predicted, np.nan)
    squares = deviations**2
    variance = squares.sum(axis=0) / (count - 1)
    ratio = np.sqrt(variance)
    if count < FEWEST_FOR_ERRORS:
        return ScatterTest(ratio, ratio > _GROSS_SCATTER, np.zeros(ratio.shape, bool))

    tested_count = max(int(np.isfinite(ratio).sum()), 1)
    chance = min(_FALSE_ALARMS_PER_RUN / tested_count, _FALSE_ALARMS_PER_AMPLITUDE)
    # One far outlier would drag the mean, so the cap is centred on the median.
    from_median = deviations - np.median(deviations, axis=0)
    capped = from_median.clip(-_LARGEST_DEVIATION, _LARGEST_DEVIATION)
    capped_sum = count * capped.var(axis=0)
    is_too_large = (special.chdtrc(count - 1, capped_sum) < chance) & (ratio > 1 + _TOLERANCE)

    mean_square = np.maximum(squares.mean(axis=0), np.finfo(float).eps)
    sample_kurtosis = (squares**2).mean(axis=0) / mean_square**2
    kurtosis = np.maximum(sample_kurtosis**2, _HEAVY_KURTOSIS)
    degrees = 2 * (count - 1) / (kurtosis - 1)
    is_too_small = (special.chdtr(degrees, degrees * variance) < chance) & (ratio < 1 - _TOLERANCE)
    return ScatterTest(ratio, is_too_large, is_too_small)
