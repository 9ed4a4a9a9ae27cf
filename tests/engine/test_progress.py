"""What a run says as it goes, by a clock that the tests set."""

import logging
import re

import pytest

from xmodal.engine.progress import Reporter, duration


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
