"""What a run says as it goes, by a clock that the tests set."""

import gc
import io
import logging
import queue
import re
import sys
import threading
from unittest import mock

import numba
import numpy as np
import pytest

from tests.cluster.servers import Cluster
from xmodal.core.compiled import jit
from xmodal.engine.connect import open_executor
from xmodal.engine.progress import Reporter, duration
from xmodal.engine.tasks import call


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("xmodal.engine.progress.monotonic", lambda: now[0])
    return now


def test_a_long_stage_logs_the_time_that_is_left(clock, caplog):
    with Reporter().progress("Counting", 10) as advance:
        for _ in range(10):
            clock[0] += 40
            advance(1)
    assert caplog.messages[0] == "Counting: 2 of 10, about 5 min left"
    assert caplog.messages[-2:] == [
        "Counting: 8 of 10, about 80 s left",
        "Counting (10): 400.0 s",
    ]


def test_lines_are_seen_once_with_or_without_handlers(capsys, caplog, monkeypatch):
    Reporter().say("100 % handled")
    assert caplog.messages == ["100 % handled"] and not capsys.readouterr().err
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    monkeypatch.setattr("xmodal.engine.log.in_notebook", lambda: False)
    Reporter().say("plain")
    Reporter(quiet=True).say("hidden")
    assert re.fullmatch(r"[\d-]{10} [\d:]{8} plain\n", capsys.readouterr().err)


def test_durations():
    found = [duration(seconds) for seconds in (0.1, 89, 600, 9000, 10**6)]
    assert found == ["1 s", "89 s", "10 min", "2.5 h", "12 days"]


def test_the_end_of_a_run_follows_its_pace(clock, caplog):
    reporter = Reporter()
    reporter.expect(lambda: {"First": 540, "Skipped": 5, "Second": 100, "Third": 600})
    for title, total, each in ("First", 1, 1140), ("Second", 4, 120):
        with reporter.progress(title, total) as advance:
            for _ in range(total):
                clock[0] += each
                advance(1)
    # After the first step, the run is known to be twice as slow as was expected.
    assert (
        caplog.messages[1] == "Second: 1 of 4, about 6 min left, and 26 min to the end of the run"
    )
    assert caplog.messages[-1] == "Second (4): 480.0 s; about 20 min for the later steps"


def take(reporter, clock, title, seconds, total=1):
    """Report one pass that takes so many `seconds`."""
    with reporter.progress(title, total) as advance:
        clock[0] += seconds
        advance(total)


def test_quick_steps_share_the_line_of_the_next_slow_one(clock, caplog):
    with Reporter() as reporter:
        take(reporter, clock, "Reading", 0.25)
        take(reporter, clock, "Checking", 0.25)
        take(reporter, clock, "Counting", 0.5, total=2)
        take(reporter, clock, "Counting", 4, total=8)
        take(reporter, clock, "Sorting", 2)
        take(reporter, clock, "Adding", 0.1)
        take(reporter, clock, "Writing", 0.3)
    assert caplog.messages == [
        "Counting (10) and 2 quick steps: 5.0 s",
        "Sorting: 2.0 s",
        "Writing and 1 quick step: 0.4 s",
    ]


def test_a_long_run_of_quick_steps_is_not_silent(clock, caplog):
    reporter = Reporter()
    for _ in range(45):
        take(reporter, clock, "Counting", 0.5)
    assert caplog.messages == ["Counting (20): 10.0 s"] * 2


def test_every_step_is_logged_for_debugging(clock, caplog):
    caplog.set_level(logging.DEBUG, "xmodal")
    take(Reporter(), clock, "Reading", 0.25, total=3)
    assert caplog.messages == ["Reading (3): 0.25 s"]


def test_the_steps_before_a_failure_are_reported(clock, caplog):
    reporter = Reporter()
    take(reporter, clock, "Reading", 0.5)
    with pytest.raises(KeyboardInterrupt), reporter.progress("Counting", 3):
        raise KeyboardInterrupt
    assert caplog.messages == ["Reading: 0.5 s"]


def wait(reporter, clock, seconds):
    """Let so many `seconds` go by in which no task ends, with a tick in each."""
    for _ in range(seconds):
        clock[0] += 1
        reporter.tick()


def test_no_work_is_silent_for_45_seconds(clock, caplog):
    times = [0.0]
    caplog.handler.addFilter(lambda _: times.append(clock[0]) or True)
    reporter = Reporter()
    try:
        wait(reporter, clock, 50)
        with reporter.progress("Counting", 1):
            wait(reporter, clock, 180)
        with reporter.progress(None, 1):
            wait(reporter, clock, 100)
    finally:
        caplog.handler.filters.clear()
    assert max(np.diff([*times, clock[0]])) < 45
    assert caplog.messages == [
        "Starting: 0:00:41 so far",
        *["Counting: 0 of 1"] * 4,
        "Counting: 180.0 s",
        'Working after "Counting": 0:00:41 so far',
        'Working after "Counting": 0:01:22 so far',
    ]


def test_a_thread_ticks_for_as_long_as_the_run_lasts(monkeypatch):
    ticked = threading.Event()
    threads = []
    monkeypatch.setattr("xmodal.engine.progress._TICK_INTERVAL", 0)
    monkeypatch.setattr(
        Reporter, "tick", lambda _: threads.append(threading.current_thread()) or ticked.set()
    )
    with Reporter():
        assert ticked.wait(60)
    assert not threads[0].is_alive()


def test_a_terminal_shows_the_time_within_and_between_passes(clock, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr("xmodal.engine.terminal.in_notebook", lambda: False)
    with Reporter() as reporter:
        with reporter.progress("Counting [bold]", 1):
            wait(reporter, clock, 7)
        wait(reporter, clock, 5)
    for text in "Counting [bold]", "0:00:07, 0 of 1", "Working after", "0:00:05 so far":
        assert text in screen.getvalue()
    assert sys.stderr is screen


def new_kernel():
    """Return a kernel that counts as one of xmodal's, and that this process has not compiled."""

    def doubled(value):
        return 2 * value

    doubled.__module__ = jit.__name__  # numba imports it to load the kernel from the cache
    return jit.kernel(doubled)


def test_compiling_is_announced_once_and_marks_its_step(clock, caplog, monkeypatch, tmp_path):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    with Reporter() as reporter:
        with reporter.progress("Counting", 1):
            wait(reporter, clock, 2)
            new_kernel()(1)
            wait(reporter, clock, 39)
            new_kernel()(1.0)
            wait(reporter, clock, 3)
        take(reporter, clock, "Sorting", 2)
    assert caplog.messages[0].startswith("Compiling kernels")
    assert caplog.messages[1:] == [
        "Counting (compiling): 0 of 1",
        "Counting: 44.0 s, with compiling",
        "Sorting: 2.0 s",
    ]
    caplog.clear()
    gc.collect()  # so that nothing of the first kernel is left in memory
    with Reporter():
        new_kernel()(1)  # from the cache
        numba.njit(lambda value: value)(1)  # the user's
    assert not caplog.messages


@pytest.mark.parametrize("has_folder", [False, True])
def test_code_that_cannot_be_kept_draws_one_warning(caplog, monkeypatch, tmp_path, has_folder):
    def full_disk(*_):
        raise OSError

    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path if has_folder else None)
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full_disk)
    with Reporter():
        new_kernel()(1)
        new_kernel()(1)
    (warning,) = [record for record in caplog.records if record.levelno == logging.WARNING]
    assert "NUMBA_CACHE_DIR" in warning.message


@pytest.mark.cluster
def test_a_worker_of_a_cluster_says_that_it_compiles(tmp_path):
    def compile_without_cache():
        with mock.patch.object(jit, "cache_folder", lambda: None):
            return new_kernel()(1)

    heard = queue.SimpleQueue()
    with Cluster(tmp_path) as cluster:
        cluster.add_workers(1)
        with open_executor(cluster.address, None, print, heard.put) as executor:
            executor.run([call(compile_without_cache)], lambda _: None)
            assert heard.get(timeout=60) is False
