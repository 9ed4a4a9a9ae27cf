"""The exceptions and the warnings that users are expected to meet."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Something that the user gave is wrong; the message names the cause and the remedy."""


class ResultWarning(UserWarning):
    """A result may be wrong or mis-scaled; the message names the cause and the remedy."""


class StorageError(OSError):
    """The store could not be read or written. Finished work is kept, so the run can be repeated."""


# What is said of an input travels as plain sentences, through tasks and checkpoints.
_WARNING = "Warning: "
CONVERTED = "It is converted accordingly."
"""Ends each remark on a file that the first release would have read in another way."""


def as_warning(text: str) -> str:
    """Mark one of a list of notes as a warning."""
    return _WARNING + text


def split_remarks(remarks: Iterable[str]) -> tuple[list[str], list[str]]:
    """The notes and the warnings, without repeats."""
    texts = list(dict.fromkeys(map(str, remarks)))
    notes = [text for text in texts if not text.startswith(_WARNING)]
    return notes, [text.removeprefix(_WARNING) for text in texts if text.startswith(_WARNING)]


def issue_warnings(remarks: Iterable[str]) -> None:
    """Give Python's warning for each that is marked as one."""
    for text in split_remarks(remarks)[1]:
        warnings.warn(text, ResultWarning, stacklevel=3)
