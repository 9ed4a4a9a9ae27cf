"""The exceptions and the warning that users are expected to meet."""


class InputError(ValueError):
    """Something that the user gave is wrong; the message names the cause and the remedy."""


class ResultWarning(UserWarning):
    """A result may be wrong or mis-scaled; the message names the cause and the remedy."""


class StorageError(OSError):
    """The store could not be read or written. Finished work is kept, so the run can be repeated."""
