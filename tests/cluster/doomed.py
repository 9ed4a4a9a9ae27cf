"""Runs of the command line that meet a bad end, each forked from one warm process.

Each line of standard input is the JSON of `doom`'s arguments. The answer is the exit status.
"""

import json
import os
import resource
import signal
import sys
import threading
from collections import Counter
from pathlib import Path

from tests.cluster.campaign import stage_of
from xmodal.cli import main
from xmodal.storage.folder import Folder


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def watch(visit):
    """Call `visit` with the stage of each file that is about to be written or deleted."""

    def watched(method):
        def step(folder, name, *content):
            visit(stage_of((folder / name).url.partition(".zarr/")[2]))
            return method(folder, name, *content)

        return step

    for name in ("write", "create", "remove"):
        setattr(Folder, name, watched(getattr(Folder, name)))


def doom(arguments, log, stage=None, step=0, delay=None, largest_file=None):
    """Run; at this `step` of `stage` be killed in the next write, or else `delay` seconds later."""
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 1)
    os.dup2(1, 2)
    steps, lock = Counter(), threading.Lock()

    def visit(own):
        with lock:
            if own == stage and steps[own] == step:
                if delay is None:
                    os.fsync = die
                else:
                    threading.Timer(delay, die).start()
            steps[own] += 1

    watch(visit)
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    status = main(arguments)
    if stage is None and not status:
        Path(log).write_text(json.dumps(steps))
    elif stage and steps[stage] > step:
        die()  # the run has outlasted its last write, or beaten the timer
    return status


if __name__ == "__main__":
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    main(sys.argv[1:])  # loads the libraries and the compiled kernels
    for line in sys.stdin:
        if not (child := os.fork()):
            os._exit(doom(**json.loads(line)))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), file=answers)
