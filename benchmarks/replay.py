"""A simulation of a run on many workers, from the CPU times of its tasks on one core.

    python benchmarks/replay.py record times.json [--nside 2048 --lmax 2000 --count 100]
    python benchmarks/replay.py replay times.json

`record` runs the analysis of `cluster.py planck` with default settings, one task at a time. The
engine is told of 64 workers with one thread and 4 GB each, and divides its work for those. Each
graph that it hands to the workers is a *step*, and ends in a barrier, since the client waits for
all of it: at once, or later if the step has a head start. The record has every task's CPU time and
inputs, and the client's time between steps.
A forecast first fills the caches of CAMB and of the templates; `replay` says if any was cold.

Only `--count` simulations are computed. The engine is then asked for `--target` of them in a dry
run, which shows how it would divide each step that their number changes. Such a step's CPU time
grows as its items or the checkpoints that it sums over do, whichever grow more, and is dealt out to
the new tasks by their sizes, with the scatter of the recorded ones. The client's time for each
further simulation comes from two real runs at lmax 32, with a basis of the same size.

`replay` gives each task to the first idle worker once its inputs are ready, while the client's time
is serial. Efficiency is all CPU time over the workers' number times the time on the clock.

The replay leaves out the network, the scheduler's own time, the latency and the bandwidth of
storage, cores that compete for memory, and what each worker does once for itself: starting, loading
kernels and filling tables. So it is an upper limit for a real cluster. It also takes the cost of a
simulation to stay the same in a larger batch, and overstates a step that is mostly a fixed cost.
"""

import argparse
import contextlib
import heapq
import itertools
import json
import resource
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from unittest import mock

import dask
import numpy as np
from cluster import write_map
from dask.utils import parse_bytes
from simulation import write_case
from threadpoolctl import threadpool_limits

import xmodal as xm
from xmodal.core.compiled.compiling import watch_compiling
from xmodal.engine.batching import batch_items
from xmodal.engine.cluster import ClusterExecutor
from xmodal.engine.local import Executor, WorkerSize
from xmodal.engine.progress import Reporter
from xmodal.engine.saved_results import SavedResults
from xmodal.engine.stored import StoreCache
from xmodal.user_cache import user_cache

SMALL_SIZE = 32  # the nside and the lmax of the runs that time the client


@dataclass
class Division:
    """How the engine divides a step of so many `items`, which sum over `streamed` checkpoints.

    `sizes` has the items of each task, or their bytes where the engine goes by those.
    """

    name: str
    items: int
    streamed: int
    sizes: list[int]


@dataclass
class Graph:
    """The tasks between two barriers, in an order in which they can run.

    Attributes
    ----------
    client_seconds
        The client's CPU time since the last barrier.
    seconds, inputs
        Each task's CPU time, and the indices of the tasks that it waits for.
    outputs
        The indices of the tasks that the client asked for.
    division
        How the step's items went into those; None if it has no items.
    is_started_early
        Whether the client goes on without waiting for the tasks.
    awaited
        For a graph without tasks, the title of an earlier one that the client now waits for.
    """

    title: str
    client_seconds: float
    seconds: list[float] = field(default_factory=list)
    inputs: list[list[int]] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)
    division: Division | None = None
    is_started_early: bool = False
    awaited: str | None = None


class DryRunEndedError(Exception):
    """The client has asked for a result that a dry run has not computed."""


class Recorder(Executor):
    """Stands for many workers, but runs one task at a time and times it; or, if dry, runs none."""

    has_spare_workers = ClusterExecutor.has_spare_workers

    def __init__(self, options, *, is_dry):
        super().__init__(1)
        self.workers = [WorkerSize(1, parse_bytes(options.limit))] * options.workers
        self.is_dry = is_dry
        self.graphs = []
        self.title = ""
        self.next_title = ""  # of the step that was handed over last
        self.division = None
        self.last_barrier = time.process_time()

    def run(self, tasks, on_finished, **claims):
        if self.is_dry:
            self.graphs.append(Graph(self.title, 0, division=self.division))
        else:
            super().run(tasks, on_finished, **claims)
        self.graphs[-1].division = self.division

    def start(self, tasks):
        title = self.title = self.next_title
        self.run(tasks, lambda _: None)
        self.graphs[-1].is_started_early = True

        def wait(_on_finished):
            self.graphs.append(Graph(title, time.process_time() - self.last_barrier, awaited=title))
            self.last_barrier = time.process_time()

        return wait

    def persist(self, tasks, on_finished):
        return list(tasks) if self.is_dry else super().persist(tasks, on_finished)

    def _compute(self, tasks, on_finished, at_once):
        graph = Graph(self.title, time.process_time() - self.last_barrier)
        wanted = {task.key: position for position, task in enumerate(tasks)}
        index_of = {}
        starts = {}

        def before(key, *_):
            starts[key] = time.process_time()

        def after(key, _result, _tasks, state, _worker):
            index_of[key] = len(graph.seconds)
            graph.seconds.append(time.process_time() - starts[key])
            needed = state["dependencies"][key]  # plain values among them are not tasks
            graph.inputs.append(sorted(index_of[name] for name in needed if name in index_of))
            if key in wanted:
                on_finished(wanted[key])

        callbacks = [(None, None, before, after, None)]
        results = dask.compute(*tasks, scheduler="sync", callbacks=callbacks, optimize_graph=False)
        graph.outputs = [index_of[key] for key in wanted if key in index_of]
        self.graphs.append(graph)
        self.last_barrier = time.process_time()
        return results


def record_run(analysis, count, store, options, *, is_dry=False, progress=False):
    """Run an analysis with `count` simulations. Return its graphs; the last is the client's end."""
    recorder = Recorder(options, is_dry=is_dry)
    show_progress, map_items, streams = (
        Reporter.progress,
        StoreCache.map_items,
        SavedResults.streams,
    )
    streamed = []
    handed_over = set()

    def titled_progress(reporter, activity, total):
        recorder.title = str(activity or "Untitled steps")
        return show_progress(reporter, activity, total)

    def counted_streams(results, items):
        streamed.append(len(items))
        return streams(results, items)

    def divided_map_items(cache, step, function, items, *inputs, **keywords):
        # A dry run saves nothing, so it would do a step again where a real run finds it done.
        is_repeated = is_dry and (step.kind, *items) in handed_over
        handed_over.add((step.kind, *items))
        recorder.next_title = str(step.activity)
        if items and not is_repeated:
            divided = step
            if cache.head_starts.is_wanted(step):
                divided = cache.head_starts.with_short_tasks(step, len(items))
            size_of = step.sweep.item_bytes if step.sweep else dict.fromkeys(items, 1)
            batches = batch_items(divided, list(items), recorder).batches
            sizes = [sum(size_of[item] for item in batch) for batch in batches]
            name = f"{step.kind}: {step.activity}"
            recorder.division = Division(name, len(items), sum(streamed), sizes)
        streamed.clear()
        try:
            return map_items(cache, step, function, items, *inputs, **keywords)
        finally:
            recorder.division = None

    with contextlib.ExitStack() as stack:
        executor = contextlib.nullcontext(recorder)
        stack.enter_context(mock.patch("xmodal.engine.stored.open_executor", lambda *_: executor))
        stack.enter_context(mock.patch.object(Reporter, "progress", titled_progress))
        stack.enter_context(mock.patch.object(StoreCache, "map_items", divided_map_items))
        stack.enter_context(mock.patch.object(SavedResults, "streams", counted_streams))
        if is_dry:  # a run looks for damage as soon as it misses a checkpoint
            stop = mock.patch.object(StoreCache, "discard_damaged", side_effect=DryRunEndedError)
            stack.enter_context(stop)
            stack.enter_context(contextlib.suppress(DryRunEndedError))
        simulations = {**analysis.get("simulations", {}), "count": count}
        xm.run(analysis | {"simulations": simulations}, store, progress=progress)
    ending = Graph("Writing the results", time.process_time() - recorder.last_barrier)
    return [*recorder.graphs, ending]


def default_analysis(folder, nside, lmax):
    """The standard masked case with one map, and with every setting at its default."""
    folder.mkdir()
    analysis = write_case(folder, nside, lmax, "auto")
    del analysis["theory"]["lensing_bias"]
    return write_map(folder, analysis)


def client_seconds_per_simulation(folder, precision, basis_size, options):
    """The client's CPU time for one more simulation, which hardly depends on lmax."""
    analysis = default_analysis(folder, SMALL_SIZE, SMALL_SIZE) | {
        "basis": {"kind": "legendre", "size": basis_size},
        "simulations": {"response_rounds": 0},
        "compute": {"precision": precision},
    }
    seconds = []
    for number, count in enumerate([2, options.count, options.target]):  # the first warms up
        graphs = record_run(analysis, count, folder / f"{number}.zarr", options)
        seconds.append(sum(graph.client_seconds for graph in graphs))
    return max(seconds[2] - seconds[1], 0) / (options.target - options.count)


def record(options):
    """Time the tasks of a run, and save them with the division of a run of more simulations."""
    if options.target <= options.count:
        raise SystemExit("--target must be above --count")
    warnings.simplefilter("ignore", xm.ResultWarning)
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch, threadpool_limits(1):
        folder = Path(scratch)
        analysis = default_analysis(folder / "inputs", options.nside, options.lmax)
        forecast = xm.run(analysis | {"data": {}}, folder / "forecast", workers=1, progress=False)
        precision = forecast.attrs["analysis"]["compute"]["precision"]
        basis_size = int(max(forecast["basis"].attrs["sizes"]))
        per_simulation = client_seconds_per_simulation(
            folder / "small", precision, basis_size, options
        )

        cached = set(user_cache().glob("*.npz"))
        compiled = []
        store = folder / "store.zarr"
        with watch_compiling(compiled.append):
            graphs = record_run(analysis, options.count, store, options, progress=True)
        added = set(user_cache().glob("*.npz")) - cached
        times = {
            "options": {name: value for name, value in vars(options).items() if name != "command"},
            "precision": precision,
            "kernels_compiled": len(compiled),
            "cache_files_added": sorted(
                path.name for path in added if "fingerprint" not in path.name
            ),
            "peak_bytes": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
            "client_seconds_per_simulation": per_simulation,
            "graphs": [asdict(graph) for graph in graphs],
            "target_divisions": [],
        }
        Path(options.file).write_text(json.dumps(times))  # in case the dry run fails
        dry_graphs = record_run(analysis, options.target, store, options, is_dry=True)
        divisions = [asdict(graph.division) for graph in dry_graphs if graph.division]
        Path(options.file).write_text(json.dumps(times | {"target_divisions": divisions}))


class Workers:
    """The clock of a replay. A task starts as soon as its inputs and a worker are there.

    As on a cluster, the tasks of the latest graph go first, and none is interrupted.
    """

    def __init__(self, count):
        self.idle = count
        self.now = 0.0
        self.graphs = []
        self.inputs_missing = []  # by graph and task, as are the next
        self.users = []
        self.tasks_left = []  # by graph
        self.ready = []  # a heap of (−graph, task)
        self.running = []  # a heap of (the time at which it ends, graph, task)

    def submit(self, graph):
        """Add the tasks of a graph, and return its number."""
        number = len(self.graphs)
        users = defaultdict(list)
        for index, inputs in enumerate(graph.inputs):
            for needed in inputs:
                users[needed].append(index)
            if not inputs:
                heapq.heappush(self.ready, (-number, index))
        self.graphs.append(graph)
        self.inputs_missing.append([len(inputs) for inputs in graph.inputs])
        self.users.append(users)
        self.tasks_left.append(len(graph.seconds))
        self._fill()
        return number

    def wait_for(self, number):
        while self.tasks_left[number]:
            self._end_next_task()

    def let_pass(self, seconds):
        end = self.now + seconds
        while self.running and self.running[0][0] <= end:
            self._end_next_task()
        self.now = end

    def _end_next_task(self):
        self.now, number, ended = heapq.heappop(self.running)
        self.idle += 1
        self.tasks_left[number] -= 1
        for user in self.users[number][ended]:
            self.inputs_missing[number][user] -= 1
            if not self.inputs_missing[number][user]:
                heapq.heappush(self.ready, (-number, user))
        self._fill()

    def _fill(self):
        while self.ready and self.idle:
            negated, index = heapq.heappop(self.ready)
            self.idle -= 1
            end = self.now + self.graphs[-negated].seconds[index]
            heapq.heappush(self.running, (end, -negated, index))


def regrown(graph, sizes, growth):
    """The graph with tasks of these `sizes` for its outputs, and `growth` times their CPU time.

    What serves only one output counts as part of it. What several share is done once, before all.
    """
    served = [set() for _ in graph.seconds]
    for index in graph.outputs:
        served[index].add(index)
    for index in reversed(range(len(served))):
        for needed in graph.inputs[index]:
            served[needed] |= served[index]
    output_seconds = dict.fromkeys(graph.outputs, 0.0)
    shared_seconds = list(graph.seconds)
    for index, outputs in enumerate(served):
        if len(outputs) == 1:
            output_seconds[min(outputs)] += graph.seconds[index]
            shared_seconds[index] = 0.0

    recorded = np.array(list(output_seconds.values()))
    rates = recorded / graph.division.sizes if len(recorded) == len(graph.division.sizes) else [1]
    shares = np.resize(rates, len(sizes)) * sizes
    seconds = growth * recorded.sum() * shares / shares.sum()
    everything = list(range(len(shared_seconds)))
    return replace(
        graph,
        seconds=[*shared_seconds, *seconds],
        inputs=[*graph.inputs, *[everything] * len(seconds)],
        outputs=list(range(len(everything), len(everything) + len(seconds))),
    )


def _has_one_for_each_simulation(division, count):
    """Tell whether a step's items are the simulations, and not as many by chance."""
    is_of_variance = division.name.startswith(("pool:", "variance:"))
    return not is_of_variance and count in (division.items, division.streamed)


def at_target(times):
    """Yield each graph as it would be for the target number of simulations, and its growth."""
    count, target = times["options"]["count"], times["options"]["target"]
    larger = defaultdict(list)
    for division in times["target_divisions"]:
        larger[division["name"]].append(Division(**division))
    for saved in times["graphs"]:
        division = saved["division"] and Division(**saved["division"])
        graph = Graph(**saved | {"division": division})
        if division and larger[division.name]:
            new = larger[division.name].pop(0)
            growth = max(new.items / division.items, new.streamed / max(division.streamed, 1))
            yield regrown(graph, new.sizes, growth), growth
        elif division and _has_one_for_each_simulation(division, count):
            print(f"The dry run missed {division.name}, so its recorded tasks are made longer.")
            yield regrown(graph, division.sizes, target / count), target / count
        else:
            yield graph, 1
    for division in itertools.chain(*larger.values()):
        print(f"Only the dry run had {division.name}, so it has no time and is left out.")
    further = (target - count) * times["client_seconds_per_simulation"]
    yield Graph("The client, for further simulations", further), target / count


def replay(options):
    """Print the time on the clock of a recorded run, by step and in all, and its efficiency."""
    times = json.loads(Path(options.file).read_text())
    recorded = times["options"]
    workers = recorded["workers"]
    rows = defaultdict(Counter)
    seconds_once = 0.0
    clock = Workers(workers)
    started_early = {}
    for graph, growth in at_target(times):
        start = clock.now
        clock.let_pass(graph.client_seconds)
        number = clock.submit(graph)
        if graph.is_started_early:
            started_early[graph.title] = number
        else:
            clock.wait_for(started_early.pop(graph.awaited) if graph.awaited else number)
        cpu = sum(graph.seconds) + graph.client_seconds
        wall = clock.now - start
        costs = {"barriers": bool(graph.seconds), "tasks": len(graph.outputs), "cpu": cpu}
        rows[graph.title].update(costs, client=graph.client_seconds, wall=wall)
        if growth < recorded["target"] / recorded["count"]:
            seconds_once += cpu
    rows["The whole run"] = sum(rows.values(), Counter())

    print(
        f"nside {recorded['nside']}, lmax {recorded['lmax']}, {times['precision']} precision: "
        f"{recorded['target']} simulations on {workers} workers, from {recorded['count']}"
    )
    columns = "barriers", "tasks", "CPU, s", "client, s", "wall, s"
    print(f"{'':42}" + "".join(f"{name:>11}" for name in columns))
    for title, row in rows.items():
        seconds = "".join(f"{row[name]:11.2f}" for name in ("cpu", "client", "wall"))
        print(f"{title:42}{row['barriers']:11d}{row['tasks']:11d}{seconds}")
    print("The client's time before each step is part of its CPU and wall times.")
    print("A step that has a head start runs during the wall time of others.")
    print(f"The efficiency is {rows['The whole run']['cpu'] / (workers * clock.now):.1%}.")
    print(f"Spent once, in all that grows less than the simulations: {seconds_once:.0f} s of CPU.")
    print(f"The recording process took at most {times['peak_bytes'] / 1e9:.2f} GB.")
    if times["kernels_compiled"] or times["cache_files_added"]:
        print(
            f"The caches were not warm: {times['kernels_compiled']} kernels were compiled, and "
            f"these files were added: {times['cache_files_added']}. Record again."
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    commands = parser.add_subparsers(required=True)
    recording = commands.add_parser("record", help=record.__doc__)
    replaying = commands.add_parser("replay", help=replay.__doc__)
    for subparser, command in (recording, record), (replaying, replay):
        subparser.set_defaults(command=command)
        subparser.add_argument("file", help="the JSON file of the recorded times")
    recording.add_argument("--lmax", type=int, default=2000)
    recording.add_argument("--nside", type=int, default=2048)
    recording.add_argument("--count", type=int, default=100, help="simulations to compute")
    recording.add_argument("--target", type=int, default=1000, help="simulations to replay")
    recording.add_argument("--workers", type=int, default=64)
    recording.add_argument("--limit", default="4GB", help="each worker's memory")
    recording.add_argument("--scratch", help="where inputs and stores go, to be deleted at the end")
    options = parser.parse_args()
    options.command(options)


if __name__ == "__main__":
    main()
