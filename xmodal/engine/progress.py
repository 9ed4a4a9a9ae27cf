"""Progress bars in a terminal or a notebook, and lines in the log, with the time that is left."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping
from time import monotonic
from types import TracebackType
from typing import Self

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
)

from xmodal.engine.activity import Activity
from xmodal.engine.folding import FoldedSteps, counted_title
from xmodal.engine.log import DISPLAYED, LOGGER, in_notebook
from xmodal.engine.notebook import NotebookDisplay, ProgressRow
from xmodal.engine.outlook import Outlook

_LOG_INTERVAL = 60.0  # seconds between lines, where there is no bar
_REFRESH_INTERVAL = 0.2  # seconds between updates of a bar in a notebook
_WORTH_SAYING = 30.0  # seconds of later steps, below which they are not mentioned

_MINUTE = 60
_HOUR = 60 * _MINUTE
_DAY = 24 * _HOUR


class Reporter:
    """Tells the user what a run is doing, and with an `outlook` when it will end.

    Use it as a context manager around the run, so that it can report the last quick steps.
    """

    def __init__(self, *, quiet: bool = False) -> None:
        self.quiet = quiet
        self.outlook: Outlook | None = None
        self._start = monotonic()
        self._unreported = FoldedSteps()
        self._running: ProgressRow | None = None  # the pass that has begun and not ended
        self._notebook: NotebookDisplay | None = None
        if self._is_shown and NotebookDisplay.is_available():
            self._notebook = NotebookDisplay()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        error_type: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._unreported:
            self._end_line()
        if self._notebook and self._notebook.rows:
            verb = "Stopped after" if error_type else "Finished in"
            self._notebook.outcome = f"{verb} {duration(monotonic() - self._start)}"
            self._refresh_notebook()

    def expect(self, seconds: Callable[[], Mapping[Activity, float]]) -> None:
        """Set the `outlook` from a function that gives the seconds of each activity, in order."""
        try:
            self.outlook = None if self.quiet else Outlook(seconds())
        except Exception:  # no run is to fail for want of an estimate
            LOGGER.debug("The time of the whole run cannot be estimated", exc_info=True)

    def say(self, text: str) -> None:
        """Show one line of text with the progress."""
        self._log(logging.INFO, text)
        if self._notebook:
            self._notebook.messages.append(text)
            self._refresh_notebook()

    def warn(self, text: str) -> None:
        """Log one warning."""
        if not self.quiet:
            LOGGER.warning("Warning: %s", text)

    @contextlib.contextmanager
    def progress(self, activity: Activity | None, total: int) -> Iterator[Callable[[int], None]]:
        """Show one pass of an activity over `total` items, and report its time when it ends.

        This yields a function to call with the number of items that have just been finished. A
        terminal or a notebook gets a bar, and a log a line now and then. Nothing is shown for None.
        """
        if activity is None:
            yield lambda count: None
            return
        bar = _progress_bar()
        shows_bar = self._is_shown and bar.console.file.isatty() and not in_notebook()
        start = monotonic()
        last_logged = start
        last_refreshed = start
        done = 0
        time_left = self._time_left(activity, 0, 0)
        row = bar.add_task(str(activity), total=total, time_left=time_left)
        self._running = _running_row(activity, done, total, time_left)
        self._refresh_notebook()

        def advance(count: int) -> None:
            nonlocal done, last_logged, last_refreshed
            done += count
            now = monotonic()
            time_left = self._time_left(activity, done / total, now - start)
            bar.update(row, completed=done, time_left=time_left)
            self._running = _running_row(activity, done, total, time_left)
            if now - last_refreshed > _REFRESH_INTERVAL:
                last_refreshed = now
                self._refresh_notebook()
            if not shows_bar and done < total and now - last_logged > _LOG_INTERVAL:
                last_logged = now
                self._log(logging.INFO, f"{activity}: {done} of {total}, {time_left}")

        try:
            with bar if shows_bar else contextlib.nullcontext():
                yield advance
        except BaseException:  # which includes an interrupt
            self._stop_pass(activity, done, total)
            raise
        else:
            self._end_pass(activity, total, monotonic() - start)
        finally:
            self._running = None
            self._refresh_notebook()

    @property
    def _is_shown(self) -> bool:
        return not self.quiet and LOGGER.isEnabledFor(logging.INFO)

    def _log(self, level: int, text: str) -> None:
        """Log a line of progress. It is not printed if a notebook has the bars instead."""
        if not self.quiet:
            LOGGER.log(level, "%s", text, extra={DISPLAYED: self._notebook is not None})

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
        line = row.as_text()
        if later_seconds > _WORTH_SAYING:
            line += f"; about {duration(later_seconds)} for the later steps"
        self._log(logging.INFO, line)
        if self._notebook:
            self._notebook.rows.append(row)

    def _refresh_notebook(self) -> None:
        """Update any notebook, whose last bar is the running pass or else the last quick ones."""
        if not self._notebook:
            return
        latest = self._running
        if latest is None and self._unreported:
            latest = _finished_row(self._unreported)
        self._notebook.refresh(latest)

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


def _running_row(activity: Activity, done: int, total: int, time_left: str) -> ProgressRow:
    """Return the bar of a pass that has finished `done` of its `total` items."""
    status = f"{done} of {total}"
    if time_left:
        status += f", {time_left}"
    return ProgressRow(str(activity), done / total if done else None, status)


def _finished_row(steps: FoldedSteps) -> ProgressRow:
    """Return the full bar of some passes that have ended, with their time."""
    return ProgressRow(steps.title, 1.0, f"{steps.seconds:.1f} s")


def _progress_bar() -> Progress:
    """Return a bar on standard error that vanishes when it ends, and takes no text for markup."""
    console = Console(
        stderr=True, force_jupyter=False, markup=False, highlight=False, soft_wrap=True
    )
    return Progress(
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[time_left]}", markup=False),
        console=console,
        transient=True,
    )
