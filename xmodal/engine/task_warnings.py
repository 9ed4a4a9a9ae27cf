"""Warnings that arise within a task, wherever it runs."""

import sys
import warnings

from xmodal.errors import ResultWarning


def warn_from_task(text: str) -> None:
    """Issue a `ResultWarning`. A worker of a cluster also has its clients issue it."""
    distributed = sys.modules.get("distributed")  # a worker has imported it
    if distributed is None:
        warnings.warn(text, ResultWarning, stacklevel=2)
    else:
        distributed.warn(text, ResultWarning, stacklevel=2)
