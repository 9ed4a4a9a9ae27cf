"""The mean β that lensing adds to every sky, and which biases the amplitudes of templates.

`LensingBias.predict` gives it by the sky fraction. Under a mask or a filter, lensing is one more
source of Monte Carlo rounds, and `simulated_beta` averages those.
"""

from dataclasses import dataclass
from operator import getitem
from typing import Self

import numpy as np
from dask.delayed import Delayed

from xmodal.analysis.file import plain, require_cosmology
from xmodal.core.basis import Basis
from xmodal.core.types import Arrays
from xmodal.engine.cache import active_cache
from xmodal.engine.step import Step
from xmodal.engine.tasks import call, task
from xmodal.modal.calibration.aims import Aim
from xmodal.modal.calibration.statistics import RoundStatistics
from xmodal.modal.layout import Layout
from xmodal.modal.projection import mean_beta
from xmodal.modal.reconstruction import optimal_mean
from xmodal.planning import activities
from xmodal.stages.basis import lazy_basis
from xmodal.stages.injection import InjectionSource, named_sources
from xmodal.stages.projected import LazyScores, ProjectedAnalysis
from xmodal.stages.response_rounds import SourceRounds
from xmodal.theory.cosmology import Cosmology
from xmodal.theory.secondary.lensing import lensing_template

# Raise this when the checkpoint of the predicted β changes its meaning.
_LENSING_REVISION = {"lensing_revision": 2}


@dataclass(frozen=True)
class LensingBias:
    """The tasks of lensing's mean β in one basis, shape (parity, triplet, mode).

    Attributes
    ----------
    full_sky
        The mean β on the full sky.
    predicted
        The mean β on the observed sky without simulations: by the sky fraction, or by the observed
        τ if the weighting is optimal.
    """

    full_sky: Delayed
    predicted: Delayed

    @classmethod
    def predict(cls, projected: ProjectedAnalysis) -> Self:
        """Project the lensing bispectrum on the modes of an analysis. A run saves the result."""
        keys = projected.analysis.keys
        basis = projected.basis
        labels = projected.labels
        cosmology = require_cosmology(keys, "theory.lensing_bias")
        work = call(_lensing_beta_by_part, lazy_basis(basis), layout=labels, cosmology=cosmology)
        key = [labels.identity, plain(keys.theory.cosmology), _LENSING_REVISION]
        saved = active_cache().checkpoint(Step("lensing", activities.LENSING_BIAS, key), work)

        by_part = task(getitem)(saved, "beta")
        full_sky = task(np.sum)(by_part, 0)
        if "typical_noise" in basis:  # the mark of optimal weighting
            tau = labels.unpad_matrix(basis["tau"])
            tau_observed = labels.unpad_matrix(basis["tau_observed"])
            predicted = task(optimal_mean)(labels, tau, tau_observed, full_sky)
        else:
            predicted = task(np.tensordot)(basis["sky_fraction"].data, by_part, 1)
        return cls(full_sky, predicted)

    def no_rounds(self, projected: ProjectedAnalysis, scores: LazyScores) -> SourceRounds:
        """Return lensing as a source that has had no rounds, aimed at the bias of the `scores`."""
        (source,) = named_sources(["lensing"], projected.basis, projected.analysis)
        return SourceRounds(source, self._aim(source, scores))

    def simulated_beta(
        self, rounds: SourceRounds, scores: LazyScores, cut_index: int | None = None
    ) -> Delayed:
        """Return the task of the mean β on the observed sky, from the `rounds` of lensing.

        The control variate is fitted to `scores`. For the bias of a cut, those are the cut's, the
        rounds are the whole analysis's, and `cut_index` says which of its cuts this is.
        """
        statistics = rounds.statistics_for(self._aim(rounds.source, scores), cut_index)
        return task(RoundStatistics.mean_beta)(statistics, self.full_sky)

    def _aim(self, source: InjectionSource, scores: LazyScores) -> Delayed:
        return task(Aim.of_bias)(source.probes, scores.weights, scores.fisher, self.full_sky)


def _lensing_beta_by_part(basis: Basis, layout: Layout, cosmology: Cosmology) -> Arrays:
    """Return the checkpoint of the full-sky ⟨β⟩ that each triplet's part of lensing causes."""
    template = lensing_template(cosmology, layout.fields, basis.covariance.lmax)
    one_part_at_a_time = np.eye(layout.shape[1])
    return {"beta": mean_beta(template, layout, basis, one_part_at_a_time)}
