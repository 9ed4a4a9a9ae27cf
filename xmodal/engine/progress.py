"""Progress bars, or plain lines where the output is a log or a notebook."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn

_LOG_INTERVAL = 60.0  # seconds


class Reporter:
    """Tells the user, on standard error, what a run is doing."""

    def __init__(self, *, quiet: bool = False) -> None:
        self.console = Console(
            stderr=True,
            quiet=quiet,
            force_jupyter=False,
            markup=False,
            highlight=False,
            soft_wrap=True,
        )

    def say(self, text: str) -> None:
        """One line."""
        self.console.print(text)

    @contextlib.contextmanager
    def progress(self, title: str, total: int) -> Iterator[Callable[[int], None]]:
        """A stage of `total` items; yields the function that counts finished ones."""
        if not title:  # too quick to mention
            yield lambda count: None
            return
        live = self.console.is_terminal and not (self.console.quiet or "ipykernel" in sys.modules)
        columns = SpinnerColumn(), title, BarColumn(), MofNCompleteColumn()
        bar = Progress(*columns, TimeElapsedColumn(), console=self.console, transient=True)
        task, start = bar.add_task(title, total=total), time.monotonic()
        logged = start

        def advance(count: int) -> None:
            nonlocal logged
            bar.advance(task, count)
            if not live and time.monotonic() - logged > _LOG_INTERVAL:
                logged = time.monotonic()
                self.say(f"{title}: {bar.tasks[0].completed:.0f} of {total}")

        with bar if live else contextlib.nullcontext():
            yield advance
        self.say(f"{title}{f' ({total})' if total > 1 else ''}: {time.monotonic() - start:.1f} s")
