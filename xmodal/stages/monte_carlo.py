"""The Monte Carlo steps of the calibration, as tasks whose results a run saves.

The package `modal.calibration` has their numerics, and explains rounds, probes, aims and pools.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dask.delayed import Delayed

from xmodal.analysis.memory import batch_memory, pool_memory, round_memory
from xmodal.core.types import Arrays, Floats
from xmodal.engine.activity import Activity
from xmodal.engine.cache import active_cache
from xmodal.engine.step import Step
from xmodal.engine.tasks import task
from xmodal.modal.calibration import variance
from xmodal.modal.calibration.legs import leg_response, summed_leg_power
from xmodal.modal.calibration.response import Batch, run_rounds
from xmodal.modal.calibration.rounds import (
    SOURCES_PER_TASK,
    TASKS_PER_PASS,
    count_passes,
    next_rounds,
    share_of_rounds,
)
from xmodal.modal.calibration.samples import IntegralsWithCuts, PoolSamples, RoundSamples
from xmodal.modal.calibration.statistics import RoundStatistics
from xmodal.planning import activities
from xmodal.sky.instrument import Instrument
from xmodal.sky.model import SkyModel
from xmodal.sky.noise import NOISE_GENERATOR
from xmodal.sky.weighting import Weighting
from xmodal.stages.injection import InjectionSource
from xmodal.stages.measure import lazy_integrals
from xmodal.stages.projected import ProjectedAnalysis
from xmodal.stages.survey import Survey, survey_of

# Raise this when the checkpoints of rounds change their meaning.
_ROUNDS_REVISION = {"rounds_revision": 2}


@dataclass(frozen=True)
class SourceRounds:
    """The rounds of one `source` that have been run for an `aim`, which is the task of an `Aim`.

    `samples` is the task of a list of `RoundSamples`, or None while there are no rounds.
    """

    source: InjectionSource
    aim: Delayed
    samples: Delayed | None = None

    def statistics(self) -> Delayed:
        """Return the task of the rounds' `RoundStatistics`, for the aim that they were run for."""
        return self.statistics_for(self.aim)

    def statistics_for(self, aim: Delayed, cut_index: int | None = None) -> Delayed:
        """Return the task of their statistics for any `aim`, in the whole analysis or in a cut."""
        samples = [] if self.samples is None else self.samples
        return task(RoundStatistics.of)(self.source.probes, aim, samples, cut_index)

    def extended(self, saved: Delayed) -> "SourceRounds":
        """Return these rounds with those of one more pass, from its list of `saved` results."""
        samples = task(_read_rounds)(saved)
        if self.samples is not None:
            samples = samples + self.samples
        return SourceRounds(self.source, self.aim, samples)


@dataclass(frozen=True)
class MonteCarlo:
    """The simulations of one `projected` analysis. Any `cuts` of it measure the same skies.

    Within a run, each step is computed as it is asked for. Otherwise only its tasks are built.
    """

    projected: ProjectedAnalysis
    cuts: Sequence[ProjectedAnalysis] = ()

    @property
    def key(self) -> list[Any]:
        """All that the simulations depend on, apart from the templates and the cuts."""
        keys = self.projected.analysis.keys
        return [
            self.projected.labels.identity,
            self.projected.survey.settings,
            keys.simulations.response_rounds,
            NOISE_GENERATOR,
            keys.compute.precision,
        ]

    @property
    def rounds_key(self) -> list[Any]:
        """All that the rounds depend on, apart from the templates and the cuts."""
        return [*self.key, _ROUNDS_REVISION]

    def run_rounds(
        self,
        kind: str,
        activity: Activity,
        sources: Sequence[InjectionSource],
        aims: Sequence[Delayed],
        counts: str = "",
    ) -> list[SourceRounds]:
        """Run the rounds of each source for its aim, in passes that follow from the errors so far.

        `kind`, `activity` and `counts` are those of the `Step`.
        """
        analysis = self.projected.analysis
        keys = analysis.keys
        memory = round_memory(analysis.whole or analysis, self.projected.labels)
        step = Step(
            kind,
            activity,
            [*self.rounds_key, *self._cuts_key],
            max_batch=SOURCES_PER_TASK,
            task_bytes=lambda *_: memory,
            counted_as=counts,
        )
        rounds = [SourceRounds(source, aim) for source, aim in zip(sources, aims, strict=True)]
        pass_count = 1 if keys.simulations.response_rounds else count_passes(keys.lmax)
        for pass_number in range(pass_count):
            rounds = self._run_pass(step, rounds, pass_number)
        return rounds

    @cached_property
    def pools(self) -> Delayed:
        """The task of the `PoolSamples` of all pools, which give the variance."""
        analysis = self.projected.analysis
        pool_count = variance.count_pools(
            analysis.keys.lmax,
            analysis.keys.simulations.response_rounds,
            is_optimal=self.projected.survey.has_wiener_filter,
        )
        memory = pool_memory(analysis, self.projected.labels, variance.POOL_SIZE)
        key = [*self.key, *self._cuts_key]
        step = Step(
            "variance", activities.VARIANCE, key, task_bytes=lambda *_: memory, rounded=True
        )
        items = {str(number): number for number in range(pool_count)}
        survey = self._observing_survey
        saved = active_cache().map_items(
            step, _simulate_pools, items, self._integrals, survey.instrument, survey.weighting
        )
        return task(_read_pools)(saved.load(list(items)))

    def leg_response(self) -> Delayed:
        """Return the task of the response of one leg beyond the sky fraction, shape (field, ℓ)."""
        projected = self.projected
        sky_count = variance.count_leg_skies(projected.analysis.keys.lmax)
        shares = {
            str(share): range(share, sky_count, TASKS_PER_PASS) for share in range(TASKS_PER_PASS)
        }
        step = Step(
            "legs",
            activities.RESPONSE_BY_MULTIPOLE,
            self.key,
            task_bytes=lambda batch, _: batch_memory(projected.analysis, projected.labels, batch),
        )
        survey = self._observing_survey
        saved = active_cache().map_items(
            step, _simulate_leg_power, shares, survey.instrument, survey.weighting
        )
        sums = task(_read_leg_power)(saved.load(list(shares)))
        model = task(SkyModel.from_arrays)(projected.survey.model)
        return task(leg_response)(sums, sky_count, model)

    def _run_pass(
        self, step: Step, earlier: Sequence[SourceRounds], pass_number: int
    ) -> list[SourceRounds]:
        """Add to the `earlier` rounds of each source those that its aim still calls for."""
        items_by_share: list[dict[str, Delayed]] = [{} for _ in range(TASKS_PER_PASS)]
        names_by_source = []
        for rounds in earlier:
            source = rounds.source
            names = []
            for share, round_list in self._next_shares(rounds).items():
                name = f"{source.key}-pass{pass_number}-{share}"
                names.append(name)
                batch = task(Batch)(source.injectable, source.probes, round_list)
                items_by_share[share][name] = batch
            names_by_source.append(names)

        # The same share of several sources has the same skies, so side by side they share a task.
        items: dict[str, Delayed] = {}
        for items_of_share in items_by_share:
            items |= items_of_share
        survey = self._observing_survey
        saved = active_cache().map_items(
            step, _simulate_rounds, items, self._integrals, survey.instrument, survey.weighting
        )
        return [
            rounds.extended(saved.load(names)) if names else rounds
            for rounds, names in zip(earlier, names_by_source, strict=True)
        ]

    def _next_shares(self, rounds: SourceRounds) -> dict[int, Delayed]:
        """Split the next pass of one source into the tasks of some `RoundList`s, by share."""
        cache = active_cache()
        keys = self.projected.analysis.keys
        missing = task(next_rounds)(
            rounds.statistics(), keys.simulations.response_rounds, keys.lmax
        )
        shares = {share: task(share_of_rounds)(missing, share) for share in range(TASKS_PER_PASS)}
        if not cache.saves_steps:
            return shares  # nothing is computed outside a run, so some may turn out to be empty
        computed = cache.compute(*shares.values())
        return {share: lazy for share, lazy in shares.items() if computed[share].size}

    @property
    def _cuts_key(self) -> list[Any]:
        """What the cuts add to the key of a step whose skies they measure."""
        return [[cut.labels.identity, cut.survey.rows] for cut in self.cuts]

    @cached_property
    def _observing_survey(self) -> Survey:
        """The survey that observes the skies. A cut sees the same ones as its whole analysis."""
        analysis = self.projected.analysis
        return survey_of(analysis.whole or analysis)

    @cached_property
    def _integrals(self) -> Delayed:
        """The task of the `IntegralsWithCuts`."""
        precision = self.projected.analysis.keys.compute.precision
        integrals = [
            lazy_integrals(projected.basis, precision, projected.survey.rows)
            for projected in (self.projected, *self.cuts)
        ]
        return task(IntegralsWithCuts.of)(*integrals)


def _simulate_rounds(
    batches: Sequence[Batch],
    integrals: IntegralsWithCuts,
    instrument: Instrument,
    weighting: Weighting,
) -> Iterator[Arrays]:
    """Yield the checkpoint of each batch of rounds."""
    for samples in run_rounds(batches, integrals, instrument, weighting):
        yield samples.to_arrays()


def _read_rounds(saved: Sequence[Arrays]) -> list[RoundSamples]:
    return [RoundSamples.from_arrays(arrays) for arrays in saved]


def _simulate_pools(
    numbers: Sequence[int],
    integrals: IntegralsWithCuts,
    instrument: Instrument,
    weighting: Weighting,
) -> Iterator[Arrays]:
    """Yield the checkpoint of each pool."""
    for number in numbers:
        yield variance.simulate_pool(number, integrals, instrument, weighting).to_arrays()


def _read_pools(saved: Sequence[Arrays]) -> list[PoolSamples]:
    return [PoolSamples.from_arrays(arrays) for arrays in saved]


def _simulate_leg_power(
    shares: Sequence[range], instrument: Instrument, weighting: Weighting
) -> Iterator[Arrays]:
    """Yield the checkpoint of each share of the skies that give the response of one leg."""
    for numbers in shares:
        yield {"power": summed_leg_power(numbers, instrument, weighting)}


def _read_leg_power(saved: Sequence[Arrays]) -> list[Floats]:
    return [arrays["power"] for arrays in saved]
