"""The cache of a run: steps are computed as stages hand them over, and saved as checkpoints.

A checkpoint is one file, `<stage>-<key>/<item>.xmodal.npz`. The key is a digest of all that the
stage depends on, so a file never changes its meaning; it exists only once it is whole. Each item
has its own, so the way that items are grouped into tasks can change from one run to the next.
The arrays of a split result lie beside it, as `<item>+<name>.xmodal.npz`, and are written first.
"""

import contextlib
import io
import itertools
import re
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed, delayed
from dask.task_spec import Alias
from numpy.typing import NDArray

from xmodal.core.digest import digest
from xmodal.core.types import Arrays
from xmodal.engine.activity import Activity
from xmodal.engine.cache import (
    ACTIVE,
    ONLY,
    Cache,
    Step,
    StepResults,
    active_cache,
    call,
    itself,
    named_call,
)
from xmodal.engine.connect import open_executor
from xmodal.engine.local import Executor
from xmodal.engine.progress import Reporter
from xmodal.engine.sweep import Sweep
from xmodal.errors import InputError, StorageError
from xmodal.storage.folder import Folder, for_each
from xmodal.storage.npz import read_npz, write_npz

REVISION = 2
"""Of the numerics. Raise it with any change to what a checkpoint holds, so that none is reused."""

_SHARES_PER_SLOT = 4

_STAGE = re.compile(r"[a-z]+-[0-9a-f]{20}")
_SUFFIX = ".xmodal.npz"  # tells them from any file that a user puts here


@dataclass(frozen=True)
class Checkpoints:
    """The checkpoints in one folder. `upgrade` brings what is loaded into its present form."""

    folder: Folder
    upgrade: Callable[[Arrays], Arrays] = itself

    def save(self, stage: str, item: str, arrays: Arrays) -> None:
        """Keep the result of one item of a stage."""
        buffer = io.BytesIO()
        write_npz(buffer, arrays)
        self._stage(stage).write(item + _SUFFIX, buffer.getbuffer())

    def load(self, stage: str, item: str) -> dict[str, NDArray[Any]]:
        """What `save` kept. A file that has been damaged since is discarded."""
        folder, name = self._stage(stage), item + _SUFFIX
        if (content := folder.read_awaited(name)) is None:
            raise StorageError(f"the checkpoint {folder / name} is gone, or cannot be seen here")
        try:
            arrays = read_npz(io.BytesIO(content))
        except ValueError:
            folder.remove(name)
            raise StorageError(f"the checkpoint {folder / name} was damaged") from None
        return dict(self.upgrade(arrays))

    def load_part(self, stage: str, item: str, name: str) -> NDArray[Any]:
        """One array of a split result. Without it, the item is no longer finished."""
        try:
            return self.load(stage, f"{item}+{name}")[name]
        except StorageError:
            self._stage(stage).remove(item + _SUFFIX)
            raise

    def finished(self, stage: str) -> set[str]:
        """The items of a stage that are saved."""
        names = self._stage(stage).names()
        return {name.removesuffix(_SUFFIX) for name in names if name.endswith(_SUFFIX)}

    def discard(self, stage: str, *, but: Collection[str] = ()) -> None:
        """Delete a stage's checkpoints."""
        unwanted = self.finished(stage).difference(but)
        for_each(self._stage(stage).remove, [item + _SUFFIX for item in unwanted])
        self.folder.remove_if_empty(stage)

    def _stage(self, name: str) -> Folder:
        # Some names come from the store's own attributes, and must not lead out of it.
        if not _STAGE.fullmatch(name):
            raise InputError(f"the store's record is damaged: it names the stage '{name}'")
        return self.folder / name


class StoreCache(Cache):
    """Where a run's tasks are computed, and where their results are kept.

    `inherited` gives, by kind, the checkpoints of an earlier run that stand in for this run's.
    `common_key`, unless it is empty, is added to the key of every step.
    `announce` is called with `progress` before a step that is counted there does any work.
    """

    saves_steps = True
    collects_remarks = True

    def __init__(self, checkpoints: Checkpoints, executor: Executor, reporter: Reporter) -> None:
        self.checkpoints, self.executor, self.reporter = checkpoints, executor, reporter
        self.inherited: Mapping[str, str] = {}
        self.common_key: Mapping[str, Any] = {}
        self._former_key: Callable[[Any], Any] = itself
        self._earlier_stages: set[str] = set()
        self.announce: Callable[[Mapping[str, Any]], None] = lambda progress: None
        self.names: dict[str, str] = {}  # of the last step of each kind
        self.progress: dict[str, dict[str, Any]] = {}
        self._used: dict[str, set[str] | None] = {}  # the items to keep, or None for all
        self._waiting: dict[str, tuple[Activity | None, Any]] = {}
        self._held: dict[str, Delayed] = {}
        self._small: dict[str, Delayed] = {}  # what `checkpoint_small` has saved
        self._side = ""  # the label of `side_analysis`
        self._calls = lru_cache(None)(lambda function, argument: function(argument))

    @property
    def slots(self) -> int:
        return self.executor.planned_slots

    def accept_earlier_checkpoints(
        self, former_key: Callable[[Any], Any], upgrade: Callable[[Arrays], Arrays]
    ) -> None:
        """Reuse the checkpoints of earlier releases that are in the folder now.

        `former_key` turns the key of a step into the one that they were saved under, and `upgrade`
        turns their arrays into those that the step gives today.
        """
        self._former_key = former_key
        self._earlier_stages = set(self.checkpoints.folder.names())
        self.checkpoints = replace(self.checkpoints, upgrade=upgrade)

    def map(
        self,
        step: Step,
        function: Callable[..., Iterable[Arrays]],
        items: Mapping[str, Any],
        *inputs: Any,
        summed_over: Sequence[Any] = (),
    ) -> StepResults:
        if self._side:
            step = replace(
                step, activity=step.activity and step.activity.within(self._side), counts=""
            )
        name, apart = self._name(step.kind, step), step.apart and self._name(step.apart, step)
        finished = self.checkpoints.finished(name)
        if apart:
            finished &= self.checkpoints.finished(apart)
            self._used[apart] = {*(self._used[apart] or ()), *items}
        if step.counts:
            before = self.progress.get(step.counts, {})
            known = before["items"] if before.get("stage") == name else []
            counted = list(dict.fromkeys([*known, *items]))
            self.progress[step.counts] = {"stage": name, "items": counted}
        saved = _Saved({}, apart, self.checkpoints, name, step.rounded, step.split)
        if missing := [item for item in items if item not in finished]:
            if step.counts:
                self.announce(self.progress)
            if step.sweep:
                batches, need = self._sweeps(step.sweep, missing)
            else:
                batches = self._batches(step, missing)
                need = partial(step.memory, max(map(len, batches)))
            threads = self.executor.choose_threads(need, len(batches)) if step.threaded else 1
            work = partial(function, threads=threads) if step.threaded else function
            save = partial(named_call, str(step.activity or step.kind), saved.save, work=work)
            tasks = [
                save(*map(items.get, own), *inputs, *summed_over, items=own) for own in batches
            ]
            if step.on_client:
                self.compute(*tasks)
            else:
                sizes = list(map(len, batches))
                self.run(step.activity, tasks, sizes, memory=need(threads), threads=threads)
        return saved

    @contextlib.contextmanager
    def side_analysis(self, label: str) -> Iterator[None]:
        outer, self._side = self._side, label
        try:
            yield
        finally:
            self._side = outer

    def has(self, step: Step, items: Iterable[str]) -> bool:
        return self.checkpoints.finished(self._name(step.kind, step)).issuperset(items)

    def discard(self, kind: str) -> None:
        for name in filter(_STAGE.fullmatch, self.checkpoints.folder.names()):
            if name.startswith(f"{self._kind(kind)}-"):
                self.checkpoints.discard(name)

    def checkpoint_each(self, step: Step, tasks: Mapping[str, Delayed]) -> dict[str, Delayed]:
        self.map(step, itself, tasks)
        stage = self.names[self._kind(step.kind)]
        return {item: call(self.checkpoints.load, stage=stage, item=item) for item in tasks}

    def checkpoint_now(self, step: Step, compute: Callable[[], Arrays]) -> Arrays:
        if not self.checkpoints.finished(name := self._name(step.kind, step)):
            self.checkpoints.save(name, ONLY, compute())
        return self.checkpoints.load(name, ONLY)

    def checkpoint_small(self, arrays: Arrays) -> Delayed:
        if (key := digest(*self.compute(dict(arrays)))) not in self._small:
            step = Step("model", None, key, on_client=True)
            self._small[key] = self.checkpoint(step, call(itself, value=arrays))
        return self._small[key]

    def scatter(self, value: Any) -> Delayed:
        return self.persist_on_workers(None, value)

    def persist_on_workers(self, activity: Activity | None, work: Delayed) -> Delayed:
        # A stand-in, which `_bind` replaces once a step that needs it has work to do.
        self._waiting[key := f"kept-{uuid.uuid4().hex}"] = activity, work
        return Delayed(key, {key: None})

    def persist(self, results: Mapping[str, Delayed]) -> dict[str, Delayed]:
        return dict(results)

    def once_per_run(self, function: Callable[[Any], Any], argument: Any) -> Any:
        return self._calls(function, argument)

    def compute(self, *values: Any) -> tuple[Any, ...]:
        # All that is left to do is to load them.
        return dask.compute(*values, scheduler="synchronous", optimize_graph=False)

    def say(self, text: str) -> None:
        self.reporter.say(text)

    def spare_threads(self, tasks: int) -> int:
        return max(min(self.executor.slots // max(tasks, 1), self.executor.cores), 1)

    def require_memory(self, needs: Mapping[str, int]) -> None:
        self.executor.require_memory(needs)

    def count_shares(self, pieces: int) -> int:
        """How many tasks to deal these pieces of work out to, so that the graph stays small."""
        return min(pieces, _SHARES_PER_SLOT * self.slots)

    def run(
        self,
        activity: Activity | None,
        tasks: Sequence[Delayed],
        sizes: Sequence[int] = (),
        **claims: int,
    ) -> None:
        """Compute tasks under a progress bar, in which each counts for its entry of `sizes`."""
        sizes, tasks = sizes or [1] * len(tasks), self._bind(tasks)
        with self.reporter.progress(activity, sum(sizes)) as advance:
            self.executor.run(tasks, lambda index: advance(sizes[index]), **claims)

    def discard_unused(self) -> None:
        """Delete the checkpoints of all other steps, and the large ones of all other items."""
        for name in filter(_STAGE.fullmatch, self.checkpoints.folder.names()):
            if (kept := self._used.get(name, set())) is not None:
                self.checkpoints.discard(name, but=kept)

    def _kind(self, kind: str) -> str:
        return f"side{kind}" if self._side else kind

    def _name(self, kind: str, step: Step) -> str:
        kind = self._kind(kind)
        name = self.inherited.get(kind) or self._name_by_key(kind, step)
        self.names[kind] = name
        if not step.temporary:
            self._used.setdefault(name, None)
        return name

    def _name_by_key(self, kind: str, step: Step) -> str:
        """Return the name of a step's checkpoints, which is a digest of all that they depend on."""
        (key,) = self.compute(step.key)
        if self.common_key:
            return f"{kind}-{digest(REVISION, key, self.common_key)}"
        former_name = f"{kind}-{digest(REVISION, self._former_key(key))}"
        if former_name in self._earlier_stages:
            return former_name
        return f"{kind}-{digest(REVISION, key)}"

    def _batches(self, step: Step, items: Sequence[str]) -> list[Sequence[str]]:
        """Of nearly equal size, and enough of them to keep all workers busy to the end."""
        count, slots = self.count_shares(len(items)), self.slots
        if step.batch:
            size = self.executor.choose_batch(lambda batch: step.memory(batch, 1), step.batch)
            count = min(-(-len(items) // (size * slots)) * slots, len(items))
        edges = [len(items) * index // count for index in range(count + 1)]
        return [items[start:stop] for start, stop in itertools.pairwise(edges)]

    def _sweeps(
        self, sweep: Sweep, items: Sequence[str]
    ) -> tuple[list[Sequence[str]], Callable[[int], int]]:
        """As few batches as memory allows, and the bytes that each claims."""
        share = self.executor.memory_per_slot()
        room = share - sweep.resident // self.executor.cores
        batches = sweep.deal(items, self.slots, room - sweep.overhead)
        own = sweep.memory(batches)
        # Tasks that all fit in a process at once share what is resident.
        claim = min(own + sweep.resident, share) if own <= room else own + sweep.resident
        return batches, lambda threads: claim

    def _bind(self, tasks: Sequence[Delayed]) -> list[Delayed]:
        """`tasks` with the values that `scatter` and the like have promised, made now."""
        graphs = [dict(own.dask) for own in tasks]
        # Title by title, since making one may take another that is wanted here too.
        while wanted := {k: self._waiting[k][0] for g in graphs for k in g if k in self._waiting}:
            title = next(iter(wanted.values()))
            work = {key: self._waiting.pop(key)[1] for key, own in wanted.items() if own == title}
            self._held.update(zip(work, self._make(title, list(work.values())), strict=True))
        for graph in graphs:
            for key in graph.keys() & self._held.keys():
                graph |= {**self._held[key].dask, key: Alias(key, self._held[key].key)}
        return [Delayed(own.key, graph) for own, graph in zip(tasks, graphs, strict=True)]

    def _make(self, title: Activity | None, work: Sequence[Any]) -> list[Delayed]:
        if not title:
            return list(map(self.executor.share, work))
        tasks = self._bind(work)
        with self.reporter.progress(title, len(tasks)) as advance:
            return self.executor.keep(tasks, lambda _: advance(1))


@contextlib.contextmanager
def open_cache(
    folder: Folder, scheduler: str | None, workers: int | None, progress: bool
) -> Iterator[StoreCache]:
    """The cache in `folder`, which the stages that this thread calls then use."""
    reporter = Reporter(quiet=not progress)
    with open_executor(scheduler, workers, reporter.say) as executor:
        token = ACTIVE.set(cache := StoreCache(Checkpoints(folder), executor, reporter))
        try:
            yield cache
        finally:
            ACTIVE.reset(token)


@dataclass(frozen=True)
class _Saved(StepResults):
    """Results that are saved where they are made and loaded where needed, never in the graph."""

    checkpoints: Any = None
    name: str = ""
    rounded: bool = False
    split: bool = False

    def save(self, *arguments: Any, work: Callable[..., Any], items: Sequence[str]) -> None:
        """Save each result as it comes. Its large part goes first: the rest marks it finished."""
        values, inputs = arguments[: len(items)], arguments[len(items) :]
        results, large = iter(work(values, *inputs)), self.apart.partition("-")[0]
        for item in items:
            arrays = dict(next(results))
            if self.rounded:
                arrays = {name: own.astype(np.float32, copy=False) for name, own in arrays.items()}
            if large:
                self.checkpoints.save(self.apart, item, {large: arrays.pop(large)})
            for name in list(arrays) if self.split else ():
                self.checkpoints.save(self.name, f"{item}+{name}", {name: arrays.pop(name)})
            self.checkpoints.save(self.name, item, arrays)
            del arrays

    def groups(self, items: Sequence[str]) -> list[list[str]]:
        return [list(items)]

    def load(self, items: Sequence[str]) -> Delayed:
        load = partial(for_each, partial(self.checkpoints.load, self.name), items)
        return delayed(load)(dask_key_name=f"load-{digest(self.name, items)}")

    def streams(self, items: Sequence[str]) -> list[Delayed]:
        held = active_cache().scatter(np.array(items))  # too many for the graph
        return [call(_Stream, self.checkpoints, self.apart or self.name, held, split=self.split)]

    def large(self, *items: str) -> Any:
        return _Stream(self.checkpoints, self.apart or self.name, items, split=self.split)


class _Stream:
    """Checkpoints that are read one at a time, as often as they are asked for."""

    def __init__(
        self, checkpoints: Checkpoints, name: str, items: Sequence[str], *, split: bool
    ) -> None:
        self.checkpoints, self.name, self.items, self.split = checkpoints, name, items, split

    def __iter__(self) -> Iterator[tuple[str, Callable[[str], Any]]]:
        return ((item, partial(self._read, item)) for item in self.items)

    def _read(self, item: str, array: str) -> NDArray[Any]:
        if self.split:
            return self.checkpoints.load_part(self.name, item, array)
        return self.checkpoints.load(self.name, item)[array]
