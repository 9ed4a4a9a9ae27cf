"""Progress bars in a terminal, or lines in the log, with the time that is left."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping
from time import monotonic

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
from xmodal.engine.log import LOGGER, in_notebook
from xmodal.engine.outlook import Outlook

_LOG_INTERVAL = 60.0  # seconds between lines, where there is no bar
_WORTH_SAYING = 30.0  # seconds of later steps, below which they are not mentioned

_MINUTE = 60
_HOUR = 60 * _MINUTE
_DAY = 24 * _HOUR


class Reporter:
    """Tells the user what a run is doing, and with an `outlook` when it will end."""

    def __init__(self, *, quiet: bool = False) -> None:
        self.quiet = quiet
        self.outlook: Outlook | None = None

    def expect(self, seconds: Callable[[], Mapping[Activity, float]]) -> None:
        """Set the `outlook` from a function that gives the seconds of each activity, in order."""
        try:
            self.outlook = None if self.quiet else Outlook(seconds())
        except Exception:  # no run is to fail for want of an estimate
            LOGGER.debug("The time of the whole run cannot be estimated", exc_info=True)

    def say(self, text: str) -> None:
        """Log one line of progress."""
        if not self.quiet:
            LOGGER.info("%s", text)

    def warn(self, text: str) -> None:
        """Log one warning."""
        if not self.quiet:
            LOGGER.warning("Warning: %s", text)

    @contextlib.contextmanager
    def progress(self, activity: Activity | None, total: int) -> Iterator[Callable[[int], None]]:
        """Show one pass of an activity over `total` items, and log its time when it ends.

        This yields a function to call with the number of items that have just been finished. A
        terminal gets a bar, and anything else a line now and then. Nothing is shown for None.
        """
        if activity is None:
            yield lambda count: None
            return
        bar = _progress_bar()
        is_shown = not self.quiet and LOGGER.isEnabledFor(logging.INFO)
        shows_bar = is_shown and bar.console.file.isatty() and not in_notebook()
        start = monotonic()
        last_logged = start
        done = 0
        row = bar.add_task(str(activity), total=total, time_left=self._time_left(activity, 0, 0))

        def advance(count: int) -> None:
            nonlocal done, last_logged
            done += count
            now = monotonic()
            time_left = self._time_left(activity, done / total, now - start)
            bar.update(row, completed=done, time_left=time_left)
            if not shows_bar and done < total and now - last_logged > _LOG_INTERVAL:
                last_logged = now
                self.say(f"{activity}: {done} of {total}, {time_left}")

        with bar if shows_bar else contextlib.nullcontext():
            yield advance
        self._end_pass(activity, total, monotonic() - start)

    def _end_pass(self, activity: Activity, total: int, seconds: float) -> None:
        """Log the time of a pass over `total` items, and correct the outlook by it."""
        title = f"{activity} ({total})" if total > 1 else str(activity)
        line = f"{title}: {seconds:.1f} s"
        if self.outlook:
            self.outlook.record(activity, seconds)
            later = self.outlook.seconds_after(activity)
            if later > _WORTH_SAYING:
                line += f"; about {duration(later)} for the later steps"
        self.say(line)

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
