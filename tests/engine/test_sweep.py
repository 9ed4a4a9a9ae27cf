from hypothesis import given
from hypothesis import strategies as st

from xmodal.engine.batching import batch_sweep
from xmodal.engine.local import PROCESS_BYTES, Executor, WorkerSize
from xmodal.engine.sweep import Sweep


def sweep_of(sizes, *, enough=10**12, overhead=0, resident=0):
    return Sweep({str(k): size for k, size in enumerate(sizes)}, enough, 8, overhead, resident)


@given(
    sizes=st.lists(st.integers(1, 100), min_size=1, max_size=80),
    slots=st.integers(1, 50),
    room=st.integers(-10, 3000),
)
def test_runs_fit_and_are_few(sizes, slots, room):
    sweep = sweep_of(sizes)
    runs = sweep.batches(list(sweep.item_bytes), slots, room)
    assert [item for run in runs for item in run] == list(sweep.item_bytes) and all(runs)
    assert sweep.task_bytes(runs) <= max(room, *sizes)
    if room >= 2 * max(sizes):
        assert len(runs) <= 2 * sum(sizes) / room + min(slots, 8)


def test_runs_keep_the_readers_busy_and_take_no_more_than_is_enough():
    sweep = sweep_of([10] * 48, enough=120)
    lengths = {
        n: [len(run) for run in sweep.batches(list(sweep.item_bytes), n, 10**6)] for n in (1, 3, 99)
    }
    assert lengths == {1: [12] * 4, 3: [8] * 6, 99: [6] * 8}


def test_threads_share_what_is_resident_only_if_all_fit():
    executor = Executor(4)
    executor.workers = [WorkerSize(4, (4 * 10**9 + PROCESS_BYTES) * 5 // 4)]  # 1 GB per thread
    sizes = [10**8] * 40
    for overhead, longest, claim in [(3 * 10**8, 5, 10**9), (9 * 10**8, 1, 18 * 10**8)]:
        sweep = sweep_of(sizes, overhead=overhead, resident=8 * 10**8)
        runs, need = batch_sweep(sweep, list(sweep.item_bytes), executor)
        assert (max(map(len, runs)), need(1)) == (longest, claim)
