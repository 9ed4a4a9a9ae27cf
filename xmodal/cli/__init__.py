"""The command line: one command is run, and its outcome or its failure is reported."""

import argparse
import contextlib
import os
import sys
from collections.abc import Sequence

from xmodal.cli.completion import REQUEST, candidates
from xmodal.cli.output import as_json, show, silenced, standard_output_reserved
from xmodal.cli.parser import make_parser
from xmodal.errors import InputError

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130

_RESUMABLE = ". Finished work is kept: run again to go on"


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == [REQUEST]:
        show("\n".join(candidates(make_parser(), words[1:])))
        return 0
    arguments = make_parser().parse_args(words)
    if (workers := getattr(arguments, "workers", None)) and 0 < workers <= 2**10:
        os.environ["OMP_NUM_THREADS"] = str(workers)  # CAMB reads it as it is loaded
    advice = _RESUMABLE * hasattr(arguments, "overwrite")  # only commands that save their work
    try:
        _execute(arguments)
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except OSError as error:
        return _fail(f"{error}{advice}", FAILED)
    except MemoryError as error:
        return _fail(f"out of memory ({error}); use fewer workers, or give them more", FAILED)
    except KeyboardInterrupt:
        return _fail(f"interrupted{advice}", INTERRUPTED)
    return 0


def _execute(arguments: argparse.Namespace) -> None:
    wants_json = getattr(arguments, "json", False)
    with contextlib.ExitStack() as stack:
        if getattr(arguments, "quiet", False):
            stack.enter_context(silenced())
        if wants_json:
            stack.enter_context(standard_output_reserved())
        outcome = arguments.command(arguments)
        text = as_json(outcome.document()) if wants_json else outcome.text
    show(text)


def _fail(message: str, status: int) -> int:
    from xmodal.storage.urls import redact

    print(f"xmodal: error: {redact(message)}", file=sys.stderr)
    return status
