"""Short hashes of the content of values, which name checkpoints and cached results."""

import hashlib
import json

import numpy as np

_KEY_LENGTH = 20  # hexadecimal digits


def digest(*parts: object) -> str:
    """Return a short hexadecimal key that depends only on the content of `parts`.

    The parts may be JSON-like values and arrays, nested in any way. The order of a dictionary's
    keys does not matter, and a tuple counts as a list. Any change to this function changes the
    names of stored checkpoints.
    """
    text = json.dumps(parts, sort_keys=True, default=_describe_array)
    return hashlib.sha256(text.encode()).hexdigest()[:_KEY_LENGTH]


def _describe_array(value: object) -> list[object]:
    """Stand in for an array in JSON, by the hash of its bytes, its shape and its dtype.

    Masked entries count as NaN.
    """
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value, np.nan)
    array = np.asarray(value)
    content_hash = hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()
    return [content_hash, array.shape, str(array.dtype)]
