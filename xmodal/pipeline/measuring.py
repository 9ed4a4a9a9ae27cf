"""The stages of a run that measure skies: cubic terms, then the linear term.

Each sky has checkpoints of its own, so the way that skies are grouped into tasks can change freely
from one run to the next.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from xmodal.core.basis import Basis
from xmodal.core.cubic import best_batch
from xmodal.core.linear import PAIR_LAYOUT
from xmodal.core.types import Complexes, Floats, Precision
from xmodal.errors import InputError
from xmodal.io.checkpoints import Arrays, Checkpoints, digest
from xmodal.modal.layout import Layout
from xmodal.modal.measurement import Meter, find_twins, linear_term
from xmodal.modal.simulation import Injection
from xmodal.pipeline.expansion import ExpansionSetup
from xmodal.pipeline.limits import (
    batch_memory,
    choose_batch,
    choose_threads,
    linear_memory,
    map_memory,
)
from xmodal.pipeline.linear import LinearTerm, named_bands
from xmodal.pipeline.observatory import Observatory
from xmodal.pipeline.reading import take_reading
from xmodal.pipeline.response import MaskResponse
from xmodal.pipeline.sky import SkySetup
from xmodal.pipeline.sources import SkyFile
from xmodal.pipeline.workspace import call, itself

DEFAULT_COUNT = 100  # the noise of the linear term then adds 1.5 % to the error

_LINEAR_BATCH = 16  # every batch reads all of the pair sums


@dataclass(frozen=True)
class Measured:
    """β of some skies, each of shape (sky, parity, triplet, mode), and their other checkpoints."""

    cubic: Floats
    linear: Floats
    saved: Sequence[Arrays]


def simulation_count(sky: SkySetup) -> int:
    """How many simulations a run has: as many as it asks for, or what its linear term needs."""
    plan = sky.plan
    if plan.sims or plan.analysis.simulations.count is not None:
        return len(plan.sims) or plan.analysis.simulations.count or 0
    wanted = (wants_linear_term(sky) and plan.maps) or plan.analysis.simulations.inject
    return DEFAULT_COUNT if wanted else 0


def wants_linear_term(sky: SkySetup) -> bool:
    """On a whole, even sky the linear term is zero, and estimating it would only add noise."""
    chosen = sky.plan.analysis.simulations.linear_term
    return (not sky.is_uniform or bool(sky.plan.sims)) if chosen is None else chosen


def check_first_skies(sky: SkySetup, known: set[str]) -> None:
    """Compare the power of one new map, and of one new simulation, with the model's.

    Every sky is checked as it is measured; this only finds a mistake before the long set-up.
    """
    plan = sky.plan
    new = [next((s for s in skies if s.key not in known), None) for skies in (plan.maps, plan.sims)]
    if plan.analysis.data.check_power and any(new):
        observatory = sky.observatory()
        tasks = [call(_check, observatory, sky.shared(own)) for own in new if own]
        sky.work.run("Checking power", tasks, memory=map_memory(plan))


class Measuring:
    """The β of a run's data and simulations."""

    def __init__(self, expansion: ExpansionSetup) -> None:
        self.expansion, self.sky, self.layout = expansion, expansion.sky, expansion.layout
        self.plan, self.work = plan, work = expansion.plan, expansion.work
        self.count, self.keeps_alm = simulation_count(self.sky), wants_linear_term(self.sky)
        self.precision: Precision = plan.analysis.compute.precision
        injected = {
            r.key: a.tolist() for r, a in zip(plan.recipes, plan.injected, strict=True) if a.any()
        }
        projection = plan.analysis.basis.projection
        prefix = f"sim-{digest(plan.analysis.simulations.seed, injected, injected and projection)}"
        self.map_items = [own.key for own in plan.maps]
        self.sim_items = [own.key for own in plan.sims] or [
            f"{prefix}-{n}" for n in range(self.count)
        ]
        key: tuple[Any, ...] = self.layout.identity, self.precision
        self.cubic_stage = work.stage("cubic", *key)
        self.alm_stage = work.stage("alm", *key) if self.keeps_alm else None
        self.has_linear = self.keeps_alm and self.count > 0
        self.response = MaskResponse(expansion, has_skies=bool(plan.maps or self.count))
        self.bands = list(named_bands(plan.analysis.lmax, self.layout))
        key += (self.sim_items, PAIR_LAYOUT) if self.has_linear else ()
        self.pairs_stage, self.linear_stage = work.stage("pairs", *key), work.stage("linear", *key)

    def progress(self) -> dict[str, dict[str, Any]]:
        """For each stage, where its checkpoints are and which to expect."""
        everything = self.map_items + self.sim_items
        stages = {
            "maps": (self.cubic_stage, self.map_items),
            "simulations": (self.cubic_stage, self.sim_items),
        }
        if self.has_linear:
            stages["bands of the linear term"] = self.pairs_stage, self.bands
            stages["linear terms"] = self.linear_stage, everything
        responses = [item for items in self.response.items for item in items]
        stages["responses to the mask"] = self.response.stage, responses
        return {
            name: {"stage": stage, "items": items}
            for name, (stage, items) in stages.items()
            if items
        }

    def run(self) -> None:
        """Do whatever is not finished."""
        finished = self.work.checkpoints.finished(self.cubic_stage)
        if self.alm_stage:
            finished &= self.work.checkpoints.finished(self.alm_stage)
        sims: Sequence[SkyFile | int] = self.plan.sims or range(self.count)
        for title, items, skies in (
            ("Measuring maps", self.map_items, self.plan.maps),
            ("Measuring simulations", self.sim_items, sims),
        ):
            self._measure(
                title, {i: s for i, s in zip(items, skies, strict=True) if i not in finished}
            )
        for saved in self._saved if self.plan.analysis.data.check_power else ():
            if fault := str(saved.get("fault", "")):  # let through by a run without the check
                raise InputError(fault)
        if self.has_linear:
            self._linear_term()
        self.response.run()

    def discard_unused(self) -> None:
        """Delete the multipoles of skies that are no longer part of the analysis."""
        if self.alm_stage:
            self.work.checkpoints.discard(self.alm_stage, but=self.map_items + self.sim_items)

    @cached_property
    def results(self) -> tuple[Measured, Measured, list[str]]:
        """The data, the simulations, and the labels of maps that are also simulations."""
        items, first = self.map_items + self.sim_items, len(self.map_items)
        saved = self._saved
        cubic = np.reshape([own["beta"] for own in saved], (len(items), *self.layout.shape))
        linear, repeated = np.zeros_like(cubic), []
        if self.has_linear:
            summed = np.array([own["beta"] for own in self.work.load(self.linear_stage, items)])
            signatures = np.array([own["signature"] for own in saved])
            twins = find_twins(signatures, signatures[first:])
            linear = linear_term(summed, cubic, cubic[first:], twins)
            repeated = [
                sky.label for sky, own in zip(self.plan.maps, twins, strict=False) if own.any()
            ]
        data, sims = (
            Measured(cubic[s], linear[s], saved[s]) for s in (slice(first), slice(first, None))
        )
        return data, sims, repeated

    @cached_property
    def _saved(self) -> Sequence[Arrays]:
        return self.work.load(self.cubic_stage, self.map_items + self.sim_items)

    def _meter(self) -> Delayed:
        return call(_meter, self.expansion.basis(), layout=self.layout, precision=self.precision)

    def _groups(self, items: Sequence[str], batch: int) -> list[Sequence[str]]:
        """Batches of nearly equal size, and enough of them to keep all workers busy to the end."""
        slots = self.work.executor.slots
        count = min(-(-len(items) // (batch * slots)) * slots, len(items))
        edges = [len(items) * index // count for index in range(count + 1)] if items else []
        return [items[start:stop] for start, stop in itertools.pairwise(edges)]

    def _measure(self, title: str, skies: dict[str, Any]) -> None:
        if not skies:
            return
        plan, work = self.plan, self.work
        need = partial(batch_memory, plan, self.layout)
        groups = self._groups(
            list(skies), choose_batch(need, best_batch(plan.analysis.lmax), work.executor)
        )
        batch = max(map(len, groups))
        threads = choose_threads(partial(need, batch), len(groups), work.executor)
        common = self.sky.observatory(), self._meter()
        keeper = _Keeper(work.checkpoints, self.layout, self.cubic_stage, self.alm_stage, threads)
        if isinstance(next(iter(skies.values())), SkyFile):
            tasks = [
                call(_measure_files, *common, *(self.sky.shared(skies[item]) for item in group),
                     keeper=keeper, check=plan.analysis.data.check_power)
                for group in groups
            ]  # fmt: skip
        else:
            injection = self.expansion.injection()
            tasks = [
                call(_measure_simulations, *common, injection, keeper=keeper,
                     numbers={item: skies[item] for item in group},
                     seed=plan.analysis.simulations.seed)
                for group in groups
            ]  # fmt: skip
        work.run(title, tasks, list(map(len, groups)), memory=need(batch, threads), threads=threads)

    def _linear_term(self) -> None:
        work, lmax = self.work, self.plan.analysis.lmax
        need = partial(linear_memory, self.plan, self.layout)
        term = LinearTerm(
            work.checkpoints, self.layout, str(self.alm_stage), self.pairs_stage, self.linear_stage
        )
        batch, finished = (
            choose_batch(need, best_batch(lmax), work.executor),
            work.checkpoints.finished(self.pairs_stage),
        )
        wanted = [name for name in self.bands if name not in finished]
        # The bands grow in number as lmax², so they are dealt out to a fixed number of tasks.
        count = work.count_shares(len(wanted))
        shares = [wanted[index::count] for index in range(count)]
        # One list for all tasks, so that the graph does not hold it once for each.
        meter, sims = self._meter(), call(itself, value=self.sim_items)
        tasks = [call(term.sum_pairs, meter, sims, names=own, batch=batch) for own in shares]
        work.run("Pair averages", tasks, list(map(len, shares)), memory=need(batch))

        batch, finished = (
            choose_batch(need, _LINEAR_BATCH, work.executor),
            work.checkpoints.finished(self.linear_stage),
        )
        items = dict.fromkeys(self.map_items + self.sim_items)
        groups = self._groups([item for item in items if item not in finished], batch)
        tasks = [call(term.linear_terms, meter, items=own) for own in groups]
        work.run("Linear terms", tasks, list(map(len, groups)), memory=need(batch))


@dataclass(frozen=True)
class _Keeper:
    """Measures a batch of skies and saves each one's checkpoints, the cubic term last."""

    checkpoints: Checkpoints
    layout: Layout
    cubic_stage: str
    alm_stage: str | None
    threads: int

    def measure(self, meter: Meter, alm: Complexes, extras: Mapping[str, Arrays]) -> None:
        if self.alm_stage:
            # The linear term must see just the values that the cubic term does.
            alm = alm.astype(np.complex64 if meter.precision == "single" else complex, copy=False)
            for item, own in zip(extras, alm, strict=True):
                self.checkpoints.save(self.alm_stage, item, {"alm": own})
        beta, signatures = (
            self.layout.pad(meter.cubic(alm, threads=self.threads)),
            meter.signature(alm),
        )
        for (item, extra), own, signature in zip(extras.items(), beta, signatures, strict=True):
            arrays = {"beta": own, "signature": signature.astype(np.float32), **extra}
            self.checkpoints.save(self.cubic_stage, item, arrays)


def _meter(basis: Basis, layout: Layout, precision: Precision) -> Meter:
    return Meter(basis, layout.modes, precision)


def _check(observatory: Observatory, sky: SkyFile) -> None:
    take_reading(observatory, sky, check=True)


def _measure_files(
    observatory: Observatory, meter: Meter, *skies: SkyFile, keeper: _Keeper, check: bool
) -> None:
    batch, extras = [], {}
    for sky in skies:
        reading = take_reading(observatory, sky, check=check, threads=keeper.threads)
        batch.append(reading.alm)
        extras[sky.key] = reading.summary()
    alm = np.stack(batch)
    del batch, reading
    keeper.measure(meter, alm, extras)


def _measure_simulations(
    observatory: Observatory,
    meter: Meter,
    injection: Injection | None,
    *,
    keeper: _Keeper,
    numbers: dict[str, int],
    seed: int,
) -> None:
    skies = observatory.simulate(
        list(numbers.values()), seed, injection, meter.precision, threads=keeper.threads
    )
    keeper.measure(meter, np.stack(list(skies)), {item: {} for item in numbers})
