"""Standard output, which carries only the outcome of a command: text, or one JSON document."""

import contextlib
import json
import logging
import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

Text = str | Callable[[], None]
"""Lines of text, or a function that prints them."""

_STDOUT_DESCRIPTOR = 1
_STDERR_DESCRIPTOR = 2


class Outcome(NamedTuple):
    """What a command has to show, in the forms for a person and for a program.

    Attributes
    ----------
    text
        What is printed by default.
    make_document
        Returns what `--json` prints instead. It is called only if that flag is given.
    """

    text: Text
    make_document: Callable[[], Mapping[str, Any]] = dict


def show(text: Text) -> None:
    """Print `text` to standard output, or call it if it is a function that prints.

    Characters that the output's encoding lacks are spelt out. It is no error if the reader has
    closed the pipe, as `head` does.
    """
    try:
        if callable(text):
            text()
        elif text:
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes standard output again at exit, which must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def as_json(document: Mapping[str, Any]) -> str:
    """Return `document` as strict JSON, with null for NaN and infinity."""
    return json.dumps(_replace_non_finite(document), indent=2, allow_nan=False)


def _replace_non_finite(value: object) -> object:
    """Return `value` with None for each NaN or infinity, at any depth of its mappings and lists."""
    if isinstance(value, Mapping):
        return {key: _replace_non_finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_replace_non_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


@contextlib.contextmanager
def standard_output_reserved() -> Iterator[None]:
    """Divert standard output to standard error within the context, to keep it clean for JSON.

    This covers what a user's function prints in Python, and what a compiled library writes to the
    file descriptor.
    """
    # Fortran would otherwise keep CAMB's output in a buffer until exit, after the diversion.
    os.environ.setdefault("GFORTRAN_UNBUFFERED_PRECONNECTED", "y")
    _flush_python_and_c()
    saved_descriptor = os.dup(_STDOUT_DESCRIPTOR)
    os.dup2(_STDERR_DESCRIPTOR, _STDOUT_DESCRIPTOR)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        _flush_python_and_c()
        os.dup2(saved_descriptor, _STDOUT_DESCRIPTOR)
        os.close(saved_descriptor)


def _flush_python_and_c() -> None:
    """Flush Python's standard output and, on POSIX, all output streams of the C library."""
    import ctypes

    sys.stdout.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)


@contextlib.contextmanager
def progress_silenced() -> Iterator[None]:
    """Log only errors within the context. Warnings are not lost, being part of the outcome."""
    logger = logging.getLogger("xmodal")
    previous_level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(previous_level)
