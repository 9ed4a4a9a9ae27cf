"""A run's progress in a terminal: one line on standard error, which moves and then vanishes."""

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

from xmodal.engine.log import in_notebook
from xmodal.engine.notebook import ProgressRow


class TerminalBar:
    """Shows one `ProgressRow` at a time beside a spinner, and takes no text for markup."""

    def __init__(self) -> None:
        self._bar: Progress | None = None

    @staticmethod
    def is_available() -> bool:
        """Return whether standard error is a terminal that can redraw a line."""
        console = _console()
        return console.file.isatty() and not console.is_dumb_terminal and not in_notebook()

    def refresh(self, row: ProgressRow | None) -> None:
        """Show `row` in place of the last one, or with None give the terminal back."""
        if row is None:
            if self._bar is not None:
                self._bar.stop()
            self._bar = None
            return
        if self._bar is None:
            self._bar = Progress(
                SpinnerColumn(),
                TextColumn("{task.description}", markup=False),
                BarColumn(),
                TextColumn("{task.fields[status]}", markup=False),
                console=_console(),
                transient=True,
            )
            self._bar.add_task(row.title, total=1, status=row.status)
            self._bar.start()
        (task,) = self._bar.task_ids
        fraction = row.fraction_done or 0
        self._bar.update(task, description=row.title, completed=fraction, status=row.status)


def _console() -> Console:
    return Console(stderr=True, force_jupyter=False, markup=False, highlight=False, soft_wrap=True)
