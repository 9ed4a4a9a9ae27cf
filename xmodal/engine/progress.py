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

_LOG_INTERVAL, _WORTH_SAYING = 60.0, 30.0  # seconds


class Reporter:
    """Tells the user what a run is doing, and with an `outlook` when it will end."""

    def __init__(self, *, quiet: bool = False) -> None:
        self.quiet = quiet
        self.outlook: Outlook | None = None

    def expect(self, seconds: Callable[[], Mapping[Activity, float]]) -> None:
        """Take the `outlook` from a function that gives the seconds of the steps, in order."""
        try:
            self.outlook = None if self.quiet else Outlook(seconds())
        except Exception:  # no run is to fail for want of an estimate
            LOGGER.debug("The time of the whole run cannot be estimated", exc_info=True)

    def say(self, text: str) -> None:
        """One line."""
        if not self.quiet:
            LOGGER.info("%s", text)

    def warn(self, text: str) -> None:
        """Log one warning."""
        if not self.quiet:
            LOGGER.warning("Warning: %s", text)

    @contextlib.contextmanager
    def progress(self, title: Activity | None, total: int) -> Iterator[Callable[[int], None]]:
        """A stage of `total` items; yields the function that counts finished ones."""
        if not title:  # too quick to mention
            yield lambda count: None
            return
        bar = _bar()
        is_shown = not self.quiet and LOGGER.isEnabledFor(logging.INFO)
        live = is_shown and bar.console.file.isatty() and not in_notebook()
        start = logged = monotonic()
        task, done = bar.add_task(str(title), total=total, left=self._left(title, 0, 0)), 0

        def advance(count: int) -> None:
            nonlocal done, logged
            done, now = done + count, monotonic()
            bar.update(
                task, completed=done, left=(left := self._left(title, done / total, now - start))
            )
            if not live and done < total and now - logged > _LOG_INTERVAL:
                logged = now
                self.say(f"{title}: {done} of {total}, {left}")

        with bar if live else contextlib.nullcontext():
            yield advance
        seconds, later = monotonic() - start, 0.0
        if self.outlook:
            self.outlook.record(title, seconds)
            later = self.outlook.after(title)
        left = f"; about {duration(later)} for the later steps" * (later > _WORTH_SAYING)
        self.say(f"{title}{f' ({total})' if total > 1 else ''}: {seconds:.1f} s{left}")

    def _left(self, title: Activity, share: float, seconds: float) -> str:
        """Of a step that has done this `share` of its items in so many `seconds`."""
        own = seconds * (1 - share) / share if share else 0.0
        if not self.outlook:
            return f"about {duration(own)} left" * bool(share)
        # The items tell nothing at first, and nothing of any further passes.
        whole = max(own, self.outlook.within(title) * (1 - share) - seconds) + self.outlook.after(
            title
        )
        return (
            f"about {duration(own)} left, and " * bool(share)
            + f"{duration(whole)} to the end of the run"
        )


def duration(seconds: float) -> str:
    """A time that is only roughly known, in words."""
    for unit, size, most in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48)):
        if seconds < most * size:
            return f"{max(seconds / size, 1):.{int(unit == 'h')}f} {unit}"
    return f"{seconds / 86400:,.0f} days"


def _bar() -> Progress:
    console = Console(
        stderr=True, force_jupyter=False, markup=False, highlight=False, soft_wrap=True
    )
    name, left = (
        TextColumn(f"{{task.{own}}}", markup=False) for own in ("description", "fields[left]")
    )
    columns = SpinnerColumn(), name, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), left
    return Progress(*columns, console=console, transient=True)
