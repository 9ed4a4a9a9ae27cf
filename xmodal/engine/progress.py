"""Progress bars in a terminal or a notebook, and lines in the log, with the time that is left."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from time import monotonic
from types import TracebackType
from typing import Self

from xmodal.core.compiled.compiling import CANNOT_CACHE, watch_compiling
from xmodal.engine.activity import Activity
from xmodal.engine.folding import FoldedSteps, counted_title
from xmodal.engine.log import DISPLAYED, LOGGER
from xmodal.engine.notebook import NotebookDisplay, ProgressRow
from xmodal.engine.outlook import Outlook
from xmodal.engine.terminal import TerminalBar
from xmodal.engine.ticker import ticking

_TICK_INTERVAL = 1.0  # seconds between calls of `Reporter.tick`
_LOG_INTERVAL = 40.0  # seconds without a line, after which one says what is going on
_REFRESH_INTERVAL = 0.2  # the least seconds between updates of a bar as its items finish
_NOTABLE_PAUSE = 3.0  # seconds between two passes, after which the pause gets a bar of its own
_COMPILING_LASTS = 10.0  # seconds after a kernel was begun, for which a bar says "compiling"
_WORTH_SAYING = 30.0  # seconds of later steps, below which they are not mentioned

_COMPILING = "Compiling kernels for this processor, which adds up to a minute to the next steps"

_MINUTE = 60
_HOUR = 60 * _MINUTE
_DAY = 24 * _HOUR


@dataclass
class _Pass:
    """One pass of an activity, which began at the time `start` and has `done` some of its items."""

    activity: Activity
    total: int
    start: float
    done: int = 0


class Reporter:
    """Tells the user what a run is doing, and with an `outlook` when it will end.

    Use it as a context manager around the run. It then reports the last quick steps and any
    compiling, and has a thread `tick`, so that it is never silent for long.
    """

    def __init__(self, *, quiet: bool = False) -> None:
        self.quiet = quiet
        self.outlook: Outlook | None = None
        self._start = monotonic()
        self._unreported = FoldedSteps()
        self._running: _Pass | None = None
        self._last_activity: Activity | None = None
        self._last_ended = self._start
        self._last_logged = self._start
        self._last_refreshed = self._start
        self._last_compiled: float | None = None
        self._has_unreported_compiling = False
        self._has_warned_of_cache = False
        self._lock = threading.RLock()  # ticks and word of compiling come from other threads
        self._watching = contextlib.ExitStack()
        self._notebook: NotebookDisplay | None = None
        self._terminal: TerminalBar | None = None
        if self._is_shown and NotebookDisplay.is_available():
            self._notebook = NotebookDisplay()
        elif self._is_shown and TerminalBar.is_available():
            self._terminal = TerminalBar()

    def __enter__(self) -> Self:
        self._watching.enter_context(watch_compiling(self.note_compiling))
        if self._is_shown:
            self._watching.enter_context(ticking(self.tick, _TICK_INTERVAL))
        return self

    def __exit__(
        self,
        error_type: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._watching.close()
        if self._terminal:
            self._terminal.refresh(None)
        if self._unreported:
            self._end_line()
        if self._notebook and (self._notebook.rows or self._notebook.is_displayed):
            if self._notebook.rows:
                verb = "Stopped after" if error_type else "Finished in"
                self._notebook.outcome = f"{verb} {duration(monotonic() - self._start)}"
            self._notebook.refresh()

    def expect(self, seconds: Callable[[], Mapping[Activity, float]]) -> None:
        """Set the `outlook` from a function that gives the seconds of each activity, in order."""
        try:
            self.outlook = None if self.quiet else Outlook(seconds())
        except Exception:  # no run is to fail for want of an estimate
            LOGGER.debug("The time of the whole run cannot be estimated", exc_info=True)

    def say(self, text: str) -> None:
        """Show one line of text with the progress."""
        with self._lock:
            self._log(logging.INFO, text)
            if self._notebook:
                self._notebook.messages.append(text)
                self._refresh()

    def warn(self, text: str) -> None:
        """Log one warning."""
        if not self.quiet:
            LOGGER.warning("Warning: %s", text)

    def note_compiling(self, is_kept: bool) -> None:
        """Take note that some process has begun to compile a kernel, and say so the first time."""
        with self._lock:
            if self._last_compiled is None:
                self.say(f"{_COMPILING}; later runs reuse them" if is_kept else _COMPILING)
            if not (is_kept or self._has_warned_of_cache):
                self._has_warned_of_cache = True
                self.warn(CANNOT_CACHE)
            self._last_compiled = monotonic()
            self._has_unreported_compiling = True

    def tick(self) -> None:
        """Move the clock of any bar, and log what is going on if the last line is long ago."""
        with self._lock:
            now = monotonic()
            if now - self._last_logged > _LOG_INTERVAL:
                self._log(logging.INFO, self._present_row().as_text(), is_on_bar=True)
            is_at_work = self._running or now - self._last_ended > _NOTABLE_PAUSE
            if is_at_work and now - self._last_refreshed > _REFRESH_INTERVAL:
                self._refresh()

    @contextlib.contextmanager
    def progress(self, activity: Activity | None, total: int) -> Iterator[Callable[[int], None]]:
        """Show one pass of an activity over `total` items, and report its time when it ends.

        This yields a function to call with the number of items that have just been finished. A
        terminal or a notebook gets a bar, and a log a line now and then. For None, the time counts
        as part of the pause between two passes.
        """
        if activity is None:
            yield lambda count: None
            return
        running = _Pass(activity, total, monotonic())
        with self._lock:
            self._running = running
            self._refresh()

        def advance(count: int) -> None:
            running.done += count
            if running.done < total:
                self.tick()

        try:
            yield advance
        except BaseException:  # which includes an interrupt
            with self._leaving(running):
                self._stop_pass(activity, running.done, total)
            raise
        with self._leaving(running):
            self._end_pass(activity, total, monotonic() - running.start)

    @contextlib.contextmanager
    def _leaving(self, ended: _Pass) -> Iterator[None]:
        """Take away the bar of a pass, and hold back the ticks while the block reports on it."""
        with self._lock:
            self._running = None
            self._last_activity = ended.activity
            self._last_ended = monotonic()
            if self._terminal:
                self._terminal.refresh(None)
            yield
            self._refresh()

    @property
    def _is_shown(self) -> bool:
        return not self.quiet and LOGGER.isEnabledFor(logging.INFO)

    def _log(self, level: int, text: str, *, is_on_bar: bool = False) -> None:
        """Log a line of progress. It is not printed if a notebook or a bar shows it instead."""
        if level >= logging.INFO:
            self._last_logged = monotonic()
        if not self.quiet:
            is_displayed = bool(self._notebook or (is_on_bar and self._terminal))
            LOGGER.log(level, "%s", text, extra={DISPLAYED: is_displayed})

    def _end_pass(self, activity: Activity, total: int, seconds: float) -> None:
        """Count a pass over `total` items, and end the present line unless the pass was quick."""
        self._log(logging.DEBUG, f"{counted_title(str(activity), total)}: {seconds:.2f} s")
        self._unreported.add(str(activity), total, seconds)
        later_seconds = 0.0
        if self.outlook:
            self.outlook.record(activity, seconds)
            later_seconds = self.outlook.seconds_after(activity)
        if self._unreported.is_worth_a_line:
            self._end_line(later_seconds)

    def _stop_pass(self, activity: Activity, done: int, total: int) -> None:
        """Report the steps before a pass that has failed, and leave its bar where it stopped."""
        if self._unreported:
            self._end_line()
        if self._notebook:
            status = f"stopped at {done} of {total}"
            self._notebook.rows.append(ProgressRow(str(activity), done / max(total, 1), status))

    def _end_line(self, later_seconds: float = 0.0) -> None:
        """Report the passes since the last line, and the time of the steps that are to come."""
        row = _finished_row(self._unreported)
        self._unreported = FoldedSteps()
        if self._has_unreported_compiling:
            self._has_unreported_compiling = False
            row = replace(row, status=f"{row.status}, with compiling")
        line = row.as_text()
        if later_seconds > _WORTH_SAYING:
            line += f"; about {duration(later_seconds)} for the later steps"
        self._log(logging.INFO, line)
        if self._notebook:
            self._notebook.rows.append(row)

    def _refresh(self) -> None:
        """Update any bars. The last is of the present work, or else of the latest quick passes."""
        now = monotonic()
        self._last_refreshed = now
        latest = None
        if self._running:
            clock = timedelta(seconds=round(now - self._running.start))
            row = self._present_row()
            latest = replace(row, status=f"{clock}, {row.status}")
        elif now - self._last_ended > _NOTABLE_PAUSE:
            latest = self._present_row()
        if self._terminal:
            self._terminal.refresh(latest)
        if self._notebook:
            if latest is None and self._unreported:
                latest = _finished_row(self._unreported)
            self._notebook.refresh(latest)

    def _present_row(self) -> ProgressRow:
        """Describe the running pass, or else the work that has gone on since the last one."""
        now = monotonic()
        running = self._running
        if running:
            title = str(running.activity)
            fraction = running.done / max(running.total, 1)
            time_left = self._time_left(running.activity, fraction, now - running.start)
            phrases = [f"{running.done} of {running.total}", time_left]
        else:
            title = f'Working after "{self._last_activity}"' if self._last_activity else "Starting"
            fraction = 0.0
            phrases = [f"{timedelta(seconds=round(now - self._last_ended))} so far"]
        if self._last_compiled is not None and now - self._last_compiled < _COMPILING_LASTS:
            title += " (compiling)"
        return ProgressRow(title, fraction or None, ", ".join(filter(None, phrases)))

    def _time_left(self, activity: Activity, fraction_done: float, elapsed: float) -> str:
        """Describe the time left of a pass that has run for `elapsed` seconds, and of the run."""
        phrases = []
        left_of_pass = 0.0
        if fraction_done:
            left_of_pass = elapsed * (1 - fraction_done) / fraction_done
            phrases.append(f"about {duration(left_of_pass)} left")
        if self.outlook:
            # The items tell nothing at first, and nothing of any further passes.
            expected = self.outlook.seconds_left_of(activity) * (1 - fraction_done) - elapsed
            left_of_run = max(left_of_pass, expected) + self.outlook.seconds_after(activity)
            phrases.append(f"{duration(left_of_run)} to the end of the run")
        return ", and ".join(phrases)


def duration(seconds: float) -> str:
    """Format a time that is only roughly known, in a unit that suits it."""
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 90 * _MINUTE:
        return f"{seconds / _MINUTE:.0f} min"
    if seconds < 2 * _DAY:
        return f"{seconds / _HOUR:.1f} h"
    return f"{seconds / _DAY:,.0f} days"


def _finished_row(steps: FoldedSteps) -> ProgressRow:
    """Return the full bar of some passes that have ended, with their time."""
    return ProgressRow(steps.title, 1.0, f"{steps.seconds:.1f} s")
