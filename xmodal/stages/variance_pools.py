"""The Monte Carlo steps that measure the variance, as tasks whose results a run saves.

| step     | item                             | result                                       |
|----------|----------------------------------|----------------------------------------------|
| pool     | a group of a pool's skies        | their observed a_ℓm, kept until the run ends |
| variance | a pool on one share of the rings | its part of the samples of β, also for cuts  |
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from xmodal.analysis.memory import pool_memory, pool_skies_memory
from xmodal.core.cubic.known_answers import check_cubic_form
from xmodal.core.cubic.triples import RingShare
from xmodal.core.types import Arrays
from xmodal.engine.cache import active_cache
from xmodal.engine.results import StepResults, Stream
from xmodal.engine.step import Step
from xmodal.engine.tasks import task
from xmodal.modal.calibration.pools import PoolDesign, pool_samples
from xmodal.modal.calibration.samples import IntegralsWithCuts, PoolSamples
from xmodal.modal.calibration.variance import sky_variance
from xmodal.planning import activities
from xmodal.sky.instrument import Instrument
from xmodal.sky.weighting import Weighting
from xmodal.stages.basis import lazy_basis
from xmodal.stages.monte_carlo import MonteCarlo


class _Piece(NamedTuple):
    """An item of either step: the `number` of a group of skies or share of rings, in one `pool`."""

    pool: int
    number: int

    @property
    def name(self) -> str:
        """The name under which the item is scheduled and saved."""
        return f"{self.pool}-{self.number}"


@dataclass(frozen=True)
class PoolSteps:
    """The steps that simulate the pools of one `monte_carlo`."""

    monte_carlo: MonteCarlo

    @cached_property
    def sky_variance(self) -> Delayed:
        """The task of the `sky_variance` of each template."""
        projected = self.monte_carlo.projected
        basis = projected.basis
        weights = projected.scores.weights
        work = task(sky_variance)(
            projected.labels, lazy_basis(basis), weights, basis["sky_fraction"].data
        )
        return active_cache().compute(work)[0] if active_cache().saves_steps else work

    @cached_property
    def count(self) -> int | Delayed:
        """The number of pools, or its task outside a run."""
        if active_cache().saves_steps:
            return self._design.count_pools(self.sky_variance)
        return task(PoolDesign.count_pools)(self._design, self.sky_variance)

    @cached_property
    def samples(self) -> Delayed:
        """The task of the `PoolSamples`."""
        cache = active_cache()
        monte_carlo = self.monte_carlo
        design = self._design
        layouts = [projected.labels for projected in (monte_carlo.projected, *monte_carlo.cuts)]
        memory = pool_memory(monte_carlo.observing_analysis, layouts, design.size)
        step = Step(
            "variance",
            activities.VARIANCE,
            monte_carlo.key_with_cuts,
            task_bytes=lambda *_: memory,
            rounded=True,
        )
        # Outside a run the number is not known yet, and the pools beyond it turn out empty.
        pools = range(self.count if isinstance(self.count, int) else design.most)
        names = {pool: _names_of_pieces(pool, design.ring_share_count) for pool in pools}
        all_names = [name for pool in pools for name in names[pool]]
        items = {}
        if not cache.has_checkpoints(step, all_names):
            skies = self._observe(pools)
            for pool in pools:
                streams = skies.streams(_names_of_pieces(pool, design.group_count))
                for number, name in enumerate(names[pool]):
                    rings = RingShare(number, design.ring_share_count)
                    items[name] = task(_PoolShare.of)(rings, *streams)
        saved = cache.map_items(step, _measure_pools, items, monte_carlo.integrals)
        cache.discard_checkpoints("pool")
        return task(PoolSamples.join)(design.size, *(saved.load(names[pool]) for pool in pools))

    @cached_property
    def _design(self) -> PoolDesign:
        keys = self.monte_carlo.projected.analysis.keys
        is_optimal = self.monte_carlo.survey.has_wiener_filter
        rounds = keys.simulations.response_rounds
        return PoolDesign.of(keys.lmax, keys.names, rounds, is_optimal=is_optimal)

    def _observe(self, pools: Sequence[int]) -> StepResults:
        """Draw and observe the skies of these `pools`."""
        monte_carlo = self.monte_carlo
        design = self._design
        memory = pool_skies_memory(monte_carlo.observing_analysis, design.group_size)
        step = Step(
            "pool",
            activities.SKIES_FOR_VARIANCE,
            monte_carlo.skies_key,
            task_bytes=lambda *_: memory,
            is_temporary=True,
        )
        pieces = itertools.starmap(_Piece, itertools.product(pools, range(design.group_count)))
        items = {piece.name: piece for piece in pieces}
        survey = monte_carlo.survey
        return active_cache().map_items(
            step, _observe_groups, items, design, self.count, survey.instrument, survey.weighting
        )


class _PoolShare(NamedTuple):
    """The value of an item of the step "variance": its `rings`, and the `skies` of its pool."""

    rings: RingShare
    skies: Sequence[Stream]

    @classmethod
    def of(cls, rings: RingShare, *skies: Stream) -> "_PoolShare":
        """Gather streams that are given one by one, as the arguments of a task should be."""
        return cls(rings, skies)


def _names_of_pieces(pool: int, count: int) -> list[str]:
    return [_Piece(pool, number).name for number in range(count)]


def _observe_groups(
    groups: Sequence[_Piece],
    design: PoolDesign,
    pool_count: int,
    instrument: Instrument,
    weighting: Weighting,
) -> Iterator[Arrays]:
    """Yield the observed skies of each group as "alm". A pool that is not needed has none."""
    for pool, number in groups:
        if pool < pool_count:
            yield {"alm": design.observe_group(pool, number, instrument, weighting)}
        else:
            yield {"alm": np.zeros(0)}


def _measure_pools(shares: Sequence[_PoolShare], integrals: IntegralsWithCuts) -> Iterator[Arrays]:
    """Yield the checkpoint of each pool on a share of the rings; it is empty if the pool is."""
    check_cubic_form(integrals.whole.precision)
    for rings, streams in shares:
        skies = [sky for _, read in itertools.chain(*streams) for sky in read("alm")]
        if not skies:
            yield {}
            continue
        beta = pool_samples(skies, integrals.whole, rings)
        cut_beta = [pool_samples(skies, cut, rings) for cut in integrals.cuts]
        yield PoolSamples(len(skies), beta, cut_beta).to_arrays()
