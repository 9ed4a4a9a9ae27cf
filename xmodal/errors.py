"""The one exception that users are expected to meet."""


class InputError(ValueError):
    """Something that the user gave is wrong; the message names the cause and the remedy."""
