"""The cache of a run: steps are computed as stages hand them over, and saved as checkpoints."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import dask
from dask.delayed import Delayed

from xmodal.core.digest import digest
from xmodal.core.types import Arrays
from xmodal.engine.activity import Activity
from xmodal.engine.batching import batch_items, count_tasks
from xmodal.engine.cache import ACTIVE_CACHE, Cache
from xmodal.engine.checkpoints import Checkpoints
from xmodal.engine.connect import open_executor
from xmodal.engine.deferred import DeferredInputs
from xmodal.engine.head_start import HeadStarts
from xmodal.engine.local import Executor
from xmodal.engine.progress import Reporter
from xmodal.engine.results import StepResults
from xmodal.engine.saved_results import SavedResults
from xmodal.engine.step import ONLY_ITEM, Step
from xmodal.engine.tasks import call, itself, named_call
from xmodal.storage.folder import Folder

REVISION = 2
"""The revision of the numerics, which is in the name of every checkpoint.

Raising it discards every checkpoint of every store. If only one step's results change, change that
step's key instead.
"""


class StoreCache(Cache):
    """The cache within a run. `Cache` documents the methods that it overrides.

    Attributes
    ----------
    head_starts
        Lets steps start before their turn.
    inherited
        By kind of step, the stage of an earlier run whose checkpoints stand in for this run's.
    common_key
        Settings that are added to the key of every step, unless there are none.
    latest_stages
        By kind, the stage of the latest step that was handed over.
    counted_items
        By `Step.counted_as`, the "stage" and "items" that the store's status counts. It is stored.
    announce
        Is called with `counted_items` before a step that is counted there does any work.
    """

    saves_steps = True
    collects_remarks = True

    def __init__(self, checkpoints: Checkpoints, executor: Executor, reporter: Reporter) -> None:
        self.checkpoints = checkpoints
        self.executor = executor
        self.reporter = reporter
        self.head_starts = HeadStarts(executor, reporter)
        self.inherited: Mapping[str, str] = {}
        self.common_key: Mapping[str, Any] = {}
        self.latest_stages: dict[str, str] = {}
        self.counted_items: dict[str, dict[str, Any]] = {}
        self.announce: Callable[[Mapping[str, Any]], None] = lambda progress: None

        self._former_key: Callable[[Any], Any] = itself
        self._earlier_stages: set[str] = set()
        self._items_to_keep: dict[str, set[str] | None] = {}  # by stage; None keeps all
        self._deferred = DeferredInputs(executor, reporter)
        self._small_checkpoints: dict[str, Delayed] = {}  # by the digest of their arrays
        self._side_label = ""  # while in a `side_analysis`
        self._memoised_call = lru_cache(None)(lambda function, argument: function(argument))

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

    def map_items(
        self,
        step: Step,
        function: Callable[..., Iterable[Arrays]],
        items: Mapping[str, Any],
        *inputs: Any,
        summed_over: Sequence[Any] = (),
        after: Delayed | None = None,
    ) -> StepResults:
        """Compute and save the items that have no checkpoint; see `Cache.map_items`."""
        if self._side_label:
            activity = step.activity.within(self._side_label) if step.activity else None
            step = replace(step, activity=activity, counted_as="")

        stage = self._use_stage(step.kind, step)
        self.head_starts.wait_for(stage, step.activity)
        finished = self.checkpoints.finished(stage)
        if step.completed_by:
            finished |= self.checkpoints.finished(self._use_stage(step.completed_by, step))
        large_stage = ""
        if step.large_array:
            large_stage = self._use_stage(step.large_array, step)
            finished &= self.checkpoints.finished(large_stage)
            kept_so_far = self._items_to_keep.get(large_stage) or set()
            self._items_to_keep[large_stage] = kept_so_far.union(items)
        if step.counted_as:
            # If either of two stages may have an item, only that of the large array has them all.
            self._count_items(step.counted_as, large_stage if step.completed_by else stage, items)

        results = SavedResults(
            self.checkpoints,
            stage,
            large_stage,
            step.large_array,
            step.rounded,
            step.is_split,
            step.unrounded_array,
        )
        missing = {name: value for name, value in items.items() if name not in finished}
        if missing:
            if step.counted_as:
                self.announce(self.counted_items)
            self._compute_items(step, function, missing, [*inputs, *summed_over], results)
        return results

    @contextlib.contextmanager
    def side_analysis(self, label: str) -> Iterator[None]:
        """Mark the steps within the block; see `Cache.side_analysis`."""
        outer_label = self._side_label
        self._side_label = label
        try:
            yield
        finally:
            self._side_label = outer_label

    def has_checkpoints(self, step: Step, items: Iterable[str]) -> bool:
        return self.checkpoints.finished(self._use_stage(step.kind, step)).issuperset(items)

    def discard_checkpoints(self, kind: str) -> None:
        for stage in self.checkpoints.stages():
            if stage.startswith(f"{self._qualified(kind)}-"):
                self.checkpoints.discard(stage)

    def checkpoint_each(self, step: Step, tasks: Mapping[str, Delayed]) -> dict[str, Delayed]:
        self.map_items(step, itself, tasks)
        stage = self.latest_stages[self._qualified(step.kind)]
        return {item: call(self.checkpoints.load, stage=stage, item=item) for item in tasks}

    def checkpoint_now(self, step: Step, compute: Callable[[], Arrays]) -> Arrays:
        stage = self._use_stage(step.kind, step)
        if not self.checkpoints.finished(stage):
            self.checkpoints.save(stage, ONLY_ITEM, compute())
        return self.checkpoints.load(stage, ONLY_ITEM)

    def checkpoint_small(self, arrays: Arrays) -> Delayed:
        key = digest(*self.compute(dict(arrays)))
        if key not in self._small_checkpoints:
            step = Step("model", None, key, runs_on_client=True)
            self._small_checkpoints[key] = self.checkpoint(step, call(itself, value=arrays))
        return self._small_checkpoints[key]

    def scatter(self, value: Any) -> Delayed:
        return self._deferred.defer_value(value)

    def persist_on_workers(self, activity: Activity, work: Delayed) -> Delayed:
        return self._deferred.defer_task(activity.within(self._side_label), work)

    def persist_unless_saved(self, results: Mapping[str, Delayed]) -> dict[str, Delayed]:
        return dict(results)

    def memoise_in_run(self, function: Callable[[Any], Any], argument: Any) -> Any:
        return self._memoised_call(function, argument)

    def compute(self, *values: Any) -> tuple[Any, ...]:
        # The steps that they depend on are saved, so little is left to do but to load those.
        return dask.compute(*values, scheduler="synchronous", optimize_graph=False)

    def say(self, text: str) -> None:
        self.reporter.say(text)

    def spare_threads(self, tasks: int) -> int:
        even_share = self.executor.slots // max(tasks, 1)
        return max(min(even_share, self.executor.max_task_threads), 1)

    def require_memory(self, needs: Mapping[str, int]) -> None:
        self.executor.require_memory(needs)

    def count_tasks(self, pieces: int) -> int:
        """Return how many tasks to deal so many pieces of work out to; a few for each thread."""
        return count_tasks(pieces, self.executor)

    def run(
        self,
        activity: Activity | None,
        tasks: Sequence[Delayed],
        sizes: Sequence[int] = (),
        *,
        memory: int = 0,
        threads: int = 1,
    ) -> None:
        """Compute tasks on the workers for their side effects, under a progress bar.

        Each task counts on the bar for its entry of `sizes`, or else for one. It claims `memory`
        bytes and so many `threads` of its worker.
        """
        sizes = sizes or [1] * len(tasks)
        tasks = self._deferred.bind(tasks)
        with self.reporter.progress(activity, sum(sizes)) as advance:
            self.executor.run(
                tasks, lambda index: advance(sizes[index]), memory=memory, threads=threads
            )

    def gather(
        self, activity: Activity, tasks: Sequence[Delayed], sizes: Sequence[int], *, memory: int
    ) -> list[Any]:
        """Compute tasks as `run` does, and return their small results, which are not saved."""
        tasks = self._deferred.bind(tasks)
        with self.reporter.progress(activity, sum(sizes)) as advance:
            return self.executor.gather(tasks, lambda index: advance(sizes[index]), memory=memory)

    def discard_damaged(self, activity: Activity) -> None:
        """Have the workers read every checkpoint, and delete those that are damaged."""
        tasks = []
        sizes = []
        for stage in self.checkpoints.stages():
            items = sorted(self.checkpoints.finished(stage))
            share_count = self.count_tasks(len(items)) if items else 0
            for number in range(share_count):
                share = items[number::share_count]
                tasks.append(call(self.checkpoints.discard_damaged, stage=stage, items=share))
                sizes.append(len(share))
        self.run(activity, tasks, sizes)

    def discard_unused(self) -> None:
        """Delete the stages that this run has not used, and the large arrays of other items.

        The stages of temporary steps count as unused.
        """
        for stage in self.checkpoints.stages():
            kept = self._items_to_keep.get(stage, set())
            if kept is not None:
                self.checkpoints.discard(stage, but=kept)

    def _compute_items(
        self,
        step: Step,
        function: Callable[..., Iterable[Arrays]],
        items: Mapping[str, Any],
        inputs: Sequence[Any],
        results: SavedResults,
    ) -> None:
        """Compute `items` in batches, each of which saves its own `results`."""
        if self.head_starts.is_wanted(step):
            step = self.head_starts.with_short_tasks(step, len(items))
        batches, task_bytes = batch_items(step, list(items), self.executor)
        threads = 1
        if step.takes_threads:
            threads = self.executor.choose_threads(task_bytes, len(batches))
            function = partial(function, threads=threads)

        batch_task = partial(named_call, str(step.activity or step.kind), results.compute_and_save)
        tasks = []
        for batch in batches:
            values = [items[name] for name in batch]
            tasks.append(batch_task(*values, *inputs, function=function, items=batch))

        sizes = [len(batch) for batch in batches]
        if step.runs_on_client:
            self.compute(*tasks)
        elif self.head_starts.is_wanted(step):
            self.head_starts.start(results.stage, self._deferred.bind(tasks), sizes)
        else:
            self.run(step.activity, tasks, sizes, memory=task_bytes(threads), threads=threads)

    def _count_items(self, counted_as: str, stage: str, items: Iterable[str]) -> None:
        """Enter `items` in `counted_items`, after those of any earlier pass over the same stage."""
        entry = self.counted_items.get(counted_as, {})
        earlier = entry["items"] if entry.get("stage") == stage else []
        all_items = list(dict.fromkeys([*earlier, *items]))
        self.counted_items[counted_as] = {"stage": stage, "items": all_items}

    def _qualified(self, kind: str) -> str:
        """Return a kind of step as it is named on disk, where side analyses have a prefix."""
        return f"side{kind}" if self._side_label else kind

    def _use_stage(self, kind: str, step: Step) -> str:
        """Return the stage that holds a step's checkpoints of this `kind`, and note its use."""
        kind = self._qualified(kind)
        stage = self.inherited.get(kind) or self._stage_by_key(kind, step)
        self.latest_stages[kind] = stage
        if not step.is_temporary:
            self._items_to_keep.setdefault(stage, None)
        return stage

    def _stage_by_key(self, kind: str, step: Step) -> str:
        """Return the name of a step's stage, which has a digest of all that it depends on."""
        (key,) = self.compute(step.key)
        if self.common_key:
            return f"{kind}-{digest(REVISION, key, self.common_key)}"
        former_name = f"{kind}-{digest(REVISION, self._former_key(key))}"
        if former_name in self._earlier_stages:
            return former_name
        return f"{kind}-{digest(REVISION, key)}"


@contextlib.contextmanager
def open_cache(
    folder: Folder, scheduler: str | None, workers: int | None, progress: bool
) -> Iterator[StoreCache]:
    """Make a cache in `folder` the active one of this thread, for the length of the block.

    `scheduler` and `workers` choose where its tasks run, as for `open_executor`.
    """
    with (
        Reporter(quiet=not progress) as reporter,
        open_executor(scheduler, workers, reporter.say, reporter.note_compiling) as executor,
    ):
        cache = StoreCache(Checkpoints(folder), executor, reporter)
        token = ACTIVE_CACHE.set(cache)
        try:
            yield cache
        finally:
            ACTIVE_CACHE.reset(token)
