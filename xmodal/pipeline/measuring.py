"""The stages of a run that measure skies: cubic terms, then the linear term.

Each sky has checkpoints of its own, so the way that skies are grouped into tasks can change freely
from one run to the next.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from xmodal.core.basis import Basis
from xmodal.core.linear import PAIR_LAYOUT
from xmodal.core.types import Complexes, Floats, Parity, Precision
from xmodal.errors import InputError
from xmodal.io.checkpoints import Arrays, Checkpoints, digest
from xmodal.modal.layout import Layout
from xmodal.modal.measurement import Meter, bands, find_twins, linear_term
from xmodal.modal.simulation import Injection
from xmodal.pipeline.expansion import ExpansionSetup
from xmodal.pipeline.limits import batch_memory, choose_batch, map_memory
from xmodal.pipeline.observatory import Observatory
from xmodal.pipeline.sky import SkySetup
from xmodal.pipeline.sources import SkyFile
from xmodal.pipeline.workspace import call

DEFAULT_COUNT = 100  # the noise of the linear term then adds 1.5 % to the error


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
        prefix = f"sim-{digest(plan.analysis.simulations.seed, injected)}"
        self.map_items = [own.key for own in plan.maps]
        self.sim_items = [own.key for own in plan.sims] or [
            f"{prefix}-{n}" for n in range(self.count)
        ]
        key = self.layout.identity, self.precision
        self.cubic_stage = work.stage("cubic", *key)
        self.alm_stage = work.stage("alm", *key) if self.keeps_alm else None
        self.has_linear = self.keeps_alm and self.count > 1
        if self.keeps_alm and self.count == 1:
            raise InputError(
                "simulations.count: the linear term needs 2 or more simulations, since none may "
                "enter its own; or set simulations.linear_term = false"
            )
        self.bands = {f"{p}-{b}": (p, b) for p, b in bands(plan.analysis.lmax, self.layout.modes)}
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
            stages["bands of the linear term"] = self.pairs_stage, list(self.bands)
            stages["linear terms"] = self.linear_stage, everything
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
        if self.has_linear:
            self._linear_term()

    @cached_property
    def results(self) -> tuple[Measured, Measured, list[str]]:
        """The data, the simulations, and the labels of maps that are also simulations."""
        items, first = self.map_items + self.sim_items, len(self.map_items)
        saved = self.work.load(self.cubic_stage, items)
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
        batch = choose_batch(plan, self.layout, work.executor)
        groups = self._groups(list(skies), batch)
        common = self.sky.observatory(), self._meter()
        keeper = _Keeper(
            work.checkpoints,
            self.layout,
            self.cubic_stage,
            self.alm_stage,
            work.executor.threads(len(groups)),
        )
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
                     numbers={item: skies[item] for item in group}, seed=plan.analysis.simulations.seed)
                for group in groups
            ]  # fmt: skip
        work.run(
            title, tasks, list(map(len, groups)), memory=batch_memory(plan, self.layout, batch)
        )

    def _linear_term(self) -> None:
        plan, work, meter = self.plan, self.work, self._meter()
        batch = choose_batch(plan, self.layout, work.executor, linear=True)
        memory = batch_memory(plan, self.layout, batch, linear=True)
        common: dict[str, Any] = {"checkpoints": work.checkpoints, "alm_stage": self.alm_stage}
        # One list for all bands, so that the graph does not hold it once for each.
        sims = call(list, self.sim_items)
        tasks = {
            name: partial(
                call, _pair_sums, meter, sims, batch=batch, parity=parity, band=band, **common
            )
            for name, (parity, band) in self.bands.items()
        }
        work.complete("Pair averages", self.pairs_stage, tasks, memory=memory)
        finished = work.checkpoints.finished(self.linear_stage)
        wanted = [
            item for item in dict.fromkeys(self.map_items + self.sim_items) if item not in finished
        ]
        groups = self._groups(wanted, batch)
        stages = self.pairs_stage, self.linear_stage
        linear = [
            call(_linear, meter, items=own, layout=self.layout, stages=stages, **common)
            for own in groups
        ]
        work.run("Linear terms", linear, list(map(len, groups)), memory=memory)


@dataclass(frozen=True)
class _Keeper:
    """Measures a batch of skies and saves each one's checkpoints, the cubic term last."""

    checkpoints: Checkpoints
    layout: Layout
    cubic_stage: str
    alm_stage: str | None
    threads: int

    def measure(self, meter: Meter, alm: Complexes, extras: dict[str, Arrays]) -> None:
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
    observatory.check(observatory.power(observatory.read(sky)[0]), sky.label)


def _measure_files(
    observatory: Observatory, meter: Meter, *skies: SkyFile, keeper: _Keeper, check: bool
) -> None:
    batch, extras = [], {}
    for sky in skies:
        alm, notes = observatory.read(sky)
        power = observatory.power(alm)
        warnings = observatory.check(power, sky.label) if check else []
        batch.append(alm)
        extras[sky.key] = {
            "power": power,
            "notes": np.array(notes, str),
            "warnings": np.array(warnings, str),
        }
    alm = np.stack(batch)
    batch.clear()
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
    alm = np.stack(
        list(observatory.simulate(list(numbers.values()), seed, injection, meter.precision))
    )
    keeper.measure(meter, alm, {item: {} for item in numbers})


def _load_alm(checkpoints: Checkpoints, stage: str, items: Sequence[str]) -> Complexes:
    return np.stack([checkpoints.load(stage, item)["alm"] for item in items])


def _pair_sums(
    meter: Meter,
    items: Sequence[str],
    *,
    checkpoints: Checkpoints,
    alm_stage: str,
    batch: int,
    parity: Parity,
    band: int,
) -> Arrays:
    starts = range(0, len(items), batch)
    batches = (_load_alm(checkpoints, alm_stage, items[start : start + batch]) for start in starts)
    # The sums are a Monte-Carlo estimate, far less precise than single precision.
    return {"pairs": meter.pair_sums(batches, parity, band).astype(np.float32)}


def _linear(
    meter: Meter,
    *,
    items: Sequence[str],
    layout: Layout,
    checkpoints: Checkpoints,
    alm_stage: str,
    stages: tuple[str, str],
) -> None:
    def pairs() -> Iterator[tuple[Parity, int, Floats]]:
        for parity, band in bands(meter.basis.covariance.lmax, layout.modes):
            yield parity, band, checkpoints.load(stages[0], f"{parity}-{band}")["pairs"]

    summed = layout.pad(meter.linear(_load_alm(checkpoints, alm_stage, items), pairs()))
    for item, own in zip(items, summed, strict=True):
        checkpoints.save(stages[1], item, {"beta": own})
