"""A thread that calls a function at regular times, however busy the other threads are."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator

from xmodal.engine.log import LOGGER


@contextlib.contextmanager
def ticking(tick: Callable[[], None], seconds: float) -> Iterator[None]:
    """Call `tick` every so many `seconds` for the length of the block, and never after it."""
    stopped = threading.Event()

    def tick_until_stopped() -> None:
        while not stopped.wait(seconds):
            try:
                tick()
            except Exception:  # no run is to fail for want of a line of progress
                LOGGER.debug("The progress cannot be shown", exc_info=True)

    context = contextvars.copy_context()  # by which Jupyter knows the cell of an output
    thread = threading.Thread(target=context.run, args=[tick_until_stopped], daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
