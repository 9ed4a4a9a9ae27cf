"""The command line: it runs one command, and reports the outcome or the failure.

Importing this package must not import numpy, so that `--help` and completion answer at once.
"""

import argparse
import contextlib
import os
import sys
from collections.abc import Sequence

from xmodal.cli.completion import COMPLETION_REQUEST, candidates
from xmodal.cli.output import as_json, progress_silenced, show, standard_output_reserved
from xmodal.cli.parser import make_parser
from xmodal.errors import InputError

EXIT_SUCCESS = 0
EXIT_FAILURE = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130  # 128 + SIGINT, as shells report it

_MOST_WORKERS = 1024  # the engine's limit, which is too slow to import here
_ADVICE_TO_RESUME = ". Finished work is kept: run again to go on"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the program's arguments, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words and words[0] == COMPLETION_REQUEST:
        show("\n".join(candidates(make_parser(), words[1:])))
        return EXIT_SUCCESS

    arguments = make_parser().parse_args(words)
    _limit_openmp_threads(getattr(arguments, "workers", None))
    saves_its_work = hasattr(arguments, "overwrite")  # only such commands have that flag
    advice = _ADVICE_TO_RESUME if saves_its_work else ""
    try:
        _run_command(arguments)
    except InputError as error:
        _print_error(str(error))
        return EXIT_BAD_INPUT
    except OSError as error:
        _print_error(f"{error}{advice}")
        return EXIT_FAILURE
    except MemoryError as error:
        _print_error(f"out of memory ({error}); use fewer workers, or give them more")
        return EXIT_FAILURE
    except KeyboardInterrupt:
        _print_error(f"interrupted{advice}")
        return EXIT_INTERRUPTED
    return EXIT_SUCCESS


def _limit_openmp_threads(workers: int | None) -> None:
    """Set OMP_NUM_THREADS to the value of `--workers`, before CAMB is loaded and reads it.

    A value out of range is ignored here, and left for the command to refuse.
    """
    if workers is not None and 1 <= workers <= _MOST_WORKERS:
        os.environ["OMP_NUM_THREADS"] = str(workers)


def _run_command(arguments: argparse.Namespace) -> None:
    """Run the parsed command and print its outcome, as `--json` and `--quiet` ask."""
    wants_json = getattr(arguments, "json", False)
    with contextlib.ExitStack() as stack:
        if getattr(arguments, "quiet", False):
            stack.enter_context(progress_silenced())
        if wants_json:
            stack.enter_context(standard_output_reserved())
        outcome = arguments.command(arguments)
        text = as_json(outcome.make_document()) if wants_json else outcome.text
    show(text)


def _print_error(message: str) -> None:
    """Print `message` to standard error, with the secrets of any URL in it removed."""
    from xmodal.storage.urls import redact

    print(f"xmodal: error: {redact(message)}", file=sys.stderr)
