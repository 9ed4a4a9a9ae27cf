"""What all Monte Carlo steps of a calibration share: the skies' survey, the integrals and the key.

The steps are in `response_rounds` and `variance_pools`. The package `modal.calibration` has their
numerics, and explains rounds, probes, aims and pools.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dask.delayed import Delayed

from xmodal.analysis.inputs import Analysis
from xmodal.engine.tasks import task
from xmodal.modal.calibration.samples import IntegralsWithCuts
from xmodal.sky.noise import NOISE_GENERATOR
from xmodal.stages.measure import lazy_integrals
from xmodal.stages.projected import ProjectedAnalysis
from xmodal.stages.survey import Survey, survey_of

# Raise this when the checkpoints of any Monte Carlo step change their meaning.
_REVISION = {"monte_carlo_revision": 3}


@dataclass(frozen=True)
class MonteCarlo:
    """The simulations of one `projected` analysis. Any `cuts` of it measure the same skies.

    Within a run, each step is computed as it is asked for. Otherwise only its tasks are built.
    """

    projected: ProjectedAnalysis
    cuts: Sequence[ProjectedAnalysis] = ()

    @property
    def observing_analysis(self) -> Analysis:
        """The analysis that observes the skies. A cut sees the same ones as its whole analysis."""
        analysis = self.projected.analysis
        return analysis.whole or analysis

    @cached_property
    def survey(self) -> Survey:
        """The survey of the `observing_analysis`."""
        return survey_of(self.observing_analysis)

    @property
    def skies_key(self) -> list[Any]:
        """All that an observed sky depends on, apart from its number."""
        precision = self.projected.analysis.keys.compute.precision
        subsets = self.survey.field_subsets_key
        return [self.survey.settings, subsets, NOISE_GENERATOR, precision, _REVISION]

    @property
    def key(self) -> list[Any]:
        """All that the results depend on, apart from the templates and the cuts."""
        keys = self.projected.analysis.keys
        return [
            self.projected.labels.identity,
            self.projected.survey.settings,
            keys.simulations.response_rounds,
            NOISE_GENERATOR,
            keys.compute.precision,
            _REVISION,
        ]

    @property
    def key_with_cuts(self) -> list[Any]:
        """The `key` of a step whose skies the cuts measure too."""
        return [*self.key, *([cut.labels.identity, cut.survey.rows] for cut in self.cuts)]

    @cached_property
    def integrals(self) -> Delayed:
        """The task of the `IntegralsWithCuts`."""
        precision = self.projected.analysis.keys.compute.precision
        integrals = [
            lazy_integrals(projected.basis, precision, projected.survey.rows)
            for projected in (self.projected, *self.cuts)
        ]
        return task(IntegralsWithCuts.of)(*integrals)
