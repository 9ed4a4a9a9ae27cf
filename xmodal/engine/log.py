"""The logger "xmodal". Its lines go to standard error, unless the user has set up logging."""

import logging
import sys
import time

LOGGER = logging.getLogger("xmodal")

DISPLAYED = "xmodal_is_displayed"
"""The attribute of a log record that is true if a bar shows the same thing."""


class _FallbackHandler(logging.Handler):
    """Prints to standard error while no other handler would get xmodal's lines.

    Python's own last resort shows only warnings, so a batch job would be silent.
    """

    def emit(self, record: logging.LogRecord) -> None:
        """Print a record, with the time in front unless a terminal or a notebook shows it."""
        reaches_root_handler = LOGGER.propagate and logging.getLogger().handlers
        if len(LOGGER.handlers) > 1 or reaches_root_handler or getattr(record, DISPLAYED, False):
            return
        try:
            line = self.format(record)
            # sys.stderr is looked up each time, since a progress bar and a notebook replace it.
            if not (in_notebook() or sys.stderr.isatty()):
                line = time.strftime("%Y-%m-%d %H:%M:%S ", time.localtime(record.created)) + line
            print(line, file=sys.stderr, flush=True)
        except Exception:
            self.handleError(record)


def in_notebook() -> bool:
    """Return whether this process is a kernel of Jupyter."""
    return "ipykernel" in sys.modules


LOGGER.addHandler(_FallbackHandler())
if LOGGER.level == logging.NOTSET:
    LOGGER.setLevel(logging.INFO)
